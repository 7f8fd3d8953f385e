"""The negative binomial law, and the geometric."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln
from scipy import special

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.exponential_family import Count, log_chances, logit_of
from jaxintegral._laws.guides import BetaGuide, Guide
from jaxintegral._laws.links import LOG, Link
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import LARGEST_LOGARITHM, Roles, within
from jaxintegral._numerics import variates
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import fold

_LARGE_SIZE = 3000.0
_SIZE_NODES = np.exp(np.arange(-10.0, 4.0, 0.5))  # the trapezoid rule in log x, for a weight e^-x
_SIZE_WEIGHTS = 0.5 * _SIZE_NODES * np.exp(-_SIZE_NODES)


@dataclass(frozen=True)
class NegativeBinomial(Count):
    """Mass proportional to p^y (1 - p)^size, with the geometric as a case.

    Parameters: size, logit of p.
    """

    known_size: bool = True

    links: ClassVar[tuple[Link, ...]] = (LOG,)
    is_logit: ClassVar[bool] = True
    mean_coupling: ClassVar[float | None] = -1.0

    def given(self, moving: Callable[[int], bool]) -> Law:
        return replace(self, known_size=not moving(0))

    def roles(self, parameters: Parameters) -> Roles:
        log_size = jnp.log(parameters[0])
        return Roles(within(log_size + parameters[1], LARGEST_LOGARITHM), shape=log_size)

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        return np.log(parameters[0]) + parameters[1], 1.0

    def statistics(self, y: Numbers, known: Numbers, exposure: Numbers) -> tuple[Numbers, Numbers]:
        return y, known

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Numbers, Numbers]:
        return 0.0 * tiny, known

    def _log_base_terms(self, y: np.ndarray, known: Numbers, log_exposure: Numbers) -> np.ndarray:
        return -special.betaln(known, y + 1.0) - np.log(known + y)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        size, logit = parameters
        return log_chances(y, size, logit) - betaln(size, y + 1.0) - jnp.log(size + y)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        size, logit = parameters
        rate = jnp.exp(variates.log_gamma(fold(key, 0), size) + logit)
        return variates.poisson(fold(key, 1), rate)

    def root_information(self, parameters: Parameters) -> Array:
        size, logit = parameters
        # Along the log of the mean, which is orthogonal to the size at a fixed mean.
        root = jnp.sqrt(size) * jnp.exp(-jax.nn.softplus(-logit) / 2.0)
        if self.known_size:
            return jnp.array([[0.0, root]])
        shape_root = jnp.exp(self.log_shape_information(parameters) / 2.0) / size
        return jnp.array([[root / size, root], [shape_root, 0.0]])

    def log_shape_information(self, parameters: Parameters) -> Array:
        """The expected trigamma function is an integral of the generating function.

        Its terms cancel where the size is huge or the mean tiny, and there limits take over.
        """
        size, logit = parameters
        log_mean = jnp.log(size) + logit
        near = jnp.minimum(size, _LARGE_SIZE)[..., None]
        shortfall = jax.nn.relu(np.log(1e-4) + jnp.minimum(jnp.log(size), 0.0) - log_mean)
        log_odds = (log_mean + shortfall)[..., None] - jnp.log(near)
        t = _SIZE_NODES / near
        rest = -jnp.expm1(-t)
        nonzero = -jnp.expm1(-near * jax.nn.softplus(log_odds + jnp.log(rest)))
        terms = t / rest * nonzero + jnp.expm1(-_SIZE_NODES * jnp.exp(jnp.minimum(log_odds, 300.0)))
        summed = jnp.log(near[..., 0] * jnp.sum(_SIZE_WEIGHTS * terms, axis=-1)) - 2.0 * shortfall
        return jnp.where(size < _LARGE_SIZE, summed, -2.0 * jax.nn.softplus(-logit) - np.log(2.0))

    def log_information(self, parameters: Parameters) -> Array:
        return jnp.log(parameters[0]) + jax.nn.log_sigmoid(parameters[1])

    def typical(self, y: Array, parameters: Parameters) -> Array:
        return jnp.log((y + 0.5) / parameters[0])

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        return BetaGuide(*jnp.broadcast_arrays(y + 0.5, parameters[0]))

    def log_row_density(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        size, logit = parameters
        log_mass = BetaGuide(y + 1.0, size).log_density(logit) - jnp.log(size + y)
        return log_mass + (jnp.log(size) - jax.nn.log_sigmoid(logit)) / 2

    def is_conjugate(self, jeffreys: bool, moving: bool) -> bool:
        return jeffreys and not moving


@register(
    dist.GeometricProbs,
    dist.GeometricLogits,
    dist.NegativeBinomialProbs,
    dist.NegativeBinomialLogits,
    dist.NegativeBinomial2,
    dist.GammaPoisson,
)
def _read(d: dist.Distribution) -> Reading:
    law = NegativeBinomial("negative binomial")
    match type(d):
        case dist.GeometricProbs:
            return law, (1.0, -logit_of(d.probs))
        case dist.GeometricLogits:
            return law, (1.0, -d.logits)
        case dist.NegativeBinomialProbs:
            return law, (d.total_count, logit_of(d.probs))
        case dist.NegativeBinomialLogits:
            return law, (d.total_count, d.logits)
    return law, (d.concentration, -jnp.log(d.rate))
