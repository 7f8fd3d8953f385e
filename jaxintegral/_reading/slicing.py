"""Evaluate a traced program on a few rows without computing the others.

The program was traced on all the data, which fixes its meaning. Here the choice of rows is pushed
back through the operations that treat rows one by one; whatever else is met, such as the mean of a
covariate, is computed whole. Random numbers are drawn for the chosen rows alone, which keeps their
law.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core

_ELEMENTWISE = frozenset(
    """abs add and atan bitcast_convert_type clamp convert_element_type copy cos div eq erf erf_inv
    erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min
    mul ne neg not or pow rsqrt select_n shift_right_logical sign sin sqrt square sub tan
    tanh""".split()  # noqa: SIM905
)
_RANDOM = ("random_bits", "random_gamma")


def _is_random(eqn: Any) -> bool:
    """Whether it draws numbers for several rows, at any depth."""
    if eqn.primitive.name in _RANDOM:
        return eqn.outvars[0].aval.shape[:1] not in ((), (1,))
    return any(_is_random(own) for part in core.jaxprs_in_params(eqn.params) for own in part.eqns)


@dataclass
class _Draws:
    """How random numbers were drawn. The same numbers must not be drawn in both ways."""

    may_slice: bool
    sliced: bool = False
    whole: bool = False


def replay(parent: Any, eqn: Any, inputs: list[Any]) -> list[Any]:
    """Apply one equation; an elementwise one may be given operands with fewer rows."""
    if not any(True for _ in core.jaxprs_in_params(eqn.params)):
        outputs = eqn.primitive.bind(*inputs, **eqn.params)
        return outputs if eqn.primitive.multiple_results else [outputs]
    variables = [core.Var(var.aval) for var in eqn.invars]
    outputs = [core.Var(var.aval) for var in eqn.outvars]
    names = parent.debug_info._replace(
        arg_names=("",) * len(variables), result_paths=("",) * len(outputs)
    )
    alone = eqn.replace(invars=variables, outvars=outputs)
    jaxpr = core.Jaxpr((), variables, outputs, [alone], eqn.effects, names)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))(*inputs)


class _Scope:
    """The variables of one jaxpr, each computed when first needed: whole, or on the rows."""

    def __init__(
        self, jaxpr: Any, inputs: dict[Any, Any], rows: Any, draws: _Draws, outer: Any = None
    ) -> None:
        self.jaxpr, self.rows, self.draws, self.outer = jaxpr, rows, draws, outer
        self.links = inputs if outer else {}  # inner variable -> the outer scope's variable
        self.values = {} if outer else dict(inputs)
        self.sliced: dict[Any, Any] = {}
        self.producers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def whole(self, var: Any) -> Any:
        if isinstance(var, core.Literal):
            return var.val
        if var in self.links:
            return self.outer.whole(self.links[var])
        if var not in self.values:
            eqn = self.producers[var]
            self.draws.whole |= _is_random(eqn)
            outputs = replay(self.jaxpr, eqn, [self.whole(operand) for operand in eqn.invars])
            self.values.update(zip(eqn.outvars, outputs, strict=True))
        return self.values[var]

    def on_rows(self, var: Any) -> Any:
        """The variable at the rows of its first axis; one that broadcasts along it stays whole."""
        if var.aval.shape[:1] in ((), (1,)):
            return self.whole(var)
        if var in self.links:
            return self.outer.on_rows(self.links[var])
        if var not in self.sliced:
            value = self._push(self.producers[var], var) if var in self.producers else None
            self.sliced[var] = jnp.asarray(self.whole(var))[self.rows] if value is None else value
        return self.sliced[var]

    def _push(self, eqn: Any, var: Any) -> Any:
        name, params, operands = eqn.primitive.name, eqn.params, eqn.invars
        if name in _ELEMENTWISE:
            return replay(self.jaxpr, eqn, [self.on_rows(operand) for operand in operands])[0]
        if name == "broadcast_in_dim" and len(operands) == 1:
            axes = params["broadcast_dimensions"]
            operand = (self.on_rows if 0 in axes else self.whole)(operands[0])
            return lax.broadcast_in_dim(operand, self.rows.shape + params["shape"][1:], axes)
        if name == "dot_general":
            (contracted, _), (batch, _) = params["dimension_numbers"]
            if not batch and 0 not in contracted and operands[0].aval.shape:
                left, right = self.on_rows(operands[0]), self.whole(operands[1])
                return replay(self.jaxpr, eqn, [left, right])[0]
        if name == "gather":
            numbers = params["dimension_numbers"]
            if 0 not in numbers.offset_dims and not numbers.operand_batching_dims:
                table, indices = self.whole(operands[0]), self.on_rows(operands[1])
                hints = {"unique_indices": False, "indices_are_sorted": False}
                return eqn.primitive.bind(table, indices, **(params | hints))
        if name in _RANDOM and self.draws.may_slice and not operands[0].aval.shape:
            self.draws.sliced, key = True, self.whole(operands[0])
            if name == "random_gamma":
                return eqn.primitive.bind(key, self.on_rows(operands[1]), **params)
            shape = self.rows.shape + params["shape"][1:]
            return eqn.primitive.bind(key, **(params | {"shape": shape}))
        if name == "jit":
            closed = params["jaxpr"]
            links = dict(zip(closed.jaxpr.invars, operands, strict=True))
            inner = _Scope(closed.jaxpr, links, self.rows, self.draws, self)
            inner.values.update(zip(closed.jaxpr.constvars, closed.consts, strict=True))
            return inner.on_rows(closed.jaxpr.outvars[eqn.outvars.index(var)])
        return None


def evaluate_rows(jaxpr: Any, inputs: list[Any], rows: Any) -> list[Any]:
    """The outputs of a jaxpr, each a scalar or a vector over all rows, at the given rows."""

    def evaluate(draws: _Draws) -> list[Any]:
        scope = _Scope(jaxpr, dict(zip(jaxpr.invars, inputs, strict=True)), rows, draws)
        found = [jnp.asarray(scope.on_rows(var)) for var in jaxpr.outvars]
        return evaluate(_Draws(False)) if draws.sliced and draws.whole else found

    try:
        return evaluate(_Draws(True))
    except RecursionError:  # a very long program is merely slower
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))(*inputs)
        return [output[rows] if jnp.ndim(output) else output for output in outputs]
