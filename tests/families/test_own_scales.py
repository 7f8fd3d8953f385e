"""Samples with their own scales, against theory and quadrature."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_agrees, assert_same, case, sample_with
from oracles import FALSE_ALARM, assert_matches, joined, log_marginal_of_normal
from scipy import integrate, stats
from stages import trained

import jaxintegral as ji
from jaxintegral._families.base import Sample
from jaxintegral._numerics.batches import batched


@pytest.mark.parametrize("y", [[0.0, 1.0, 0.5, 3.0], [0.0, 0.1, 40.0, 40.3]])
def test_a_shared_mean_is_drawn_from_the_product_of_its_factors(y):
    y, rows = np.array(y), np.array([0, 0, 1, 1], np.int32)
    with jax.enable_x64(True):
        family, found = trained(
            *case("ttest/unequal"), np.tile(y, (20_000, 1)), np.tile(rows, (20_000, 1))
        )
        marginal = batched(family.kernel.log_training_marginal, family.constants)
        log_marginal = marginal(Sample(y[None], rows[None]))[0]
    mu, first, _ = family.axes.declared(found.t).T
    offsets = np.sinh(np.linspace(-12, 12, 40_001)) / 100
    grid = np.unique(y.reshape(2, 2).mean(axis=1)[:, None] + offsets)
    squares = ((y[:, None] - grid) ** 2).reshape(2, 2, -1).sum(axis=1)
    mass = integrate.cumulative_trapezoid(1 / squares.prod(axis=0), grid, initial=0)
    assert log_marginal == pytest.approx(np.log(mass[-1]), abs=1e-5)
    assert stats.kstest(np.interp(mu, grid, mass / mass[-1]), "uniform").pvalue > FALSE_ALARM
    pivots = ((y[:2, None] - mu) ** 2).sum(axis=0) / first**2
    assert stats.kstest(pivots, stats.chi2(2).cdf).pvalue > FALSE_ALARM


def test_unequal_variances_agree_under_equation_1():
    assert_agrees(
        ji.compare(*case("ttest/unequal"), estimator="monte_carlo", tol=0.03), "ttest/unequal"
    )


def test_a_shared_mean_keeps_both_of_its_modes():
    data = {"a": sample_with(10, 0.0), "b": sample_with(10, 30.0)}
    result = ji.compare(case("ttest/unequal")[0], data)
    low, high = result.compact_sets["zero"]["mu"]
    assert low < 1 and high == pytest.approx(30 - low, abs=0.02)


def above(a, b):
    mu, gap = numpyro.sample("mu", ji.Flat()), numpyro.sample("gap", ji.Flat(low=0.0))
    numpyro.sample("a", dist.Normal(mu + 1.5 * gap, numpyro.sample("s1", ji.LogFlat())), obs=a)
    numpyro.sample("b", dist.Normal(mu - 0.5 * gap, numpyro.sample("s2", ji.LogFlat())), obs=b)


@pytest.mark.slow
def test_a_bounded_difference_is_drawn_like_two_ordered_cauchy_means():
    """Two rows give a mean a Cauchy posterior, so rejection from SciPy's draws is exact."""
    y, count = np.array([0.0, 1.0, 0.5, 3.0]), 20_000
    data = {"a": sample_with(6, 0.0), "b": sample_with(5, 0.5, 2.0)}
    models = {"above": above, "zero": case("ttest/unequal")[0]["zero"]}
    rows = np.tile(np.array([0, 0, 1, 1], np.int32), (count, 1))
    with jax.enable_x64(True):
        family, found = trained(models, data, np.tile(y, (count, 1)), rows)
    assert "with bounds on 'gap'" in family.description
    mu, gap, *scales = family.axes.declared(found.t).T
    means = np.stack([mu + 1.5 * gap, mu - 0.5 * gap])
    free = stats.cauchy([0.5, 1.75], [0.5, 1.25]).rvs((5 * count, 2), random_state=0)
    expected = free[free[:, 0] > free[:, 1]].T
    for ours, theirs in zip([*means, 2 * gap], [*expected, expected[0] - expected[1]], strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > FALSE_ALARM
    for pair, mean, scale in zip(y.reshape(2, 2, 1), means, scales, strict=True):
        pivots = ((pair - mean) ** 2).sum(axis=0) / scale**2
        assert stats.kstest(pivots, stats.chi2(2).cdf).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_a_bounded_difference_matches_a_plain_computation():
    """Against a point null the evidence is the mean of mN(x, z) / mN(z), with z from the null."""

    def null(a, b):
        numpyro.sample("y", dist.Normal(0.0, 1.0), obs=np.concatenate([a, b]))

    def log_marginal(a, b):
        # That of two free means, times the posterior chance that they are in order.
        first = stats.t(a.shape[1] - 1, a.mean(axis=1), stats.sem(a, axis=1))
        second = stats.t(b.shape[1] - 1, b.mean(axis=1), stats.sem(b, axis=1))
        in_order = first.sf(second.ppf((np.arange(200)[:, None] + 0.5) / 200)).mean(axis=0)
        return log_marginal_of_normal(a) + log_marginal_of_normal(b) + np.log(in_order)

    data = {"a": sample_with(6, 0.0), "b": sample_with(5, 0.5, 2.0)}
    result = ji.compare([null, above], data)
    assert result.samplers["above"].startswith("exact")
    z = np.random.default_rng(0).normal(size=(2, 10_000, 2))
    assert_matches(result, "above", log_marginal(*map(joined, data.values(), z)) - log_marginal(*z))
    assert_same(result, ji.compare([null, above], data, estimator="monte_carlo", tol=0.03))
