"""What a model does at a generic parameter: which rows are alike, and what each row informs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxintegral._errors import ModelError
from jaxintegral._laws.base import Parameters
from jaxintegral._numerics.streams import fold
from jaxintegral._reading.distributions import is_ordered
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.generic import onto_support
from jaxintegral._reading.model import Model
from jaxintegral._reading.rows import RowClasses, classes_of
from jaxintegral._staging.compiling import interpreted

# Covariates in large units saturate a link unless the coefficients are small, and conversely.
_MAGNITUDES = (1.0, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12, 1e2, 1e4)
_MODERATE = 12.0
_CANCELLED = 1e-10  # of the largest slope along a coordinate, below which one is rounding
_ROUNDING = 1e-12
RANK_TOLERANCE = 1e-10
_BATCH = 32  # points or directions in one call, where the rows are few
_LARGE_BATCH = 512  # points, as when many data sets are confirmed at once
_FEW_ROWS = 4096
_CHOSEN_ROWS = 256


def spanned(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map that makes the rows' span well conditioned, and a basis of the directions it lacks."""
    if not vectors.shape[1]:
        return np.zeros((0, 0)), np.zeros((0, 0))
    norms = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
    norms[norms == 0] = 1.0
    _, singular, right = np.linalg.svd(np.linalg.qr(vectors, mode="r") / norms)
    rank = int(np.sum(singular > RANK_TOLERANCE))
    return right[:rank].T / singular[:rank] / norms[:, None], right[rank:]


@interpreted(0)
def _parameters(
    functions: Functions, constants: Constants, pairs: Array, rows: Array | None
) -> tuple[Parameters, Parameters]:
    """For each point and direction, the law's parameters and their derivatives, as one table."""

    def along(pair: Array) -> tuple[Parameters, Parameters]:
        return jax.jvp(lambda x: functions.parameters(constants, x, rows), (pair[0],), (pair[1],))

    return jax.vmap(along)(pairs)


@interpreted(0)
def _log_density(functions: Functions, constants: Constants, x: Array, y: Array) -> Array:
    return functions.call("log_prob", constants, *functions.sites(x), y)[0]


@interpreted(0)
def _log_likelihood(functions: Functions, constants: Constants, x: Array) -> Array:
    return functions.row_log_likelihood(constants, x).sum()


@interpreted(0)
def _fresh_scores(
    functions: Functions, constants: Constants, x: Array, rows: Array, number: Array
) -> Array:
    y = functions.simulate(constants, fold(np.uint64(1), number), x, rows)
    return jax.jacfwd(lambda x: functions.log_prob(constants, x, y, rows))(x)


def inside_support(model: Model, free: np.ndarray) -> np.ndarray:
    """Points of the model's support, from any points with as many coordinates."""
    x = model.unbounded_axes.declared(free)
    for site in model.sites:
        if site.joint_support is not None:
            block = x[..., site.span].reshape(x.shape[:-1] + site.shape)
            if is_ordered(site.joint_support):
                block = np.sort(block, axis=-1)
            else:
                block = onto_support(site.joint_support, free[..., site.span], site.shape)
            x[..., site.span] = block.reshape((*x.shape[:-1], -1))
    return x


class _Scores(NamedTuple):
    """The classes of rows at one point, with their values and slopes as in `Probe`."""

    classes: RowClasses
    values: np.ndarray
    slopes: np.ndarray


class _Merit(NamedTuple):
    """How generic a point is. The rank counts first."""

    rank: int  # of the scores of the improper coordinates
    moderate: bool  # whether no link is near saturation


class _Candidate(NamedTuple):
    """A point at which the law of the rows is valid."""

    point: np.ndarray
    scores: _Scores
    merit: _Merit


