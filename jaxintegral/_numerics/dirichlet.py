"""Independent Dirichlet laws on the host. `block` numbers the law that each share belongs to."""

import numpy as np
from scipy import special

_STIRLING_FROM = 1e3


def log_gamma(x: np.ndarray) -> np.ndarray:
    """In extended precision, since for counts near 1e9 terms of 1e12 must cancel to a few units."""
    large = np.maximum(x, _STIRLING_FROM).astype(np.longdouble)
    series = 1.0 / (12.0 * large) - 1.0 / (360.0 * large**3)
    stirling = (large - 0.5) * np.log(large) - large + 0.5 * np.log(2.0 * np.pi) + series
    return np.where(x < _STIRLING_FROM, special.gammaln(x), stirling)


def log_integral(concentration: np.ndarray, block: np.ndarray) -> np.longdouble:
    """The logarithm of the normalising constant."""
    return log_gamma(concentration).sum() - log_gamma(np.bincount(block, concentration)).sum()


def log_totals(logs: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The log sum of each block, along the last axis. A block's shares lie side by side."""
    starts = np.flatnonzero(np.diff(block, prepend=-1))
    return np.logaddexp.reduceat(logs, starts, axis=-1) if block.size else logs


def normalised(logs: np.ndarray, block: np.ndarray) -> np.ndarray:
    return logs - log_totals(logs, block)[..., block]


def draw_log_gammas(shape: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Logarithms of Gamma(shape, 1) draws, which stay finite where the draws would underflow."""
    return np.log(generator.gamma(shape + 1.0)) - generator.exponential(size=shape.shape) / shape


def draw_logs(
    concentration: np.ndarray, block: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Log shares, with one draw in each row."""
    shape = np.broadcast_to(concentration, (count, block.size))
    return normalised(draw_log_gammas(shape, generator), block)
