"""A copy's constants from the ends of its box, on the device. `make_copy` does this on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.refitting import Refit
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._numerics.resampling import even_picks
from jaxintegral._numerics.slots import Table
from jaxintegral._numerics.streams import fold, split, uniform
from jaxintegral._problem.compact import FLAT_TILT, Points, Pool, Tilt, TiltedBox, tilted


def copy_on(
    sampler: TiltedBox | Pool, fit: Refit, key: Array, cube: Array, cost: int
) -> tuple[Tilt | Points, Array]:
    """With the share of the points of `cube` that are effective, or of a tilt that is right."""
    start, stop = fit.ends
    middle, steps = (start + stop) / 2, jnp.diag(stop - start) / 4
    heights = jax.vmap(fit.log_prior)(jnp.vstack([middle + steps, middle - steps, fit.ends]))
    rise = 2.0 * (heights[: middle.size] - heights[middle.size : -2])
    dense, sparse = jnp.where(rise > 0, stop, start), jnp.where(rise > 0, start, stop)
    tilt, width = jnp.maximum(jnp.abs(rise), FLAT_TILT), sampler.width
    if isinstance(sampler, TiltedBox):
        linear = jnp.abs(heights[-1] - heights[-2] - rise.sum()) < 1e-6
        return Tilt(dense[:width], sparse[:width], tilt[:width]), 1.0 * linear
    shares = (cube + uniform(split(fold(key, 0), middle.size))) % 1.0
    places = tilted(shares, 0.0, 1.0, tilt, jnp)
    points = dense + places * (sparse - dense)
    weights = jax.nn.softmax(map_lanes(fit.log_prior, cost, points) + places @ tilt)
    chosen = points[even_picks(fold(key, 1), weights), :width]
    return Points(Table(chosen), np.int32(len(cube))), 1.0 / (len(cube) * jnp.sum(weights**2))
