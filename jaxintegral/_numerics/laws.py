"""The laws of one response that the library knows by name, in parameters that do not overflow."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln, gammaln, polygamma
from scipy import special

from jaxintegral._numerics import logconcave, variates
from jaxintegral._numerics.errors import BY_LAW, Errors
from jaxintegral._numerics.streams import first_accepted, fold, uniform

Parameters = tuple[Any, ...]
_ENUMERATED_COUNTS = 256
_LARGE_SIZE = 3000.0
_SIZE_NODES = np.exp(np.arange(-10.0, 4.0, 0.5))  # the trapezoid rule in log x, for a weight e^-x
_SIZE_WEIGHTS = 0.5 * _SIZE_NODES * np.exp(-_SIZE_NODES)


def _times(count: Any, log_value: Array) -> Array:
    """count * log_value, and zero for a count of zero even where the logarithm is infinite."""
    return count * jnp.where(count == 0.0, 0.0, log_value)


@dataclass(frozen=True)
class Law:
    """A family of laws. Methods work elementwise on responses, keys and parameters."""

    name: str
    discrete: ClassVar[bool] = False
    dispersion: ClassVar[int] = 0  # the parameter that governs the spread, if there are several
    predictor_place: ClassVar[int] = -1  # the parameter to which coefficients and effects add
    logged: ClassVar[int] = -1  # the parameter that is the logarithm or the logit of NumPyro's

    @property
    def excludes_zero(self) -> bool:
        """Whether the support is open at zero."""
        return False

    def with_normal_errors(self) -> "Law | None":
        """The law of the same location and scale whose mode is easiest to find, if there is one."""
        return None

    def in_training(self, parameters: Parameters) -> Parameters:
        """The parameters of a training row, from those of a row of the data."""
        return parameters

    def without_kink(self) -> "Law":
        """A law of nearly the same shape whose log density is smooth."""
        return self

    def predictor(self, parameters: Parameters) -> tuple[Any, Any]:
        """On the host: the linear predictor, and how far one row scatters on its scale."""
        raise NotImplementedError

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        raise NotImplementedError

    def draw(self, key: Array, parameters: Parameters) -> Array:
        raise NotImplementedError

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        """A draw conditional on low <= y <= high."""
        raise NotImplementedError

    def root_information(self, parameters: Parameters) -> Array:
        """For one row, a matrix S such that S'S is the Fisher information of the parameters."""
        raise NotImplementedError


@dataclass(frozen=True)
class LocationScale(Law):
    """y, or its logarithm, is location + scale * error. Parameters: location, log scale[, df]."""

    predictor_place: ClassVar[int] = 0
    dispersion: ClassVar[int] = 1
    logged: ClassVar[int] = 1

    @property
    def errors(self) -> Errors:
        return BY_LAW[self.name]

    @property
    def on_log_scale(self) -> bool:
        return self.name in ("lognormal", "weibull")

    @property
    def excludes_zero(self) -> bool:
        return self.on_log_scale

    def with_normal_errors(self) -> Law:
        return LocationScale("lognormal" if self.on_log_scale else "normal")

    def without_kink(self) -> Law:
        return LocationScale("logistic") if self.name == "laplace" else self

    def predictor(self, parameters: Parameters) -> tuple[Any, Any]:
        return parameters[0], np.exp(parameters[1])

    def shape_parameters(self, df: Any) -> Parameters:
        return (df,) if self.errors.has_df else ()

    def straighten(self, y: Any, xp: Any = jnp) -> tuple[Any, Any]:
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


@dataclass(frozen=True)
class ExponentialFamily(Law):
    """Given its other parameter, each row adds to the two exponents of a gamma or a beta form."""

    has_rate: ClassVar[bool] = False  # whether the last parameter is a log rate, not a logit

    def conjugate(self, a: Any, b: Any) -> logconcave.LogGamma | logconcave.LogitBeta:
        return logconcave.LogGamma(a, b) if self.has_rate else logconcave.LogitBeta(a, b)

    def with_known(self, known: Any, last: Any) -> Parameters:
        """The parameters, where `known` is a row's shape, size or number of trials."""
        return known, last

    def statistics(self, y: Any, known: Any, exposure: Any) -> tuple[Any, Any]:
        """What a row adds to a and to b."""
        raise NotImplementedError

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Any, Any]:
        """The least that any response adds, with `tiny` for an amount that is merely positive."""
        raise NotImplementedError

    def log_base_measure(self, y: np.ndarray, known: Any, log_exposure: Any) -> float:
        """The part of the log likelihood that is free of the last parameter, on the host."""
        raise NotImplementedError


@dataclass(frozen=True)
class Gamma(ExponentialFamily):
    """Gamma, with the exponential as a case. Parameters: shape, log rate."""

    has_rate: ClassVar[bool] = True

    @property
    def excludes_zero(self) -> bool:
        return self.name != "exponential"

    def predictor(self, parameters: Parameters) -> tuple[Any, Any]:
        shape, log_rate = parameters
        return np.log(shape) - log_rate, np.sqrt(special.polygamma(1, shape))

    def statistics(self, y: Any, known: Any, exposure: Any) -> tuple[Any, Any]:
        return known, y * exposure

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Any, Any]:
        return known, tiny

    def log_base_measure(self, y: np.ndarray, known: Any, log_exposure: Any) -> float:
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
        own = jnp.where(shape < 1e3, exact, large * jnp.sqrt(0.5 + large / 6.0))
        return jnp.array([[-(shape**-0.5), shape**0.5], [own, 0.0]])


