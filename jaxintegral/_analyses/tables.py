"""From the user's frame to the values of a formula's expressions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import narwhals as nw
import numpy as np
import pandas as pd

from jaxintegral._analyses import columns, labels
from jaxintegral._analyses.formulas import is_lookup, names_in
from jaxintegral._analyses.term_count import check_bases
from jaxintegral._errors import DataError, ModelError, listed
from jaxintegral._results.terms import column_of

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec
    from formulaic.parser.types import Factor as ParsedFactor

# R's functions that formulaic lacks.
_FUNCTIONS = {
    "cbind": lambda *parts: dict(enumerate(parts)),
    "offset": lambda values: values,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True)
class Evaluated:
    """The columns of one expression. A categorical one gives a single column of levels."""

    values: pd.DataFrame
    spec: "ModelSpec | None" = None  # with what a transform such as poly(x, 2) took from the rows


def _opened(frame: Any) -> pd.DataFrame | Mapping | nw.DataFrame | nw.LazyFrame:
    if isinstance(frame, pd.DataFrame | Mapping):
        return frame
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        return {name: frame[name] for name in frame.dtype.names}
    opened = nw.from_native(frame, pass_through=True)
    if not isinstance(opened, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            "frame must be a data frame, as of pandas, polars or pyarrow, or a mapping of names to "
            f"columns, but is a {type(frame).__name__}."
        )
    return opened


def column_names(frame: object) -> list[Any]:
    opened = _opened(frame)
    return list(opened if isinstance(opened, pd.DataFrame | Mapping) else opened.collect_schema())


def mentioned(factors: Iterable["ParsedFactor"], names: list[str]) -> list[str]:
    """The columns that these expressions read: those among `names`, and any that stands alone."""
    read: list[str] = []
    for factor in factors:
        within = [name for name in names_in(factor.expr) if name in names]
        read += [factor.expr] if is_lookup(factor) else within
    return list(dict.fromkeys(read))


def read_columns(frame: object, wanted: list[str]) -> dict[str, pd.Series]:
    """Equally long columns, in which a blank label is missing."""
    opened, available = _opened(frame), column_names(frame)
    names = [str(name) for name in available]
    for name in wanted:
        if name not in names:
            raise DataError(f"The formula names {name!r}, but the columns are {listed(names, 30)}.")
        if names.count(name) > 1:
            raise DataError(f"The frame has {names.count(name)} columns named {name!r}.")
    if not wanted:
        raise DataError(f"The formula names none of the columns, which are {listed(names, 30)}.")
    if isinstance(opened, nw.LazyFrame):
        opened = opened.select(wanted).collect()
    by_name = {}
    for name in wanted:
        column = columns.as_column(opened[available[names.index(name)]], f"The column {name!r}")
        if not all(map(pd.api.types.is_hashable, column if column.dtype == object else ())):
            raise DataError(f"The column {name!r} holds lists or other containers, not values.")
        by_name[name] = labels.blanks_as_missing(column)
    lengths = {name: len(column) for name, column in by_name.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must be equally long, but their lengths are {lengths}.")
    return by_name


def plain(column: pd.Series, name: str) -> pd.Series:
    """Complete values in a dtype that formulaic reads as the user means it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if not columns.is_numeric(column):
        values = column.astype(object)
        return values.infer_objects() if columns.is_dated(column) else values
    numbers = columns.as_numbers(column, f"The column {name!r}")
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype(bool)
    return column.astype(object).infer_objects() if kind == "integer" else numbers


def _model_matrix(
    factor: "ParsedFactor",
    readings: list[pd.DataFrame],
    functions: Mapping[str, object],
    spec: "ModelSpec | None" = None,
) -> "ModelMatrix":
    """On the first of the `readings` of a table that the expression accepts."""
    import formulaic
    from formulaic.parser.types import Term

    spec = spec or formulaic.ModelSpec(
        formulaic.Formula([Term([factor])]), na_action="ignore", ensure_full_rank=False
    )
    for reading in readings:
        try:
            with np.errstate(all="ignore"):  # the values are checked afterwards
                return spec.get_model_matrix(reading, context=functions)
        except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
            failure = error
    raise ModelError(
        f"{factor.expr!r} cannot be evaluated: {failure} An expression sees formulaic's "
        "transforms, np, and the frame's columns; those need backticks if their names have dots or "
        "spaces. One that gives labels goes inside C()."
    ) from failure


def _declared_levels(factor: "ParsedFactor", table: pd.DataFrame) -> pd.Series:
    """The labels inside C(). formulaic's own would build a column for each, however many."""
    kept, codings = [], []

    def keep(
        values: object, contrasts: object = None, *, levels: Iterable[object] | None = None
    ) -> np.ndarray:
        column = pd.Series(values, table.index).astype("category")
        codings.append(contrasts)
        kept.append(column if levels is None else column.cat.set_categories(levels))
        return np.zeros(len(table))

    _model_matrix(factor, [table], _FUNCTIONS | {"C": keep})
    if any(coding is not None for coding in codings):
        raise ModelError(
            f"{factor.expr!r} asks for a coding, but Bayes factors here depend on none, and every "
            f"level gets an effect of its own. Write C({column_of(factor.expr)}), and read "
            "contrasts between levels from `result.differences`."
        )
    return kept[-1].cat.remove_unused_categories()


def evaluate(
    factor: "ParsedFactor", table: pd.DataFrame, spec: "ModelSpec | None" = None
) -> Evaluated:
    """One expression on complete rows. With an earlier `spec`, transforms keep their state."""
    if is_lookup(factor):
        return Evaluated(table[[factor.expr]])
    table = table[mentioned([factor], list(table)) or list(table)]
    check_bases(factor.expr, lambda stubs: _model_matrix(factor, [table], _FUNCTIONS | stubs))
    if factor.expr.startswith("C("):
        levels = _declared_levels(factor, table)
    else:
        # In floating point, since powers of integers wrap round silently.
        wide = table.astype({name: float for name in table if table[name].dtype.kind in "iu"})
        # Dates are days, unless the expression needs them as dates.
        matrix = _model_matrix(factor, [wide.apply(columns.in_days), wide], _FUNCTIONS, spec)
        kind, state = matrix.model_spec.encoder_state[factor.expr]
        values = np.asarray(matrix, float)
        if kind.value != "categorical":
            names = list(matrix.columns)
            return Evaluated(pd.DataFrame(values, table.index, names), matrix.model_spec)
        codes = np.where(values.sum(axis=1) == 1, values.argmax(axis=1), -1)
        categories = state.get("categories", range(values.shape[1]))  # `hashed` names none
        levels = pd.Series(pd.Categorical.from_codes(codes, categories), table.index)
    unassigned = table.iloc[:, 0][levels.isna()]
    columns.refuse(unassigned, repr(factor.expr), "has no level", "Give every row a level.")
    return Evaluated(levels.to_frame(factor.expr))


def finite(column: pd.Series, subject: str, advice: str = "Convert it to numbers.") -> pd.Series:
    """An expression's values as numbers, none of which may be NaN."""
    numbers = columns.as_numbers(columns.in_days(column), subject, advice)
    columns.refuse(numbers[numbers.isna()], subject, "is undefined", "Mend or remove those rows.")
    return numbers
