"""A sampler that was traced on all the rows, run on one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import FALSE_ALARM
from scipy import stats

from jaxintegral._staging.slicing import evaluate_rows
from jaxintegral._staging.staged import stage

X, ROW = np.linspace(1.0, 3.0, 77), 19  # where it is 1.5


def used_twice(key, x):
    z = jax.random.normal(key, x.shape)
    return x + z + jnp.flip(jnp.flip(z))


SAMPLERS = {
    "beta": (lambda key, x: dist.Beta(x, 2.0).sample(key), stats.beta(1.5, 2.0), True),
    "skewed": (
        lambda key, x: dist.AsymmetricLaplace(x, 1.0, 2.0).sample(key),
        stats.laplace_asymmetric(2.0, 1.5),
        True,
    ),
    "pareto": (lambda key, x: dist.Pareto(1.0, x).sample(key), stats.pareto(1.5), True),
    "gamma": (lambda key, x: jax.random.gamma(key, x), stats.gamma(1.5), True),
    "normal": (lambda key, x: x + jax.random.normal(key, x.shape), stats.norm(1.5), True),
    "numbers that are also read whole": (used_twice, stats.norm(1.5, 2.0), False),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_row_keeps_its_law(name):
    sampler, law, alone = SAMPLERS[name]
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 4000)
        piece = stage(lambda *inputs: [sampler(*inputs)], keys[0], X)

        def draw(key):
            return evaluate_rows(
                piece.function.jaxpr, [*piece.constants, key, X], jnp.array([ROW])
            )[0][0]

        found = np.asarray(jax.jit(jax.vmap(draw))(keys))
        sizes = {
            n
            for eqn in jax.make_jaxpr(draw)(keys[0]).eqns
            for v in eqn.outvars
            for n in v.aval.shape
        }
    assert stats.kstest(found, law.cdf).pvalue > FALSE_ALARM
    assert alone == (X.size not in sizes)


def test_rows_are_followed_along_any_axis():
    def mean(x, beta):
        terms = jnp.stack([x, x**2, jnp.cumsum(x)]) * beta[:, None]
        columns = jnp.concatenate([x[:, None], terms.T], axis=1)
        return terms.sum(axis=0) + terms[1] + columns.max(axis=1) + x[::-1] + x.mean()

    with jax.enable_x64(True):
        inputs, rows = [jnp.asarray(X), jnp.array([0.5, -1.0, 0.1])], jnp.array([70, 3, 3])
        found = evaluate_rows(jax.make_jaxpr(mean)(*inputs).jaxpr, inputs, rows)
        np.testing.assert_allclose(found[0], mean(*inputs)[rows], rtol=1e-13)
