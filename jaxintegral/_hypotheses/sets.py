"""The set that some constraints describe, in one form whatever their order and spelling."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from jaxintegral._errors import ModelError
from jaxintegral._hypotheses.text import Constraints, error_at

MOST_INEQUALITIES = 8
_ROUNDING = 1e-10
_WIDEST = 1e5  # the unit of a linear program, which lifts narrow sets above its tolerance
_EMPTY = "describes an empty set: nothing meets this and all before it."


@dataclass(frozen=True)
class LinearSet:
    """The points origin + basis @ u with low < matrix @ u < high. The u are some coordinates."""

    free: np.ndarray  # a mask of those
    origin: np.ndarray
    basis: np.ndarray
    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def is_everything(self) -> bool:
        return bool(self.free.all() and not self.low.size)

    def same_as(self, other: "LinearSet") -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, 2e-11, 0.0) for a, b in pairs)


def combined(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A product of matrices whose cancelled entries are exactly zero, in any units."""
    product = weights @ rows
    return np.where(np.abs(product) > _ROUNDING * (np.abs(weights) @ np.abs(rows)), product, 0.0)


def _tidied(values: np.ndarray) -> np.ndarray:
    """With twelve digits, so that two spellings give equal numbers."""
    return np.array([float(f"{value:.12g}") + 0.0 for value in values.flat]).reshape(values.shape)


def _solved(text: str, constraints: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """The free coordinates, and the matrix from them and a one to all the coordinates and a one.

    Each equality gives its last coordinate in terms of earlier ones.
    """
    size = constraints.equal.shape[1] - 1
    free, chart = np.ones(size + 1, bool), np.eye(size + 1)
    for written, place in zip(constraints.equal, constraints.equal_places, strict=True):
        row = combined(written, chart)
        if not row[:-1].any():
            if row[-1]:
                raise error_at(text, place, _EMPTY)
            continue
        last, step = np.flatnonzero(row[:-1])[-1], np.eye(size + 1)
        step[last] -= row / row[last]
        free[last], chart = False, combined(chart, step)
    return free[:-1], _tidied(chart[:, free])


def _has_interior(rows: np.ndarray) -> bool:
    """Whether some point puts every row of weights and a constant above zero.

    A linear program sees only constants of about one size, so each size gets its turn as the
    unit. Far larger ones are cut down, which can only shrink the set.
    """
    weights, constants = rows[:, :-1], rows[:, -1]
    weights = weights / np.maximum(np.abs(weights).max(axis=0), 1e-300)
    lengths = np.where(weights.any(axis=1), np.abs(weights).max(axis=1, initial=0.0), 1.0)
    weights, constants = weights / lengths[:, None], constants / lengths
    costs, margins = -np.eye(rows.shape[1])[-1], np.column_stack([-weights, np.ones(len(rows))])
    for unit in np.unique(np.abs(constants[constants != 0])) if constants.any() else [1.0]:
        with np.errstate(over="ignore"):
            scaled = np.minimum(constants / unit, _WIDEST) * _WIDEST
        if scaled.min() > -(_WIDEST**3):
            bounds = [(None, None)] * weights.shape[1] + [(None, 1.0)]
            point = np.append(optimize.linprog(costs, margins, scaled, bounds=bounds).x[:-1], 1.0)
            if np.all(combined(np.column_stack([weights, scaled]), point) > 0):
                return True
    return False


def _needed(rows: np.ndarray) -> np.ndarray:
    """The inequalities that the others do not imply."""
    for row in range(len(rows) - 1, -1, -1):
        others = np.delete(rows, row, axis=0)
        if not _has_interior(np.vstack([others, -rows[row]])):
            rows = others
    return rows


def _two_sided(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each direction once, with a first weight of one, and in sorted order."""
    firsts = rows[np.arange(len(rows)), np.argmax(rows != 0, axis=1)]
    rows = _tidied(rows / firsts[:, None])
    matrix, places = np.unique(rows[:, :-1], axis=0, return_inverse=True)
    low, high = np.full(len(matrix), -np.inf), np.full(len(matrix), np.inf)
    for place, first, constant in zip(places.ravel(), firsts, rows[:, -1], strict=True):
        (low if first > 0 else high)[place] = 0.0 - constant
    return matrix, low, high


def linear_set(
    text: str, constraints: Constraints, ends: tuple[np.ndarray, np.ndarray] | None = None
) -> LinearSet:
    """`ends` bound the coordinates themselves."""
    free, chart = _solved(text, constraints)
    rows, support = combined(constraints.above, chart), np.zeros((0, chart.shape[1]))
    for sign, end in zip((1.0, -1.0), ends or (), strict=False):
        bounded = np.flatnonzero(np.isfinite(end))
        support = np.vstack([support, sign * (chart[bounded] - end[bounded, None] * chart[-1])])
    if len(support) and not _has_interior(support):
        raise error_at(text, constraints.equal_places[-1], "leaves a site outside its support.")
    if len(rows) and not _has_interior(np.vstack([support, rows])):
        counts = range(1, len(rows) + 1)
        first = next(k for k in counts if not _has_interior(np.vstack([support, rows[:k]])))
        raise error_at(text, constraints.above_places[first - 1], _EMPTY)
    rows = _needed(rows)
    if len(rows) > MOST_INEQUALITIES:
        raise ModelError(
            f"The hypothesis {text!r} has {len(rows)} inequalities that the others do not imply, "
            f"and the limit is {MOST_INEQUALITIES}. Compare means of several levels, as in "
            "'(a + b) / 2 < (c + d) / 2'."
        )
    return LinearSet(free, chart[:-1, -1], chart[:-1, :-1], *_two_sided(rows))
