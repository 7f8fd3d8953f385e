"""Robust linear models and samples with their own scales, against theory and quadrature."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_agrees, assert_same, case, sample_with, zero
from scipy import integrate, stats
from stages import setting_of
from test_chain import FALSE_ALARM
from test_nuts import assert_matches, joined, log_marginal_of_normal

import jaxintegral as ji
from jaxintegral._families import heavy_tails
from jaxintegral._families.base import Sample
from jaxintegral._numerics.batches import batched
from jaxintegral._options import Options
from jaxintegral._problem import build_problem

X = np.arange(20.0) + 5
LINE = {"x": X, "y": 1 + 0.1 * X + np.random.default_rng(0).laplace(size=20)}
STUDENT = functools.partial(dist.StudentT, 4.0)


def line(y, x, law, slope=True):
    mean = numpyro.sample("a", ji.Flat()) + (numpyro.sample("b", ji.Flat()) * x if slope else 0.0)
    numpyro.sample("y", law(mean, numpyro.sample("scale", ji.LogFlat())), obs=y)


def trained(models, data, y, rows):
    """The first model's family, and a draw for each training sample."""
    generator = np.random.default_rng(1)
    family = build_problem(models, data, Options(), generator).members[0].family
    keys = generator.integers(2**64, size=len(y), dtype=np.uint64)
    found = batched(family.kernel, "train", family.constants, False)(keys, Sample(y, rows))
    return family, found


@pytest.mark.parametrize(
    ("law", "errors"),
    [
        (dist.Cauchy, stats.cauchy()),
        (STUDENT, stats.t(4)),
        (dist.Laplace, stats.laplace()),
        (dist.Logistic, stats.logistic()),
        pytest.param(
            functools.partial(dist.AsymmetricLaplace, asymmetry=1.5),
            stats.laplace_asymmetric(1.5),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_residuals_at_a_training_draw_have_the_law_of_the_errors(law, errors):
    """Under the prior 1 / scale that holds whatever the true line is. The last law needs NUTS."""
    generator, count = np.random.default_rng(0), 6000
    rows = np.argsort(generator.random((count, 20)), axis=1)[:, :3].astype(np.int32)
    truth, scales = (
        10 * generator.normal(size=(2, count, 1)),
        10 ** generator.uniform(-3, 3, (count, 1)),
    )
    y = truth[0] + truth[1] * X[rows] + scales * errors.rvs((count, 3), random_state=generator)
    with jax.enable_x64(True):
        family, found = trained(
            {"line": functools.partial(line, law=law), "zero": zero}, LINE, y, rows
        )
    a, b, scale = family.axes.declared(found.t).T[..., None]
    residuals = (y - a - b * X[rows]) / scale
    assert stats.kstest(residuals[:, 0], errors.cdf).pvalue > FALSE_ALARM
    largest = np.abs(residuals).max(axis=1)
    assert (
        stats.kstest(largest, lambda r: (errors.cdf(r) - errors.cdf(-r)) ** 3).pvalue > FALSE_ALARM
    )


@pytest.mark.slow
def test_student_regression_agrees_with_nuts():
    models = {k: functools.partial(line, law=STUDENT, slope=k == "x") for k in ("1", "x")}
    exact = ji.compare(models, LINE)
    assert exact.samplers["x"].startswith("exact: student linear model with 2 coefficients")
    assert_same(exact, ji.compare(models, LINE, sampler={"x": "nuts"}, tol=0.02))


@pytest.mark.slow
def test_student_regression_agrees_between_the_estimators():
    models = {k: functools.partial(line, law=STUDENT, slope=k == "x") for k in ("1", "x")}
    data = {name: values[:8] for name, values in LINE.items()}
    assert_same(
        ji.compare(models, data), ji.compare(models, data, estimator="monte_carlo", tol=0.02)
    )


def test_rows_on_a_line_are_refused_under_heavy_tails():
    y = 1 + 2 * X + 3.0 * (X > 21)
    with pytest.raises(ji.DataError, match="fits too many of the rows exactly"):
        ji.compare(
            {"line": functools.partial(line, law=dist.Cauchy), "zero": zero}, {"x": X, "y": y}
        )


@pytest.mark.slow
def test_nuts_under_cauchy_errors_warns():
    with pytest.warns(ji.AccuracyWarning, match=r"too heavy-tailed.*size=4"):
        ji.compare(*case("shapes/differences"), sampler={"cauchy": "nuts"}, tol=0.05)


class OwnCauchy(dist.Cauchy):
    """Not known by name."""


class OwnStudent(dist.StudentT):
    """Not known by name."""


@pytest.mark.parametrize(
    ("law", "size", "heavy"),
    [
        (dist.Cauchy, None, True),
        (dist.Cauchy, 5, False),
        (OwnCauchy, None, True),
        (functools.partial(dist.StudentT, 2.5), None, False),
        (functools.partial(OwnStudent, 2.0), None, True),
        (functools.partial(OwnStudent, 3.0), None, False),
        (dist.Gumbel, None, False),
        (dist.SoftLaplace, None, False),
    ],
)
def test_heavy_tails_are_found_from_the_density(law, size, heavy):
    setting = setting_of(functools.partial(line, law=law), LINE, size=size)
    with jax.enable_x64(True):
        assert bool(heavy_tails.doubts(setting, np.array([1.0, 0.1, 1.0]))) == heavy


def test_heavy_tails_are_harmless_under_a_known_scale():
    def located(y, x):
        mean = numpyro.sample("a", ji.Flat()) + numpyro.sample("b", ji.Flat()) * x
        numpyro.sample("y", OwnCauchy(mean, 1.0), obs=y)

    with jax.enable_x64(True):
        assert not heavy_tails.doubts(setting_of(located, LINE), np.array([1.0, 0.1]))


@pytest.mark.parametrize("y", [[0.0, 1.0, 0.5, 3.0], [0.0, 0.1, 40.0, 40.3]])
def test_a_shared_mean_is_drawn_from_the_product_of_its_factors(y):
    y, rows = np.array(y), np.array([0, 0, 1, 1], np.int32)
    with jax.enable_x64(True):
        family, found = trained(
            *case("ttest/unequal"), np.tile(y, (20_000, 1)), np.tile(rows, (20_000, 1))
        )
        marginal = batched(family.kernel, "log_training_marginal", family.constants, False)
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


def test_outliers_do_not_capture_a_heavy_tailed_fit():
    generator = np.random.default_rng(0)
    x = np.append(generator.normal(size=80), 8 + 0.3 * generator.normal(size=20))
    y = np.append(x[:80], np.zeros(20)) + 0.1 * generator.normal(size=100)
    models = {"line": functools.partial(line, law=dist.Cauchy), "zero": zero}
    with jax.enable_x64(True):
        copy = build_problem(models, {"x": x, "y": y}, Options(), generator).members[0].copy
    assert 0.8 < copy.low[1] < copy.high[1] < 1.2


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
    assert "bounded difference" in family.description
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
