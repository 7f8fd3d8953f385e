"""A formula's variables on a frame's complete rows, the same rows for every model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxintegral._analyses import columns, labels, tables
from jaxintegral._analyses.formulas import Formula, is_lookup
from jaxintegral._analyses.response import (
    CodedResponse,
    check_family,
    read_offsets,
    read_response,
    read_trials,
)
from jaxintegral._errors import DataError, ModelError, listed, name_rows, warn

MOST_UNDECLARED_LEVELS = 50
_FEW_LEVELS = 10


@dataclass(frozen=True)
class Numeric:
    """A predictor of one column, or of several such as poly(x, 2)."""

    values: np.ndarray  # (row, column)
    labels: list[str]


@dataclass(frozen=True)
class Factor:
    """A variable with levels. A predictor's are in order of size and then of mean response."""

    codes: np.ndarray
    levels: list[Any]


@dataclass(frozen=True)
class Variables:
    """The response, and the other variables by expression."""

    formula: Formula
    response: CodedResponse
    predictors: dict[str, Numeric | Factor]
    slopes: dict[str, Numeric | Factor]  # the covariates of random terms
    groupings: dict[str, Factor]
    offsets: dict[str, np.ndarray]
    # Each row counts for its trials, so that counts get the coordinates of one row for each trial.
    weights: np.ndarray
    dropped: int
    table: pd.DataFrame  # the complete rows of the columns that are read
    evaluated: dict[str, tables.Evaluated]

    @property
    def y(self) -> np.ndarray:
        return self.response.y

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.weights)


