"""What a model does at a generic parameter: which rows are alike, and what each row informs."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions.transforms import biject_to

from jaxintegral._errors import ModelError
from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.laws import LocationScale
from jaxintegral._numerics.streams import fold
from jaxintegral._reading.distributions import is_ordered
from jaxintegral._reading.functions import Functions
from jaxintegral._reading.model import Model

# Covariates in large units saturate a link unless the coefficients are small, and conversely.
_MAGNITUDES = (1.0, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12, 1e2, 1e4)
_MODERATE = 12.0
_SAME_ROW = 1e-13
RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class RowClasses:
    """A partition of the rows. Classes are numbered in order of appearance."""

    labels: np.ndarray | None  # None if there is one class
    first: np.ndarray  # one row of each class
    counts: np.ndarray

    @classmethod
    def from_codes(cls, codes: np.ndarray | None, size: int) -> "RowClasses":
        labels = None if codes is None else pd.factorize(codes)[0]
        if labels is None or not labels.any():
            return cls(None, np.zeros(1, int), np.array([size]))
        highest = np.maximum.accumulate(labels)
        return cls(
            labels, np.searchsorted(highest, np.arange(highest[-1] + 1)), np.bincount(labels)
        )

    def of(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros_like(rows) if self.labels is None else self.labels[rows]

    def per_row(self, values: np.ndarray) -> Any:
        return values[0] if self.labels is None else values[self.labels]

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.array([values.sum()]) if self.labels is None else np.bincount(self.labels, values)

    def refined_by(self, other: "RowClasses") -> "RowClasses":
        if self.labels is None or other.labels is None:
            return other if self.labels is None else self
        if self.first.size == self.labels.size:
            return self
        return RowClasses.from_codes(self.labels * other.first.size + other.labels, 0)


def classes_of(columns: list[np.ndarray], size: int) -> RowClasses:
    """Rows that agree, up to rounding, in every column; a scalar column stands for all rows."""
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (len(columns), 2))
    projections = np.zeros((2, size if any(column.ndim for column in columns) else 0))
    for column, pair in zip(columns, weights, strict=True):
        if column.ndim and (largest := max(column.max(), -column.min())) > 0:
            projections += (pair / largest)[:, None] * column
    if not projections.size:
        return RowClasses.from_codes(None, size)
    codes = np.zeros(size, np.int64)
    for projection in projections:
        labels, values = pd.factorize(projection)
        order = np.argsort(values)
        merged = np.zeros(values.size, np.int64)
        merged[order[1:]] = np.cumsum(np.diff(values[order]) > _SAME_ROW * len(columns))
        codes = codes * size + merged[labels]
    return RowClasses.from_codes(codes, size)


def spanned(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map that makes the rows' span well conditioned, and a basis of the directions it lacks."""
    if not vectors.shape[1]:
        return np.zeros((0, 0)), np.zeros((0, 0))
    norms = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
    norms[norms == 0] = 1.0
    _, singular, right = np.linalg.svd(np.linalg.qr(vectors / norms, mode="r"))
    rank = int(np.sum(singular > RANK_TOLERANCE))
    return right[:rank].T / singular[:rank] / norms[:, None], right[rank:]


@functools.partial(jax.jit, static_argnums=0)
def _parameters(functions: Functions, constants: Any, x: Any, tangent: Any) -> Any:
    return jax.jvp(lambda x: functions.parameters(constants, x), (x,), (tangent,))


@functools.partial(jax.jit, static_argnums=0)
def _log_density(functions: Functions, constants: Any, x: Any, y: Any) -> Any:
    return functions.call("log_prob", constants, *functions.sites(x), y)[0]


@functools.partial(jax.jit, static_argnums=0)
def _fresh_scores(functions: Functions, constants: Any, x: Any, rows: Any, number: Any) -> Any:
    y = functions.simulate(constants, fold(np.uint64(1), number), x, rows)
    return jax.jacfwd(lambda x: functions.log_prob(constants, x, y, rows))(x)


def inside_support(model: Model, free: np.ndarray) -> np.ndarray:
    """Points of the model's support, from any points with as many coordinates."""
    x = Axes.unbounded(model.low, model.high).declared(free)
    for site in model.sites:
        if site.tie is not None:
            block = x[..., site.span].reshape(x.shape[:-1] + site.shape)
            if is_ordered(site.tie):
                block = np.sort(block, axis=-1)
            else:
                transform = biject_to(site.tie)
                shape = transform.inverse_shape(block.shape)
                block = np.asarray(transform(np.resize(free[..., site.span], shape)))
            x[..., site.span] = block.reshape((*x.shape[:-1], -1))
    return x


