"""Ordered categories under cumulative logits."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.guides import BetaGuide, Guide, Stretched
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import Roles
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import uniform


def _below(parameters: Parameters) -> Array:
    """The logits of lying below each cutpoint, along a new last axis."""
    *cutpoints, predictor = jnp.broadcast_arrays(*parameters)
    return jnp.stack(cutpoints, axis=-1) - predictor[..., None]


def _log_chances(parameters: Parameters) -> Array:
    """Of each category, along a new last axis. As products, they keep their digits in the tails."""
    below = _below(parameters)
    none = jnp.zeros((*below.shape[:-1], 1))
    under_next = jnp.concatenate([jax.nn.log_sigmoid(below), none], axis=-1)
    over_last = jnp.concatenate([none, jax.nn.log_sigmoid(-below)], axis=-1)
    gaps = jnp.diff(_below((*parameters[:-1], jnp.zeros_like(parameters[-1]))), axis=-1)
    return under_next + over_last + jnp.concatenate([none, jnp.log(-jnp.expm1(-gaps)), none], -1)


def _bounds(y: Array, cutpoints: Parameters) -> tuple[Array, Array]:
    """The cutpoints around each response. An outer category has its only one twice."""
    low = high = cutpoints[0] + 0.0 * y
    for place, cutpoint in enumerate(cutpoints):
        low, high = jnp.where(y > place, cutpoint, low), jnp.where(y >= place, cutpoint, high)
    return low, high


@dataclass(frozen=True)
class Ordinal(Law):
    """Parameters: each cutpoint, and then the predictor."""

    categories: int

    discrete: ClassVar[bool] = True

    def roles(self, parameters: Parameters) -> Roles:
        return super().roles(parameters)._replace(predictor=parameters[-1])

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        return parameters[-1] - sum(parameters[:-1]) / (self.categories - 1), np.pi / np.sqrt(3.0)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        low, high = _bounds(y, parameters[:-1])
        has_low, has_high = y > 0, y < self.categories - 1
        gap = jnp.where(has_low & has_high, high - low, np.inf)
        over = jnp.where(has_low, jax.nn.log_sigmoid(parameters[-1] - low), 0.0)
        under = jnp.where(has_high, jax.nn.log_sigmoid(high - parameters[-1]), 0.0)
        inside = (y >= 0) & (y < self.categories)
        return jnp.where(inside, over + under + jnp.log(-jnp.expm1(-gap)), -jnp.inf)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        below = _below(parameters)
        category = jnp.sum(jax.nn.sigmoid(below) < uniform(key)[..., None], axis=-1)
        valid = jnp.all(jax.lax.cummax(below, below.ndim - 1) == below, axis=-1)
        return jnp.where(valid, category, jnp.nan)

    def root_information(self, parameters: Parameters) -> Array:
        def roots(values: Array) -> Array:
            return 2.0 * jnp.exp(_log_chances(tuple(values)) / 2.0)

        return jax.jacfwd(roots)(jnp.stack(parameters))

    def log_information(self, parameters: Parameters) -> Array:
        # It is (1 - the sum of the cubed chances) / 3, here as a sum of positive terms.
        below = _below(parameters)
        chances = jax.nn.sigmoid(below)
        ends = [(0, 0)] * (below.ndim - 1) + [(1, 1)]
        padded = jnp.pad(chances, ends, constant_values=(0.0, 1.0))
        slopes = chances * jax.nn.sigmoid(-below)
        return jnp.log(jnp.sum(slopes * (padded[..., 2:] - padded[..., :-2]), axis=-1))

    def typical(self, y: Array, parameters: Parameters) -> Array:
        low, high = _bounds(y, parameters[:-1])
        return (low + high) / 2 + (y == self.categories - 1) - 1.0 * (y == 0)

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        low, high = _bounds(y, parameters[:-1])
        # Beyond the last cutpoint Jeffreys' prior falls too; between cutpoints it is nearly flat.
        inward = 1.5 if self.categories == 2 else 1.0
        first, last = y == 0, y == self.categories - 1
        base = BetaGuide(jnp.where(first, 0.5, inward), jnp.where(last, 0.5, inward))
        return Stretched(base, (low + high) / 2, jnp.hypot(1.0, (high - low) / 5))


@register(dist.OrderedLogistic)
def _read(d: dist.Distribution) -> Reading:
    count = jnp.shape(d.cutpoints)[-1]
    cutpoints = (d.cutpoints[..., place] for place in range(count))
    return Ordinal("ordinal", count + 1), (*cutpoints, d.predictor)
