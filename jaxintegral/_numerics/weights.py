"""Summaries of a sample of positive weights, held as logarithms, on the host."""

from dataclasses import dataclass

import numpy as np

HEAVY_TAIL = 0.7  # the Pareto shape above which a mean converges too slowly to trust its error


@dataclass(frozen=True)
class WeightSummary:
    """The logarithm of the mean weight, its standard error, and how far to trust them."""

    log_mean: float
    error: float
    ess: float
    pareto_k: float
    variance_ess: float  # the effective size of the squared weights, from which the error comes


def summarise(log_weights: np.ndarray) -> WeightSummary:
    """Summarise independent weights. A weight of zero counts in the denominator."""
    top, count = log_weights.max(), log_weights.size
    if not np.isfinite(top):
        return WeightSummary(-np.inf, np.inf, 0.0, np.nan, 0.0)
    weights = np.exp(log_weights - top)
    squares = weights * weights
    total, second, fourth = weights.sum(), squares.sum(), np.einsum("i,i", squares, squares)
    ess = total**2 / second
    error = np.sqrt(max(count / ess - 1.0, 0.0) / (count - 1)) if count > 1 else np.inf
    return WeightSummary(
        top + np.log(total / count), error, ess, pareto_shape(weights), second**2 / fourth
    )


def pareto_shape(weights: np.ndarray) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights.

    The fit is that of Zhang and Stephens (2009), on the tail that Vehtari et al. (2024) choose for
    Pareto smoothed importance sampling.
    """
    length = int(min(weights.size / 5, 3 * np.sqrt(weights.size)))
    if length < 5:
        return np.nan
    largest = np.sort(np.partition(weights, -length - 1)[-length - 1 :])
    excess = largest[1:] - largest[0]
    excess = excess[excess > 1e-12 * largest[0]]
    if excess.size < 5:
        return 0.0 if largest[0] > 0 else np.inf  # a flat top, or nearly all zeros
    excess = np.maximum(excess / excess[-1], 1e-200)
    points = 30 + int(np.sqrt(excess.size))
    offsets = 1.0 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1.0 + offsets / (3.0 * excess[excess.size // 4])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    with np.errstate(all="ignore"):
        profile = np.nan_to_num(excess.size * (np.log(-rates / shapes) - shapes - 1.0), nan=-np.inf)
    mass = np.exp(profile - profile.max())
    return float(np.log1p(-(rates @ mass / mass.sum()) * excess).mean())


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def normalised_rows(log_weights: np.ndarray) -> np.ndarray:
    """Each row's, among its entries that are not NaN."""
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - np.fmax.reduce(log_weights, axis=1, keepdims=True))
        return weights / np.nansum(weights, axis=1, keepdims=True)


def quantiles(points: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of each coordinate of the weighted points, as (level, coordinate)."""
    by_column = []
    for column in points.T:
        order = np.argsort(column)
        mass = weights[order]
        by_column.append(np.interp(levels, np.cumsum(mass) - mass / 2, column[order]))
    return np.column_stack(by_column)


def resample(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Indices drawn systematically, which adds the least noise."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(
        cumulative, (np.arange(count) + generator.random()) / count * cumulative[-1]
    )
