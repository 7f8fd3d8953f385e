"""Monotone maps of single coordinates that make a posterior's margins nearly normal.

A variance that the data cannot tell from zero has a long left tail on a log scale and a sharp right
one, which no elliptical proposal fits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from jaxintegral._numerics import weights as weighting

_KNOTS = np.linspace(-2.4, 2.4, 9)
SCORES = np.linspace(-6.0, 6.0, 241)


def straight_between(
    quantile: Callable[[np.ndarray], np.ndarray], standard: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points and their log Jacobian, from the quantiles at numbered scores."""
    step = SCORES[1] - SCORES[0]
    piece = np.clip((standard - SCORES[0]) // step, 0, SCORES.size - 2).astype(int)
    start = quantile(piece)
    slopes = (quantile(piece + 1) - start) / step
    return start + slopes * (standard - SCORES[piece]), np.log(slopes).sum(axis=1)


@dataclass(frozen=True)
class Warp:
    """Piecewise linear through the quantiles.

    Beyond them it grows as a square for a while, as an exponential tail does in normal scores.
    """

    quantiles: np.ndarray  # (knot, coordinate)

    @classmethod
    def identity(cls, width: int) -> "Warp":
        return cls(np.tile(SCORES[:, None], width))

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "Warp | None":
        """None if the points are too few to tell the quantiles apart."""
        quantiles = weighting.quantiles(points, weights, special.ndtr(_KNOTS))
        if np.sum(weights**2) > 0.01 or not np.all(np.diff(quantiles, axis=0) > 0):
            return None
        inner = SCORES.clip(_KNOTS[0], _KNOTS[-1])
        end_slopes = np.diff(quantiles, axis=0)[np.where(SCORES < 0, 0, -1)] / np.diff(_KNOTS)[0]
        beyond = np.sign(SCORES) * (SCORES**2 - inner**2) / (2 * _KNOTS[-2])
        within = interpolate.PchipInterpolator(_KNOTS, quantiles)(inner)
        return cls(within + end_slopes * beyond[:, None])

    def __call__(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the log Jacobian."""
        columns = np.arange(standard.shape[1])
        return straight_between(lambda score: self.quantiles[score, columns], standard)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(self.quantiles.T, points.T, strict=True)
        return np.column_stack(
            [interpolate.make_interp_spline(knots, SCORES, k=1)(column) for knots, column in pairs]
        )