class Probe:
    """A model at a generic point.

    Attributes:
        point: The generic parameter.
        classes: The rows that this model does not tell apart.
        values: The parameters of a named law, as (class, parameter).
        slopes: (class, k, coordinate). A row's score is a generic combination over k.
    """

    slopes: Any  # a NumPy array, whose stubs would make `slopes.any(axis=0)` a possible scalar

    def __init__(self, model: Model) -> None:
        self.model = model
        pieces = ("parameters", "log_prob", "sample") if model.has_rows else ("row_log_likelihood",)
        self._functions = model.functions.only(*pieces)
        self._constants = model.constants_for(*pieces)
        per_row = any(constant.size > _FEW_ROWS for constant in self._constants.values())
        self._many_rows = model.y.size > _FEW_ROWS and (per_row or len(model.blocks) > 1)
        if per_row:
            self._constants = jax.device_put(self._constants)
        generator = np.random.default_rng(0)
        direction = generator.uniform(0.2, 0.9, model.size) * generator.choice([-1, 1], model.size)
        ideal = _Merit(rank=model.improper.sum(), moderate=True)
        best: _Candidate | None = None
        for magnitude in _MAGNITUDES:
            candidate = self._look(inside_support(model, magnitude * direction))
            if candidate is not None and (best is None or candidate.merit > best.merit):
                best = candidate
            if best is not None and best.merit == ideal:
                break
        if best is None:  # a proper prior may keep a site positive without saying so
            best = self._look(inside_support(model, np.abs(direction)))
        if best is None:  # a truncation far from zero underflows unless the scale is as large
            unit = 1.0 + np.abs(model.y).max()
            free = np.isinf(model.low) & np.isinf(model.high)
            sized = np.where(free, unit * direction, np.log(unit) + direction)
            best = self._look(inside_support(model, sized))
        if best is None or not self._valid_when_mirrored(best.point, best.scores):
            raise ModelError(
                f"Model {model.name!r}: the distribution of the rows is not valid (NaN) at "
                "ordinary values of the parameters. Check the supports: a scale or a rate needs "
                "`ji.LogFlat()` or `ji.Flat(low=0)`. Check too that no covariate is missing, and "
                "that known scales and exposures are positive."
            )
        self.point = best.point
        self.classes, self.values, self.slopes = best.scores
        self._constants = model.constants_for(*pieces)  # frees the device's copy

    def _valid_when_mirrored(self, x: np.ndarray, scores: _Scores) -> bool:
        """A scale, rate or probability may have been valid only by the luck of its sign."""
        model = self.model
        free = model.improper & np.isinf(model.low) & np.isinf(model.high)
        if not model.law.has_parameters or any(
            site.joint_support is not None for site in model.sites
        ):
            return True
        free &= scores.slopes[:, model.law.dispersion :].any(axis=(0, 1))
        if not free.any():
            return True
        mirrored = np.where(free, -x, x)[None]
        values, _ = next(self._evaluate(mirrored, 0.0, scores.classes.first))
        return not np.isnan(values).any()

    def _look(self, x: np.ndarray) -> _Candidate | None:
        law = self.model.law
        if not self.model.has_rows:
            scores = self._look_whole(x)
        else:
            scores = self._look_named(x) if law.has_parameters else self._look_opaque(x)
        if scores is None:
            return None
        values, slopes = scores.values, scores.slopes
        logarithms = values[:, law.logged] if law.has_parameters else values
        improper = self.model.improper
        vectors = slopes[..., improper].reshape(slopes.shape[0] * slopes.shape[1], -1)
        whitening, _ = spanned(vectors)
        moderate = bool(np.all(np.abs(logarithms) < _MODERATE))
        return _Candidate(x, scores, _Merit(whitening.shape[1], moderate))

    def _evaluate(
        self, points: np.ndarray, directions: np.ndarray | float, rows: np.ndarray | None
    ) -> Iterator[np.ndarray]:
        """Parameters and their derivatives on `rows`, in parts of (2, point, row, parameter)."""
        pairs = np.stack(np.broadcast_arrays(points, directions), axis=1)
        batch, chosen, constants = _BATCH, None, self._constants
        if len(pairs) >= _LARGE_BATCH and self.model.y.size <= _LARGE_BATCH:
            batch = _LARGE_BATCH
        if self._many_rows:
            batch, constants = 1, jax.device_put(constants)
            if rows is not None and rows.size <= _CHOSEN_ROWS:
                chosen, rows = np.resize(rows, _CHOSEN_ROWS), np.arange(rows.size)
        for start in range(0, len(pairs), batch):
            count = min(batch, len(pairs) - start)
            padded = pairs[start + np.arange(batch) % count]
            linearised = _parameters(self._functions, constants, padded, chosen)
            size = self.model.y.size if rows is None else rows.size
            table = np.empty((2, count, size, len(linearised[0])))
            for kind, parameters in enumerate(linearised):
                for index, parameter in enumerate(parameters):
                    value = np.asarray(parameter)[:count].reshape(count, -1)
                    whole = rows is None or value.shape[1] == 1
                    table[kind, ..., index] = value if whole else value[:, rows]
            yield table

    def _linearised(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        directions = np.eye(max(x.size, 1), x.size)
        values, slopes = None, []
        for part in self._evaluate(x[None], directions, rows):
            values = part[0, 0]
            slopes.append(part[1])
        assert values is not None
        table = np.concatenate(slopes)[: x.size].transpose(1, 2, 0)
        if self.model.law.derived:
            relative = np.abs(table) / (1.0 + np.abs(values[..., None]))
            table[relative < _CANCELLED * relative.max(axis=1, keepdims=True)] = 0.0
        if self.model.tied:  # a correlation cancels from a marginal scale only up to rounding
            of_scale = table[:, 1]
            of_scale[(np.abs(of_scale) < _ROUNDING) & ~self.model.improper] = 0.0
        return values, table

    def _coarse_classes(self, x: np.ndarray) -> RowClasses:
        """Among many rows, those that agree exactly in value and along one generic direction."""
        size = self.model.y.size
        if not self._many_rows:
            pieces = {name: function for name, function, _ in self._functions.pieces}
            alike = not any(pieces["parameters"].output_shapes)
            return RowClasses.from_codes(None if alike else np.arange(size), size)
        some = np.linspace(0, size - 1, _CHOSEN_ROWS).astype(int)
        units = np.abs(self._linearised(x, some)[1]).max(axis=(0, 1))
        units = np.where(units > 0, units, 1.0)
        direction = np.random.default_rng(1).uniform(0.5, 1.5, x.size) / units
        linearised = _parameters(
            self._functions, self._constants, np.stack([x, direction])[None], None
        )
        columns = [np.asarray(column)[0] for column in jax.tree.leaves(linearised)]
        return RowClasses.from_equal([column for column in columns if column.ndim], size)

    def _look_named(self, x: np.ndarray) -> _Scores | None:
        coarse = self._coarse_classes(x)
        values, slopes = self._linearised(x, coarse.first)
        if np.isnan(values).any() or not np.isfinite(slopes).all():
            return None
        table = np.column_stack([np.clip(values, -1e300, 1e300), slopes.reshape(len(slopes), -1)])
        merged = classes_of(table)
        return _Scores(coarse.merged_by(merged), values[merged.first], slopes[merged.first])

    def _look_whole(self, x: np.ndarray) -> _Scores | None:
        if np.isnan(_log_likelihood(self._functions, self._constants, x)):
            return None
        one_class = RowClasses.from_codes(None, self.model.y.size)
        return _Scores(one_class, np.zeros((1, 0)), np.zeros((1, 1, x.size)))

    def _look_opaque(self, x: np.ndarray) -> _Scores | None:
        model, y = self.model, self.model.y
        responses = np.quantile(y, [0.1, 0.5, 0.9], method="lower")
        columns = [
            np.asarray(_log_density(self._functions, self._constants, x, r)) for r in responses
        ]
        if any(np.isnan(column).any() for column in columns):
            return None
        bounds = [np.arcsinh(np.clip(end, -1e300, 1e300)) for end in (model.floor, model.ceiling)]
        columns = [np.arcsinh(np.clip(column, -1e300, 1e300)) for column in columns] + bounds
        table = np.column_stack(np.broadcast_arrays(*columns))
        classes = classes_of(table) if len(table) > 1 else RowClasses.from_codes(None, y.size)
        slopes = np.zeros((classes.first.size, 1, model.size))
        if not model.proper:
            # A discrete law repeats its responses, so it needs more of them to show its rank.
            count = min(model.size, 6) + (12 if model.functions.discrete else 2)
            arguments = self._functions, self._constants, x, classes.first
            slopes = np.stack([_fresh_scores(*arguments, k) for k in range(count)], axis=1)
        if not np.isfinite(slopes).all():
            return None
        return _Scores(classes, np.zeros((len(slopes), 0)), slopes)

    def values_at(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """The parameters of a named law, in parts of (point, class, parameter)."""
        return (part[0] for part in self._evaluate(points, 0.0, self.classes.first))
