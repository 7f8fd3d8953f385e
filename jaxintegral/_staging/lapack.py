"""Give LAPACK one matrix at a time.

In jaxlib 0.10 a factorisation or a solve of a batch, which already runs in XLA's pool of threads,
shares the batch out to that pool and waits. Once every thread waits so, none is left to do the
work. A Gaussian process under `vmap` meets that deadlock on two cores in most runs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core
from jax.stages import Wrapped

from jaxintegral._staging.equations import bind, example_of, occurs, opened

# The axes of one item in the first operand. Any before them are a batch.
_ITEM_AXES = {"tridiagonal_solve": 1} | dict.fromkeys(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve
    tridiagonal""".split(),  # noqa: SIM905
    2,
)


def _batch(eqn: core.JaxprEqn) -> tuple[int, ...]:
    axes = _ITEM_AXES.get(eqn.primitive.name)
    return example_of(eqn.invars[0]).shape[:-axes] if axes else ()


def _is_batched(eqn: core.JaxprEqn) -> bool:
    return math.prod(_batch(eqn)) > 1


def _as_loop(eqn: core.JaxprEqn) -> core.JaxprEqn:
    batch = _batch(eqn)

    def one_by_one(*operands: Array) -> list[Array]:
        items = [part.reshape(math.prod(batch), *part.shape[len(batch) :]) for part in operands]
        outputs = lax.map(functools.partial(bind, eqn), items)
        return [part.reshape(*batch, *part.shape[1:]) for part in outputs]

    (call,) = jax.make_jaxpr(jax.jit(one_by_one))(*map(example_of, eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _rewritten(value: Any) -> Any:
    """A jaxpr, or any parameter of an equation, with a loop in place of each batch."""
    if isinstance(value, tuple | list):
        parts = [_rewritten(part) for part in value]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr) or not occurs(_is_batched, value.eqns):
        return value
    eqns = [
        _as_loop(eqn)
        if _is_batched(eqn)
        else eqn.replace(params={name: _rewritten(part) for name, part in eqn.params.items()})
        for eqn in value.eqns
    ]
    jaxpr, constants = opened(value)
    changed = jaxpr.replace(eqns=eqns)
    return changed if jaxpr is value else core.ClosedJaxpr(changed, constants)


def without_deadlock(
    jit: Callable[..., Wrapped], platform: str, function: Callable[..., object], *examples: object
) -> Wrapped:
    """`jit(function)` for arguments like these, in a form that cannot deadlock on a CPU."""
    plain = jit(function)
    traced = plain.trace(*examples)  # JAX keeps this trace for the first call
    if platform != "cpu" or not occurs(_is_batched, traced.jaxpr.eqns):
        return plain
    safe, structure = _rewritten(traced.jaxpr), jax.tree.structure(traced.out_info)

    def one_matrix_at_a_time(*arguments: object) -> object:
        return jax.tree.unflatten(structure, core.jaxpr_as_fun(safe)(*jax.tree.leaves(arguments)))

    one_matrix_at_a_time.__name__ = function.__name__
    return jit(one_matrix_at_a_time)
