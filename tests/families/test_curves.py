"""Means that are nonlinear in proper sites, beside a trained scale."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from ordinary_programs import michaelis_menten
from scipy import special, stats
from stages import family_of

import jaxintegral as ji
from jaxintegral._families.base import Sample
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import split

X = np.array([0.02, 0.06, 0.11, 0.22, 0.56, 1.1])
DATA = {"y": np.array([61.0, 102.0, 131.0, 155.0, 196.0, 203.0])}
LOG_HALF = np.linspace(-9.0, 6.0, 6001)
FLAT, PROPER, NOISE = ji.Flat(), dist.LogNormal(5.0, 1.0), ji.LogFlat()


def saturating(y, top=FLAT, noise=NOISE, law=dist.Normal, spoil=lambda mean, s: (mean, s)):
    mean = sample("top", top) * X / (sample("half", dist.LogNormal(-2.0, 1.0)) + X)
    sample("y", law(*spoil(mean, sample("sigma", noise))), obs=y)


def log_terms(y, x):
    """On the grid of log constants, with the flat top and the scale integrated out."""
    shape, half_spare = x / (np.exp(LOG_HALF)[:, None] + x), (y.size - 1) / 2
    length = np.sum(shape**2, axis=1)
    squares = np.sum((y - shape * (shape @ y / length)[:, None]) ** 2, axis=1)
    constant = special.gammaln(half_spare) - np.log(2.0) + np.log(LOG_HALF[1] - LOG_HALF[0])
    fit = -half_spare * np.log(np.pi * squares) - np.log(length) / 2
    return constant + fit + stats.norm.logpdf(LOG_HALF, -2.0)


def train(family, y, rows):
    with jax.enable_x64(True):
        z, c = Sample(jnp.asarray(y), jnp.asarray(rows)), select(stack([family.constants]))
        draw = jax.jit(jax.vmap(lambda key: family.kernel.train(c, key, z)))
        return jax.device_get(draw(split(np.uint64(0), 4096)))


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * stats.sem(values)


@pytest.mark.slow
def test_training_agrees_with_quadrature_where_the_peak_is_narrow():
    """The three rows lie within 0.2 of a curve, whose constant is not that of the data."""
    y, rows = np.array([19.9, 85.8, 174.9]), np.array([0, 2, 4])
    family = family_of(saturating, DATA)
    found = train(family, y, rows)
    terms = log_terms(y, X[family.constants.distinct_rows.values[rows]])
    assert_mean(np.exp(special.logsumexp(terms) - found.log_marginal), 1.0)
    for level in (0.03, 0.3, 0.5, 0.97):
        place = np.searchsorted(np.cumsum(special.softmax(terms)), level)
        below = found.t[:, 1] < LOG_HALF[place : place + 2].mean()
        assert_mean(1.0 * below, special.softmax(terms)[: place + 1].sum())


@pytest.mark.slow
def test_training_agrees_with_quadrature_when_both_constants_are_proper():
    y, rows = np.array([55.0, 140.0, 185.0]), np.array([0, 2, 4])
    family = family_of(functools.partial(saturating, top=PROPER), DATA)
    found, x = train(family, y, rows), X[family.constants.distinct_rows.values[rows]]
    log_top, log_half = np.meshgrid(np.arange(0.0, 10.0, 0.005), np.arange(-8.0, 4.0, 0.01))
    means = np.exp(log_top)[..., None] * x / (np.exp(log_half)[..., None] + x)
    terms = stats.norm.pdf(log_top, 5.0) * stats.norm.pdf(log_half, -2.0) * 0.005 * 0.01
    terms *= special.gamma(1.5) / 2 * (np.pi * np.sum((y - means) ** 2, axis=2)) ** -1.5
    assert_mean(terms.sum() * np.exp(-found.log_marginal), 1.0)
    assert_mean(found.t[:, 0], np.sum(terms * log_top) / terms.sum())
    assert_mean((found.t[:, 1] + 2.6) ** 2, np.sum(terms * (log_half + 2.6) ** 2) / terms.sum())


@pytest.mark.slow
def test_training_finds_both_modes_when_a_cauchy_prior_is_far_from_the_rows():
    """A Cauchy prior and the Cauchy likelihood of two rows convolve to a Cauchy law."""

    def level(y):
        sample("y", dist.Normal(sample("mu", dist.Cauchy(0.0, 2.5)), sample("s", NOISE)), obs=y)

    family = family_of(level, {"y": 1000.0 + DATA["y"] / 20})
    found = train(family, np.array([995.0, 1005.0]), np.array([0, 0]))
    assert_mean(stats.cauchy.pdf(1000.0, scale=7.5) / 20 * np.exp(-found.log_marginal), 1.0)
    mu = np.arange(-5000.0, 6000.0, 0.05)
    heights = stats.cauchy.pdf(mu, scale=2.5) * stats.cauchy.pdf(mu, 1000.0, 5.0)
    assert_mean(1.0 * (found.t[:, 0] > 500.0), heights[mu > 500.0].sum() / heights.sum())


@pytest.mark.slow
def test_the_evidence_beside_a_proper_model_agrees_with_quadrature():
    def anchor(y):
        sample("y", dist.Normal(200.0 * X / (0.1 + X), 15.0), obs=y)

    result = ji.compare([anchor, saturating], DATA, tol=0.02)
    assert result.samplers["saturating"].startswith("resampling")
    generator, logs = np.random.default_rng(0), []
    for _ in range(4000):
        x = generator.choice(X, 3, replace=False)
        z = generator.normal(200.0 * x / (0.1 + x), 15.0)
        joint = log_terms(np.append(DATA["y"], z), np.append(X, x))
        logs.append(special.logsumexp(joint) - special.logsumexp(log_terms(z, x)))
    weights = np.exp(logs)
    error = np.hypot(result.mcse["saturating"], stats.sem(weights) / weights.mean())
    assert abs(result.log_evidence["saturating"] - np.log(weights.mean())) < 4 * error


@pytest.mark.slow
def test_puromycin_under_default_priors():
    """The value for the larger model is that of `sampler="nuts"`, with its error."""
    models, data = michaelis_menten()
    result = ji.compare({k: ji.default_priors(m) for k, m in models.items()}, data, tol=0.03)
    assert not result.warnings
    assert abs(result.log_evidence["with"] + 93.233) < 4 * np.hypot(0.029, result.mcse["with"])


@pytest.mark.slow
def test_a_decay_keeps_its_amplitude_and_warns_if_that_is_made_flat():
    x = np.linspace(0.5, 10.0, 25)
    data = {"y": 10.0 * np.exp(-0.3 * x) + np.random.default_rng(0).normal(0.0, 0.5, 25)}

    def level(y):
        sample("y", dist.Normal(sample("a", FLAT), sample("sigma", NOISE)), obs=y)

    def decay(y):
        mean = sample("a", dist.Normal(0, 20)) * jnp.exp(-sample("k", dist.LogNormal(-1, 1)) * x)
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2.0))), obs=y)

    with pytest.warns(ji.AccuracyWarning, match=r"curve can vanish.*keep=\['a'\]"):
        ji.compare([level, ji.default_priors(decay, replace=["a"])], data, tol=0.05)
    result = ji.compare([level, ji.default_priors(decay)], data, tol=0.05)
    assert not result.warnings and result.probabilities["decay"] > 0.999


@pytest.mark.parametrize(
    "options",
    [
        {"spoil": lambda mean, s: (jnp.minimum(mean, 1e4), s)},
        {"spoil": lambda mean, s: (mean + 1e-4 * mean**2, s)},
        {"spoil": lambda mean, s: (mean + s, s)},
        {"spoil": lambda mean, s: (mean, s + 0.01)},
        {"noise": ji.Flat(low=0.0)},
        {"top": ji.Flat(low=0.0)},
        {"law": dist.Laplace},
    ],
    ids=["capped", "bent", "follows the scale", "floored", "flat scale", "bounded", "not normal"],
)
def test_a_model_that_is_not_linear_given_its_proper_sites_is_left_to_nuts(options):
    assert family_of(functools.partial(saturating, **options), DATA) is None
