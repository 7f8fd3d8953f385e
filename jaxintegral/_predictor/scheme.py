"""Draw the training rows of a model with effects: spread over the groups, or close together."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._design.schemes import MOST_PROPOSALS, NEW_DIRECTION, extend
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, index_below, split, uniform

_AT_ONCE = 8  # neighbours that are weighed in one pass


@record
class FlatTerm:
    """A term whose scale has an improper prior."""

    group: Table
    loading: Table
    rows: Numbers  # that it adds
    rank: Numbers  # of its design together with the mean's, on all rows


@record
class Grouping:
    """Tables are by distinct row."""

    design: Table  # of the improper coefficients, whitened
    groups: Table  # in each term; -1 for none
    members: Table  # the rows, so ordered that those which effects link are adjacent
    linked: Table  # the start and the length of each row's stretch of `members`
    flat: tuple[FlatTerm, ...]
    distinct: Numbers
    rank: Numbers
    partial: Numbers  # whether some row has no group in some term
    repeats: Numbers  # whether one row is repeated
    extra: Numbers  # rows from anywhere


@dataclass(frozen=True)
class SpreadOrClose:
    """The state of a draw is its rows, filled from the first place, with -1 in the others."""

    size: int
    terms: int  # these two keep apart the schemes whose constants cannot be stacked
    flat_terms: int

    def _add(self, rows: Array, row: Array, wanted: Array | bool = True) -> Array:
        return jnp.where(wanted & (np.arange(self.size) == jnp.sum(rows >= 0)), row, rows)

    def _closest(
        self, c: Grouping, key: Array, rows: Array, raises: Callable[[Array], Array], wanted: Array
    ) -> Array:
        """Among rows that raise the rank, one that touches the fewest new groups.

        It is -1 if all are new in every term. Only rows linked to the latest can do better, since
        a sample moves on to other groups only when those are exhausted.
        """
        taken = jnp.sum(rows >= 0)
        start, count = c.linked[rows[jnp.maximum(taken - 1, 0)]]
        count = jnp.where(wanted & ((taken > 0) | c.partial), count, 0)
        touched = jnp.where(rows[:, None] >= 0, c.groups[rows], -1)

        def weigh(state: tuple[Array, ...]) -> tuple[Array, ...]:
            done, least, best = state
            places = done + jnp.arange(_AT_ONCE, dtype=jnp.int32)
            near = c.members[start + jnp.minimum(places, count - 1)]
            groups = c.groups[near]
            new = jnp.sum((groups >= 0) & jnp.all(groups[:, None] != touched, axis=1), axis=1)
            usable = raises(near) & (places < count) & (new < groups.shape[1])
            scores = jnp.where(usable, new + uniform(fold(key, places)), jnp.inf)
            best = jnp.where(scores.min() < least, near[jnp.argmin(scores)], best)
            return done + _AT_ONCE, jnp.minimum(scores.min(), least), best

        first: tuple[Array, ...] = jnp.int32(0), jnp.array(np.inf), jnp.int32(-1)
        return lax.while_loop(lambda state: state[0] < count, weigh, first)[2]

    def _raising(
        self, c: Grouping, key: Array, raises: Callable[[Array], Array], chosen: Array
    ) -> Array:
        """A uniform row among those that raise a rank, unless one is `chosen` already."""

        def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
            row = index_below(fold(key, state[0]), c.distinct)
            return state[0] + 1, jnp.where(raises(row), row, -1)

        def lacking(state: tuple[Array, Array]) -> Array:
            return (state[1] < 0) & (state[0] < MOST_PROPOSALS)

        return lax.while_loop(lacking, propose, (jnp.int32(0), chosen))[1]

    def _for_the_mean(self, c: Grouping, key: Array) -> Array:
        close, width = uniform(fold(key, 0)) < 0.5, c.design[0].shape[0]

        def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
            place, rows, outside = state
            place_key, wanted = fold(fold(key, 1), place), place < c.rank
            # One generic direction outside the span tests a row as well as all of them would.
            probe = jnp.sum(outside * (uniform(split(fold(place_key, 2), width)) - 0.5), axis=1)
            least = NEW_DIRECTION**2 * jnp.sum(probe**2)

            def raises(row: Array) -> Array:
                design = c.design[row]
                return jnp.sum(design * probe, axis=-1) ** 2 > least * jnp.sum(design**2, axis=-1)

            closest = self._closest(c, fold(place_key, 0), rows, raises, close & wanted)
            row = self._raising(c, fold(place_key, 1), raises, jnp.where(wanted, closest, 0))
            return place + 1, self._add(rows, row), extend(outside, c.design[row])[0]

        start: tuple[Array, ...] = jnp.int32(0), jnp.full(self.size, -1, "int32"), jnp.eye(width)
        return lax.while_loop(lambda state: state[0] < c.rank, add, start)[1] if width else start[1]

    def _for_a_scale(self, c: Grouping, term: FlatTerm, key: Array, rows: Array) -> Array:
        def vector(row: Array, rows: Array) -> Array:
            """The row's design, with its group's column at the first place that has the group."""
            same = (term.group[rows] == term.group[row]) | (rows < 0)
            column = np.arange(self.size) == jnp.argmax(same)
            return jnp.append(c.design[row], column * term.loading[row])

        def span(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            outside, new = extend(state[0], (rows[place] >= 0) * vector(rows[place], rows))
            return outside, state[1] + new

        def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rank, rows, outside = state
            row = self._raising(
                c,
                fold(key, rank),
                lambda r: extend(outside, vector(r, rows))[1],
                jnp.where(rank < wanted, jnp.int32(-1), jnp.int32(0)),
            )
            return rank + 1, self._add(rows, row), extend(outside, vector(row, rows))[0]

        empty = jnp.eye(c.design[0].shape[0] + self.size), jnp.int32(0)
        outside, rank = lax.fori_loop(0, self.size, span, empty)
        wanted = jnp.minimum(rank + term.rows, term.rank)
        start: tuple[Array, ...] = rank, rows, outside
        return lax.while_loop(lambda state: state[0] < wanted, add, start)[1]

    def draw(self, c: Grouping, key: Array) -> Array:
        rows = self._for_the_mean(c, fold(key, 0))
        for number, term in enumerate(c.flat):
            rows = self._for_a_scale(c, term, fold(fold(key, 1), number), rows)
        anywhere = index_below(split(fold(key, 2), self.size), c.distinct)
        rows = self._add(rows, anywhere[0], rows[0] < 0)
        rows = self._add(rows, rows[index_below(fold(key, 3), jnp.sum(rows >= 0))], c.repeats)
        added = np.arange(self.size) < jnp.sum(rows >= 0) + c.extra
        return jnp.where((rows < 0) & added, anywhere, rows)
