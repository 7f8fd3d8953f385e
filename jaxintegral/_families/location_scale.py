"""Independent rows with a free location and scale, under the prior 1 / scale.

Two standard errors, ordered like the two training responses, determine an exact posterior draw
for any error law, and mN(z) = 1 / (2 |z1 - z2|).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._errors import DataError
from jaxintegral._families.base import (
    Family,
    FlatPriorFamily,
    Kernel,
    PosteriorPool,
    Sample,
    Setting,
    Trained,
)
from jaxintegral._families.structure import Linear, PriorForm, fit_prior, scale_collapses
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.laws import LocationScale, Parameters
from jaxintegral._numerics.slots import Numbers, record
from jaxintegral._numerics.streams import split
from jaxintegral._posterior.importance import importance_posterior


@record
class LocationScaleConstants:
    y: Numbers
    rows: Numbers
    df: Numbers
    log_jacobian: Numbers
    pool: PosteriorPool | None = None


@dataclass(frozen=True)
class LocationScaleKernel(Kernel[LocationScaleConstants]):
    """The working coordinates are the location and the log scale."""

    law: LocationScale

    def parameters(self, c: LocationScaleConstants, t: Array, rows: Array) -> Parameters:
        return t[0], t[1], *self.law.shape_parameters(c.df)

    def train(self, c: LocationScaleConstants, key: Array, z: Sample) -> Trained:
        y = self.law.straighten(z.y)[0]
        errors = self.law.errors.draw(split(key, 2), *self.law.shape_parameters(c.df))
        scale = jnp.abs((y[0] - y[1]) / (errors[0] - errors[1]))
        return Trained(jnp.stack([y.min() - scale * errors.min(), jnp.log(scale)]))

    def _log_density(self, c: LocationScaleConstants, t: Array, y: Array) -> Array:
        return (
            self.law.errors.log_prob((y - t[0]) * jnp.exp(-t[1]), *self.law.shape_parameters(c.df))
            - t[1]
        )

    def log_likelihood(self, c: LocationScaleConstants, t: Array) -> Array:
        terms = self._log_density(c, t, c.y)
        return c.log_jacobian + jnp.sum(jnp.where(jnp.arange(terms.size) < c.rows, terms, 0.0))

    def log_training_density(self, c: LocationScaleConstants, t: Array, z: Sample) -> Array:
        return jnp.sum(self._log_density(c, t, self.law.straighten(z.y)[0]))

    def for_size(self, size: int) -> "LocationScaleKernel | None":
        return self if size == self.size else None

    def log_training_marginal(self, c: LocationScaleConstants, z: Sample) -> Array:
        y = self.law.straighten(z.y)[0]
        return -jnp.log(2.0 * jnp.abs(y[0] - y[1]))


def _check_proper(name: str, y: np.ndarray, df: float) -> None:
    """The scale can shrink to zero around tied values unless the other rows forbid it."""
    tied = np.unique(y, return_counts=True)[1].max()
    if scale_collapses(y.size, tied, 1, df):
        raise DataError(
            f"Model {name!r}: the posterior is improper, because {tied} of the {y.size} values are "
            "equal, so the scale cannot be estimated. The data are constant or too coarsely "
            "rounded."
        )


def recognise(setting: Setting, linear: Linear) -> tuple[Family, PriorForm] | None:
    """The family, if all rows share one location and one scale."""
    model, law = setting.model, setting.model.law
    if not isinstance(law, LocationScale) or model.size != 2 or len(linear.offset) != 1:
        return None
    order = np.concatenate([linear.uses(0), linear.uses(1)])
    if sorted(order) != [0, 1] or linear.uses(0).size != 1 or linear.slopes[:, 2:].any():
        return None
    axes = linear.axes.arranged(order, linear.slopes[0, [0, 1], order], linear.offset[0, :2])
    if setting.size != 2 or np.isfinite(axes.working_box(model.low, model.high)).any():
        return None
    form = fit_prior(model, axes, lambda t: t[:, :0], np.arange(2) == order[1])
    if form is None:
        return None

    y, log_jacobian = law.straighten(model.y, np)
    df = {"student": linear.offset[0, -1], "cauchy": 1.0}.get(law.name, 1e300)
    _check_proper(model.name, y, df)
    constants = LocationScaleConstants(y, y.size, df, log_jacobian.sum())
    kernel = LocationScaleKernel(2, 2, y.size, law)
    description = f"exact: {law.name} rows with a free location and scale"
    family = FlatPriorFamily(model, axes, kernel, constants, description)

    middle = np.median(y)
    scale = np.abs(y - middle).mean()
    if law.name in ("student", "cauchy"):
        scale = np.median(np.abs(y - middle)) or scale
    posterior = importance_posterior(
        batched(kernel, "log_likelihood", constants),
        np.array([middle, np.log(scale)]),
        np.diag([scale, 1.0]) * 2.0 / np.sqrt(y.size),
        setting.points,
        setting.generator,
    )
    family.adopt(posterior, setting.generator, setting.points)
    return family, form
