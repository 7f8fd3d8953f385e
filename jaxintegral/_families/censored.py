"""Censored or gated rows under a family that trains. The likelihood is the program's."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families import program
from jaxintegral._families.base import Family, Proposer, Sample, Setting, Unseen
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._families.wrapping import Wrapped, WrappingKernel
from jaxintegral._numerics.axes import unlink
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._numerics.slots import Numbers, record


@record
class AsWritten:
    program: ProgramConstants
    axes: tuple[Numbers, ...]  # the fields of the base family's `Axes`, but its order inverted


@dataclass(frozen=True)
class CensoredKernel(WrappingKernel[AsWritten]):
    program: ProgramKernel

    one_slot_at_a_time = True

    @property
    def averages(self) -> bool:
        return self.base.averages

    def log_averaged_density(self, c: Wrapped[AsWritten], key: Array, t: Array, z: Unseen) -> Array:
        log_density = self.base.log_averaged_density(c.base, key, t, z)
        return log_density + self.base.log_unpooled_prior(c.base, t)

    def can_propose(self, c: Wrapped[AsWritten], region: Region) -> bool:
        return self.base.can_propose(c.base, region)

    def proposer(self, c: Wrapped[AsWritten], z: Sample, region: Region) -> Proposer:
        return self.base.proposer(c.base, z, region)

    def log_likelihood(self, c: Wrapped[AsWritten], t: Array) -> Array:
        kind, origin, unit, shift, gain, places = c.added.axes
        x = origin + unit * unlink(kind, (t - shift) / gain, jnp)[0]
        terms = self.program.functions.row_log_likelihood(c.added.program.program, x[places])
        return jnp.sum(terms)


def with_censoring(setting: Setting, base: Family) -> Family:
    """The family that trains like `base`, whose kernel takes the recorded values for exact ones."""
    plain, axes = program.unfitted(setting), base.axes
    kernel = CensoredKernel.around(base.kernel, plain.kernel.cost, program=plain.kernel)
    fields = axes.kind, axes.origin, axes.unit, axes.shift, axes.gain, np.argsort(axes.order)
    constants = Wrapped(base.constants, AsWritten(plain.constants, fields))
    family = Family(base.model, axes, kernel, constants, base.description)
    if base.fitted_as_written and base.posterior:
        posterior = replace(base.posterior)
    else:
        start = axes.declared(base.quantiles(np.array([0.5])))
        posterior = program.posterior_of(setting, plain, axes, start)
    family.adopt(posterior, setting.generator, setting.points)
    return family
