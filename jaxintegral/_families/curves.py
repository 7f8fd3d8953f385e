"""A mean that is nonlinear in proper sites, under normal errors with a trained scale.

Given the proper sites it is a linear model, from which the scale and any flat coefficients are
drawn exactly. Given the scale, a linearised mean makes the proper sites nearly normal. So they are
proposed from one law for each of a ladder of scales, and the particles are resampled.

The inner NUTS can train these too. But their posteriors are bent funnels, on which it is several
times slower: see `michaelis_menten` in `benchmarks/against_fit.py`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxintegral._errors import counted, listed
from jaxintegral._families import program
from jaxintegral._families.base import Family, Sample, Setting, Trained
from jaxintegral._families.normal_kernel import HALF_LOG_TWO_PI
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._numerics import linalg, variates
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.resampling import pick_by_weight, resampled
from jaxintegral._numerics.slots import Numbers, record
from jaxintegral._numerics.streams import fold, split
from jaxintegral._posterior.proposals import log_standard_student
from jaxintegral._reading.probing import Probe

_PARTICLES, _ROUNDS = 48, 4
_MOST_PROPER = 6  # coordinates; in more, no ladder follows a bent ridge
_STARTS, _CLIMBS = 3, 10
_STEP_LENGTHS = np.array([0.0, 0.1, 0.3, 1.0, 2.0])
# In units of the least scale that fits a sample. Under the last, the proposal is the prior.
_RUNGS = np.append(0.7 * 3.0 ** np.arange(6), 1e8)
_LIGHTEST_RUNG = np.exp(-3.0)
_DF = 4.0
_PRIOR_DRAWS, _TRIAL_POINTS = 512, 8
_TRIAL_STEPS = np.logspace(-1, 6, _TRIAL_POINTS)  # of the coefficients, in their own size


@record
class CurveConstants(ProgramConstants):
    centre: Numbers  # of the posterior given the data
    prior_centre: Numbers  # these two give a rough normal law for the proper coordinates
    prior_spread: Numbers
    gain: Numbers  # of the log scale on its coordinate
    rounds: Numbers


class _Fit(NamedTuple):
    """Least squares for the coefficients, given the proper sites."""

    residuals: Array  # in units of the scale at the centre
    log_volume: Array  # what the rows' scales and the design add to the log marginal


class _Rung(NamedTuple):
    """A law for the proper sites given one scale."""

    centre: Array
    lower: Array  # L, with L'L its precision
    log_mass: Array  # roughly, among the rungs of one ladder


@dataclass(frozen=True)
class CurveKernel(ProgramKernel):
    """`v` holds the proper coordinates."""

    law: LocationScale
    coefficients: tuple[int, ...]
    noise: int

    pool_draws = 32  # which cost little beside the particles

    def lengthened(self, c: CurveConstants) -> CurveConstants:
        return replace(c, rounds=2 * c.rounds)

    @property
    def _proper(self) -> np.ndarray:
        return np.flatnonzero(~self.trained_coordinates())

    @property
    def _spare(self) -> int:
        return self.size - len(self.coefficients)

    def _centre_with(self, c: CurveConstants, v: Array) -> Array:
        return jnp.asarray(c.centre).at[self._proper].set(v)

    def _table(self, c: CurveConstants, z: Sample, v: Array) -> tuple[Array, Array]:
        """The residuals from the centre beside the design, whitened, and the rows' log scales."""
        t = self._centre_with(c, v)

        def laws(t: Array) -> list[Array]:
            return [jnp.broadcast_to(part, z.y.shape) for part in self.parameters(c, t, z.rows)]

        means, log_scales = laws(t)
        units = np.eye(self.width)[list(self.coefficients)]
        design = jax.vmap(lambda unit: jax.jvp(laws, (t,), (unit,))[1][0], out_axes=1)(units)
        table = jnp.column_stack([self.law.straighten(z.y)[0] - means, design])
        return table * jnp.exp(-log_scales)[:, None], log_scales

    def _fit(self, c: CurveConstants, z: Sample, v: Array) -> _Fit:
        table, log_scales = self._table(c, z, v)
        whole = linalg.triangle(table)
        fit = linalg.solve_lower(whole[1:, 1:], whole[1:, 0])
        residuals = table[:, 0] - jnp.sum(table[:, 1:] * fit, axis=1)
        return _Fit(residuals, -jnp.sum(log_scales) - linalg.log_diagonal(whole[1:, 1:]))

    def _log_prior(self, c: CurveConstants, v: Array) -> Array:
        return self.log_proper_prior(c, self._centre_with(c, v))

    def _prior_spread(self, c: CurveConstants, v: Array) -> Array:
        """Of a normal law that pulls as the prior does at v. A heavy tail hardly pulls."""
        gap, least = c.prior_centre - v, c.prior_spread**2
        variance = jnp.abs(gap / jax.grad(lambda v: self._log_prior(c, v))(v))
        return jnp.sqrt(jnp.fmin(jnp.fmax(variance, least), least + gap**2))

    def _ladder(self, c: CurveConstants, z: Sample, v: Array) -> _Rung:
        """From the mean linearised at v, with the prior as further rows of a regression."""
        slopes, fit = jax.jacfwd(lambda v: (self._fit(c, z, v),) * 2, has_aux=True)(v)
        spread = self._prior_spread(c, v)
        pulled = (c.prior_centre - v) / spread + spread * slopes.log_volume
        prior = jnp.column_stack([pulled, jnp.diag(1.0 / spread)])
        rows = jnp.column_stack([-fit.residuals, slopes.residuals])

        def rung(scale: Array) -> _Rung:
            whole = linalg.triangle(jnp.vstack([rows / scale, prior]))
            lower = whole[1:, 1:]
            log_height = -0.5 * whole[0, 0] ** 2 - self._spare * jnp.log(scale)
            centre = v + linalg.solve_lower(lower, whole[1:, 0])
            return _Rung(centre, lower, log_height - linalg.log_diagonal(lower))

        return jax.vmap(rung)(_RUNGS * jnp.sqrt(jnp.sum(fit.residuals**2) / self._spare))

    def _climbed(self, c: CurveConstants, z: Sample, start: Array) -> _Rung:
        """The ladder after a fixed number of Gauss-Newton steps, so no lane waits for another."""

        def log_height(v: Array) -> Array:
            fit = self._fit(c, z, v)
            misfit = 0.5 * self._spare * jnp.log(jnp.sum(fit.residuals**2))
            return jnp.nan_to_num(fit.log_volume - misfit + self._log_prior(c, v), nan=-jnp.inf)

        def climb(_: Array, state: tuple[Array, _Rung]) -> tuple[Array, _Rung]:
            v, ladder = state[0], self._ladder(c, z, state[0])
            options = v + _STEP_LENGTHS[:, None] * (ladder.centre[0] - v)
            return options[jnp.argmax(jax.vmap(log_height)(options))], ladder

        # The loop carries the ladder, since building it again afterwards would compile it twice.
        shape = _RUNGS.size, start.size
        blank = _Rung(jnp.zeros(shape), jnp.zeros((*shape, start.size)), jnp.zeros(_RUNGS.size))
        return lax.fori_loop(0, _CLIMBS, climb, (start, blank))[1]

    def _proposal(self, c: CurveConstants, key: Array, z: Sample) -> tuple[_Rung, Array]:
        """The rungs from several starts, and their shares."""
        width = self._proper.size
        steps = variates.normal(split(key, (_STARTS - 1) * width)).reshape(-1, width)
        starts = jnp.vstack([c.centre[self._proper], c.prior_centre + c.prior_spread * steps])
        ladders = jax.vmap(lambda start: self._climbed(c, z, start))(starts)
        usable = jnp.isfinite(ladders.log_mass + ladders.centre.sum(axis=2))
        masses = jnp.where(usable, ladders.log_mass, -jnp.inf)
        shares = jnp.exp(masses - masses.max(axis=1, keepdims=True))
        shares = jnp.where(usable, jnp.maximum(shares, _LIGHTEST_RUNG), 0.0).ravel()
        rungs = jax.tree.map(lambda part: part.reshape(shares.size, *part.shape[2:]), ladders)
        return rungs, shares / shares.sum()

    def _draw_proper(self, key: Array, rungs: _Rung, shares: Array) -> tuple[Array, Array]:
        """A draw from the mixture of Student laws on the rungs, and its log density."""
        width, chosen = self._proper.size, pick_by_weight(fold(key, 0), shares)
        squares = variates.exponential(split(fold(key, 1), int(_DF) // 2)).mean()
        step = variates.normal(split(fold(key, 2), width)) * lax.rsqrt(squares)
        v = rungs.centre[chosen] + linalg.solve_lower(rungs.lower[chosen], step)
        standard = jnp.sum(rungs.lower * (v - rungs.centre)[:, None], axis=2)
        falls = lax.rsqrt(1.0 + jnp.sum(standard**2, axis=1) / _DF) ** (int(_DF) + width)
        heights = shares * jnp.prod(jnp.diagonal(rungs.lower, axis1=1, axis2=2), axis=1)
        density = jnp.sum(jnp.where(shares > 0.0, heights * falls, 0.0))
        return v, jnp.log(density) + log_standard_student(np.zeros((1, width)), _DF)[0]

    def _completed(self, c: CurveConstants, key: Array, z: Sample, v: Array) -> tuple[Array, Array]:
        """The point with the scale and the coefficients drawn given v, and their log density."""
        whole, shape = linalg.triangle(self._table(c, z, v)[0]), self._spare / 2
        log_gamma = variates.log_gamma(fold(key, 0), jnp.asarray(shape))
        log_scale = jnp.log(whole[0, 0]) - 0.5 * (np.log(2.0) + log_gamma)
        log_density = shape * log_gamma - jnp.exp(log_gamma) - special.gammaln(shape)
        log_density += jnp.log(2.0 * jnp.abs(c.gain))
        t = self._centre_with(c, v).at[self.noise].add(log_scale / c.gain)
        if not self.coefficients:
            return t, log_density
        lower, errors = whole[1:, 1:], variates.normal(split(fold(key, 1), len(whole) - 1))
        steps = linalg.solve_lower(lower, whole[1:, 0] + jnp.exp(log_scale) * errors)
        log_density += linalg.log_diagonal(lower)
        log_density -= jnp.sum(0.5 * errors**2 + log_scale + HALF_LOG_TWO_PI)
        return t.at[np.array(self.coefficients)].add(steps), log_density

    def train(self, c: CurveConstants, key: Array, z: Sample) -> Trained:
        rungs, shares = self._proposal(c, fold(key, 0), z)

        def propose(key: Array) -> tuple[Array, Array]:
            v, log_proper = self._draw_proper(fold(key, 0), rungs, shares)
            t, log_rest = self._completed(c, fold(key, 1), z, v)
            return t, self.log_training_density(c, t, z) - log_proper - log_rest

        t, log_mean, drift = resampled(fold(key, 1), propose, _PARTICLES, c.rounds)
        worked = jnp.isfinite(log_mean)
        return Trained(t, log_mean, drift=drift, failed=1.0 * ~worked).blank_unless(worked)


class CurveFamily(Family):
    kernel: CurveKernel

    def why_training_fails(self) -> str:
        flat = np.isin(np.arange(self.model.size), self.kernel.coefficients)
        sites = [site.name for site in self.model.sites if flat[site.span].any()]
        if not sites:
            return super().why_training_fails()
        return (
            "they are improper if the curve can vanish on a few rows, as a * exp(-k * x) can, for "
            f"then nothing bounds a flat coefficient. Give {listed(sites)} a proper prior, as "
            f"`keep={sites}` does in `ji.default_priors`"
        )


def _gain_around(probe: Probe, axes: Axes, noise: int, t: np.ndarray) -> float | None:
    """The slope of the log scale, if about these points it is a linear model under flat priors."""
    model, generator = probe.model, np.random.default_rng(5)
    steps = generator.uniform(-1.0, 1.0, t.shape) * (1.0 + np.abs(t)) * _TRIAL_STEPS[:, None]
    steps[:, noise] = np.linspace(-12.0, 12.0, len(t))
    steps *= model.improper
    only_noise = steps * (np.arange(model.size) == noise)
    points = np.vstack([t, t + only_noise, t + steps, t - steps])
    values = np.concatenate(list(probe.values_at(axes.declared(points))))
    means, log_scales = np.moveaxis(values, -1, 0).reshape(2, 4, len(t), -1)
    log_prior = model.log_prior(axes.declared(points)) + axes.log_slopes(points).sum(axis=1)
    gains = (log_scales[1:] - log_scales[0]) / np.outer([1, 1, -1], steps[:, noise])[..., None]
    slack = 1e-9 * np.abs(means).max(axis=(0, 2))[:, None]
    holds = (
        np.all(np.abs(means[1] - means[0]) <= slack)
        and np.all(np.abs(means[2] + means[3] - 2.0 * means[0]) <= slack)
        and np.allclose(gains, gains.flat[0], 1e-6, 0.0)
        and np.allclose(log_prior.reshape(4, -1), log_prior[: len(t)], 0.0, 1e-6)
    )
    return float(gains.flat[0]) if holds else None


def _may_apply(setting: Setting) -> bool:
    model, design = setting.model, setting.design
    assert design is not None
    # A kink, such as the knot of a broken line, can leave a sample's design without full rank.
    kinks = any(f.has_kink for name, f, _ in model.functions.pieces if name == "parameters")
    return (
        model.law.has_normal_errors
        and 0 < np.sum(~model.improper) <= _MOST_PROPER
        and model.improper.sum() <= design.least == setting.size <= model.y.size
        and model.functions.has("draw_prior")
        and not (kinks or model.joint.any() or model.functions.jeffreys)
    )


def recognise(setting: Setting) -> Family | None:
    """The family, if the improper sites are one scale and any coefficients that enter linearly."""
    if not _may_apply(setting):
        return None
    model, probe, plain = setting.model, setting.probe, program.unfitted(setting)
    in_scale = probe.slopes[:, 1].any(axis=0)
    scales, coefficients = (np.flatnonzero(model.improper & part) for part in (in_scale, ~in_scale))
    if scales.size != 1 or np.any(plain.axes.kind[coefficients] != IDENTITY):
        return None
    noise, generic = int(scales[0]), np.tile(plain.axes.working(probe.point), (_TRIAL_POINTS, 1))
    if not _gain_around(probe, plain.axes, noise, generic):
        return None
    posterior = program.posterior_of(setting, plain, plain.axes, probe.point[None])
    # A program may agree far and wide, yet differ just where the posterior lies.
    around = posterior.resample(setting.generator, _TRIAL_POINTS)
    if not (gain := _gain_around(probe, plain.axes, noise, around)):
        return None

    kernel = CurveKernel(
        **vars(plain.kernel), coefficients=tuple(coefficients.tolist()), noise=noise
    )
    centre = posterior.quantiles(np.array([0.5]))[0]
    keys = setting.generator.integers(2**64, size=_PRIOR_DRAWS, dtype=np.uint64)
    draws = batched(kernel.with_proper_drawn, plain.constants)(
        keys, np.tile(centre, (keys.size, 1))
    )
    low, middle, high = np.quantile(draws[:, ~model.improper], special.ndtr([-1, 0, 1]), axis=0)
    if not np.all(low < high):  # a prior so vague that its draws underflow
        return None
    constants = CurveConstants(
        **vars(plain.constants),
        centre=centre,
        prior_centre=middle,
        prior_spread=(high - low) / 2,
        gain=np.float64(gain),
        rounds=np.int32(_ROUNDS),
    )
    description = f"resampling: {model.law.name} rows about a curve, with an unknown scale"
    if coefficients.size:
        description += f" and {counted(coefficients.size, 'flat coefficient')}"
    family = CurveFamily(model, plain.axes, kernel, constants, description)
    family.adopt(posterior, setting.generator, setting.points)
    return family
