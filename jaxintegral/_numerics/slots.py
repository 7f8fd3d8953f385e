"""Constants of many models stacked along one axis, so that one compiled program serves them all."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np


def stack(constants: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """One array for each name, with a first axis of slots and zeros where a model has less."""
    stacked = {}
    for name in dict.fromkeys(name for own in constants for name in own):
        parts = {slot: np.asarray(own[name]) for slot, own in enumerate(constants) if name in own}
        if len(constants) == 1:
            stacked[name] = parts[0][None]
            continue
        shape = np.max([part.shape for part in parts.values()], axis=0).astype(int)
        stacked[name] = np.zeros(
            (len(constants), *shape), np.result_type(*{p.dtype for p in parts.values()})
        )
        for slot, part in parts.items():
            stacked[name][slot : slot + 1][(slice(None), *(slice(n) for n in part.shape))] = part
    return stacked


class Slot:
    """One model's constants inside a stack."""

    def __init__(self, stacked: Mapping[str, Any], index: Any = 0) -> None:
        self._stacked, self._index = stacked, index

    def __getitem__(self, name: str) -> Any:
        table = self._stacked[name]
        return table[0] if len(table) == 1 else jnp.asarray(table).at[self._index].get(**_IN_BOUNDS)

    def at(self, name: str, rows: Any) -> Any:
        """Some rows of a constant, without a copy of the rest in every lane."""
        table = jnp.asarray(self._stacked[name])
        if table.shape[1] == 1:
            return jnp.broadcast_to(self[name][0], jnp.shape(rows) + table.shape[2:])
        slot = 0 if len(table) == 1 else self._index
        return table.at[slot, jnp.maximum(rows, 0)].get(**_IN_BOUNDS)

    def length(self, name: str) -> int:
        return self._stacked[name].shape[1]


_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
