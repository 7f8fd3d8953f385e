"""Rival methods on counts of trials, censored rows, lags and likelihoods without rows."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import dataset
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._rivals.methods import NAMES
from jaxintegral._rivals.observations import ObservationRuns

pytestmark = pytest.mark.slow


def assert_same_columns(first, second):
    gaps = first.log_bayes_factors - second.log_bayes_factors
    errors = np.hypot(first.log_bayes_factor_mcse, second.log_bayes_factor_mcse)
    assert (gaps.abs() <= 4 * errors + 1e-4).all(axis=None), (first, second)


def test_counts_of_trials_give_what_single_trials_give():
    @ji.jeffreys
    def rows(y, g, groups):
        p = numpyro.sample("p", ji.Flat(0.0, 1.0).expand([groups]))
        numpyro.sample("y", dist.Bernoulli(p[g % groups]), obs=y)

    k, n = np.array([3, 12]), np.array([20, 25])
    y = np.concatenate([np.arange(trials) < own for own, trials in zip(k, n, strict=True)])
    models = {"equal": functools.partial(rows, groups=1)}
    models["different"] = functools.partial(rows, groups=2)
    single = ji.compare(models, {"y": y, "g": np.repeat([0, 1], n)})
    assert_same_columns(ji.rivals.table(ji.proportions(k, n)), ji.rivals.table(single))


def test_a_table_has_the_classical_criteria():
    table = np.array([[12, 5], [4, 9]])
    result = ji.contingency(table)
    rivals = ji.rivals.table(result)
    found = rivals.log_bayes_factor("dependent", "independent")
    gain = stats.chi2_contingency(table, False, "log-likelihood").statistic / 2
    assert found["akaike"] == pytest.approx(gain - 1, abs=1e-4)
    assert found["bic"] == pytest.approx(gain - np.log(table.sum()) / 2, abs=1e-4)
    # With one proper anchor, the integral prior is the intrinsic prior.
    errors = rivals.log_bayes_factor_mcse.loc["independent", ["integral", "intrinsic_prior"]]
    assert abs(found["intrinsic_prior"] - found["integral"]) < 4 * np.hypot(*errors)
    assert found.notna().all() and rivals.notes["fractional"] == "b = 3/30"
    with pytest.raises(ValueError, match="no first rows"):
        ji.plot.accumulation(result)


def test_trials_are_drawn_uniformly_within_a_class():
    runs = ObservationRuns(np.arange(4), np.zeros(4), np.array([2, 1, 3, 2]))
    classes, generator = np.array([1, 0, 1, 0]), np.random.default_rng(0)
    drawn = np.bincount(runs.draw_within(classes, np.ones(5000, int), generator))
    assert np.flatnonzero(drawn).tolist() == [0, 1, 3, 4, 5]
    assert stats.chisquare(drawn[drawn > 0]).pvalue > 1e-3


def test_censored_lifetimes():
    def lifetimes(time, censored, g, groups):
        rate = numpyro.sample("rate", ji.LogFlat().expand([groups]))
        law = dist.RightCensoredDistribution(dist.Exponential(rate[g % groups]), censored)
        numpyro.sample("time", law, obs=time)

    gehan = dataset("gehan")
    time, events = gehan["time"].to_numpy(float), gehan["cens"].to_numpy()
    g = (gehan["treat"] == "control").to_numpy(int)
    models = {name: functools.partial(lifetimes, groups=k) for name, k in (("one", 1), ("two", 2))}
    result = ji.compare(models, {"time": time, "censored": events == 0, "g": g})
    rivals = ji.rivals.table(result, methods=[m for m in NAMES if m != "expected_posterior"])

    def by_groups(term):
        parts = term(np.bincount(g, events), np.bincount(g, time))
        return parts.sum() - term(events.sum(), time.sum())

    def log_marginal(d, total, b=1.0):
        return special.gammaln(b * d) - b * d * np.log(b * total)

    found, errors = rivals.log_bayes_factor("two", "one"), rivals.log_bayes_factor_mcse.loc["one"]
    assert found["akaike"] == pytest.approx(by_groups(lambda d, t: d * np.log(d / t)) - 1, abs=1e-3)
    expected = by_groups(lambda d, t: log_marginal(d, t) - log_marginal(d, t, 2 / 42))
    assert abs(found["fractional"] - expected) < 4 * errors["fractional"]
    # The intrinsic prior of the log ratio of the rates is the difference of two logistic values.
    ratio = np.linspace(-12, 12, 2400)
    prior = (ratio / np.tanh(ratio / 2) - 2) / (4 * np.sinh(ratio / 2) ** 2)
    (_, d), (first, second) = np.bincount(g, events), np.bincount(g, time)
    gain = d * ratio - events.sum() * np.log((first + second * np.exp(ratio)) / time.sum())
    expected = np.log(np.trapezoid(prior * np.exp(gain), ratio))
    assert abs(found["intrinsic_prior"] - expected) < 4 * errors["intrinsic_prior"]
    for method in ("arithmetic_intrinsic", "median_intrinsic"):
        assert rivals.notes[method].startswith("undefined") and "censored" in rivals.notes[method]


def test_an_autoregression_is_the_regression_on_its_lag():
    def regression(y, x=None):
        mean, sigma = numpyro.sample("a", ji.Flat()), numpyro.sample("sigma", ji.LogFlat())
        mean = mean if x is None else mean + numpyro.sample("b", ji.Flat()) * x
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)

    series = np.random.default_rng(2).normal(size=20)
    sliced = {"1": lambda y: regression(y[1:]), "lag": lambda y: regression(y[1:], y[:-1])}
    columns = {"1": lambda y: regression(y), "lag": regression}
    assert_same_columns(
        ji.rivals.table(ji.compare(sliced, {"y": series})),
        ji.rivals.table(ji.compare(columns, {"y": series[1:].copy(), "x": series[:-1].copy()})),
    )


def test_proper_models_without_rows():
    def pairs(y, correlation):
        covariance = jnp.array([[1.0, correlation], [correlation, 1.0]])
        mu = numpyro.sample("mu", dist.Normal().expand([2]))
        numpyro.sample("y", dist.MultivariateNormal(mu, covariance), obs=y)

    y = np.random.default_rng(0).normal(size=(10, 2))
    models = {name: functools.partial(pairs, correlation=r) for name, r in (("a", 0.0), ("b", 0.5))}
    result = ji.compare(models, {"y": y})
    rivals = ji.rivals.table(result)
    found = rivals.log_bayes_factor("a", "b")
    assert found.iloc[:6].tolist() == pytest.approx([result.log_bayes_factor("a", "b")] * 6)
    fits = [
        stats.multivariate_normal(y.mean(0), [[1, r], [r, 1]]).logpdf(y).sum() for r in (0, 0.5)
    ]
    assert found["akaike"] == pytest.approx(fits[0] - fits[1], abs=1e-4)
    assert rivals.notes["bic"].startswith("undefined")
    assert ji.rivals.table(result, fraction=0.5).notes["fractional"].startswith("undefined")
    with pytest.raises(ValueError, match="no first rows"):
        ji.plot.accumulation(result)
