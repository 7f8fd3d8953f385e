"""Evenly spread points of the unit cube, for integrals on the host."""

import functools

import numpy as np

REPLICATES = 8


@functools.lru_cache(maxsize=64)
def _sobol(count: int, dimension: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import, and the exact families never need it

    return qmc.Sobol(dimension, rng=0).random(count)


def even_points(count: int, dimension: int, generator: np.random.Generator) -> np.ndarray:
    """`REPLICATES` random shifts of one Sobol set, end to end; their spread gives the error."""
    shifts = generator.random((REPLICATES, 1, dimension))
    points = (_sobol(count // REPLICATES, dimension) + shifts) % 1.0
    return np.clip(points.reshape(count, dimension), 1e-15, 1.0 - 1e-15)
