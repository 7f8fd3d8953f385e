"""The errors and the warning that the library raises, and phrases for their messages."""

import os
import sys
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

_DOUBTS_SHOWN = 6


class ModelError(ValueError):
    """A model cannot be compared as it is written."""


class DataError(ValueError):
    """The data cannot be used as they are."""


class AccuracyWarning(UserWarning):
    """A number was returned, but it should not be trusted."""


class UnidentifiedError(ModelError, DataError):
    """The rows do not identify the parameters: either the model or the data may be at fault."""


class UnobservedError(ModelError):
    """A program has no observed site."""


def name_rows(faulty: ArrayLike, limit: int = 8) -> str:
    """Name the rows where a mask is true, counting from zero."""
    rows = np.flatnonzero(faulty)
    listed = ", ".join(str(row) for row in rows[:limit])
    more = f" and {rows.size - limit} more" if rows.size > limit else ""
    return f"row{'s' if rows.size > 1 else ''} {listed}{more}"


def listed(names: Sequence[object], most: int = 3) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def abridged(doubts: list[str]) -> list[str]:
    """The first few doubts, and the number of the rest."""
    rest = len(doubts) - _DOUBTS_SHOWN
    return doubts[:_DOUBTS_SHOWN] + [f"And {rest:,} more."] * (rest > 0)


def warn_of_doubts(headline: str, doubts: list[str]) -> None:
    if doubts:
        warn("\n".join([headline, *abridged(doubts)]), AccuracyWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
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
