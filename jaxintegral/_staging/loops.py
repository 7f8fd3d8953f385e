"""Bound the loops of a user's sampler, since a compiled loop cannot be interrupted."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxintegral._staging.equations import example_of, occurs
from jaxintegral._staging.staged import Piece, Staged, stage
from jaxintegral._staging.walk import Place, Replayed, Reports, Walk

MOST_TURNS = 100_000


def _is_loop(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name == "while"


def _any(reports: Reports) -> Array:
    return jnp.any(jnp.array([False, *(report.any() for report in reports.values())]))


class _Bounded(Walk):
    """Each loop reports whether it, or one inside it, was cut off."""

    def matches(self, eqn: core.JaxprEqn) -> bool:
        return _is_loop(eqn)

    def take_over(self, eqn: core.JaxprEqn, place: Place, inputs: Sequence[ArrayLike]) -> Replayed:
        test = self.inside(eqn.params["cond_jaxpr"], place)
        body = self.inside(eqn.params["body_jaxpr"], place)
        carried = len(eqn.outvars)
        for_test = inputs[: len(test.jaxpr.invars) - carried]
        for_body = inputs[len(for_test) : len(inputs) - carried]

        def pending(carry: list[Array]) -> Array:
            return test(*for_test, *carry)[0][0]

        def unfinished(state: tuple[Array, list[Array]]) -> Array:
            return (state[0] < MOST_TURNS) & pending(state[1]).any()

        def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            turns, carry = state
            onward, reports = body(*for_body, *carry)
            if (lanes := pending(carry)).ndim:  # a loop under `vmap`, whose lanes end apart
                onward = [_where(lanes, *pair) for pair in zip(onward, carry, strict=True)]
            return jnp.where(_any(reports), MOST_TURNS, turns + 1), onward

        start: list[Any] = list(inputs[len(inputs) - carried :])  # literals too, until traced
        turns, last = lax.while_loop(unfinished, turn, (jnp.int32(0), start))
        return last, {place: turns >= MOST_TURNS}


def _where(lanes: Array, new: Array, old: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(lanes, new.shape, range(lanes.ndim)), new, old)


def has_loop(function: Staged) -> bool:
    """Whether the values decide how long it runs."""
    return occurs(_is_loop, function.jaxpr.eqns)


def with_bounded_loops(piece: Piece) -> Piece:
    """A piece whose outputs are floats. They are all NaN where a loop takes `MOST_TURNS`."""
    if not has_loop(piece.function):
        return piece
    jaxpr = piece.function.jaxpr

    def bounded(*inputs: Array) -> list[Array]:
        outputs, reports = _Bounded(jaxpr)(*inputs)
        return [jnp.where(_any(reports), jnp.nan, output) for output in outputs]

    outer = stage(bounded, *map(example_of, jaxpr.invars))
    return Piece(outer.function, outer.constants + piece.constants, piece.used)
