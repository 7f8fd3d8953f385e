"""Draw the rows of one training sample. Rows are numbered among the distinct rows; -1 is absent."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, index_below, split, uniform

NEW_DIRECTION = 1e-7
MOST_PROPOSALS = 10_000_000


class Scheme(Protocol):
    """Hashable, and free of data."""

    @property
    def size(self) -> int:
        """The most rows of a sample."""

    def draw(self, c: Any, key: Array) -> Array: ...


@record
class Groups:
    """Sets of distinct rows, each a stretch of `members`."""

    members: Table
    start: Numbers
    count: Numbers

    @classmethod
    def of(cls, labels: np.ndarray) -> "Groups":
        count = np.bincount(labels).astype(np.int32)
        members = np.argsort(labels, kind="stable").astype(np.int32)
        return cls(Table(members), np.cumsum(count, dtype=np.int32) - count, count)


@record
class ScaleRows:
    """The rows of each unknown scale, where there are several."""

    groups: Groups
    group: Table  # of each distinct row
    means: Table  # the slopes of each distinct row's mean
    count: Numbers


@record
class Scores:
    slopes: Table  # (distinct row, k, coordinate), whitened
    distinct: Numbers
    rank: Numbers
    least: Numbers  # rows from anywhere are added up to this many
    scales: ScaleRows | None


@dataclass(frozen=True)
class Partition:
    """Each training row is uniform within a fixed class of rows.

    This has the law of the rank rule when the model's classes each have their own parameters, and
    needs no linear algebra.
    """

    size: int

    def draw(self, c: Groups, key: Array) -> Array:
        count = c.count
        if len(c.members) == 1:
            return jnp.where(count > 0, 0, -1).astype(jnp.int32)
        place = c.start + index_below(split(key, self.size), count)
        return jnp.where(count > 0, c.members[place], -1)


def extend(outside: Array, vector: Array) -> tuple[Array, Array]:
    """Add a vector to a span, held as the projection onto its complement; say if it was new."""
    rest = jnp.sum(outside * vector[:, None], axis=0)
    length = jnp.sum(rest * rest)
    new = length > NEW_DIRECTION**2 * jnp.sum(vector * vector)
    return outside - (jnp.where(new, 1.0 / length, 0.0) * rest)[:, None] * rest, new


@dataclass(frozen=True)
class RankRule:
    """Keep each uniformly drawn row whose score raises the rank, until the rank is full."""

    size: int
    several_scales: bool

    def draw(self, c: Scores, key: Array) -> Array:
        width = c.slopes[0].shape[1]

        def propose(state: tuple[Array, ...]) -> tuple[Array, ...]:
            attempt, rank, outside, rows = state
            attempt_key = fold(fold(key, 0), attempt)
            row = index_below(fold(attempt_key, 0), c.distinct)
            slopes = c.slopes[row]
            mixture = uniform(split(fold(attempt_key, 1), len(slopes))) - 0.5
            outside, new = extend(outside, jnp.sum(mixture[:, None] * slopes, axis=0))
            return attempt + 1, rank + new, outside, self._put(rows, rank, row, new)

        def short(state: tuple[Array, ...]) -> Array:
            return (state[1] < c.rank) & (state[0] < MOST_PROPOSALS)

        start: tuple[Array, ...] = (
            jnp.int32(0),
            jnp.int32(0),
            jnp.eye(width),
            jnp.full(self.size, -1, "int32"),
        )
        rows = lax.while_loop(short, propose, start)[3]
        if (scales := c.scales) is not None:
            rows = lax.fori_loop(
                0,
                scales.count,
                lambda g, rows: self._feed(scales, fold(fold(key, 1), g), g, rows),
                rows,
            )
        extra = index_below(split(fold(key, 2), self.size), c.distinct)
        return jnp.where((rows < 0) & (np.arange(self.size) < c.least), extra, rows)

    def _put(self, rows: Array, place: Array, row: Array, wanted: Array) -> Array:
        return jnp.where(wanted & (np.arange(self.size) == place), row, rows)

    def _feed(self, scales: ScaleRows, key: Array, group: Array, rows: Array) -> Array:
        """Add rows of one scale until they outnumber the rank of their mean design."""
        width = scales.means[0].shape[0]

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            place, outside, rows, _ = state
            member = scales.groups.start[group] + index_below(
                fold(key, place), scales.groups.count[group]
            )
            rows = self._put(rows, place, scales.groups.members[member], rows[place] < 0)
            mine = scales.group[rows[place]] == group
            outside, new = extend(outside, mine * scales.means[rows[place]])
            return place + 1, outside, rows, mine & ~new

        start: tuple[Array, ...] = jnp.int32(0), jnp.eye(width), rows, jnp.bool_(False)
        return lax.while_loop(lambda state: ~state[3] & (state[0] < self.size), step, start)[2]
