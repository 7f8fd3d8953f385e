"""Answers that are computed correctly and still mislead."""

import everyday
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxintegral as ji

X = np.random.default_rng(0).normal(size=50)
LINE = {"x": X, "y": 0.3 + 0.3 * X + np.random.default_rng(1).normal(size=50)}


def regressions(intercept, scale):
    def model(y, x, slope):
        mean = numpyro.sample("intercept", intercept)
        mean += numpyro.sample("slope", ji.Flat()) * x if slope else 0.0
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", scale)), obs=y)

    return everyday.pair(model, "slope", ["1", "x"])


@pytest.mark.parametrize(
    ("intercept", "scale", "site"),
    [
        (dist.Normal(0, 10), dist.HalfNormal(2), "intercept"),
        pytest.param(dist.Normal(0, 1000), dist.HalfNormal(2), "intercept", marks=pytest.mark.slow),
        pytest.param(ji.Flat(), dist.HalfNormal(1000), "sigma", marks=pytest.mark.slow),
    ],
)
def test_a_vague_proper_prior_is_named(intercept, scale, site):
    with pytest.warns(ji.AccuracyWarning, match=f"proper prior of {site} scatters.*Narrow it"):
        ji.compare(regressions(intercept, scale), LINE, tol=0.05)


@pytest.mark.parametrize("intercept", [dist.Normal(0, 1), ji.Flat()], ids=["narrowed", "trained"])
def test_its_remedies_work(intercept):
    assert not ji.compare(regressions(intercept, dist.HalfNormal(2)), LINE, tol=0.05).warnings


def test_a_table_of_counts_warns_and_its_individuals_do_not():
    table = {"a": list("ppqq"), "b": list("rsrs"), "n": [5100, 4900, 4950, 5050]}
    with pytest.warns(ji.AccuracyWarning, match="4 rows of large counts.*ji.contingency"):
        ji.select_variables("n ~ a * b", table, family="poisson", keep=["a", "b"])
    people = {name: np.repeat(table[name], table["n"]) for name in "ab"}
    people["b"] = people["b"] == "s"
    assert not ji.select_variables("b ~ a", people, family="binomial").warnings
