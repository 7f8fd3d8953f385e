"""Categorical regressions under Jeffreys' prior, whose logits share one design.

A training sample has as many logits as there are coefficients. So the chances at each of its rows
have a Dirichlet posterior of their own, and the coefficients follow by solving.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxintegral._design.categories import TrialsAtEachRow, logit_slopes
from jaxintegral._errors import counted
from jaxintegral._families import program
from jaxintegral._families.base import Family, Sample, Setting, Trained
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._laws.categorical import Categorical
from jaxintegral._numerics import linalg, variates
from jaxintegral._numerics.slots import Table, record
from jaxintegral._numerics.streams import fold, split
from jaxintegral._reading.probing import Probe, inside_support

_REACHES = np.repeat([0.1, 1.0, 5.0, 25.0], 4)  # of the logits, where linearity is confirmed


@record
class CategoricalConstants(ProgramConstants):
    slopes: Table  # (distinct row, logit, coefficient)


@dataclass(frozen=True)
class CategoricalKernel(ProgramKernel):
    """Its densities leave out the determinant of the design in Jeffreys' prior."""

    law: Categorical

    exact = True

    @property
    def keeps_proper_priors(self) -> bool:
        return True

    def _rows(self, z: Sample) -> Array:
        return z.rows[:: self.law.categories - 1]

    def _design(self, c: CategoricalConstants, z: Sample) -> Array:
        return c.slopes[self._rows(z)].reshape(self.size, self.size)

    def _concentrations(self, z: Sample) -> Array:
        trials = z.y.reshape(-1, self.law.categories - 1, 1)
        return 0.5 + jnp.sum(trials == np.arange(self.law.categories), axis=1) + 0.0 * trials[:, 0]

    def _log_chances(self, c: ProgramConstants, t: Array, z: Sample) -> Array:
        rows = self._rows(z)
        return jnp.column_stack([part + 0.0 * rows for part in self.parameters(c, t, rows)])

    def train(self, c: CategoricalConstants, key: Array, z: Sample) -> Trained:
        t, shapes = (
            self.with_proper_drawn(c, fold(key, 0), jnp.zeros(self.width)),
            self._concentrations(z),
        )
        gammas = variates.log_gamma(split(fold(key, 1), shapes.size), shapes.ravel())
        lacking = gammas.reshape(shapes.shape) - self._log_chances(c, t, z)
        beta = linalg.least_squares((lacking[:, 1:] - lacking[:, :1]).ravel(), self._design(c, z))[
            0
        ]
        return Trained(t.at[np.array(self.functions.jeffreys)].set(beta))

    def log_training_density(self, c: ProgramConstants, t: Array, z: Sample) -> Array:
        fit = jnp.sum(self._concentrations(z) * self._log_chances(c, t, z))
        return fit + self.log_proper_prior(c, t)

    def log_training_marginal(self, c: CategoricalConstants, z: Sample) -> Array:
        shapes = self._concentrations(z)
        log_integral = jnp.sum(gammaln(shapes)) - jnp.sum(gammaln(shapes.sum(axis=1)))
        return log_integral - linalg.log_diagonal(linalg.triangle(self._design(c, z)))


def _is_linear_at(probe: Probe, slopes: np.ndarray, points: np.ndarray) -> bool:
    improper = probe.model.improper
    with_and_without = np.concatenate([points, np.where(improper, 0.0, points)])
    logs = np.concatenate(list(probe.values_at(with_and_without)))
    logits = (logs[..., 1:] - logs[..., :1]).reshape(2, len(points), *slopes.shape[:2])
    expected = np.tensordot(points[:, improper], slopes, (1, 2))
    return np.allclose(logits[0] - logits[1], expected, 1e-6, 1e-6)


def _trial_points(probe: Probe, slopes: np.ndarray) -> np.ndarray:
    model, generator = probe.model, np.random.default_rng(2)
    free = generator.uniform(-1.0, 1.0, (_REACHES.size, model.size))
    steps = free[:, model.improper] / np.abs(slopes).max(axis=(0, 1))
    largest = np.abs(np.tensordot(steps, slopes, (1, 2))).max(axis=(1, 2))
    points = inside_support(model, free * np.minimum(np.abs(probe.point), 1.0))
    points[:, model.improper] = steps * (_REACHES / largest)[:, None]
    return points


def recognise(setting: Setting) -> Family | None:
    """The family, if the design has the rows for it and the logits are linear."""
    model, probe, design = setting.model, setting.probe, setting.design
    assert design is not None
    if not (isinstance(design.scheme, TrialsAtEachRow) and program.has_free_coefficients(model)):
        return None
    slopes = logit_slopes(probe)
    if not (
        model.functions.jeffreys and _is_linear_at(probe, slopes, _trial_points(probe, slopes))
    ):
        return None
    plain = program.unfitted(setting)
    start = np.where(model.improper, 0.0, probe.point)[None]
    posterior = program.posterior_of(setting, plain, plain.axes, start)
    around = plain.axes.declared(posterior.resample(setting.generator, 8))
    if not _is_linear_at(probe, slopes, around):
        return None
    table, coefficients = Table(setting.on_distinct(slopes)), counted(setting.size, "coefficient")
    family = replace(
        plain,
        kernel=CategoricalKernel(**vars(plain.kernel)),
        constants=CategoricalConstants(**vars(plain.constants), slopes=table),
        description=f"exact: {model.law.name} regression with {coefficients}",
    )
    family.adopt(posterior, setting.generator, setting.points)
    return family
