"""Check that a row's law reads only earlier responses, and that no prior factor reads any.

Nothing in a NumPyro trace says so. We run the program again on altered responses and see what has
changed besides the observed values: first with all of them altered, which settles most models, and
then one at a time.
"""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxintegral._errors import ModelError
from jaxintegral._reading.altering import Path, arrays_in, columns_of, rerun, with_one_altered
from jaxintegral._reading.generic import MIRRORED, ORDINARY, SMALL, at_points, generic_sites
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.trace import Key, Trace
from jaxintegral._staging.staged import Piece

_LEADS = (0, 1, 2)
_MOST_ALTERED = 32  # responses, one at a time
_FROM_EACH_END = 4
_CENSORING = (
    'For censored times, write `numpyro.sample("t", dist.RightCensoredDistribution(law, '
    "censored), obs=t)`"
)


@dataclass(frozen=True)
class _Holder:
    """An array of responses, and every place where the arguments hold that very array."""

    paths: list[Path]
    values: np.ndarray


def _law(trace: Trace) -> Piece:
    # Trials may be written as successes + failures, so `_Comparer` judges them.
    parameters = trace.keys("parameter")
    if trace.law.has_trials:
        parameters = parameters[1:]
    return trace.piece(parameters + trace.keys("log_prob"), "y")


def _changed_factor(trace: Trace, other: Trace) -> str | None:
    for key in trace.keys("factor"):
        if key not in other.outputs or not trace.piece([key]).same_as(other.piece([key])):
            return str(key[1])
    return None


def _refuse_factor(model: str, factor: str, cause: str = "changes with the response") -> ModelError:
    return ModelError(
        f"Model {model!r}: the factor {factor!r} {cause}, so it is a likelihood, and training "
        "samples cannot be simulated from it. Write the likelihood as `numpyro.sample(..., "
        f"obs=y)`, and keep factors for priors. {_CENSORING}."
    )


def _refuse_law(model: str, which: str = "the rows is computed from their own") -> ModelError:
    return ModelError(
        f"Model {model!r}: the distribution of {which} or later responses, but a row may read "
        "only earlier ones. Put a time series in order, and pass any statistic of the responses, "
        "such as the mean that centres a lag, as a constant."
    )


class _Comparer:
    """Says in which rows another run of the program differs from the first."""

    def __init__(self, trace: Trace, y: np.ndarray) -> None:
        self.trace, self.y = trace, y

    @functools.cached_property
    def _sites(self) -> list[np.ndarray]:
        return [site[[ORDINARY, MIRRORED, SMALL]] for site in generic_sites(self.trace.latents)]

    def _value(self, trace: Trace, key: Key) -> np.ndarray:
        fixed = trace.fixed(key)
        return at_points(trace.piece([key]), self._sites)[0][0] if fixed is None else fixed

    def _responses(self, trace: Trace) -> np.ndarray:
        """One row for each row of the data; an interval has two columns."""
        blocks = trace.blocks
        values = [self._value(trace, ("observed", b.name)).reshape(b.size, -1) for b in blocks]
        return np.concatenate([part[:, [0, -1]] for part in values], dtype=float)

    @functools.cached_property
    def _own_responses(self) -> np.ndarray:
        return self._responses(self.trace)

    def _laws(self, law: Piece) -> np.ndarray:
        """Numbers that identify each row's law, as (number, row)."""
        at = np.zeros(1)
        if not self.trace.law.has_parameters:
            at = np.quantile(self.y, [0.1, 0.5, 0.9], method="lower")
        outputs = [out for y in at for out in at_points(law, self._sites, np.float64(y))]
        rows = [
            np.broadcast_to(out.reshape(len(out), -1), (len(out), self.y.size)) for out in outputs
        ]
        return np.concatenate(rows)

    @functools.cached_property
    def _own_laws(self) -> np.ndarray:
        return self._laws(_law(self.trace))

    def has_same_rows(self, other: Trace | None) -> bool:
        return other is not None and other.blocks == self.trace.blocks

    def moved_responses(self, other: Trace) -> np.ndarray:
        return np.any(self._responses(other) != self._own_responses, axis=1)

    def _moved_trials(self, other: Trace) -> np.ndarray:
        """The binomial rows that keep neither their trials nor their failures."""
        if not self.trace.law.has_trials:
            return np.zeros(self.y.size, bool)
        more = self._value(other, ("parameter", 0)) - self._value(self.trace, ("parameter", 0))
        successes = (self._responses(other) - self._own_responses)[:, 0]
        return (more != 0) & ~np.isclose(more, successes)

    def has_same_laws(self, other: Trace) -> bool:
        if _law(self.trace).same_as(_law(other)):
            return not self._moved_trials(other).any()
        return not self.moved_laws(other).any()  # a `scan` takes the responses in, used or not

    def moved_laws(self, other: Trace) -> np.ndarray:
        if [x.shape for x in other.latents] != [x.shape for x in self.trace.latents]:
            return np.ones(self.y.size, bool)
        return self.moved_by(_law(other)) | self._moved_trials(other)

    def moved_by(self, law: Piece) -> np.ndarray:
        same = np.isclose(self._laws(law), self._own_laws, rtol=1e-13, atol=0, equal_nan=True)
        return ~same.all(axis=0)


