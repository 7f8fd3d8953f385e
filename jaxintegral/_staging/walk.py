"""Replay a jaxpr through every call, `scan` and `cond`, and take over some of its equations."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from jaxintegral._staging.equations import (
    CALLS,
    Atom,
    OpenOrClosed,
    aval_of,
    body_of,
    occurs,
    opened,
    replay,
)

Place = tuple[int, ...]  # the numbers of the equations that enclose something
Reports = dict[Any, Array]  # a `scan` stacks those of its steps
Replayed = tuple[list[Array], Reports]


class Walk:
    """A subclass says which equations it takes over, and what each gives and reports."""

    def __init__(self, closed: OpenOrClosed) -> None:
        self._enter(closed, ())

    def matches(self, eqn: core.JaxprEqn) -> bool:
        raise NotImplementedError

    def take_over(self, eqn: core.JaxprEqn, place: Place, inputs: Sequence[ArrayLike]) -> Replayed:
        raise NotImplementedError

    def _enter(self, closed: OpenOrClosed, place: Place) -> None:
        self.jaxpr, self._constants = opened(closed)
        self._place = place
        self.producers = {var: eqn for eqn in self.jaxpr.eqns for var in eqn.outvars}
        self._values: dict[core.Var, ArrayLike] = {}

    def inside(self, closed: OpenOrClosed, place: Place) -> Self:
        """The same walk over an inner jaxpr."""
        inner = copy.copy(self)
        inner._enter(closed, place)
        return inner

    def read(self, var: Atom) -> ArrayLike:
        return var.val if isinstance(var, core.Literal) else self._values[var]

    def __call__(self, *inputs: ArrayLike) -> Replayed:
        variables = (*self.jaxpr.constvars, *self.jaxpr.invars)
        self._values = dict(zip(variables, (*self._constants, *inputs), strict=True))
        reports: Reports = {}
        for number, eqn in enumerate(self.jaxpr.eqns):
            operands = [self.read(var) for var in eqn.invars]
            outputs, reported = self._apply(eqn, (*self._place, number), operands)
            self._values.update(zip(eqn.outvars, outputs, strict=True))
            reports |= reported
        return [jnp.asarray(self.read(var)) for var in self.jaxpr.outvars], reports

    def _apply(self, eqn: core.JaxprEqn, place: Place, inputs: Sequence[ArrayLike]) -> Replayed:
        if self.matches(eqn):
            return self.take_over(eqn, place, inputs)
        if occurs(self.matches, [eqn]):
            if eqn.primitive.name in CALLS:
                return self.inside(body_of(eqn), place)(*inputs)
            if eqn.primitive.name == "scan":
                return _scan(self.inside(eqn.params["jaxpr"], place), eqn, inputs)
            if eqn.primitive.name == "cond":
                branches = enumerate(eqn.params["branches"])
                return _cond([self.inside(part, (*place, k)) for k, part in branches], inputs)
        return replay(self.jaxpr, eqn, inputs), {}


def _unstacked(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
    """How many variables of a `scan` have no axis of steps. Its own counts change their names."""
    return sum(aval_of(a).ndim == aval_of(b).ndim for a, b in zip(outer, inner, strict=True))


def _scan(body: Walk, eqn: core.JaxprEqn, inputs: Sequence[ArrayLike]) -> Replayed:
    carried = _unstacked(eqn.outvars, body.jaxpr.outvars)
    fixed = _unstacked(eqn.invars, body.jaxpr.invars) - carried

    def step(carry: list[Any], row: Sequence[ArrayLike]) -> tuple[list[Array], Replayed]:
        outputs, reports = body(*inputs[:fixed], *carry, *row)
        return outputs[:carried], (outputs[carried:], reports)

    start: list[Any] = list(inputs[fixed : fixed + carried])  # literals too, until they are traced
    rows = inputs[fixed + carried :]
    length, reverse = eqn.params["length"], eqn.params["reverse"]
    last, by_step = lax.scan(step, start, rows, length, reverse)
    stacked, reported = by_step
    return [*last, *stacked], reported


def _cond(branches: list[Walk], inputs: Sequence[ArrayLike]) -> Replayed:
    """Every branch runs. One that is not taken reports only zeros."""
    taken, *operands = inputs
    results = [branch(*operands) for branch in branches]
    cases = zip(*(outputs for outputs, _ in results), strict=True)
    reports = {
        key: jnp.where(taken == number, report, jnp.zeros_like(report))
        for number, (_, reported) in enumerate(results)
        for key, report in reported.items()
    }
    return [lax.select_n(taken, *case) for case in cases], reports
