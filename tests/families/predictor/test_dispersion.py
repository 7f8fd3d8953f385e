"""Regressions with a dispersion: against quadrature, against equation 1, and on real data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_same
from dispersed_models import beta, food, gamma, negative_binomial, nested, quine, trees
from scipy import special, stats
from stages import setting_of

import jaxintegral as ji
from jaxintegral._families.base import Sample
from jaxintegral._families.predictor.family import recognise
from jaxintegral._numerics.batches import batched

slow = pytest.mark.slow
X = np.linspace(-1.0, 1.0, 8)[:, None]
POSITIVE = np.array([0.5, 1.9, 0.7, 1.2, 3.1, 0.9, 2.4, 1.5])
SHARES = np.array([0.31, 0.55, 0.22, 0.48, 0.71, 0.40, 0.66, 0.52])
COUNTS = np.array([1, 4, 0, 2, 9, 1, 6, 3])
SIZE_PRIOR = dist.LogNormal(1.0, 1.0)


def _gamma(y, eta, shape):
    return stats.gamma.logpdf(y, shape, scale=np.exp(eta) / shape).sum(axis=-1)


def _beta(y, eta, precision):
    a, b = precision * special.expit(eta), precision * special.expit(-eta)
    return stats.beta.logpdf(y, a, b).sum(axis=-1)


def _counts(y, eta, size, x):
    """With Jeffreys' prior for the coefficients, and the size's prior on a log scale."""
    log_p, log_q = special.log_expit(eta - np.log(size)), special.log_expit(np.log(size) - eta)
    fit = y * log_p + size * log_q - special.betaln(size, y + 1) - np.log(size + y)
    pairs = [(i, j) for i in range(len(x)) for j in range(i)]
    log_w = np.log(size) + log_p
    minors = [log_w[..., i] + log_w[..., j] + 2 * np.log(abs(x[i] - x[j])) for i, j in pairs]
    prior = special.logsumexp(minors, axis=0) / 2 + stats.norm.logpdf(np.log(size), 1, 1)
    return fit.sum(axis=-1) + prior


def _quadrature(log_density, centres, x, floor):
    """log mN(z), and the posterior of the log shape on a grid."""
    u, v = np.arange(-7.0, 13.0, 0.4), np.arange(-6.0, 6.0, 0.1)
    masses = []
    for shape in np.exp(u):
        unit = np.sqrt(1 / shape + 1 / shape**2) / 2 + floor
        steps, log_widths = unit * np.sinh(v), np.log(0.1 * unit * np.cosh(v))
        first, last = np.meshgrid(centres[0] + steps, centres[-1] + steps, indexing="ij")
        eta = first[..., None] + (last - first)[..., None] * (x - x[0]) / (x[-1] - x[0])
        with np.errstate(all="ignore"):
            values = np.nan_to_num(log_density(eta, shape), nan=-np.inf, posinf=-np.inf)
        masses.append(special.logsumexp(values + log_widths + log_widths[:, None]))
    log_marginal = special.logsumexp(masses) + np.log(0.4 / (x[-1] - x[0]))
    return log_marginal, u, special.softmax(masses)


CASES = {
    "gamma": (gamma, POSITIVE, None, [[0.8, 1.5, 1.1], [30.0, 2.0, 9.0]]),
    "beta": (beta, SHARES, None, [[0.3, 0.45, 0.35], [0.02, 0.6, 0.2]]),
    "counts": (negative_binomial, COUNTS, None, [[3.0, 12.0], [0.0, 2.0]]),
    "counts, spare row": (negative_binomial, COUNTS, 3, [[0.0, 7.0, 2.0]]),
}


@slow
@pytest.mark.parametrize("case", CASES)
def test_training_agrees_with_quadrature(case):
    program, y, size, samples = CASES[case]
    counts = program is negative_binomial
    model = nested(program, (1, 1), prior=SIZE_PRIOR if counts else None)["large"]
    generator, count = np.random.default_rng(0), 4096
    with jax.enable_x64(True):
        setting = setting_of(model, {"y": y, "x": X}, size=size)
        family = recognise(setting)
        train = batched(family.kernel.train, family.constants)
        for z in map(np.array, samples):
            rows = np.array([0, 3, 7] if z.size == 3 else [0, 7], np.int32)
            x = X[setting.distinct.first[rows], 0]
            keys = generator.integers(2**64, size=count, dtype=np.uint64)
            found = train(keys, Sample(np.tile(z, (count, 1)), np.tile(rows, (count, 1))))
            law = {gamma: _gamma, beta: _beta}.get(program, functools.partial(_counts, x=x))
            centres = special.logit(z) if program is beta else np.log(z + 0.01 * counts)
            log_marginal, u, chances = _quadrature(
                functools.partial(law, z), centres, x, 0.2 * counts
            )
            if counts:  # the kernel leaves the determinant of the design out of Jeffreys' prior
                log_marginal -= np.log(x.size**2 * x.var()) / 2
            ratios = np.exp(log_marginal - found.log_marginal)
            assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios), (z, ratios.mean())
            for power in (1, 2):
                drawn = found.t[:, 0] ** power
                assert abs(drawn.mean() - chances @ u**power) < 4 * stats.sem(drawn), (z, power)


def fixed(y, law):
    numpyro.sample("y", law(), obs=y)


@slow
@pytest.mark.parametrize(
    ("program", "y", "null", "prior"),
    [
        (gamma, POSITIVE, lambda: dist.Gamma(3.0, 2.0), None),
        (beta, SHARES, lambda: dist.Beta(4.0, 4.0), None),
        (negative_binomial, COUNTS, lambda: dist.NegativeBinomial2(3.0, 2.0), SIZE_PRIOR),
    ],
)
def test_the_evidence_agrees_with_equation_1(program, y, null, prior):
    models = {
        "null": functools.partial(fixed, law=null),
        "line": nested(program, (1, 1), prior=prior)["large"],
    }
    conditional = ji.compare(models, {"y": y, "x": X}, tol=0.02)
    assert conditional.samplers["line"].startswith("resampling")
    plain = ji.compare(models, {"y": y, "x": X}, tol=0.03, estimator="monte_carlo")
    assert_same(conditional, plain)


@slow
@pytest.mark.parametrize(
    ("models", "data", "best"),
    [
        (nested(gamma), trees, "large"),
        (nested(beta), food, "large"),
        (nested(negative_binomial, prior=dist.Gamma(2.0, 0.1)), quine, "small"),
    ],
)
def test_real_regressions_need_no_warning(models, data, best):
    result = ji.compare(models, data(), tol=0.05)
    assert all(text.startswith("resampling") for text in result.samplers.values())
    assert result.probabilities.idxmax() == best


@slow
def test_an_improper_training_posterior_names_its_site_and_the_remedy_works():
    """A flat prior on 1 / shape outweighs the one row that informs the shape."""

    def model(y, prior):
        shape = 1.0 / numpyro.sample("phi", prior)
        numpyro.sample(
            "y", dist.Gamma(shape, shape / jnp.exp(numpyro.sample("a", ji.Flat()))), obs=y
        )

    def compare(prior):
        null = functools.partial(fixed, law=lambda: dist.Gamma(3.0, 2.0))
        models = {"null": null, "free": functools.partial(model, prior=prior)}
        return ji.compare(models, {"y": POSITIVE}, tol=0.05)

    with pytest.warns(ji.AccuracyWarning, match="do not die away as phi runs.*lognormal"):
        compare(ji.Flat(low=0.0))
    assert np.isfinite(compare(dist.LogNormal(0.0, 2.0)).log_evidence).all()


def test_a_mean_that_bends_far_from_the_data_is_left_to_nuts():
    def bent(y, x):
        eta = numpyro.sample("a", ji.Flat()) + numpyro.sample("b", ji.Flat()) * x[:, 0]
        shape = numpyro.sample("shape", ji.LogFlat())
        numpyro.sample("y", dist.Gamma(shape, shape / jnp.exp(eta + jax.nn.relu(eta - 4))), obs=y)

    with jax.enable_x64(True):
        assert recognise(setting_of(bent, {"y": POSITIVE, "x": X})) is None


@pytest.mark.parametrize("floor", [0.1, 10.0])
def test_a_shape_with_a_floor_is_never_taken_for_a_known_one(floor):
    def floored(y, x):
        eta = numpyro.sample("a", ji.Flat()) + numpyro.sample("b", ji.Flat()) * x[:, 0]
        shape = jnp.maximum(numpyro.sample("shape", SIZE_PRIOR), floor * (1 + (x[:, 0] > 0)))
        numpyro.sample("y", dist.Gamma(shape, jnp.exp(eta)), obs=y)

    with jax.enable_x64(True):
        assert recognise(setting_of(floored, {"y": POSITIVE, "x": X})) is None
