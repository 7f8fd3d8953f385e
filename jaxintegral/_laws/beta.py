"""The beta law."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import polygamma
from scipy import special

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.guides import BetaGuide, Guide, trigamma
from jaxintegral._laws.links import LOGIT, Link
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import Roles, of_probability
from jaxintegral._numerics import logconcave, variates
from jaxintegral._numerics.slots import Numbers

_WIDENING = 0.8  # of the guide, whose tails would otherwise be too light


@dataclass(frozen=True)
class Beta(Law):
    """Parameters: the precision a + b, and the logit of the mean."""

    links: ClassVar[tuple[Link, ...]] = (LOGIT,)
    is_logit: ClassVar[bool] = True
    derived: ClassVar[bool] = True

    def roles(self, parameters: Parameters) -> Roles:
        return of_probability(parameters[1], jnp.log(parameters[0]))

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        return parameters[1], np.sqrt(2.0 * special.polygamma(1, parameters[0] / 2.0))

    def shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        precision, logit = parameters
        return precision * jax.nn.sigmoid(logit), precision * jax.nn.sigmoid(-logit)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        log_y, log_rest = jnp.log(y), jnp.log1p(-y)
        return BetaGuide(*self.shapes(parameters)).log_density(log_y - log_rest) - log_y - log_rest

    def draw(self, key: Array, parameters: Parameters) -> Array:
        return jax.nn.sigmoid(variates.logit_beta(key, *self.shapes(parameters)))

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        ends = (jax.scipy.special.logit(jnp.clip(end, 0.0, 1.0)) for end in (low, high))
        law = logconcave.LogitBeta(*self.shapes(parameters))
        return jax.nn.sigmoid(logconcave.draw_between(key, law, *ends))

    def root_information(self, parameters: Parameters) -> Array:
        precision, (a, b) = parameters[0], self.shapes(parameters)
        first, second, both = polygamma(1, a), polygamma(1, b), polygamma(1, precision)
        of_logit = a * b / precision * jnp.sqrt(first + second)
        shared = (a * first - b * second) / precision / jnp.sqrt(first + second)
        # What the mean leaves of the information about the precision. It cancels when large.
        left = first * second / (first + second) - both
        left = jnp.where(jnp.minimum(a, b) < 1e5, left, 0.5 / precision**2)
        return jnp.array([[shared, of_logit], [jnp.sqrt(left), 0.0]])

    def usable(self, y: Array) -> Array:
        return (y > 1e-290) & (y < 1.0)

    def log_information(self, parameters: Parameters) -> Array:
        a, b = self.shapes(parameters)
        return jnp.log((a * b / parameters[0]) ** 2 * (trigamma(a) + trigamma(b)))

    def typical(self, y: Array, parameters: Parameters) -> Array:
        return jax.scipy.special.logit(y)

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        precision = parameters[0]

        def exponent(share: Array, rest: Array) -> Array:
            # A response far closer to an end than 1 / precision pushes the mean to that end.
            return _WIDENING * (1.0 + precision * (share + jnp.log1p(0.5 / (precision * rest))))

        return BetaGuide(exponent(y, 1.0 - y), exponent(1.0 - y, y))


@register(dist.Beta, dist.BetaProportion)
def _read(d: dist.Distribution) -> Reading:
    a, b = d.concentration1, d.concentration0
    return Beta("beta"), (a + b, jnp.log(a) - jnp.log(b))
