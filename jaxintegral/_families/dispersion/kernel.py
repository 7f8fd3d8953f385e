"""Training by iterated importance resampling, in the rows' own linear predictors.

Given the dispersion, the predictors of as many rows as there are coefficients are independent, each
with a known guide. One more row ties them by one linear constraint. The dispersion is proposed
from a histogram of its approximate marginal. A chain that keeps its point among fresh proposals
and picks one by weight has the exact posterior as its law, and forgets its start in a few rounds.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._families.base import Kernel, PosteriorPool, Sample, Trained
from jaxintegral._families.dispersion.guides import Guide, meeting
from jaxintegral._families.dispersion.rows import BetaRows, Rows
from jaxintegral._numerics import laws, linalg
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, split, uniform

Jeffreys = Literal["none", "coefficients", "all"]  # the sites with that prior
CELLS, STEPS_PER_CELL = 24, 128  # of the histogram, and of the finer table of the dispersion
_PROPOSALS = 8  # in each round
_DEFENSIVE_SHARE = 0.02
_PILED_UP = 0.05  # this much of a posterior in an outermost cell means that it does not end


@record
class DispersionConstants:
    table: Table  # by distinct row: the log of a factor of the shape, the offset, the design
    data: Numbers  # by row of the data: the response, then the same columns
    rows: Numbers  # of the data that are not padding
    active: Numbers  # the coefficients that are not padding
    curve: Table  # at `grid_points`: the dispersion's coordinate, its log shape, its log prior
    grid: Numbers  # the centre, unit, first place and step of that grid
    coupling: Numbers  # the multiple of the log shape that each predictor holds
    rounds: Numbers
    pool: PosteriorPool | None = None


def grid_points(grid: Any, places: Any, xp: Any = jnp) -> Any:
    """Points that crowd near the posterior given the data, and reach far from it."""
    centre, unit, first, step = grid
    return centre + unit * xp.sinh(first + step * places)


def _dispersion(c: DispersionConstants, u: Array) -> tuple[Array, Array]:
    """The log shape and the log prior, interpolated. Beyond the table both go on straight."""
    centre, unit, first, step = c.grid
    place = (jnp.arcsinh((u - centre) / unit) - first) / step
    index = jnp.clip(jnp.nan_to_num(place), 0, CELLS * STEPS_PER_CELL - 1).astype(jnp.int32)
    below, above = c.curve[index], c.curve[index + 1]
    found = below + (above - below) * (u - below[0]) / (above[0] - below[0])
    return found[1], found[2]


class _Point(NamedTuple):
    u: Array
    predictors: Array
    log_weight: Array


class _Training:
    """One training sample's posterior, as a function of the dispersion and the predictors."""

    def __init__(self, kernel: "DispersionKernel", c: DispersionConstants, z: Sample) -> None:
        self.kernel, self.c, self.present = kernel, c, z.present
        self.y, self.table = jnp.where(z.present, z.y, z.y[0]), c.table[z.rows]
        design = self.table[:, 2:] * z.present[:, None]
        lower = linalg.triangle(design)
        self.log_determinant = linalg.log_diagonal(lower, c.active)
        inverse = jax.vmap(linalg.solve_lower, (None, 1), 1)(lower, jnp.eye(len(lower)))
        basis = design @ inverse
        self.solver = inverse @ basis.T
        if kernel.spare_row:  # the unit vector to which every column of the design is orthogonal
            residual = jnp.diag(1.0 * z.present) - basis @ basis.T
            normal = residual[jnp.argmax(jnp.diagonal(residual))]
            normal = normal / jnp.linalg.norm(normal)
            self.normal = jnp.where(jnp.abs(normal) > 1e-9, normal, 0.0)

    def _total(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.present, terms, 0.0))

    def given(self, u: Array) -> tuple[Array, Array, Array]:
        """The rows' shapes and offsets, and the log prior of the dispersion."""
        log_shape, log_prior = _dispersion(self.c, u)
        offsets = self.table[:, 1] + self.c.coupling * log_shape
        return jnp.exp(self.table[:, 0] + log_shape), offsets, log_prior

    def log_density(self, shapes: Array, predictors: Array) -> Array:
        """The likelihood, times Jeffreys' factor of the prior."""
        kernel = self.kernel
        value = self._total(kernel.rows.log_prob(self.y, shapes, predictors))
        if kernel.jeffreys == "none":
            return value
        log_information = kernel.rows.log_information(shapes, predictors)
        value += self.log_determinant + self._total(log_information) / 2
        if kernel.spare_row:  # by the Cauchy-Binet formula
            value += jax.nn.logsumexp(-log_information, b=self.normal**2) / 2
        if kernel.jeffreys == "all":  # the shape is orthogonal to the mean
            assert not isinstance(kernel.rows, BetaRows)
            own = kernel.rows.log_shape_information(shapes, predictors)
            value += jax.nn.logsumexp(own, b=1.0 * self.present) / 2
        return value

    def _guide(self, shapes: Array, offsets: Array) -> Guide:
        guide = self.kernel.rows.guide(self.y, shapes)
        if self.kernel.spare_row:
            return meeting(guide, self.normal, jnp.sum(self.normal * offsets))
        return guide

    def log_height(self, u: Array) -> Array:
        """Roughly the log marginal posterior of the dispersion, up to a constant."""
        shapes, offsets, value = self.given(u)
        guide = self._guide(shapes, offsets)
        predictors, variances = guide.moments()
        # Taken at the guide's own centre. Far in its tail the ratio to it would mean nothing.
        value -= self._total(guide.log_density(predictors))
        if self.kernel.spare_row:
            pull = self.normal * variances
            spread = jnp.sum(self.normal * pull)
            predictors -= pull * jnp.sum(self.normal * (predictors - offsets)) / spread
            value -= jnp.log(spread) / 2
        value += self.log_density(shapes, predictors)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def propose(self, key: Array, u: Array, log_chance: Array) -> _Point:
        """Predictors for a dispersion that was drawn with the log density `log_chance`."""
        shapes, offsets, log_prior = self.given(u)
        guide = self._guide(shapes, offsets)
        predictors = guide.draw(split(fold(key, 0), self.y.size))
        if self.kernel.spare_row:
            # The constraint fixes one predictor: most often one that is loosely known.
            shares = jnp.abs(self.normal) * jnp.sqrt(guide.moments()[1])
            shares = shares / shares.sum()
            fixed = _pick(fold(key, 1), shares)
            excess = jnp.sum(self.normal * (predictors - offsets)) / self.normal[fixed]
            predictors -= jnp.where(np.arange(self.y.size) == fixed, excess, 0.0)
        terms = guide.log_density(predictors)
        log_chance += self.log_determinant + self._total(terms)
        if self.kernel.spare_row:
            log_chance += jax.nn.logsumexp(-terms, b=shares * jnp.abs(self.normal))
        log_weight = log_prior + self.log_density(shapes, predictors) - log_chance
        return _Point(u, predictors, jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf))

    def working(self, point: _Point) -> Array:
        return jnp.append(point.u, self.solver @ (point.predictors - self.given(point.u)[1]))


