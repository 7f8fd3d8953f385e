"""Cut the data, and the arrays that a program has fixed, to their first rows."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np

from jaxintegral._inputs.options import Program

Kept = Mapping[int, np.ndarray]  # by the length of an entry, the rows that it keeps


def holds_length(value: object, lengths: Sequence[int]) -> bool:
    """Whether some entry, at any depth, has one of these lengths."""
    if isinstance(value, Mapping):
        return any(holds_length(entry, lengths) for entry in value.values())
    if _length(value) in lengths:
        return True
    return _is_nested(value) and any(holds_length(part, lengths) for part in value)


def _length(value: Any) -> int:
    return (
        len(value) if getattr(value, "shape", ()) or isinstance(value, list | tuple | range) else 0
    )


def _is_nested(value: object) -> TypeGuard[Sequence[object]]:
    """Whether it is a list of arrays, such as one for each group."""
    return isinstance(value, list | tuple) and bool(value) and all(np.ndim(part) for part in value)


def kept_rows(blocks: Sequence[int], size: int, apart: bool) -> Kept:
    """Several samples grow in proportion.

    Where they come `apart`, an entry as long as them all lays them end to end, and is cut likewise.
    """
    total = sum(blocks)
    kept = {block: np.arange(max(round(block * size / total), 1)) for block in blocks}
    starts = np.cumsum(blocks) - blocks
    joined = np.concatenate([start + kept[n] for start, n in zip(starts, blocks, strict=True)])
    return kept | {total: joined if apart else np.arange(joined.size)}


def first_rows(value: object, kept: Kept) -> object:
    if isinstance(value, Mapping):
        return {key: first_rows(entry, kept) for key, entry in value.items()}
    if (rows := kept.get(_length(value))) is None:
        return [first_rows(part, kept) for part in value] if _is_nested(value) else value
    if isinstance(value, list | tuple | range):
        return [value[row] for row in rows]
    by_position: Any = getattr(value, "iloc", value)  # an array, a series or a frame
    return by_position[rows]


def with_first_rows(program: Program, kept: Kept) -> Program:
    """Cut the arrays that `functools.partial` has fixed. Short tuples there are settings."""
    if not isinstance(program, functools.partial):
        return program

    def cut(value: object) -> object:
        return first_rows(value, kept) if hasattr(value, "shape") else value

    keywords = {key: cut(value) for key, value in program.keywords.items()}
    shorter = functools.partial(program.func, *map(cut, program.args), **keywords)
    vars(shorter).update(vars(program))
    return shorter
