"""What every kernel owes the chain, whatever its method."""

import functools
import itertools

import jax
import numpy as np
import pytest
from one_of_each import CASES, model_and_data
from scipy import special, stats

from jaxintegral._families.base import Sample
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import fold, split
from jaxintegral._problem.problem import build_problem

pytestmark = pytest.mark.newest

# Boxes between these marginal quantiles. The whole pins the marginal, and the parts the shape.
WHOLE, PARTS = (0.05, 0.95), [(0.3, 0.7), (0.05, 0.5), (0.5, 0.95)]
# The relative standard error of the whole. A log marginal that is 0.05 off is seven of them away.
PRECISION = 0.007
DRAWS, POINTS, MOST_BATCHES = 2048, 16_384, 64
DEFAULT = "logistic", "restricted means"


def train(kernel, stacked, z, key):
    c = select(stacked)
    trained = kernel.train(c, key, z)
    if not kernel.exact:
        return trained.t, trained.log_marginal
    return trained.t, kernel.estimate_log_marginal(c, fold(key, 99), z)


def log_density(kernel, stacked, z, key, t):
    return kernel.estimate_training_density(select(stacked), key, t, z)


def in_batches(function, stacked, z, seed, size):
    """A function that takes new keys at each call. It must lower for CUDA too."""
    calls = itertools.count()

    @jax.jit
    def jitted(stacked, z, *lanes):
        return jax.vmap(functools.partial(function, stacked, z))(*lanes)

    def call(*rest):
        number = next(calls)
        arguments = stacked, z, split(fold(np.uint64(seed), number), size), *rest
        if number == 0:
            lowered = jitted.trace(*arguments).lower(lowering_platforms=("cuda",))
            assert "callback" not in lowered.as_text()
        return jax.device_get(jitted(*arguments))

    return call


def within(points, low, high):
    return np.all((low < points) & (points < high), axis=1)


def relative_error(values):
    return stats.sem(values) / values.mean()


def until_precise(batch, error, wanted, least=1):
    """Batches, joined. How many rests on their spread alone, and not on what they are to show."""
    batches = []
    while len(batches) < MOST_BATCHES:
        batches.append(batch())
        joined = [np.concatenate(part) for part in zip(*batches, strict=True)]
        if len(batches) >= least and not error(*joined) > wanted:
            break
    return joined


def weights_in_box(density, draws, low, high, generator):
    """Their mean is the integral of the density over the box, whatever the draws' law is.

    The proposal has a normal for each of 16 cells of the draws, and a flat part for safety.
    """
    cells = [draws[within(draws, low, high)][:4096]]
    width = draws.shape[1]
    for axis in np.arange(4) % width:
        ordered = (cell[np.argsort(cell[:, axis])] for cell in cells)
        cells = [half for cell in ordered for half in np.array_split(cell, 2)]
    floor = np.diag((high - low) ** 2) / 1e4
    normals = [stats.multivariate_normal(c.mean(0), 2 * np.cov(c.T) + floor) for c in cells]
    shares = np.array([0.25] + [0.75 / len(normals)] * len(normals))
    flat, *counts = generator.multinomial(POINTS, shares)
    points = np.concatenate(
        [generator.uniform(low, high, (flat, width))]
        + [law.rvs(n, generator).reshape(n, width) for law, n in zip(normals, counts, strict=True)]
    )
    logs = [np.full(POINTS, -np.log(high - low).sum()), *(law.logpdf(points) for law in normals)]
    log_proposal = special.logsumexp(logs, axis=0, b=shares[:, None])
    return (np.where(within(points, low, high), np.exp(density(points) - log_proposal), 0.0),)


def masses(name, sampler):
    """For each box: the share of the draws, the density's integral over the marginal, an error."""
    (program, data), generator = model_and_data(name), np.random.default_rng(0)
    options = Options(sampler=sampler, tol=0.1)
    member = build_problem({"m": program}, data, options, generator).members[0]
    family, design, kernel = member.family, member.design, member.family.kernel
    assert family.description.startswith("nuts") == (sampler == "nuts")
    stacked, centre = stack([family.constants]), family.quantiles(np.array([0.5]))[0]
    rows = jax.jit(design.scheme.draw)(select(stack([design.constants])), np.uint64(1))
    z = Sample(jax.jit(kernel.simulate)(select(stacked), np.uint64(2), centre, rows), rows)

    def error_of_draws(draws, log_marginals):
        inside = within(draws, *np.quantile(draws, WHOLE, axis=0))
        return np.hypot(relative_error(inside), relative_error(np.exp(-log_marginals)))

    draws, log_marginals = until_precise(
        in_batches(functools.partial(train, kernel), stacked, z, 0, DRAWS),
        error_of_draws,
        0.85 * PRECISION,
        least=1 if sampler == "nuts" else 8,
    )
    reciprocals = np.exp(-log_marginals)
    density = in_batches(functools.partial(log_density, kernel), stacked, z, 3, POINTS)
    for quantiles in WHOLE, *PARTS:
        low, high = np.quantile(draws, quantiles, axis=0)
        (weights,) = until_precise(
            functools.partial(weights_in_box, density, draws, low, high, generator),
            relative_error,
            0.5 * PRECISION if quantiles == WHOLE else 2 * PRECISION,
        )
        expected = weights.mean() * reciprocals.mean()
        relative = np.hypot(relative_error(weights), relative_error(reciprocals))
        error = np.hypot(expected * relative, np.sqrt(expected * (1 - expected) / len(draws)))
        yield within(draws, low, high).mean(), expected, error


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        *(pytest.param(k, "auto", marks=[pytest.mark.slow] * (k not in DEFAULT)) for k in CASES),
        pytest.param("normal", "nuts", marks=pytest.mark.slow),
    ],
)
def test_draws_follow_a_density_that_integrates_to_the_marginal_and_lower_for_cuda(name, sampler):
    with jax.enable_x64(True):
        found, expected, errors = np.transpose(list(masses(name, sampler)))
    assert (np.abs(found - expected) < 4 * errors).all(), (found, expected, errors)
    assert errors[0] < 1.1 * PRECISION * expected[0], "too noisy to show a wrong marginal"
    assert (errors < 0.01 + 0.05 * expected).all()
