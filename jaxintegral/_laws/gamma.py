"""The gamma law, and the exponential."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammainc, gammaincc, gammaln, polygamma
from scipy import special

from jaxintegral._laws.base import Parameters
from jaxintegral._laws.exponential_family import ExponentialFamily
from jaxintegral._laws.guides import GammaGuide, Guide, trigamma
from jaxintegral._laws.links import LOG, Link
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import Roles, of_scale
from jaxintegral._numerics import logconcave, variates
from jaxintegral._numerics.slots import Numbers


@dataclass(frozen=True)
class Gamma(ExponentialFamily):
    """Gamma, with the exponential as a case. Parameters: shape, log rate."""

    has_rate: ClassVar[bool] = True
    has_tails: ClassVar[bool] = True
    links: ClassVar[tuple[Link, ...]] = (LOG,)
    mean_coupling: ClassVar[float | None] = 1.0

    @property
    def excludes_zero(self) -> bool:
        return self.name != "exponential"

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        shape, log_rate = parameters
        return np.log(shape) - log_rate, np.sqrt(special.polygamma(1, shape))

    def statistics(self, y: Numbers, known: Numbers, exposure: Numbers) -> tuple[Numbers, Numbers]:
        return known, y * exposure

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Numbers, Numbers]:
        return known, tiny

    def log_base_measure(self, y: np.ndarray, known: Numbers, log_exposure: Numbers) -> float:
        powers = (known - 1.0) * np.log(y) if self.excludes_zero else 0.0
        terms = known * log_exposure - special.gammaln(known) + powers
        return float(np.sum(np.broadcast_to(terms, y.shape)))

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        shape, log_rate = parameters
        if self.name == "exponential":
            return log_rate - y * jnp.exp(log_rate)
        # Around the mode, so that terms of size shape * log(shape) cancel before rounding.
        gap = jnp.log(y) + log_rate - jnp.log(shape)
        large = jnp.maximum(shape, 1e3)
        stirling = 0.5 * jnp.log(large / (2 * np.pi)) - 1.0 / (12.0 * large)
        top = jnp.where(shape > 1e3, stirling, shape * (jnp.log(shape) - 1.0) - gammaln(shape))
        return top + shape * (gap - jnp.expm1(gap)) - jnp.log(y)

    def log_tails(self, y: Array, parameters: Parameters) -> tuple[Array, Array]:
        shape, standard = parameters[0], jnp.maximum(y * jnp.exp(parameters[1]), 1e-300)
        if self.name == "exponential":
            return jnp.log(-jnp.expm1(-standard)), -standard
        below, above = gammainc(shape, standard), gammaincc(shape, standard)
        return jnp.log(below + 1e-300), jnp.log(above + 1e-300)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        shape, log_rate = parameters
        if self.name == "exponential":
            return variates.exponential(key) * jnp.exp(-log_rate)
        return jnp.exp(variates.log_gamma(key, shape) - log_rate)

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        shape, log_rate = parameters
        ends = (jnp.log(jnp.maximum(end, 0.0)) + log_rate for end in (low, high))
        standard = logconcave.draw_between(key, logconcave.LogGamma(shape, 1.0), *ends)
        return jnp.exp(standard - log_rate)

    def root_information(self, parameters: Parameters) -> Array:
        if self.name == "exponential":
            return jnp.array([[0.0, 1.0]])
        shape = parameters[0]
        # What the rate leaves of the information about the shape. Its terms cancel when large.
        small, large = jnp.minimum(shape, 1e3), 1.0 / jnp.maximum(shape, 1e3)
        exact = jnp.sqrt(polygamma(1, small) - 1.0 / small)
        shape_root = jnp.where(shape < 1e3, exact, large * jnp.sqrt(0.5 + large / 6.0))
        return jnp.array([[-(shape**-0.5), shape**0.5], [shape_root, 0.0]])

    def roles(self, parameters: Parameters) -> Roles:
        log_shape = jnp.log(parameters[0])
        return of_scale(log_shape - parameters[1], log_shape)

    def usable(self, y: Array) -> Array:
        return y > 0.0

    def typical(self, y: Array, parameters: Parameters) -> Array:
        return jnp.log(parameters[0] / y)

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        return GammaGuide(*jnp.broadcast_arrays(parameters[0], y))

    def is_conjugate(self, jeffreys: bool, moving: bool) -> bool:
        return not (jeffreys and moving)  # that prior grows with the shape

    def log_row_marginal(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        return (self.log_information(parameters) / 2 if jeffreys else 0.0) - jnp.log(y)

    def log_row_density(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        log_prior = self.log_information(parameters) / 2 if jeffreys else 0.0
        return GammaGuide(parameters[0], y).log_density(parameters[1]) - jnp.log(y) + log_prior

    def log_information(self, parameters: Parameters) -> Array:
        return jnp.log(parameters[0])

    def log_shape_information(self, parameters: Parameters) -> Array:
        shape = parameters[0]
        return jnp.log(jnp.where(shape < 1e3, shape * (shape * trigamma(shape) - 1.0), 0.5))


@register(dist.Exponential, dist.Gamma, dist.Chi2)
def _read(d: dist.Distribution) -> Reading:
    if type(d) is dist.Exponential:
        return Gamma("exponential"), (1.0, jnp.log(d.rate))
    return Gamma("gamma"), (d.concentration, jnp.log(d.rate))
