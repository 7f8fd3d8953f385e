"""Keep away from where a program's arithmetic has broken down.

Beta, gamma and negative binomial densities are differences of huge terms when a concentration is
huge. Far in such a tail, rounding can make the density seem higher than at its mode.
"""

from collections.abc import Callable

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]
_NUDGES = 1.0 + 1e-14 * np.array([-3.0, -1.0, 0.0, 2.0, 5.0])
_DISTANCES = np.arange(12.0, 64.0, 3.0)  # on a log scale, where the digits of a float run out
_FAR = np.array([300.0, 450.0, 600.0, 1500.0])  # on a log scale; only the last is no float
_SUSPECT_WEIGHT = 3.0  # in logarithms, above the median


def is_noise(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    """Where the value jumps when only the last digits of the point change."""
    if not len(points):
        return np.zeros(0, bool)
    nudged = (_NUDGES[:, None, None] * points).reshape(-1, points.shape[1])
    values = np.asarray(log_density(nudged)).reshape(_NUDGES.size, -1)
    return np.ptp(values, axis=0) > 0.02 + 1e-7 * np.abs(values).min(axis=0)


def safe_box(log_density: LogDensity, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds where noise first appears along each axis. Beyond it, wrong values may be smooth."""
    axes = np.concatenate([-np.eye(origin.size), np.eye(origin.size)])
    points = origin + _DISTANCES[:, None, None] * axes
    noisy = is_noise(log_density, points.reshape(-1, origin.size)).reshape(_DISTANCES.size, -1)
    reach = np.where(noisy.any(axis=0), _DISTANCES[noisy.argmax(axis=0)], np.inf)
    return origin - reach[: origin.size], origin + reach[origin.size :]


def straight_tails(log_density: LogDensity, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds beyond which the log density falls along a line, but floating point runs out.

    A Gamma(0.001, 0.001) prior has half of its mass below the smallest float.
    """
    axes = np.concatenate([-np.eye(origin.size), np.eye(origin.size)])
    points = origin * (axes == 0) + _FAR[:, None, None] * axes
    first, second, third, beyond = log_density(points.reshape(-1, origin.size)).reshape(4, -1)
    straight = np.isclose(first - second, second - third, 1e-6) & np.isfinite(third)
    reach = np.where(straight & (third < second - 1e-6) & np.isinf(beyond), _FAR[2], np.inf)
    return -reach[: origin.size], reach[origin.size :]


def log_ratios(log_density: LogDensity, points: np.ndarray, proposed: np.ndarray) -> np.ndarray:
    """Log importance weights, where an undefined one or a large one made of noise is zero."""
    log_weights = np.asarray(log_density(points)) - proposed
    finite = np.isfinite(log_weights)
    if finite.any():
        suspects = np.flatnonzero(
            finite & (log_weights > np.median(log_weights[finite]) + _SUSPECT_WEIGHT)
        )
        finite[suspects] = ~is_noise(log_density, points[suspects])
    return np.where(finite, log_weights, -np.inf)
