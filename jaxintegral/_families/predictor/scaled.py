"""The closed forms of rows with a location and a scale, beside effects.

Under normal errors the effects and the coefficients integrate out too.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from jaxintegral._families.base import Proposer, Sample, Trained, Unseen
from jaxintegral._families.normal_kernel import HALF_LOG_TWO_PI
from jaxintegral._families.predictor.kernel import PredictorConstants, PredictorKernel, RowTables
from jaxintegral._families.scaled_proposal import ScaledProposal
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._numerics import linalg, variates
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._numerics.resampling import resampled
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import fold, split, uniform
from jaxintegral._predictor.governing import Parts

_PARTICLES = 24
_PROPOSAL_WIDTH = 1.05  # of a logistic law, whose tails are then just heavier than a log scale's


def _gap_between_repeats(rows: Array) -> Array:
    """The unit vector that takes a row less its repeat."""
    same = (rows[:, None] == rows) & (rows >= 0)
    return jnp.sum(jnp.triu(1.0 * same, 1) - jnp.tril(1.0 * same, -1), axis=1) / np.sqrt(2.0)


def _mean_absolute_normal(mean: Array) -> Array:
    return mean * erf(mean / np.sqrt(2.0)) + np.sqrt(2.0 / np.pi) * jnp.exp(-0.5 * mean**2)


@dataclass(frozen=True)
class _ScaledKernel(PredictorKernel):
    law: LocationScale
    noise: int | None  # the coordinate of an improper noise scale

    def response(self, z: Sample) -> Array:
        return jnp.where(z.present, self.law.straighten(z.y)[0], 0.0)

    def whitened(
        self, rows: RowTables, parts: Parts, z: Sample | Unseen, table: Array, added: Numbers = 0.0
    ) -> tuple[Array, Array]:
        """A table with the rows' covariance taken out, and the log constant of their density.

        Each row's variance is raised by `added`.
        """
        noise = added + jnp.exp(2.0 * (parts.log_noise + rows.shape_offset[:, 1]))
        noise = jnp.where(z.present, noise, 1.0)
        covariance = rows.covariance(parts.factors) + jnp.diag(noise)
        white, log_determinant = linalg.whiten(covariance, table * z.present[:, None])
        return white, -log_determinant - HALF_LOG_TWO_PI * jnp.sum(z.present)

    def log_pooled_density(self, c: PredictorConstants, key: Array, t: Array, z: Sample) -> Array:
        (v, beta), rows = self.separate(t), RowTables.of(c, z.rows)
        parts = self.parts(c, v)
        residuals = self.response(z) - rows.mean(parts, beta)
        if not self.law.has_normal_errors:
            _, log_scales, *df = self.shapes(rows, parts)

            def log_density(noise: Array) -> Array:
                terms = self.law.errors.log_prob(noise * jnp.exp(-log_scales), *df) - log_scales
                return jnp.sum(jnp.where(z.present, terms, 0.0))

            return rows.mean_over_effects(key, parts.factors, log_density, residuals)
        white, log_constant = self.whitened(rows, parts, z, residuals[:, None])
        log_prior = 0.0 if self.exact else self.priors(c, v).improper
        return log_constant - 0.5 * jnp.sum(white**2) + log_prior


@dataclass(frozen=True)
class ExactKernel(_ScaledKernel):
    """Flat coefficients, the prior 1 / scale on the noise or a proper one, and the rest proper.

    Effects cancel between a row and its repeat, which so gives the noise scale. The proper sites
    keep their prior, and the coefficients take up whatever those and the fresh effects draw.
    The constants' `proposal` holds the `gain` of the log noise scale on its coordinate.
    """

    conditional: bool  # whether the prior of a proper site reads the noise scale

    @property
    def averages(self) -> bool:
        return self.law.has_normal_errors

    def log_averaged_density(self, c: PredictorConstants, key: Array, t: Array, z: Unseen) -> Array:
        """Two normal laws convolve, and 1 / mN(z) is the size of the gap between the repeats."""
        (v, beta), rows = self.separate(t), RowTables.of(c, z.rows)
        parts, means, variances = self.parts(c, v), z.laws[0], jnp.exp(2.0 * z.laws[1])
        contrast = _gap_between_repeats(z.rows)
        table = jnp.column_stack([means - rows.mean(parts, beta), variances * contrast])
        table = jnp.where(z.present[:, None], table, 0.0)
        white, log_constant = self.whitened(rows, parts, z, table, variances)
        log_density = log_constant - 0.5 * jnp.sum(white[:, 0] ** 2)
        log_density += linalg.log_diagonal(linalg.triangle(rows.design), c.active)
        if self.noise is None:
            return log_density
        # Given both laws the gap is normal. The repeats share their mean under the parent too.
        pull = jnp.sum(white * white[:, 1:], axis=0)
        spread = jnp.sqrt(jnp.sum(table[:, 1] * contrast) - pull[1])
        size = spread * _mean_absolute_normal(pull[0] / spread)
        return log_density + jnp.log(2.0 * jnp.abs(c.proposal["gain"]) * size)

    def can_propose(self, c: PredictorConstants, region: Region) -> bool:
        on_coefficients = not region.matrix[:, : self.lengths[0]].any()
        return self.law.has_normal_errors and on_coefficients and not self.conditional

    def proposer(self, c: PredictorConstants, z: Sample, region: Region) -> Proposer:
        rows, coefficients = RowTables.of(c, z.rows), np.arange(self.lengths[0], self.width)

        def table_at(t: Array) -> Array:
            parts = self.parts(c, self.separate(t)[0])
            table = jnp.column_stack([self.response(z) - rows.known(parts), rows.design])
            return self.whitened(rows, parts, z, table)[0]

        proposal = ScaledProposal(region, coefficients, self.noise, c.proposal["gain"], table_at)

        def propose(key: Array) -> tuple[Array, Array]:
            v = self.with_proper_drawn(c, fold(key, 0), c.base)
            t = jnp.append(v, jnp.zeros(coefficients.size))
            t, log_density = proposal.draw(fold(key, 1), t, proposal.cut_at(t), proportional=False)
            return t, self.log_pooled_density(c, key, t, z) - log_density

        return propose

    def train(self, c: PredictorConstants, key: Array, z: Sample) -> Trained:
        rows, response = RowTables.of(c, z.rows), self.response(z)
        v = self.with_proper_drawn(c, fold(key, 0), c.base)
        df = self.shapes(rows, self.parts(c, v))[2:]
        errors = self.law.errors.draw(split(fold(key, 1), self.size), *df)
        errors = jnp.where(z.present, errors * jnp.exp(rows.shape_offset[:, 1]), 0.0)
        if self.noise is not None:
            residuals = linalg.least_squares((response - rows.offset) * z.present, rows.design)[1]
            repeated = jnp.sum(z.rows[:, None] == z.rows, axis=1) > 1
            residuals = jnp.where(repeated & z.present, residuals, 0.0)
            signed = jnp.sum(residuals**2) / jnp.sum(residuals * errors)
            step = (jnp.log(jnp.abs(signed)) - self.parts(c, v).log_noise) / c.proposal["gain"]
            v = v.at[self.noise].add(step)
            v = self.with_proper_drawn(c, fold(key, 0), v) if self.conditional else v
            # A negative scale is mended by swapping the errors of the row and its repeat.
            errors -= jnp.where(signed < 0, 2.0 * residuals / signed, 0.0)
        parts = self.parts(c, v)
        rest = response - rows.known(parts) - rows.effects(fold(key, 2), parts.factors)
        rest = (rest - jnp.exp(parts.log_noise) * errors) * z.present
        return Trained(jnp.append(v, linalg.least_squares(rest, rows.design)[0]))

    def log_training_marginal(self, c: PredictorConstants, z: Sample) -> Array:
        rows = RowTables.of(c, z.rows)
        if self.noise is None:
            return -linalg.log_diagonal(linalg.triangle(rows.design), c.active)
        response = (self.response(z) - rows.offset) * z.present
        lower = linalg.triangle(jnp.column_stack([response, rows.design]))
        log_determinant = linalg.log_diagonal(lower, jnp.append(True, c.active))
        return -log_determinant - jnp.log(2.0 * jnp.abs(c.proposal["gain"]))


@dataclass(frozen=True)
class ResampledKernel(_ScaledKernel):
    """Any other improper priors on the scales, by iterated importance resampling.

    The coefficients and the effects are integrated out exactly, which leaves a few dimensions.
    The constants' `proposal` turns the sizes that a sample suggests for the noise and the flat
    terms into values of v. `moves` is the change of v for a unit of each log size, `steps` is as
    in `Scales`, and `ceiling` bounds the centre of each coordinate.
    """

    exact = False

    def _log_sizes(self, c: PredictorConstants, rows: RowTables, z: Sample) -> Array:
        """By how much the sample suggests that the noise and each flat term exceed the base's."""
        parts = self.parts(c, c.base)
        response = self.response(z) - rows.offset
        noise = jnp.exp(parts.log_noise + rows.shape_offset[:, 1])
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
        for step in c.proposal["steps"]:
            sizes.append(2.0 * variance * spare / jnp.sum(outside * rows.covariance(step)))
        return 0.5 * jnp.log(jnp.stack(sizes))

    def _integrated(
        self, c: PredictorConstants, rows: RowTables, z: Sample, v: Array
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

    def train(self, c: PredictorConstants, key: Array, z: Sample) -> Trained:
        rows, moves = RowTables.of(c, z.rows), c.proposal["moves"]
        centre = c.base + jnp.sum(moves * self._log_sizes(c, rows, z), axis=1)
        centre = jnp.minimum(centre, c.proposal["ceiling"])

        def propose(key: Array) -> tuple[Array, Array]:
            share = uniform(split(fold(key, 0), moves.shape[1]))
            steps = _PROPOSAL_WIDTH * (jnp.log(share) - jnp.log1p(-share))
            v = self.with_proper_drawn(c, fold(key, 1), centre + jnp.sum(moves * steps, axis=1))
            log_proposal = jnp.sum(jnp.log(share * (1.0 - share) / _PROPOSAL_WIDTH))
            log_target = self._integrated(c, rows, z, v)[0] + self.priors(c, v).improper
            return v, log_target - log_proposal

        v, log_mean, drift = resampled(fold(key, 0), propose, _PARTICLES, c.rounds)
        lower = self._integrated(c, rows, z, v)[1]
        errors = variates.normal(split(fold(key, 1), len(lower) - 1))
        t = jnp.append(v, linalg.solve_lower(lower[1:, 1:], lower[1:, 0] + errors))
        log_marginal = log_mean + linalg.log_diagonal(linalg.triangle(moves))
        return Trained(t, log_marginal, 0.0, drift, 1.0 * ~jnp.isfinite(log_mean))
