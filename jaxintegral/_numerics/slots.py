"""Constants of many models stacked along one axis, so that one compiled program serves them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

T = TypeVar("T")
Numbers = Any  # a field of a record: a NumPy array or number on the host, a JAX array when traced
_SMALL = 256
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

    def __getitem__(self, rows: Any) -> Array:
        """An absent row, numbered -1, reads the first."""
        values = jnp.asarray(self.values)
        if len(self) == 1:
            return jnp.broadcast_to(_own(values, self.slot)[0], jnp.shape(rows) + values.shape[2:])
        slot = 0 if len(values) == 1 else self.slot
        return values.at[slot, jnp.maximum(rows, 0)].get(**_IN_BOUNDS)


def _padded(*parts: Any) -> NDArray[Any]:
    arrays = [np.asarray(part) for part in parts]
    # Models often share a large constant, which no lane should then have to gather.
    shared = arrays[0].size > _SMALL and all(np.array_equal(arrays[0], a) for a in arrays[1:])
    if len(arrays) == 1 or shared:
        return arrays[0][None]
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    stacked = np.zeros((len(arrays), *shape), np.result_type(*{array.dtype for array in arrays}))
    for slot, array in enumerate(arrays):
        stacked[slot, ...][tuple(map(slice, array.shape))] = array
    return stacked


def stack(records: Sequence[T]) -> T:
    """One record whose fields have a first axis of slots, and zeros where a model has less."""
    return jax.tree.map(_padded, *records)


def _own(values: Any, slot: Any) -> Any:
    return values[0] if len(values) == 1 else jnp.asarray(values).at[slot].get(**_IN_BOUNDS)


def select(stacked: T, slot: Any = 0) -> T:
    """One model's record, from a stack."""
    return jax.tree.map(
        lambda field: Table(field.values, slot) if isinstance(field, Table) else _own(field, slot),
        stacked,
        is_leaf=lambda field: isinstance(field, Table),
    )
