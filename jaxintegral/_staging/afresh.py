"""Run a function without cutting it and without any cache, as a check on those that do."""

from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from jaxintegral._staging.compiling import jitted
from jaxintegral._staging.equations import at_any_depth
from jaxintegral._staging.interpreter import Interpreter, NeedsCompiling

_MOST_REMEMBERED = 4096
_RUN_BY_JAX: set[Hashable] = set()


def _operations(closed: core.ClosedJaxpr) -> Hashable:
    """What a program does, whatever the length of its data."""
    return tuple(
        (eqn.primitive.name, *(name for name, value in eqn.params.items() if value is not None))
        for eqn in at_any_depth(closed.eqns)
    )


def run_afresh(
    function: Callable[..., Sequence[ArrayLike]], points: Sequence[Sequence[np.ndarray]]
) -> list[list[np.ndarray]]:
    """The outputs at each point.

    JAX itself runs a sequence of operations that is new to this process. NumPy stands in after
    that, since a compilation for each data set would take longer than its comparison.
    """
    closed = jax.make_jaxpr(function)(*points[0])
    operations = _operations(closed)
    if operations in _RUN_BY_JAX:
        try:
            return list(map(Interpreter(closed), points))
        except NeedsCompiling:
            pass
    if len(_RUN_BY_JAX) >= _MOST_REMEMBERED:
        _RUN_BY_JAX.clear()
    _RUN_BY_JAX.add(operations)

    def uncut(constants: list[ArrayLike], inputs: list[ArrayLike]) -> list[Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, constants))(*inputs)

    constants = list(closed.consts)
    program = jitted(uncut, [constants, list(points[0])], quick=True)
    return [[np.asarray(part) for part in program(constants, list(point))] for point in points]
