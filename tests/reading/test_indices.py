"""Codes that miss their array are refused however deep they lie, unless the program masks them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax

import jaxintegral as ji
from jaxintegral._effects.reading import read_model

Y = np.random.default_rng(3).normal(size=9)
G = np.arange(9) % 3


def pick(mu, g):
    return mu[g]


def scanned(lookup):
    return lambda mu, g: lax.scan(lambda carry, k: (carry, lookup(mu, k)), 0.0, g)[1]


def branched(lookup):
    return lambda mu, g: lax.cond(jnp.size(g) > 0, lookup, lambda mu, g: mu[g + 9], mu, g)


SPELLINGS = {
    "jit": jax.jit(pick),
    "jit in jit": jax.jit(lambda mu, g: 2 * jax.jit(pick)(mu, g)),
    "scan": scanned(pick),
    "cond": branched(pick),
    "cond in scan in jit": jax.jit(scanned(branched(pick))),
    "vmap": jax.vmap(pick, (None, 0)),
    "checkpoint": jax.checkpoint(pick),
    "loop": lambda mu, g: lax.fori_loop(
        0, 9, lambda i, mean: mean.at[i].set(mu[jnp.asarray(g)[i]]), jnp.zeros(9)
    ),
    "table of codes": lambda mu, g: mu[jnp.array([2, 0, 1])[g]],
    "rows of a matrix": jax.jit(lambda mu, g: jnp.outer(mu, jnp.ones(2))[g].sum(axis=1)),
}


def read(mean, g):
    def program(y, g):
        numpyro.sample(
            "y", dist.Normal(mean(numpyro.sample("mu", ji.Flat().expand([3])), g)), obs=y
        )

    with jax.enable_x64(True):
        return read_model("m", program, {"y": Y, "g": g})


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_codes_are_checked_at_any_depth(spelling):
    assert read(SPELLINGS[spelling], G).size == 3
    with pytest.raises(ji.ModelError, match="the code 3 indexes an array of 3"):
        read(SPELLINGS[spelling], G + 1)
    with pytest.raises(ji.ModelError, match="the codes -1 and 2"):
        read(SPELLINGS[spelling], np.where(np.arange(9) == 4, -1, G))


@pytest.mark.parametrize("depth", [jax.jit, scanned])
def test_masked_codes_are_accepted_at_any_depth(depth):
    assert read(depth(lambda mu, g: jnp.where(g < 3, mu[g], 0.0)), np.arange(9) % 4).size == 3
