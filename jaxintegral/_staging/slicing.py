"""Evaluate a traced program on a few rows without computing the others.

The program was traced on all the data, which fixes its meaning. Here the choice of rows is pushed
back through the operations that treat rows one by one; whatever else is met, such as the mean of a
covariate, is computed whole. Random numbers are drawn for the chosen rows alone, which keeps their
law.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxintegral._staging.equations import Atom, aval_of, bind, body_of, occurs, opened, replay

_ELEMENTWISE = frozenset(
    """abs add and atan bitcast_convert_type clamp convert_element_type copy cos div eq erf erf_inv
    erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min
    mul ne neg not or pow rsqrt select_n shift_right_logical sign sin sqrt square stop_gradient sub
    tan tanh""".split()  # noqa: SIM905
)
_DROPPED_AXES = {  # the parameter that names them
    "squeeze": "dimensions",
    "unstack": "axis",
    "reduce_sum": "axes",
    "reduce_max": "axes",
}
_RANDOM = ("random_bits", "random_gamma")


def _draws_several(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in _RANDOM and aval_of(eqn.outvars[0]).size > 1


def _source_axis(eqn: core.JaxprEqn, axis: int) -> int | None:
    """The operands' axis that becomes this one, if the equation works at any length of it."""
    name, params = eqn.primitive.name, eqn.params
    if name in _ELEMENTWISE or (name == "concatenate" and axis != params["dimension"]):
        return axis
    if name == "stack":
        return None if axis == params["axis"] else axis - (axis > params["axis"])
    if name not in _DROPPED_AXES:
        return None
    dropped = np.atleast_1d(params[_DROPPED_AXES[name]]).astype(int)
    return int(np.delete(np.arange(aval_of(eqn.invars[0]).ndim), dropped)[axis])


@dataclass
class _Draws:
    """How random numbers were drawn. The same numbers must not be drawn in both ways."""

    in_a_sampler: bool
    may_slice: bool
    sliced: bool = False
    whole: bool = False


class _Scope:
    """The variables of one jaxpr, each computed when first needed: whole, or on the rows."""

    def __init__(
        self,
        jaxpr: core.Jaxpr,
        inputs: dict[core.Var, Any],
        rows: Array | np.ndarray,
        draws: _Draws,
        outer: "_Scope | None" = None,
    ) -> None:
        self.jaxpr, self.rows, self.draws, self.outer = jaxpr, rows, draws, outer
        self.links = inputs if outer else {}  # inner variable -> the outer scope's variable
        self.values = {} if outer else dict(inputs)
        self.sliced: dict[tuple[Atom, int], ArrayLike] = {}
        self.producers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def whole(self, var: Atom) -> ArrayLike:
        if isinstance(var, core.Literal):
            return var.val
        if self.outer and var in self.links:
            return self.outer.whole(self.links[var])
        if var not in self.values:
            eqn = self.producers[var]
            self.draws.whole |= occurs(_draws_several, [eqn])
            outputs = replay(self.jaxpr, eqn, [self.whole(operand) for operand in eqn.invars])
            self.values.update(zip(eqn.outvars, outputs, strict=True))
        return self.values[var]

    def on_rows(self, var: Atom, axis: int = 0) -> ArrayLike:
        """The variable at the rows along an axis; one that broadcasts along it stays whole."""
        if aval_of(var).shape[axis : axis + 1] in ((), (1,)):
            return self.whole(var)
        if self.outer and var in self.links:
            return self.outer.on_rows(self.links[var], axis)
        if (var, axis) not in self.sliced:
            value = None
            if isinstance(var, core.Var) and var in self.producers:
                value = self._push(self.producers[var], var, axis)
            if value is None:
                value = jnp.asarray(self.whole(var))[(slice(None),) * axis + (self.rows,)]
            self.sliced[var, axis] = value
        return self.sliced[var, axis]

    def _resized(self, shape: Sequence[int], axis: int) -> tuple[int, ...]:
        return (*shape[:axis], self.rows.size, *shape[axis + 1 :])

    def _push(self, eqn: core.JaxprEqn, var: core.Var, axis: int) -> ArrayLike | None:
        name, params, operands = eqn.primitive.name, eqn.params, eqn.invars
        if (source := _source_axis(eqn, axis)) is not None:
            parts = [self.on_rows(operand, source) for operand in operands]
            return replay(self.jaxpr, eqn, parts)[eqn.outvars.index(var)]
        if name == "broadcast_in_dim" and len(operands) == 1:
            axes = tuple(params["broadcast_dimensions"])
            if axis in axes:
                operand = self.on_rows(operands[0], axes.index(axis))
            else:
                operand = self.whole(operands[0])
            return lax.broadcast_in_dim(operand, self._resized(params["shape"], axis), axes)
        if name == "slice" and aval_of(var).shape[axis] == aval_of(operands[0]).shape[axis]:
            limits = self._resized(params["limit_indices"], axis)
            return bind(eqn, [self.on_rows(operands[0], axis)], limit_indices=limits)[0]
        if name == "dot_general" and not axis:
            (contracted, _), (batch, _) = params["dimension_numbers"]
            if not batch and 0 not in contracted and aval_of(operands[0]).shape:
                left, right = self.on_rows(operands[0]), self.whole(operands[1])
                return replay(self.jaxpr, eqn, [left, right])[0]
        if name == "gather" and not axis:
            numbers = params["dimension_numbers"]
            if 0 not in numbers.offset_dims and not numbers.operand_batching_dims:
                table, indices = self.whole(operands[0]), self.on_rows(operands[1])
                hints = {"unique_indices": False, "indices_are_sorted": False}
                return bind(eqn, [table, indices], **hints)[0]
        if name in _RANDOM and self.draws.may_slice and not aval_of(operands[0]).shape:
            self.draws.sliced = True
            key = self.whole(operands[0])
            if name == "random_gamma":
                return bind(eqn, [key, self.on_rows(operands[1], axis)])[0]
            shape = self._resized(params["shape"], axis)
            return bind(eqn, [key], shape=shape)[eqn.outvars.index(var)]
        # Entering a function loses its own derivative, which only a draw can do without.
        if name == "jit" or (name == "custom_jvp_call" and self.draws.in_a_sampler):
            body, constants = opened(body_of(eqn))
            links = dict(zip(body.invars, operands, strict=True))
            inner = _Scope(body, links, self.rows, self.draws, self)
            inner.values.update(zip(body.constvars, constants, strict=True))
            return inner.on_rows(body.outvars[eqn.outvars.index(var)], axis)
        return None


def evaluate_rows(
    jaxpr: core.Jaxpr, inputs: Sequence[ArrayLike], rows: Array | np.ndarray
) -> list[Array]:
    """The outputs of a jaxpr, each a scalar or a vector over all rows, at the given rows."""

    def evaluate(draws: _Draws) -> list[Array]:
        scope = _Scope(jaxpr, dict(zip(jaxpr.invars, inputs, strict=True)), rows, draws)
        on_rows = [jnp.asarray(scope.on_rows(var)) for var in jaxpr.outvars]
        if draws.sliced and draws.whole:
            return evaluate(_Draws(in_a_sampler=True, may_slice=False))
        return on_rows

    try:
        return evaluate(_Draws(occurs(_draws_several, jaxpr.eqns), True))
    except RecursionError:  # a very long program is merely slower
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))(*inputs)
        return [output[rows] if jnp.ndim(output) else output for output in outputs]
