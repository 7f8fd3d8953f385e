"""Find the way of running a program that works, and explain its failures in the user's terms."""

import functools
import gc
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro

from jaxintegral._errors import DataError, ModelError
from jaxintegral._inputs.data import as_matrix, check_complete, refuse_text, text_entries
from jaxintegral._inputs.frames import as_frame
from jaxintegral._reading.staged import Piece
from jaxintegral._reading.trace import Latent, Trace, trace_once, trace_prior_sampler

_MIXED_WIDTHS = re.compile(r"(?=.*(int|float|\b[fs])32)(?=.*(int|float|\b[fs])64)")
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Reader:
    """A program with its arguments, and the way of running it that works."""

    def __init__(self, name: str, program: Callable[..., Any], arguments: Mapping[str, Any]):
        self.name, self.program, self.arguments = name, program, dict(arguments)
        self._eager = False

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
        """Trace the program, and explain any failure in the user's terms."""
        given, errors = self.arguments, []
        for arguments in self._readings(given):
            self.arguments = arguments
            # Calls such as jnp.unique(g) need values. Eager evaluation is slower, so it is second.
            for eager in (False, True):
                self._eager = eager
                try:
                    trace = self.trace({}, with_priors=True)
                except Exception as error:
                    failure = error
                    if isinstance(error, ModelError | DataError):
                        break
                    continue
                for key, value in self.arguments.items():
                    if value is not given[key]:
                        check_complete(value, f"The data entry {key!r} of model {self.name!r}")
                return trace
            errors.append(failure)
        self.arguments = given
        raise self._explain(errors[0])

    def trace(self, replaced: Mapping[str, Any], with_priors: bool = False) -> Trace:
        program = functools.partial(self.program, **(self.arguments | dict(replaced)))
        with numpyro.validation_enabled(False):
            try:
                return trace_once(self.name, program, self._eager, with_priors)
            except (TypeError, jax.errors.JaxRuntimeError) as error:
                if not (with_priors and _MIXED_WIDTHS.search(str(error))):
                    raise
            # JAX may still hold the 32-bit form of a closed-over array from the user's own run.
            jax.clear_caches()
            gc.collect()
            return trace_once(self.name, program, self._eager, with_priors)

    def prior_sampler(self, latents: Sequence[Latent], given: Collection[str] = ()) -> Piece:
        """Every site as a function of the two words of a key, then of the sites in `given`."""
        program = functools.partial(self.program, **self.arguments)
        try:
            with numpyro.validation_enabled(False):
                return trace_prior_sampler(self.name, program, self._eager, latents, given)
        except NotImplementedError as error:
            raise ModelError(
                f"Model {self.name!r} has a prior that cannot be sampled. Give its distribution a "
                "`sample` method, or declare it with `ji.Improper`."
            ) from error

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
