"""Linear models with symmetric errors that are not normal, under the prior 1 / scale.

A minimal sample has one row more than there are coefficients. Standard errors for those rows, with
the sign that makes the scale positive, then determine an exact posterior draw, and
mN(z) = 1 / (2 |det [z, design]|).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._errors import DataError, counted
from jaxintegral._families.base import (
    Family,
    FlatPriorFamily,
    Kernel,
    PosteriorPool,
    Sample,
    Setting,
    Trained,
)
from jaxintegral._families.normal import arrange
from jaxintegral._families.structure import (
    Linear,
    PriorForm,
    constant_in,
    fit_prior,
    scale_collapses,
)
from jaxintegral._numerics import linalg
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.laws import LocationScale, Parameters
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import split
from jaxintegral._posterior.importance import LogDensity, Posterior, Proposal, importance_posterior

_SUBSET_STARTS = 40
_SYMMETRIC = ("laplace", "logistic", "cauchy", "student")


def _least_squares(response: Array, design: Array) -> tuple[Array, Array]:
    lower = linalg.triangle(jnp.column_stack([response, design]))
    fit = linalg.solve_lower(lower[1:, 1:], lower[1:, 0])
    return fit, response - jnp.sum(design * fit, axis=1)


@record
class RobustConstants:
    table: Table
    data: Numbers
    rows: Numbers
    df: Numbers
    active: Numbers
    log_constant: Numbers
    pool: PosteriorPool | None = None


@dataclass(frozen=True)
class RobustKernel(Kernel[RobustConstants]):
    """The working coordinates are the log scale and the coefficients."""

    law: LocationScale

    def parameters(self, c: RobustConstants, t: Array, rows: Array) -> Parameters:
        table = c.table[rows]  # columns: offset, log of the known factor of the scale, design
        mean = table[:, 0] + jnp.sum(table[:, 2:] * t[1:], axis=1)
        return mean, table[:, 1] + t[0], *self.law.shape_parameters(c.df)

    def _matrix(self, c: RobustConstants, z: Sample) -> Array:
        table = c.table[z.rows]
        rows = jnp.column_stack([z.y - table[:, 0], table[:, 2:]]) * jnp.exp(-table[:, 1:2])
        return jnp.where(z.present[:, None], rows, 0.0)

    def _log_density(self, c: RobustConstants, t: Array, matrix: Array, present: Array) -> Array:
        errors = (matrix[:, 0] - jnp.sum(matrix[:, 1:] * t[1:], axis=1)) * jnp.exp(-t[0])
        terms = self.law.errors.log_prob(errors, *self.law.shape_parameters(c.df)) - t[0]
        return jnp.sum(jnp.where(present, terms, 0.0))

    def train(self, c: RobustConstants, key: Array, z: Sample) -> Trained:
        matrix = self._matrix(c, z)
        errors = (
            self.law.errors.draw(split(key, self.size), *self.law.shape_parameters(c.df))
            * z.present
        )
        fit, residuals = _least_squares(matrix[:, 0], matrix[:, 1:])
        noise, rest = _least_squares(errors, matrix[:, 1:])
        signed_scale = jnp.sum(residuals * rest) / jnp.sum(rest * rest)
        return Trained(jnp.append(jnp.log(jnp.abs(signed_scale)), fit - signed_scale * noise))

    def log_likelihood(self, c: RobustConstants, t: Array) -> Array:
        present = jnp.arange(len(c.data)) < c.rows
        return c.log_constant + self._log_density(c, t, c.data, present)

    def log_training_density(self, c: RobustConstants, t: Array, z: Sample) -> Array:
        return self._log_density(c, t, self._matrix(c, z), z.present)

    def log_training_marginal(self, c: RobustConstants, z: Sample) -> Array:
        return -np.log(2.0) - linalg.log_diagonal(linalg.triangle(self._matrix(c, z)), c.active)


def _climb(data: np.ndarray, df: float, weights: np.ndarray) -> Proposal | int:
    """A local mode by EM for Student errors; or, if the scale collapses, the rows fitted."""
    y, design = data[:, 0], data[:, 1:]
    rounding, scale = 64 * np.finfo(float).eps * np.abs(y).max(), np.inf
    for _ in range(300):
        basis, upper = np.linalg.qr(design * np.sqrt(weights)[:, None])
        fit = np.linalg.solve(upper, basis.T @ (y * np.sqrt(weights)))
        squares, previous = (y - design @ fit) ** 2, scale
        scale = np.sqrt(weights @ squares / weights.sum())
        if scale <= rounding:
            return int(np.count_nonzero(squares <= len(y) * rounding**2))
        if abs(scale / previous - 1.0) < 0.003:
            break
        weights = (1.0 + 1.0 / df) / (1.0 + squares / scale**2 / df)
    root = np.eye(data.shape[1]) / np.sqrt(len(data))
    root[1:, 1:] = scale * np.linalg.inv(upper)
    return Proposal(np.append(np.log(scale), fit), 1.5 * root)


def _modes(
    name: str, data: np.ndarray, df: float, generator: np.random.Generator
) -> list[Proposal]:
    """Local modes. Outliers may hold one of their own, so small subsets lead to others."""
    rows, count = len(data), data.shape[1] - 1
    starts = [np.ones(rows)]
    for _ in range(_SUBSET_STARTS if np.isfinite(df) and rows > count else 0):
        chosen = generator.choice(rows, count + 1, replace=False)
        residuals = data[:, 0] - data[:, 1:] @ np.linalg.lstsq(data[chosen, 1:], data[chosen, 0])[0]
        starts.append(1.0 / (1.0 + residuals**2 / (np.median(residuals**2) or 1.0)))
    found = [_climb(data, np.inf, starts[0]), *(_climb(data, df, start) for start in starts)]
    exact = max((result for result in found if isinstance(result, int)), default=0)
    if scale_collapses(rows, exact, count, df):
        raise DataError(
            f"Model {name!r}: the posterior is improper, because the model fits too many of the "
            "rows exactly. The data are too few, constant or too coarsely rounded."
        )
    return [result for result in found if isinstance(result, Proposal)]


def _posterior(setting: Setting, log_density: LogDensity, modes: list[Proposal]) -> Posterior:
    """Around the mode with the most mass, with a doubt if a rival to it lies out of reach."""
    centres = np.stack([mode.centre for mode in modes])
    masses = log_density(centres) + [np.linalg.slogdet(mode.root)[1] for mode in modes]
    best = modes[int(np.argmax(masses))]
    posterior = importance_posterior(
        log_density, best.centre, best.root, setting.points, setting.generator
    )
    posterior.check_reaches(best, centres[masses > masses.max() - 6.0])
    return posterior


def recognise(setting: Setting, linear: Linear) -> tuple[Family, PriorForm] | None:
    """The family, if the mean is linear and free, and all rows share one unknown scale."""
    model, classes, law = setting.model, setting.probe.classes, setting.model.law
    if (
        not isinstance(law, LocationScale)
        or law.name not in _SYMMETRIC
        or linear.slopes[:, 2:].any()
    ):
        return None
    if (arrangement := arrange(linear)) is None or not model.improper.all():
        return None
    axes, means, scales, bounded = arrangement
    df = constant_in(linear.offset[:, 2]) if law.name == "student" else 1.0
    if not scales or bounded or df is None or setting.size != model.size:
        return None
    form = fit_prior(model, axes, lambda t: t[:, :0], np.arange(model.size) == axes.order[0])
    if form is None:
        return None

    table = np.column_stack([linear.offset[:, :2], linear.slopes[:, 0, means]])
    by_row = np.broadcast_to(classes.per_row(table), (model.y.size, table.shape[1]))
    data = np.column_stack([model.y - by_row[:, 0], by_row[:, 2:]]) * np.exp(-by_row[:, 1:2])
    tails = df if law.name in ("student", "cauchy") else np.inf
    modes = _modes(model.name, data, tails, setting.generator)
    constants = RobustConstants(
        table=Table(setting.on_distinct(table)),
        data=data,
        rows=model.y.size,
        df=df,
        active=np.ones(model.size, bool),
        log_constant=-by_row[:, 1].sum(),
    )
    kernel = RobustKernel(model.size, setting.size, data.size, law)
    description = f"exact: {law.name} linear model with {counted(means.size, 'coefficient')}"
    family = FlatPriorFamily(model, axes, kernel, constants, description)
    posterior = _posterior(setting, batched(kernel, "log_likelihood", constants), modes)
    family.adopt(posterior, setting.generator, setting.points)
    return family, form