def _factor(column: pd.Series, name: str, response: CodedResponse) -> Factor:
    codes, levels = pd.factorize(column)
    y, count, subject = response.y, len(levels), f"The predictor {name!r}"
    if count == 1:
        raise DataError(f"{subject} has the single level {levels.tolist()[0]!r}. Remove it.")
    size = len(y) if response.trials is None else response.trials.sum()
    plausible = min(MOST_UNDECLARED_LEVELS, max(_FEW_LEVELS, size // 2))
    if count > plausible and not isinstance(column.dtype, pd.CategoricalDtype):
        if columns.looks_numeric(column):
            columns.as_numbers(column, subject, f"As a factor it would have {count} levels.")
        raise DataError(
            f"{subject} would be a factor of {count} levels in {len(y)} rows. If that is meant, "
            "wrap it in C(). For a measurement, pass covariates= in anova, or use select_variables."
        )
    # Sorted values make the order independent of the rows' order, down to rounding.
    groups = np.split(y[np.lexsort([y, codes])], np.cumsum(np.bincount(codes))[:-1])
    sizes = np.bincount(codes, response.trials)
    spreads = [group.var() if response.trials is None else 0.0 for group in groups]
    order = sorted(range(count), key=lambda k: (sizes[k], groups[k].sum() / sizes[k], spreads[k]))
    return Factor(np.argsort(order)[codes], levels.take(order).tolist())


def _numbers(values: pd.DataFrame, name: str) -> np.ndarray:
    subject = f"The predictor {name!r}"
    return np.column_stack([tables.finite(values[label], subject) for label in values])


def are_levels(numbers: ArrayLike) -> bool:
    """The levels of a design are few, or equally frequent, or counted off and all repeated."""
    levels, sizes = np.unique(numbers, return_counts=True)
    designed = sizes.min() > 1 and (not np.ptp(sizes) or np.all(np.diff(levels) == 1))
    few = levels.size <= _FEW_LEVELS and 2 * np.sum(sizes == 1) <= max(levels.size, 6)
    return bool(designed or few)


def _warn_of_a_measurement(numbers: np.ndarray, name: str) -> None:
    if not are_levels(numbers):
        warn(
            f"The numbers in {name!r} are taken as a factor of {np.unique(numbers).size} levels. "
            f"If they are measurements, pass covariates=[{name!r}]; if they are levels, write "
            f"C({name})."
        )


def _without_the_constant(predictor: Numeric) -> Numeric:
    """A basis whose columns add up to a constant, as a spline's may, loses its first one."""
    values = predictor.values
    if len(predictor.labels) < 2 or np.ptp(values.sum(axis=1)) > 1e-9 * np.ptp(values):
        return predictor
    return Numeric(values[:, 1:], predictor.labels[1:])


def _fixed_predictor(
    formula: Formula, name: str, values: pd.DataFrame, response: CodedResponse, all_factors: bool
) -> Numeric | Factor:
    is_covariate = name in formula.covariates
    has_levels = name in formula.with_levels and values.shape[1] == 1
    if name in formula.maybe_levels and not is_covariate and columns.is_numeric(values[name]):
        has_levels |= values[name].nunique() <= MOST_UNDECLARED_LEVELS and are_levels(values[name])
    predictor = _predictor(values, name, response, has_levels or (all_factors and not is_covariate))
    if isinstance(predictor, Factor):
        if is_covariate:
            raise DataError(f"covariates names {name!r}, which holds levels and not numbers.")
        return predictor
    # The same model remains only if a lower term supplies that constant wherever the basis occurs.
    margins = (formula.find(set(term) - {name}) for term in formula.terms if name in term)
    return predictor if None in margins else _without_the_constant(predictor)


def _predictor(
    values: pd.DataFrame, name: str, response: CodedResponse, as_factor: bool
) -> Numeric | Factor:
    column, subject = values.iloc[:, 0], f"The predictor {name!r}"
    if as_factor and values.shape[1] > 1:
        raise ModelError(
            f"{subject} has several columns, so it is no factor. Name it in covariates=, or use "
            "select_variables."
        )
    if isinstance(column.dtype, pd.CategoricalDtype) or columns.is_boolean(column):
        return _factor(column, name, response)
    if not columns.is_numeric(column) and not columns.is_dated(column):
        timed = pd.api.types.infer_dtype(column) == "time"
        if not as_factor and (timed or columns.looks_numeric(column)):
            columns.as_numbers(column, subject, "Convert it to numbers, or wrap a factor in C().")
        return _factor(column, name, response)
    numbers = _numbers(values, name)
    if as_factor:
        factor = _factor(column, name, response)
        _warn_of_a_measurement(numbers[:, 0], name)
        return factor
    if any(map(columns.is_constant, numbers.T)):
        raise DataError(f"{subject} is constant, so it repeats the intercept. Remove it.")
    return Numeric(numbers, list(values.columns))


def _grouping(values: pd.DataFrame, name: str) -> Factor:
    """Its labels may be of any type and number."""
    if values.shape[1] > 1:
        raise ModelError(f"{name!r} has several columns, so it cannot name groups.")
    column = values.iloc[:, 0]
    columns.refuse(column[column.isna()], repr(name), "is undefined", "Give every row a group.")
    codes, levels = pd.factorize(column)
    return Factor(codes, levels.tolist())


def read_variables(
    formula: Formula, frame: object, family: str, all_factors: bool, rivals: Sequence[str] = ()
) -> Variables:
    """Drop the rows that lack a value in any column that the formula names, and check the rest.

    The response is coded for `family`, and must suit the families of any `rivals` too.
    """
    for each in (family, *rivals):
        check_family(formula, each)
    names = [str(name) for name in tables.column_names(frame)]
    needed = tables.read_columns(frame, tables.mentioned(formula.factors.values(), names))
    complete = np.all([column.notna() for column in needed.values()], axis=0)
    dropped = int(np.count_nonzero(~complete))
    columns.check_not_empty(complete.size - dropped, dropped, "The frame")
    table = pd.DataFrame(
        {name: tables.plain(column[complete], name) for name, column in needed.items()}
    )
    evaluated = {name: tables.evaluate(factor, table) for name, factor in formula.factors.items()}
    values = {name: expression.values for name, expression in evaluated.items()}
    response, *_ = [read_response(formula, values, each) for each in (family, *rivals)]
    variables = Variables(
        formula,
        response,
        {
            name: _fixed_predictor(formula, name, values[name], response, all_factors)
            for name in formula.predictors
        },
        {n: _predictor(values[n], n, response, as_factor=False) for n in formula.slopes},
        {n: _grouping(values[n], n) for n in formula.groupings},
        read_offsets(formula, values),
        np.ones(len(table)) if response.trials is None else response.trials.astype(float),
        dropped,
        table,
        evaluated,
    )
    columns.announce_dropped(dropped, complete.size, needed)
    for name in table:
        labels.warn_of_lookalikes(table[name], name)
    return variables


def _new_table(variables: Variables, frame: object, expressions: list[str]) -> pd.DataFrame:
    factors = [variables.formula.factors[name] for name in expressions]
    wanted = tables.mentioned(factors, list(variables.table))
    if not wanted:  # a formula without variables needs only the number of rows
        first = [str(name) for name in tables.column_names(frame)[:1]]
        return pd.DataFrame(index=pd.DataFrame(tables.read_columns(frame, first)).index)
    needed = tables.read_columns(frame, wanted)
    for name, column in needed.items():
        columns.check_not_empty(len(column), 0, "The frame")
        if column.isna().any():
            raise DataError(
                f"The column {name!r} is missing in {name_rows(column.isna())}. Mend or remove "
                "those rows."
            )
        if columns.is_dated(variables.table[name]) != columns.is_dated(column):
            raise DataError(
                f"The column {name!r} must hold dates in the new rows if and only if it did in "
                "the old."
            )
    return pd.DataFrame({name: tables.plain(column, name) for name, column in needed.items()})


def _on_new_rows(variables: Variables, name: str, new: pd.DataFrame) -> pd.DataFrame:
    """Evaluated after the old rows, which shows whether the expression reads across rows."""
    factor, before = variables.formula.factors[name], variables.evaluated[name]
    if is_lookup(factor):
        return new[[name]]
    # The old rows get negative numbers, so that an error counts the new ones from zero.
    both = pd.concat([variables.table[list(new)].set_axis(-1 - variables.table.index), new])
    values = tables.evaluate(factor, both, before.spec).values
    count = len(variables.table)
    old, again = before.values.to_numpy(), values.iloc[:count].to_numpy()
    if before.spec is None:
        unchanged = np.array_equal(old, again)
    else:
        unchanged = np.allclose(old, again, rtol=0.0, atol=1e-9 * np.ptp(old))
    if not unchanged:
        raise ModelError(
            f"{name!r} gives a row a value that depends on the other rows, so new rows cannot be "
            "coded as the old were. Use center(x) or scale(x), or compute a column beforehand."
        )
    return values.iloc[count:]


def _longer_factor(old: Factor, values: pd.DataFrame, name: str) -> Factor:
    column = values.iloc[:, 0].astype(object)
    codes = column.map({level: code for code, level in enumerate(old.levels)}.get)
    advice = f"The levels that the models know are {listed(old.levels, 12)}."
    columns.refuse(column[codes.isna()], repr(name), "has an unseen level", advice)
    return Factor(np.append(old.codes, codes.to_numpy(int)), old.levels)


def _longer(old: Numeric | Factor, values: pd.DataFrame, name: str) -> Numeric | Factor:
    if isinstance(old, Factor):
        return _longer_factor(old, values, name)
    return Numeric(
        np.vstack([old.values, _numbers(values, name)[:, -len(old.labels) :]]), old.labels
    )


def with_new_rows(variables: Variables, frame: object) -> tuple[Variables, np.ndarray | None]:
    """The variables with a frame's rows appended, and the trials of those rows.

    The new rows have no weight, so they change no coordinate. They have no response either.
    """
    formula = variables.formula
    expressions = [name for name in formula.factors if name != formula.response]
    if variables.response.trials is not None and not formula.trials:
        # The two columns of cbind(), if the frame has them; otherwise a new row is one trial.
        pair = tables.mentioned([formula.factors[formula.response]], list(variables.table))
        if set(pair) <= set(map(str, tables.column_names(frame))):
            expressions.append(formula.response)
    new = _new_table(variables, frame, expressions)
    values = {name: _on_new_rows(variables, name, new) for name in expressions}
    offsets = read_offsets(formula, values)
    longer = replace(
        variables,
        predictors={n: _longer(old, values[n], n) for n, old in variables.predictors.items()},
        slopes={n: _longer(old, values[n], n) for n, old in variables.slopes.items()},
        groupings={n: _longer_factor(old, values[n], n) for n, old in variables.groupings.items()},
        offsets={n: np.append(old, offsets[n]) for n, old in variables.offsets.items()},
        weights=np.append(variables.weights, np.zeros(len(new))),
    )
    return longer, read_trials(formula, values)