def _pick(key: Array, weights: Array) -> Array:
    totals = jnp.cumsum(weights)
    return jnp.sum(totals[:-1] < uniform(key) * totals[-1])


@dataclass(frozen=True)
class DispersionKernel(Kernel[DispersionConstants]):
    """The working coordinates are the dispersion's, then the coefficients."""

    law: laws.Law
    rows: Rows
    jeffreys: Jeffreys
    spare_row: bool  # whether a training sample has one row more than there are coefficients

    exact: ClassVar[bool] = False

    def _parameters(self, c: DispersionConstants, t: Array, table: Array) -> laws.Parameters:
        log_shape = _dispersion(c, t[0])[0]
        predictors = table[:, 1] + c.coupling * log_shape + jnp.sum(table[:, 2:] * t[1:], axis=1)
        return jnp.exp(table[:, 0] + log_shape), predictors

    def parameters(self, c: DispersionConstants, t: Array, rows: Array) -> laws.Parameters:
        return self._parameters(c, t, c.table[rows])

    def log_likelihood(self, c: DispersionConstants, t: Array) -> Array:
        terms = self.law.log_prob(c.data[:, 0], self._parameters(c, t, c.data[:, 1:]))
        return jnp.sum(jnp.where(np.arange(len(terms)) < c.rows, terms, 0.0))

    def log_training_density(self, c: DispersionConstants, t: Array, z: Sample) -> Array:
        fit = _Training(self, c, z).log_density(*self.parameters(c, t, z.rows))
        return fit + _dispersion(c, t[0])[1]

    def train(self, c: DispersionConstants, key: Array, z: Sample) -> Trained:
        training = _Training(self, c, z)
        knots = grid_points(c.grid, STEPS_PER_CELL * np.arange(CELLS + 1))
        heights, widths = jax.vmap(training.log_height)(knots), jnp.diff(knots)
        heights = jnp.exp(heights - heights.max())
        masses = (heights[:-1] + heights[1:]) * widths
        masses = masses / masses.sum()
        shares = (1.0 - _DEFENSIVE_SHARE) * masses + _DEFENSIVE_SHARE / CELLS

        def propose(key: Array) -> _Point:
            cell = _pick(fold(key, 0), shares)
            u = knots[cell] + widths[cell] * uniform(fold(key, 1))
            return training.propose(fold(key, 2), u, jnp.log(shares[cell] / widths[cell]))

        def resample(index: Any, state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
            here, own = state[0], fold(key, index)
            fresh = jax.vmap(propose)(split(fold(own, 0), _PROPOSALS))
            options = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), here, fresh)
            top = jnp.maximum(options.log_weight.max(), -1e300)
            weights = jnp.exp(options.log_weight - top)
            chosen = jax.tree.map(lambda part: part[_pick(fold(own, 1), weights)], options)
            # With one posterior draw among them, the reciprocal mean weight is unbiased for 1 / mN.
            return chosen, top + jnp.log(weights.mean()), chosen.log_weight - here.log_weight

        nowhere = _Point(jnp.zeros(()), jnp.zeros(z.y.size), jnp.full((), -jnp.inf))
        last, log_marginal, drift = lax.fori_loop(0, c.rounds, resample, (nowhere, 0.0, 0.0))
        # A response that was rounded onto a bound is an overflow, and no fault of this run.
        usable = jnp.all(self.rows.usable(training.y))
        found = usable & jnp.isfinite(log_marginal)
        failed = usable & (~found | (jnp.maximum(masses[0], masses[-1]) > _PILED_UP))
        return Trained(
            jnp.where(found, training.working(last), jnp.nan),
            jnp.where(found, log_marginal, jnp.nan),
            drift=jnp.where(found, drift, 0.0),
            failed=1.0 * failed,
        )
