"""Call compiled code on many points from the host, in batches that compile once."""

import functools
from collections.abc import Callable, Hashable
from types import MethodType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxintegral._numerics.slots import select, stack
from jaxintegral._staging.compiling import compiled, default_platform, interpreted

T = TypeVar("T")
_BATCH = 512
_NUMBERS_AT_ONCE = 2**21


def widening() -> int:
    """How many times as many lanes as a CPU the default device wants at once."""
    return 1 if default_platform() == "cpu" else 64


def map_lanes(function: Callable[..., T], cost: int, *arguments: object) -> T:
    """`vmap`, in groups small enough that memory does not grow with lanes times rows."""
    lanes = len(jax.tree.leaves(arguments)[0])
    group = 1 << (max(_NUMBERS_AT_ONCE * min(widening(), 8) // max(cost, 1), 1).bit_length() - 1)
    if group >= lanes:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda parts: function(*parts), arguments, batch_size=group)


def _apply(
    function: Callable[..., T], owner: Hashable, cost: int, stacked: object, arguments: tuple
) -> T:
    return map_lanes(functools.partial(function, owner, select(stacked)), cost, *arguments)


_on_the_data, _on_samples = compiled(0, 1, 2)(_apply), interpreted(0, 1, 2)(_apply)


def batched(
    method: Callable[..., object], constants: object, cost: int | None = None
) -> Callable[..., Any]:
    """A kernel's method as a function of NumPy arrays with a first axis of any length.

    One that reads the real data has a `cost`, and is worth compiling.
    """
    assert isinstance(method, MethodType)
    stacked = jax.device_put(stack([constants]))
    apply, cost = (_on_samples, 0) if cost is None else (_on_the_data, cost)
    size = _BATCH if cost < 2**16 else 64

    def call(*arguments: object) -> object:
        count = len(jax.tree.leaves(arguments)[0])
        parts = []
        for start in range(0, count, size):
            chosen = np.minimum(np.arange(start, start + size), count - 1)
            batch = jax.tree.map(lambda array, chosen=chosen: array[chosen], arguments)
            parts.append(apply(method.__func__, method.__self__, cost, stacked, batch))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

    return call


def in_batches(
    function: Callable[[np.ndarray], Array | np.ndarray], points: np.ndarray, size: int
) -> np.ndarray:
    """Apply a compiled function to batches of one shape, so that it compiles once."""
    padded = points[np.arange(-(-len(points) // size) * size) % len(points)]
    parts = [function(padded[start : start + size]) for start in range(0, len(padded), size)]
    return np.concatenate(parts)[: len(points)]
