"""Data frames of any library, and columns of dates."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_DATED = ("date", "datetime", "datetime64", "period")
_DURATIONS = ("timedelta", "timedelta64")


def as_frame(value: Any) -> pd.DataFrame | nw.DataFrame | None:
    """A frame that has `.columns` and `frame[name].to_numpy()`, or None if it is no data frame.

    A lazy frame is collected. One of pandas is left as it is, since its names need not be text.
    """
    if isinstance(value, pd.DataFrame):
        return value
    frame = nw.from_native(value, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    if isinstance(frame, nw.DataFrame):
        return frame
    if hasattr(value, "columns") and hasattr(value, "__arrow_c_stream__"):
        return nw.from_arrow(value, backend="pyarrow")
    return None


def is_lazy(value: object) -> bool:
    return isinstance(nw.from_native(value, pass_through=True), nw.LazyFrame)


def holds_dates(values: ArrayLike) -> bool:
    """Whether a column or an array holds dates, instants or durations."""
    return pd.api.types.infer_dtype(np.ravel(values), skipna=True) in _DATED + _DURATIONS


def _as_instants(values: ArrayLike) -> np.ndarray:
    """Dates as NumPy's own, in UTC, and durations likewise."""
    column = pd.Series(np.ravel(values))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.infer_dtype(column, skipna=True) in _DURATIONS:
        column = pd.to_timedelta(column)
    else:
        column = pd.to_datetime(column, utc=True).dt.tz_localize(None)
    return column.to_numpy().reshape(np.shape(values))


def as_days(values: ArrayLike) -> np.ndarray:
    """Dates as days since 1970, and durations as days. A missing one is NaN."""
    instants = _as_instants(values)
    elapsed = instants - np.datetime64("1970-01-01") if instants.dtype.kind == "M" else instants
    return elapsed / np.timedelta64(1, "D")
