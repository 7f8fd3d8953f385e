"""Quadrature nodes for expectations over one response. Each rule returns nodes and cell widths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LINE_NODES = 96
COUNT_NODES = 256
_REACH = 3.5
_REFINEMENTS = 3


def root_information(
    log_prob: Callable[[Array, Array], Array], x: Array, nodes: Array, mass: Array
) -> Array:
    """A matrix S for one row such that S'S is its Fisher information about x."""
    counted = mass > 1e-30
    nodes = jnp.where(counted, nodes, nodes[jnp.argmax(jnp.where(counted, mass, 0.0))])
    weights = jnp.where(counted, jnp.sqrt(jnp.where(counted, mass, 1.0)), 0.0)
    return weights[:, None] * jax.jacfwd(log_prob)(x, nodes)


def count_nodes(
    mean: Array, deviation: Array, low: Array, high: Array, count: int = COUNT_NODES
) -> tuple[Array, Array]:
    """Every integer near the lower end of the bulk, then ever wider steps into the tail."""
    first = jnp.maximum(jnp.floor(mean - 8.0 * deviation), low)
    first = jnp.where(high - low < count, low, first)
    length = jnp.minimum(mean + 30.0 * deviation + 10.0, high) + 1.0 - first
    cell = np.arange(count + 1)
    extra = jnp.maximum(length - count, 0.0)
    edges = first + cell + jnp.ceil(extra * (cell / count) ** 4)
    nodes = jnp.floor((edges[:-1] + edges[1:] - 1.0) / 2.0)
    return jnp.minimum(nodes, high), jnp.where(nodes <= high, jnp.diff(edges), 0.0)


def interval_nodes(
    log_density: Callable[[Array], Array], mean: Array, deviation: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Nodes for densities on intervals, along a new first axis.

    The midpoint rule in asinh(u), where u ranges over the line as the response ranges over its
    interval. The moments may not exist, so they only start a search for the centre and spread of u.
    """
    spacing = 2.0 * _REACH / _LINE_NODES
    places = (np.arange(_LINE_NODES) + 0.5).reshape((-1,) + (1,) * mean.ndim) * spacing - _REACH
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    cases = [has_low & has_high, has_low, has_high]

    def rule(centre: Array, spread: Array) -> tuple[Array, Array, Array]:
        u = centre + spread * np.sinh(places)
        share, distance = jax.nn.sigmoid(jnp.clip(u, -600, 35)), jnp.exp(jnp.clip(u, -600, 600))
        y = jnp.select(cases, [low + (high - low) * share, low + distance, high - distance], u)
        speed = jnp.select(cases, [(high - low) * share * (1.0 - share), distance, distance], 1.0)
        inside = (low < y) & (y < high)  # rounding can put a node on an end
        y = jnp.where(inside, y, y[_LINE_NODES // 2])
        return u, y, jnp.where(inside, speed * spread * spacing * np.cosh(places), 0.0)

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, y, width = rule(*state)
        logs = log_density(y) + jnp.log(width)
        mass = jax.nn.softmax(jnp.where(jnp.isfinite(logs), logs, -jnp.inf), axis=0)
        centre = jnp.sum(mass * u, axis=0)
        cell = spacing * jnp.hypot(state[1], centre - state[0])
        return centre, jnp.maximum(jnp.sum(mass * jnp.abs(u - centre), axis=0), cell / 2.0)

    to_low, to_high = mean - low, high - mean
    centre = jnp.select(cases, [jnp.log(to_low / to_high), jnp.log(to_low), jnp.log(to_high)], mean)
    pace = jnp.fmin(deviation * (1.0 / to_low + 1.0 / to_high), 3.0)
    spread = jnp.where(has_low | has_high, pace, jnp.where(deviation < jnp.inf, deviation, 3.0))
    start = lax.stop_gradient((jnp.where(jnp.isfinite(centre), centre, 0.0), spread))
    return rule(*lax.stop_gradient(lax.fori_loop(0, _REFINEMENTS, refine, start)))[1:]


def with_moments(
    mean: Array, deviation: Array, low: Array, high: Array
) -> tuple[Array, Array, Array, Array]:
    """Categories have no moments, so their nodes must span the whole support."""
    lacking = jnp.isnan(mean) & jnp.isfinite(high - low)
    return jnp.where(lacking, low, mean), jnp.where(lacking, high - low, deviation), low, high
