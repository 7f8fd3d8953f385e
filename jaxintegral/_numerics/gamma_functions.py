"""The log gamma function with its slope, for sums over many nodes."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def log_gamma_and_slope(x: Array) -> tuple[Array, Array]:
    """To eight digits, by four steps of the recurrence and Stirling's series.

    They share two logarithms, where JAX's functions take several each and a reflection.
    """
    far = x + 4.0
    inverse, log_far = 1.0 / far, jnp.log(far)
    square = inverse * inverse
    outer, inner = x * (x + 3.0), (x + 1.0) * (x + 2.0)
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    value = (far - 0.5) * log_far - far + 0.5 * np.log(2 * np.pi) + series - jnp.log(outer * inner)
    slope_series = square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    skipped = (2.0 * x + 3.0) * (outer + inner) / (outer * inner)
    return value, log_far - inverse / 2 - slope_series - skipped
