"""Find the arrays among a program's arguments, and alter them to see what depends on them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._reading.reader import Reader
from jaxintegral._reading.trace import Trace

_MOST_COLUMNS = 64

Path = tuple[Any, ...]  # the keys that lead from the arguments to an array
Alteration = Callable[[np.ndarray], np.ndarray]


def with_one_altered(values: np.ndarray, place: int) -> np.ndarray:
    """The element at a flat place, moved towards the far end of the values' range."""
    altered, low, high, value = values.copy(), values.min(), values.max(), values.flat[place]
    if values.dtype.kind == "b":
        altered.flat[place] = not value
    elif low == high:
        altered.flat[place] = low - 1 if low >= 1 else low + 1
    else:
        far = low if value - low > high - value else high
        altered.flat[place] = 0.95 * far + 0.05 * value if values.dtype.kind == "f" else far
    return altered


def with_all_altered(values: np.ndarray) -> np.ndarray:
    """Other values of the same kind, in another order and with another sum."""
    altered, low, high = np.roll(values, 1), np.nanmin(values), np.nanmax(values)
    if values.dtype.kind == "f" and low < high:
        return 0.75 * altered + 0.15 * low + 0.1 * high
    return with_one_altered(altered, int(np.argmax(altered)))


def arrays_in(value: object, path: Path = ()) -> Iterator[tuple[Path, np.ndarray]]:
    """Every numeric array among the arguments, also inside mappings, lists and frames."""
    if isinstance(value, pd.Series):
        value = value.to_numpy()
    if isinstance(value, dict | pd.DataFrame):
        for key, part in value.items():
            yield from arrays_in(part, (*path, key))
    elif isinstance(value, list):
        for index, part in enumerate(value):
            yield from arrays_in(part, (*path, index))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "bif" and value.size:
        yield path, value


def columns_of(path: Path, value: np.ndarray) -> list[tuple[Path, np.ndarray]]:
    """The short side of a matrix, since one column may be the response and another a covariate."""
    if value.ndim != 2 or not 1 < min(value.shape) <= _MOST_COLUMNS:
        return [(path, value)]
    whole = slice(None)
    places = [(whole, k) if len(value) >= value.shape[1] else k for k in range(min(value.shape))]
    return [((*path, place), value[place]) for place in places]


def _altered_at(value: Any, path: Path, alteration: Alteration) -> Any:
    if not path:
        return alteration(np.asarray(value))
    value = value.copy()
    value[path[0]] = _altered_at(value[path[0]], path[1:], alteration)
    return value


def rerun(
    reader: Reader, paths: Sequence[Path], alteration: Alteration = with_all_altered
) -> Trace | None:
    """The trace with some arrays altered, or None if the program rejects their values."""
    alter = functools.partial(_altered_at, alteration=alteration)
    try:
        return reader.trace(functools.reduce(alter, paths, reader.arguments))
    except Exception:
        return None
