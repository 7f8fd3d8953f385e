"""Monotone maps of single coordinates that make a posterior's margins nearly normal.

A variance that the data cannot tell from zero has a long left tail on a log scale and a sharp right
one, which no elliptical proposal fits.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from jaxintegral._posterior.importance import Posterior

_KNOTS = np.linspace(-2.4, 2.4, 9)
_FINE = np.linspace(-2.4, 2.4, 97)


@dataclass(frozen=True)
class Warp:
    """Piecewise linear through the quantiles, and straight on beyond them."""

    quantiles: np.ndarray  # (knot, coordinate)

    @classmethod
    def identity(cls, width: int) -> "Warp":
        return cls(np.tile(_FINE[:, None], width))

    @classmethod
    def of(cls, posterior: Posterior) -> "Warp | None":
        """None if the points are too few to tell the quantiles apart."""
        quantiles = posterior.quantiles(special.ndtr(_KNOTS))
        if posterior.ess < 100 or not np.all(np.diff(quantiles, axis=0) > 0):
            return None
        return cls(interpolate.PchipInterpolator(_KNOTS, quantiles)(_FINE))

    def __call__(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the log Jacobian."""
        step = _FINE[1] - _FINE[0]
        piece = np.clip((standard - _FINE[0]) // step, 0, _FINE.size - 2).astype(int)
        columns = np.arange(standard.shape[1])
        slopes = np.diff(self.quantiles, axis=0)[piece, columns] / step
        points = self.quantiles[piece, columns] + slopes * (standard - _FINE[piece])
        return points, np.log(slopes).sum(axis=1)
