"""Refuse group codes that miss the array that they index.

JAX reads the nearest element for a code beyond the end, and counts a negative one from the end.
Either merges two groups without a word. The program is replayed, through every `jit`, `scan` and
`cond`, to collect its codes. If some are faulty it is replayed with what they read altered, since
it may have masked them on purpose.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxintegral._errors import ModelError
from jaxintegral._numerics.compiling import interpreted
from jaxintegral._reading.generic import MIRRORED, ORDINARY, SMALL, generic_sites
from jaxintegral._reading.slicing import replay
from jaxintegral._reading.staged import Staged
from jaxintegral._reading.trace import Trace

_RESHAPES = ("broadcast_in_dim", "reshape", "convert_element_type")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_DENSITIES = ("parameter", "log_prob", "prior", "factor", "term")


@dataclass(frozen=True, order=True)
class Lookup:
    """One axis of one array that is read by index."""

    place: tuple[int, ...]  # the numbers of the equations that enclose it, and of the axis
    length: int
    scalar: bool = field(compare=False)


Codes = dict[Lookup, Any]  # as they were written, before JAX added the length to negative ones


def _is_lookup(eqn: Any) -> bool:
    """Whether it reads by index, in a mode that the program did not choose."""
    if eqn.primitive.name == "gather":
        mapped_slice = not eqn.params["dimension_numbers"].collapsed_slice_dims  # `vmap` clips it
        modes = lax.GatherScatterMode
        return eqn.params["mode"] in (modes.PROMISE_IN_BOUNDS, modes.CLIP if mapped_slice else None)
    return bool(eqn.primitive.name == "dynamic_slice")


def _has_lookup(eqns: Sequence[Any]) -> bool:
    return any(
        _is_lookup(eqn) or any(_has_lookup(part.eqns) for part in core.jaxprs_in_params(eqn.params))
        for eqn in eqns
    )


class _Replay:
    """One pass over a jaxpr, which alters what the `suspects` read and gathers every code."""

    def __init__(self, jaxpr: Any, place: tuple[int, ...], suspects: Codes) -> None:
        self.jaxpr, self.constants = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())
        self.place, self.suspects = place, suspects
        self.producers = {var: eqn for eqn in self.jaxpr.eqns for var in eqn.outvars}
        self.values: dict[Any, Any] = {}

    def __call__(self, *inputs: Any) -> tuple[list[Any], Codes]:
        variables = (*self.jaxpr.constvars, *self.jaxpr.invars)
        self.values = dict(zip(variables, (*self.constants, *inputs), strict=True))
        codes: Codes = {}
        for number, eqn in enumerate(self.jaxpr.eqns):
            outputs, found = self._apply(
                eqn, (*self.place, number), list(map(self._read, eqn.invars))
            )
            self.values.update(zip(eqn.outvars, outputs, strict=True))
            codes |= found
        return [jnp.asarray(self._read(var)) for var in self.jaxpr.outvars], codes

    def _read(self, var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else self.values[var]

    def _apply(
        self, eqn: Any, place: tuple[int, ...], inputs: list[Any]
    ) -> tuple[list[Any], Codes]:
        name, params = eqn.primitive.name, eqn.params
        if _is_lookup(eqn):
            return self._look_up(eqn, place, inputs)
        if _has_lookup([eqn]):
            if name in _CALLS:
                body = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
                return _Replay(body, place, self.suspects)(*inputs)
            if name == "scan":
                return _scan(_Replay(params["jaxpr"], place, self.suspects), params, inputs)
            if name == "cond":
                branches = enumerate(params["branches"])
                return _cond([_Replay(b, (*place, k), self.suspects) for k, b in branches], inputs)
        return replay(self.jaxpr, eqn, inputs), {}

    def _as_written(self, var: Any) -> Any:
        value = self._read(var)
        while not isinstance(var, core.Literal) and (eqn := self.producers.get(var)) is not None:
            if eqn.primitive.name == "select_n" and jnp.size(self._read(eqn.invars[1])) == jnp.size(
                value
            ):
                return jnp.reshape(self._read(eqn.invars[1]), jnp.shape(value))
            if eqn.primitive.name not in _RESHAPES:
                break
            var = eqn.invars[0]
        return value

    def _look_up(self, eqn: Any, place: tuple[int, ...], inputs: list[Any]) -> tuple[list, Codes]:
        (output,), table = replay(self.jaxpr, eqn, inputs), eqn.invars[0].aval
        scalar = eqn.primitive.name == "dynamic_slice"
        if scalar:
            by_axis = dict(enumerate(map(self._as_written, eqn.invars[1:])))
        else:
            axes = eqn.params["dimension_numbers"].start_index_map
            by_axis = dict(
                zip(axes, jnp.unstack(self._as_written(eqn.invars[1]), axis=-1), strict=True)
            )
        codes = {
            Lookup((*place, axis), table.shape[axis], scalar): jnp.asarray(written, int)
            for axis, written in by_axis.items()
            if eqn.params["slice_sizes"][axis] == 1
        }
        for lookup in codes.keys() & self.suspects.keys():
            marked = jnp.isin(codes[lookup], self.suspects[lookup])
            if not scalar:
                marked = jnp.expand_dims(marked, eqn.params["dimension_numbers"].offset_dims)
            other = output + 0.2 if table.dtype.kind == "f" else (output == 0).astype(table.dtype)
            output = jnp.where(marked, other, output)
        return [output], codes


def _scan(body: _Replay, params: Any, inputs: list[Any]) -> tuple[list[Any], Codes]:
    fixed, carried = params["num_consts"], params["num_carry"]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        outputs, codes = body(*inputs[:fixed], *carry, *row)
        return outputs[:carried], (outputs[carried:], codes)

    start, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    last, (stacked, codes) = lax.scan(step, start, rows, params["length"], params["reverse"])
    return [*last, *stacked], codes


def _cond(branches: list[_Replay], inputs: list[Any]) -> tuple[list[Any], Codes]:
    """Every branch runs. One that is not taken reports only the code 0."""
    taken, *operands = inputs
    results = [branch(*operands) for branch in branches]
    cases = zip(*(outputs for outputs, _ in results), strict=True)
    codes = {
        lookup: jnp.where(taken == number, written, 0)
        for number, (_, found) in enumerate(results)
        for lookup, written in found.items()
    }
    return [lax.select_n(taken, *case) for case in cases], codes


def _compiled(part: int) -> Callable[..., Any]:
    @interpreted(0)
    def run(function: Staged, inputs: list[Any], suspects: Codes) -> Any:
        return _Replay(function.jaxpr, (), suspects)(*inputs)[part]

    return run


_densities, _codes = _compiled(0), _compiled(1)


def _faults(lookup: Lookup, written: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Sets of faulty codes, and what is wrong with them."""
    codes, length = np.unique(written), lookup.length
    if (outside := codes[(codes < -length) | (codes >= length)]).size:
        if lookup.scalar and not written.ndim:
            fault = (
                f"the index {outside[0]} is outside an array of {length} elements. They start at 0"
            )
        else:
            fault = (
                f"the code {outside[0]} indexes an array of {length} elements. Codes start at 0, "
                "and the array needs an element for each"
            )
        yield outside, fault
    if (merged := codes[(codes < 0) & np.isin(codes + length, codes[codes >= 0])]).size:
        fault = (
            f"the codes {merged[0]} and {merged[0] + length} index the same element. pandas codes "
            "a missing value as -1; remove such rows, or give their group a code of its own"
        )
        yield merged, fault


