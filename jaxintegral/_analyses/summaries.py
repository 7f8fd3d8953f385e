"""Data with the statistics that a paper prints. Normal models read nothing else of them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._errors import DataError
from jaxintegral._inputs.checks import is_number, require

_MOST_ROWS = 10**8


def _scores(count: int, power: int = 1) -> np.ndarray:
    """With mean 0 and standard deviation 1. Those of an even power are orthogonal to the others."""
    if count == 1:
        return np.zeros(1)
    values = special.ndtri((np.arange(count) + 0.5) / count) ** power
    return (values - values.mean()) / values.std(ddof=1)


def _by_sample(given: dict[str, object]) -> pd.DataFrame:
    """A row for each sample. One number stands for all, and mappings name the samples."""
    labelled = {k: dict(v) for k, v in given.items() if isinstance(v, Mapping | pd.Series)}
    labels = list(next(iter(labelled.values()), []))
    if any(set(values) != set(labels) for values in labelled.values()):
        raise DataError(f"{' and '.join(labelled)} name different groups.")
    given = given | {name: [values[k] for k in labels] for name, values in labelled.items()}
    try:
        arrays = [np.array(value, float, ndmin=1) for value in given.values()]
        table = np.column_stack(np.broadcast_arrays(*arrays))
    except (TypeError, ValueError):
        table = np.full((1, 1), np.nan)
    if table.shape[1:] != (len(given),) or not (table.size and np.isfinite(table).all()):
        raise DataError(
            f"{', '.join(given)} must each be a finite number, or hold one for every sample."
        )
    samples = pd.DataFrame(table, labels or range(1, len(table) + 1), list(given))
    sizes = samples["n"]
    whole = (sizes % 1 == 0).all() and sizes.min() >= 1 and 2 <= sizes.sum() <= _MOST_ROWS
    require(whole, "n", f"whole and positive, from 2 to {_MOST_ROWS:,} in all", given["n"])
    require((samples["sd"][sizes > 1] > 0).all(), "sd", "positive", given["sd"])
    return samples.astype({"n": int})


def _correlated(samples: pd.DataFrame, r: float) -> pd.DataFrame:
    require(is_number(r) and -1 < r < 1, "r", "strictly between -1 and 1", r)
    count = int(samples["n"].iloc[0])
    if len(samples) > 2 or samples["n"].nunique() > 1 or count < 3:
        raise DataError("With r, n is one number, of 3 pairs or more; mean and sd are of x and y.")
    if {"x", "y"} & set(samples.index):
        require(
            set(samples.index) == {"x", "y"}, "mean and sd", "of both x and y", samples.index[0]
        )
        samples = samples.loc[["x", "y"]]
    x = _scores(count)
    scores = np.column_stack([x, r * x + np.sqrt(1.0 - r**2) * _scores(count, 2)])
    columns = samples["mean"].to_numpy() + samples["sd"].to_numpy() * scores
    return pd.DataFrame(columns, columns=["x", "y"])


def _means_for(samples: pd.DataFrame, t: float) -> list[float]:
    require(is_number(t), "t", "a finite number", t)
    if len(samples) > 2:
        raise DataError(f"A t statistic is of one sample or two, but n has {len(samples)}.")
    spare = samples["n"] - 1
    if not spare.sum():
        raise DataError("A t statistic needs a sample of two values or more.")
    pooled = spare @ samples["sd"] ** 2 / spare.sum()
    return [t * np.sqrt(pooled * np.sum(1.0 / samples["n"])), 0.0][: len(samples)]


def from_summary(
    *,
    n: object,
    mean: object = None,
    sd: object = None,
    t: float | None = None,
    r: float | None = None,
) -> pd.DataFrame:
    """A frame with exactly these statistics, for the analyses of normal means and correlations.

    Under those models it gives the Bayes factors of the raw data. Under any other law, or with
    covariates or subjects, it does not.

    Args:
        n: The size of one sample; or of each, as a sequence or a mapping from their labels.
        mean: The mean of each sample.
        sd: The standard deviation of each, with the divisor n - 1; by default 1 beside t or r.
        t: In place of `mean`: the t statistic of one sample against zero, or that of the first of
            two less the second, with a pooled variance.
        r: The correlation of n pairs.

    Returns:
        The column "y", with "group" for several samples, which count from 1 unless they have
        labels; or with r, the columns "x" and "y".

    Example:
        >>> import jaxintegral as ji
        >>> frame = ji.from_summary(n=[12, 15], mean=[5.1, 6.4], sd=[1.2, 1.4])
        >>> frame.groupby("group", observed=True)["y"].mean().round(6).tolist()
        [5.1, 6.4]
    """
    if t is not None and not (mean is None and r is None):
        raise DataError("t stands for the means, so it excludes both mean and r.")
    if t is None and r is None and (mean is None or sd is None):
        raise DataError("Beside n, give both mean and sd; or t; or r.")
    samples = _by_sample(
        {"n": n, "mean": 0.0 if mean is None else mean, "sd": 1.0 if sd is None else sd}
    )
    if r is not None:
        return _correlated(samples, r)
    if t is not None:
        samples["mean"] = _means_for(samples, t)
    rows = samples.itertuples(index=False)
    frame = pd.DataFrame(
        {"y": np.concatenate([row.mean + row.sd * _scores(row.n) for row in rows])}
    )
    if len(samples) > 1:
        frame["group"] = pd.Categorical(samples.index.repeat(samples["n"]), samples.index)
    return frame
