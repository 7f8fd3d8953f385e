"""Normal, gamma, beta, Poisson and binomial draws that are right in float64 and quick to compile.

Each takes an array of keys and parameters of the same shape. Invalid parameters give NaN.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxintegral._numerics.streams import across_lanes, fold, retry_few, split, uniform

_SMALL_RATE = 10.0
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_ATANH = [2.0 / (2 * k + 1) for k in range(10)]
_SINE = [(-1.0) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _series(coefficients: list[float], x: Array) -> Array | float:
    total: Array | float = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log(x: Array) -> Array:
    """The logarithm of a positive normal float, to the last digit or two.

    On a CPU XLA calls the C library for `log` and `sin`, one number at a time, and that stops the
    whole loop around them from being vectorised. These series do not.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64) - _BITS_OF_ROOT_HALF
    mantissa = lax.bitcast_convert_type((bits & (2**52 - 1)) + _BITS_OF_ROOT_HALF, jnp.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return (bits >> 52).astype(jnp.int32) * np.log(2.0) + ratio * _series(_ATANH, ratio * ratio)


@jax.jit
def normal(key: Array) -> Array:
    """A standard normal draw, by the method of Box and Muller (1958)."""
    angle = np.pi * (uniform(fold(key, 0)) - 0.5)
    return jnp.sqrt(-2.0 * _log(uniform(fold(key, 1)))) * angle * _series(_SINE, angle * angle)


@jax.jit
def exponential(key: Array) -> Array:
    """A standard exponential draw."""
    return -_log(uniform(key))


def categorical(key: Array, log_weights: Array) -> Array:
    """One index in proportion to the weights, from one key, by the Gumbel-max trick."""
    return jnp.argmax(log_weights - jnp.log(exponential(split(key, log_weights.size))))


@across_lanes
def log_gamma(key: Array, shape: Array) -> Array:
    """The logarithm of a Gamma(shape, 1) draw, which stays finite where the draw underflows.

    Reference: Marsaglia and Tsang (2000), "A simple method for generating gamma variables".
    """
    boosted = shape < 1.0
    centre = jnp.where(boosted, shape + 1.0, shape) - 1.0 / 3.0

    def propose(key: Array, centre: Array) -> tuple[Array, Array]:
        step = normal(fold(key, 0)) / (3.0 * jnp.sqrt(centre))
        # What is left of log(1 + step) after three terms. A huge shape would multiply its rounding.
        direct = _log(1.0 + step) - step * (1.0 - step * (0.5 - step / 3.0))
        small = step**4 * _series([-1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8], step)
        log_ratio = 3.0 * (centre * jnp.where(jnp.abs(step) < 0.01, small, direct))
        return 1.0 + step, (step > -1.0) & (-exponential(fold(key, 1)) < log_ratio)

    valid = (shape > 0.0) & jnp.isfinite(shape)
    root, accepted = propose(fold(key, 0), centre)
    root = jnp.where(valid & accepted, root, jnp.nan)
    root = retry_few(propose, fold(key, 2), centre, root, valid & jnp.isnan(root))
    draw = _log(centre * root**3) - jnp.where(boosted, exponential(fold(key, 1)) / shape, 0.0)
    return jnp.where(jnp.isnan(root), jnp.nan, draw)


def logit_beta(key: Array, a: ArrayLike, b: ArrayLike) -> Array:
    """The logit of a Beta(a, b) draw, which is exact next to 0 and next to 1."""
    shapes = jnp.stack([jnp.broadcast_to(side, jnp.shape(key)) for side in (a, b)])
    first, second = log_gamma(jnp.stack([fold(key, 0), fold(key, 1)]), shapes)
    return first - second


def _poisson_by_inversion(key: Array, rate: Array) -> Array:
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left, count = state
        for _ in range(6):  # several terms in each pass, as a pass costs more than a term
            count += left > 0.0
            k += 1.0
            mass *= rate / k
            left -= mass
        return k, mass, left, count

    def unfinished(state: tuple[Array, ...]) -> Array:
        return jnp.any(state[2] > 0.0) & (state[0] < 60.0)

    mass = jnp.exp(-rate)
    start: tuple[Array, ...] = jnp.zeros(()), mass, uniform(key) - mass, jnp.zeros(jnp.shape(key))
    return lax.while_loop(unfinished, step, start)[3]


def _poisson_log_mass(k: Array, rate: Array) -> Array:
    """Stirling's form, in which the terms of size rate * log(rate) cancel before rounding."""
    inverse = 1.0 / k
    remainder = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    remainder = jnp.where(k == 1.0, 1.0 - 0.5 * np.log(2 * np.pi), remainder)
    gap = rate - k
    log_mass = k * jnp.log1p(gap * inverse) - gap - 0.5 * jnp.log(2 * np.pi * k) - remainder
    return jnp.where(k == 0.0, -rate, log_mass)


@across_lanes
def poisson(key: Array, rate: Array) -> Array:
    """A Poisson draw, as a float so that it never saturates.

    Reference: Hörmann (1993), "The transformed rejection method for generating Poisson random
    variables".
    """

    def propose(key: Array, rate: Array) -> tuple[Array, Array]:
        b = 0.931 + 2.53 * jnp.sqrt(rate)
        a = -0.059 + 0.02483 * b
        envelope = 1.1239 + 1.1328 / (b - 3.4)
        u = uniform(fold(key, 0)) - 0.5
        margin = 0.5 - jnp.abs(u)
        k = jnp.floor((2.0 * a / margin + b) * u + rate + 0.43)
        height = uniform(fold(key, 1)) * envelope / (a / margin**2 + b)
        return k, (k >= 0.0) & (height <= jnp.exp(_poisson_log_mass(k, rate)))

    small = (rate >= 0.0) & (rate < _SMALL_RATE)
    count = jnp.where(
        small, _poisson_by_inversion(fold(key, 1), jnp.where(small, rate, 0.0)), jnp.nan
    )
    return retry_few(propose, fold(key, 0), rate, count, (rate >= _SMALL_RATE) & (rate < jnp.inf))


@jax.jit
def binomial(key: Array, count: ArrayLike, logit: ArrayLike) -> Array:
    """A binomial draw, by bisecting the order statistics of `count` uniforms."""
    count, logit = (jnp.broadcast_to(x, jnp.shape(key)) for x in (count, logit))

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        attempt, left, chance, below = state
        middle = jnp.maximum(jnp.ceil(left / 2.0), 1.0)
        divide = jax.nn.sigmoid(logit_beta(fold(key, attempt), middle, left + 1.0 - middle))
        lower = (left > 0.0) & (divide < chance)
        return (
            attempt + 1,
            jnp.where(lower, left - middle, middle - 1.0),
            jnp.where(lower, (chance - divide) / (1.0 - divide), chance / divide),
            below + jnp.where(lower, middle, 0.0),
        )

    smaller_chance = jax.nn.sigmoid(-jnp.abs(logit))
    start: tuple[Array, ...] = jnp.int32(0), count * 1.0, smaller_chance, jnp.zeros(jnp.shape(key))
    rarer = lax.while_loop(lambda state: jnp.any(state[1] > 0.0), bisect, start)[3]
    return jnp.where(jnp.isnan(logit), jnp.nan, jnp.where(logit > 0.0, count - rarer, rarer))
