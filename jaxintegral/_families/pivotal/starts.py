"""Where the modes of a linear model with heavy tails lie, and whether it has a posterior at all."""

import numpy as np

from jaxintegral._errors import DataError
from jaxintegral._reading.structure import scale_collapses

_SUBSET_STARTS = 40
_DISTINCT_MODES = 4


def _climb(y: np.ndarray, design: np.ndarray, df: float, weights: np.ndarray) -> np.ndarray | int:
    """(log scale, coefficients) by EM for Student errors; or the rows fitted exactly."""
    rounding, scale = 64 * np.finfo(float).eps * np.abs(y).max(), np.inf
    for _ in range(300):
        basis, upper = np.linalg.qr(design * np.sqrt(weights)[:, None])
        fit = np.linalg.solve(upper, basis.T @ (y * np.sqrt(weights)))
        squares, previous = (y - design @ fit) ** 2, scale
        scale = np.sqrt(weights @ squares / weights.sum())
        if scale <= rounding:
            return int(np.count_nonzero(squares <= len(y) * rounding**2))
        if abs(scale / previous - 1.0) < 0.003:
            break
        weights = (1.0 + 1.0 / df) / (1.0 + squares / scale**2 / df)
    return np.append(np.log(scale), fit)


def _refuse_ties(name: str, y: np.ndarray, df: float) -> None:
    tied = np.unique(y, return_counts=True)[1].max()
    if scale_collapses(y.size, tied, 1, df):
        raise DataError(
            f"Model {name!r}: the posterior is improper, because {tied} of the {y.size} values are "
            "equal, so the scale cannot be estimated. The data are constant or too coarsely "
            "rounded."
        )


def local_fits(
    name: str, y: np.ndarray, design: np.ndarray, df: float, generator: np.random.Generator
) -> np.ndarray:
    """Rows of (log scale, coefficients), the likeliest first, for tails of index `df`.

    Outliers may hold a mode of their own, so small subsets of the rows lead to the others.
    """
    rows, count = design.shape
    if count == 1 and not np.ptp(design):
        _refuse_ties(name, y, df)
    starts = [np.ones(rows)]
    for _ in range(_SUBSET_STARTS if np.isfinite(df) and rows > count else 0):
        chosen = generator.choice(rows, count + 1, replace=False)
        residuals = y - design @ np.linalg.lstsq(design[chosen], y[chosen])[0]
        starts.append(1.0 / (1.0 + residuals**2 / (np.median(residuals**2) or 1.0)))
    climbs = [_climb(y, design, df, start) for start in starts]
    climbs.append(_climb(y, design, np.inf, starts[0]))
    exact = max((result for result in climbs if isinstance(result, int)), default=0)
    if scale_collapses(rows, exact, count, df):
        raise DataError(
            f"Model {name!r}: the posterior is improper, because the model fits too many of the "
            "rows exactly. The data are too few, constant or too coarsely rounded."
        )
    fits = np.stack([result for result in climbs if not isinstance(result, int)])
    means, scales = fits[:, 1:] @ design.T, np.exp(fits[:, :1])
    tails = min(df, 1e6)
    misfit = (tails + 1) / 2 * np.log1p(((y - means) / scales) ** 2 / tails) + fits[:, :1]
    kept: list[int] = []
    for index in np.argsort(misfit.sum(axis=1)):
        if all(np.abs(means[index] - means[other]).max() > scales[other, 0] for other in kept):
            kept.append(index)
    return fits[kept[:_DISTINCT_MODES]]
