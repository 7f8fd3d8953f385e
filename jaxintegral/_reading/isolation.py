"""Run a user's program without meeting other threads, or the user's earlier work."""

import contextlib
import copy
import functools
import threading
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

# NumPyro's stack of handlers and its validation switch belong to the whole process.
_NUMPYRO = threading.RLock()
_LIBRARIES = ("builtins", "jax", "jaxlib", "numpy", "pandas", "scipy")


def validates() -> bool:
    """NumPyro has two ways to set the switch, and none to read it."""
    try:
        dist.Exponential(np.float64(-1.0))
    except ValueError:
        return True
    return False


@contextlib.contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Hold NumPyro for this thread, with its validation on or off."""
    with _NUMPYRO:
        before = validates()
        dist.Distribution.set_default_validate_args(enabled)
        try:
            yield
        finally:
            dist.Distribution.set_default_validate_args(before)


@contextlib.contextmanager
def isolated(validate: bool) -> Iterator[None]:
    """Also hide the sites from the caller's handlers. Invalid numbers are named later."""
    with validation(validate), handlers.block(), np.errstate(all="ignore"):
        yield


def with_fresh_arrays(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of a program whose closed-over arrays are new views of the same memory.

    JAX remembers by identity the 32-bit form of an array, for as long as one of the user's own
    compiled functions holds it, and would hand that form to our 64-bit trace.
    """
    copies = {} if copies is None else copies
    if id(value) in copies:
        return copies[id(value)]

    def fresh(part: Any) -> Any:
        return with_fresh_arrays(part, copies)

    copies[id(value)] = value  # ends any cycle
    library = type(value).__module__.partition(".")[0] in _LIBRARIES
    if isinstance(value, np.ndarray):
        copies[id(value)] = value.view()
    elif type(value) in (list, tuple):
        copies[id(value)] = type(value)(map(fresh, value))
    elif isinstance(value, tuple) and hasattr(value, "_make"):
        copies[id(value)] = value._make(map(fresh, value))
    elif type(value) is dict:
        copies[id(value)] = {key: fresh(part) for key, part in value.items()}
    elif isinstance(value, functools.partial):
        arguments, keywords = fresh(value.args), fresh(value.keywords)
        copies[id(value)] = functools.partial(fresh(value.func), *arguments, **keywords)
    elif isinstance(value, types.MethodType):
        copies[id(value)] = types.MethodType(fresh(value.__func__), fresh(value.__self__))
    elif isinstance(value, types.FunctionType):
        copies[id(value)] = _fresh_function(value, fresh)
    elif library and hasattr(value, "lower") and hasattr(value, "__wrapped__"):
        copies[id(value)] = fresh(value.__wrapped__)  # a jitted helper has its own cache
    elif not library and not isinstance(value, type) and hasattr(value, "__dict__"):
        with contextlib.suppress(TypeError, copy.Error):
            twin = copy.copy(value)
            if twin is not value:
                vars(twin).update({key: fresh(part) for key, part in vars(value).items()})
                copies[id(value)] = twin
    return copies[id(value)]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _fresh_cell(cell: types.CellType, fresh: Any) -> types.CellType:
    try:
        contents = cell.cell_contents
    except ValueError:  # not assigned yet
        return cell
    return types.CellType(fresh(contents))


def _fresh_function(function: types.FunctionType, fresh: Any) -> Any:
    scope = function.__globals__
    package = scope.get("__name__", "").partition(".")[0]
    if package in (*_LIBRARIES, "numpyro"):
        return function
    if package != "jaxintegral":  # of our own wrappers, only the closure leads to the user's code
        scope = scope | {k: fresh(scope[k]) for k in _names_in(function.__code__) if k in scope}
    cells = tuple(_fresh_cell(cell, fresh) for cell in function.__closure__ or ())
    twin = types.FunctionType(
        function.__code__, scope, function.__name__, fresh(function.__defaults__), cells
    )
    twin.__kwdefaults__ = fresh(function.__kwdefaults__)
    return twin
