"""Draws as an `xarray.Dataset`, which ArviZ takes as it is."""

import io
import sys

import arviz
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from cases import ANOVA, groups_with, standard
from matplotlib import pyplot

import jaxintegral as ji

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def result():
    return ji.compare(ANOVA, groups_with([10] * 3, [0, 0, 1.0]))


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["posterior", "prior"])
def test_the_dataset_holds_the_draws(result, kind):
    dataset = result.to_xarray("different", kind, 500)
    assert dataset["mu"].dims == ("chain", "draw", "mu_dim_0")
    assert dict(dataset.sizes) == {"chain": 1, "draw": 500, "mu_dim_0": 3}
    for site, draws in getattr(result, kind)("different", 500).items():
        np.testing.assert_array_equal(dataset[site][0], draws)


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["posterior", "prior"])
@pytest.mark.parametrize("function", ["plot_trace", "plot_forest", "plot_autocorr"])
def test_arviz_plots_it(result, kind, function):
    pyplot.close("all")
    getattr(arviz, function)(result.to_xarray("different", kind, 500))
    figure = pyplot.gcf()
    figure.savefig(io.BytesIO(), dpi=30)
    texts = " ".join(text.get_text() for text in figure.findobj(matplotlib.text.Text))
    pyplot.close("all")
    assert "mu" in texts
    assert "sigma" in texts


def test_arviz_summarises_it_and_finds_the_draws_nearly_independent(result):
    dataset = result.to_xarray("different")
    summary = arviz.summary(dataset, kind="stats", round_to=6)
    assert list(summary.index) == ["mu[0]", "mu[1]", "mu[2]", "sigma"]
    np.testing.assert_allclose(summary["mean"].iloc[:3], dataset["mu"][0].mean("draw"), atol=1e-5)
    assert arviz.ess(dataset)["sigma"] > 2000


def test_errors(result, monkeypatch):
    with pytest.raises(ValueError, match="kind must be"):
        result.to_xarray("different", "predictive")
    monkeypatch.setitem(sys.modules, "xarray", None)
    monkeypatch.delitem(sys.modules, "jaxintegral._results.labelled", raising=False)
    with pytest.raises(ImportError, match="`plot` extra"):
        result.to_xarray("different")


def test_an_analysis_labels_its_levels_and_terms():
    diet = np.repeat(["oats", "hay", "corn"], [6, 4, 5])
    means = {"oats": 0.0, "hay": 50.0, "corn": 20.0}
    noise, age = np.random.default_rng(0).normal(size=(2, 15))
    frame = {"diet": diet, "age": age, "gain": noise + [means[level] for level in diet]}
    result = ji.anova("gain ~ diet", frame, tol=0.05)
    medians = result.to_xarray("diet")["mu"].median(["chain", "draw"]).to_series()
    assert medians.round(-1).to_dict() == means
    result = ji.select_variables("gain ~ age + diet", frame, keep="diet", tol=0.05)
    names = result.to_xarray("age + diet", "prior", 10)["beta_dim_0"].values.tolist()
    assert names == ["age", "diet, contrast 1", "diet, contrast 2"]


def test_a_site_named_like_a_dimension_is_refused():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("draw", ji.Flat()), 1.0), obs=y)

    result = ji.compare({"a": model, "b": model}, {"y": [0.3, -0.4]}, tol=0.1)
    with pytest.raises(ValueError, match="'draw' has the name of a dimension"):
        result.to_xarray("a")


def test_scoped_names_reach_a_netcdf_file(tmp_path):
    def scoped(y):
        with numpyro.handlers.scope(prefix="part"):
            mu = numpyro.sample("mu", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(mu.sum()), obs=y)

    found = ji.compare([scoped, standard], {"y": [0.3, 1.0]}).to_xarray("scoped", num_draws=50)
    found.to_netcdf(tmp_path / "draws.nc")
    loaded = xarray.load_dataset(tmp_path / "draws.nc")
    np.testing.assert_array_equal(loaded["part.mu"], found["part/mu"])