def check_indices(trace: Trace) -> None:
    """Raise a ModelError if a row or a prior reads an element that its index does not name."""
    piece = trace.piece([key for kind in _DENSITIES for key in trace.keys(kind)], "y")
    if not _has_lookup(piece.function.jaxpr.eqns):
        return
    sites = generic_sites(trace.latents)
    y = _typical_response(trace)
    ordinary, mirrored, small = (
        [*piece.constants, *(site[k] for site in sites), y] for k in (ORDINARY, MIRRORED, SMALL)
    )
    codes, others = (_codes(piece.function, inputs, {}) for inputs in (ordinary, mirrored))
    for lookup, written in codes.items():
        if not np.array_equal(written, others[lookup]):
            continue  # computed from a parameter, so no code of a group
        for suspects, fault in _faults(lookup, np.asarray(written)):
            for inputs in (ordinary, small):
                before, after = (
                    _densities(piece.function, inputs, {lookup: marked})
                    for marked in (np.full_like(suspects, np.iinfo(int).max), suspects)
                )
                pairs = zip(before, after, strict=True)
                if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
                    raise ModelError(f"Model {trace.name!r}: {fault}.")


def _typical_response(trace: Trace) -> np.float64:
    """A value at which the rows have a density."""
    observed = [trace.fixed(("observed", block.name)) for block in trace.blocks[:1]]
    if not observed or observed[0] is None:
        return np.float64(0.5)
    return np.float64(np.quantile(observed[0] * 1.0, 0.5, method="lower"))
