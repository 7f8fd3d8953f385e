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

from jaxintegral._laws.as_written import AsWritten
from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._laws.links import Link
from jaxintegral._numerics.batches import in_batches
from jaxintegral._staging.compiling import compiled

_VALUES_AT_ONCE = 2**14
_LONGEST_STEP = 2.0  # in a logit or a logarithm


class RowTerms(Protocol):
    @property
    def longest_step(self) -> float:
        """That a Newton step may take in a predictor."""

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
    link: Link

    longest_step = _LONGEST_STEP

    def log_density(self, predictors: np.ndarray) -> np.ndarray:
        predictors = self.link.parameter(predictors, np)
        predictors = np.minimum(predictors, 300.0) if self.law.has_rate else predictors
        cumulants = self.law.cumulant(predictors)
        return (predictors @ self.totals[..., None] - cumulants @ self.sizes[..., None])[..., 0]

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        natural = self.link.parameter(np.minimum(predictors, 30.0), np)
        mean, variance, _ = self.law.moments(natural)
        slope = np.exp(self.link.log_slope(np.minimum(predictors, 30.0), np))
        return (self.totals - self.sizes * mean) * slope, self.sizes * variance * slope**2


@compiled(0)
def _log_prob(written: AsWritten, table: Array) -> Array:
    return written.log_prob(*written.separate(tuple(table.T)))


@compiled(0)
def _derivatives(written: AsWritten, table: Array) -> Array:
    law, (y, parameters, marks) = written.law, written.separate(tuple(table.T))
    predictor = parameters[law.predictor_place]
    gradient = jax.grad(
        lambda x: written.log_prob(y, law.with_predictor(parameters, x), marks).sum()
    )
    score, second = jax.jvp(gradient, (predictor,), (jnp.ones_like(y),))
    if not law.has_scale:
        return jnp.stack([score.clip(-1e13, 1e13), jnp.abs(second).clip(max=1e13)], 1)
    # Heavy tails curve the wrong way. The secant to the row's own mode gives the steps of EM.
    secant = jnp.fmin(
        score / (law.typical(y, parameters) - predictor), 2 * jnp.exp(-2 * parameters[1])
    )
    return jnp.stack([score, jnp.fmax(jnp.fmax(-second, secant), 0.0)], 1).clip(-1e100, 1e100)


@compiled(0)
def _log_information(law: Law, table: Array) -> Array:
    return law.log_information(tuple(table.T))


def log_probs(written: AsWritten, columns: Parameters) -> np.ndarray:
    """Of some rows, from columns of one length or scalars."""
    table = np.stack(np.broadcast_arrays(*columns), axis=-1)
    return in_batches(functools.partial(_log_prob, written), table, _VALUES_AT_ONCE)


def log_informations(law: Law, parameters: Parameters) -> np.ndarray:
    """Fisher's, about the predictor, for parameters of any shape."""
    table = np.stack(np.broadcast_arrays(*parameters), axis=-1)
    flat = table.reshape(-1, len(parameters))
    values = in_batches(functools.partial(_log_information, law), flat, _VALUES_AT_ONCE)
    return values.reshape(table.shape[:-1])


@dataclass(frozen=True)
class LawTerms:
    """Through the law's own density, compiled for one length."""

    written: AsWritten
    y: np.ndarray  # (block, row)
    sizes: np.ndarray  # how many rows are alike; zero for padding
    shapes: Parameters  # each as (point, block, row)
    marks: Parameters  # likewise

    @property
    def longest_step(self) -> float:
        return np.inf if self.written.law.has_scale else _LONGEST_STEP

    def _apply(self, function: Callable[..., Array], predictors: np.ndarray) -> np.ndarray:
        shapes = tuple(shape[:, :, None] for shape in self.shapes)
        marks = (mark[:, :, None] for mark in self.marks)
        columns = self.y[:, None], *self.written.law.with_predictor(shapes, predictors), *marks
        table = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))
        values = in_batches(functools.partial(function, self.written), table, _VALUES_AT_ONCE)
        values = np.moveaxis(values.reshape(*predictors.shape, -1), -1, 0)
        return np.where(self.sizes[:, None] > 0, self.sizes[:, None] * values, 0.0)

    def log_density(self, predictors: np.ndarray) -> np.ndarray:
        totals = self._apply(_log_prob, predictors)[0].sum(axis=-1)
        return np.where(totals < np.inf, totals, -1e300).clip(-1e300)

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = np.nan_to_num(self._apply(_derivatives, predictors[:, :, None])[:, :, :, 0])
        return both[0], both[1]
