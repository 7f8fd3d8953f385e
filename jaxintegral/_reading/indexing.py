"""Refuse group codes that miss the array that they index.

JAX reads the nearest element for a code beyond the end, and counts a negative one from the end.
Either merges two groups without a word.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxintegral._errors import ModelError
from jaxintegral._reading.staged import ancestry, cut
from jaxintegral._reading.trace import Trace

_RESHAPES = ("broadcast_in_dim", "reshape", "convert_element_type")


def _is_lookup(eqn: Any) -> bool:
    """Whether it reads floats by index, in a mode that the program did not choose."""
    name = eqn.primitive.name
    plain = name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return (plain or name == "dynamic_slice") and eqn.outvars[0].aval.dtype.kind == "f"


def _fixed(trace: Trace, variables: list[Any]) -> list[np.ndarray] | None:
    """The values of some variables, or None if a parameter or a fresh response moves them."""
    if ancestry(trace.closed, [], variables)[1] & set(trace.closed.jaxpr.invars):
        return None
    return cut(trace.closed, [], variables).evaluate()


def _as_written(trace: Trace, var: Any) -> Any:
    """The variable that holds a gather's codes, before JAX added the length to negative ones."""
    producers = {out: eqn for eqn in trace.closed.jaxpr.eqns for out in eqn.outvars}
    while not isinstance(var, core.Literal) and (eqn := producers.get(var)) is not None:
        if eqn.primitive.name == "select_n":
            return eqn.invars[1]
        if eqn.primitive.name not in _RESHAPES:
            break
        var = eqn.invars[0]
    return var


def _gather_fault(trace: Trace, eqn: Any) -> tuple[str, Any] | None:
    """What is wrong with the codes, and which elements of the result they give."""
    (operand, indices), params = eqn.invars, eqn.params
    if (found := _fixed(trace, [indices, _as_written(trace, indices)])) is None:
        return None
    codes, axes = found[0], list(params["dimension_numbers"].start_index_map)
    written = found[1].reshape(codes.shape) if found[1].size == codes.size else codes
    lengths = np.broadcast_to(np.array(operand.aval.shape)[axes], codes.shape)
    if (faulty := (codes < 0) | (codes > lengths - np.array(params["slice_sizes"])[axes])).any():
        fault = (
            f"the code {written[faulty][0]} indexes an array of {lengths[faulty][0]} elements. "
            "Codes start at 0, and the array needs an element for each"
        )
    elif np.any(written < 0) and (faulty := (written < 0) & np.isin(codes, written)).any():
        fault = (
            f"the codes {written[faulty][0]} and {codes[faulty][0]} index the same element. pandas "
            "codes a missing value as -1; remove such rows, or give their group a code of its own"
        )
    else:
        return None
    marking = params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": 1.0}
    zeros = jnp.zeros(operand.aval.shape, operand.aval.dtype)
    return fault, eqn.primitive.bind(zeros, np.where(faulty, lengths, codes), **marking)


def _slice_fault(trace: Trace, eqn: Any) -> tuple[str, Any] | None:
    operand, *indices = eqn.invars
    starts = _fixed(trace, indices) or []
    for start, length, size in zip(
        starts, operand.aval.shape, eqn.params["slice_sizes"], strict=False
    ):
        if size == 1 and not 0 <= start < length:
            code = start if start >= 0 else start - length
            return (
                f"the index {code} is outside an array of {length} elements. They start at 0",
                1.0,
            )
    return None


def _matters(trace: Trace, var: Any, marks: Any) -> bool:
    """Whether a density changes with the marked elements, which a program may have masked."""
    inputs = [*(trace.outputs[key] for key in trace.keys("site")), trace.outputs["y"], var]
    keys = [
        key for kind in ("parameter", "log_prob", "prior", "factor") for key in trace.keys(kind)
    ]
    piece = cut(trace.closed, inputs, [trace.outputs[key] for key in keys])
    generator = np.random.default_rng(0)
    *rest, values = (generator.uniform(0.2, 0.7, v.aval.shape).astype(v.aval.dtype) for v in inputs)
    before, after = (
        piece.function(piece.constants, *rest, (values + step * marks).astype(values.dtype))
        for step in (0.0, 0.2)
    )
    return not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(before, after, strict=True))


def check_indices(trace: Trace) -> None:
    """Raise a ModelError if a row or a prior reads an element that its index does not name."""
    for eqn in filter(_is_lookup, trace.closed.jaxpr.eqns):
        found = (_gather_fault if eqn.primitive.name == "gather" else _slice_fault)(trace, eqn)
        if found is not None and _matters(trace, eqn.outvars[0], found[1]):
            raise ModelError(f"Model {trace.name!r}: {found[0]}.")
