"""The three laws of a row, in terms of a shape and a linear predictor."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxintegral._families.dispersion.guides import Guide, LogGamma, LogitBeta
from jaxintegral._numerics import laws, logconcave, variates

_WIDENING = 0.8  # of the beta's guide, whose tails would otherwise be too light


def trigamma(x: Array) -> Array:
    """To eight digits, by six steps of the recurrence and the asymptotic series."""
    far = 1.0 / (x + 6.0)
    series = far * (1 + far * (1 / 2 + far * (1 / 6 - far**2 * (1 / 30 - far**2 / 42))))
    return series + sum(1.0 / (x + k) ** 2 for k in range(6))


@dataclass(frozen=True)
class Beta(laws.Law):
    """Parameters: the precision a + b, and the logit of the mean."""

    def shapes(self, parameters: laws.Parameters) -> tuple[Array, Array]:
        precision, logit = parameters
        return precision * jax.nn.sigmoid(logit), precision * jax.nn.sigmoid(-logit)

    def log_prob(self, y: Array, parameters: laws.Parameters) -> Array:
        log_y, log_rest = jnp.log(y), jnp.log1p(-y)
        return LogitBeta(*self.shapes(parameters)).log_density(log_y - log_rest) - log_y - log_rest

    def draw(self, key: Array, parameters: laws.Parameters) -> Array:
        return jax.nn.sigmoid(variates.logit_beta(key, *self.shapes(parameters)))

    def draw_between(
        self, key: Array, parameters: laws.Parameters, low: Array, high: Array
    ) -> Array:
        ends = (jax.scipy.special.logit(jnp.clip(end, 0.0, 1.0)) for end in (low, high))
        law = logconcave.LogitBeta(*self.shapes(parameters))
        return jax.nn.sigmoid(logconcave.draw_between(key, law, *ends))


@dataclass(frozen=True)
class GammaRows:
    """The predictor is the log rate. Under a flat prior its posterior is the guide."""

    mean_coupling: ClassVar[float] = 1.0  # the predictor's change with the log shape, at one mean

    def guide(self, y: Array, shape: Array) -> Guide:
        return LogGamma(shape, y)

    def log_prob(self, y: Array, shape: Array, predictor: Array) -> Array:
        return LogGamma(shape, y).log_density(predictor) - jnp.log(y)

    def usable(self, y: Array) -> Array:
        """False for a response that was rounded onto an end of its range."""
        return y > 0.0

    def log_information(self, shape: Array, predictor: Array) -> Array:
        """Fisher's, about the predictor."""
        return jnp.log(shape)

    def log_shape_information(self, shape: Array, predictor: Array) -> Array:
        """Fisher's, about the log shape at a fixed mean."""
        return jnp.log(jnp.where(shape < 1e3, shape * (shape * trigamma(shape) - 1.0), 0.5))


@dataclass(frozen=True)
class NegativeBinomialRows:
    """The predictor is log(mean / shape). Under Jeffreys' prior its posterior is the guide."""

    mean_coupling: ClassVar[float] = -1.0

    def guide(self, y: Array, shape: Array) -> Guide:
        return LogitBeta(y + 0.5, shape)

    def log_prob(self, y: Array, shape: Array, predictor: Array) -> Array:
        log_mass = LogitBeta(y + 1.0, shape).log_density(predictor) - jnp.log(shape + y)
        return log_mass - jax.nn.log_sigmoid(predictor)

    def usable(self, y: Array) -> Array:
        return y < 2.0**53

    def log_information(self, shape: Array, predictor: Array) -> Array:
        return jnp.log(shape) + jax.nn.log_sigmoid(predictor)

    def log_shape_information(self, shape: Array, predictor: Array) -> Array:
        return laws.NegativeBinomial("").log_size_information(shape, predictor)


@dataclass(frozen=True)
class BetaRows:
    """The predictor is the logit of the mean, and the guide only approximates its posterior."""

    def guide(self, y: Array, shape: Array) -> Guide:
        def exponent(own: Array, other: Array) -> Any:
            # A response far closer to an end than 1 / shape pushes the mean to that end.
            return _WIDENING * (1.0 + shape * (own + jnp.log1p(0.5 / (shape * other))))

        return LogitBeta(exponent(y, 1.0 - y), exponent(1.0 - y, y))

    def log_prob(self, y: Array, shape: Array, predictor: Array) -> Array:
        return Beta("beta").log_prob(y, (shape, predictor))

    def usable(self, y: Array) -> Array:
        return (y > 1e-290) & (y < 1.0)

    def log_information(self, shape: Array, predictor: Array) -> Array:
        a, b = Beta("beta").shapes((shape, predictor))
        return jnp.log((a * b / shape) ** 2 * (trigamma(a) + trigamma(b)))


Rows = GammaRows | NegativeBinomialRows | BetaRows
