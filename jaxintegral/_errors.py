"""The errors and the warning that the library raises, and phrases for their messages."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

_DOUBTS_SHOWN = 6
DISTRUST = "Do not trust this result."

# A context variable and not `warnings.catch_warnings`, which changes the filters of every thread.
_gathered: contextvars.ContextVar[list[tuple[str, type[Warning]]] | None] = contextvars.ContextVar(
    "gathered", default=None
)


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


@contextlib.contextmanager
def gathering(*, quiet: bool = False) -> Iterator[list[str]]:
    """Hold back the text of each `AccuracyWarning`, for the result that it is about.

    The list is complete once the block ends. Other warnings go on to the caller, unless `quiet`.
    """
    doubts: list[str] = []
    caught: list[tuple[str, type[Warning]]] = []
    token = _gathered.set(caught)
    try:
        yield doubts
    finally:
        _gathered.reset(token)
        for message, category in dict.fromkeys(caught):
            if category is AccuracyWarning:
                doubts.append(message)
            elif not quiet:
                warn(message, category)


def warn_of_doubts(headline: str, doubts: list[str]) -> None:
    if doubts:
        warn("\n".join([headline, *abridged(doubts)]), AccuracyWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if (caught := _gathered.get()) is not None:
        caught.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep, contextlib.__file__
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
