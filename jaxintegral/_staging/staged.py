"""Pieces of a traced program as pure functions whose constants are arguments.

Two pieces are equal when they compute the same thing from their constants. That makes them safe
keys for JAX's compilation cache: new data or a changed closed-over value can never meet a stale
program, and models that differ only in constants share one.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from jaxintegral._staging.compiling import interpreted
from jaxintegral._staging.equations import Atom, aval_of, occurs, opened, replay
from jaxintegral._staging.settings import engine_settings
from jaxintegral._staging.slicing import evaluate_rows

_NESTED_KEYS: "weakref.WeakKeyDictionary[core.Jaxpr, dict[int, Hashable]]" = (
    weakref.WeakKeyDictionary()
)
_BRANCHES = ("abs", "select_n", "max", "min")
_DERIVATIVES = 2  # orders of custom rules in a key: the gradient of Jeffreys' prior takes two


def _value_key(value: object, order: int = _DERIVATIVES) -> Hashable:
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):  # one class in newer versions of JAX
        jaxpr, constants = opened(value)
        keys = _NESTED_KEYS.setdefault(jaxpr, {})
        if order not in keys:
            keys[order] = _jaxpr_key(jaxpr, order)
        return keys[order], tuple(_value_key(np.asarray(c)) for c in constants)
    if isinstance(value, tuple | list):
        return tuple(_value_key(item, order) for item in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if callable(value) or hasattr(value, "call_wrapped"):
        return None  # a derivative rule, for which `_rule_key` stands
    try:
        hash(value)
    except TypeError:
        return repr(value)
    return repr(value) if isinstance(value, float | np.generic) else value


def _rule_key(parent: core.Jaxpr, eqn: core.JaxprEqn, order: int) -> Hashable:
    """What a custom derivative rule computes, which the jaxpr holds only as a Python function."""
    if not order or eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return None
    # A rule is not differentiated in the values that its function closes over.
    moved = [
        place
        for place, var in enumerate(eqn.invars)
        if place >= eqn.params["num_consts"] and aval_of(var).dtype.kind == "f"
    ]

    def derivative(*inputs: Array) -> Sequence[Array]:
        def primal(*values: Array) -> list[Array]:
            changed = dict(enumerate(inputs)) | dict(zip(moved, values, strict=True))
            return replay(parent, eqn, list(changed.values()))

        point = [inputs[place] for place in moved]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(primal, point, point)[1]
        outputs, pull_back = jax.vjp(primal, *point)
        return pull_back(outputs)

    examples = [jax.ShapeDtypeStruct(aval_of(var).shape, aval_of(var).dtype) for var in eqn.invars]
    try:
        with engine_settings():
            return _value_key(jax.make_jaxpr(derivative)(*examples), order - 1)
    except Exception:  # a rule that cannot run is in no compilation either
        return None


def _jaxpr_key(jaxpr: core.Jaxpr, order: int = _DERIVATIVES) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def atom(var: Atom) -> Hashable:
        if isinstance(var, core.Literal):
            return _value_key(np.asarray(var.val))
        return numbers.setdefault(var, len(numbers))

    inputs = tuple(
        (atom(v), aval_of(v).shape, aval_of(v).dtype) for v in (*jaxpr.constvars, *jaxpr.invars)
    )
    steps = tuple(
        (
            eqn.primitive.name,
            tuple((name, _value_key(value, order)) for name, value in eqn.params.items()),
            _rule_key(jaxpr, eqn, order),
            tuple(map(atom, eqn.invars)),
            tuple(map(atom, eqn.outvars)),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(atom, jaxpr.outvars))


def _has_kink(jaxpr: core.Jaxpr) -> bool:
    return any(
        (eqn.primitive.name in _BRANCHES and aval_of(eqn.outvars[0]).dtype.kind == "f")
        or (eqn.primitive.name == "jit" and _has_kink(eqn.params["jaxpr"]))
        for eqn in jaxpr.eqns
    )


class Staged:
    """A function of (constants, *inputs) that compares and hashes by its structure."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr

    @functools.cached_property
    def _key(self) -> Hashable:
        return _jaxpr_key(self.jaxpr)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __call__(self, constants: Sequence[ArrayLike], *inputs: ArrayLike) -> list[Array]:
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, ()))(*constants, *inputs)
        return [jnp.asarray(output) for output in outputs]

    def on_rows(
        self, rows: Array | np.ndarray, constants: Sequence[ArrayLike], *inputs: ArrayLike
    ) -> list[Array]:
        """The outputs, each a scalar or a vector over all rows, at some rows only."""
        return evaluate_rows(self.jaxpr, [*constants, *inputs], rows)

    @property
    def output_shapes(self) -> list[tuple[int, ...]]:
        return [aval_of(var).shape for var in self.jaxpr.outvars]

    @property
    def calls_host(self) -> bool:
        return occurs(lambda eqn: "callback" in eqn.primitive.name, self.jaxpr.eqns)

    @property
    def has_kink(self) -> bool:
        """Whether an absolute value or a branch occurs outside the functions that JAX
        differentiates by its own rules, which are smooth."""
        return _has_kink(self.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Staged) and self._key == other._key


