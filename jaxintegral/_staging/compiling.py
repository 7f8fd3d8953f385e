"""Run the package's outermost functions: compiled, or in NumPy if that is over sooner."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxintegral._staging.interpreter import Interpreter, NeedsCompiling
from jaxintegral._staging.lapack import without_deadlock

Function = Callable[..., Any]
CompilerOptions = dict[str, Any]  # JAX declares no integers among them, but takes them
MOST_PROGRAMS = 256  # each holds memory maps, of which a process has some 65,000
_MOST_INTERPRETED = 2**23  # numbers computed in one call
_MOST_QUICK = 2**16  # numbers given to a loop that is compiled without optimising

# Our programs are many small loops over short axes. XLA's newer emitters and its library
# reductions take longer both to compile and to run on those. Other backends ignore both options.
_PREFERRED: CompilerOptions = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


_QUICK: CompilerOptions = {"xla_backend_optimization_level": 0}


def _accepted(options: CompilerOptions) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known_options() -> CompilerOptions:
    if _accepted(_PREFERRED):
        return _PREFERRED
    return {name: value for name, value in _PREFERRED.items() if _accepted({name: value})}


def default_platform() -> str:
    """That of the device which `devices=` has made the default, not that of JAX's own backend."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def compiler_options(quick: bool = False) -> CompilerOptions:
    """A `quick` program compiles several times sooner on a CPU, and runs as much slower."""
    return _known_options() | (_QUICK if quick and default_platform() == "cpu" else {})


class _Programs:
    """The programs that were used last. JAX frees all that it holds of one that is dropped."""

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[Hashable, Function] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Function]) -> Function:
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        program = build()
        with self._lock:
            program = self._kept.setdefault(key, program)
            while len(self._kept) > MOST_PROGRAMS:
                self._kept.popitem(last=False)
        return program


# Apart, so that many lengths of data, which are read in NumPy, never push a chain out.
_COMPILED, _INTERPRETED = _Programs(), _Programs()


def kept_program(key: Hashable, build: Callable[[], Any]) -> Any:
    """For callers that compile by themselves, a place in the same bounded cache."""
    return _COMPILED.get(key, build)


def jitted(function: Function, arguments: Sequence[object], quick: bool) -> Function:
    """The function compiled for arguments of these shapes."""
    jit = functools.partial(jax.jit, compiler_options=compiler_options(quick))
    return without_deadlock(jit, default_platform(), function, *arguments)


def _interpreted(function: Function, arguments: Sequence[object]) -> Function:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    quick = sum(map(np.size, jax.tree.leaves(arguments))) <= _MOST_QUICK
    try:
        interpreter, structure = Interpreter(closed), jax.tree.structure(shapes)
    except NeedsCompiling:
        return jitted(function, arguments, quick)
    if interpreter.cost > _MOST_INTERPRETED:
        return jitted(function, arguments, False)
    fallback: list[Function] = []

    def run(*given: object) -> object:
        try:
            return jax.tree.unflatten(structure, interpreter(jax.tree.leaves(given)))
        except NeedsCompiling:
            if not fallback:
                fallback.append(jitted(function, list(given), quick))
        return fallback[0](*given)

    return run


def _kind(leaf: object) -> object:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    return getattr(leaf, "aval", type(leaf))


def _cached(static_argnums: tuple[int, ...], interpret: bool) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*arguments: object, quick: bool = False) -> object:
            static = {place: arguments[place] for place in static_argnums}
            rest = [value for place, value in enumerate(arguments) if place not in static]
            leaves, structure = jax.tree.flatten(rest)
            kinds = tuple(map(_kind, leaves))
            key: Hashable = (
                function,
                *static.values(),
                structure,
                kinds,
                quick,
                jax.enable_x64.value,
                default_platform(),
            )

            def bound(*dynamic: object) -> object:
                left = iter(dynamic)
                places = range(len(dynamic) + len(static))
                return function(*(static[k] if k in static else next(left) for k in places))

            bound.__name__ = function.__name__
            if interpret:
                return _INTERPRETED.get(key, lambda: _interpreted(bound, rest))(*rest)
            return _COMPILED.get(key, lambda: jitted(bound, rest, quick))(*rest)

        return call

    return decorate


def compiled(*static_argnums: int) -> Callable[[Function], Function]:
    """A decorator like `jax.jit`, with a bounded cache and the keyword `quick`.

    The choice of a program rests on the call alone, never on what ran before. Programs round
    differently, and a seed must fix the result.
    """
    return _cached(static_argnums, False)


def interpreted(*static_argnums: int) -> Callable[[Function], Function]:
    """Like `compiled`, for a function that is called a few times only."""
    return _cached(static_argnums, True)