class Probe:
    """A model at a generic point.

    Attributes:
        point: The generic parameter.
        classes: The rows that this model does not tell apart.
        values: The parameters of a named law, as (class, parameter).
        slopes: (class, k, coordinate). A row's score is a generic combination over k.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        pieces = ("parameters", "log_prob", "sample")
        self._functions = model.functions.only(*pieces)
        self._constants = jax.device_put(model.constants_for(*pieces))
        generator = np.random.default_rng(0)
        direction = generator.uniform(0.2, 0.9, model.size) * generator.choice([-1, 1], model.size)
        best: Any = None
        for magnitude in _MAGNITUDES:
            found = self._look(inside_support(model, magnitude * direction))
            if found is not None and (best is None or found[0] > best[0]):
                best = found
            if best is not None and best[0] == (model.improper.sum(), True):
                break
        if best is None:
            raise ModelError(
                f"Model {model.name!r}: the distribution of the rows is not valid (NaN) at ordinary "
                "values of the parameters. Check the supports: a scale or a rate needs "
                "`ji.LogFlat()` or `ji.Flat(low=0)`."
            )
        _, self.point, self.classes, self.values, self.slopes = best
        del self._constants

    def _look(self, x: np.ndarray) -> Any:
        found = self._look_opaque(x) if self.model.law is None else self._look_named(x)
        if found is None:
            return None
        classes, values, slopes = found
        logarithms = values[:, 1:2] if isinstance(self.model.law, LocationScale) else values[:, -1:]
        improper = self.model.improper
        scores = slopes[..., improper].reshape(slopes.shape[0] * slopes.shape[1], -1)
        merit = spanned(scores)[0].shape[1], bool(np.all(np.abs(logarithms) < _MODERATE))
        return merit, x, classes, values, slopes

    def _look_named(self, x: np.ndarray) -> Any:
        size = self.model.size
        values, _ = _parameters(self._functions, self._constants, x, np.zeros(size))
        values = [np.asarray(value) for value in values]
        if any(np.isnan(value).any() for value in values):
            return None
        columns = [
            np.asarray(column)
            for tangent in np.eye(size)
            for column in _parameters(self._functions, self._constants, x, tangent)[1]
        ]
        if not all(np.isfinite(column).all() for column in columns):
            return None
        finite = [np.clip(value, -1e300, 1e300) for value in values]
        classes = classes_of(finite + columns, self.model.y.size)
        slopes = _at(columns, classes.first).reshape(classes.first.size, size, len(values))
        return classes, _at(values, classes.first), slopes.transpose(0, 2, 1)

    def _look_opaque(self, x: np.ndarray) -> Any:
        model, y = self.model, self.model.y
        responses = np.quantile(y, [0.1, 0.5, 0.9], method="lower")
        columns = [
            np.asarray(_log_density(self._functions, self._constants, x, r)) for r in responses
        ]
        if any(np.isnan(column).any() for column in columns):
            return None
        bounds = [np.arcsinh(np.clip(end, -1e300, 1e300)) for end in (model.floor, model.ceiling)]
        classes = classes_of([np.arcsinh(np.maximum(c, -1e300)) for c in columns] + bounds, y.size)
        slopes = np.zeros((classes.first.size, 1, model.size))
        if not model.proper:
            # A discrete law repeats its responses, so it needs more of them to show its rank.
            count = min(model.size, 6) + (12 if model.functions.discrete else 2)
            arguments = self._functions, self._constants, x, classes.first
            slopes = np.stack([_fresh_scores(*arguments, k) for k in range(count)], axis=1)
        return (classes, np.zeros((len(slopes), 0)), slopes) if np.isfinite(slopes).all() else None

    def values_at(self, points: np.ndarray) -> Any:
        """The parameters of a named law at each point in turn, as (class, parameter)."""
        constants = jax.device_put(self.model.constants_for("parameters"))
        for x in points:
            values = _parameters(self._functions, constants, x, np.zeros(x.size))[0]
            yield _at([np.asarray(value) for value in values], self.classes.first)


def _at(columns: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    table = np.empty((rows.size, len(columns)))
    for index, column in enumerate(columns):
        table[:, index] = column[rows] if column.ndim else column
    return table
