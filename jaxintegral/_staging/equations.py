"""Look into a jaxpr at any depth, and apply its equations one at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


def at_any_depth(eqns: Iterable[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    for eqn in eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from at_any_depth(inner.eqns)


def occurs(matches: Callable[[core.JaxprEqn], bool], eqns: Iterable[core.JaxprEqn]) -> bool:
    return any(map(matches, at_any_depth(eqns)))


def body_of(call: core.JaxprEqn) -> Any:
    return call.params["jaxpr"] if "jaxpr" in call.params else call.params["call_jaxpr"]


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants. Newer releases of JAX have one class for the open and closed."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def example_of(var: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype, weak_type=var.aval.weak_type)


def bind(eqn: core.JaxprEqn, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    """Apply a plain primitive. Releases of JAX differ on which ones return a list."""
    outputs = eqn.primitive.bind(*inputs, **(eqn.params | changes))
    return outputs if eqn.primitive.multiple_results else [outputs]


def replay(parent: core.Jaxpr, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Apply one equation; an elementwise one may be given operands with fewer rows."""
    if not any(True for _ in core.jaxprs_in_params(eqn.params)):
        return bind(eqn, inputs)
    variables = [core.Var(var.aval) for var in eqn.invars]
    outputs = [core.Var(var.aval) for var in eqn.outvars]
    names = parent.debug_info._replace(
        arg_names=("",) * len(variables), result_paths=("",) * len(outputs)
    )
    alone = eqn.replace(invars=[*variables], outvars=outputs)
    jaxpr = core.Jaxpr((), variables, outputs, [alone], eqn.effects, names)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))(*inputs)
