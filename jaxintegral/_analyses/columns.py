"""The user's columns as plain values. Rows count from zero by position, whatever the index says."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxintegral._errors import DataError, listed, name_rows, warn
from jaxintegral._inputs.frames import as_days, holds_dates

_NUMERIC_KINDS = ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty")
_WRITTEN_NUMBER = r"\s*[-+\u2212$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*"


def _only_column(
    frame: pd.DataFrame | nw.DataFrame | nw.LazyFrame, subject: str
) -> pd.Series | nw.Series:
    names = list(frame.columns)
    if len(names) != 1:
        raise DataError(
            f"{subject} must hold one value for each row, but has the columns {listed(names, 8)}."
        )
    return (frame.collect() if isinstance(frame, nw.LazyFrame) else frame)[names[0]]


def _from_narwhals(series: nw.Series) -> pd.Series:
    """Through a list, since a conversion to pandas would need pyarrow."""
    values = series.to_list()
    if isinstance(series.dtype, nw.Enum):
        return pd.Series(pd.Categorical(values, list(series.dtype.categories), ordered=True))
    return pd.Series(values, dtype="category" if series.dtype == nw.Categorical else object)


def _from_ordered_dictionary(values: Any) -> pd.Series | None:
    """Arrow's ordered levels, whether a table, an array or a column of pandas holds them."""
    arrow = nw.to_native(values, pass_through=True)
    if isinstance(getattr(arrow, "dtype", None), pd.ArrowDtype):
        arrow = pd.Series(arrow).array.__arrow_array__()
    if hasattr(arrow, "to_pandas") and getattr(getattr(arrow, "type", None), "ordered", False):
        return pd.Series(arrow.to_pandas())
    return None


def as_column(values: Any, subject: str) -> pd.Series:
    """One value for each row, from a sequence, an array, or a column of any frame."""
    if not isinstance(values, pd.DataFrame | pd.Series):
        values = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(values, pd.DataFrame | nw.DataFrame | nw.LazyFrame):
        values = _only_column(values, subject)
    if (declared := _from_ordered_dictionary(values)) is not None:
        return declared
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        column = pd.Series(values).reset_index(drop=True)
    elif isinstance(values, nw.Series):
        column = _from_narwhals(values)
    else:
        array = np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)
        if np.ma.is_masked(values):
            array = np.where(np.ma.getmaskarray(values), np.array(None), array)
        if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
            fault = f"has the shape {array.shape}" if array.ndim else f"is {values!r}"
            raise DataError(f"{subject} must hold one value for each row, but {fault}.")
        column = pd.Series(array.reshape(-1))
    if column.dtype == object:  # a list may hold arrays of one element, such as JAX's scalars
        column = column.map(lambda v: v.item() if getattr(v, "shape", None) in ((), (1,)) else v)
    return column


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column.dropna(), skipna=True) in _NUMERIC_KINDS


def is_boolean(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column.dropna(), skipna=True) == "boolean"


def is_dated(column: pd.Series) -> bool:
    """Whether the values are dates or durations, and not declared to be levels."""
    return not isinstance(column.dtype, pd.CategoricalDtype) and holds_dates(column.dropna())


def in_days(column: pd.Series) -> pd.Series:
    """Durations as days, and dates as days since 1970. Other columns stay as they are."""
    return pd.Series(as_days(column), column.index) if is_dated(column) else column


def is_binary(values: ArrayLike) -> bool:
    """Whether the values that are present are 0 and 1, and both."""
    return set(pd.Series(values).dropna().unique()) == {0, 1}


def looks_numeric(column: pd.Series) -> bool:
    """Whether most of the distinct values of a text column are numbers in some notation."""
    distinct = pd.Series(column.dropna().unique()).astype(str)
    return bool(distinct.str.fullmatch(_WRITTEN_NUMBER).mean() > 0.5)


def refuse(faulty: pd.Series, subject: str, fault: str, advice: str) -> None:
    """Raise a `DataError` if there are any `faulty` values, whose index holds their rows."""
    if len(faulty):
        rows = name_rows(np.bincount(faulty.index))
        first = faulty.head(1).tolist()[0]
        raise DataError(f"{subject} {fault} in {rows} (the first is {first!r}). {advice}")


def as_numbers(
    column: pd.Series, subject: str, advice: str = "Convert it to numbers."
) -> pd.Series:
    """Float64, with NaN where a value is missing. Text and infinities are refused."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not is_numeric(column):
        if is_dated(column):
            raise DataError(f"{subject} holds dates or durations. Convert it to numbers.")
        present = column.dropna().astype(str)
        unreadable = present[pd.to_numeric(present, errors="coerce").isna()]
        faulty = unreadable if len(unreadable) else present
        refuse(faulty, subject, "holds text, or other values that are not numbers,", advice)
    numbers = column.dropna().astype(np.float64).reindex(column.index)
    refuse(numbers[np.isinf(numbers)], subject, "is infinite", "Mend or remove those rows.")
    return numbers


def read_numbers(values: object, subject: str) -> pd.Series:
    return as_numbers(as_column(values, subject), subject)


def check_counts(numbers: pd.Series, subject: str) -> None:
    faulty = numbers[(numbers < 0) | (numbers % 1 > 0)]
    refuse(faulty, subject, "is negative or fractional", "Counts are whole numbers from 0.")


def check_not_empty(rows: int, dropped: int, subject: str) -> None:
    if not rows:
        cause = f": all {dropped} rows have a missing value" if dropped else ""
        raise DataError(f"{subject} is empty{cause}.")


def is_constant(values: ArrayLike, magnitude: float = 0.0) -> bool:
    """Whether values differ by rounding at most, if they were computed at this `magnitude`."""
    values = np.asarray(values)
    return bool(np.ptp(values) <= 4 * np.finfo(float).eps * max(np.abs(values).max(), magnitude))


def check_spread(values: pd.Series | np.ndarray, subject: str, magnitude: float = 0.0) -> None:
    """Refuse a sample that says nothing about a scale."""
    if len(values) < 2:
        raise DataError(f"{subject} has one value, too few to estimate a scale. Add rows.")
    if is_constant(values, magnitude):
        raise DataError(
            f"{subject} is constant: all {len(values)} values equal {np.asarray(values)[0]:g}, so "
            "nothing is left to estimate a scale."
        )


def announce_dropped(dropped: int, total: int, columns: Mapping[str, pd.Series]) -> None:
    if dropped:
        names = ", ".join(repr(name) for name, column in columns.items() if column.isna().any())
        warn(f"Dropped {dropped} of {total} rows for every model, for missing values in {names}.")
