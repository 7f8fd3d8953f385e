"""Normal, gamma, beta, Poisson and binomial draws that are right in float64 and quick to compile.

Each takes an array of keys and parameters of the same shape. Invalid parameters give NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._numerics.streams import first_accepted, fold, uniform

_SMALL_RATE = 10.0


def normal(key: Array) -> Array:
    """A standard normal draw."""
    return np.sqrt(2.0) * lax.erf_inv(2.0 * uniform(key) - 1.0)


def exponential(key: Array) -> Array:
    """A standard exponential draw."""
    return -jnp.log(uniform(key))


@jax.jit
def log_gamma(key: Array, shape: Any) -> Array:
    """The logarithm of a Gamma(shape, 1) draw, which stays finite where the draw underflows.

    Reference: Marsaglia and Tsang (2000), "A simple method for generating gamma variables".
    """
    boosted = shape < 1.0
    centre = jnp.where(boosted, shape + 1.0, shape) - 1.0 / 3.0
    width = lax.rsqrt(9.0 * centre)

    def propose(key: Array) -> tuple[Array, Array]:
        x = normal(fold(key, 0))
        step = width * x
        log_cube = 3.0 * jnp.log1p(step)
        # Expanded, so that a huge shape does not multiply a rounding error.
        log_ratio = 0.5 * x * x + centre * (log_cube - step * (3.0 + step * (3.0 + step)))
        return log_cube, uniform(fold(key, 1)) < jnp.exp(log_ratio)

    valid = (shape > 0.0) & jnp.isfinite(shape)
    draw = first_accepted(fold(key, 0), propose, skip=~valid) + jnp.log(centre)
    return draw - jnp.where(boosted, exponential(fold(key, 1)) / shape, 0.0)


def logit_beta(key: Array, a: Any, b: Any) -> Array:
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


@jax.jit
def poisson(key: Array, rate: Any) -> Array:
    """A Poisson draw, as a float so that it never saturates.

    Reference: Hörmann (1993), "The transformed rejection method for generating Poisson random
    variables".
    """
    rate = jnp.broadcast_to(rate, jnp.shape(key))
    small = rate < _SMALL_RATE
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    envelope = 1.1239 + 1.1328 / (b - 3.4)

    def propose(key: Array) -> tuple[Array, Array]:
        u = uniform(fold(key, 0)) - 0.5
        margin = 0.5 - jnp.abs(u)
        k = jnp.floor((2.0 * a / margin + b) * u + rate + 0.43)
        height = uniform(fold(key, 1)) * envelope / (a / margin**2 + b)
        return k, (k >= 0.0) & (height <= jnp.exp(_poisson_log_mass(k, rate)))

    large = first_accepted(fold(key, 0), propose, skip=small | ~jnp.isfinite(rate))
    return jnp.where(small, _poisson_by_inversion(fold(key, 1), jnp.where(small, rate, 0.0)), large)


@jax.jit
def binomial(key: Array, count: Any, logit: Any) -> Array:
    """A binomial draw, by bisecting the order statistics of `count` uniforms."""
    count, logit = (jnp.broadcast_to(x, jnp.shape(key)) for x in (count, logit))

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        attempt, left, chance, below = state
        middle = jnp.maximum(jnp.ceil(left / 2.0), 1.0)
        split = jax.nn.sigmoid(logit_beta(fold(key, attempt), middle, left + 1.0 - middle))
        lower = (left > 0.0) & (split < chance)
        return (
            attempt + 1,
            jnp.where(lower, left - middle, middle - 1.0),
            jnp.where(lower, (chance - split) / (1.0 - split), chance / split),
            below + jnp.where(lower, middle, 0.0),
        )

    start: Any
    start = jnp.int32(0), count * 1.0, jax.nn.sigmoid(-jnp.abs(logit)), jnp.zeros(jnp.shape(key))
    rarer = lax.while_loop(lambda state: jnp.any(state[1] > 0.0), bisect, start)[3]
    return jnp.where(jnp.isnan(logit), jnp.nan, jnp.where(logit > 0.0, count - rarer, rarer))