@dataclass(frozen=True)
class _Count(ExponentialFamily):
    discrete: ClassVar[bool] = True

    def _log_base_terms(self, y: np.ndarray, known: Any, log_exposure: Any) -> np.ndarray:
        raise NotImplementedError

    def log_base_measure(self, y: np.ndarray, known: Any, log_exposure: Any) -> float:
        counts: Any = 1.0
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
class Poisson(_Count):
    """Parameter: log rate."""

    has_rate: ClassVar[bool] = True

    def with_known(self, known: Any, last: Any) -> Parameters:
        return (last,)

    def predictor(self, parameters: Parameters) -> tuple[Any, Any]:
        return parameters[0], 1.0

    def statistics(self, y: Any, known: Any, exposure: Any) -> tuple[Any, Any]:
        return y, exposure

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Any, Any]:
        return 0.0 * tiny, tiny

    def _log_base_terms(self, y: np.ndarray, known: Any, log_exposure: Any) -> np.ndarray:
        return y * log_exposure - special.gammaln(y + 1.0)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        return _times(y, parameters[0]) - jnp.exp(parameters[0]) - gammaln(y + 1.0)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        return variates.poisson(key, jnp.exp(parameters[0]))

    def root_information(self, parameters: Parameters) -> Array:
        return jnp.exp(parameters[0] / 2.0).reshape(1, 1)


def _log_chances(successes: Any, failures: Any, logit: Array) -> Array:
    return -_times(successes, jax.nn.softplus(-logit)) - _times(failures, jax.nn.softplus(logit))


@dataclass(frozen=True)
class Binomial(_Count):
    """Binomial, with the Bernoulli as a case. Parameters: number of trials, logit."""

    one_trial: bool = False  # whether a training row is one of a row's trials

    def in_training(self, parameters: Parameters) -> Parameters:
        count, logit = parameters
        return (jnp.minimum(count, 1.0) if self.one_trial else count), logit

    def predictor(self, parameters: Parameters) -> tuple[Any, Any]:
        return parameters[1], np.pi / np.sqrt(3.0)

    def statistics(self, y: Any, known: Any, exposure: Any) -> tuple[Any, Any]:
        return y, known - y

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Any, Any]:
        return 0.0 * tiny, 0.0 * tiny

    def _log_base_terms(self, y: np.ndarray, known: Any, log_exposure: Any) -> np.ndarray:
        return -special.betaln(y + 1.0, known - y + 1.0) - np.log1p(known)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        count, logit = parameters
        chances = _log_chances(y, count - y, logit)
        if self.name == "bernoulli":
            return chances
        return chances + gammaln(count + 1.0) - gammaln(y + 1.0) - gammaln(count - y + 1.0)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        count, logit = parameters
        if self.name == "bernoulli" or self.one_trial:
            success = uniform(key) < jax.nn.sigmoid(logit)
            return jnp.where(jnp.isnan(logit), jnp.nan, count * success)
        return variates.binomial(key, count, logit)

    def root_information(self, parameters: Parameters) -> Array:
        count, logit = parameters
        root = lax.stop_gradient(jnp.sqrt(count)) * jnp.exp(_log_chances(0.5, 0.5, logit))
        return jnp.array([[0.0, root]])


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """Mass proportional to p^y (1 - p)^size, with the geometric as a case.

    Parameters: size, logit of p.
    """

    known_size: bool = True

    def predictor(self, parameters: Parameters) -> tuple[Any, Any]:
        return np.log(parameters[0]) + parameters[1], 1.0

    def statistics(self, y: Any, known: Any, exposure: Any) -> tuple[Any, Any]:
        return y, known

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Any, Any]:
        return 0.0 * tiny, known

    def _log_base_terms(self, y: np.ndarray, known: Any, log_exposure: Any) -> np.ndarray:
        return -special.betaln(known, y + 1.0) - np.log(known + y)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        size, logit = parameters
        return _log_chances(y, size, logit) - betaln(size, y + 1.0) - jnp.log(size + y)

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
        own = jnp.exp(self.log_size_information(size, logit) / 2.0) / size
        return jnp.array([[root / size, root], [own, 0.0]])

    def log_size_information(self, size: Array, logit: Array) -> Array:
        """Fisher's information about the log of the size at a fixed mean, as a logarithm.

        The expected trigamma function is an integral of the generating function. Its terms cancel
        where the size is huge or the mean tiny, and there the limiting forms take over.
        """
        log_mean = jnp.log(size) + logit
        near = jnp.minimum(size, _LARGE_SIZE)[..., None]
        shortfall = jax.nn.relu(np.log(1e-4) + jnp.minimum(jnp.log(size), 0.0) - log_mean)
        log_odds = (log_mean + shortfall)[..., None] - jnp.log(near)
        t = _SIZE_NODES / near
        rest = -jnp.expm1(-t)
        nonzero = -jnp.expm1(-near * jax.nn.softplus(log_odds + jnp.log(rest)))
        terms = t / rest * nonzero + jnp.expm1(-_SIZE_NODES * jnp.exp(jnp.minimum(log_odds, 300.0)))
        found = jnp.log(near[..., 0] * jnp.sum(_SIZE_WEIGHTS * terms, axis=-1)) - 2.0 * shortfall
        return jnp.where(size < _LARGE_SIZE, found, -2.0 * jax.nn.softplus(-logit) - np.log(2.0))
