"""Training under any law, in the rows' own predictors.

Given v and fresh effects, the predictors of as many rows as there are coefficients are independent,
and the law has a guide for each. Taking off all else leaves equations for the coefficients. One
more row ties the predictors by a linear constraint. Where the law is conjugate one such particle is
an exact draw; otherwise particles are resampled.

Every density leaves out the determinant of the design in Jeffreys' prior.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import null_space

from jaxintegral._families.base import Proposer, Sample, Trained, Unseen
from jaxintegral._families.predictor.kernel import PredictorConstants, PredictorKernel, RowTables
from jaxintegral._families.predictor.refitting import refit_counts
from jaxintegral._families.refitting import DataSet, Refit
from jaxintegral._laws.base import Parameters
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._laws.guides import Guide, meeting
from jaxintegral._numerics import linalg, variates
from jaxintegral._numerics.cut_normal import CutNormal, Region
from jaxintegral._numerics.resampling import pick_by_weight, resampled
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import fold, split, uniform
from jaxintegral._predictor.structure import UnderJeffreys

_PARTICLES = 8  # in each round
_DEFENSIVE_SHARE = 0.02
_PILED_UP = 0.05  # this much of a posterior in an outermost cell means that it does not end
_MOST_RESTRICTED_ROWS = 4
_REFITS, _FAR_IN_A_TAIL, _LEAST_BEND = 4, 4.0, 0.05


class _Particle(NamedTuple):
    v: Array
    rest: Array  # what the coefficients must add to each row
    leaks: Array


class _Training:
    """One training sample's posterior, as a function of v and the law's predictor parameters."""

    def __init__(self, kernel: "GuidedKernel", c: PredictorConstants, z: Sample) -> None:
        self.kernel, self.c, self.present = kernel, c, z.present
        self.jeffreys = kernel.jeffreys != "none"
        # An absent row repeats the first, so that its masked terms are finite.
        rows = jnp.where(z.present, z.rows, z.rows[0])
        self.y, tables = jnp.where(z.present, z.y, z.y[0]), RowTables.of(c, rows)
        self.rows = tables._replace(design=tables.design * z.present[:, None])
        if kernel.spare_row:  # the unit vector to which every column of the design is orthogonal
            units = jnp.diag(1.0 * z.present)
            residuals = jax.vmap(lambda y: linalg.least_squares(y, self.rows.design)[1])(units)
            normal = residuals[jnp.argmax(jnp.diagonal(residuals))]
            normal = normal / jnp.linalg.norm(normal)
            self.normal = jnp.where(jnp.abs(normal) > 1e-9, normal, 0.0)

    def total(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.present, terms, 0.0))

    def log_determinant(self) -> Array:
        return linalg.log_diagonal(linalg.triangle(self.rows.design), self.c.active)

    def log_density(self, shapes: Parameters, predictors: Array) -> Array:
        """The likelihood, times Jeffreys' factor of the prior."""
        kernel, law = self.kernel, self.kernel.law
        parameters = law.with_predictor(shapes, predictors)
        value = self.total(law.log_row_density(self.y, parameters, self.jeffreys))
        if self.jeffreys and kernel.spare_row:  # by the Cauchy-Binet formula
            value += jax.nn.logsumexp(-law.log_information(parameters), b=self.normal**2) / 2
        if kernel.jeffreys == "all":  # the shape is orthogonal to the mean
            about_shape = law.log_shape_information(parameters)
            value += jax.nn.logsumexp(about_shape, b=1.0 * self.present) / 2
        return value

    def log_density_of_predictors(self, shapes: Parameters, predictors: Array) -> Array:
        """The same, on the scale on which the coefficients add."""
        link = self.kernel.link
        log_slope = self.total(link.log_slope(predictors))
        return self.log_density(shapes, link.parameter(predictors)) + log_slope

    def _guide(self, shapes: Parameters, offsets: Array) -> Guide:
        guide = self.kernel.law.guide(self.y, shapes, self.jeffreys)
        if self.kernel.spare_row:
            return meeting(guide, self.normal, jnp.sum(self.normal * offsets))
        return guide

    def _log_prior(self, v: Array) -> Numbers:
        """Of the coordinates that are not proposed from their prior."""
        priors = self.kernel.priors(self.c, v)
        alone_on_the_grid = self.kernel.gridded is not None and v.size == 1
        return priors.improper + (priors.proper if alone_on_the_grid else 0.0)

    def log_height(self, v: Array) -> Array:
        """Roughly the log marginal posterior of v, up to a constant."""
        parts = self.kernel.parts(self.c, v)
        shapes, offsets = self.kernel.shapes(self.rows, parts), self.rows.known(parts)
        guide = self._guide(shapes, offsets)
        predictors, variances = guide.moments()
        # Taken at the guide's own centre. Far in its tail the ratio to it would mean nothing.
        value = self._log_prior(v) - self.total(guide.log_density(predictors))
        if self.kernel.spare_row:
            pull = self.normal * variances
            spread = jnp.sum(self.normal * pull)
            predictors -= pull * jnp.sum(self.normal * (predictors - offsets)) / spread
            value -= jnp.log(spread) / 2
        value += self.log_density(shapes, predictors)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def _tied(self, key: Array, guide: Guide, free: Array, offsets: Array) -> tuple[Array, Array]:
        """Predictors that meet the spare row's constraint, and its term in their log density."""
        # It fixes one of them: most often one that is loosely known.
        shares = jnp.abs(self.normal) * jnp.sqrt(guide.moments()[1])
        shares = shares / shares.sum()
        fixed = pick_by_weight(key, shares)
        excess = jnp.sum(self.normal * (free - offsets)) / self.normal[fixed]
        tied = free - jnp.where(np.arange(free.size) == fixed, excess, 0.0)
        return tied, jax.nn.logsumexp(-guide.log_density(tied), b=shares * jnp.abs(self.normal))

    def propose(self, key: Array, v: Array) -> tuple[_Particle, Array]:
        """The rest of a particle, and its log weight but for the proposal of v."""
        parts = self.kernel.parts(self.c, v)
        shapes = self.kernel.shapes(self.rows, parts)
        offsets = self.rows.known(parts) + self.rows.effects(fold(key, 2), parts.factors)
        guide = self._guide(shapes, offsets)
        predictors, log_chance = guide.draw(split(fold(key, 0), self.y.size)), jnp.zeros(())
        if self.kernel.spare_row:
            predictors, log_chance = self._tied(fold(key, 1), guide, predictors, offsets)
        log_chance += self.total(guide.log_density(predictors))
        log_weight = self._log_prior(v) + self.log_density(shapes, predictors) - log_chance
        rest = self.kernel.link.predictor(predictors) - offsets
        return _Particle(v, rest, jnp.any(guide.leaks() & self.present)), log_weight

    def _stand_in(self, shapes: Parameters, offsets: Array, region: Region) -> CutNormal:
        """Normal rows like these. One that the region pushes into its tail is refitted there."""
        law, link, design = self.kernel.law, self.kernel.link, self.rows.design
        means, variances = law.guide(self.y, shapes, self.jeffreys).moments()
        means = link.predictor(means)
        usual = jnp.exp(2.0 * link.log_slope(means)) / variances

        def log_density(predictors: Array) -> Array:
            parameters = law.with_predictor(shapes, link.parameter(predictors))
            return self.total(law.log_row_density(self.y, parameters, self.jeffreys))

        def cut(targets: Array, precisions: Array) -> CutNormal:
            table = jnp.column_stack([(targets - offsets) * self.present, design])
            return CutNormal.of(jnp.sqrt(precisions)[:, None] * table, region)

        def refit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            here = offsets + jnp.sum(design * cut(*state).mode, axis=1)
            slopes, bends = jax.jvp(jax.grad(log_density), (here,), (jnp.ones_like(here),))
            far = (slopes**2 > _FAR_IN_A_TAIL**2 * usual) & jnp.isfinite(bends)
            precisions = jnp.maximum(-bends, _LEAST_BEND * usual)
            targets = jnp.where(far, here + slopes / precisions, means)
            return targets, jnp.where(far, precisions, usual)

        return cut(*lax.fori_loop(0, _REFITS, refit, (means, usual)))

    def given(self, key: Array, v: Array, region: Region) -> Proposer:
        """Points with this v and fresh effects, weighted but for the proposal of v."""
        kernel, parts = self.kernel, self.kernel.parts(self.c, v)
        shapes = kernel.shapes(self.rows, parts)
        offsets = self.rows.known(parts) + self.rows.effects(key, parts.factors)
        cut = self._stand_in(shapes, offsets, region.along(np.arange(v.size, kernel.width)))

        def propose(key: Array) -> tuple[Array, Array]:
            beta, log_chance = cut.draw(key)
            predictors = offsets + jnp.sum(self.rows.design * beta, axis=1)
            log_density = self.log_density_of_predictors(shapes, predictors)
            return jnp.append(v, beta), self._log_prior(v) + log_density - log_chance

        return propose

    def working(self, particle: _Particle) -> Array:
        rest = jnp.where(self.present, particle.rest, 0.0)
        return jnp.append(particle.v, linalg.least_squares(rest, self.rows.design)[0])


