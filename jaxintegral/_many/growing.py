"""Simulated studies that grow, so that each size holds the rows of those before it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._errors import DataError
from jaxintegral._inputs.data import Data, as_array
from jaxintegral._inputs.frames import as_frame
from jaxintegral._many.cases import is_same

Simulate = Callable[[np.random.Generator, int], object]
Entries = dict[str, Any]


def _length(value: Any) -> int | None:
    has_rows = np.ndim(value) if isinstance(value, np.ndarray) else as_frame(value) is not None
    return len(value) if has_rows else None


def _rows(value: Any, rows: np.ndarray) -> object:
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows]
    frame = as_frame(value)
    return as_array(value)[rows] if frame is None else frame[rows].to_native()


class Growth:
    """Learns from a few examples which entries grow, and which of them are fixed by design."""

    def __init__(
        self, simulate: Simulate, sizes: list[int], generator: np.random.Generator
    ) -> None:
        self._examples = {size: Data(simulate(generator, size)).entries() for size in sizes}
        whole, twin = self._examples[sizes[-1]], Data(simulate(generator, sizes[-1])).entries()
        self._largest, least = sizes[-1], self._examples[sizes[0]]
        self._lengths = {k: _length(v) for k, v in whole.items() if _length(v) != _length(least[k])}
        self._fixed = [name for name in whole if is_same(whole[name], twin[name])]
        if len(sizes) > 1 and not set(self._lengths) - set(self._fixed):
            raise DataError(
                "Nothing random that `simulate` returns grows with n, so a study cannot be cut to "
                "its earlier sizes. Return one value for each unit, and count them in the analysis."
            )
        self._orders = {length: self._arrivals(length, least) for length in self._lengths.values()}

    def _arrivals(self, length: int | None, least: Entries) -> np.ndarray:
        """An order of the rows in which all groups grow together, however they are laid out."""
        assert length is not None
        whole = self._examples[self._largest]
        fixed = [
            k for k in self._fixed if self._lengths.get(k) == length and np.ndim(whole[k]) == 1
        ]
        groups = [whole[name] for name in fixed if set(whole[name]) == set(least[name])]
        by_group = pd.Series(np.zeros(length)).groupby(groups or [np.zeros(length)])
        return np.argsort((by_group.cumcount() + 0.5) / by_group.transform("size"), kind="stable")

    def cut(self, study: Any, size: int) -> object:
        """A study of the largest size, as it stood at an earlier one."""
        if size == self._largest:
            return study
        example, frame = self._examples[size], as_frame(study)
        entries = study if frame is None else frame
        kept = {}
        for name, length in self._lengths.items():
            if len(entries[name]) != length:
                raise DataError(f"`simulate` must give {name!r} one length for each n.")
            kept[name] = np.sort(np.asarray(self._orders[length])[: len(example[name])])
        if frame is not None:
            return _rows(study, next(iter(kept.values())))
        constants = {name: example[name] for name in self._fixed}
        return {**study, **constants, **{k: _rows(study[k], rows) for k, rows in kept.items()}}
