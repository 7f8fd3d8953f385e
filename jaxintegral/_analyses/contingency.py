"""The test of independence in a two-way table of counts."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jaxintegral._analyses import columns
from jaxintegral._analyses.programs import bind
from jaxintegral._analyses.proportions import MOST_TRIALS
from jaxintegral._compare import run
from jaxintegral._errors import DataError, listed, warn
from jaxintegral._inputs.frames import as_frame
from jaxintegral._inputs.options import Options
from jaxintegral._laws.categorical import MOST_CATEGORIES
from jaxintegral._reading.priors import Improper
from jaxintegral._results.comparison import Comparison

_MARGIN_LABELS = ("all", "total", "totals", "grand total", "sum")
_COUNT_LABELS = ("count", "counts", "freq", "frequency", "n", "weight")
_FEWEST_INDIVIDUALS = 8
_TRANSPOSE = "If all these are counts, pass the transposed table, which has the same answer."


def _jeffreys_density(cells: Array) -> Array:
    return -0.5 * jnp.log(cells)


def _observe(table: np.ndarray, cells: Array) -> None:
    numpyro.sample("table", dist.Multinomial(int(table.sum()), cells), obs=table.ravel())


def independent(table: np.ndarray) -> None:
    rows = numpyro.sample("rows", dist.Dirichlet(np.full(table.shape[0], 0.5)))
    others = numpyro.sample("columns", dist.Dirichlet(np.full(table.shape[1], 0.5)))
    _observe(table, numpyro.deterministic("cells", jnp.outer(rows, others).ravel()))


def dependent(table: np.ndarray) -> None:
    prior = Improper(constraints.simplex, _jeffreys_density, event_shape=(table.size,))
    _observe(table, numpyro.sample("cells", prior))


def _as_labelled(table: ArrayLike) -> pd.DataFrame:
    """A first column of text, as a pivot without an index leaves it, names the rows."""
    if (frame := as_frame(table)) is None:
        array: np.ndarray = np.ma.filled(np.ma.array(table, dtype=object), np.nan)
        if array.ndim != 2:
            raise DataError(
                f"table must have rows and columns of equal lengths, but has the shape "
                f"{array.shape}. Count two variables with `pandas.crosstab(a, b)`."
            )
        return pd.DataFrame(array).infer_objects()
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})
    if frame.empty:
        return frame
    first = frame.iloc[:, 0]
    if columns.is_numeric(first):
        return frame
    names_rows = first.is_unique and not columns.looks_numeric(first)
    return frame.iloc[:, 1:].set_axis(list(first)) if names_rows else frame


def _counts(frame: pd.DataFrame) -> np.ndarray:
    if min(frame.shape) < 2:
        raise DataError(
            f"table needs at least two rows and two columns, but has the shape {frame.shape}. For "
            "one pair of counts, use `proportions`."
        )
    advice = "It must hold counts only: count two variables with `pandas.crosstab(a, b)`."
    values = np.column_stack(
        [
            columns.as_numbers(column.reset_index(drop=True), f"Column {name!r} of table", advice)
            for name, column in frame.items()
        ]
    )
    if values.size > MOST_CATEGORIES:
        raise DataError(
            f"table has {values.size:,} cells, and the limit is {MOST_CATEGORIES}. Merge rare "
            "levels; or if its rows are individuals, count them with `pandas.crosstab(a, b)`."
        )
    faults = [
        (np.isnan(values), "is missing", "Write 0 for an empty cell."),
        (values < 0, "is negative", "Counts are whole numbers from 0."),
        (values % 1 > 0, "is fractional", "Pass counts, not proportions or percentages."),
    ]
    for faulty, fault, remedy in faults:
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            raise DataError(f"table {fault} in row {row}, column {column}. {remedy}")
    if not 0 < values.sum() <= MOST_TRIALS:
        raise DataError(f"table adds up to {values.sum():g}, not from 1 to {MOST_TRIALS:.0e}.")
    return values.astype(np.int64)


def _names_a_margin(label: object) -> bool:
    return str(label[0] if isinstance(label, tuple) else label).strip().lower() in _MARGIN_LABELS


def _margins(counts: np.ndarray, labels: pd.Index, side: str) -> list[str]:
    """A suspicion if a row is the sum of the others; an error if its label says so too."""
    sums = np.flatnonzero(np.all(2 * counts == counts.sum(axis=0), axis=1))
    if named := [labels[place] for place in sums if _names_a_margin(labels[place])]:
        raise DataError(
            f"The {side} {named[0]!r} of table is the sum of the others. Leave the margins out, as "
            "`pandas.crosstab` does unless it is given margins=True."
        )
    return [
        f"The {'last' if place else 'first'} {side} of the table is the sum of the others. If it "
        "is a margin, leave it out: it was counted as data."
        for place in sums
        if len(counts) > 2 and place in (0, len(counts) - 1)
    ]


def _percentages(counts: np.ndarray, floats: bool) -> list[str]:
    """A hundred in all is a common size of sample, so it counts only for rounded floats."""
    totals = {"each row": counts.sum(axis=1), "each column": counts.sum(axis=0)}
    if floats:
        totals["the whole"] = counts.sum(keepdims=True)
    return [
        f"In the table, {part} adds up to 100 or nearly. If these are percentages, pass the counts "
        "instead: the evidence depends on how many there were."
        for part, sums in totals.items()
        if np.all(np.abs(sums - 100) <= np.sqrt(counts.size / sums.size) // 1.5)
    ][:1]


def _are_codes(column: np.ndarray) -> bool:
    """Whether it holds values that are counted off from 0 or 1."""
    values = np.unique(column)
    return bool(values[0] <= 1 and np.ptp(values) + 1 == values.size > 1)


def _check_is_counted(counts: np.ndarray, labels: pd.Index) -> None:
    """Refuse rows that look like individuals, or like cells beside their counts."""
    rows, width = counts.shape
    kinds = np.array([np.unique(column).size for column in counts.T])
    coded = np.array(list(map(_are_codes, counts.T))) & (2 * kinds <= rows)
    if coded.all() and rows >= _FEWEST_INDIVIDUALS and kinds.prod() <= rows:
        raise DataError(
            f"The table's {rows} rows look like individuals, and its columns like their codes. "
            f"Count them with `pandas.crosstab(a, b)`. {_TRANSPOSE}"
        )
    for place, label in enumerate(labels) if width > 2 else ():
        cells, sizes = np.delete(counts, place, axis=1), np.delete(kinds, place)
        distinct = len(np.unique(cells, axis=0)) == rows
        full = sizes.min() > 1 and sizes.prod() == rows
        named = str(label).strip().lower() in _COUNT_LABELS
        if (distinct and full) or (np.delete(coded, place).all() and named):
            raise DataError(
                f"The column {label!r} looks like the counts of cells that the other columns name. "
                f"Pass `pandas.crosstab(a, b, values=counts, aggfunc='sum')`. {_TRANSPOSE}"
            )


def _without_empty_levels(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A level that never occurs is none, as `pandas.crosstab` has it; with a note on any."""
    rows, others = frame.any(axis=1).to_numpy(), frame.any(axis=0).to_numpy()
    if min(rows.sum(), others.sum()) < 2:
        raise DataError("table needs at least two rows and two columns that are not empty.")
    empty = {"row": frame.index[~rows].tolist(), "column": frame.columns[~others].tolist()}
    notes = [f"Dropped the empty {side} {listed(k)}." for side, k in empty.items() if k]
    return frame.loc[rows, others], notes