@dataclass(frozen=True)
class GuidedKernel(PredictorKernel):
    """Proper sites are proposed from their prior, but one that sets a shape from a histogram.

    The constants' `proposal` holds the `knots` of that histogram.
    """

    jeffreys: UnderJeffreys
    spare_row: bool  # whether a training sample has one row more than there are coefficients
    gridded: int | None  # the coordinate with the histogram; it is improper, or all of v

    @property
    def exact(self) -> bool:
        conjugate = self.law.is_conjugate(self.jeffreys != "none", bool(self.moving))
        return conjugate and not self.spare_row and self.gridded is None

    @property
    def refits(self) -> bool:
        return isinstance(self.law, Canonical) and self.exact and not any(self.lengths)

    def refitted(self, c: PredictorConstants, key: Array, data: DataSet, count: int) -> Refit:
        return refit_counts(self, c, key, data, count)

    def can_restrict(self, c: PredictorConstants, region: Region) -> bool:
        """A few single trials leave some mass to either sign, so plain rejection soon ends."""
        ends = np.append(region.low, region.high)
        is_a_sign = ends.size == 2 and not ends[np.isfinite(ends)].any()
        single = self.law.splits and np.all(c.shape_offset.values[:, 0] <= 1)
        if not (is_a_sign and single and self.exact) or self.lengths[0]:
            return False
        # An offset would move the sign's threshold, unless the other coefficients take it up.
        others = c.design.values @ null_space(region.matrix)
        offset = c.offset.values
        taken_up = np.allclose(others @ np.linalg.lstsq(others, offset)[0], offset)
        return taken_up and self.size <= _MOST_RESTRICTED_ROWS

    def log_pooled_density(self, c: PredictorConstants, key: Array, t: Array, z: Sample) -> Array:
        (v, beta), training = self.separate(t), _Training(self, c, z)
        parts = self.parts(c, v)
        shapes, mean = self.shapes(training.rows, parts), training.rows.mean(parts, beta)
        log_density = functools.partial(training.log_density_of_predictors, shapes)
        if not self.has_effects:
            return log_density(mean) + self.priors(c, v).improper
        averaged = training.rows.mean_over_effects(key, parts.factors, log_density, mean)
        return averaged + self.priors(c, v).improper

    @property
    def averages(self) -> bool:
        return not self.spare_row

    def log_averaged_density(self, c: PredictorConstants, key: Array, t: Array, z: Unseen) -> Array:
        """Each row takes a node by its own term of the ratio, so that only the rest is noisy."""
        law, jeffreys = self.law, self.jeffreys != "none"
        y, log_weights = law.nodes(fold(key, 0), z.laws)
        (v, beta), training = self.separate(t), _Training(self, c, Sample(y[0], z.rows))
        parts, rows = self.parts(c, v), training.rows
        shapes = self.shapes(rows, parts)
        predictors = rows.mean(parts, beta) + rows.effects(fold(key, 1), parts.factors)
        parameters = law.with_predictor(shapes, self.link.parameter(predictors))
        marginals = jax.vmap(lambda y: law.log_row_marginal(y, shapes, jeffreys))(y)
        log_weights += jax.vmap(lambda y: law.log_row_density(y, parameters, jeffreys))(y)
        log_weights = jnp.where(law.usable(y), log_weights - marginals, -jnp.inf)
        by_row = jax.nn.logsumexp(log_weights, axis=0) + self.link.log_slope(predictors)
        log_density = training.total(by_row) + self.priors(c, v).improper
        if self.exact:
            return log_density + training.log_determinant()
        keys = split(fold(key, 2), z.rows.size)
        chosen = jax.vmap(variates.categorical, (0, 1))(keys, log_weights), np.arange(z.rows.size)
        trained = self.train(c, fold(key, 3), Sample(y[chosen], z.rows))
        return log_density + training.total(marginals[chosen]) - trained.log_marginal

    def log_training_marginal(self, c: PredictorConstants, z: Sample) -> Array:
        training = _Training(self, c, z)
        shapes = self.shapes(training.rows, self.parts(c, c.base))
        terms = self.law.log_row_marginal(training.y, shapes, training.jeffreys)
        return training.total(terms) - training.log_determinant()

    def _histogram(self, c: PredictorConstants, training: _Training) -> Array:
        """The masses of the cells between the knots."""
        if self.gridded is None:
            return jnp.zeros(1)
        knots = c.proposal["knots"]
        heights = jax.vmap(lambda u: training.log_height(c.base.at[self.gridded].set(u)))(knots)
        heights = jnp.exp(heights - heights.max())
        masses = (heights[:-1] + heights[1:]) * jnp.diff(knots)
        return masses / masses.sum()

    def _propose_v(self, c: PredictorConstants, key: Array, masses: Array) -> tuple[Array, Array]:
        """With the log density of what is not drawn from its prior."""
        v, log_chance = c.base, jnp.zeros(())
        if self.gridded is not None:
            shares = (1.0 - _DEFENSIVE_SHARE) * masses + _DEFENSIVE_SHARE / masses.size
            cell, knots = pick_by_weight(fold(key, 0), shares), c.proposal["knots"]
            width = knots[cell + 1] - knots[cell]
            v = v.at[self.gridded].set(knots[cell] + width * uniform(fold(key, 1)))
            log_chance = jnp.log(shares[cell] / width)
        if self.gridded is None or v.size > 1:
            v = self.with_proper_drawn(c, fold(key, 2), v)
        return v, log_chance

    def can_propose(self, c: PredictorConstants, region: Region) -> bool:
        return not region.matrix[:, : self.lengths[0]].any()

    def proposer(self, c: PredictorConstants, z: Sample, region: Region) -> Proposer:
        training = _Training(self, c, z)
        if not self.lengths[0]:  # all the particles then share one stand-in
            return training.given(jnp.asarray(np.uint64(0)), c.base, region)
        masses = self._histogram(c, training)

        def propose(key: Array) -> tuple[Array, Array]:
            v, log_chance = self._propose_v(c, key, masses)
            t, log_weight = training.given(fold(key, 3), v, region)(fold(key, 4))
            return t, log_weight - log_chance

        return propose

    def train(self, c: PredictorConstants, key: Array, z: Sample) -> Trained:
        training = _Training(self, c, z)
        masses = self._histogram(c, training)

        def propose(key: Array) -> tuple[_Particle, Array]:
            v, log_chance = self._propose_v(c, key, masses)
            particle, log_weight = training.propose(fold(key, 3), v)
            return particle, log_weight - log_chance

        if self.exact:
            return Trained(training.working(propose(key)[0]))
        last, log_mean, drift = resampled(key, propose, _PARTICLES, c.rounds)
        # A response that was rounded onto a bound is an overflow, and no fault of this run.
        typical = self.law.typical(training.y, self.shapes(training.rows, self.parts(c, c.base)))
        usable = jnp.all(self.law.usable(training.y) & jnp.isfinite(typical))
        worked = usable & jnp.isfinite(log_mean)
        endless = last.leaks | (jnp.maximum(masses[0], masses[-1]) > _PILED_UP)
        return Trained(
            training.working(last),
            log_mean - training.log_determinant(),
            drift=drift,
            failed=1.0 * (usable & (~worked | endless)),
        ).blank_unless(worked)