def _candidates(reader: Reader, observed: list[np.ndarray]) -> tuple[list[_Holder], bool]:
    """Arrays that may hold the responses, and whether they share memory with them."""

    def is_observed(value: np.ndarray) -> bool:
        return any(np.shares_memory(value, response) for response in observed)

    arrays = sorted(arrays_in(reader.arguments), key=lambda array: array[1].ndim)
    sharing: dict[Hashable, _Holder] = {}
    for array in (array for array in arrays if is_observed(array[1])):
        for path, column in columns_of(*array):
            if is_observed(column):
                memory = column.ctypes.data, column.shape, column.strides
                sharing.setdefault(memory, _Holder([], column)).paths.append(path)
    if sharing:
        return list(sharing.values()), True
    return [_Holder([path], part) for array in arrays for path, part in columns_of(*array)], False


def _places(values: np.ndarray) -> list[int]:
    """The elements to alter: all of a few, or else the ends, the extremes and some others."""
    ends = np.r_[-_FROM_EACH_END:_FROM_EACH_END] % values.size
    others = np.random.default_rng(0).permutation(values.size)[:_MOST_ALTERED]
    places = dict.fromkeys([*ends, np.argmin(values), np.argmax(values), *others])
    return [int(place) for place in places][:_MOST_ALTERED]


def _order_fault(reader: Reader, comparer: _Comparer, holder: _Holder) -> ModelError | None:
    """Some laws read these responses. Is each response read only by the rows after its own?"""

    @functools.cache
    def first_moved(place: int) -> tuple[float, float]:
        """The first row whose response moves with an element, and the first whose law does."""
        other = rerun(reader, holder.paths, functools.partial(with_one_altered, place=place))
        if other is None or not comparer.has_same_rows(other):
            return np.inf, np.inf
        moved = comparer.moved_responses(other), comparer.moved_laws(other)
        response, law = (int(np.argmax(rows)) if rows.any() else np.inf for rows in moved)
        return response, law

    places, unobserved = _places(holder.values), holder.values.size - comparer.y.size
    for place in places:
        row, law = first_moved(place)
        if law <= row < np.inf:
            # Where differences are observed, a starting value moves the first rows too.
            newest = first_moved(int(row) + unobserved) if row + unobserved > place else (row, law)
            if not row == newest[0] < newest[1]:
                return _refuse_law(reader.name, f"row {law} is computed from its own")
    explained = any(first_moved(place)[1] < np.inf for place in places)
    return None if explained else _refuse_law(reader.name)


