"""Prove that a function only rearranges its inputs."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxintegral._staging.equations import occurs
from jaxintegral._staging.staged import ancestry, cut

_MOVES = {  # JAX's operations that move values and change none
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "jit"),
    *("reshape", "slice", "split", "squeeze", "stack", "transpose", "unstack"),
}


def rearranged(
    function: Callable[..., tuple[list[Array], list[Array]]], examples: Sequence[np.ndarray]
) -> np.ndarray | None:
    """For each element of the first outputs, its place among those of the inputs, end to end.

    None unless they are just such elements, and the second outputs read no input at all.
    """
    counts = np.cumsum([example.size for example in examples])
    numbers = np.split(np.arange(counts[-1]), counts[:-1])
    # In the examples' kind of number. Booleans cannot count, and stand for integers here.
    places = [n.reshape(x.shape) + 0 * x for n, x in zip(numbers, examples, strict=True)]
    closed, (moved, _) = jax.make_jaxpr(function, return_shape=True)(*places)
    inputs, outputs = closed.jaxpr.invars, closed.jaxpr.outvars
    eqns = ancestry(closed, inputs, outputs[: len(moved)])[0]
    read = ancestry(closed, inputs, outputs[len(moved) :])[1]
    if any(var in read for var in inputs) or occurs(lambda e: e.primitive.name not in _MOVES, eqns):
        return None
    found = np.concatenate(cut(closed, inputs, outputs[: len(moved)]).evaluate(*places)).astype(int)
    return found if np.array_equal(np.sort(found), np.arange(counts[-1])) else None
