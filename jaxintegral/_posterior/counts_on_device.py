"""Binomial and Poisson regressions under Jeffreys' prior, for many data sets at once.

It serves the posteriors that have one plain mode, and shows by its weights when one has not. Those
go to `counts.py`, which looks for further modes and adapts a mixture.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxintegral._laws.links import Link
from jaxintegral._numerics import linalg, logconcave, variates
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._numerics.resampling import even_picks
from jaxintegral._numerics.streams import fold, split

_MOST_STEPS, _LENGTHS = 40, np.array([1.0, 0.5, 0.2, 0.02, 0.0])
_HALF_DF = 4


class Weighed(NamedTuple):
    points: Array  # equally weighted
    log_prior: Array
    log_marginal: Array  # without the likelihood's constant
    ess: Array


@dataclass(frozen=True)
class DeviceRegression:
    """Distinct rows. Columns of the design that are not active are padding."""

    form: logconcave.LogGamma | logconcave.LogitBeta  # each row's likelihood
    link: Link
    design: Array
    offset: Array
    active: Array

    def _information(self, predictors: Array, design: Array) -> Array:
        weights = self.form.curvature(self.link.parameter(predictors))
        weights *= jnp.exp(2.0 * self.link.log_slope(predictors))
        products = design[:, :, None] * design[:, None]
        return jnp.tensordot(weights, products, 1) + jnp.diag(1.0 * ~self.active)

    def predictors(self, t: Array) -> Array:
        return self.offset + self.design @ t

    def log_prior(self, t: Array, root: Array) -> Array:
        """Up to a constant. A root of the posterior covariance keeps the determinant accurate."""
        information = self._information(self.predictors(t), self.design @ root)
        value = linalg.whiten(information, information[:, :0])[1]
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def _log_likelihood(self, t: Array) -> Array:
        return jnp.sum(self.form.log_density(self.link.parameter(self.predictors(t))))

    def mode(self, own: Array) -> tuple[Array, Array]:
        """With a root of the covariance, by scoring from predictors that fit each row by itself."""
        spread = jnp.sqrt(self.form.curvature(self.link.parameter(own)))
        start = linalg.least_squares(spread * (own - self.offset), spread[:, None] * self.design)[0]

        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            number, t, root, _ = state
            root @= linalg.inverse_root(self._information(self.predictors(t), self.design @ root))

            def height(t: Array) -> Array:
                return self._log_likelihood(t) + self.log_prior(t, root)

            step = jax.grad(height)(t) @ root
            trials = t + _LENGTHS[:, None] * (root @ step)
            best = jnp.argmax(jnp.nan_to_num(jax.vmap(height)(trials), nan=-jnp.inf))
            return number + 1, trials[best], root, step @ step

        def unfinished(state: tuple[Array, ...]) -> Array:
            return (state[0] < _MOST_STEPS) & (state[3] > 1e-2)

        first: tuple[Array, ...] = jnp.int32(0), start, jnp.eye(start.size), jnp.ones(())
        _, t, root, _ = lax.while_loop(unfinished, improve, first)
        return t, root

    def _student(self, key: Array) -> tuple[Array, Array]:
        """A standard draw of the active coordinates, and its log density."""
        gamma = jnp.sum(variates.exponential(split(fold(key, 0), _HALF_DF)))
        x = self.active * variates.normal(split(fold(key, 1), self.active.size))
        x, half = x * jnp.sqrt(_HALF_DF / gamma), self.active.sum() / 2
        constant = (
            gammaln(_HALF_DF + half) - gammaln(_HALF_DF) - half * np.log(2 * np.pi * _HALF_DF)
        )
        return x, constant - (_HALF_DF + half) * jnp.log1p(x @ x / (2 * _HALF_DF))

    def weighed(self, key: Array, mode: Array, root: Array, count: int) -> Weighed:
        """By importance sampling, from a Student law that has the moments of a pilot's points."""

        def draw(key: Array, centre: Array, factor: Array, count: int) -> tuple[Array, ...]:
            def one(key: Array) -> tuple[Array, ...]:
                x, log_chance = self._student(key)
                x = centre + factor @ x
                t = mode + root @ x
                log_prior = self.log_prior(t, root)
                log_weight = self._log_likelihood(t) + log_prior - log_chance
                return x, log_prior, jnp.where(log_weight < jnp.inf, log_weight, -jnp.inf)

            return map_lanes(one, 16 * self.offset.size, split(key, count))

        units = jnp.eye(mode.size)
        x, _, log_weights = draw(fold(key, 0), 0.0 * mode, 1.2 * units, count // 4)
        weights = jax.nn.softmax(log_weights)
        centre = weights @ x
        covariance = (x - centre).T * weights @ (x - centre) + units * ~self.active
        factor = covariance @ linalg.inverse_root(covariance)  # which is a lower triangle
        x, log_prior, log_weights = draw(fold(key, 1), centre, factor, count)
        weights = jax.nn.softmax(log_weights)
        log_volume = linalg.log_diagonal(root) + linalg.log_diagonal(factor)
        log_marginal = jax.nn.logsumexp(log_weights) - np.log(count) + log_volume
        chosen = even_picks(fold(key, 2), weights)
        points = mode + x[chosen] @ root.T
        return Weighed(points, log_prior[chosen], log_marginal, 1.0 / jnp.sum(weights**2))
