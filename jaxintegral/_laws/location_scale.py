"""Responses, or their logarithms, that are a location plus a scale times an error."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.errors import BY_LAW, Errors
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import Roles, of_location, of_scale
from jaxintegral._numerics.slots import Numbers

_NAMES = {
    dist.Normal: "normal",
    dist.LogNormal: "lognormal",
    dist.Laplace: "laplace",
    dist.Logistic: "logistic",
    dist.Gumbel: "gumbel",
    dist.Cauchy: "cauchy",
}


@dataclass(frozen=True)
class LocationScale(Law):
    """y, or its logarithm, is location + scale * error. Parameters: location, log scale[, df]."""

    predictor_place: ClassVar[int] = 0
    dispersion: ClassVar[int] = 1
    logged: ClassVar[int] = 1
    has_scale: ClassVar[bool] = True
    has_tails: ClassVar[bool] = True

    @property
    def errors(self) -> Errors:
        return BY_LAW[self.name]

    @property
    def on_log_scale(self) -> bool:
        return self.name in ("lognormal", "weibull")

    @property
    def excludes_zero(self) -> bool:
        return self.on_log_scale

    @property
    def has_normal_errors(self) -> bool:
        return self.errors.normal

    def roles(self, parameters: Parameters) -> Roles:
        return of_scale(*parameters) if self.name == "weibull" else of_location(*parameters)

    def tail_index(self, parameters: Parameters) -> float:
        return float(np.min(self.errors.tail_index(*parameters[2:])))

    def typical(self, y: Array, parameters: Parameters) -> Array:
        return self.straighten(y)[0]

    def with_normal_errors(self) -> Law:
        return LocationScale("lognormal" if self.on_log_scale else "normal")

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        return parameters[0], np.exp(parameters[1])

    def straighten(self, y: Numbers, xp: ModuleType = jnp) -> tuple[Numbers, Numbers]:
        """The response on the scale of the location, and the log Jacobian of that change."""
        return (xp.log(y), -xp.log(y)) if self.on_log_scale else (y, 0.0 * y)

    def _response(self, error: Array, parameters: Parameters) -> Array:
        value = parameters[0] + jnp.exp(parameters[1]) * error
        return jnp.exp(value) if self.on_log_scale else value

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        location, log_scale, *df = parameters
        value, log_jacobian = self.straighten(y)
        error = (value - location) * jnp.exp(-log_scale)
        return self.errors.log_prob(error, *df) - log_scale + log_jacobian

    def log_tails(self, y: Array, parameters: Parameters) -> tuple[Array, Array]:
        location, log_scale, *df = parameters
        value = self.straighten(jnp.maximum(y, 1e-300) if self.on_log_scale else y)[0]
        return self.errors.log_tails((value - location) * jnp.exp(-log_scale), *df)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        return self._response(self.errors.draw(key, *parameters[2:]), parameters)

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        location, log_scale, *df = parameters
        if self.on_log_scale:
            low, high = jnp.log(jnp.maximum(low, 0.0)), jnp.log(high)
        low, high = ((end - location) * jnp.exp(-log_scale) for end in (low, high))
        return self._response(self.errors.draw_between(key, low, high, *df), parameters)

    def root_information(self, parameters: Parameters) -> Array:
        root = self.errors.root_information(*parameters[2:])
        return root * jnp.where(np.arange(len(root)) == 0, jnp.exp(-parameters[1]), 1.0)


@register(*_NAMES, dist.StudentT, dist.Weibull)
def _read(d: dist.Distribution) -> Reading:
    if type(d) is dist.Weibull:
        return LocationScale("weibull"), (jnp.log(d.scale), -jnp.log(d.concentration))
    if type(d) is dist.StudentT:
        return LocationScale("student"), (d.loc, jnp.log(d.scale), d.df)
    return LocationScale(_NAMES[type(d)]), (d.loc, jnp.log(d.scale))
