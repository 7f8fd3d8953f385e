"""Check that no row's law, and no prior factor, is computed from the responses.

Nothing in a NumPyro trace says so. We run the program again on altered responses and see whether
anything but the observed values has changed.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._errors import AccuracyWarning, ModelError, warn
from jaxintegral._numerics.laws import Binomial
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.staged import Piece
from jaxintegral._reading.trace import Trace

_LAGS = (1, 2)
_MOST_COLUMNS = 64

Path = tuple[Any, ...]  # the keys that lead from the arguments to an array


def _altered(values: np.ndarray) -> np.ndarray:
    """Other values of the same kind, in another order and with another sum."""
    altered = np.roll(values, 1)
    low, high = values.min(), values.max()
    if values.dtype.kind == "f" and low < high:
        altered *= 0.75
        altered += 0.15 * low + 0.1 * high
        return altered
    if values.dtype.kind == "b":
        altered.flat[0] = not altered.flat[0]
    elif low < high:
        altered.flat[np.argmax(altered)] = low
    else:
        altered.flat[0] = low - 1 if low >= 1 else low + 1
    return altered


def _pieces(trace: Trace) -> dict[str | None, Piece]:
    """The law of the rows, under None, and each factor under its name."""
    # Trials may be written as successes + failures, so `_same_trials` judges them.
    parameters = trace.keys("parameter")[isinstance(trace.law, Binomial) :]
    law = trace.piece(parameters + trace.keys("log_prob"), "y")
    return {None: law} | {key[1]: trace.piece([key]) for key in trace.keys("factor")}


def _refusal(model: str, factor: str | None) -> ModelError:
    if factor is not None:
        return ModelError(
            f"Model {model!r}: the factor {factor!r} changes with the response, so it is a "
            "likelihood, and training samples cannot be simulated from it. Write the likelihood "
            "as `numpyro.sample(..., obs=y)`, and keep factors for priors."
        )
    return ModelError(
        f"Model {model!r}: the distribution of the rows is computed from the observed responses, "
        "as in a time series. Rows must be independent given the parameters and the covariates."
    )


def _responses(trace: Trace) -> list[Any]:
    return [trace.fixed(("observed", block.name)) for block in trace.blocks]


def _same_trials(first: Trace, second: Trace) -> bool:
    """Whether a binomial law keeps its numbers of trials, or else its numbers of failures."""
    if not isinstance(first.law, Binomial) or first.law.name == "bernoulli":
        return True
    before, after = (trace.fixed(("parameter", 0)) for trace in (first, second))
    if before is None or after is None:
        return before is after
    change = np.concatenate(_responses(second)) * 1.0 - np.concatenate(_responses(first))
    return np.array_equal(before, after) or np.allclose(after - before, change)


def _arrays(value: Any, path: Path = ()) -> Iterator[tuple[Path, np.ndarray]]:
    """Every numeric array among the arguments, also inside mappings, lists and frames."""
    if isinstance(value, pd.Series):
        value = value.to_numpy()
    if isinstance(value, dict | pd.DataFrame):
        for key, part in value.items():
            yield from _arrays(part, (*path, key))
    elif isinstance(value, list):
        for index, part in enumerate(value):
            yield from _arrays(part, (*path, index))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "bif" and value.size:
        yield path, value


def _columns(path: Path, value: np.ndarray) -> list[tuple[Path, np.ndarray]]:
    """The short side of a matrix, since one column may be the response and another a covariate."""
    if value.ndim != 2 or not 1 < min(value.shape) <= _MOST_COLUMNS:
        return [(path, value)]
    whole = slice(None)
    places = [(whole, k) if len(value) >= value.shape[1] else k for k in range(min(value.shape))]
    return [((*path, place), value[place]) for place in places]


def _with_altered(value: Any, path: Path) -> Any:
    if not path:
        return _altered(np.asarray(value))
    value = value.copy()
    value[path[0]] = _with_altered(value[path[0]], path[1:])
    return value


def _candidates(reader: Reader, observed: list[np.ndarray]) -> tuple[list[list[Path]], bool]:
    """Sets of arrays that may hold the response, and whether we are sure of them."""

    def is_observed(value: np.ndarray) -> bool:
        return any(np.shares_memory(value, response) for response in observed)

    arrays = list(_arrays(reader.arguments))
    same = [
        path
        for array in arrays
        if is_observed(array[1])
        for path, column in _columns(*array)
        if is_observed(column)
    ]
    if same:
        return [same], True
    arrays.sort(key=lambda array: array[1].ndim)  # a vector is the likeliest
    return [[path] for array in arrays for path, _ in _columns(*array)], False


def _reruns(reader: Reader, trace: Trace, observed: list[np.ndarray]) -> Iterator[Trace]:
    """Traces in which the observed values differ."""
    candidates, sure = _candidates(reader, observed)
    for paths in candidates:
        try:
            rerun = reader.trace(functools.reduce(_with_altered, paths, reader.arguments))
        except Exception:  # the program may reject the altered values
            continue
        if rerun.blocks == trace.blocks and (
            sure or not all(map(np.array_equal, observed, _responses(rerun)))
        ):
            yield rerun


def _holds(piece: Piece, y: np.ndarray, lags: tuple[int, ...]) -> bool:
    """Whether a constant, or a column of one, is the response moved down by one of the lags."""
    for constant in piece.constants:
        if constant.ndim not in (1, 2) or len(constant) != y.size:
            continue
        columns = constant.reshape(y.size, -1)
        for lag in (lag for lag in lags if lag < y.size):
            head = y[: y.size - lag][:64]
            matches = (columns[lag : lag + head.size] == head[:, None]).all(axis=0)
            for column in columns.T[matches]:
                # Few or evenly spaced values may match by chance.
                varied = np.unique(np.diff(y)).size >= 5
                if varied and np.array_equal(column[lag:], y[: y.size - lag]):
                    return True
    return False


def _warn_of_hidden_responses(
    reader: Reader, pieces: dict[str | None, Piece], observed: list[Any]
) -> None:
    """An array of the data that only a factor reads is more likely a response than a prior's."""
    if not any(c.size > 1 for name, piece in pieces.items() if name for c in piece.constants):
        return
    for path, value in _arrays(reader.arguments):
        if value.size < 2 or any(np.shares_memory(value, response) for response in observed):
            continue
        try:
            others = _pieces(reader.trace(_with_altered(reader.arguments, path)))
        except Exception:  # the program may reject the altered values
            continue
        changed = [k for k, piece in pieces.items() if k in others and not piece.same_as(others[k])]
        if changed and None not in changed:
            warn(
                f"Model {reader.name!r}: the factor {changed[0]!r} reads the data entry "
                f"{path[0]!r}, and is treated as a prior. If it is a likelihood, as for censored "
                "times, the result is wrong. If it is a prior, close over the array instead.",
                AccuracyWarning,
            )


def check_independence(reader: Reader, trace: Trace, observed: list[Any], y: np.ndarray) -> None:
    """Raise a ModelError for a time series or a likelihood written as a factor."""
    pieces = _pieces(trace)
    # A closed-over response cannot be altered, and a lagged copy may come as a covariate.
    for factor, piece in pieces.items():
        if _holds(piece, y, _LAGS if factor is None else (0,)):
            raise _refusal(trace.name, factor)
    _warn_of_hidden_responses(reader, pieces, observed)
    changed: list[str | None] = []
    for rerun in _reruns(reader, trace, observed):
        others = _pieces(rerun)
        now = [k for k, piece in pieces.items() if k not in others or not piece.same_as(others[k])]
        if not now and not _same_trials(trace, rerun):
            now = [None]
        if not now:
            return  # the response is the entry that moves the observed values and nothing else
        changed = now
    if changed:
        raise _refusal(trace.name, changed[-1])
