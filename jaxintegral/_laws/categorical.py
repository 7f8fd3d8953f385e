"""The law of one trial that falls into one of several categories."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import uniform

MOST_CATEGORIES = 400  # each is a parameter of its own, and so a piece of every compiled program
LOG_SMALLEST = -700.0  # stands for an impossible category, and has finite derivatives


def pick(key: Array, log_chances: Array) -> Array:
    """A category for each key, from unnormalised log chances along the last axis."""
    cdf = jnp.cumsum(jax.nn.softmax(log_chances), axis=-1)
    category = jnp.sum(cdf < uniform(key)[..., None] * cdf[..., -1:], axis=-1)
    return jnp.where(jnp.isnan(cdf[..., -1]), jnp.nan, category)


def _table(parameters: Parameters, shape: tuple[int, ...]) -> Array:
    table = jnp.stack(jnp.broadcast_arrays(*parameters), axis=-1)
    return jnp.broadcast_to(table, (*np.broadcast_shapes(table.shape[:-1], shape), len(parameters)))


@dataclass(frozen=True)
class Categorical(Law):
    """Parameters: the log chance of each category.

    Where it is `counted`, each row of the data is one cell of a multinomial sample, and its
    response is a count. A training row is one trial even so, and its response is a category.
    """

    categories: int
    counted: bool

    discrete = True
    has_categories = True

    @property
    def trains_on_trials(self) -> bool:
        return self.counted

    def is_clipped(self, parameters: Parameters) -> Numbers:
        return jnp.concatenate([jnp.ravel(part) for part in parameters]).min() <= LOG_SMALLEST

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        return parameters[-1] - parameters[0], np.pi / np.sqrt(3.0)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        table = _table(parameters, jnp.shape(y))
        chosen = jnp.asarray(y)[..., None] == np.arange(self.categories)
        return jnp.where(chosen.any(axis=-1), jnp.where(chosen, table, 0.0).sum(axis=-1), -jnp.inf)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        return pick(key, _table(parameters, jnp.shape(key)))

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        values = np.arange(self.categories)
        allowed = (low[..., None] <= values) & (values <= high[..., None])
        return pick(key, jnp.where(allowed, _table(parameters, jnp.shape(key)), -jnp.inf))

    def root_information(self, parameters: Parameters) -> Array:
        return jnp.diag(jnp.exp(jnp.stack(parameters) / 2.0))

    def trials(self, y: np.ndarray, trials: np.ndarray | None) -> Sequence[np.ndarray]:
        if not self.counted:
            return super().trials(y, trials)
        return np.arange(y.size), np.arange(y.size) % self.categories, y
