"""The real rows' log likelihood as a function of their predictors, on the host.

Predictors have the shape (point, block, node, row), and results one axis less.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._numerics.batches import in_batches
from jaxintegral._staging.compiling import compiled

_VALUES_AT_ONCE = 2**14


class RowTerms(Protocol):
    def log_density(self, predictors: np.ndarray) -> np.ndarray:
        """Summed over the rows of each block."""

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one node: each row's score, and a curvature that is not negative."""


@dataclass(frozen=True)
class SummedTerms:
    """Of rows that have been summed, as (block, row), less a constant."""

    law: Canonical
    totals: np.ndarray
    sizes: np.ndarray

    def log_density(self, predictors: np.ndarray) -> np.ndarray:
        predictors = np.minimum(predictors, 300.0) if self.law.has_rate else predictors
        cumulants = self.law.cumulant(predictors)
        return (predictors @ self.totals[..., None] - cumulants @ self.sizes[..., None])[..., 0]

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance, _ = self.law.moments(np.minimum(predictors, 30.0))
        return self.totals - self.sizes * mean, self.sizes * variance


@compiled(0)
def _log_prob(law: Law, table: Array) -> Array:
    return law.log_prob(table[:, 0], tuple(table[:, 1:].T))


@compiled(0)
def _derivatives(law: Law, table: Array) -> Array:
    y, parameters = table[:, 0], tuple(table[:, 1:].T)
    score = jax.grad(lambda x: law.log_prob(y, law.with_predictor(parameters, x)).sum())
    return jnp.stack(jax.jvp(score, (parameters[law.predictor_place],), (jnp.ones_like(y),)), 1)


@compiled(0)
def _log_information(law: Law, table: Array) -> Array:
    return law.log_information(tuple(table.T))


def log_informations(law: Law, parameters: Parameters) -> np.ndarray:
    """Fisher's, about the predictor, for parameters of any shape."""
    table = np.stack(np.broadcast_arrays(*parameters), axis=-1)
    flat = table.reshape(-1, len(parameters))
    values = in_batches(functools.partial(_log_information, law), flat, _VALUES_AT_ONCE)
    return values.reshape(table.shape[:-1])


@dataclass(frozen=True)
class LawTerms:
    """Through the law's own density, compiled for one length."""

    law: Law
    y: np.ndarray  # (block, row)
    sizes: np.ndarray  # how many rows are alike; zero for padding
    shapes: Parameters  # each as (point, block, row)

    def _apply(self, function: Callable[..., Array], predictors: np.ndarray) -> np.ndarray:
        shapes = tuple(shape[:, :, None] for shape in self.shapes)
        columns = self.y[:, None], *self.law.with_predictor(shapes, predictors)
        table = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))
        values = in_batches(functools.partial(function, self.law), table, _VALUES_AT_ONCE)
        values = np.moveaxis(values.reshape(*predictors.shape, -1), -1, 0)
        return np.where(self.sizes[:, None] > 0, self.sizes[:, None] * values, 0.0)

    def log_density(self, predictors: np.ndarray) -> np.ndarray:
        totals = self._apply(_log_prob, predictors)[0].sum(axis=-1)
        return np.where(totals < np.inf, totals, -1e300).clip(-1e300)

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = np.nan_to_num(self._apply(_derivatives, predictors[:, :, None])[:, :, :, 0])
        return both[0].clip(-1e13, 1e13), np.abs(both[1]).clip(max=1e13)
