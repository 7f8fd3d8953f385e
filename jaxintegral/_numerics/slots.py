"""Constants of many models stacked along one axis, so that one compiled program serves them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import NDArray

T = TypeVar("T")
Numbers = Any  # a field of a record: a NumPy array or number on the host, a JAX array when traced
_SMALL = 256
_SHORTEST_TABLE, _LONG_TABLE = 64, 2**16
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree of its fields."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


@record
class Table:
    """A constant that lanes read a few rows of, so that none needs its own copy of the rest."""

    values: Numbers
    slot: Numbers = None  # set by `select`, which leaves the values stacked

    def __len__(self) -> int:
        return self.values.shape[0 if self.slot is None else 1]

    def whole(self) -> Array:
        """Every row, and after `stack` some rows of zeros."""
        return _in_slot(self.values, self.slot)

    def __getitem__(self, rows: ArrayLike) -> Array:
        """An absent row, numbered -1, reads the first."""
        values = jnp.asarray(self.values)
        if len(self) == 1:
            return jnp.broadcast_to(
                _in_slot(values, self.slot)[0], jnp.shape(rows) + values.shape[2:]
            )
        return pick(values, (_place(values, self.slot), jnp.maximum(rows, 0)))


def pick(values: Numbers, where: ArrayLike | tuple[ArrayLike | slice, ...]) -> Array:
    """Indexing without the checks, which cost as much again, for indices that are in range."""
    return jnp.asarray(values).at[where].get(**_IN_BOUNDS)


def padded_length(rows: int) -> int:
    """One of a few lengths, so that data of many lengths share a compiled program."""
    if rows <= 1:
        return rows
    step = max(1 << (rows - 1).bit_length(), _SHORTEST_TABLE)
    step = step if step <= _LONG_TABLE else step // 8
    return -(-rows // step) * step


def lookup(values: Sequence[object] | np.ndarray) -> NDArray[np.int32]:
    """Integers by model or by step, with zeros that let any few models share a program."""
    numbers = np.asarray(values, np.int32)
    padded = np.zeros((padded_length(len(numbers) + 1), *numbers.shape[1:]), np.int32)
    padded[: len(numbers)] = numbers
    return padded


def _padded(parts: Sequence[object], is_table: bool) -> np.ndarray:
    arrays = [np.asarray(part) for part in parts]
    # Models often share a large constant, which no lane should then have to gather.
    if arrays[0].size > _SMALL and all(np.array_equal(arrays[0], a) for a in arrays[1:]):
        arrays = arrays[:1]
    shape = [max(sizes) for sizes in zip(*{array.shape for array in arrays}, strict=True)]
    if is_table:
        shape[0] = padded_length(shape[0])
    if all(array.shape == tuple(shape) for array in arrays):
        return arrays[0][None] if len(arrays) == 1 else np.array(arrays)
    stacked = np.zeros((len(arrays), *shape), np.result_type(*{array.dtype for array in arrays}))
    for slot, array in enumerate(arrays):
        stacked[slot, ...][tuple(map(slice, array.shape))] = array
    return stacked


def _is_table(field: object) -> bool:
    return isinstance(field, Table)


def stack(records: Sequence[T]) -> T:
    """One record whose fields have a first axis of slots, and zeros where a model has less."""

    def join(*fields: Any) -> Table | np.ndarray:
        if _is_table(fields[0]):
            return Table(_padded([field.values for field in fields], True))
        return _padded(fields, False)

    return jax.tree.map(join, *records, is_leaf=_is_table)


def _place(values: Numbers, slot: ArrayLike) -> ArrayLike:
    """A field that is shorter than its stack repeats, as when data sets share it."""
    return 0 if len(values) == 1 else lax.rem(jnp.int32(slot), np.int32(len(values)))


def _in_slot(values: Numbers, slot: ArrayLike) -> Array:
    return values[0] if len(values) == 1 else pick(values, _place(values, slot))


def select(stacked: T, slot: ArrayLike = 0) -> T:
    """One model's record, from a stack."""
    return jax.tree.map(
        lambda field: (
            Table(field.values, slot) if isinstance(field, Table) else _in_slot(field, slot)
        ),
        stacked,
        is_leaf=_is_table,
    )
