"""What the fit of any program to the real data is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jax import Array

from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.batches import batched
from jaxintegral._reading.model import Model
from jaxintegral._reading.probing import Probe


class TiedSite(Protocol):
    @property
    def start(self) -> int: ...

    @property
    def free_shape(self) -> tuple[int, ...]: ...


class FreeKernel(Protocol):
    """A program's densities in free coordinates u. `c` is the record that goes with it."""

    @property
    def cost(self) -> int: ...

    @property
    def joint_sites(self) -> Sequence[TiedSite]: ...

    @property
    def free_order(self) -> Sequence[int]:
        """The working coordinate behind each free one, if no site is tied."""

    def log_joint(self, c: Any, u: Array) -> Array: ...

    def constrain(self, c: Any, u: Array) -> tuple[Array, Array]: ...

    def unconstrain(self, t: Array) -> Array: ...

    def with_proper_drawn(self, c: Any, key: Array, given: Array) -> Array: ...


@dataclass(frozen=True)
class Target:
    """One model's default posterior."""

    probe: Probe
    axes: Axes
    kernel: FreeKernel
    constants: object
    points: int  # the error should be about this to the power -1/2
    generator: np.random.Generator
    given_starts: np.ndarray  # working points from a user's own fit

    @property
    def model(self) -> Model:
        return self.probe.model

    def working(self, free: np.ndarray) -> np.ndarray:
        return batched(self.kernel.constrain, self.constants)(free)[0]
