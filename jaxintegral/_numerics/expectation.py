"""Quadrature nodes for expectations over one response. Each rule returns nodes and cell widths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LINE_NODES = 96
_COUNT_NODES = 256


def root_information(
    log_prob: Callable[[Array, Array], Array], x: Array, nodes: Array, mass: Array
) -> Array:
    """A matrix S for one row such that S'S is its Fisher information about x."""
    counted = mass > 1e-30
    nodes = jnp.where(counted, nodes, nodes[jnp.argmax(jnp.where(counted, mass, 0.0))])
    weights = jnp.where(counted, jnp.sqrt(jnp.where(counted, mass, 1.0)), 0.0)
    return weights[:, None] * jax.jacfwd(log_prob)(x, nodes)


def line_nodes(reach: float) -> tuple[Any, Any]:
    """The midpoint rule in asinh(x), from -sinh(reach) to sinh(reach)."""
    width = 2.0 * reach / _LINE_NODES
    places = (np.arange(_LINE_NODES) + 0.5) * width - reach
    return np.sinh(places), width * np.cosh(places)


def count_nodes(mean: Array, deviation: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """Every integer near the lower end of the bulk, then ever wider steps into the tail."""
    first = jnp.maximum(jnp.floor(mean - 8.0 * deviation), low)
    length = jnp.minimum(mean + 30.0 * deviation + 10.0, high) + 1.0 - first
    cell = np.arange(_COUNT_NODES + 1)
    extra = jnp.maximum(length - _COUNT_NODES, 0.0)
    edges = first + cell + jnp.ceil(extra * (cell / _COUNT_NODES) ** 4)
    nodes = jnp.floor((edges[:-1] + edges[1:] - 1.0) / 2.0)
    return jnp.minimum(nodes, high), jnp.where(nodes <= high, jnp.diff(edges), 0.0)


def interval_nodes(mean: Array, deviation: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Nodes for a density on an interval, after a change of variable that removes its ends."""
    step, width = line_nodes(reach=3.5)
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    to_low, to_high = mean - low, high - mean
    pace = deviation * (1.0 / to_low + 1.0 / to_high)
    move = jnp.clip(pace * step, -30.0, 30.0)
    share = jax.nn.sigmoid(jnp.log(to_low / to_high) + move)
    cases = [has_low & has_high, has_low, has_high]
    above, below = to_low * jnp.exp(move), to_high * jnp.exp(-move)
    places = [low + (high - low) * share, low + above, high - below]
    speeds = [(high - low) * share * (1.0 - share) * pace, above * pace, below * pace]
    return (
        jnp.select(cases, places, mean + deviation * step),
        width * jnp.select(cases, speeds, deviation),
    )
