"""Random variates and integrals against SciPy, at ordinary and at extreme parameters."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxintegral._laws.binomial import Binomial
from jaxintegral._laws.gamma import Gamma
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._laws.negative_binomial import NegativeBinomial
from jaxintegral._laws.poisson import Poisson
from jaxintegral._numerics import logconcave, streams, variates
from jaxintegral._numerics.logconcave import Gauss, LogGamma, LogitBeta
from jaxintegral._staging.compiling import compiled

DRAWS = 100_000
EDGES = np.array([0, 1e-4, 1e-3, 0.01, *np.arange(0.1, 0.95, 0.1), 0.99, 0.999, 0.9999, 1])
INF = np.inf


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def keys(seed=0):
    return streams.split(np.uint64(seed), DRAWS)


def assert_uniform(values):
    """A chi-squared test with cells of its own for both tails."""
    counts = np.histogram(np.clip(values, 0, 1), EDGES)[0]
    assert counts.sum() == len(values)
    assert stats.chisquare(counts, len(values) * np.diff(EDGES)).pvalue > 1e-5


def assert_counts(draws, cdf):
    draws = np.asarray(draws)
    assert np.all(draws == np.floor(draws))
    values, places = np.unique(draws, return_inverse=True)
    low, high = cdf(values - 1)[places], cdf(values)[places]
    assert_uniform(low + (high - low) * np.random.default_rng(0).random(draws.size))


def test_streams_are_uniform_and_unrelated():
    first, second = (np.asarray(streams.uniform(streams.fold(keys(), k))) for k in (0, 1))
    assert_uniform(first)
    for other in (second, np.roll(first, 1), np.asarray(streams.uniform(keys(1)))):
        assert_uniform((first - other) % 1)


@pytest.mark.parametrize("shape", [1e-6, 1e-3, 0.5, 0.999, 1.0, 2.5, 1e4, 1e15])
def test_gamma(shape):
    logs = np.asarray(variates.log_gamma(keys(), shape))
    if shape > 1e10:
        assert_uniform(special.ndtr((logs - np.log(shape)) * np.sqrt(shape)))
    else:
        tiny = np.exp(shape * np.minimum(logs, 0) - special.gammaln(shape + 1))
        assert_uniform(np.where(logs < -40, tiny, special.gammainc(shape, np.exp(logs))))


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (0.05, 0.05), (0.5, 1e9), (1e6, 2e6), (14, 0.5)])
def test_beta(a, b):
    logits = np.asarray(variates.logit_beta(keys(), a, b))
    near = special.expit(-np.abs(logits))
    assert_uniform(np.where(logits < 0, special.betainc(a, b, near), special.betaincc(b, a, near)))


@pytest.mark.parametrize("rate", [0.0, 1e-3, 0.7, 9.99, 10.0, 37.0, 1e4, 1e8, 1e14, 1e22])
def test_poisson(rate):
    draws = np.asarray(variates.poisson(keys(), rate))
    if rate >= 1e8:
        assert_uniform(special.ndtr((draws - rate) / np.sqrt(rate)))
    else:
        assert_counts(draws, stats.poisson(rate).cdf)


@pytest.mark.parametrize(
    ("count", "logit"),
    [(0, 0), (1, 0.4), (2, -1), (7, 2), (100, 0), (1e9, -19), (1e9, 19), (1e9, 1)],
)
def test_binomial(count, logit):
    draws = variates.binomial(keys(), float(count), float(logit))
    assert_counts(draws, stats.binom(int(count), special.expit(logit)).cdf)


def test_invalid_parameters_give_nan():
    for bad in (np.nan, INF, 0.0, -1.0):
        assert np.isnan(variates.log_gamma(keys(), bad)).all()
    for bad in (np.nan, INF):
        assert np.isnan(variates.poisson(keys(), bad)).all()
    assert np.isnan(variates.binomial(keys(), 3.0, np.nan)).all()


# A law, its interval, and a finite range outside which it has no mass to speak of.
TRUNCATED = [
    (Gauss(), -INF, INF, -9, 9),
    (Gauss(), -0.1, 3.0, -0.1, 3),
    (Gauss(), 50.0, INF, 50, 51),
    (Gauss(), -INF, -1e4, -1e4 - 0.004, -1e4),
    (Gauss(), 7.0, 7.000001, 7, 7.000001),
    (LogGamma(1.0, 1.0), -INF, INF, -40, 4),
    (LogGamma(0.5, 2.0), 7.0, INF, 7, 7.02),
    (LogGamma(20.0, 1.0), -INF, -300.0, -302, -300),
    (LogGamma(1e6, 1e6), -0.001, INF, -0.001, 0.01),
    (LogGamma(0.01, 1.0), -INF, INF, -4000, 4),
    (LogGamma(1e-4, 1.0), -50.0, INF, -50, 4),
    (LogGamma(0.0, 1e-8), 0.0, INF, 0, 23),
    (LogGamma(0.0, 1e-100), 0.0, INF, 0, 235),
    (LogGamma(0.0, 1.0), -20.0, -0.5, -20, -0.5),
    (LogGamma(-2.0, 1.0), -5.0, 1.0, -5, 1),
    (LogitBeta(0.5, 0.5), -INF, INF, -80, 80),
    (LogitBeta(0.5, 0.5), 800.0, INF, 800, 880),
    (LogitBeta(1e5, 3.0), -INF, 0.0, -0.001, 0),
    (LogitBeta(0.01, 5.0), -INF, INF, -4000, 10),
    (LogitBeta(0.0, 1.0), -30.0, INF, -30, 40),
    (LogitBeta(2.0, 0.0), -INF, 3.0, -20, 3),
]


def tabulated(law, start, stop):
    """A grid, the CDF on it and the log integral, by Simpson's rule."""
    t = np.linspace(start, stop, 200_001)
    if isinstance(law, Gauss):
        logs = -t * t / 2
    elif isinstance(law, LogGamma):
        logs = law.a * t - law.b * np.exp(t)
    else:
        logs = law.a * special.log_expit(t) + law.b * special.log_expit(-t)
    mass = integrate.cumulative_simpson(np.exp(logs - logs.max()), x=t, initial=0)
    return t, mass / mass[-1], logs.max() + np.log(mass[-1])


