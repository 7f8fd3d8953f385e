"""Run a program once for many data sets of one shape, with the entries that differ as inputs.

A program that needs their values, as `np.unique(g)` does, cannot run so and is read each time.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxintegral._reading.assembly import assemble
from jaxintegral._reading.independence import check_constants
from jaxintegral._reading.indexing import check_indices
from jaxintegral._reading.model import Model
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.settling import check_arguments, settle_responses, settle_sites
from jaxintegral._reading.trace import Latent, Trace

Arguments = Mapping[str, Any]
ReadModel = Callable[[str, Callable[..., Any], Arguments], Model]


@dataclass(frozen=True)
class _Open:
    """A jaxpr with its constants. The name of an entry of the data stands for that entry."""

    jaxpr: Any
    constants: list[Any]

    @classmethod
    def of(cls, run: Callable[[Arguments], Any], entries: Arguments) -> "_Open":
        """`run` returns a closed jaxpr, which closes over the abstract entries that it is given."""
        found = []

        def with_abstract(abstract: Arguments) -> None:
            closed, names = run(abstract), {id(value): key for key, value in abstract.items()}
            constants = [
                names[id(c)] if isinstance(c, jax.core.Tracer) else c for c in closed.consts
            ]
            found.append(cls(closed.jaxpr, constants))

        jax.make_jaxpr(with_abstract)(dict(entries))
        return found[0]

    def closed_over(self, arguments: Arguments) -> Any:
        constants = [arguments[c] if isinstance(c, str) else c for c in self.constants]
        return core.ClosedJaxpr(self.jaxpr, constants)


class _Stencil:
    """One program's traces, open in the entries that vary."""

    def __init__(self, reader: Reader, varying: Collection[str]) -> None:
        self._reader, self._entries = reader, {key: reader.arguments[key] for key in varying}
        self._samplers: dict[tuple[str, ...], _Open] = {}

        def rows(abstract: Arguments) -> Any:
            self._trace = reader.trace(abstract, with_priors=True)
            return self._trace.closed

        self._rows = _Open.of(rows, self._entries)
        self._trace.closed, self._latents = None, self._trace.latents

    def _sampler(self, given: Collection[str]) -> _Open:
        if (key := tuple(given)) not in self._samplers:
            self._samplers[key] = _Open.of(
                lambda abstract: self._reader.trace_prior_sampler(self._latents, given, abstract),
                self._entries,
            )
        return self._samplers[key]

    def model(self, arguments: Arguments) -> Model | None:
        """With every check that depends on the values. None if they call for another trace."""
        trace = replace(
            self._trace,
            latents=[replace(latent) for latent in self._latents],
            concrete=dict(self._trace.concrete),
            closed=self._rows.closed_over(arguments),
        )
        if settle_sites(trace):
            return None
        settle_responses(trace)
        check_arguments(trace)
        check_indices(trace)
        reader = _Replaying(self._reader, lambda given: self._sampler(given).closed_over(arguments))
        model = assemble(reader, trace, checked=True)
        check_constants(trace, model.y)
        return model


class _Replaying(Reader):
    """Takes the prior's sampler from a stencil."""

    def __init__(self, reader: Reader, sampler: Callable[[Collection[str]], Any]) -> None:
        super().__init__(reader.name, reader.program, {})
        self._sampler = sampler

    def trace_prior_sampler(
        self, latents: Sequence[Latent], given: Collection[str], replaced: Arguments
    ) -> Any:
        return self._sampler(given)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "bif"


def _shape(arguments: Arguments) -> Hashable:
    """Anything but an array of numbers must be the same plain value, or the very same object."""

    def of(value: Any) -> Any:
        if _is_numeric(value):
            return value.shape, value.dtype
        return (type(value), value) if np.isscalar(value) else id(value)

    return tuple((key, of(value)) for key, value in arguments.items())


class OncePerShape:
    """Reads like `read`, but from a stencil where an earlier data set had the same shape.

    `is_plain` says of a trace that `read` would only assemble it.
    """

    def __init__(self, read: ReadModel, is_plain: Callable[[Trace], bool]) -> None:
        self._read, self._is_plain = read, is_plain
        self._first: dict[Hashable, Arguments] = {}
        self._stencils: dict[Hashable, _Stencil | None] = {}

    def _cut(self, reader: Reader, varying: Collection[str]) -> _Stencil | None:
        given = dict(reader.arguments)
        trace = reader.first_trace()
        as_given = all(reader.arguments[key] is value for key, value in given.items())
        # What a wrapper has decided from the values may not hold for others.
        if not (as_given and self._is_plain(trace)) or trace.decided:
            return None
        return _Stencil(reader, varying)

    def __call__(self, name: str, program: Callable[..., Any], arguments: Arguments) -> Model:
        shape = name, _shape(arguments)
        if shape not in self._first:
            model = self._read(name, program, arguments)  # with the checks that need reruns
            self._first[shape] = arguments
            return model
        first = self._first[shape]
        varying = tuple(
            key
            for key, value in arguments.items()
            if _is_numeric(value) and not np.array_equal(value, first[key])
        )
        try:
            if (shape, varying) not in self._stencils:
                self._stencils[shape, varying] = None
                self._stencils[shape, varying] = self._cut(Reader(name, program, first), varying)
            stencil = self._stencils[shape, varying]
            found = stencil and stencil.model(arguments)
        except Exception:  # the ordinary reading succeeds, or explains why not
            found = None
        return found or self._read(name, program, arguments)
