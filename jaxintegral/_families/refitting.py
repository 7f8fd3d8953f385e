"""What a kernel needs, and gives, to take up other responses without leaving the device."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._numerics.slots import Numbers


class DataSet(NamedTuple):
    """Other responses for the rows that a model was read on."""

    y: Numbers
    rows: Numbers  # the distinct row of each
    distinct: Numbers  # all of those, counting from zero
    trials: Numbers  # of each row; ones under a law that has none
    levels: Numbers  # of the quantiles that make the box
    first_ends: Numbers  # those quantiles, given the responses that the model was read on


class Refit(NamedTuple):
    changes: dict[str, object]  # to the fields of the constants
    log_prior: Callable[[Array], Array]  # in working coordinates, up to a constant
    ends: Array  # (low or high, coordinate)
    sound: Numbers  # whether all this can be trusted
    box_ess: Numbers = np.inf  # of the points that gave the ends
    pool_ess: Numbers = np.inf
    error: Numbers = 0.0  # of the pool's log marginal


def ends_of(points: Array, levels: Array) -> Array:
    """Quantiles of equally weighted points, as (level, coordinate)."""
    return jnp.quantile(points, levels, axis=0)
