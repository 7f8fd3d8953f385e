"""Any family, restricted to a region of its coefficients."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from jaxintegral._errors import listed
from jaxintegral._families import program
from jaxintegral._families.base import Family, Region, Sample, Setting, Trained
from jaxintegral._families.wrapping import Wrapped, WrappingKernel
from jaxintegral._numerics.axes import IDENTITY

_DRAWS_FOR_A_MASS = 4


@dataclass(frozen=True)
class RestrictedKernel(WrappingKernel[Region]):
    constraints: int

    def train(self, c: Wrapped[Region], key: Array, z: Sample) -> Trained:
        return Trained(self.base.train_within(c.base, key, z, c.added, 1)[0])

    def estimate_log_marginal(self, c: Wrapped[Region], key: Array, z: Sample) -> Array:
        log_mass = self.base.train_within(c.base, key, z, c.added, _DRAWS_FOR_A_MASS)[1]
        return self.base.log_training_marginal(c.base, z) + log_mass


def _bounded_coefficients(setting: Setting) -> np.ndarray:
    """The improper coordinates that only add to the predictor, and have bounds."""
    model, linear = setting.model, setting.linear
    if linear is None:
        return np.zeros(model.size, bool)
    elsewhere = np.delete(linear.slopes, model.law.predictor_place, axis=1).any(axis=(0, 1))
    bounded = np.isfinite(model.low) | np.isfinite(model.high)
    return bounded & model.improper & ~elsewhere & (linear.axes.kind == IDENTITY)


def _without_bounds(setting: Setting, lifted: np.ndarray) -> Setting:
    model, probe = setting.model, copy.copy(setting.probe)
    low, high = np.where(lifted, -np.inf, model.low), np.where(lifted, np.inf, model.high)
    probe.model = replace(model, low=low, high=high)
    return replace(setting, probe=probe)


def _starts(setting: Setting, base: Family) -> np.ndarray:
    """The unrestricted centre, moved inside the bounds, and the generic point."""
    model = setting.model
    centre, above = base.axes.declared(base.quantiles(np.array([0.5, 0.7])))
    margin = np.minimum(np.abs(above - centre), (model.high - model.low) / 4)
    inside = np.clip(centre, model.low + margin, model.high - margin)
    return np.stack([inside, setting.probe.point])


def recognise(setting: Setting, unrestricted: Callable[[Setting], Family | None]) -> Family | None:
    """The family, if the model without the bounds of its coefficients has one that can."""
    model, lifted = setting.model, _bounded_coefficients(setting)
    if not lifted.any():
        return None
    base = unrestricted(_without_bounds(setting, lifted))
    if base is None:
        return None
    places = np.flatnonzero(lifted[base.axes.order])
    low, high = base.axes.working_box(model.low, model.high)
    region = Region(np.eye(model.size)[places], low[places], high[places])
    if not base.kernel.can_restrict(base.constants, region):
        return None
    kernel = RestrictedKernel.around(base.kernel, base.kernel.cost, constraints=places.size)
    names = listed([model.labels[index] for index in np.flatnonzero(lifted)])
    description = f"{base.description}, with bounds on {names}"
    constants = Wrapped(base.constants, region)
    family = Family(model, base.axes, kernel, constants, description, fitted_as_written=True)
    plain = program.unfitted(setting)
    posterior = program.posterior_of(setting, plain, base.axes, _starts(setting, base))
    # The base family was confirmed only where the posterior lies without the bounds.
    around = base.axes.declared(posterior.quantiles(np.array([0.01, 0.5, 0.99])))
    if setting.linear is None or not setting.linear.holds_at(around):
        return None
    family.adopt(posterior, setting.generator, setting.points)
    return family
