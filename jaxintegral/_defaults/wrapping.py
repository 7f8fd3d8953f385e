"""What the wrappers of programs share."""

import functools

import numpyro.distributions as dist

from jaxintegral._errors import ModelError
from jaxintegral._inputs.data import name_of
from jaxintegral._inputs.options import Program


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
