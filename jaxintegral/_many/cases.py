"""The data sets of one call."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxintegral._errors import DataError, listed
from jaxintegral._inputs.data import Data, as_array, private_copy
from jaxintegral._inputs.frames import as_frame
from jaxintegral._inputs.options import Program


class Case(NamedTuple):
    programs: Mapping[str, Program]
    data: object


@dataclass(frozen=True)
class Cases:
    """`varying` has the entries that differ, each with a first axis of data sets."""

    labels: pd.Index
    at: Callable[[int], Case]
    varying: Mapping[str, np.ndarray | Sequence[object]]
    share_programs: bool = True

    def __len__(self) -> int:
        return len(self.labels)


def _names(over: object, data: Mapping[str, object]) -> list[str]:
    names = list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]
    known = [name for name in dict.fromkeys(map(str, names)) if name in data]
    if not names or len(known) < len(names):
        raise DataError(
            f"over must list some entries of the data, {listed(list(data), 12)}, but is {over!r}."
        )
    return known


def _labels(entries: Mapping[str, object], count: int) -> pd.Index:
    frames = {k: v for k, v in entries.items() if isinstance(v, pd.DataFrame | pd.Series)}
    indexes = [frame.index for frame in frames.values()] or [pd.RangeIndex(count)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(f"The frames {listed(list(frames))} label their data sets differently.")
    return indexes[0].rename("data set") if indexes[0].names == [None] else indexes[0]


def stacked_cases(programs: Mapping[str, Program], data: object, over: object) -> Cases:
    """The entries that `over` names have a first axis of data sets. A frame lends its index."""
    if not isinstance(data, Mapping):
        raise DataError(
            "With over=, data must map names to values, as in {'y': y} for an array or a frame y "
            f"with a row for each data set, but is a {type(data).__name__}."
        )
    names, entries = _names(over, data), private_copy(data)
    assert isinstance(entries, dict)
    taken = {k for name, f in programs.items() for k in Data(entries).arguments(name, f, False)}
    if unused := [name for name in names if name not in taken]:
        raise DataError(f"over names {listed(unused)}, which no model takes as an argument.")
    frames = {name: frame for name in names if (frame := as_frame(entries[name])) is not None}
    varying = {k: as_array(frames[k].to_numpy() if k in frames else entries[k]) for k in names}
    lengths = {
        name: len(value) if isinstance(value, list) or np.ndim(value) else 0
        for name, value in varying.items()
    }
    if len(set(lengths.values())) > 1 or not lengths[names[0]]:
        raise DataError(
            "The entries in over must have one first axis, with a place for each data set, but "
            f"their lengths are {lengths}."
        )

    def at(number: int) -> Case:
        return Case(programs, entries | {name: value[number] for name, value in varying.items()})

    return Cases(_labels({name: entries[name] for name in names}, lengths[names[0]]), at, varying)


def listed_cases(cases: Sequence[Case]) -> Cases:
    """From cases whose data are mappings with the same keys."""
    entries = [Data(case.data).entries() for case in cases]
    columns = {name: [each.get(name) for each in entries] for name in entries[0]}
    varying = {
        name: as_array(values)
        for name, values in columns.items()
        if not all(is_same(value, values[0]) for value in values)
    }
    # The package's own programs are built anew for each data set, and say from what.
    recipes = [[getattr(f, "_built_in", f) for f in case.programs.values()] for case in cases]
    labels = pd.RangeIndex(len(cases), name="data set")
    return Cases(labels, cases.__getitem__, varying, all(r == recipes[0] for r in recipes))


def is_same(first: object, second: object) -> bool:
    try:
        return first is second or np.array_equal(first, second)  # type: ignore[arg-type]
    except ValueError:  # as from containers of arrays
        return False
