"""Run a small jaxpr in NumPy.

Reading a model evaluates many little functions a few times each. XLA would take far longer to
compile them than to run them, and would compile again for every length of data.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core
from jax.typing import ArrayLike
from scipy import special

from jaxintegral._staging.equations import CALLS, Atom, OpenOrClosed, aval_of, body_of, opened

_Axes = Sequence[int]  # their numbers, or their lengths
_Rule = Callable[..., Any]  # NumPy's stand-in for a primitive: arrays to an array, or to several
_Step = tuple[core.JaxprEqn, list[int], list[int]]  # with the places of its inputs and outputs

_NUMBERS_PER_STEP = 1000  # that take as long as one call of NumPy


def _digamma(x: np.ndarray) -> np.ndarray:
    """Releases of JAX differ on the value at the pole, so JAX is asked for that one."""
    if (x != 0).all():
        return special.digamma(x)
    return np.where(x == 0, float(lax.digamma(np.float32(0))), special.digamma(x))


_ELEMENTWISE: dict[str, _Rule] = {
    name: getattr(np, name)
    for name in """abs acos asin asinh atan atanh ceil cos cosh exp exp2 expm1 floor log log1p sign
    sin sinh sqrt square tan tanh""".split()  # noqa: SIM905
} | {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "logistic": special.expit,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    "digamma": _digamma,
    "erf": special.erf,
    "erfc": special.erfc,
    "rsqrt": lambda x: 1.0 / np.sqrt(x),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "clamp": lambda low, x, high: np.minimum(np.maximum(low, x), high),
    "copy": np.asarray,
    "stop_gradient": np.asarray,
    "select_n": lambda which, *cases: (
        np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)
    ),
}


def _convert(x: np.ndarray, new_dtype: np.dtype, **_: object) -> np.ndarray:
    if x.dtype.kind == "f" and np.dtype(new_dtype).kind in "iu":  # XLA saturates
        limits = np.iinfo(new_dtype)
        inside = np.nan_to_num(x).clip(limits.min, np.nextafter(limits.max, 0)).astype(new_dtype)
        return np.where(x >= limits.max, limits.max, inside)
    return x.astype(new_dtype)


def _broadcast(x: np.ndarray, shape: _Axes, broadcast_dimensions: _Axes, **_: object) -> np.ndarray:
    sizes = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        sizes[axis] = size
    x = x.reshape(sizes)
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _along(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return values.reshape([-1 if k == axis else 1 for k in range(ndim)])


def _dot(
    a: np.ndarray, b: np.ndarray, dimension_numbers: lax.DotDimensionNumbers, **_: object
) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    left, right = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    for mine, theirs in zip((*summed_a, *batch_a), (*summed_b, *batch_b), strict=True):
        right[theirs] = mine
    free = [k for k in left + right if (k in left) != (k in right)]
    # Unlike BLAS, this rounds equal rows equally wherever they stand.
    return np.einsum(a, left, b, right, [*batch_a, *free])


def _windows(
    shape: _Axes, starts: np.ndarray, numbers: lax.GatherDimensionNumbers, sizes: _Axes
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The index of a gather's clipped windows, and which of them had to be clipped."""
    ndim = starts.ndim - 1 + len(numbers.offset_dims)
    window = iter(numbers.offset_dims)
    batch_axes = [axis for axis in range(ndim) if axis not in numbers.offset_dims]
    starts = np.expand_dims(starts, numbers.offset_dims)
    mapped = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    index, outside = [], np.zeros(starts.shape[:-1], bool)
    for axis, (length, size) in enumerate(zip(shape, sizes, strict=True)):
        positions = np.zeros(outside.shape, int)
        if axis in numbers.start_index_map:
            written = starts[..., numbers.start_index_map.index(axis)].astype(int)
            positions = written.clip(0, length - size)
            outside |= positions != written
        if axis in mapped:
            positions = positions + _along(np.arange(length), batch_axes[mapped[axis]], ndim)
        elif axis not in numbers.collapsed_slice_dims:
            positions = positions + _along(np.arange(size), next(window), ndim)
        index.append(positions)
    return tuple(index), outside


def _taken_axis(
    shape: _Axes, rank: int, numbers: lax.GatherDimensionNumbers, sizes: _Axes
) -> int | None:
    """The axis, if a gather takes whole slices along one, by indices of the given rank."""
    if len(numbers.start_index_map) != 1 or numbers.operand_batching_dims:
        return None
    axis = numbers.start_index_map[0]
    whole = tuple(sizes) == (*shape[:axis], 1, *shape[axis + 1 :])
    in_place = tuple(numbers.offset_dims) == (
        *range(axis),
        *range(axis + rank, len(shape) + rank - 1),
    )
    return axis if whole and in_place and tuple(numbers.collapsed_slice_dims) == (axis,) else None


def _gather(
    table: np.ndarray,
    starts: np.ndarray,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: _Axes,
    mode: lax.GatherScatterMode,
    **rest: ArrayLike,
) -> np.ndarray:
    fills = mode == lax.GatherScatterMode.FILL_OR_DROP
    axis = _taken_axis(table.shape, starts.ndim - 1, dimension_numbers, slice_sizes)
    if axis is not None and not fills:  # many times as fast as general indexing
        return np.take(table, starts[..., 0], axis, mode="clip")
    index, outside = _windows(table.shape, starts, dimension_numbers, slice_sizes)
    return np.where(outside, rest["fill_value"], table[index]) if fills else table[index]


