"""The codes by which a program reads arrays, and what it gives when some of them read wrongly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxintegral._staging.compiling import interpreted
from jaxintegral._staging.equations import Atom, example_of, occurs, replay
from jaxintegral._staging.staged import Staged
from jaxintegral._staging.walk import Place, Replayed, Reports, Walk

_RESHAPES = ("broadcast_in_dim", "reshape", "convert_element_type")


@dataclass(frozen=True, order=True)
class Lookup:
    """One axis of one array that is read by index."""

    place: Place  # ending in the number of the axis
    length: int
    scalar: bool = field(compare=False)


Codes = Mapping[Lookup, ArrayLike]  # as written, before JAX added the length to negative ones


def _is_lookup(eqn: core.JaxprEqn) -> bool:
    """Whether it reads by index, in a mode that the program did not choose."""
    if eqn.primitive.name == "gather":
        mapped_slice = not eqn.params["dimension_numbers"].collapsed_slice_dims  # `vmap` clips it
        modes = lax.GatherScatterMode
        return eqn.params["mode"] in (modes.PROMISE_IN_BOUNDS, modes.CLIP if mapped_slice else None)
    return eqn.primitive.name == "dynamic_slice"


class _Lookups(Walk):
    """Alters what the `suspects` read, and reports every code."""

    def __init__(self, function: Staged, suspects: Codes) -> None:
        super().__init__(function.jaxpr)
        self._suspects = suspects

    def matches(self, eqn: core.JaxprEqn) -> bool:
        return _is_lookup(eqn)

    def _as_written(self, var: Atom) -> ArrayLike:
        value = self.read(var)
        while not isinstance(var, core.Literal) and (eqn := self.producers.get(var)) is not None:
            if eqn.primitive.name == "select_n":
                unwrapped = self.read(eqn.invars[1])
                if jnp.size(unwrapped) == jnp.size(value):
                    return jnp.reshape(unwrapped, jnp.shape(value))
            if eqn.primitive.name not in _RESHAPES:
                break
            var = eqn.invars[0]
        return value

    def take_over(self, eqn: core.JaxprEqn, place: Place, inputs: Sequence[ArrayLike]) -> Replayed:
        (output,) = replay(self.jaxpr, eqn, inputs)
        table = example_of(eqn.invars[0])
        scalar = eqn.primitive.name == "dynamic_slice"
        if scalar:
            by_axis = dict(enumerate(map(self._as_written, eqn.invars[1:])))
        else:
            axes = eqn.params["dimension_numbers"].start_index_map
            columns = jnp.unstack(self._as_written(eqn.invars[1]), axis=-1)
            by_axis = dict(zip(axes, columns, strict=True))
        codes = {
            Lookup((*place, axis), table.shape[axis], scalar): jnp.asarray(written, int)
            for axis, written in by_axis.items()
            if eqn.params["slice_sizes"][axis] == 1
        }
        for lookup in codes.keys() & self._suspects.keys():
            marked = jnp.isin(codes[lookup], self._suspects[lookup])
            if not scalar:
                marked = jnp.expand_dims(marked, eqn.params["dimension_numbers"].offset_dims)
            other = output + 0.2 if table.dtype.kind == "f" else (output == 0).astype(table.dtype)
            output = jnp.where(marked, other, output)
        return [output], codes


def has_lookups(function: Staged) -> bool:
    return occurs(_is_lookup, function.jaxpr.eqns)


@interpreted(0)
def codes_read(function: Staged, inputs: Sequence[ArrayLike]) -> Reports:
    """By `Lookup`. The inputs begin with the function's constants."""
    return _Lookups(function, {})(*inputs)[1]


@interpreted(0)
def with_lookups_altered(
    function: Staged, inputs: Sequence[ArrayLike], suspects: Codes
) -> list[Array]:
    """The outputs, if the codes in `suspects` read something else."""
    return _Lookups(function, suspects)(*inputs)[0]
