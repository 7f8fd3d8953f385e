"""Linear models with any law of errors, against theory and quadrature."""

import functools

import everyday
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_agrees, assert_same, case, zero
from oracles import FALSE_ALARM
from scipy import special, stats
from stages import family_of, setting_of, trained

import jaxintegral as ji
from jaxintegral._families.nuts import heavy_tails
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import build_problem

X = np.arange(20.0) + 5
LINE = {"x": X, "y": 1 + 0.1 * X + np.random.default_rng(0).laplace(size=20)}
STUDENT = functools.partial(dist.StudentT, 4.0)


def line(y, x, law, slope=True):
    mean = numpyro.sample("a", ji.Flat()) + (numpyro.sample("b", ji.Flat()) * x if slope else 0.0)
    numpyro.sample("y", law(mean, numpyro.sample("scale", ji.LogFlat())), obs=y)


@pytest.mark.parametrize(
    ("law", "errors"),
    [
        (dist.Cauchy, stats.cauchy()),
        pytest.param(STUDENT, stats.t(4), marks=pytest.mark.slow),
        pytest.param(dist.Laplace, stats.laplace(), marks=pytest.mark.slow),
        pytest.param(dist.Logistic, stats.logistic(), marks=pytest.mark.slow),
        (functools.partial(dist.AsymmetricLaplace, asymmetry=1.5), stats.laplace_asymmetric(1.5)),
    ],
)
def test_residuals_at_a_training_draw_have_the_law_of_the_errors(law, errors):
    """Under the prior 1 / scale that holds whatever the true line is. The last law is skewed."""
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


@pytest.mark.parametrize(
    "name",
    [
        "nuisance/flat_scale",
        "nuisance/proper_scale",
        pytest.param("nuisance/errors", marks=pytest.mark.slow),
    ],
)
def test_references_with_nuisance_sites(name):
    result = ji.compare(*everyday.case(name))
    assert all(text.startswith("exact") for text in result.samplers.values())
    assert_agrees(result, name)


@pytest.mark.slow
def test_uncentred_covariates_with_a_half_cauchy_scale():
    result = ji.compare(*everyday.case("kidiq"))
    assert all(text.startswith("exact") for text in result.samplers.values())


@pytest.mark.slow
def test_skewed_errors_against_quadrature():
    """Without an intercept the odds of a positive scale are far from even, and vary with z."""
    x, y = np.array([1.0, -1.0, 2.0, 1.0, -1.0]), np.array([1.9, 0.2, 2.6, 0.7, -0.9])

    def anchor(y):
        numpyro.sample("y", dist.Normal(0.0, 1.5), obs=y)

    def skewed(y, x):
        mean = numpyro.sample("b", ji.Flat()) * x
        numpyro.sample("y", dist.Gumbel(mean, numpyro.sample("s", ji.LogFlat())), obs=y)

    result = ji.compare([anchor, skewed], {"x": x, "y": y})
    assert result.samplers["skewed"].startswith("exact")

    def log_integral(y, x):
        """Over the log scale and the slope, on a grid around the least-squares fit."""
        fit = x @ y / (x @ x)
        log_scale = np.log(np.linalg.norm(y - fit * x)) + np.arange(-4, 10, 0.25)[:, None, None]
        slope = fit + np.exp(log_scale) * np.arange(-9, 9, 0.2)[:, None]
        e = (y - slope * x) * np.exp(-log_scale)
        terms = np.sum(-e - np.exp(np.minimum(-e, 50)) - log_scale, axis=2) + log_scale[..., 0]
        return special.logsumexp(terms)

    generator, count = np.random.default_rng(0), 6000
    rows, z = generator.choice([1.0, -1.0, 2.0], (count, 2)), generator.normal(0, 1.5, (count, 2))
    weights = np.exp(
        [
            log_integral(np.append(y, own), np.append(x, at)) - log_integral(own, at)
            for own, at in zip(z, rows, strict=True)
        ]
    )
    error = np.hypot(result.mcse["skewed"], stats.sem(weights) / weights.mean())
    assert abs(result.log_evidence["skewed"] - np.log(weights.mean())) < 4 * error


@pytest.mark.parametrize(
    "spoil",
    [lambda mean, s: (jnp.minimum(mean, 1e4), s), lambda mean, s: (mean + s**2, s)],
    ids=["capped", "mean follows the variance"],
)
def test_a_program_that_is_not_quite_pivotal_is_left_to_nuts(spoil):
    assert family_of(functools.partial(line, law=lambda *a: dist.Laplace(*spoil(*a))), LINE) is None


@pytest.mark.parametrize(
    ("prior", "power", "rows"),
    [(ji.LogFlat(), 1, 3), (ji.Flat(low=0), 1, 4), (ji.Flat(low=0), 0.5, 5), (ji.Flat(0, 9), 1, 3)],
    ids=["1/sigma", "flat sigma", "flat variance", "bounded"],
)
def test_a_flatter_prior_on_the_scale_gets_more_rows(prior, power, rows):
    def model(y, x):
        numpyro.sample(
            "y", dist.Normal(everyday.line(x), numpyro.sample("s", prior) ** power), obs=y
        )

    assert setting_of(model, LINE).size == rows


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


def test_outliers_do_not_capture_a_heavy_tailed_fit():
    generator = np.random.default_rng(0)
    x = np.append(generator.normal(size=80), 8 + 0.3 * generator.normal(size=20))
    y = np.append(x[:80], np.zeros(20)) + 0.1 * generator.normal(size=100)
    models = {"line": functools.partial(line, law=dist.Cauchy), "zero": zero}
    with jax.enable_x64(True):
        copy = build_problem(models, {"x": x, "y": y}, Options(), generator).members[0].copy
    assert 0.8 < copy.low[1] < copy.high[1] < 1.2


def test_student_errors_are_recognised_on_many_rows():
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    assert family_of(everyday.student, {"x": x, "y": x + noise}).description.startswith("exact")
