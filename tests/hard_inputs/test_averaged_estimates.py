"""Averaged estimates have the right shares of their models, and the errors that they state."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxintegral as ji

SEEDS = 20


def assert_scatter_as_stated(tables):
    """Each figure's variance over seeds, against the mean square of its stated error."""
    values = np.array([table.iloc[:, :3] for table in tables])
    errors = np.array([table[["mcse", "lower_mcse", "upper_mcse"]] for table in tables])
    ratios = values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)
    low, high = stats.chi2.ppf(stats.norm.cdf([-3.5, 3.5]), SEEDS - 1) / (SEEDS - 1)
    assert np.all((low < ratios) & (ratios < high)), ratios


def ordinal_frame():
    g = np.arange(60) % 2
    return {"y": np.digitize(np.random.default_rng(3).logistic(1.5 * g), [0, 1.5]), "g": g}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "ordinal"])
def test_averaged_means_scatter_as_stated(family):
    formulas, frame, tables = ["y ~ 1", "y ~ C(g)"], ordinal_frame(), []
    for seed in range(SEEDS):
        result = ji.compare_formulas(formulas, frame, family=family, seed=seed, tol=0.03)
        tables.append(result.means("g", averaged=True))
        absent = np.mean(result.coefficient_draws().iloc[:, 1] == 0)
        assert abs(absent - result.probabilities["y ~ 1"]) < 0.001
    assert 0.02 < absent < 0.98
    assert_scatter_as_stated(tables)


@pytest.mark.slow
def test_averaged_means_of_a_selection_scatter_as_stated():
    results = (ji.anova("y ~ g", ordinal_frame(), seed=seed) for seed in range(SEEDS))
    assert_scatter_as_stated([result.means("g", averaged=True) for result in results])


@pytest.mark.slow
def test_a_mean_under_a_link_lies_inside_its_interval():
    generator, site, trt = np.random.default_rng(0), np.arange(64) // 16, np.arange(64) % 2
    y = generator.poisson(np.exp(2.0 + 0.5 * trt + np.array([-0.9, 0.0, 0.3, 0.8])[site]))
    frame = {"y": y, "trt": np.array(["a", "b"])[trt], "site": site}
    means = ji.select_variables("y ~ trt + (1 | site)", frame, family="poisson").means("trt")
    assert ((means["lower"] < means["mean"]) & (means["mean"] < 30)).all()


@pytest.mark.slow
def test_a_new_subjects_mean_counts_the_variance_of_its_slopes():
    generator, subject, cond = np.random.default_rng(0), np.arange(360) // 6, np.arange(360) % 2
    effects = stats.norm.ppf(
        (generator.permuted(np.tile(np.arange(60), (2, 1)), axis=1) + 0.5) / 60
    )
    y = generator.poisson(np.exp(2.3 + (effects.T * [0.3, 1.0])[subject, cond]))
    frame = pd.DataFrame({"y": y, "cond": np.array(["a", "b"])[cond], "id": subject})
    formulas = ["y ~ cond + (0 + cond | id)", "y ~ cond + (1 | id)"]
    means = ji.compare_formulas(formulas, frame, family="poisson", tol=0.1).means("cond")
    observed = frame.groupby("cond")["y"].mean()
    assert np.allclose(means["mean"], observed, rtol=0.1)
