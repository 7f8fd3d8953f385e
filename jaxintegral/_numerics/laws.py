"""The laws of one response that the library knows by name, in parameters that do not overflow."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln, gammaln, polygamma

from jaxintegral._numerics import logconcave, variates
from jaxintegral._numerics.expectation import count_nodes, root_information
from jaxintegral._numerics.streams import first_accepted, fold, uniform

Parameters = tuple[Any, ...]
_ENUMERATED_COUNTS = 256
# Roots of the information about (location, log scale) at scale one.
_EULER_GAP, _EXTREME_SPREAD = 1.0 - np.euler_gamma, np.pi / np.sqrt(6.0)
_STANDARD_ROOTS = {
    "normal": np.diag(np.sqrt([1.0, 2.0])),
    "lognormal": np.diag(np.sqrt([1.0, 2.0])),
    "laplace": np.eye(2),
    "logistic": np.diag(np.sqrt([1.0 / 3.0, (np.pi**2 + 3.0) / 9.0])),
    "cauchy": np.sqrt(0.5) * np.eye(2),
    "gumbel": np.array([[1.0, -_EULER_GAP], [0.0, _EXTREME_SPREAD]]),
    "weibull": np.array([[1.0, _EULER_GAP], [0.0, _EXTREME_SPREAD]]),
}


def _times(count: Any, log_value: Array) -> Array:
    """count * log_value, and zero for a count of zero even where the logarithm is infinite."""
    return count * jnp.where(count == 0.0, 0.0, log_value)


@dataclass(frozen=True)
class Law:
    """A family of laws. Methods work elementwise on responses, keys and parameters."""

    name: str
    discrete: ClassVar[bool] = False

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

    @property
    def on_log_scale(self) -> bool:
        return self.name in ("lognormal", "weibull")

    def shape_parameters(self, constants: Any) -> Parameters:
        """Those after the location and the scale, from a family's constants."""
        return (constants["df"],) if self.name == "student" else ()

    def straighten(self, y: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The response on the scale of the location, and the log Jacobian of that change."""
        return (xp.log(y), -xp.log(y)) if self.on_log_scale else (y, 0.0 * y)

    def error_log_prob(self, e: Array, df: Any = None) -> Array:
        match self.name:
            case "normal" | "lognormal":
                return -0.5 * (e * e + np.log(2 * np.pi))
            case "laplace":
                return -jnp.abs(e) - np.log(2.0)
            case "logistic":
                return -jax.nn.softplus(e) - jax.nn.softplus(-e)
            case "gumbel":
                return -e - jnp.exp(-e)
            case "weibull":
                return e - jnp.exp(e)
            case "cauchy":
                return -jnp.log1p(e * e) - np.log(np.pi)
        constant = betaln(df / 2, 0.5) + 0.5 * jnp.log(df)
        return -(df + 1) / 2 * jnp.log1p(e * e / df) - constant

    def draw_error(self, key: Array, df: Any = None) -> Array:
        match self.name:
            case "normal" | "lognormal":
                return variates.normal(key)
            case "laplace":
                return jnp.log(uniform(fold(key, 0)) / uniform(fold(key, 1)))
            case "logistic":
                return jnp.log(uniform(key) / (1.0 - uniform(key)))
            case "gumbel":
                return -jnp.log(variates.exponential(key))
            case "weibull":
                return jnp.log(variates.exponential(key))
            case "cauchy":
                return jnp.tan(np.pi * (uniform(key) - 0.5))
        log_precision = variates.log_gamma(fold(key, 0), df / 2) - jnp.log(df / 2)
        return variates.normal(fold(key, 1)) * jnp.exp(-0.5 * log_precision)

    def _error_between(self, key: Array, low: Array, high: Array, df: Any = 1.0) -> Array:
        match self.name:
            case "normal" | "lognormal":
                return logconcave.draw_between(key, logconcave.Gauss(), low, high)
            case "logistic":
                return logconcave.draw_between(key, logconcave.LogitBeta(1.0, 1.0), low, high)
            case "gumbel":
                return -logconcave.draw_between(key, logconcave.LogGamma(1.0, 1.0), -high, -low)
            case "weibull":
                return logconcave.draw_between(key, logconcave.LogGamma(1.0, 1.0), low, high)
            case "laplace":
                peak = jnp.clip(0.0, low, high)
                left, right = -jnp.expm1(low - peak), -jnp.expm1(peak - high)
                place = uniform(key) * (left + right) - left
                return peak - jnp.sign(place) * jnp.log1p(-jnp.abs(place))
        ends = (2.0 * jnp.arcsinh(end / jnp.sqrt(df)) for end in (low, high))
        angle = logconcave.draw_between(key, logconcave.student(df), *ends)
        return jnp.sqrt(df) * jnp.sinh(angle / 2.0)

    def _response(self, error: Array, parameters: Parameters) -> Array:
        value = parameters[0] + jnp.exp(parameters[1]) * error
        return jnp.exp(value) if self.on_log_scale else value

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        location, log_scale, *df = parameters
        value, log_jacobian = self.straighten(y)
        error = (value - location) * jnp.exp(-log_scale)
        return self.error_log_prob(error, *df) - log_scale + log_jacobian

    def draw(self, key: Array, parameters: Parameters) -> Array:
        return self._response(self.draw_error(key, *parameters[2:]), parameters)

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        location, log_scale, *df = parameters
        if self.on_log_scale:
            low, high = jnp.log(jnp.maximum(low, 0.0)), jnp.log(high)
        low, high = ((end - location) * jnp.exp(-log_scale) for end in (low, high))
        return self._response(self._error_between(key, low, high, *df), parameters)

    def root_information(self, parameters: Parameters) -> Array:
        root = (
            _student_root(parameters[2]) if self.name == "student" else _STANDARD_ROOTS[self.name]
        )
        return root * jnp.where(np.arange(len(root)) == 0, jnp.exp(-parameters[1]), 1.0)


def _student_root(df: Array) -> Array:
    location, scale = jnp.sqrt((df + 1.0) / (df + 3.0)), jnp.sqrt(2.0 * df / (df + 3.0))
    shared = -2.0 / ((df + 1.0) * (df + 3.0) * scale)
    # What the scale leaves of the information about df. Its terms cancel when df is large.
    small, large = jnp.minimum(df, 100.0), 1.0 / jnp.maximum(df, 100.0)
    exact = (polygamma(1, small / 2) - polygamma(1, (small + 1.0) / 2)) / 4.0
    exact -= (small + 3.0) / (2.0 * small * (small + 1.0) ** 2)
    series = 1.5 + large * (-3.0 + large * (3.5 + large * (-3.0 + 4.5 * large)))
    own = jnp.where(df < 100.0, jnp.sqrt(exact), large**2 * jnp.sqrt(series))
    return jnp.array([[location, 0.0, 0.0], [0.0, scale, shared], [0.0, 0.0, own]])


@dataclass(frozen=True)
class Gamma(Law):
    """Gamma, with the exponential as a case. Parameters: shape, log rate."""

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
class _Count(Law):
    discrete: ClassVar[bool] = True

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

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        count, logit = parameters
        chances = _log_chances(y, count - y, logit)
        if self.name == "bernoulli":
            return chances
        return chances + gammaln(count + 1.0) - gammaln(y + 1.0) - gammaln(count - y + 1.0)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        count, logit = parameters
        if self.name == "bernoulli":
            return jnp.where(jnp.isnan(logit), jnp.nan, uniform(key) < jax.nn.sigmoid(logit))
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

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        size, logit = parameters
        return _log_chances(y, size, logit) - betaln(size, y + 1.0) - jnp.log(size + y)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        size, logit = parameters
        rate = jnp.exp(variates.log_gamma(fold(key, 0), size) + logit)
        return variates.poisson(fold(key, 1), rate)

    def root_information(self, parameters: Parameters) -> Array:
        size, logit = parameters
        mean = size * jnp.exp(logit)
        if self.known_size:
            return jnp.array([[0.0, jnp.sqrt(size) * jnp.exp(-jax.nn.softplus(-logit) / 2.0)]])
        y, width = count_nodes(mean, jnp.sqrt(mean * (1.0 + jnp.exp(logit))), 0.0, jnp.inf)
        mass = width * jnp.exp(self.log_prob(y, parameters))
        return root_information(
            lambda own, y: self.log_prob(y, tuple(own)), jnp.stack(parameters), y, mass
        )
