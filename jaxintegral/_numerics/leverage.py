"""Rows whose covariates lie so far from the others that they alone decide a coefficient.

Under Jeffreys' prior such a row puts a narrow spike where its predictor is near zero. The spike is
a mode of the posterior, and the one that a fit finds first.
"""

import numpy as np

_FAR = 20.0  # in standard deviations of the other rows
_DECISIVE = 0.9  # share of the information along some direction
_FEWEST_VALUES, _ROWS_FOR_EACH_COLUMN = 6, 4


def _far_in(column: np.ndarray) -> np.ndarray:
    """Judged among distinct values, so that a code for missing ones counts once."""
    values = np.unique(np.round(column / (np.abs(column).max() or 1.0), 14))
    if values.size < _FEWEST_VALUES:
        return np.zeros(column.size, bool)
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75]) * np.abs(column).max()
    return np.abs(column - middle) > _FAR * (high - low) / 1.35


def far_rows(design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A mask over distinct rows, each of which occurs `counts` times. The others have full rank."""
    rows, width = design.shape
    if not width or rows < _ROWS_FOR_EACH_COLUMN * width:
        return np.zeros(rows, bool)
    basis = np.linalg.qr(design * np.sqrt(counts)[:, None])[0]
    leverage = np.sum(basis**2, axis=1)
    alone = leverage * rows > _FAR**2 * (1.0 - leverage)
    essential = leverage > 1.0 - 1e-10  # such as the only row of a level
    far = np.any([_far_in(column) for column in design.T], axis=0)
    far |= alone & ~essential & (leverage > _DECISIVE)
    if not far.any() or np.linalg.norm(basis[far], 2) ** 2 < _DECISIVE:
        return np.zeros(rows, bool)
    rest = design[~far & (counts > 0)]
    full = np.linalg.matrix_rank(rest / (np.abs(rest).max(axis=0, initial=0.0) + 1e-300)) == width
    return far & full


def about_far_rows(rows: str) -> str:
    """The doubt, given the names of the rows of the data."""
    return (
        f"the covariates of {rows} lie so far from the others that this leverage alone can decide "
        "a coefficient and its prior. Look for a typing error or a code for a missing value; "
        "otherwise transform the covariate, or report the result without such rows too"
    )
