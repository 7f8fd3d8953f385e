"""Training posteriors of linear mixed models: exact where they can be, and resampled elsewhere."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._effects.kernel import HALF_LOG_TWO_PI, MixedConstants, MixedKernel, Rows
from jaxintegral._effects.mixed import Parts
from jaxintegral._families.base import Sample, Trained
from jaxintegral._numerics import laws, linalg, variates
from jaxintegral._numerics.slots import Numbers, record
from jaxintegral._numerics.streams import fold, split, uniform

_PARTICLES = 24
_PROPOSAL_WIDTH = 1.05  # of a logistic law, whose tails are then just heavier than a log scale's


@dataclass(frozen=True)
class _NormalKernel(MixedKernel):
    law: laws.LocationScale
    noise: int | None  # the coordinate of an improper noise scale

    def given_effects(self, rows: Rows, parts: Parts, predictor: Array) -> laws.Parameters:
        return predictor, parts.log_noise + rows.dispersion

    def response(self, z: Sample) -> Array:
        return jnp.where(z.present, self.law.straighten(z.y)[0], 0.0)

    def whitened(self, rows: Rows, parts: Parts, z: Sample, table: Array) -> tuple[Array, Array]:
        """A table with the rows' covariance taken out, and the log constant of their density."""
        noise = jnp.where(z.present, jnp.exp(2.0 * (parts.log_noise + rows.dispersion)), 1.0)
        covariance = rows.covariance(parts.factors) + jnp.diag(noise)
        white, log_determinant = linalg.whiten(covariance, table * z.present[:, None])
        return white, -log_determinant - HALF_LOG_TWO_PI * jnp.sum(z.present)

    def log_training_fit(self, c: MixedConstants, key: Array, t: Array, z: Sample) -> Array:
        (v, beta), rows = self.separate(t), Rows.of(c, z.rows)
        parts = self.parts(c, v)
        residuals = self.response(z) - rows.mean(parts, beta)
        white, log_constant = self.whitened(rows, parts, z, residuals[:, None])
        log_prior = 0.0 if self.exact else self.priors(c, v).improper
        return log_constant - 0.5 * jnp.sum(white**2) + log_prior


@dataclass(frozen=True)
class ExactKernel(_NormalKernel):
    """Flat coefficients, the prior 1 / scale on the noise or a proper one, and the rest proper.

    Effects cancel between a row and its repeat, which so gives the noise scale. The proper sites
    keep their prior, and the coefficients take up whatever those and the fresh effects draw.
    `scales` is the gain of the log noise scale on its coordinate.
    """

    conditional: bool  # whether the prior of a proper site reads the noise scale

    def train(self, c: MixedConstants, key: Array, z: Sample) -> Trained:
        rows, response = Rows.of(c, z.rows), self.response(z)
        v = self.with_proper_drawn(c, fold(key, 0), c.base)
        errors = variates.normal(split(fold(key, 1), self.size)) * jnp.exp(rows.dispersion)
        if self.noise is not None:
            residuals = linalg.least_squares((response - rows.offset) * z.present, rows.design)[1]
            repeated = jnp.sum(z.rows[:, None] == z.rows, axis=1) > 1
            residuals = jnp.where(repeated & z.present, residuals, 0.0)
            signed = jnp.sum(residuals**2) / jnp.sum(residuals * errors)
            step = (jnp.log(jnp.abs(signed)) - self.parts(c, v).log_noise) / c.scales
            v = v.at[self.noise].add(step)
            v = self.with_proper_drawn(c, fold(key, 0), v) if self.conditional else v
            errors *= jnp.sign(signed)
        parts = self.parts(c, v)
        rest = response - rows.known(parts) - rows.effects(fold(key, 2), parts.factors)
        rest = (rest - jnp.exp(parts.log_noise) * errors) * z.present
        return Trained(jnp.append(v, linalg.least_squares(rest, rows.design)[0]))

    def log_training_marginal(self, c: MixedConstants, z: Sample) -> Array:
        rows = Rows.of(c, z.rows)
        if self.noise is None:
            return -linalg.log_diagonal(linalg.triangle(rows.design), c.active)
        response = (self.response(z) - rows.offset) * z.present
        lower = linalg.triangle(jnp.column_stack([response, rows.design]))
        log_determinant = linalg.log_diagonal(lower, jnp.append(True, c.active))
        return -log_determinant - jnp.log(2.0 * jnp.abs(c.scales))


@record
class ScaleGuide:
    """Turns the sizes that a sample suggests for the noise and the flat terms into values of v."""

    moves: Numbers  # (coordinate of v, size): its change for a unit of each log size
    steps: Numbers  # as in `Scales`
    ceiling: Numbers  # of the centre of each coordinate; finite for a bounded one
    rounds: Numbers


