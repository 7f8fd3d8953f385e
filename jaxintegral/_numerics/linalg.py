"""Factorisations of one small matrix, in plain array operations.

Under `vmap` these vectorise across lanes, where LAPACK would be called once for each lane.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

State = TypeVar("State")
_Index = int | Array  # an int where the loop is unrolled
_UNROLLED_UP_TO = 3


def _repeat(count: int, body: Callable[[_Index, State], State], state: State) -> State:
    if count > _UNROLLED_UP_TO:
        return lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def triangle(matrix: Array) -> Array:
    """A lower-triangular L with L'L = M'M, by modified Gram-Schmidt from the last column.

    With the response in column 0, L[0, 0] is the norm of the least-squares residual. A column of
    zeros gives a row of zeros.
    """
    width = matrix.shape[1]
    columns = jnp.arange(width)

    def eliminate(done: _Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, lower = state
        k = width - 1 - done
        pivot = rest[:, k]
        products = jnp.sum(pivot[:, None] * rest, axis=0)
        inverse = jnp.where(products[k] == 0.0, 0.0, lax.rsqrt(products[k]))
        row = jnp.where(columns <= k, products * inverse, 0.0)
        return rest - (pivot * inverse)[:, None] * row, lower.at[k].set(row)

    return _repeat(width, eliminate, (matrix, jnp.zeros((width, width))))[1]


def solve_lower(lower: Array, right: Array) -> Array:
    """Forward substitution. An unknown with a zero on the diagonal is zero."""

    def substitute(k: _Index, solution: Array) -> Array:
        value = (right[k] - jnp.sum(lower[k] * solution)) / lower[k, k]
        return solution.at[k].set(jnp.where(lower[k, k] == 0.0, 0.0, value))

    return _repeat(right.shape[0], substitute, jnp.zeros_like(right))


def least_squares(response: Array, design: Array) -> tuple[Array, Array]:
    """Coefficients and residuals. A column of zeros gets a coefficient of zero."""
    if not design.shape[1]:
        return jnp.zeros(0), response
    lower = triangle(jnp.column_stack([response, design]))
    fit = solve_lower(lower[1:, 1:], lower[1:, 0])
    return fit, response - jnp.sum(design * fit, axis=1)


def whiten(covariance: Array, table: Array) -> tuple[Array, Array]:
    """The table times the inverse of a Cholesky factor, and that factor's log determinant."""
    size = len(covariance)
    places = jnp.arange(size)

    def eliminate(k: _Index, rest: Array) -> Array:
        return rest - jnp.where(places > k, rest[:, k] / rest[k, k], 0.0)[:, None] * rest[k]

    rest = _repeat(size - 1, eliminate, jnp.hstack([covariance, table]))
    pivots = jnp.diagonal(rest)
    return rest[:, size:] * lax.rsqrt(pivots)[:, None], 0.5 * jnp.sum(jnp.log(pivots))


def inverse_root(matrix: Array) -> Array:
    """A triangular W with W W' the inverse of a symmetric matrix, made definite where it is not.

    Symmetric elimination takes the absolute value of each pivot, so W W' g is a descent direction
    at a saddle too. The result does not depend on the units of the coordinates.
    """
    width = matrix.shape[0]
    columns = jnp.arange(width)
    floor = 1e-14 * jnp.abs(jnp.diagonal(matrix)) + 1e-300

    def eliminate(k: _Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, root = state
        pivot = jnp.maximum(jnp.abs(rest[k, k]), floor[k])
        share = jnp.where(columns > k, rest[k] / pivot, 0.0)
        root = (root - root[:, k, None] * share).at[:, k].set(root[:, k] * lax.rsqrt(pivot))
        return rest - rest[:, k, None] * share, root

    return _repeat(width, eliminate, (matrix, jnp.eye(width)))[1]


def log_diagonal(lower: Array, active: ArrayLike = True) -> Array:
    """The log determinant of a triangle, over its active rows."""
    return jnp.sum(jnp.log(jnp.where(active, jnp.diagonal(lower), 1.0)))
