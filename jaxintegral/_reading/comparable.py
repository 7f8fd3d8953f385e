"""Read the models of a comparison, and check that they describe the same data."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxintegral._errors import DataError, ModelError, listed, name_rows
from jaxintegral._inputs.data import Data
from jaxintegral._inputs.options import Program
from jaxintegral._reading.censoring import differing_rows
from jaxintegral._reading.closures import fresh_arrays
from jaxintegral._reading.model import Model
from jaxintegral._reading.probing import Probe
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.trace import Trace
from jaxintegral._reading.whole import (
    Observations,
    assemble_whole,
    entries_read,
    has_likelihood,
    is_proper,
)

Programs = Mapping[str, Program]
_TABLES = "A matrix is read row by row, so observe the same matrix in every model."
_LOGARITHMS = "To model log(y), observe y under a law such as LogNormal."


def _hurdle_zeros(model: Model) -> np.ndarray:
    hurdles = [block.hurdle for block in model.blocks]
    if not any(hurdles):
        return np.zeros(1, bool)
    return np.repeat(hurdles, [block.size for block in model.blocks]) & (model.y == 0)


def _check_same_rows(models: list[Model]) -> None:
    first = models[0]
    for model in models[1:]:
        pair = f"Models {first.name!r} and {model.name!r}"
        if model.functions.discrete != first.functions.discrete:
            raise ModelError(
                f"{pair}: one is discrete and the other continuous, so their likelihoods are a "
                "probability and a density and cannot be compared."
            )
        if model.y.size != first.y.size:
            difference = f"{first.y.size} and {model.y.size} rows"
        elif not np.array_equal(model.y, first.y):
            difference = f"different values in {name_rows(model.y != first.y)}"
        elif (unlike := differing_rows(first.censoring, model.censoring)).any():
            raise ModelError(
                f"{pair} censor {name_rows(unlike)} differently, so one has a probability where "
                "the other has a density. Give both the same censoring."
            )
        elif (unlike := _hurdle_zeros(first) != _hurdle_zeros(model)).any():
            raise ModelError(
                f"{pair}: one has a hurdle, and so a probability where the other has a density, "
                f"for the zeros in {name_rows(unlike)}. Give both a hurdle."
            )
        else:
            model.y = first.y  # one copy of a long response is enough
            continue
        raise ModelError(
            f"{pair} observe {difference}, but all models must observe the same values in the same "
            f"order. {_TABLES if first.has_tables != model.has_tables else _LOGARITHMS}"
        )


@dataclass
class _Whole:
    """A model that was read whole, and what it observes."""

    reader: Reader
    trace: Trace
    model: Model
    seen: Observations

    @cached_property
    def entries(self) -> set[str]:
        """Those of the data that its likelihood reads."""
        return entries_read(self.reader, self.trace, [("row_log_likelihood",)])

    @cached_property
    def responses(self) -> set[str]:
        """Those from which its visible observations come."""
        visible = [block.name for block in self.trace.blocks if block.name not in self.seen.hidden]
        return entries_read(self.reader, self.trace, [("observed", name) for name in visible])


def _unobserved(first: _Whole, second: _Whole) -> str | None:
    """What the first model observes and the second plainly does not."""
    extra = Counter(first.seen.values.tolist()) - Counter(second.seen.values.tolist())
    if extra and not second.seen.hidden:
        count = first.seen.values.size
        return f"{extra.total()} of its {count} values, such as {next(iter(extra)):g}"
    if not (first.seen.hidden or second.seen.hidden):
        return None
    if first.entries and second.entries:  # closed-over data cannot be followed
        needed = first.responses or first.entries
        if not needed & second.entries:
            return f"the data in {listed(sorted(needed))}"
    return None


def _check_same_data(wholes: list[_Whole]) -> None:
    """The values may come in any order and shape, and a factor shows only what it reads."""
    plainest = min(wholes, key=lambda whole: len(whole.seen.hidden))
    for other in (whole for whole in wholes if whole is not plainest):
        for first, second in itertools.permutations([plainest, other]):
            if (missed := _unobserved(first, second)) is not None:
                raise ModelError(
                    f"Model {first.model.name!r} observes {missed}, which {second.model.name!r} "
                    f"does not, but all models must observe the same data. {_LOGARITHMS}"
                )
        if not other.seen.hidden:
            ours, theirs = (np.sort(w.seen.values[w.seen.densities]) for w in (plainest, other))
            if not np.array_equal(ours, theirs):
                raise ModelError(
                    f"Models {plainest.model.name!r} and {other.model.name!r}: where one is "
                    "discrete or censored, has a hurdle or lies on a simplex, the other is "
                    "continuous, so their likelihoods are a probability and a density, or "
                    "densities in different dimensions, and cannot be compared. For proportions, "
                    "give both a distribution on the simplex, as `StickBreakingTransform` makes "
                    "of any other."
                )


def _trace_whole(name: str, program: Program, entries: Data) -> tuple[Reader, Trace]:
    """Missing values are an error only if they reach the likelihood, which a mask may prevent."""
    reader = Reader(name, program, entries.arguments(name, program, complete=False), whole=True)
    try:
        trace = reader.first_trace()
    except ModelError:
        entries.arguments(name, program)
        raise
    if is_proper(trace) and not has_likelihood(trace):
        entries.arguments(name, program)
    return reader, trace


def _read_whole(programs: Programs, entries: Data) -> list[Model] | None:
    """Every model as one likelihood, or None unless all are proper."""
    traced = []
    for name, program in programs.items():
        reader, trace = _trace_whole(name, program, entries)
        if not is_proper(trace):
            return None
        traced.append((reader, trace))
    wholes = [_Whole(reader, trace, *assemble_whole(reader, trace)) for reader, trace in traced]
    _check_same_data(wholes)
    return [whole.model for whole in wholes]


def read_models(programs: Programs, data: object, read_model: Callable[..., Model]) -> list[Model]:
    """The models as rows, or else, if all are proper, each as one likelihood."""
    users = {k: program for k, program in programs.items() if not hasattr(program, "_built_in")}
    with fresh_arrays(users) as twins:
        return _read_models({**programs, **twins}, Data(data), read_model)


def _read_models(
    programs: Programs, entries: Data, read_model: Callable[..., Model]
) -> list[Model]:
    try:
        models: list[Model] = []
        for name, program in programs.items():
            models.append(model := read_model(name, program, entries.arguments(name, program)))
            # Proper models need no marginal laws, and may order their entries as they like.
            first_table = model.has_tables and sum(other.has_tables for other in models) == 1
            if first_table and model.proper and (wholes := _read_whole(programs, entries)):
                return wholes
        _check_same_rows(models)
        if all(model.proper for model in models):
            for model in models:
                Probe(model)  # which refuses degenerate rows, such as those of no exposure
        return models
    except (ModelError, DataError) as error:
        refusal = error
    if (wholes := _read_whole(programs, entries)) is None:
        raise refusal
    return wholes
