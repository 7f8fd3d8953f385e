"""The chain over a space of masks: training steps, and the compiled kernels fed in chunks."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxintegral._numerics import batches
from jaxintegral._search import kernels
from jaxintegral._search.paths import MaskPaths, draw_paths
from jaxintegral._search.regression import Regression, TrainingRows, WeightedPoints
from jaxintegral._search.space import Space, TiltedLaw, identify

_WIDTHS = (20, 32, 48, 72)  # each costs a compilation, and padding costs its square
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class ParentPool:
    """Weighted parents, and where they came from."""

    points: WeightedPoints
    paths: MaskPaths
    copies: np.ndarray  # the mask of the copy that ends each path

    def is_copy_of(self, masks: np.ndarray) -> np.ndarray:
        """By (model, parent), whether the parent is that model's own copy."""
        return (identify(masks)[:, None] == identify(self.copies)) & (self.paths.lengths == 0)


class Sums(NamedTuple):
    """Log weights of lanes that were paired with parents."""

    by_point: np.ndarray  # (lane, point)
    by_parent: np.ndarray  # (pool, parent)
    from_others: np.ndarray  # the part of a lane's mean weight that its own copy does not give


class MaskChain:
    """The models of a space, and their copies, as the nodes of one chain."""

    def __init__(self, regression: Regression, space: Space, devices: Sequence[jax.Device]) -> None:
        self.regression, self.space, self.uniform = regression, space, TiltedLaw(space)
        self.widest = int(regression.design.columns(regression.design.largest).sum())
        # Chunks go to the devices in turn. Each process draws them all, to the same result.
        local = [device for device in devices if device.process_index == jax.process_index()]
        table = kernels.PaddedRows.of(regression.distinct, regression.offset)
        self._tables = [jax.device_put(table, device) for device in local or jax.local_devices()]
        self._turns = itertools.count()

    def _chunks(self, masks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Lanes of like size, the last repeated to fill a chunk, and their padded columns."""
        columns = self.regression.design.columns(masks)
        sizes = columns.sum(axis=1)
        order, start = np.argsort(-sizes, kind="stable"), 0
        listed = np.argsort(~columns, axis=1, kind="stable").astype(np.int32)
        listed[np.arange(listed.shape[1]) >= sizes[:, None]] = -1
        while start < order.size:
            fitting = (
                padded for padded in _WIDTHS if sizes[order[start]] <= padded < 0.8 * self.widest
            )
            width = next(fitting, self.widest)
            count = 128 if width <= _WIDTHS[0] else 32
            widest = count * batches.widening()
            while count < min(widest, order.size):
                count *= 4
            lanes = order[np.minimum(np.arange(start, start + count), order.size - 1)]
            yield lanes, listed[lanes, :width]
            start += count

    def table(self) -> kernels.PaddedRows:
        return self._tables[next(self._turns) % len(self._tables)]

    def weigh(
        self,
        masks: np.ndarray,
        lane_points: WeightedPoints,
        pool: ParentPool,
        generator: np.random.Generator,
    ) -> Callable[[], Sums]:
        """Start `kernels.weigh` on fresh training rows. The function returned waits for it."""
        family, started = self.regression, []
        allowed, own_copy = pool.paths.allow(masks), pool.is_copy_of(masks)
        for lanes, columns in self._chunks(masks):
            table = self.table()
            rows = kernels.training_rows(table, columns, _key(generator))
            counted = allowed[lanes] & (np.diff(lanes, prepend=-1) != 0)[:, None]
            arguments = table, rows, lane_points.take(lanes), pool.points, counted, own_copy[lanes]
            started.append((lanes, kernels.weigh(family.log_density, family.has_scale, *arguments)))

        def finish() -> Sums:
            by_point, by_parent = (
                np.empty(lane_points.log_weight.shape),
                np.full(allowed.shape[1], -np.inf),
            )
            from_others = np.empty(len(masks))
            for lanes, (points, totals, others) in started:
                count = np.unique(lanes).size
                by_point[lanes[:count]] = np.asarray(points)[:count]
                from_others[lanes[:count]] = np.asarray(others)[:count]
                by_parent = np.logaddexp(by_parent, np.asarray(totals))
            return Sums(by_point, by_parent[None], from_others)

        return finish

    def designs(
        self, masks: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, TrainingRows]:
        """Each lane's columns and training rows, all padded to one width."""
        started = [
            (lanes, columns, kernels.training_rows(self.table(), columns, _key(generator)))
            for lanes, columns in self._chunks(masks)
        ]
        shape = len(masks), max(columns.shape[1] for _, columns, _ in started) + 1
        padded = np.full((shape[0], shape[1] - 1), -1)
        training = TrainingRows(np.full(shape, -1), np.zeros(shape[0]), np.zeros(shape))
        for lanes, columns, chunk_rows in started:
            count, width = np.unique(lanes).size, columns.shape[1]
            cells = lanes[:count, None], np.append(np.arange(width), -1)
            padded[lanes[:count], :width] = columns[:count]
            rows, log_determinant, null = (np.asarray(part)[:count] for part in chunk_rows)
            training.rows[cells], training.null[cells] = rows, null
            training.log_determinant[lanes[:count]] = log_determinant
        return padded, training

    def _step(
        self,
        columns: np.ndarray,
        rows: TrainingRows,
        parents: WeightedPoints,
        generator: np.random.Generator,
    ) -> WeightedPoints:
        """The parents simulate training samples, and each lane draws from its posterior."""
        family, used, numbers = self.regression, columns >= 0, rows.rows[:, :-1]
        with np.errstate(all="ignore"):
            predictors, log_scale = family.train(rows, parents, generator)
            right = np.where(used, predictors[:, :-1] - family.offset[numbers], 0.0)
        square = family.distinct[numbers[..., None], columns[:, None]]
        square = np.where(used[..., None] & used[:, None], square, np.eye(used.shape[1]))
        # Rows can be too nearly dependent for a float, as those of a spline often are. The
        # coefficients are then beyond its range, which counts as an overflow.
        singular = np.linalg.slogdet(square)[0] == 0
        square[singular], right[singular] = np.eye(used.shape[1]), np.nan
        coefficients = np.zeros((len(columns), family.distinct.shape[1] + 1))  # padding falls last
        solved = np.linalg.solve(square, right[..., None])[..., 0]
        np.put_along_axis(coefficients, columns, solved, 1)
        return WeightedPoints(coefficients[:, :-1], log_scale, parents.log_weight)

    def run(
        self, paths: MaskPaths, anchors: WeightedPoints, generator: np.random.Generator
    ) -> WeightedPoints:
        """The parameters at the head of each path, from those of the copy at its end."""
        heads = WeightedPoints(*(part.copy() for part in anchors))
        long = np.flatnonzero(paths.lengths)
        for part in np.array_split(long, 1 + long.size * self.widest**2 // _NUMBERS_AT_ONCE):
            if not part.size:
                continue
            owners, levels = np.nonzero(np.arange(paths.masks.shape[1]) < paths.lengths[part, None])
            columns, rows = self.designs(paths.masks[part[owners], levels], generator)
            for level in range(levels.max(), -1, -1):
                nodes = np.flatnonzero(levels == level)
                lanes, sample = part[owners[nodes]], TrainingRows(*(p[nodes] for p in rows))
                drawn = self._step(columns[nodes], sample, heads.take(lanes), generator)
                heads.coefficients[lanes], heads.log_scale[lanes] = drawn[:2]
        return heads

    def prior(self, mask: np.ndarray, count: int, generator: np.random.Generator) -> WeightedPoints:
        """Independent draws of a model's integral prior."""
        parts: list[WeightedPoints] = []
        while (lacking := count - sum(part.log_weight.size for part in parts)) > 0:
            trained = generator.random(3 * lacking + 16) < 0.5
            paths = draw_paths(self.space, self.uniform, trained, generator)
            accepted = 2.0 * generator.random(trained.size) < np.exp(paths.log_weight)
            accepted &= paths.allow(mask[None])[0]
            paths = paths.take(np.flatnonzero(accepted)[:lacking])
            if not (kept := paths.lengths.size):
                continue
            masks = np.concatenate([np.tile(mask, (kept, 1, 1)), paths.masks], axis=1)
            whole = MaskPaths(masks, paths.lengths + 1, paths.barred, paths.log_weight)
            anchors = self.regression.copies(self.uniform.draw(kept, generator), generator)
            parts.append(self.run(whole, anchors, generator))
        return WeightedPoints(*map(np.concatenate, zip(*parts, strict=True)))


def _key(generator: np.random.Generator) -> np.uint64:
    return generator.integers(2**64, dtype=np.uint64)
