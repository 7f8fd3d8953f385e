"""What every kernel owes the chain, whatever its method."""

import functools

import jax
import numpy as np
import pytest
from one_of_each import CASES, model_and_data
from scipy import stats

from jaxintegral._families.base import Sample
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import fold, split
from jaxintegral._problem.problem import build_problem

BOXES = np.array([[0.3, 0.7], [0.05, 0.5], [0.5, 0.95]])  # between these marginal quantiles
DEFAULT = "logistic", "restricted means"


def train(kernel, c, z, key):
    trained = kernel.train(c, key, z)
    if not kernel.exact:
        return trained.t, trained.log_marginal
    return trained.t, kernel.estimate_log_marginal(c, fold(key, 99), z)


def run(kernel, stacked, z, keys, places):
    """Draws with their marginals, and the densities of points in boxes around the draws."""
    c = select(stacked)
    draws, log_marginals = jax.vmap(functools.partial(train, kernel, c, z))(keys)
    ends = jax.numpy.quantile(draws, BOXES.ravel(), axis=0).reshape(len(BOXES), 2, 1, -1)
    points = (ends[:, 0] + (ends[:, 1] - ends[:, 0]) * places).reshape(-1, kernel.width)
    density = functools.partial(kernel.estimate_training_density, c, z=z)
    log_densities = jax.vmap(density)(split(np.uint64(3), len(points)), points)
    return draws, log_marginals, ends[:, :, 0], log_densities.reshape(len(BOXES), -1)


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        *(pytest.param(k, "auto", marks=[pytest.mark.slow] * (k not in DEFAULT)) for k in CASES),
        pytest.param("normal", "nuts", marks=pytest.mark.slow),
    ],
)
def test_draws_follow_a_density_that_integrates_to_the_marginal_and_lower_for_cuda(name, sampler):
    (program, data), generator = model_and_data(name), np.random.default_rng(0)
    with jax.enable_x64(True):
        options = Options(sampler=sampler, tol=0.1)
        member = build_problem({"m": program}, data, options, generator).members[0]
        family, design, kernel = member.family, member.design, member.family.kernel
        assert family.description.startswith("nuts") == (sampler == "nuts")
        stacked, centre = stack([family.constants]), family.quantiles(np.array([0.5]))[0]
        rows = jax.jit(design.scheme.draw)(select(stack([design.constants])), np.uint64(1))
        z = Sample(jax.jit(kernel.simulate)(select(stacked), np.uint64(2), centre, rows), rows)
        keys = split(np.uint64(0), 2048 if sampler == "nuts" else 16_384)
        arguments = stacked, z, keys, generator.random((32_768, kernel.width))
        traced = jax.jit(functools.partial(run, kernel)).trace(*arguments)
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
        draws, log_marginals, boxes, log_densities = jax.device_get(
            traced.lower().compile()(*arguments)
        )

    for (low, high), heights in zip(boxes, log_densities, strict=True):
        inside = np.all((low < draws) & (draws < high), axis=1)
        masses = np.exp(heights - log_marginals.mean()) * np.prod(high - low)
        reciprocals = np.exp(log_marginals.mean() - log_marginals)
        expected = masses.mean() * reciprocals.mean()
        relative = np.hypot(*(stats.sem(part) / part.mean() for part in (masses, reciprocals)))
        error = np.hypot(expected * relative, np.sqrt(expected * (1 - expected) / inside.size))
        assert error < 0.02 + 0.2 * expected
        assert abs(inside.mean() - expected) < 4 * error, (inside.mean(), expected, error)
