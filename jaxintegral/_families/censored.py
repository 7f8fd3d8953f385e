"""Censored or gated rows under an exact family, which trains. The likelihood is the program's."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families import program
from jaxintegral._families.base import Family, Kernel, PosteriorPool, Sample, Setting, Trained
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._numerics.axes import unlink
from jaxintegral._numerics.laws import Parameters
from jaxintegral._numerics.slots import Numbers, record


@record
class CensoredConstants:
    base: Any
    program: ProgramConstants
    axes: tuple[Numbers, ...]  # the fields of the base family's `Axes`, but its order inverted
    pool: PosteriorPool | None = None


@dataclass(frozen=True)
class CensoredKernel(Kernel[CensoredConstants]):
    """The working coordinates are those of the base family."""

    base: Kernel
    program: ProgramKernel

    one_slot_at_a_time: ClassVar[bool] = True

    def parameters(self, c: CensoredConstants, t: Array, rows: Array) -> Parameters:
        return self.base.parameters(c.base, t, rows)

    def train(self, c: CensoredConstants, key: Array, z: Sample) -> Trained:
        return self.base.train(c.base, key, z)

    def log_training_density(self, c: CensoredConstants, t: Array, z: Sample) -> Array:
        return self.base.log_training_density(c.base, t, z)

    def log_training_marginal(self, c: CensoredConstants, z: Sample) -> Array:
        return self.base.log_training_marginal(c.base, z)

    def log_likelihood(self, c: CensoredConstants, t: Array) -> Array:
        kind, origin, unit, shift, gain, places = c.axes
        x = origin + unit * unlink(kind, (t - shift) / gain, jnp)[0]
        return jnp.sum(self.program.functions.row_log_likelihood(c.program.program, x[places]))


def with_censoring(setting: Setting, base: Family) -> Family:
    """The family that trains like `base`, which took the recorded values for exact ones."""
    plain, axes = program.unfitted(setting), base.axes
    assert isinstance(plain.kernel, ProgramKernel)
    sizes = base.kernel.width, base.kernel.size, plain.kernel.cost
    kernel = CensoredKernel(*sizes, base.kernel.law, base.kernel, plain.kernel)
    fields = axes.kind, axes.origin, axes.unit, axes.shift, axes.gain, np.argsort(axes.order)
    constants = CensoredConstants(base.constants, plain.constants, fields)
    family = Family(base.model, axes, kernel, constants, base.description)

    start = plain.axes.working(axes.declared(base.quantiles(np.array([0.5]))))
    posterior = program.posterior_of(setting, plain, start)
    points = axes.working(plain.axes.declared(posterior.points))
    family.adopt(replace(posterior, points=points), setting.generator, setting.points)
    return family