@pytest.mark.parametrize(("law", "low", "high", "start", "stop"), TRUNCATED, ids=str)
def test_truncated_draws_integrals_and_quantiles(law, low, high, start, stop):
    t, cdf, log_integral = tabulated(law, start, stop)
    draws = np.asarray(logconcave.draw_between(keys(), law, low, high))
    assert low <= draws.min() and draws.max() <= high
    assert_uniform(np.interp(draws, t, cdf))
    levels = np.array([1e-4, 0.025, 0.5, 0.975, 0.9999])
    found = np.interp(logconcave.quantiles(law, low, high, levels), t, cdf)
    np.testing.assert_allclose(special.logit(found), special.logit(levels), atol=5e-3)
    assert float(logconcave.log_integral(law, low, high)) == pytest.approx(log_integral, abs=2e-5)


LOCATION = 0.3, np.log(2.0)
NAMED = [
    (LocationScale("normal"), LOCATION, stats.norm(0.3, 2)),
    (LocationScale("lognormal"), LOCATION, stats.lognorm(2, scale=np.exp(0.3))),
    (LocationScale("laplace"), LOCATION, stats.laplace(0.3, 2)),
    (LocationScale("logistic"), LOCATION, stats.logistic(0.3, 2)),
    (LocationScale("gumbel"), LOCATION, stats.gumbel_r(0.3, 2)),
    (LocationScale("weibull"), LOCATION, stats.weibull_min(0.5, scale=np.exp(0.3))),
    (LocationScale("cauchy"), LOCATION, stats.cauchy(0.3, 2)),
    (LocationScale("student"), (*LOCATION, 3.0), stats.t(3, 0.3, 2)),
    (Gamma("exponential"), (1.0, np.log(0.5)), stats.expon(scale=2)),
    (Gamma("gamma"), (2.5, np.log(0.5)), stats.gamma(2.5, scale=2)),
    (Poisson("poisson"), (np.log(4.0),), stats.poisson(4)),
    (Binomial("binomial"), (20.0, -1.0), stats.binom(20, special.expit(-1))),
    (NegativeBinomial("counts"), (2.5, 1.0), stats.nbinom(2.5, special.expit(-1))),
]


@pytest.mark.parametrize(("law", "parameters", "expected"), NAMED, ids=[n[0].name for n in NAMED])
def test_named_laws(law, parameters, expected):
    @compiled()
    def run(keys, low, high):
        draws = law.draw(keys, parameters)
        between = law.draw_between(keys[: DRAWS // 10], parameters, low, high)
        return draws, law.log_prob(draws[:100], parameters), between

    low, high = 9.0, 15.0
    draws, logs, between = map(np.asarray, run(keys(), low, high))
    above = expected.sf(low - law.discrete)

    def truncated_cdf(y):
        return (above - expected.sf(y)) / (above - expected.sf(high))

    density = expected.logpmf if law.discrete else expected.logpdf
    np.testing.assert_allclose(logs, density(draws[:100]), rtol=1e-6)
    for values, cdf in ((draws, expected.cdf), (between, truncated_cdf)):
        assert_counts(values, cdf) if law.discrete else assert_uniform(cdf(values))


def test_the_vectorised_logarithm_is_accurate():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 20_001), 1 + np.linspace(-0.4, 0.5, 20_001)])
    with jax.enable_x64(True):
        np.testing.assert_allclose(variates._log(x), np.log(x), rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    ("draw", "parameter"), [(variates.log_gamma, 1.0), (variates.poisson, 12.0)]
)
def test_a_draw_does_not_depend_on_its_neighbours(draw, parameter):
    keys = np.random.default_rng(0).integers(2**64, size=4096, dtype=np.uint64)
    order = np.random.default_rng(1).permutation(keys.size)
    with jax.enable_x64(True):
        first, second = (np.asarray(draw(own, parameter)) for own in (keys, keys[order]))
    np.testing.assert_allclose(first[order], second, rtol=1e-12)
