"""What the wrappers of programs share."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from jaxintegral._errors import ModelError, UnobservedError
from jaxintegral._inputs.data import name_of
from jaxintegral._inputs.options import Program
from jaxintegral._reading.closures import fresh_arrays
from jaxintegral._reading.running import conditions_around, current_trace
from jaxintegral._staging.settings import engine_settings

T = TypeVar("T")


def check_is_program(wrapper: str, model: object) -> None:
    if not callable(model) or isinstance(model, type | dist.Distribution):
        raise ModelError(f"{wrapper} wraps a NumPyro program, but got {type(model).__name__}.")


def named_after(model: Program, wrapped: Program) -> Program:
    """The wrapper with the model's name and signature, and any keywords that it has fixed."""
    functools.update_wrapper(wrapped, model)
    if isinstance(model, functools.partial):
        wrapped.__name__ = name_of(model)
        wrapped.keywords = model.keywords  # type: ignore[attr-defined]
    return wrapped


def _as_seen(program: functools.partial) -> functools.partial:
    """With the responses that a `condition` around it supplies, since it is read in isolation."""
    model = program.func
    for given in conditions_around():
        by_function = callable(given)
        model = handlers.condition(model, **{"condition_fn" if by_function else "data": given})
    return functools.partial(model, *program.args, **program.keywords)


def decided(
    wrapper: str, read: Callable[[str, functools.partial], T], unobserved: T | None = None
) -> Callable[[functools.partial], T]:
    """What a wrapper learns by reading its program with the data, in the engine or in NumPyro.

    `unobserved` stands in where there are no responses to read, and none were seen before.
    """
    latest: list[T] = []

    def with_values(name: str, program: functools.partial) -> T:
        with jax.core.eval_context(), engine_settings(), np.errstate(all="ignore"):
            return read(name, program)

    def for_numpyro(name: str, program: functools.partial) -> T:
        """Under `jit_model_args` or `Predictive` the data cannot be read, so the last stands."""
        leaves = jax.tree.leaves((program.args, program.keywords))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            if latest:
                return latest[0]
            raise ModelError(f"Model {name!r}: {wrapper} must see the data once outside `jit`.")
        try:
            with fresh_arrays(program) as twin:
                return with_values(name, twin)
        except UnobservedError:
            if latest:
                return latest[0]
            if unobserved is None:
                raise
            return unobserved

    def decide(program: functools.partial) -> T:
        if (trace := current_trace.get(None)) is None:
            latest[:] = [for_numpyro(name_of(program.func), _as_seen(program))]
            return latest[0]
        # The engine runs it again on altered data, which must not change the decision.
        if wrapper not in trace.decided:
            trace.decided[wrapper] = with_values(trace.name, _as_seen(program))
        return trace.decided[wrapper]

    return decide
