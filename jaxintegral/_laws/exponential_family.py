"""Laws whose rows add to the two exponents of a gamma or a beta form."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._numerics import logconcave
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import first_accepted, fold, uniform

_ENUMERATED_COUNTS = 256


def times(count: Numbers, log_value: Array) -> Array:
    """count * log_value, and zero for a count of zero even where the logarithm is infinite."""
    return count * jnp.where(count == 0.0, 0.0, log_value)


def log_chances(successes: Numbers, failures: Numbers, logit: Array) -> Array:
    return -times(successes, jax.nn.softplus(-logit)) - times(failures, jax.nn.softplus(logit))


def logit_of(probability: Array) -> Array:
    return jnp.log(probability) - jnp.log1p(-probability)


@dataclass(frozen=True)
class ExponentialFamily(Law):
    """Given its other parameter, each row adds to the two exponents of a gamma or a beta form."""

    has_rate: ClassVar[bool] = False  # whether the last parameter is a log rate, not a logit

    def conjugate(self, a: Numbers, b: Numbers) -> logconcave.LogGamma | logconcave.LogitBeta:
        return logconcave.LogGamma(a, b) if self.has_rate else logconcave.LogitBeta(a, b)

    def with_known(self, known: Numbers, last: Numbers) -> Parameters:
        """The parameters, where `known` is a row's shape, size or number of trials."""
        return known, last

    def statistics(self, y: Numbers, known: Numbers, exposure: Numbers) -> tuple[Numbers, Numbers]:
        """What a row adds to a and to b."""
        raise NotImplementedError

    def log_base_measures(self, y: Array, known: Array, log_exposure: Array, t: Array) -> Array:
        """By row and on the device, from a value of the last parameter at which little cancels."""
        form = self.conjugate(*self.statistics(y, known, jnp.exp(log_exposure)))
        return self.log_prob(y, self.with_known(known, log_exposure + t)) - form.log_density(t)

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Numbers, Numbers]:
        """The least that any response adds, with `tiny` for an amount that is merely positive."""
        raise NotImplementedError

    def log_base_measure(self, y: np.ndarray, known: Numbers, log_exposure: Numbers) -> float:
        """The part of the log likelihood that is free of the last parameter, on the host."""
        raise NotImplementedError


@dataclass(frozen=True)
class Count(ExponentialFamily):
    discrete: ClassVar[bool] = True

    def usable(self, y: Array) -> Array:
        return y < 2.0**53

    def _log_base_terms(self, y: np.ndarray, known: Numbers, log_exposure: Numbers) -> np.ndarray:
        raise NotImplementedError

    def log_base_measure(self, y: np.ndarray, known: Numbers, log_exposure: Numbers) -> float:
        counts: Numbers = 1.0
        if np.ndim(known) == 0 and np.ndim(log_exposure) == 0 and y.max() < y.size:
            counts = np.bincount(y.astype(np.int64))  # repeats are tabulated
            y = np.flatnonzero(counts).astype(float)
            counts = counts[counts > 0]
        return float(np.sum(counts * self._log_base_terms(y, known, log_exposure)))

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        # A short range is enumerated, which works however unlikely it is; a long one is retried.
        low = jnp.maximum(jnp.ceil(low), 0.0)
        values = low[..., None] + np.arange(_ENUMERATED_COUNTS)
        log_mass = self.log_prob(values, tuple(jnp.asarray(p)[..., None] for p in parameters))
        possible = (values <= high[..., None]) & ~jnp.isnan(log_mass)
        cdf = jnp.cumsum(jax.nn.softmax(jnp.where(possible, log_mass, -jnp.inf)), axis=-1)
        listed = low + jnp.sum(cdf < uniform(fold(key, 0))[..., None] * cdf[..., -1:], axis=-1)
        short = high - low < _ENUMERATED_COUNTS

        def propose(key: Array) -> tuple[Array, Array]:
            y = self.draw(key, parameters)
            return y, (low <= y) & (y <= high)

        retried = first_accepted(fold(key, 1), propose, skip=short | jnp.isnan(parameters[-1]))
        return jnp.where(short & ~jnp.isnan(cdf[..., -1]), listed, retried)


@dataclass(frozen=True)
class Canonical(Count):
    """Rows with `total` events in `size` trials have the log mass total * eta - size * b(eta).

    So rows that share a predictor can be summed. These methods run on the host.
    """

    def is_conjugate(self, jeffreys: bool, moving: bool) -> bool:
        return jeffreys

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        """b(eta)."""
        raise NotImplementedError

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first three derivatives of b."""
        raise NotImplementedError

    def log_variance(self, eta: np.ndarray) -> np.ndarray:
        """The log of the second, which stays finite where that underflows."""
        raise NotImplementedError

    def empirical(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A finite predictor that fits each row by itself."""
        raise NotImplementedError
