"""The compiled part. A lane's model is a value: the list of its columns, padded with -1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._numerics.slots import Numbers, padded_length
from jaxintegral._numerics.streams import fold, index_below, split, uniform
from jaxintegral._search.regression import Pairing, TrainingRows, WeightedPoints
from jaxintegral._staging.compiling import compiled

_NEW_DIRECTION = 1e-10
_MOST_PROPOSALS = 10_000_000


class PaddedRows(NamedTuple):
    """The distinct rows, padded so that data of many lengths share the compiled kernels."""

    design: Numbers
    offset: Numbers
    number: Numbers  # of those that are not padding

    @classmethod
    def of(cls, design: np.ndarray, offset: np.ndarray) -> "PaddedRows":
        added = 0, padded_length(len(design)) - len(design)
        return cls(np.pad(design, (added, (0, 0))), np.pad(offset, added), np.int32(len(design)))


class _Elimination(NamedTuple):
    """Gauss-Jordan elimination of the rows kept so far. Lanes are the last axis throughout.

    Each column of `basis` is either dual to one kept row or, if its place is still free,
    orthogonal to them all. One more column is a random mixture of the free ones.
    """

    basis: Array
    rows: Array  # by place; -1 where it is free
    log_determinant: Array
    spare: Array  # the first row that did not raise the rank, or -1


@compiled()
def training_rows(table: PaddedRows, columns: Array, key: Array) -> TrainingRows:
    """Draw distinct rows uniformly, and keep each that raises the rank of a lane's columns.

    The score of a scale lets one more row raise the rank: the first that the columns reject, or
    else the next to be drawn.
    """
    (lanes, width), distinct = columns.shape, table.design
    columns, places = columns.T, np.arange(width + 1)[:, None]
    used, keys = columns >= 0, split(key, lanes)
    sizes = used.sum(axis=0)

    def entries(row: Array) -> Array:
        flat = row * distinct.shape[1] + jnp.maximum(columns, 0)
        return jnp.where(used, distinct.ravel().at[flat].get(mode="promise_in_bounds"), 0.0)

    def next_row(step: Array, state: _Elimination) -> tuple[Array, Array]:
        mixture = state.basis[:, width]
        least = _NEW_DIRECTION * jnp.abs(mixture).max(axis=0)

        def propose(search: tuple[Array, ...]) -> tuple[Array, ...]:
            attempt, pending, row, spare = search
            row = jnp.where(
                pending, index_below(fold(fold(keys, step), attempt), table.number), row
            )
            pending &= jnp.abs(jnp.sum(entries(row) * mixture, axis=0)) <= least
            return attempt + 1, pending, row, jnp.where(pending & (spare < 0), row, spare)

        def unfinished(search: tuple[Array, ...]) -> Array:
            return search[1].any() & (search[0] < _MOST_PROPOSALS)

        start: tuple[Array, ...] = (
            jnp.int32(0),
            step < sizes,
            jnp.zeros(lanes, "int32"),
            state.spare,
        )
        *_, row, spare = lax.while_loop(unfinished, propose, start)
        return row, spare

    def keep_one(step: Array, state: _Elimination) -> _Elimination:
        row, spare = next_row(step, state)
        products = jnp.sum(entries(row)[:, None] * state.basis, axis=0)
        place = jnp.argmax(jnp.where(state.rows < 0, jnp.abs(products[:width]), -1.0), axis=0)
        active, chosen = step < sizes, places == place
        pivot = jnp.where(active, jnp.sum(products * chosen, axis=0), 1.0)
        dual = jnp.take_along_axis(state.basis, place[None, None], 1, mode="promise_in_bounds")
        return _Elimination(
            state.basis - dual * jnp.where(active, (products - chosen) / pivot, 0.0),
            jnp.where(active & chosen[:width], row, state.rows),
            state.log_determinant + jnp.log(jnp.abs(pivot)),
            spare,
        )

    mixture = used * (1.0 + uniform(fold(fold(keys, width), places[:width])))
    identity = jnp.broadcast_to(jnp.eye(width)[..., None], (width, width, lanes))
    none = jnp.full((width, lanes), -1, "int32")
    start = _Elimination(jnp.hstack([identity, mixture[:, None]]), none, jnp.zeros(lanes), none[0])
    basis, rows, log_determinant, spare = lax.fori_loop(0, sizes.max(), keep_one, start)
    spare = jnp.where(spare < 0, index_below(fold(keys, width + 1), table.number), spare)
    null = -jnp.sum(entries(spare)[:, None] * basis, axis=0)
    return TrainingRows(jnp.vstack([rows, spare]).T, log_determinant, null.at[width].set(1.0).T)


@compiled(0, 1)
def weigh(
    log_density: Callable[[Pairing], Array],
    has_scale: bool,
    table: PaddedRows,
    rows: TrainingRows,
    lane_points: WeightedPoints,
    parents: WeightedPoints,
    allowed: Array,
    own_copy: Array,
) -> tuple[Array, Array, Array]:
    """Pair each lane's points with the parents, and sum the weights by point and by parent.

    A pair's weight is that of the point, times that of the parent, times the point's density
    under the training posteriors that the parent leads to. Each point has a share of the parents
    to itself. The linear algebra is done once for a lane and once for a parent, so a pair costs
    little more than one row of a matrix product.

    Args:
        log_density: `Regression.log_density`.
        has_scale: Whether the last training row counts.
        table: The distinct rows and their offsets.
        rows: For each lane.
        lane_points: Of shape (lane, point).
        parents: A vector, whose length is a multiple of the points of a lane.
        allowed: (lane, parent): whether the parent's path can come before the lane's model.
        own_copy: (lane, parent): whether the parent is the copy of the lane's model.

    Returns:
        The log of the mean weight of each (lane, point), of the total weight of each parent, and
        of the part of each lane's mean weight that its own copy does not give.
    """
    points = lane_points.log_weight.shape[1]
    numbers = rows.rows if has_scale else rows.rows[:, :-1]
    x, offset = (part[jnp.maximum(numbers, 0)] for part in (table.design, table.offset))
    shared = WeightedPoints(*(part.reshape(points, -1, *part.shape[1:]) for part in parents))

    def lane(
        x: Array, offset: Array, present: Array, null: Array, lane_points: WeightedPoints
    ) -> Array:
        offset, present, null = (part[:, None, None] for part in (offset, present, null))
        pairing = Pairing(
            present,
            null,
            own=(x @ lane_points.coefficients.T)[..., None] + offset,
            parent=(x @ parents.coefficients.T).reshape(len(x), points, -1) + offset,
            own_log_scale=lane_points.log_scale[:, None],
            parent_log_scale=shared.log_scale,
        )
        return log_density(pairing) + lane_points.log_weight[:, None] + shared.log_weight

    logs = jax.vmap(lane)(x, offset, numbers >= 0, rows.null, lane_points)
    logs += rows.log_determinant[:, None, None]
    logs = jnp.where(allowed.reshape(logs.shape) & (logs < jnp.inf), logs, -jnp.inf)
    top = jnp.maximum(logs.max(axis=2), -1e300)
    weights = jnp.exp(logs - top[..., None])
    by_parent = jnp.sum(weights * jnp.exp(top - top.max())[..., None], axis=0)
    others = jnp.where(own_copy, -jnp.inf, logs.reshape(own_copy.shape))
    return (
        jnp.log(weights.mean(axis=2)) + top,
        jnp.log(by_parent.ravel()) + top.max(),
        jax.nn.logsumexp(others, axis=1) - np.log(others.shape[1]),
    )


@compiled(0, 1)
def density_sums(
    log_density: Callable[[Pairing], Array],
    has_scale: bool,
    table: PaddedRows,
    rows: TrainingRows,
    points: WeightedPoints,
    parents: WeightedPoints,
) -> Array:
    """At each point, the log sums over the lanes of its weighted density and of the square.

    Each lane has one parent, and all lanes have one model.
    """
    numbers = rows.rows if has_scale else rows.rows[:, :-1]
    x, offset = (part[jnp.maximum(numbers, 0)] for part in (table.design, table.offset))

    def lane(x: Array, offset: Array, present: Array, null: Array, parent: WeightedPoints) -> Array:
        pairing = Pairing(
            present[:, None],
            null[:, None],
            own=x @ points.coefficients.T + offset[:, None],
            parent=(x @ parent.coefficients + offset)[:, None],
            own_log_scale=points.log_scale,
            parent_log_scale=parent.log_scale,
        )
        return log_density(pairing) + parent.log_weight

    logs = jax.vmap(lane)(x, offset, numbers >= 0, rows.null, parents)
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf) + rows.log_determinant[:, None]
    return jax.nn.logsumexp(jnp.stack([logs, 2.0 * logs]), axis=1)
