"""Standard laws of the error in a location-scale model. Only Student's reads `df`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, betaln, log_ndtr, polygamma

from jaxintegral._numerics import logconcave, variates
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import fold, uniform

_EULER_GAP, _EXTREME_SPREAD = 1.0 - np.euler_gamma, np.pi / np.sqrt(6.0)


class Errors:
    """Methods work elementwise."""

    normal = False
    symmetric = True
    has_df = False

    def log_prob(self, e: Array, df: Numbers = np.inf) -> Array:
        raise NotImplementedError

    def log_below(self, e: Array, df: Numbers = np.inf) -> Array:
        raise NotImplementedError

    def log_tails(self, e: Array, df: Numbers = np.inf) -> tuple[Array, Array]:
        """The log masses below and above. A law that is not symmetric has its own."""
        return self.log_below(e, df), self.log_below(-e, df)

    def draw(self, key: Array, df: Numbers = np.inf) -> Array:
        raise NotImplementedError

    def draw_between(self, key: Array, low: Array, high: Array, df: Numbers = np.inf) -> Array:
        raise NotImplementedError

    def root_information(self, df: Numbers = np.inf) -> Numbers:
        """A root of the information about the location, the log scale and any df, at scale one."""
        raise NotImplementedError

    def tail_index(self, df: Numbers = np.inf) -> Numbers:
        """The power at which the tail's mass falls, or infinity if it falls faster than any."""
        return np.inf


class Normal(Errors):
    normal = True

    def log_prob(self, e: Array, df: Numbers = np.inf) -> Array:
        return -0.5 * (e * e + np.log(2 * np.pi))

    def log_below(self, e: Array, df: Numbers = np.inf) -> Array:
        return log_ndtr(e)

    def draw(self, key: Array, df: Numbers = np.inf) -> Array:
        return variates.normal(key)

    def draw_between(self, key: Array, low: Array, high: Array, df: Numbers = np.inf) -> Array:
        return logconcave.draw_between(key, logconcave.Gauss(), low, high)

    def root_information(self, df: Numbers = np.inf) -> Numbers:
        return np.diag(np.sqrt([1.0, 2.0]))


class Laplace(Errors):
    def log_prob(self, e: Array, df: Numbers = np.inf) -> Array:
        return -jnp.abs(e) - np.log(2.0)

    def log_below(self, e: Array, df: Numbers = np.inf) -> Array:
        return jnp.where(e < 0, e - np.log(2.0), jnp.log1p(-jnp.exp(-jnp.abs(e)) / 2))

    def draw(self, key: Array, df: Numbers = np.inf) -> Array:
        return jnp.log(uniform(fold(key, 0)) / uniform(fold(key, 1)))

    def draw_between(self, key: Array, low: Array, high: Array, df: Numbers = np.inf) -> Array:
        peak = jnp.clip(0.0, low, high)
        left, right = -jnp.expm1(low - peak), -jnp.expm1(peak - high)
        place = uniform(key) * (left + right) - left
        return peak - jnp.sign(place) * jnp.log1p(-jnp.abs(place))

    def root_information(self, df: Numbers = np.inf) -> Numbers:
        return np.eye(2)


class Logistic(Errors):
    def log_prob(self, e: Array, df: Numbers = np.inf) -> Array:
        return -jax.nn.softplus(e) - jax.nn.softplus(-e)

    def log_below(self, e: Array, df: Numbers = np.inf) -> Array:
        return jax.nn.log_sigmoid(e)

    def draw(self, key: Array, df: Numbers = np.inf) -> Array:
        return jnp.log(uniform(key) / (1.0 - uniform(key)))

    def draw_between(self, key: Array, low: Array, high: Array, df: Numbers = np.inf) -> Array:
        return logconcave.draw_between(key, logconcave.LogitBeta(1.0, 1.0), low, high)

    def root_information(self, df: Numbers = np.inf) -> Numbers:
        return np.diag(np.sqrt([1.0 / 3.0, (np.pi**2 + 3.0) / 9.0]))