def _scatter(
    adds: bool,
    table: np.ndarray,
    starts: np.ndarray,
    updates: np.ndarray,
    dimension_numbers: Sequence[tuple[int, ...]],
    mode: lax.GatherScatterMode,
    **_: object,
) -> np.ndarray:
    numbers = lax.GatherDimensionNumbers(*dimension_numbers)
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = (updates.shape[axis] for axis in numbers.offset_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(table.ndim)]
    index, outside = _windows(table.shape, starts, numbers, sizes)
    kept = np.broadcast_to(~outside | (mode == lax.GatherScatterMode.CLIP), updates.shape)
    index = tuple(np.broadcast_to(positions, kept.shape)[kept] for positions in index)
    table = table.copy()
    if adds:
        np.add.at(table, index, updates[kept])
    else:
        table[index] = updates[kept]
    return table


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: _Axes) -> np.ndarray:
    ends = zip(starts, slice_sizes, x.shape, strict=True)
    firsts = [(min(max(int(start), 0), length - size), size) for start, size, length in ends]
    return x[tuple(slice(first, first + size) for first, size in firsts)]


def _reduction(function: np.ufunc) -> _Rule:
    return lambda x, axes, **_: function.reduce(x, tuple(axes))


_WITH_PARAMETERS: dict[str, _Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "cumsum": lambda x, axis, reverse: (
        np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)
    ),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "integer_pow": lambda x, y: x**y,
    "iota": lambda shape, dimension, **_: np.broadcast_to(
        _along(np.arange(shape[dimension]), dimension, len(shape)), shape
    ),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "scatter": functools.partial(_scatter, False),
    "scatter-add": functools.partial(_scatter, True),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


class NeedsCompiling(Exception):
    """The jaxpr has a loop, or another step that NumPy does not stand in for."""


def _rule(eqn: core.JaxprEqn) -> _Rule:
    name = eqn.primitive.name
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:  # as from `.at[].apply`
        raise NeedsCompiling(name)
    if all(isinstance(aval_of(var).dtype, np.dtype) for var in (*eqn.invars, *eqn.outvars)):
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name]
        if name in _WITH_PARAMETERS:
            return functools.partial(_WITH_PARAMETERS[name], **eqn.params)
    raise NeedsCompiling(name)


class Interpreter:
    """A closed jaxpr as a list of NumPy calls, without those whose results are not used.

    Attributes:
        cost: About how many numbers one run computes.
    """

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self._inputs = [(k, aval_of(var).dtype) for k, var in enumerate(closed.jaxpr.invars)]
        self._values: list[Any] = [None] * len(self._inputs)
        steps: list[_Step] = []
        self._outputs = self._inline(closed, [place for place, _ in self._inputs], steps)
        needed, self._steps, self.cost = set(self._outputs), [], 0
        for eqn, inputs, outputs in reversed(steps):
            if needed.intersection(outputs):
                types = [aval_of(var).dtype for var in eqn.outvars]
                spent = set(inputs) - needed
                several = eqn.primitive.multiple_results
                self._steps.append((_rule(eqn), inputs, outputs, types, several, spent))
                sizes = [math.prod(aval_of(var).shape) for var in (*eqn.invars, *eqn.outvars)]
                self.cost += _NUMBERS_PER_STEP + max(sizes)
                if eqn.primitive.name == "dot_general":
                    self.cost += math.isqrt(math.prod(sizes))
                needed.update(inputs)
        self._steps.reverse()

    def _place(self, value: np.ndarray | None = None) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _inline(self, closed: OpenOrClosed, inputs: list[int], steps: list[_Step]) -> list[int]:
        jaxpr, constants = opened(closed)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            if not isinstance(aval_of(var).dtype, np.dtype):
                raise NeedsCompiling("a key")
            places[var] = self._place(np.asarray(value, aval_of(var).dtype))

        def read(var: Atom) -> int:
            if isinstance(var, core.Literal):
                return self._place(np.asarray(var.val, aval_of(var).dtype))
            return places[var]

        for eqn in jaxpr.eqns:
            operands = [read(var) for var in eqn.invars]
            if eqn.primitive.name in CALLS:
                outputs = self._inline(body_of(eqn), operands, steps)
            else:
                outputs = [self._place() for _ in eqn.outvars]
                steps.append((eqn, operands, outputs))
            places.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def __call__(self, arguments: Sequence[ArrayLike]) -> list[np.ndarray]:
        values = self._values.copy()
        for (place, dtype), argument in zip(self._inputs, arguments, strict=True):
            values[place] = np.asarray(argument, dtype)
        with np.errstate(all="ignore"), special.errstate(all="ignore"):
            for rule, inputs, outputs, types, several, spent in self._steps:
                try:
                    result = rule(*[values[place] for place in inputs])
                except (TypeError, ValueError, KeyError, IndexError) as error:
                    # A parameter that is new in JAX, or a case that only JAX defines.
                    raise NeedsCompiling(str(error)) from error
                results = result if several else [result]
                for place, dtype, value in zip(outputs, types, results, strict=True):
                    values[place] = np.asarray(value, dtype)
                for place in spent:
                    values[place] = None
        return [values[place] for place in self._outputs]
