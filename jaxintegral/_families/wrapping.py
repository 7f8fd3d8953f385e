"""A kernel that trains as another does, and has the fit of the program as it was written."""

from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

from jax import Array

from jaxintegral._families.base import Kernel, PosteriorPool, Sample, Trained
from jaxintegral._laws.base import Parameters, Window
from jaxintegral._numerics.slots import record

Added = TypeVar("Added")


@record
class Wrapped(Generic[Added]):
    base: Any  # the record of the kernel inside
    added: Added
    pool: PosteriorPool | None = None


@dataclass(frozen=True)
class WrappingKernel(Kernel[Wrapped[Added]]):
    """The working coordinates are those of the base family."""

    base: Kernel

    @classmethod
    def around(cls, base: Kernel, cost: int, **fields: object) -> Self:
        return cls(base.width, base.size, cost, base.law, base, **fields)

    @property
    def exact(self) -> bool:
        return self.base.exact

    @property
    def keeps_proper_priors(self) -> bool:
        return self.base.keeps_proper_priors

    @property
    def costly(self) -> bool:
        return self.base.costly

    @property
    def one_slot_at_a_time(self) -> bool:
        return self.base.one_slot_at_a_time

    @property
    def may_loop(self) -> bool:
        return self.base.may_loop

    @property
    def step_cost(self) -> int:
        return self.base.step_cost

    def lengthened(self, c: Wrapped[Added]) -> Wrapped[Added] | None:
        longer = self.base.lengthened(c.base)
        return None if longer is None else replace(c, base=longer)

    def parameters(self, c: Wrapped[Added], t: Array, rows: Array) -> Parameters:
        return self.base.parameters(c.base, t, rows)

    def row_laws(self, c: Wrapped[Added], key: Array, t: Array, rows: Array) -> Parameters:
        return self.base.row_laws(c.base, key, t, rows)

    def simulate(
        self, c: Wrapped[Added], key: Array, t: Array, rows: Array, window: Window | None = None
    ) -> Array:
        return self.base.simulate(c.base, key, t, rows, window)

    def train(self, c: Wrapped[Added], key: Array, z: Sample) -> Trained:
        return self.base.train(c.base, key, z)

    def log_likelihood(self, c: Wrapped[Added], t: Array) -> Array:
        return self.base.log_likelihood(c.base, t)

    def log_training_density(self, c: Wrapped[Added], t: Array, z: Sample) -> Array:
        return self.base.log_training_density(c.base, t, z)

    def estimate_log_marginal(self, c: Wrapped[Added], key: Array, z: Sample) -> Array:
        return self.base.estimate_log_marginal(c.base, key, z)
