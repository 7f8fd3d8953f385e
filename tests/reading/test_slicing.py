"""A sampler that was traced on all the rows, run on one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import FALSE_ALARM
from scipy import stats

from jaxintegral._reading.slicing import evaluate_rows

X, ROW = np.linspace(1.0, 3.0, 77), 19  # where it is 1.5


def used_twice(key, x):
    z = jax.random.normal(key, x.shape)
    return x + z + jnp.flip(jnp.flip(z))


SAMPLERS = {
    "beta": (lambda key, x: dist.Beta(x, 2.0).sample(key), stats.beta(1.5, 2.0), None),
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
        closed = jax.make_jaxpr(sampler)(keys[0], X)

        def draw(key):
            return evaluate_rows(closed.jaxpr, [key, X], jnp.array([ROW]))[0][0]

        found = np.asarray(jax.jit(jax.vmap(draw))(keys))
        sizes = {var.aval.size for eqn in jax.make_jaxpr(draw)(keys[0]).eqns for var in eqn.outvars}
    assert stats.kstest(found, law.cdf).pvalue > FALSE_ALARM
    assert alone is None or alone == (X.size not in sizes)
