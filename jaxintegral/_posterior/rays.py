"""Detect an improper density by following it to infinity along rays."""

import numpy as np

from jaxintegral._posterior.rounding import LogDensity

_DISTANCES = np.concatenate(
    [4.0 ** np.arange(-16, 1), 2.0 ** np.arange(1, 10), 8.0 ** np.arange(4, 12)]
)


def open_direction(
    log_density: LogDensity, origin: np.ndarray, directions: np.ndarray
) -> np.ndarray | None:
    """A direction, or its opposite, along which the mass does not die away."""
    directions = np.concatenate([directions, -directions])
    largest = np.abs(directions).max(axis=1, keepdims=True)
    directions = (directions / np.where(largest > 0, largest, 1.0))[largest[:, 0] > 0]
    points = origin + _DISTANCES[:, None, None] * directions
    values = np.asarray(log_density(points.reshape(-1, origin.size))).reshape(len(_DISTANCES), -1)
    for direction, along in zip(directions, values.T, strict=True):
        finite = np.isfinite(along)
        # Beyond the first overflow a program's arithmetic means nothing.
        stop = len(along) if finite.all() else int(finite.argmin())
        if not stop or _DISTANCES[stop - 1] < 16.0:
            continue
        mass = along[:stop] + np.log(_DISTANCES[:stop])  # in one octave of distance
        if mass[-1] > mass.max() - 0.5 and mass[-1] > mass[-2] - 0.1:
            return direction
    return None