def contingency(table: ArrayLike, **options: object) -> Comparison:
    """Are the rows and the columns of a table of counts independent?

    The table is one multinomial sample. Independence has Dirichlet(1/2) priors on both margins.
    Dependence starts from Dirichlet(1/2) on the cells, and is trained on tables from independence
    that have one trial fewer than there are cells.

    Args:
        table: An array or a frame of counts without margins, such as `pandas.crosstab` gives.
        **options: The keywords of `compare`.

    Returns:
        The `Comparison` of "independent" and "dependent". The draws of both have the site
        "cells", the probabilities row by row.

    Example:
        >>> import jaxintegral as ji
        >>> ji.contingency([[30, 10], [15, 25]]).probabilities.idxmax()
        'dependent'
    """
    settings = Options.from_keywords(options, contingency)
    frame = _as_labelled(table)
    counts, floats = _counts(frame), any(dtype.kind == "f" for dtype in frame.dtypes)
    _check_is_counted(counts, frame.columns)
    frame, suspicions = _without_empty_levels(pd.DataFrame(counts, *frame.axes))
    counts = frame.to_numpy()
    suspicions += _margins(counts, frame.index, "row") + _margins(counts.T, frame.columns, "column")
    suspicions += _percentages(counts, floats)
    if suspicions:
        warn(" ".join(suspicions))
    models = {"independent": bind(independent), "dependent": bind(dependent)}
    result = run(models, [{"table": counts}], settings, Comparison)[0]
    shape = " by ".join(map(str, counts.shape))
    result._subject = f"One multinomial sample of {counts.sum():,}, in {shape} cells."
    for suspicion in suspicions:
        result.notes.append(suspicion)
    rows, others = ([str(label) for label in axis] for axis in frame.axes)
    cells = [", ".join(pair) for pair in itertools.product(rows, others)]
    result._labels = {"rows": rows, "columns": others, "cells": cells}
    return result
