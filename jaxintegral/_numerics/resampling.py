"""Iterated importance resampling.

A chain that keeps its particle among fresh ones, and picks one by weight, has the exact target as
its law and forgets its start in a few rounds. With one draw from the target among them, the
reciprocal of the particles' mean weight is unbiased for that of the target's constant.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import fold, split, uniform

Particle = TypeVar("Particle")
_State = tuple[Particle, Array, Array, Array]  # the particle, its log weight, and the two results


def pick_by_weight(key: Array, weights: Array) -> Array:
    totals = jnp.cumsum(weights)
    return jnp.sum(totals[:-1] < uniform(key) * totals[-1])


def resampled(
    key: Array, propose: Callable[[Array], tuple[Particle, Array]], count: int, rounds: Numbers
) -> tuple[Particle, Array, Array]:
    """The last particle, the last round's log mean weight, and its change in the log weight.

    `propose` gives a particle and its log weight. The change has mean zero after enough rounds.
    """
    propose = jax.jit(propose)  # traced once, for its shapes and for the loop

    def one_round(number: Array, state: _State[Particle]) -> _State[Particle]:
        round_key = fold(key, number)
        fresh = jax.vmap(propose)(split(fold(round_key, 0), count))
        options, log_weights = jax.tree.map(
            lambda kept, new: jnp.concatenate([kept[None], new]), state[:2], fresh
        )
        log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
        top = jnp.maximum(log_weights.max(), -1e300)
        weights = jnp.exp(log_weights - top)
        place = pick_by_weight(fold(round_key, 1), weights)
        chosen = jax.tree.map(lambda part: part[place], options)
        log_mean = top + jnp.log(weights.mean())
        return chosen, log_weights[place], log_mean, log_weights[place] - state[1]

    nowhere = jax.tree.map(jnp.zeros_like, jax.eval_shape(propose, key)[0])
    start = nowhere, jnp.full((), -jnp.inf), jnp.zeros(()), jnp.zeros(())
    last, _, log_mean, change = lax.fori_loop(0, rounds, one_round, start)
    return last, log_mean, change


def even_picks(key: Array, weights: Array) -> Array:
    """As many indices as there are weights, drawn systematically."""
    totals = jnp.cumsum(weights)
    ends = jnp.floor(weights.size * totals / totals[-1] + uniform(key)).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros_like(ends).at[ends[:-1]].add(1, mode="drop"))
