"""The Poisson law."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from scipy import special

from jaxintegral._laws.base import Parameters
from jaxintegral._laws.exponential_family import Canonical, times
from jaxintegral._laws.guides import GammaGuide, Guide
from jaxintegral._laws.links import LOG, Link
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import LARGEST_LOGARITHM, Roles, within
from jaxintegral._numerics import variates
from jaxintegral._numerics.slots import Numbers


@dataclass(frozen=True)
class Poisson(Canonical):
    """Parameter: log rate."""

    has_rate: ClassVar[bool] = True
    links: ClassVar[tuple[Link, ...]] = (LOG,)

    def with_known(self, known: Numbers, last: Numbers) -> Parameters:
        return (last,)

    def roles(self, parameters: Parameters) -> Roles:
        return Roles(within(parameters[0], LARGEST_LOGARITHM))

    def statistics(self, y: Numbers, known: Numbers, exposure: Numbers) -> tuple[Numbers, Numbers]:
        return y, exposure

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Numbers, Numbers]:
        return 0.0 * tiny, tiny

    def _log_base_terms(self, y: np.ndarray, known: Numbers, log_exposure: Numbers) -> np.ndarray:
        return y * log_exposure - special.gammaln(y + 1.0)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        return times(y, parameters[0]) - jnp.exp(parameters[0]) - gammaln(y + 1.0)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        return variates.poisson(key, jnp.exp(parameters[0]))

    def root_information(self, parameters: Parameters) -> Array:
        return jnp.exp(parameters[0] / 2.0).reshape(1, 1)

    def log_information(self, parameters: Parameters) -> Array:
        return parameters[0]

    def typical(self, y: Array, parameters: Parameters) -> Array:
        return jnp.log(y + 0.5)

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        return GammaGuide(y + 0.5, jnp.ones_like(y))

    def log_row_density(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        # Less its marginal, which depends on the response alone.
        return self.guide(y, parameters, jeffreys).log_density(parameters[0])

    def log_row_marginal(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        return jnp.zeros_like(y)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rate, rate, rate

    def log_variance(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def empirical(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.log((totals + 0.5) / sizes)


@register(dist.Poisson)
def _read(d: dist.Distribution) -> Reading:
    return Poisson("poisson"), (jnp.log(d.rate),)
