"""The errors and the warning that the library raises."""

import os
import sys
import warnings
from typing import Any

import numpy as np


class ModelError(ValueError):
    """A model cannot be compared as it is written."""


class DataError(ValueError):
    """The data cannot be used as they are."""


class AccuracyWarning(UserWarning):
    """A number was returned, but it should not be trusted."""


class UnidentifiedError(ModelError, DataError):
    """The rows do not identify the parameters: either the model or the data may be at fault."""


def name_rows(faulty: Any, limit: int = 8) -> str:
    """Name the rows where a mask is true, counting from zero."""
    rows = np.flatnonzero(faulty)
    listed = ", ".join(str(row) for row in rows[:limit])
    more = f" and {rows.size - limit} more" if rows.size > limit else ""
    return f"row{'s' if rows.size > 1 else ''} {listed}{more}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame: Any = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
    # A fresh registry, because Python would otherwise warn only once for a line in a loop.
    warnings.warn_explicit(
        message,
        category,
        frame.f_code.co_filename,
        frame.f_lineno,
        module=frame.f_globals.get("__name__", "<unknown>"),
        registry={},
    )
