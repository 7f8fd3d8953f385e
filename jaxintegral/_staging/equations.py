"""Look into a jaxpr at any depth, and apply its equations one at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.typing import ArrayLike

Atom = core.Var | core.Literal
OpenOrClosed = core.Jaxpr | core.ClosedJaxpr

CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


def at_any_depth(eqns: Iterable[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    for eqn in eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from at_any_depth(inner.eqns)


def occurs(matches: Callable[[core.JaxprEqn], bool], eqns: Iterable[core.JaxprEqn]) -> bool:
    return any(map(matches, at_any_depth(eqns)))


def body_of(call: core.JaxprEqn) -> OpenOrClosed:
    return call.params["jaxpr"] if "jaxpr" in call.params else call.params["call_jaxpr"]


def opened(closed: OpenOrClosed) -> tuple[core.Jaxpr, Sequence[ArrayLike]]:
    """A jaxpr and its constants. Newer releases of JAX have one class for the open and closed."""
    jaxpr = cast(core.Jaxpr, getattr(closed, "jaxpr", closed))
    return jaxpr, getattr(closed, "consts", ())


def aval_of(var: Atom) -> ShapedArray:
    """A variable's shape and dtype. JAX declares only a base class that has neither."""
    return cast(ShapedArray, var.aval)


def example_of(var: Atom) -> jax.ShapeDtypeStruct:
    aval = aval_of(var)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def bind(eqn: core.JaxprEqn, inputs: Sequence[ArrayLike], **changes: object) -> list[Array]:
    """Apply a plain primitive. Releases of JAX differ on which ones return a list."""
    outputs = eqn.primitive.bind(*inputs, **(eqn.params | changes))
    return outputs if eqn.primitive.multiple_results else [outputs]


def replay(parent: core.Jaxpr, eqn: core.JaxprEqn, inputs: Sequence[ArrayLike]) -> list[Array]:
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
