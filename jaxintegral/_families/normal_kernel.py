"""The normal linear model, through the triangular factor of [response, design].

The working coordinates are the log scale, if it is unknown, and the coefficients less their fit to
the real data. A bounded coefficient comes first. In those coordinates every posterior is

    exp(-power * log_scale - |L (1, -coefficients)|^2 / (2 scale^2))

for a lower triangle L, so L[0, 0] is the residual norm and the coefficients are drawn in turn.
"""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln

from jaxintegral._families.base import Kernel, Proposer, Sample, Trained
from jaxintegral._families.refitting import DataSet, Refit, ends_of
from jaxintegral._families.scaled_proposal import ScaledProposal
from jaxintegral._laws.base import Parameters
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._numerics import linalg, logconcave, variates
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, split, uniform

HALF_LOG_TWO_PI = 0.5 * np.log(2.0 * np.pi)


def arc(low: Array, high: Array) -> Array:
    """atan(high) - atan(low), without cancellation far in a tail."""
    low, high = jnp.clip(low, -1e150, 1e150), jnp.clip(high, -1e150, 1e150)
    return jnp.arctan2(high - low, 1.0 + low * high)


def cauchy_between(key: Array, low: Array, high: Array) -> Array:
    """By inversion, measured from the end that is nearer to the centre."""
    flip = jnp.abs(low) > jnp.abs(high)
    near = jnp.clip(jnp.where(flip, -high, low), -1e150, 1e150)
    step = jnp.tan(uniform(key) * arc(low, high))
    return jnp.where(flip, -1.0, 1.0) * (near + step) / (1.0 - near * step)


@record
class NormalConstants:
    table: Table  # by distinct row: the fitted mean, the log of the known scale, the design
    data: Numbers  # the triangle of the real data
    rows: Numbers
    power: Numbers  # of 1 / scale in the prior
    prior_rows: Numbers
    active: Numbers  # the columns that are not padding
    bounds: Numbers
    log_constant: Numbers


