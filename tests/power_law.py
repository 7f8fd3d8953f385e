"""A law from outside the package: the density b y^(b - 1) on (0, 1), with the predictor log b."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpyro.distributions as dist

from jaxintegral._laws.base import Law
from jaxintegral._laws.registry import register
from jaxintegral._numerics.streams import uniform


class Power(dist.Beta):
    def __init__(self, exponent):
        super().__init__(exponent, 1.0)


@dataclass(frozen=True)
class PowerLaw(Law):
    def log_prob(self, y, parameters):
        return parameters[0] + jnp.expm1(parameters[0]) * jnp.log(y)

    def draw(self, key, parameters):
        return uniform(key) ** jnp.exp(-parameters[0])

    def typical(self, y, parameters):
        return -jnp.log(-jnp.log(y))


@register(Power)
def read(distribution):
    return PowerLaw("power"), (jnp.log(distribution.concentration1),)
