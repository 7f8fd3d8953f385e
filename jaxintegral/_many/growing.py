"""Simulated studies that grow, so that each size holds the rows of those before it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from jaxintegral._errors import DataError
from jaxintegral._inputs.data import Data, as_array
from jaxintegral._inputs.frames import as_frame
from jaxintegral._many.cases import is_same

Simulate = Callable[[np.random.Generator, int], object]
Entries = dict[str, Any]
_UNLIKE = 6.0  # standard errors, which chance does not reach among thousands of running sums
_BY_ROWS = (
    "A sequential design needs studies that grow by rows: return one value for each unit, with a "
    "column or an entry for each group, and covariates that do not depend on n. `fixed` holds as "
    "it is."
)


def _length(value: Any) -> int | None:
    has_rows = np.ndim(value) if isinstance(value, np.ndarray) else as_frame(value) is not None
    return len(value) if has_rows else None


def _rows(value: Any, rows: np.ndarray) -> object:
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows]
    frame = as_frame(value)
    return as_array(value)[rows] if frame is None else frame[rows].to_native()


def _differ_in_distribution(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """For one entry in two sets of studies, by the running sums of its ranks and their spread."""
    if len({np.shape(value) for value in (*first, *second)}) > 1:
        return True
    values = np.concatenate([np.ravel(value) for value in (*first, *second)])
    ranks = pd.Series(values).rank(pct=True).to_numpy().reshape(2, len(first), -1) - 0.5
    sums = np.cumsum(np.nan_to_num([ranks, np.abs(ranks)]), axis=-1)
    errors = np.sqrt(sums.var(axis=2, ddof=1).sum(axis=1) / len(first))
    reach = stats.t.isf(special.ndtr(-_UNLIKE), len(first) - 1) * errors + 1e-9
    return bool(np.any(np.abs(np.diff(sums.mean(axis=2), axis=1)[:, 0]) > reach))


class Growth:
    """Learns from a few examples which entries grow, and which of them are fixed by design."""

    def __init__(self, studies: Mapping[int, Sequence[object]]) -> None:
        """`studies` has those that were simulated at each size, the largest last."""
        sizes, self._studies = list(studies), studies
        self._examples = {size: Data(studies[size][0]).entries() for size in sizes}
        whole, *twins = (Data(study).entries() for study in studies[sizes[-1]])
        self._largest, least = sizes[-1], self._examples[sizes[0]]
        self._lengths = {k: _length(v) for k, v in whole.items() if _length(v) != _length(least[k])}
        self._fixed = [name for name in whole if all(is_same(whole[name], t[name]) for t in twins)]
        if len(sizes) > 1 and not set(self._lengths) - set(self._fixed):
            raise DataError(f"Nothing random that `simulate` returns grows with n. {_BY_ROWS}")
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

    def earlier(self, size: int) -> Sequence[object]:
        """The largest studies as they stood at a size, if they then look like those made for it."""
        fresh = self._studies[size]
        cut = [self._cut(study, size) for study in self._studies[self._largest]]
        ours, theirs = ([Data(study).entries() for study in each] for each in (cut, fresh))
        pairs = {
            name: [[each[name] for each in side] for side in (ours, theirs)] for name in ours[0]
        }
        changed = [name for name, pair in pairs.items() if not all(map(is_same, *pair))]
        for name in (name for name in changed if _differ_in_distribution(*pairs[name])):
            raise DataError(
                f"The first rows of {name!r} at n = {self._largest} are unlike what `simulate` "
                f"gives at n = {size}. {_BY_ROWS}"
            )
        return cut if changed else fresh

    def _cut(self, study: Any, size: int) -> object:
        """A study of the largest size, as it stood at an earlier one."""
        if size == self._largest:
            return study
        example, frame = self._examples[size], as_frame(study)
        entries = study if frame is None else frame
        kept = {}
        for name, length in self._lengths.items():
            if len(entries[name]) != length:
                raise DataError(f"`simulate` must give {name!r} one length for each n. {_BY_ROWS}")
            kept[name] = np.sort(np.asarray(self._orders[length])[: len(example[name])])
        if frame is not None:
            return _rows(study, next(iter(kept.values())))
        constants = {name: example[name] for name in self._fixed}
        return {**study, **constants, **{k: _rows(study[k], rows) for k, rows in kept.items()}}
