"""The inner NUTS on a curve whose posterior is a bent ridge, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._families.base import Sample
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import split
from jaxintegral._problem.problem import build_problem

X = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
Y = np.array([76.0, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])


def curve(y):
    top, half = sample("top", dist.LogNormal(5.0, 1.0)), sample("half", dist.LogNormal(-2.0, 1.0))
    mean = sample("a", ji.Flat()) + top * X / (half + X)
    sample("y", dist.StudentT(4.0, mean, sample("sigma", ji.LogFlat())), obs=y)


def brute_force_weights(y, x, count=500_000):
    """Their mean is mN(z): the curve comes from its prior, and the rest from near its residuals."""
    generator = np.random.default_rng(0)
    top, half = np.exp(generator.normal([[[5.0]], [[-2.0]]], 1.0, (2, count, 1)))
    residuals, steps = y - top * x / (half + x), generator.standard_t(3, (2, count))
    sigma = residuals.std(axis=1) * np.exp(0.7 * steps[0])
    a = residuals.mean(axis=1) + 0.7 * sigma * steps[1]
    rows = stats.t.logpdf(residuals, 4, a[:, None], sigma[:, None]).sum(axis=1)
    return rows - stats.t.logpdf(steps, 3).sum(axis=0) + np.log(0.49 * sigma)


@pytest.mark.slow
def test_the_reciprocal_training_marginal_of_a_student_curve():
    samples = {(3, 1, 3, 3): [166.0, 95, 160, 171], (0, 2, 5, 3): [62.0, 128, 203, 163]}
    with jax.enable_x64(True):
        options, generator = Options(tol=0.05, sampler="nuts"), np.random.default_rng(0)
        family = build_problem({"curve": curve}, {"y": Y}, options, generator).members[0].family
        c = select(stack([family.constants]))
        train = jax.jit(jax.vmap(lambda key, z: family.kernel.train(c, key, z), (0, None)))
        for rows, y in samples.items():
            log_weights = brute_force_weights(np.array(y), X[2 * np.array(rows)])
            log_marginal = special.logsumexp(log_weights) - np.log(log_weights.size)
            found = train(split(np.uint64(0), 2048), Sample(jnp.array(y), jnp.array(rows)))
            ratios = np.exp(log_marginal - np.asarray(found.log_marginal))
            error = np.hypot(stats.sem(ratios), stats.sem(np.exp(log_weights - log_marginal)))
            assert abs(ratios.mean() - 1.0) < 4 * error < 0.1