def _faults(
    reader: Reader, comparer: _Comparer, holders: list[_Holder]
) -> Iterator[ModelError | None]:
    """For each array that moves the observed values, what is wrong with it, or None."""
    for holder in holders:
        other = rerun(reader, holder.paths)
        if other is None or not comparer.has_same_rows(other):
            continue
        if not comparer.moved_responses(other).any():
            continue
        if factor := _changed_factor(comparer.trace, other):
            yield _refuse_factor(reader.name, factor)
        else:
            yield None if comparer.has_same_laws(other) else _order_fault(reader, comparer, holder)


def _copy_in(array: np.ndarray, y: np.ndarray, leads: tuple[int, ...] = _LEADS) -> int | None:
    """The column of an array, if any, that is the response moved up by one of the leads."""
    if array.ndim not in (1, 2) or len(array) != y.size:
        return None
    columns = array.reshape(y.size, -1)
    for lead in (lead for lead in leads if lead < y.size):
        head = y[lead:][:64]
        for column in np.flatnonzero((columns[: head.size] == head[:, None]).all(axis=0)):
            same = np.array_equal(columns[: y.size - lead, column], y[lead:])
            if same and np.unique(np.diff(y)).size >= 5:  # few or even values may match by chance
                return int(column)
    return None


def check_constants(trace: Trace, y: np.ndarray) -> None:
    """A closed-over response cannot be altered in the program, but shows among its constants."""
    comparer, law = _Comparer(trace, y), _law(trace)
    for key in trace.keys("factor"):
        if any(_copy_in(value, y, (0,)) is not None for value in trace.piece([key]).constants):
            raise _refuse_factor(trace.name, key[1])
    row = y.size // 2
    for number, constant in enumerate(law.constants):
        if (column := _copy_in(constant, y)) is not None:
            constants = list(law.constants)
            constants[number] = with_one_altered(constant, row * constant[0].size + column)
            if comparer.moved_by(Piece(law.function, constants, law.used))[: row + 1].any():
                raise _refuse_law(trace.name)


def _check_covariates(reader: Reader, comparer: _Comparer, observed: list[np.ndarray]) -> None:
    """A copy of the response, or of the next one, may come as a covariate."""
    for path, column in (c for array in arrays_in(reader.arguments) for c in columns_of(*array)):
        is_response = any(column.ctypes.data == values.ctypes.data for values in observed)
        if not is_response and _copy_in(column, comparer.y) is not None:
            other = rerun(reader, [path])
            if other is None or not comparer.has_same_rows(other):
                continue
            if not (comparer.moved_responses(other).any() or comparer.has_same_laws(other)):
                raise _refuse_law(reader.name)


def _check_hidden_responses(reader: Reader, trace: Trace, observed: list[np.ndarray]) -> None:
    """An array of the data that only a factor reads is more likely a response than a prior's."""
    if not any(c.size > 1 for c in trace.piece(trace.keys("factor")).constants):
        return
    for path, value in arrays_in(reader.arguments):
        if value.size < 2 or any(np.shares_memory(value, response) for response in observed):
            continue
        other = rerun(reader, [path])
        if other and _law(trace).same_as(_law(other)) and (factor := _changed_factor(trace, other)):
            refusal = _refuse_factor(trace.name, factor, f"reads the data entry {path[0]!r}")
            raise ModelError(f"{refusal} If it is a prior, let the program close over that array.")


def check_independence(
    reader: Reader, trace: Trace, observed: list[np.ndarray], y: np.ndarray
) -> None:
    """Raise a ModelError if a row reads its own or a later response, or a factor reads any."""
    comparer = _Comparer(trace, y)
    check_constants(trace, y)
    _check_covariates(reader, comparer, observed)
    holders, certain = _candidates(reader, observed)
    fault = None
    for fault in _faults(reader, comparer, holders):
        # Every certain response must pass. Of the others one will do: x in `y - x` is a covariate.
        settled = fault is not None if certain else fault is None
        if settled:
            break
    if fault is not None:
        raise fault
    _check_hidden_responses(reader, trace, observed)