class Piece:
    """A staged function together with the values of its constants."""

    def __init__(self, function: Staged, constants: list[np.ndarray], used: list[bool]) -> None:
        self.function = function
        self.constants = constants
        self.used = used  # for each input, whether the outputs are computed from it

    def same_as(self, other: "Piece") -> bool:
        return self.function == other.function and all(
            np.array_equal(mine, theirs) or np.array_equal(mine, theirs, equal_nan=True)
            for mine, theirs in zip(self.constants, other.constants, strict=True)
        )

    def evaluate(self, *inputs: ArrayLike) -> list[np.ndarray]:
        return [np.asarray(output) for output in _run(self.function, self.constants, inputs)]


@interpreted(0)
def _run(
    function: Staged, constants: Sequence[ArrayLike], inputs: Sequence[ArrayLike]
) -> list[Array]:
    return function(constants, *inputs)


def ancestry(
    closed: core.ClosedJaxpr, inputs: Sequence[core.Var], outputs: Sequence[Atom]
) -> tuple[list[core.JaxprEqn], set[core.Var]]:
    """The equations, last first, and the variables that lead from `inputs` to `outputs`."""
    given = set(inputs)
    needed = {var for var in outputs if not isinstance(var, core.Literal)}
    kept = []
    for eqn in reversed(closed.jaxpr.eqns):
        if any(var in needed and var not in given for var in eqn.outvars):
            kept.append(eqn)
            needed.update(var for var in eqn.invars if not isinstance(var, core.Literal))
    return kept, needed


def cut(closed: core.ClosedJaxpr, inputs: Sequence[core.Var], outputs: Sequence[Atom]) -> Piece:
    """The part of a closed jaxpr that leads from some of its variables to some others."""
    kept, needed = ancestry(closed, inputs, outputs)
    captured = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    constants: dict[core.Var, np.ndarray] = {}

    def hoisted(var: Atom) -> core.Var:
        if isinstance(var, core.Literal):
            value, var = var.val, core.Var(var.aval)
            constants[var] = np.asarray(value, aval_of(var).dtype)
        elif var in captured and var not in constants:
            constants[var] = np.asarray(captured[var], aval_of(var).dtype).view()  # new to JAX
        return var

    eqns = [eqn.replace(invars=[hoisted(var) for var in eqn.invars]) for eqn in reversed(kept)]
    outvars = [hoisted(var) for var in outputs]
    invars = [*constants, *inputs]
    names = closed.jaxpr.debug_info._replace(
        arg_names=("",) * len(invars), result_paths=("",) * len(outvars)
    )
    effects = frozenset().union(*(eqn.effects for eqn in eqns))
    jaxpr = core.Jaxpr((), invars, outvars, eqns, effects, names)
    return Piece(Staged(jaxpr), list(constants.values()), [var in needed for var in inputs])


def writes_in_place(closed: core.ClosedJaxpr) -> bool:
    """Whether it uses a mutable array. A write is no output, so a cut would lose it."""

    def has_reference(eqn: core.JaxprEqn) -> bool:
        return any(isinstance(var.aval, jax.ref.AbstractRef) for var in eqn.invars)

    return occurs(has_reference, closed.eqns)


def inputs_used(function: Callable[..., object], *examples: object) -> list[bool]:
    """Whether a function's outputs are computed from each input. It may close over tracers."""
    closed = jax.make_jaxpr(function)(*examples)
    needed = ancestry(closed, closed.jaxpr.invars, closed.jaxpr.outvars)[1]
    return [var in needed for var in closed.jaxpr.invars]


def as_piece(closed: core.ClosedJaxpr) -> Piece:
    return cut(closed, closed.jaxpr.invars, closed.jaxpr.outvars)


def stage(function: Callable[..., object], *examples: object) -> Piece:
    """Trace a function of arrays that returns a list of arrays."""
    return as_piece(jax.make_jaxpr(function)(*examples))
