"""Training with fresh effects. The working coordinates are v, and then the coefficients."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln

from jaxintegral._effects.mixed import Parts, Priors
from jaxintegral._families.base import Kernel, PosteriorPool, Sample, Trained
from jaxintegral._numerics import laws, linalg, variates
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import as_jax_key, fold, index_below, split
from jaxintegral._reading.functions import Functions

_POOL_DRAWS = 4
HALF_LOG_TWO_PI = 0.5 * np.log(2.0 * np.pi)


@record
class MixedConstants:
    """Tables are by distinct row, and named as in `Mixed` and `Effects`."""

    program: dict[str, Numbers]
    offset: Table
    dispersion: Table
    design: Table
    known_design: Table
    elements: Table
    weights: Table
    active: Numbers  # the coefficients that are not padding
    base: Numbers  # a value of v
    scales: Any  # what the kernel must know of the improper coordinates of v
    pool: PosteriorPool | None = None  # its log prior is the improper part alone


class Rows(NamedTuple):
    """The tables on a few rows. An absent row has no design and no effects."""

    offset: Array
    dispersion: Array
    design: Array
    known_design: Array
    elements: Array
    weights: Array

    @classmethod
    def of(cls, c: MixedConstants, rows: Array) -> "Rows":
        present = (rows >= 0)[:, None]
        return cls(
            c.offset[rows],
            c.dispersion[rows],
            c.design[rows] * present,
            c.known_design[rows],
            c.elements[rows],
            c.weights[rows] * present[:, None],
        )

    def known(self, parts: Parts) -> Array:
        """The predictor without the improper coefficients and the effects."""
        return self.offset + jnp.sum(self.known_design * parts.known, axis=1)

    def mean(self, parts: Parts, beta: Array) -> Array:
        return self.known(parts) + jnp.sum(self.design * beta, axis=1)

    def effects(self, key: Array, factors: Array) -> Array:
        """Fresh effects. Each is drawn from its own number, so the rows of a group share it."""
        standard = variates.normal(fold(key, self.elements + 1))
        return jnp.sum(jnp.sum(self.weights * factors, axis=2) * standard, axis=1)

    def covariance(self, factors: Array) -> Array:
        loadings = jnp.sum(self.weights * factors, axis=2)
        shared = self.elements[:, None] == self.elements
        return jnp.sum(shared * loadings[:, None] * loadings, axis=2)


@dataclass(frozen=True)
class MixedKernel(Kernel[MixedConstants]):
    """What all laws of the rows share."""

    law: laws.Law
    functions: Functions
    shapes: tuple[int, ...]  # of v, the terms and the factors, which padding must not change

    @property
    def keeps_proper_priors(self) -> bool:
        return self.exact

    def separate(self, t: Array) -> tuple[Array, Array]:
        return t[: self.shapes[0]], t[self.shapes[0] :]

    def parts(self, c: MixedConstants, v: Array) -> Parts:
        return Parts(*self.functions.call("parts", c.program, v))

    def priors(self, c: MixedConstants, v: Array) -> Priors:
        return Priors(*self.functions.call("priors", c.program, v))

    def with_proper_drawn(self, c: MixedConstants, key: Array, v: Array) -> Array:
        return self.functions.call("draw", c.program, jax.random.key_data(as_jax_key(key)), v)[0]

    def given_effects(self, rows: Rows, parts: Parts, predictor: Array) -> laws.Parameters:
        raise NotImplementedError

    def log_training_fit(self, c: MixedConstants, key: Array, t: Array, z: Sample) -> Array:
        """The training density without the proper priors, or the log of an unbiased estimate."""
        raise NotImplementedError

    def simulate(
        self, c: MixedConstants, key: Array, t: Array, rows: Array, window: Any = None
    ) -> Array:
        (v, beta), own = self.separate(t), Rows.of(c, rows)
        parts, keys = self.parts(c, v), split(fold(key, 1), rows.size)
        predictor = own.mean(parts, beta) + own.effects(fold(key, 0), parts.factors)
        parameters = self.given_effects(own, parts, predictor)
        if window is None:
            return self.law.draw(keys, parameters)
        return self.law.draw_between(keys, parameters, *window)

    def estimate_training_density(
        self, c: MixedConstants, key: Array, t: Array, z: Sample
    ) -> Array:
        return self.log_training_fit(c, key, t, z) + self.priors(c, self.separate(t)[0]).proper

    def draw_posterior(self, c: MixedConstants, key: Array, z: Sample) -> tuple[Array, Array]:
        assert c.pool is not None
        chosen = index_below(split(fold(key, 0), _POOL_DRAWS), c.pool.size)
        points, keys = c.pool.points[chosen], split(fold(key, 2), _POOL_DRAWS)
        terms = jax.vmap(lambda key, t: self.log_training_fit(c, key, t, z))(keys, points)
        terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms) - c.pool.log_prior[chosen]
        log_mean = jax.nn.logsumexp(terms) - np.log(_POOL_DRAWS)
        return points[variates.categorical(fold(key, 1), terms)], c.pool.log_marginal + log_mean


@dataclass(frozen=True)
class CountKernel(MixedKernel):
    """Binomial or Poisson rows, under Jeffreys' prior given the effects.

    With one row for each coefficient, each row's mean has a Beta or a Gamma posterior. Taking fresh
    effects from its predictor leaves equations for the coefficients.
    """

    law: laws.ExponentialFamily

    def given_effects(self, rows: Rows, parts: Parts, predictor: Array) -> laws.Parameters:
        return self.law.with_known(rows.dispersion, predictor)

    def _exponents(self, rows: Rows, z: Sample) -> tuple[Array, Array]:
        y = jnp.where(z.present, z.y, 0.0)
        return y + 0.5, jnp.ones_like(y) if self.law.has_rate else rows.dispersion - y + 0.5

    def train(self, c: MixedConstants, key: Array, z: Sample) -> Trained:
        rows, v = Rows.of(c, z.rows), self.with_proper_drawn(c, fold(key, 0), c.base)
        parts, keys, (a, b) = (
            self.parts(c, v),
            split(fold(key, 1), self.size),
            self._exponents(rows, z),
        )
        predictor = (
            variates.log_gamma(keys, a) if self.law.has_rate else variates.logit_beta(keys, a, b)
        )
        rest = predictor - rows.known(parts) - rows.effects(fold(key, 2), parts.factors)
        return Trained(jnp.append(v, linalg.least_squares(rest * z.present, rows.design)[0]))

    def log_training_fit(self, c: MixedConstants, key: Array, t: Array, z: Sample) -> Array:
        (v, beta), rows = self.separate(t), Rows.of(c, z.rows)
        parts, form = self.parts(c, v), self.law.conjugate(*self._exponents(rows, z))
        mean, effects = rows.mean(parts, beta), rows.effects(key, parts.factors)
        mirrored = form.log_density(jnp.stack([mean + effects, mean - effects]))
        return jax.nn.logsumexp(jnp.sum(jnp.where(z.present, mirrored, 0.0), axis=1)) - np.log(2.0)

    def log_training_marginal(self, c: MixedConstants, z: Sample) -> Array:
        # The determinant of the design is the factor left out of the training density.
        rows = Rows.of(c, z.rows)
        a, b = self._exponents(rows, z)
        terms = jnp.where(z.present, gammaln(a) if self.law.has_rate else betaln(a, b), 0.0)
        return jnp.sum(terms) - linalg.log_diagonal(linalg.triangle(rows.design), c.active)
