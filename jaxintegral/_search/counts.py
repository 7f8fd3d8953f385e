"""Binomial and Poisson rows under their canonical links, and Jeffreys' training posteriors.

A training sample has a row for each coefficient, so the rows' means are independent given their
responses: Beta(z + 1/2, 3/2 - z) for one trial, or Gamma(z + 1/2). The sum of either density over
the response z that a parent simulates has a closed form.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxintegral._laws.binomial import Binomial
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._laws.poisson import Poisson
from jaxintegral._search.regression import Pairing

_LARGEST_POISSON_RATE = 1e18  # NumPy's limit; beyond it the noise is lost in rounding


class CountLaw(ABC):
    """What a search needs of a law, beyond the law itself."""

    rows: Canonical
    log_density: Callable[[Pairing], Array]  # see `Regression`

    @abstractmethod
    def train(self, eta: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Simulate one response at each predictor, and draw a predictor from its posterior."""


def _binomial_log_density(pairing: Pairing) -> Array:
    chance, parent = jax.nn.sigmoid(pairing.own), pairing.parent
    both_succeed = chance * jax.nn.sigmoid(parent)
    both_fail = jax.nn.sigmoid(-pairing.own) * jax.nn.sigmoid(-parent)
    agreement = both_succeed + both_fail
    log_root = -0.5 * (jax.nn.softplus(pairing.own) + jax.nn.softplus(-pairing.own))
    # A product that underflows would have had no weight, and one logarithm is far cheaper.
    product = jnp.prod(jnp.where(pairing.present, agreement, 1.0), axis=0)
    return jnp.log(product) + jnp.sum(pairing.present * (log_root + np.log(2.0 / np.pi)), axis=0)


def _poisson_log_density(pairing: Pairing) -> Array:
    root, parent_root = jnp.exp(0.5 * pairing.own), jnp.exp(0.5 * pairing.parent)
    terms = 0.5 * pairing.own - (root - parent_root) ** 2 - 0.5 * np.log(4.0 * np.pi)
    mirrored = jnp.where(pairing.present, 1.0 + jnp.exp(-4.0 * root * parent_root), 1.0)
    return jnp.sum(jnp.where(pairing.present, terms, 0.0), axis=0) + jnp.log(mirrored.prod(axis=0))


class BinomialTraining(CountLaw):
    rows = Binomial("binomial")
    log_density = staticmethod(_binomial_log_density)

    def train(self, eta: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        z = generator.random(eta.shape) < special.expit(eta)
        return np.log(generator.gamma(z + 0.5) / generator.gamma(1.5 - z))


class PoissonTraining(CountLaw):
    rows = Poisson("poisson")
    log_density = staticmethod(_poisson_log_density)

    def train(self, eta: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        rate = np.exp(eta)
        moderate = rate < _LARGEST_POISSON_RATE
        drawn = np.log(generator.gamma(generator.poisson(np.where(moderate, rate, 0.0)) + 0.5))
        return np.where(moderate, drawn, np.where(rate < np.inf, eta, np.nan))
