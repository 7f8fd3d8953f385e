"""Turn the user's data into plain NumPy arrays, and hand each program the entries that it names."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxintegral._errors import DataError, ModelError, name_rows
from jaxintegral._inputs.frames import as_frame, holds_dates, is_lazy


def as_array(value: Any) -> Any:
    """Columns become arrays, with floats in float64. Anything else is left for the program."""
    if (frame := as_frame(value)) is not None:
        return frame.to_native() if is_lazy(value) else value
    if isinstance(value, dict):
        return {key: as_array(part) for key, part in value.items()}
    if hasattr(value, "to_numpy"):
        # Unlike its `to_numpy`, this copies an Arrow array where it must.
        value = np.asarray(value) if hasattr(value, "__arrow_c_array__") else value.to_numpy()
    if not isinstance(value, list | tuple | range | np.ndarray | jax.Array):
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:  # ragged, such as a list of groups
        return [as_array(part) for part in value]
    if array.dtype == object:
        kind = pd.api.types.infer_dtype(array.ravel(), skipna=True)
        missing = pd.isna(array)
        if kind in ("integer", "boolean") and not missing.any():
            return array.astype(np.int64 if kind == "integer" else bool)
        if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty"):
            return np.where(missing, np.nan, array).astype(np.float64)
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}.get(array.dtype.kind)
    # A view, because JAX remembers by identity the 32-bit form of an array that it has met before.
    return (array if wide is None else array.astype(wide, copy=False)).view()


def _each_array(value: Any, change: Callable[[np.ndarray], np.ndarray]) -> Any:
    """With arrays changed, inside containers and frames that are copies."""
    if isinstance(value, np.ndarray):
        return change(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.copy()
    if hasattr(value, "clone") or hasattr(value, "coords"):  # as polars and xarray have
        return copy.deepcopy(value)
    if type(value) is dict:
        return {key: _each_array(part, change) for key, part in value.items()}
    if type(value) in (list, tuple):
        nested = not all(map(np.isscalar, value))
        return type(value)(_each_array(part, change) for part in value) if nested else value[:]
    return value


def private_copy(data: object) -> object:
    """The data as they are now, whatever the caller does to them later."""
    return _each_array(dict(data) if isinstance(data, Mapping) else data, lambda a: a.copy("K"))


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def protected(arguments: dict[str, Any], writable: bool) -> dict[str, Any]:
    """Arguments for one run, whose edits neither later runs nor other programs can see."""
    return _each_array(arguments, np.copy if writable else _read_only)


def as_matrix(frame: object) -> np.ndarray:
    """A data frame's values, for a program that uses it as a design matrix."""
    table = as_frame(frame)
    assert table is not None
    return as_array(table.to_numpy())


class Data:
    """The entries of a mapping or a data frame, converted and checked when first asked for."""

    def __init__(self, data: object) -> None:
        if (frame := as_frame(data)) is not None:
            self._raw = {name: frame[name] for name in frame.columns}
        elif isinstance(data, np.ndarray) and data.dtype.names:
            self._raw = {name: np.ascontiguousarray(data[name]) for name in data.dtype.names}
        elif isinstance(data, Mapping):
            self._raw = dict(data)
        else:
            raise DataError(
                "data must map the models' argument names to values, as in {'y': y}, or be a "
                f"data frame, but got {type(data).__name__}."
            )
        self._checked: dict[str, object] = {}

    def entries(self) -> dict[str, Any]:
        """All of them, unchecked."""
        return {key: as_array(value) for key, value in self._raw.items()}

    def arguments(
        self, name: str, program: Callable[..., object], complete: bool = True
    ) -> dict[str, Any]:
        """The entries that a model's signature asks for. Missing values pass unless `complete`."""
        bound = getattr(program, "keywords", {})  # what functools.partial has fixed stays fixed
        wanted = []
        for parameter in inspect.signature(program).parameters.values():
            if parameter.kind is parameter.VAR_KEYWORD:
                wanted += [key for key in self._raw if isinstance(key, str) and key not in bound]
            elif parameter.kind is parameter.VAR_POSITIONAL or parameter.name in bound:
                continue
            elif parameter.name in self._raw:
                wanted.append(parameter.name)
            elif parameter.default is parameter.empty:
                raise DataError(
                    f"Model {name!r} takes the argument {parameter.name!r}, but the data hold "
                    f"only {list(self._raw)}."
                )
        return {
            key: self._entry(name, key) if complete else as_array(self._raw[key]) for key in wanted
        }

    def _entry(self, name: str, key: str) -> object:
        if key not in self._checked:
            value = as_array(self._raw[key])
            if isinstance(value, np.ndarray):
                subject = f"The data entry {key!r}, used by model {name!r},"
                check_complete(_with_ends_closed(value), subject)
            self._checked[key] = value
        return self._checked[key]


def _with_ends_closed(values: np.ndarray) -> np.ndarray:
    """Two columns may be the bounds of censored intervals, which can be open at their own end."""
    if values.dtype.kind != "f" or values.shape[1:] != (2,):
        return values
    return np.where(values == [-np.inf, np.inf], 0.0, values)


def check_complete(values: np.ndarray, subject: str) -> None:
    """Refuse missing and infinite values, naming their rows."""
    if values.dtype.kind not in "fOmM" or values.size == 0:
        return
    faulty = ~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values)
    if np.any(faulty):
        faulty = np.atleast_1d(faulty)
        rows = name_rows(faulty.reshape(len(faulty), -1).any(axis=1))
        raise DataError(
            f"{subject} is missing (NaN) or infinite in {rows}. Mend or remove those rows, so "
            "that every model sees the same data."
        )


def text_entries(arguments: Mapping[str, object]) -> dict[str, np.ndarray]:
    """The entries that hold text or dates, which explain many failures of a program."""
    return {
        key: value
        for key, value in arguments.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "OUSmM"
    }


def refuse_text(values: np.ndarray, subject: str) -> DataError:
    """The error for text or dates where numbers are needed."""
    if holds_dates(values):
        return DataError(
            f"{subject} holds dates or durations, where numbers are needed. Convert them to days, "
            "as in `np.array((pd.Series(t) - t.min()) / pd.Timedelta(days=1), float)`."
        )
    flat = values.ravel()
    unreadable = pd.to_numeric(pd.Series(flat), errors="coerce").isna().to_numpy()
    faulty = unreadable if unreadable.any() else np.ones(flat.size, bool)
    return DataError(
        f"{subject} holds text, such as {str(flat[faulty][0])!r} ({name_rows(faulty)}), where "
        "numbers are needed. Convert it to numbers or to integer codes."
    )


def name_of(program: object) -> str:
    """A function's name, with the numbers and words that `functools.partial` has fixed."""
    if isinstance(program, functools.partial) and not hasattr(program, "__name__"):
        fixed = [str(value) for value in program.args if np.isscalar(value)]
        fixed += [
            f"{key}={value!s}" for key, value in program.keywords.items() if np.isscalar(value)
        ]
        return name_of(program.func) + (f"({', '.join(fixed)})" if fixed else "")
    return getattr(program, "__name__", type(program).__name__)


def check_program(name: str, program: object) -> None:
    """Refuse anything that cannot be a NumPyro program."""
    if not callable(program):
        raise ModelError(f"Model {name!r} must be a function, but is a {type(program).__name__}.")
