"""Latent effects in draws, plots, files and rival methods."""

import hierarchies
import numpy as np
import pytest
from cases import dataset
from matplotlib import pyplot

import jaxintegral as ji

pytestmark = pytest.mark.slow
FORMULAS = {"one": "Reaction ~ Days + (1 | Subject)", "two": "Reaction ~ Days + (Days | Subject)"}


@pytest.fixture(scope="module")
def frame():
    return dataset("sleepstudy")


@pytest.fixture(scope="module")
def result(frame):
    return ji.compare_formulas(FORMULAS, frame, tol=0.05)


def test_effects_are_labelled_by_their_groups_also_in_a_file(result, frame, tmp_path):
    site, means = "effect(1|Subject)", frame.groupby("Subject")["Reaction"].mean()
    result.save(tmp_path / "effects", num_draws=500)
    for own in (result, ji.load(tmp_path / "effects")):
        for name in FORMULAS:
            effects = own.to_xarray(name, num_draws=500)[site].mean(["chain", "draw"]).to_series()
            assert np.corrcoef(effects[means.index.astype(str)], means)[0, 1] > 0.99
        labels = ji.plot.prior_posterior(own, "two", site, num_draws=500).get_yticklabels()
        assert labels[0].get_text() == f"{site}[308]"
    pyplot.close("all")


def test_rival_methods_are_undefined(result):
    found = ji.rivals.table(result)
    assert found.probabilities.dropna(axis=1).columns.tolist() == ["integral"]
    assert all("latent effects" in note for note in list(found.notes.values())[1:])


def test_plots_that_run_the_chain_again():
    result = ji.compare(*hierarchies.case("effects/dyestuff", "centred"), tol=0.05)
    draws = result.posterior("batches", 200)
    (site,) = (name for name, values in draws.items() if values.shape == (200, 6))
    lines = ji.plot.autocorrelation(result, "batches", site, num_draws=500).lines
    assert len(lines) == 6 and np.isfinite([line.get_ydata() for line in lines]).all()
    assert np.isfinite(ji.plot.sensitivity(result, [0.01, 0.1]).lines[0].get_ydata()).all()
    assert np.isfinite(ji.plot.accumulation(result, [20, 30]).lines[0].get_ydata()).all()
    pyplot.close("all")
