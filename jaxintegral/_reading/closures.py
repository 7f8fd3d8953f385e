"""Keep the arrays that a program closes over apart from the user's own use of them.

JAX remembers by identity the form in which it first met an array, for as long as any compiled
function holds it. The user's 32-bit runs and our 64-bit ones would each be handed the other's.
"""

import contextlib
import copy
import functools
import sys
import types
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxintegral._reading.isolation import alone

Programs = TypeVar("Programs")
_Value = TypeVar("_Value")
_Key = TypeVar("_Key")
_LIBRARIES = ("builtins", "jax", "jaxlib", "numpy", "pandas", "polars", "pyarrow", "scipy")
_WITHOUT_DATA = frozenset([*_LIBRARIES, "jaxintegral", "numpyro", *sys.stdlib_module_names])
_DEEPEST = 24
_LONGEST = 10_000  # a longer list holds numbers, not arrays


@contextlib.contextmanager
def fresh_arrays(programs: Programs) -> Iterator[Programs]:
    """The programs with copies of their arrays. Only what leads to an array is copied.

    A module or a class cannot be copied, so its attributes are exchanged for the time being.
    """
    with alone(), contextlib.ExitStack() as exchanges:
        refresher = _Refresher()
        twins = refresher.fresh(programs)
        for owner, name, old, new in refresher.attributes():
            with contextlib.suppress(AttributeError, TypeError):  # it may be immutable
                setattr(owner, name, new)
                exchanges.callback(setattr, owner, name, old)
        yield twins


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _names_in(code: types.CodeType) -> set[str]:
    """With its texts, since `getattr` takes one."""
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    texts = {part for part in code.co_consts if isinstance(part, str)}
    return texts.union(code.co_names, *inner)


def _fields(instance: object) -> dict[str, object]:
    """Those in its dictionary and those in its slots."""
    slots = (
        name
        for kind in type(instance).__mro__
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType) and "__slots__" in vars(kind)
    )
    filled = {name: getattr(instance, name) for name in slots if hasattr(instance, name)}
    return filled | dict(getattr(instance, "__dict__", {}))


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _described_as(original: object, twin: _Value) -> _Value:
    """The twin with the original's attributes, from which its signature may be read."""
    vars(twin).update(vars(original))
    return twin


class _Refresher:
    def __init__(self) -> None:
        # Each original is held beside its twin, so that its id stays its own.
        self._seen: dict[int, tuple[object, Any]] = {}
        self._depth = 0
        self._owners: list[type | types.ModuleType] = []  # the modules and classes that were met
        self._names: set[str] = set()  # that any function mentions

    def attributes(self) -> Sequence[tuple[object, str, object, object]]:
        """Each module or class, an attribute's name, and its old and its fresh value."""
        while True:
            seen = len(self._seen)
            exchanges = [
                (owner, name, old, new)
                for owner in list(self._owners)
                for name, old in list(vars(owner).items())
                if (name in self._names or name == "__call__")
                and (new := self.fresh(old)) is not old
            ]
            if len(self._seen) == seen:
                return exchanges

    def fresh(self, value: _Value) -> _Value:
        if id(value) not in self._seen:
            if self._depth == _DEEPEST:
                return value
            self._seen[id(value)] = value, value  # ends any cycle
            self._depth += 1
            self._seen[id(value)] = value, self._copy(value)
            self._depth -= 1
        return self._seen[id(value)][1]

    def _changes(self, parts: Iterable[tuple[_Key, _Value]]) -> dict[_Key, _Value]:
        return {key: new for key, part in parts if (new := self.fresh(part)) is not part}

    def _copy(self, value: object) -> object:
        if isinstance(value, np.ndarray):
            return value.copy("K")
        if isinstance(value, type | types.ModuleType):
            return self._owner(value)
        if isinstance(value, staticmethod | classmethod | property):
            return self._member(value)
        if isinstance(value, list | tuple):
            return self._sequence(value)
        if isinstance(value, dict) and (changes := self._changes(value.items())):
            return value | changes if type(value) is dict else self._mapping(value, changes)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            parts = value.__func__, value.__self__
            return value if (new := self.fresh(parts)) is parts else types.MethodType(*new)
        if isinstance(value, functools.partial):
            bound = value.func, value.args, value.keywords
            if (rebound := self.fresh(bound)) is bound:
                return value
            function, args, keywords = rebound
            return _described_as(value, functools.partial(function, *args, **keywords))
        if _package(type(value).__module__) not in _LIBRARIES:
            return self._instance(value)
        if _package(type(value).__module__) == "jaxlib" and hasattr(value, "__wrapped__"):
            inner = value.__wrapped__  # a jitted helper has a cache of its own, so it runs plain
            return value if (twin := self.fresh(inner)) is inner else twin
        return value

    def _sequence(self, value: Any) -> object:
        if len(value) > _LONGEST or not self._changes(enumerate(value)):
            return value
        if hasattr(value, "_make"):  # a named tuple
            return value._make(map(self.fresh, value))
        return type(value)(map(self.fresh, value)) if type(value) in (list, tuple) else value

    def _mapping(
        self, value: dict[_Key, object], changes: dict[_Key, object]
    ) -> dict[_Key, object]:
        with contextlib.suppress(TypeError, copy.Error):  # a subclass may be frozen
            if (twin := copy.copy(value)) is not value:
                twin.update(changes)
                return twin
        return value

    def _owner(self, value: type | types.ModuleType) -> object:
        if isinstance(value, types.ModuleType):
            if _package(value.__name__) not in _WITHOUT_DATA:
                self._owners.append(value)
        elif _package(value.__module__) not in _WITHOUT_DATA:
            self._owners.append(value)
            self.fresh(value.__bases__)
        return value

    def _member(self, value: Any) -> object:
        function: Any = value.fget if isinstance(value, property) else value.__func__
        if (new := self.fresh(function)) is function:
            return value
        return value.getter(new) if isinstance(value, property) else type(value)(new)

    def _instance(self, value: object) -> object:
        self.fresh(type(value))
        if not (changes := self._changes(_fields(value).items())):
            return value
        try:
            twin = copy.copy(value)
        except (TypeError, copy.Error):
            return value
        if twin is value:
            return value
        for name, new in changes.items():
            if name in getattr(twin, "__dict__", ()):
                vars(twin)[name] = new
            else:
                object.__setattr__(twin, name, new)
        return twin

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        scope, cells = function.__globals__, function.__closure__ or ()
        package = _package(scope.get("__name__"))
        if package in (*_LIBRARIES, "numpyro"):
            return function
        # Of our own wrappers, only the closure leads to the user's code.
        names = set() if package == "jaxintegral" else _names_in(function.__code__)
        self._names |= names
        globals_ = self._changes((name, scope[name]) for name in names & scope.keys())
        closed = self._changes(enumerate(map(_contents, cells)))
        defaults = function.__defaults__, function.__kwdefaults__
        if not (globals_ or closed or self.fresh(defaults) is not defaults):
            return function
        cells = tuple(types.CellType(closed[k]) if k in closed else c for k, c in enumerate(cells))
        scope = scope | globals_ if globals_ else scope
        twin = types.FunctionType(function.__code__, scope, function.__name__, closure=cells)
        twin.__defaults__, twin.__kwdefaults__ = self.fresh(defaults)
        return _described_as(function, twin)
