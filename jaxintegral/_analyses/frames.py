"""Evaluate a formula's variables on a frame's complete rows, the same rows for every model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._analyses import columns
from jaxintegral._analyses.formulas import Formula
from jaxintegral._errors import DataError, ModelError

MOST_UNDECLARED_LEVELS = 50
_FEW_LEVELS = 10
# The names in an expression. formulaic's own list cuts a quoted name at its first dot.
_NAMES = re.compile(
    r"""`([^`]*)`|\bQ\('([^']*)'\)|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)(?![\w(]|=[^=])"""
)


@dataclass(frozen=True)
class Numeric:
    """A predictor of one column, or of several such as poly(x, 2)."""

    values: np.ndarray  # (row, column)
    labels: list[str]


@dataclass(frozen=True)
class Factor:
    """A predictor with levels, in order of size and then of mean response."""

    codes: np.ndarray
    levels: list[Any]


@dataclass(frozen=True)
class Variables:
    """The response and the predictors, by expression."""

    y: np.ndarray
    predictors: dict[str, Numeric | Factor]
    dropped: int


def column_names(frame: Any) -> list[Any]:
    if not (hasattr(frame, "columns") or isinstance(frame, Mapping)):
        raise DataError(
            "frame must be a pandas or polars data frame, or a mapping of names to columns, but "
            f"is a {type(frame).__name__}."
        )
    return list(frame if isinstance(frame, Mapping) else frame.columns)


def _is_lookup(factor: Any) -> bool:
    return bool(factor.eval_method.value == "lookup")


def _needed_columns(formula: Formula, frame: Any) -> dict[str, pd.Series]:
    available = column_names(frame)
    names, needed = [str(name) for name in available], {}
    for expression, factor in formula.factors.items():
        if _is_lookup(factor) and expression not in names:
            raise DataError(f"The formula names {expression!r}, but the columns are {names}.")
        mentioned = [expression] if _is_lookup(factor) else map("".join, _NAMES.findall(expression))
        for name in mentioned:
            if names.count(name) > 1:
                raise DataError(f"The frame has {names.count(name)} columns named {name!r}.")
            if name in names and name not in needed:
                values = frame[available[names.index(name)]]
                needed[name] = columns.as_column(values, f"The column {name!r}")
    if not needed:
        raise DataError(f"The formula names none of the columns, which are {names}.")
    lengths = {name: len(column) for name, column in needed.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must be equally long, but their lengths are {lengths}.")
    return needed


def _plain(column: pd.Series, name: str) -> pd.Series:
    """Complete values in a dtype that formulaic reads as the user means it."""
    if not columns.is_numeric(column):
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        return column.cat.remove_unused_categories() if declared else column.astype(object)
    numbers = columns.as_numbers(column, f"The column {name!r}")
    kind = pd.api.types.infer_dtype(column)
    return (
        column.astype(bool)
        if kind == "boolean"
        else (column.astype(object).infer_objects() if kind == "integer" else numbers)
    )


def _evaluate(factor: Any, table: pd.DataFrame) -> pd.DataFrame:
    """The columns of one expression. A categorical one gives a single column of levels."""
    import formulaic
    from formulaic.parser.types import Term

    if _is_lookup(factor):
        return table[[factor.expr]]
    # In floating point, since powers of integers wrap round silently.
    wide = {name: float for name in table if table[name].dtype.kind in "iu"}
    given = table if factor.expr.startswith("C(") else table.astype(wide)
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.Formula([Term([factor])]).get_model_matrix(
                given, na_action="ignore", ensure_full_rank=False
            )
    except formulaic.errors.FormulaicError as error:
        raise ModelError(
            f"{error} An expression sees formulaic's transforms, np, and the frame's columns; "
            "those need backticks if their names have dots or spaces."
        ) from error
    kind, state = matrix.model_spec.encoder_state[factor.expr]
    values = np.asarray(matrix, float)
    if kind.value != "categorical":
        return pd.DataFrame(values, table.index, list(matrix.columns))
    unassigned = table.iloc[:, 0][values.sum(axis=1) != 1]
    columns.refuse(unassigned, repr(factor.expr), "has no level", "Give every row a level.")
    levels = pd.Categorical.from_codes(values.argmax(axis=1), pd.Index(state["categories"]))
    return pd.DataFrame({factor.expr: levels}, table.index)


def _finite(column: pd.Series, subject: str, advice: str = "Convert it to numbers.") -> pd.Series:
    numbers = columns.as_numbers(column, subject, advice)
    columns.refuse(numbers[numbers.isna()], subject, "is undefined", "Mend or remove those rows.")
    return numbers


def _response(values: pd.DataFrame, name: str, family: str) -> np.ndarray:
    subject, binary = f"The response {name!r}", "Code it as 0 and 1, as in \"I(y == 'yes') ~ x\"."
    if values.shape[1] != 1:
        raise ModelError(f"{subject} must be one column, but gives {values.shape[1]}.")
    y = _finite(values.iloc[:, 0], subject, *[binary] * (family == "binomial"))
    if family == "normal":
        columns.check_spread(y, subject)
    elif family == "poisson":
        columns.check_counts(y, subject)
    else:
        columns.refuse(y[~y.isin([0.0, 1.0])], subject, "is neither 0 nor 1", binary)
    return y.to_numpy()


def _factor(column: pd.Series, name: str, y: np.ndarray) -> Factor:
    codes, levels = pd.factorize(column)
    count, subject = len(levels), f"The predictor {name!r}"
    if count == 1:
        raise DataError(f"{subject} has the single level {levels.tolist()[0]!r}. Remove it.")
    plausible = min(MOST_UNDECLARED_LEVELS, max(_FEW_LEVELS, len(y) // 2))
    if count > plausible and not isinstance(column.dtype, pd.CategoricalDtype):
        if columns.looks_numeric(column):
            columns.as_numbers(column, subject, f"As a factor it would have {count} levels.")
        raise DataError(
            f"{subject} would be a factor of {count} levels in {len(y)} rows. If that is meant, "
            "wrap it in C(). Measurements belong in select_variables, as numbers."
        )
    # Sorted values make the order independent of the rows' order, down to rounding.
    groups = np.split(y[np.lexsort([y, codes])], np.cumsum(np.bincount(codes))[:-1])
    order = sorted(range(count), key=lambda k: (groups[k].size, groups[k].mean(), groups[k].var()))
    return Factor(np.argsort(order)[codes], levels.take(order).tolist())


def _predictor(values: pd.DataFrame, name: str, y: np.ndarray, as_factor: bool) -> Numeric | Factor:
    column, subject = values.iloc[:, 0], f"The predictor {name!r}"
    if as_factor and values.shape[1] > 1:
        raise ModelError(
            f"{subject} has several columns, so it is no factor. Use select_variables."
        )
    if isinstance(column.dtype, pd.CategoricalDtype) or columns.is_boolean(column):
        return _factor(column, name, y)
    if not columns.is_numeric(column):
        dated = pd.api.types.infer_dtype(column).startswith(("date", "time", "period"))
        if not as_factor and (dated or columns.looks_numeric(column)):
            columns.as_numbers(column, subject, "Convert it to numbers, or wrap a factor in C().")
        return _factor(column, name, y)
    numbers = np.column_stack([_finite(values[label], subject) for label in values])
    if as_factor:
        return _factor(column, name, y)
    if any(map(columns.is_constant, numbers.T)):
        raise DataError(f"{subject} is constant, so it repeats the intercept. Remove it.")
    return Numeric(numbers, list(values.columns))


def read_variables(formula: Formula, frame: Any, family: str, all_factors: bool) -> Variables:
    """Drop the rows that lack a value in any column that the formula names, and check the rest."""
    needed = _needed_columns(formula, frame)
    complete = np.all([column.notna() for column in needed.values()], axis=0)
    dropped = int(np.count_nonzero(~complete))
    columns.check_not_empty(complete.size - dropped, dropped, "The frame")
    table = pd.DataFrame({name: _plain(column[complete], name) for name, column in needed.items()})
    values = {name: _evaluate(factor, table) for name, factor in formula.factors.items()}
    y = _response(values[formula.response], formula.response, family)
    predictors = {
        name: _predictor(values[name], name, y, all_factors) for name in formula.predictors
    }
    columns.announce_dropped(dropped, complete.size, needed)
    return Variables(y, predictors, dropped)