@dataclass(frozen=True)
class ResampledKernel(_NormalKernel):
    """Any other improper priors on the scales, by iterated importance resampling.

    The coefficients and the effects are integrated out exactly, which leaves a few dimensions. Each
    round keeps one particle and draws the rest afresh, so the kept one converges geometrically to
    the posterior. The last round's mean weight then has a reciprocal that is unbiased for 1 / mN.
    """

    exact: ClassVar[bool] = False

    def _log_sizes(self, c: MixedConstants, rows: Rows, z: Sample) -> Array:
        """By how much the sample suggests that the noise and each flat term exceed the base's."""
        parts = self.parts(c, c.base)
        response, noise = self.response(z) - rows.offset, jnp.exp(parts.log_noise + rows.dispersion)
        fit = jax.vmap(lambda column: linalg.least_squares(column * z.present, rows.design)[1])
        outside = fit(jnp.eye(self.size))
        spare = jnp.trace(outside)
        variance = jnp.sum(jnp.sum(outside * response, axis=1) ** 2) / spare
        sizes = []
        if self.noise is None:
            variance += jnp.sum(jnp.diagonal(outside) * noise**2) / spare
        else:
            pairs = (z.rows[:, None] == z.rows) & z.present & ~np.eye(self.size, dtype=bool)
            gaps = pairs * (response[:, None] - response) / noise
            sizes.append(jnp.sum(gaps**2) / jnp.sum(pairs))
        for step in c.scales.steps:
            sizes.append(2.0 * variance * spare / jnp.sum(outside * rows.covariance(step)))
        return 0.5 * jnp.log(jnp.stack(sizes))

    def _integrated(
        self, c: MixedConstants, rows: Rows, z: Sample, v: Array
    ) -> tuple[Array, Array]:
        """The sample's log density with the coefficients integrated out, and their triangle."""
        parts = self.parts(c, v)
        table = jnp.column_stack([self.response(z) - rows.known(parts), rows.design])
        white, log_constant = self.whitened(rows, parts, z, table)
        lower = linalg.triangle(white)
        log_volume = HALF_LOG_TWO_PI * jnp.sum(c.active) - linalg.log_diagonal(
            lower[1:, 1:], c.active
        )
        return log_constant + log_volume - 0.5 * lower[0, 0] ** 2, lower

    def train(self, c: MixedConstants, key: Array, z: Sample) -> Trained:
        rows, guide = Rows.of(c, z.rows), c.scales
        centre = c.base + jnp.sum(guide.moves * self._log_sizes(c, rows, z), axis=1)
        centre, count = jnp.minimum(centre, guide.ceiling), guide.moves.shape[1]

        def particle(key: Array) -> tuple[Array, Array]:
            share = uniform(split(fold(key, 0), count))
            steps = _PROPOSAL_WIDTH * (jnp.log(share) - jnp.log1p(-share))
            v = self.with_proper_drawn(
                c, fold(key, 1), centre + jnp.sum(guide.moves * steps, axis=1)
            )
            log_proposal = jnp.sum(jnp.log(share * (1.0 - share) / _PROPOSAL_WIDTH))
            log_weight = (
                self._integrated(c, rows, z, v)[0] + self.priors(c, v).improper - log_proposal
            )
            return v, jnp.where(log_weight < jnp.inf, log_weight, -jnp.inf)

        def resample(number: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
            own = fold(fold(key, 0), number)
            points, log_weights = jax.vmap(particle)(split(fold(own, 0), _PARTICLES))
            points, log_weights = jnp.vstack([points, state[0]]), jnp.append(log_weights, state[1])
            kept = variates.categorical(fold(own, 1), log_weights)
            midway = jnp.where(2 * number < guide.rounds, log_weights[kept], state[3])
            return points[kept], log_weights[kept], jax.nn.logsumexp(log_weights), midway

        start = centre, *jnp.full(3, -jnp.inf)
        v, last, log_total, midway = lax.fori_loop(0, guide.rounds, resample, start)
        lower = self._integrated(c, rows, z, v)[1]
        errors = variates.normal(split(fold(key, 1), len(lower) - 1))
        t = jnp.append(v, linalg.solve_lower(lower[1:, 1:], lower[1:, 0] + errors))
        log_jacobian = linalg.log_diagonal(linalg.triangle(guide.moves))
        log_marginal = log_total - np.log(_PARTICLES + 1) + log_jacobian
        return Trained(t, log_marginal, 0.0, midway - last, 1.0 * ~jnp.isfinite(last))
