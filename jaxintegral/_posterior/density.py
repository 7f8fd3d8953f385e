"""A kernel's posterior density given the data, as functions of NumPy arrays of points.

Everything that explores it runs on the host, so an easy model costs one compilation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import numpy as np
from jax import Array

from jaxintegral._numerics import batches
from jaxintegral._numerics.slots import select, stack
from jaxintegral._posterior.rounding import safe_box, straight_tails
from jaxintegral._posterior.target import FreeKernel
from jaxintegral._staging.compiling import compiled

_NUMBERS_PER_CALL = 2**17
_WORTH_COMPILING = 2**25  # numbers read, above which values get a program without the gradient
_WORTH_OPTIMISING = 2**26


class Differentiable(Protocol):
    """A log density at points laid along the first axis. It is -inf wherever it is undefined."""

    def __call__(self, points: np.ndarray) -> np.ndarray: ...

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients, which are NaN where the value is not finite."""


@compiled(0)
def _values(kernel: FreeKernel, stacked: object, points: Array) -> tuple[Array, ...]:
    return (jax.vmap(functools.partial(kernel.log_joint, select(stacked)))(points),)


@compiled(0)
def _values_and_gradients(kernel: FreeKernel, stacked: object, points: Array) -> tuple[Array, ...]:
    log_joint = functools.partial(kernel.log_joint, select(stacked))
    return jax.vmap(jax.value_and_grad(log_joint))(points)


def in_calls(
    function: Callable[[np.ndarray], Sequence[Array]], points: np.ndarray, cost: int
) -> list[np.ndarray]:
    """Each output of a compiled function, from calls of one shape that suits a point's cost."""
    lanes = 1 << (int(np.clip(_NUMBERS_PER_CALL // max(cost, 1), 4, 128)).bit_length() - 1)
    lanes *= batches.widening() if len(points) > lanes else 1
    padded = points[np.arange(-(-len(points) // lanes) * lanes) % len(points)]
    calls = [function(padded[start : start + lanes]) for start in range(0, len(padded), lanes)]
    return [np.concatenate(parts)[: len(points)] for parts in zip(*calls, strict=True)]


class Density:
    """`kernel.log_joint` for one model, inside the box in which its arithmetic holds.

    `count` is about how many values will be wanted.
    """

    def __init__(self, kernel: FreeKernel, constants: object, count: int) -> None:
        self.kernel, self.stacked = kernel, jax.device_put(stack([constants]))
        self.cost: int = kernel.cost
        self._values = _values if count * self.cost > _WORTH_COMPILING else _values_and_gradients
        # What is known to come, and then all that has been read.
        self._work = count * self.cost
        self.low: np.ndarray | float = -np.inf
        self.high: np.ndarray | float = np.inf
        self._tails: tuple[np.ndarray | float, np.ndarray | float] = -np.inf, np.inf

    def fence(self, origin: np.ndarray) -> None:
        """Find the box, from an ordinary point."""
        self.low, self.high = safe_box(self, origin)
        self._tails = straight_tails(self, origin)

    def _call(
        self, program: Callable[..., Sequence[Array]], points: np.ndarray
    ) -> list[np.ndarray]:
        self._work += len(points) * self.cost
        quick = self._work < _WORTH_OPTIMISING
        call = functools.partial(program, self.kernel, self.stacked, quick=quick)
        values, *rest = in_calls(call, points, self.cost)
        inside = np.all((self.low < points) & (points < self.high), axis=1)
        return [np.where(inside & np.isfinite(values), values, -np.inf), *rest]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if np.any((points < self._tails[0]) | (points > self._tails[1])):
            return self.with_gradient(points)[0]
        return self._call(self._values, points)[0]

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.clip(points, *self._tails)
        values, gradients = self._call(_values_and_gradients, nearest)
        rise = np.sum(np.where(points == nearest, 0.0, gradients * (points - nearest)), axis=1)
        values = np.where(rise <= 0, values + rise, -np.inf)
        return values, np.where(np.isfinite(values)[:, None], gradients, np.nan)