@dataclass(frozen=True)
class NormalKernel(Kernel[NormalConstants]):
    """`bounded` is "", "coefficient" or "scale".

    One bound stays here, and is no `RestrictedKernel`, since its evidence then has a closed form.
    The case `bound` of `benchmarks/home_made.py` shows what that saves.
    """

    law: LocationScale
    unknown_scale: bool
    bounded: str
    prior_rows: bool  # whether the prior has a quadratic term, held as imaginary rows
    unit_df: bool  # whether every training posterior has one degree of freedom

    def _split(self, t: Array) -> tuple[Array | float, Array]:
        return (t[0], t[1:]) if self.unknown_scale else (0.0, t)

    def parameters(self, c: NormalConstants, t: Array, rows: Array) -> Parameters:
        log_scale, coefficients = self._split(t)
        table = c.table[rows]
        return table[:, 0] + jnp.sum(table[:, 2:] * coefficients, axis=1), table[:, 1] + log_scale

    def _whitened(self, c: NormalConstants, z: Sample) -> Array:
        table = c.table[z.rows]
        residual = self.law.straighten(z.y)[0] - table[:, 0]
        rows = jnp.column_stack([residual, table[:, 2:]]) * jnp.exp(-table[:, 1:2])
        return jnp.where(z.present[:, None], rows, 0.0)

    def _matrix(self, c: NormalConstants, z: Sample) -> Array:
        rows = self._whitened(c, z)
        return jnp.concatenate([rows, c.prior_rows]) if self.prior_rows else rows

    def _given(self, c: NormalConstants, z: Sample, with_data: bool) -> tuple[Array, Array]:
        """The triangle and the degrees of freedom."""
        matrix, df = self._matrix(c, z), c.power + jnp.sum(z.present) - jnp.sum(c.active[1:])
        if with_data:
            matrix, df = jnp.concatenate([matrix, c.data]), df + c.rows
        return linalg.triangle(matrix), df

    def _standard_bounds(self, c: NormalConstants, lower: Array) -> tuple[Array, Array]:
        """The bounds of the first coefficient, around its estimate, in units of the residual."""
        ends = c.bounds * lower[1, 1] - lower[1, 0]
        ends = ends / lower[0, 0] if self.unknown_scale else ends
        return ends[0], ends[1]

    def _precision_bounds(self, c: NormalConstants, lower: Array) -> tuple[Array, Array]:
        """The bounds of log(residual^2 / (2 scale^2)), the logarithm of a gamma variable."""
        ends = 2.0 * (jnp.log(lower[0, 0]) - c.bounds) - np.log(2.0)
        return ends[1], ends[0]

    def _draw(
        self, c: NormalConstants, key: Array, lower: Array, df: Array, unit_df: bool
    ) -> Array:
        errors = variates.normal(split(fold(key, 0), len(lower) - 1))
        scale, first = jnp.ones(()), None
        if self.bounded == "coefficient":
            low, high = self._standard_bounds(c, lower)
            if not self.unknown_scale:
                first = logconcave.draw_between(fold(key, 1), logconcave.Gauss(), low, high)
            else:
                if unit_df:
                    ratio = cauchy_between(fold(key, 1), low, high)
                    gamma = variates.exponential(fold(key, 2))
                else:
                    ends = 2.0 * jnp.arcsinh(low), 2.0 * jnp.arcsinh(high)
                    angle = logconcave.draw_between(fold(key, 1), logconcave.student(df), *ends)
                    ratio = jnp.sinh(angle / 2.0)
                    gamma = jnp.exp(variates.log_gamma(fold(key, 2), (df + 1.0) / 2.0))
                first = ratio * lower[0, 0]
                scale = lower[0, 0] * jnp.sqrt((1.0 + ratio * ratio) / (2.0 * gamma))
        elif self.bounded == "scale":
            law, ends = logconcave.LogGamma(df / 2.0, 1.0), self._precision_bounds(c, lower)
            log_gamma = logconcave.draw_between(fold(key, 1), law, *ends)
            scale = lower[0, 0] * jnp.exp(-0.5 * log_gamma) / np.sqrt(2.0)
        elif self.unknown_scale and unit_df:
            scale = lower[0, 0] / jnp.abs(variates.normal(fold(key, 1)))
        elif self.unknown_scale:
            log_gamma = variates.log_gamma(fold(key, 1), df / 2.0)
            scale = lower[0, 0] * jnp.exp(-0.5 * log_gamma) / np.sqrt(2.0)
        steps = scale * errors if first is None else (scale * errors).at[0].set(first)
        coefficients = linalg.solve_lower(lower[1:, 1:], lower[1:, 0] + steps)
        return jnp.append(jnp.log(scale), coefficients) if self.unknown_scale else coefficients

    def _log_integral(self, c: NormalConstants, lower: Array, df: Array, unit_df: bool) -> Array:
        active = c.active[1:]
        total = HALF_LOG_TWO_PI * jnp.sum(active) - linalg.log_diagonal(lower[1:, 1:], active)
        if not self.unknown_scale:
            total -= 0.5 * lower[0, 0] ** 2
            if self.bounded:
                ends = self._standard_bounds(c, lower)
                total += logconcave.log_integral(logconcave.Gauss(), *ends) - HALF_LOG_TWO_PI
            return total
        total += (df / 2.0 - 1.0) * np.log(2.0) - df * jnp.log(lower[0, 0])
        if self.bounded == "scale":
            law = logconcave.LogGamma(df / 2.0, 1.0)
            return total + logconcave.log_integral(law, *self._precision_bounds(c, lower))
        total += 0.5 * np.log(np.pi) if unit_df else gammaln(df / 2.0)
        if not self.bounded:
            return total
        low, high = self._standard_bounds(c, lower)
        if unit_df:
            return total + jnp.log(arc(low, high) / np.pi)
        ends = 2.0 * jnp.arcsinh(low), 2.0 * jnp.arcsinh(high)
        whole = betaln(df / 2.0, df / 2.0)
        return total + logconcave.log_integral(logconcave.student(df), *ends) - whole

    def _log_density(self, t: Array, matrix: Array, power: Array) -> Array:
        log_scale, coefficients = self._split(t)
        residuals = matrix[:, 0] - jnp.sum(matrix[:, 1:] * coefficients, axis=1)
        return -power * log_scale - 0.5 * jnp.sum((residuals * jnp.exp(-log_scale)) ** 2)

    def train(self, c: NormalConstants, key: Array, z: Sample) -> Trained:
        return Trained(self._draw(c, key, *self._given(c, z, False), self.unit_df))

    def can_propose(self, c: NormalConstants, region: Region) -> bool:
        return not (self.bounded or region.matrix[:, : self.unknown_scale].any())

    def proposer(self, c: NormalConstants, z: Sample, region: Region) -> Proposer:
        matrix, origin, power = self._matrix(c, z), jnp.zeros(self.width), c.power + z.present.sum()
        coefficients = np.arange(self.unknown_scale, self.width)
        scale = 0 if self.unknown_scale else None
        proposal = ScaledProposal(region, coefficients, scale, 1.0, lambda _: matrix)
        cut = proposal.cut_at(origin)

        def propose(key: Array) -> tuple[Array, Array]:
            t, log_density = proposal.draw(key, origin, cut)
            return t, self._log_density(t, matrix, power) - log_density

        return propose

    def log_likelihood(self, c: NormalConstants, t: Array) -> Array:
        return c.log_constant + self._log_density(t, c.data, c.rows)

    def log_training_density(self, c: NormalConstants, t: Array, z: Sample) -> Array:
        return self._log_density(t, self._matrix(c, z), c.power + jnp.sum(z.present))

    def log_training_marginal(self, c: NormalConstants, z: Sample) -> Array:
        return self._log_integral(c, *self._given(c, z, False), self.unit_df)

    def for_size(self, size: int) -> "NormalKernel":
        return replace(self, size=size, unit_df=False)

    def log_joint_marginal(self, c: NormalConstants, key: Array, z: Sample) -> Array:
        return c.log_constant + self._log_integral(c, *self._given(c, z, True), False)

    def draw_posterior(self, c: NormalConstants, key: Array, z: Sample) -> tuple[Array, Array]:
        t = self._draw(c, key, *self._given(c, z, True), False)
        return t, self.log_joint_marginal(c, key, z)

    @property
    def refits(self) -> bool:
        return True

    def _centres_and_spreads(self, c: NormalConstants) -> tuple[Array, Array]:
        """Without bounds, each coordinate's posterior depends on the responses through these."""
        lower = self._given(c, Sample(jnp.ones(1), jnp.full(1, -1)), True)[0]
        solve = jax.vmap(linalg.solve_lower, (None, 1), 1)
        root = solve(lower[1:, 1:], jnp.eye(len(lower) - 1))
        centres, spreads = root @ lower[1:, 0], jnp.linalg.norm(root, axis=1)
        if not self.unknown_scale:
            return centres, spreads
        return jnp.append(jnp.log(lower[0, 0]), centres), jnp.append(1.0, lower[0, 0] * spreads)

    def refitted(self, c: NormalConstants, key: Array, data: DataSet, count: int) -> Refit:
        lower = linalg.triangle(self._whitened(c, Sample(data.y, data.rows)))
        (values, log_jacobians), log_scales = self.law.straighten(data.y), c.table[data.rows][:, 1]
        log_constant = jnp.sum(log_jacobians - log_scales - HALF_LOG_TWO_PI)
        changes: dict[str, object] = {"data": lower, "log_constant": log_constant}
        # The origin is another data set's fit, and a residual must not drown in the way from there.
        sizes = jnp.linalg.norm(lower[:, 0]) + 1e-3 * jnp.linalg.norm(values * jnp.exp(-log_scales))
        sound = (lower[0, 0] if self.unknown_scale else 1.0) > 1e-7 * sizes
        nothing, fitted = Sample(jnp.ones(1), jnp.full(1, -1)), replace(c, data=lower)
        log_prior = functools.partial(self.log_training_density, c, z=nothing)
        if self.bounded:
            draw = functools.partial(self.draw_posterior, fitted, z=nothing)
            points = jax.vmap(draw)(split(key, count))[0]
            return Refit(changes, log_prior, ends_of(points, data.levels), sound, box_ess=count)
        old, new = self._centres_and_spreads(c), self._centres_and_spreads(fitted)
        stretch = new[1] / jnp.where(old[1] > 0, old[1], 1.0)
        return Refit(changes, log_prior, new[0] + (data.first_ends - old[0]) * stretch, sound)
