"""Keep the arrays that a program closes over apart from the user's own use of them.

JAX remembers by identity the form in which it first met an array, for as long as any compiled
function holds it. The user's 32-bit runs and our 64-bit ones would each be handed the other's.
"""

import copy
import functools
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

_LIBRARIES = ("builtins", "jax", "jaxlib", "numpy", "pandas", "polars", "pyarrow", "scipy")
_DEEPEST = 24
_LONGEST = 10_000  # a longer list holds numbers, not arrays


def with_fresh_arrays(program: Any) -> Any:
    """The program with new views of its arrays. Only what leads to an array is copied."""
    return _Refresher().fresh(program)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _described_as(original: Any, twin: Any) -> Any:
    """The twin with the original's attributes, from which its signature may be read."""
    vars(twin).update(vars(original))
    return twin


class _Refresher:
    def __init__(self) -> None:
        self._seen: dict[
            int, tuple[Any, Any]
        ] = {}  # each original is held, so its id stays its own
        self._depth = 0

    def fresh(self, value: Any) -> Any:
        if id(value) not in self._seen:
            if self._depth == _DEEPEST:
                return value
            self._seen[id(value)] = value, value  # ends any cycle
            self._depth += 1
            self._seen[id(value)] = value, self._copy(value)
            self._depth -= 1
        return self._seen[id(value)][1]

    def _changes(self, parts: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
        return {key: new for key, part in parts if (new := self.fresh(part)) is not part}

    def _copy(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.view()
        if isinstance(value, list | tuple):
            return self._sequence(value)
        if type(value) is dict:
            return value | changes if (changes := self._changes(value.items())) else value
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            parts = value.__func__, value.__self__
            return value if (new := self.fresh(parts)) is parts else types.MethodType(*new)
        if isinstance(value, functools.partial):
            bound = value.func, value.args, value.keywords
            new = self.fresh(bound)
            if new is bound:
                return value
            return _described_as(value, functools.partial(new[0], *new[1], **new[2]))
        if _package(type(value).__module__) not in _LIBRARIES:
            return self._instance(value)
        if _package(type(value).__module__) == "jaxlib" and hasattr(value, "__wrapped__"):
            inner = value.__wrapped__  # a jitted helper has a cache of its own, so it runs plain
            return value if (new := self.fresh(inner)) is inner else new
        return value

    def _sequence(self, value: Any) -> Any:
        if len(value) > _LONGEST or not self._changes(enumerate(value)):
            return value
        if hasattr(value, "_make"):  # a named tuple
            return value._make(map(self.fresh, value))
        return type(value)(map(self.fresh, value)) if type(value) in (list, tuple) else value

    def _instance(self, value: Any) -> Any:
        if isinstance(value, type) or not hasattr(value, "__dict__"):
            return value
        if not (changes := self._changes(list(vars(value).items()))):
            return value
        try:
            twin = copy.copy(value)
        except (TypeError, copy.Error):
            return value
        if twin is not value:
            vars(twin).update(changes)
        return twin

    def _function(self, function: types.FunctionType) -> Any:
        scope, cells = function.__globals__, function.__closure__ or ()
        package = _package(scope.get("__name__"))
        if package in (*_LIBRARIES, "numpyro"):
            return function
        # Of our own wrappers, only the closure leads to the user's code.
        names = set() if package == "jaxintegral" else _names_in(function.__code__) & scope.keys()
        globals_ = self._changes((name, scope[name]) for name in names)
        closed = self._changes(enumerate(map(_contents, cells)))
        defaults = function.__defaults__, function.__kwdefaults__
        if not (globals_ or closed or self.fresh(defaults) is not defaults):
            return function
        cells = tuple(types.CellType(closed[k]) if k in closed else c for k, c in enumerate(cells))
        scope = scope | globals_ if globals_ else scope
        twin = types.FunctionType(function.__code__, scope, function.__name__, closure=cells)
        twin.__defaults__, twin.__kwdefaults__ = self.fresh(defaults)
        return _described_as(function, twin)
