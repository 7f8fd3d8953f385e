"""Uniform points of a bounded polytope, however thin it is."""

import numpy as np

_SWEEPS = 12


def spread_out(
    points: np.ndarray,
    matrix: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Move each of many points that have low < matrix @ x < high, until they are uniform there.

    These are Gibbs sweeps, along axes in which the points are uncorrelated.
    """
    points = points.T.copy()
    for _ in range(_SWEEPS + len(points)):
        root = np.linalg.qr((points - points.mean(axis=1, keepdims=True)).T, mode="r")
        turn = np.linalg.qr(generator.normal(size=(len(points),) * 2))[0]
        for direction in turn @ root:
            slopes = matrix @ direction
            moves = slopes != 0
            values, rising = matrix[moves] @ points, slopes[moves, None] > 0
            ends = low[moves, None], high[moves, None]
            back = ((np.where(rising, *ends) - values) / slopes[moves, None]).max(axis=0)
            ahead = ((np.where(~rising, *ends) - values) / slopes[moves, None]).min(axis=0)
            points += direction[:, None] * (back + (ahead - back) * generator.random(back.size))
    return points.T
