"""Find the way of running a program that works, and explain its failures in the user's terms."""

import functools
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from jaxintegral._errors import DataError, ModelError
from jaxintegral._inputs.data import as_matrix, check_complete, protected, refuse_text, text_entries
from jaxintegral._inputs.frames import as_frame
from jaxintegral._inputs.options import Program
from jaxintegral._reading.distributions import Message
from jaxintegral._reading.isolation import isolated
from jaxintegral._reading.recording import trace_once
from jaxintegral._reading.running import (
    Describe,
    HasLoops,
    Run,
    find_looped_sites,
    log_densities,
    sample_sites,
    trace_prior_sampler,
)
from jaxintegral._reading.settling import check_arguments, settle_responses, settle_sites
from jaxintegral._reading.trace import Latent, Trace
from jaxintegral._staging.loops import with_bounded_loops
from jaxintegral._staging.staged import Piece

_MIXED_WIDTHS = re.compile(r"(?=.*(int|float|\b[fs])32)(?=.*(int|float|\b[fs])64)")
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _to_jax(value: object) -> object:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "bif"
    return jnp.asarray(value) if numeric else value


class Reader:
    """A program with its arguments, and the way of running it that works."""

    def __init__(
        self,
        name: str,
        program: Program,
        arguments: Mapping[str, Any],
        whole: bool = False,
        describe: Describe | None = None,
    ) -> None:
        self.name, self.program, self.arguments = name, program, dict(arguments)
        self.built_in = bool(getattr(program, "_built_in", False))  # so known to be valid
        self._how = Run(name, program, False, None, whole, describe, {})
        self._as_jax = False
        self._edits = False  # whether the program writes to its arguments

    def _readings(self, given: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """The arguments as given, then with the changes that a failure may call for."""
        yield given
        frames = {k: as_matrix(v) for k, v in given.items() if as_frame(v) is not None}
        if frames:
            yield (given := given | frames)
        # A column may be a vector in disguise or a design matrix, so try each reading.
        columns = {
            key: value[:, 0]
            for key, value in given.items()
            if isinstance(value, np.ndarray) and value.shape[1:] == (1,)
        }
        if columns:
            yield given | columns
        if len(columns) > 1:
            yield from (given | {key: column} for key, column in columns.items())

    def first_trace(self) -> Trace:
        """Trace the program, with the bounds of its sites, or explain why that fails."""
        trace = self._first_that_runs()
        while rewritten := settle_sites(trace):
            self.program = handlers.reparam(self.program, rewritten)
            trace = self._first_that_runs()
        settle_responses(trace)
        check_arguments(trace)
        return trace

    def _first_that_runs(self) -> Trace:
        given, errors = self.arguments, []
        for arguments in self._readings(given):
            self.arguments = arguments
            # Calls such as jnp.unique(g) need values, and `y[t]` inside `scan` needs a JAX array.
            # Both are slower, and so come later.
            failures: list[Exception] = []
            for as_jax, eager in itertools.product((False, True), repeat=2):
                if as_jax and not isinstance(failures[0], (*_NEEDS_VALUES, AttributeError)):
                    break  # JAX would let pass what NumPy rightly refused, such as a stray index
                self._as_jax = as_jax
                self._how = replace(self._how, eager=eager, looped=None, decided={})
                try:
                    trace = self.trace({}, with_priors=True)
                except (ModelError, DataError) as refusal:
                    failures = [refusal]
                    break
                except Exception as error:
                    failures += [error] if eager else []
                    continue
                for key, value in self.arguments.items():
                    if value is not given[key] and not self._how.whole:
                        check_complete(value, f"The data entry {key!r} of model {self.name!r}")
                return trace
            errors.append(failures[0])
        self.arguments = given
        raise self._explain(errors[0])

    def _run(self, replaced: Mapping[str, object]) -> Run:
        arguments = protected(self.arguments | dict(replaced), writable=self._edits)
        if self._as_jax:
            arguments = jax.tree.map(_to_jax, arguments)
        return replace(self._how, program=functools.partial(self.program, **arguments))

    def trace(self, replaced: Mapping[str, object], with_priors: bool = False) -> Trace:
        """The program on its arguments, with some of them replaced."""
        # Validation checks constant arguments, and masks each density outside its support.
        with isolated(validate=not self.built_in):
            try:
                return self._trace_with_loops(replaced, with_priors)
            except ValueError as error:
                if self._edits or "read-only" not in str(error):
                    raise
            self._edits = True
            return self._trace_with_loops(replaced, with_priors)

    def _trace_with_loops(self, replaced: Mapping[str, object], with_priors: bool) -> Trace:
        try:
            return trace_once(self._run(replaced), with_priors)
        except HasLoops:
            self._how = replace(self._how, looped=find_looped_sites(self._run(replaced)))
        return trace_once(self._run(replaced), with_priors)

    def prior_sampler(self, latents: Sequence[Latent], given: Collection[str] = ()) -> Piece:
        """Every site as a function of the two words of a key, then of the sites in `given`."""
        try:
            with isolated(validate=False):
                sampler = trace_prior_sampler(self._run({}), latents, given)
        except NotImplementedError as error:
            raise ModelError(
                f"Model {self.name!r} has a prior that cannot be sampled. Give its distribution a "
                "`sample` method, or declare it with `ji.Improper`."
            ) from error
        return with_bounded_loops(sampler)

    def numpyro_terms(self, values: Mapping[str, Array]) -> list[Array]:
        """NumPyro's own log densities at some values of the sites. It can be traced."""
        with isolated(validate=True):
            return log_densities(self._run({}), values)

    def sites_at(
        self, values: Mapping[str, Array], replaced: Mapping[str, object]
    ) -> dict[str, Message]:
        """NumPyro's sample sites at some values, and with some arguments replaced."""
        with isolated(validate=False):
            return sample_sites(self._run(replaced), values)

    def _explain(self, error: Exception) -> Exception:
        if isinstance(error, ModelError | DataError):
            if repr(self.name) in str(error):
                return error
            return type(error)(f"Model {self.name!r}: {error}")
        text = text_entries(self.arguments)
        empty = [k for k, v in self.arguments.items() if isinstance(v, np.ndarray) and not v.size]
        explained: Exception
        if empty:
            explained = DataError(f"The data entry {empty[0]!r} of model {self.name!r} is empty.")
        elif text and isinstance(error, TypeError | IndexError):
            key = next(iter(text))
            explained = refuse_text(text[key], f"Model {self.name!r} failed, and its entry {key!r}")
        elif "funsor" in str(error):  # NumPyro's guess at anything that is no distribution
            explained = ModelError(
                f"Model {self.name!r} gives `numpyro.sample` something that is not a distribution. "
                "A class must be called, as in `ji.Flat()`."
            )
        elif isinstance(error, TypeError) and _MIXED_WIDTHS.search(str(error)):
            explained = ModelError(
                f"Model {self.name!r} mixes 32-bit and 64-bit arrays ({error}). It runs in 64 "
                "bits: name no 32-bit dtype, and pass its arrays as data, not in a closure."
            )
        elif isinstance(error, _NEEDS_VALUES):
            explained = ModelError(
                f"Model {self.name!r} uses a parameter in Python control flow or in a NumPy "
                "function. Use `jax.numpy` and `jnp.where`, as NumPyro's own NUTS requires."
            )
        else:
            explained = ModelError(
                f"Model {self.name!r} failed on the data with {type(error).__name__}: {error}"
            )
        explained.__cause__ = error
        return explained
