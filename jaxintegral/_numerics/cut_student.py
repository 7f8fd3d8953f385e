"""Exact draws of a spherical Student vector that is cut by a few linear constraints.

The constrained combinations are drawn one after another from their conditional laws, the least
probable first, and accepted with the product of the later ones' masses. A far first value widens
the later laws, so the rate stays high however far the region lies.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betaln

from jaxintegral._numerics import linalg, logconcave
from jaxintegral._numerics.streams import fold, uniform, until_accepted


def _angles(low: Array, high: Array, norm: Array) -> tuple[Array, Array]:
    return 2.0 * jnp.arcsinh(low / norm), 2.0 * jnp.arcsinh(high / norm)


def _log_mass(df: Array, low: Array, high: Array) -> Array:
    """Between two angles."""
    return logconcave.log_integral(logconcave.student(df), low, high) - betaln(df / 2, df / 2)


def draw_within(
    key: Array, df: Array, matrix: Array, low: Array, high: Array, draws: int
) -> tuple[Array, Array, Array]:
    """For a normal vector x over the root of a chi-square, given low < matrix @ x < high.

    Returns:
        Orthonormal rows that span the matrix, the coordinates of x along them, and an estimate of
        the region's log mass whose negative exponential is unbiased. `draws` make it.
    """
    count, norms = len(matrix), jnp.linalg.norm(matrix, axis=1)
    log_masses = _log_mass(jnp.full(count, df), *_angles(low, high, norms))
    order = jnp.argsort(log_masses)
    matrix, low, high = matrix[order], low[order], high[order]
    mixing = linalg.triangle(matrix[::-1].T)[::-1, ::-1].T  # matrix = mixing @ basis
    basis = jnp.stack([linalg.solve_lower(mixing, column) for column in matrix.T], axis=1)

    def propose(key: Array) -> tuple[Array, Array]:
        def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, log_chance = state
            so_far, norm = jnp.sum(mixing[k] * x), jnp.sqrt(1.0 + jnp.sum(x**2))
            ends = _angles(low[k] - so_far, high[k] - so_far, mixing[k, k] * norm)
            angle = logconcave.draw_between(fold(key, 1 + k), logconcave.student(df + k), *ends)
            log_chance += jnp.where(k > 0, _log_mass(df + k, *ends), 0.0)
            return x.at[k].set(norm * jnp.sinh(angle / 2.0)), log_chance

        x, log_chance = lax.fori_loop(0, count, extend, (jnp.zeros(count), jnp.zeros(())))
        return x, jnp.log(uniform(fold(key, 0))) <= log_chance

    x, tries = until_accepted(key, propose, draws if count > 1 else 1)
    return basis, x, log_masses[order[0]] - jnp.log(tries)
