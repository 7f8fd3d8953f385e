"""Check that no row's law, and no prior factor, is computed from the responses.

Nothing in a NumPyro trace says so. We run the program again on altered responses and see whether
anything but the observed values has changed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxintegral._errors import ModelError
from jaxintegral._reading.staged import Piece
from jaxintegral._reading.trace import Reader, Trace

_LAGS = (1, 2)


def _altered(values: np.ndarray) -> np.ndarray:
    """Other values of the same kind, in another order and with another sum."""
    altered = np.roll(values, 1)
    low, high = values.min(), values.max()
    if values.dtype.kind == "f" and low < high:
        return 0.75 * altered + (0.15 * low + 0.1 * high)
    if values.dtype.kind == "b":
        altered.flat[0] = not altered.flat[0]
    elif low < high:
        altered.flat[np.argmax(altered)] = low
    else:
        altered.flat[0] = low - 1 if low >= 1 else low + 1
    return altered


def _pieces(trace: Trace) -> dict[str | None, Piece]:
    """The law of the rows, under None, and each factor under its name."""
    law = trace.piece(trace.keys("parameter") + trace.keys("log_prob"), "y")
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


def _candidates(reader: Reader, observed: list[np.ndarray]) -> tuple[list[list[str]], bool]:
    """Sets of entries that may hold the response, and whether we are sure of them."""
    numeric = {
        key: value
        for key, value in reader.arguments.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "bif" and value.size
    }
    same = [k for k, v in numeric.items() if any(np.may_share_memory(v, o) for o in observed)]
    if same:
        return [same], True
    return [[key] for key in numeric], False


def _reruns(reader: Reader, trace: Trace, observed: list[np.ndarray]) -> Iterator[Trace]:
    """Traces in which the observed values differ."""
    candidates, sure = _candidates(reader, observed)
    for keys in candidates:
        try:
            rerun = reader.trace({key: _altered(reader.arguments[key]) for key in keys})
        except Exception:  # the program may reject the altered values
            continue
        if rerun.blocks != trace.blocks:
            continue
        again = (rerun.fixed(("observed", block.name)) for block in rerun.blocks)
        if sure or not all(np.array_equal(a, b) for a, b in zip(observed, again, strict=True)):  # type: ignore[arg-type]
            yield rerun


def _holds(piece: Piece, y: np.ndarray, lags: tuple[int, ...]) -> bool:
    """Whether a constant, or a column of one, is the response moved down by one of the lags."""
    for constant in piece.constants:
        if constant.ndim not in (1, 2) or len(constant) != y.size:
            continue
        columns = constant.reshape(y.size, -1)
        for lag in lags:
            head = y[: y.size - lag][:64]
            if np.unique(head).size >= 5:
                matches = (columns[lag : lag + head.size] == head[:, None]).all(axis=0)
                if any(np.array_equal(c[lag:], y[: y.size - lag]) for c in columns.T[matches]):
                    return True
    return False


def check_independence(reader: Reader, trace: Trace, observed: list[Any], y: np.ndarray) -> None:
    """Raise a ModelError for a time series or a likelihood written as a factor."""
    pieces = _pieces(trace)
    # A closed-over response cannot be altered, and a lagged copy may come as a covariate.
    for factor, piece in pieces.items():
        if _holds(piece, y, _LAGS if factor is None else (0,)):
            raise _refusal(trace.name, factor)
    changed: list[str | None] = []
    for rerun in _reruns(reader, trace, observed):
        others = _pieces(rerun)
        now = [k for k, piece in pieces.items() if k not in others or not piece.same_as(others[k])]
        if not now:
            return  # the response is the entry that moves the observed values and nothing else
        changed = now
    if changed:
        raise _refusal(trace.name, changed[-1])
