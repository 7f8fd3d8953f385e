"""The Bayes factors of a comparison as its rows come in."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxintegral._inputs.checks import is_integer, require
from jaxintegral._many import reruns
from jaxintegral._results.comparison import Comparison

_EXACT_PREFIXES, _NUTS_PREFIXES = 20, 6


def by_size(
    result: Comparison, sizes: Iterable[int] | None, headline: str
) -> dict[int, Comparison | None]:
    rows = result.rows_used
    if sizes is None:
        count = _EXACT_PREFIXES if result._engine.problem.exact else _NUTS_PREFIXES
        sizes = [-(-rows * step // count) for step in range(1, count + 1)]
    chosen = list(sizes) if isinstance(sizes, Iterable) else []
    valid = chosen and all(is_integer(size) and 0 < size <= rows for size in chosen)
    require(valid, "sizes", f"a sequence of integers from 1 to {rows}", sizes)
    return reruns.on_prefixes(result, sorted({int(size) for size in chosen}), headline)


def _rows_of(rerun: Comparison, against: str) -> pd.DataFrame:
    errors = np.hypot(rerun.mcse, rerun.mcse[against]) * (rerun.mcse.index != against)
    supported = rerun._table["supported"]
    columns = {
        "log_bayes_factor": rerun.log_evidence - rerun.log_evidence[against],
        "mcse": errors,
        "probability": rerun.probabilities,
        "trusted": supported & (supported[against] and not rerun.warnings),
        "exact": rerun.diagnostics["exact_factor"].notna(),
    }
    return pd.DataFrame(columns)


def accumulation(
    result: Comparison, sizes: Iterable[int] | None = None, *, against: str | None = None
) -> pd.DataFrame:
    """The table behind `plot.accumulation`, which says how the rows are cut.

    Args:
        result: The comparison. Its options are kept.
        sizes: Numbers of rows; by default up to 20 evenly spaced ones, or 6 if NUTS is needed.
        against: The model against which the Bayes factors are taken; by default the first.

    Returns:
        By number of rows and model: the "log_bayes_factor", its "mcse", the "probability", and
        whether they can be "trusted". "exact" marks a model that is crowded at that size, whose
        factor may jump where that ends. Rows that are too few for a comparison give NaN.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest(ji.datasets.normal_sample())
        >>> table = ji.accumulation(result, [5, 10, 15])
        >>> table["log_bayes_factor"].unstack().shape
        (3, 2)
    """
    if not isinstance(result, Comparison):
        raise TypeError(f"result must be a Comparison, but is a {type(result).__name__}.")
    name = result._table.index[0 if against is None else result._slot(against)]
    gap = (_rows_of(result, name) * np.nan).assign(trusted=False, exact=False)
    results = by_size(result, sizes, "Do not trust the rows in which 'trusted' is False.")
    tables = {size: _rows_of(rerun, name) if rerun else gap for size, rerun in results.items()}
    return pd.concat(tables, names=["rows"])