class Extreme(Errors):
    """The logarithm of a standard exponential variable, times a sign."""

    symmetric = False

    def __init__(self, sign: float) -> None:
        self._sign = sign

    def log_prob(self, e: Array, df: Numbers = np.inf) -> Array:
        return self._sign * e - jnp.exp(self._sign * e)

    def log_tails(self, e: Array, df: Numbers = np.inf) -> tuple[Array, Array]:
        waited = jnp.exp(jnp.clip(self._sign * e, -300.0, 300.0))
        before, after = jnp.log(-jnp.expm1(-waited)), -waited
        return (before, after) if self._sign > 0 else (after, before)

    def draw(self, key: Array, df: Numbers = np.inf) -> Array:
        return self._sign * jnp.log(variates.exponential(key))

    def draw_between(self, key: Array, low: Array, high: Array, df: Numbers = np.inf) -> Array:
        ends = (low, high) if self._sign > 0 else (-high, -low)
        return self._sign * logconcave.draw_between(key, logconcave.LogGamma(1.0, 1.0), *ends)

    def root_information(self, df: Numbers = np.inf) -> Numbers:
        return np.array([[1.0, self._sign * _EULER_GAP], [0.0, _EXTREME_SPREAD]])


def _student_between(key: Array, low: Array, high: Array, df: Numbers) -> Array:
    ends = (2.0 * jnp.arcsinh(end / jnp.sqrt(df)) for end in (low, high))
    angle = logconcave.draw_between(key, logconcave.student(df), *ends)
    return jnp.sqrt(df) * jnp.sinh(angle / 2.0)


class Cauchy(Errors):
    def log_prob(self, e: Array, df: Numbers = np.inf) -> Array:
        return -jnp.log1p(e * e) - np.log(np.pi)

    def log_below(self, e: Array, df: Numbers = np.inf) -> Array:
        return jnp.log(jnp.arctan2(1.0, -e) / np.pi)

    def draw(self, key: Array, df: Numbers = np.inf) -> Array:
        return jnp.tan(np.pi * (uniform(key) - 0.5))

    def draw_between(self, key: Array, low: Array, high: Array, df: Numbers = np.inf) -> Array:
        return _student_between(key, low, high, 1.0)

    def root_information(self, df: Numbers = np.inf) -> Numbers:
        return np.sqrt(0.5) * np.eye(2)

    def tail_index(self, df: Numbers = np.inf) -> Numbers:
        return 1.0


class StudentErrors(Errors):
    has_df = True

    def log_prob(self, e: Array, df: Numbers = np.inf) -> Array:
        constant = betaln(df / 2, 0.5) + 0.5 * jnp.log(df)
        return -(df + 1) / 2 * jnp.log1p(e * e / df) - constant

    def log_below(self, e: Array, df: Numbers = np.inf) -> Array:
        e = jnp.where(jnp.abs(e) < 1e-6, e + 2e-6, e)  # at zero the derivatives are 0 / 0
        tail = betainc(df / 2, 0.5, df / (df + e * e)) / 2
        return jnp.where(e < 0, jnp.log(tail + 1e-300), jnp.log1p(-tail))

    def draw(self, key: Array, df: Numbers = np.inf) -> Array:
        log_precision = variates.log_gamma(fold(key, 0), df / 2) - jnp.log(df / 2)
        return variates.normal(fold(key, 1)) * jnp.exp(-0.5 * log_precision)

    def draw_between(self, key: Array, low: Array, high: Array, df: Numbers = np.inf) -> Array:
        return _student_between(key, low, high, df)

    def tail_index(self, df: Numbers = np.inf) -> Numbers:
        return df

    def root_information(self, df: Numbers = np.inf) -> Numbers:
        location, scale = jnp.sqrt((df + 1.0) / (df + 3.0)), jnp.sqrt(2.0 * df / (df + 3.0))
        shared = -2.0 / ((df + 1.0) * (df + 3.0) * scale)
        # What the scale leaves of the information about df. Its terms cancel when df is large.
        small, large = jnp.minimum(df, 100.0), 1.0 / jnp.maximum(df, 100.0)
        exact = (polygamma(1, small / 2) - polygamma(1, (small + 1.0) / 2)) / 4.0
        exact -= (small + 3.0) / (2.0 * small * (small + 1.0) ** 2)
        series = 1.5 + large * (-3.0 + large * (3.5 + large * (-3.0 + 4.5 * large)))
        df_root = jnp.where(df < 100.0, jnp.sqrt(exact), large**2 * jnp.sqrt(series))
        return jnp.array([[location, 0.0, 0.0], [0.0, scale, shared], [0.0, 0.0, df_root]])


BY_LAW: dict[str, Errors] = {
    "normal": Normal(),
    "lognormal": Normal(),
    "laplace": Laplace(),
    "logistic": Logistic(),
    "gumbel": Extreme(-1.0),
    "weibull": Extreme(1.0),
    "cauchy": Cauchy(),
    "student": StudentErrors(),
}
