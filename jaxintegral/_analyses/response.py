"""A formula's response with its trials, and the offsets of its rate, checked against the family."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxintegral._analyses import columns, labels
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.formulas import Formula
from jaxintegral._analyses.tables import finite
from jaxintegral._errors import DataError, ModelError, listed
from jaxintegral._laws.categorical import MOST_CATEGORIES

_BINARY = (
    "For counts of successes, name the column of trials with trials=. For labels, say which is a "
    "success, as in \"I(y == 'yes') ~ x\"."
)

Values = Mapping[str, pd.DataFrame]  # by expression


@dataclass(frozen=True)
class CodedResponse:
    y: np.ndarray
    trials: np.ndarray | None = None
    success: object = None  # the label that counts as 1, if the response has labels
    categories: tuple[object, ...] = ()  # the label of each code, under a family of categories


def check_family(formula: Formula, family: str) -> None:
    """Refuse trials and offsets where the family has no use for them."""
    paired = formula.response.startswith("cbind(")
    kind = FAMILIES[family].kind
    if family == "beta_binomial" and not (paired or formula.trials):
        raise ModelError(
            "family='beta_binomial' needs several trials in a row. Name their column with trials=, "
            "or write the response as cbind(successes, failures)."
        )
    if (paired or formula.trials) and kind != "trials":
        given = "A response cbind(successes, failures), like trials=," if paired else "trials="
        raise ModelError(
            f"{given} needs family='binomial', 'probit' or 'beta_binomial', but the family is "
            f"{family!r}."
        )
    if paired and formula.trials:
        raise ModelError("cbind(successes, failures) and trials= both give the trials. Use one.")
    if (formula.offsets or formula.exposure) and kind != "counts" and family != "gamma":
        advice = " Subtract an offset from the response, as in 'I(y - t) ~ x'."
        raise ModelError(
            "An offset, like exposure=, needs family='poisson' or another with a log link, but the "
            f"family is {family!r}.{advice * FAMILIES[family].has_sigma}"
        )


def _counts(column: pd.Series, subject: str, advice: str = "Convert it to numbers.") -> pd.Series:
    numbers = finite(column, subject, advice)
    columns.check_counts(numbers, subject)
    return numbers


def read_trials(formula: Formula, values: Values) -> np.ndarray | None:
    """From `trials=`, or from a response cbind(successes, failures) that is among the `values`."""
    if formula.trials:
        subject = f"The number of trials {formula.trials!r}"
        trials = _counts(values[formula.trials].iloc[:, 0], subject)
    elif formula.response in values and values[formula.response].shape[1] == 2:
        subject, pair = f"The response {formula.response!r}", values[formula.response]
        trials = _counts(pair.iloc[:, 0], subject) + _counts(pair.iloc[:, 1], subject)
    else:
        return None
    columns.refuse(trials[trials == 0], subject, "gives no trial", "Remove those rows.")
    return trials.to_numpy(np.int64)


def read_offsets(formula: Formula, values: Values) -> dict[str, np.ndarray]:
    """What is added to the log rate, by the expression of an offset or the name of the exposure."""
    offsets = {name: finite(values[name].iloc[:, 0], repr(name)) for name in formula.offsets}
    if formula.exposure:
        subject = f"The exposure {formula.exposure!r}"
        exposure = finite(values[formula.exposure].iloc[:, 0], subject)
        advice = "Give the exposure itself, not its logarithm, and remove rows without any."
        columns.refuse(exposure[exposure <= 0], subject, "is not positive", advice)
        offsets[formula.exposure] = np.log(exposure)
    return {name: offset.to_numpy() for name, offset in offsets.items()}


def _labelled(column: pd.Series, subject: str) -> CodedResponse:
    """As in R, the success is the second level: in the declared order, or else the alphabet's."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.tolist()
    else:
        levels = sorted(column.unique(), key=lambda label: (labels.spelling(label), repr(label)))
    if len(levels) == 1:
        raise DataError(f"{subject} is constant: every row is {levels[0]!r}.")
    if len(levels) > 2:
        raise DataError(f"{subject} has the labels {listed(levels, 6)}, not two. {_BINARY}")
    return CodedResponse((column == levels[1]).to_numpy(float), success=levels[1])


def _binomial(column: pd.Series, trials: np.ndarray | None, subject: str) -> CodedResponse:
    if trials is not None:
        y = finite(column, subject)
        advice = "With trials, it counts the successes: multiply a proportion by them."
        columns.refuse(y[(y < 0) | (y % 1 > 0)], subject, "is negative or fractional", advice)
        columns.refuse(y[y > trials], subject, "exceeds the trials", "Mend those rows.")
    elif columns.is_numeric(column) or columns.is_binary(column):
        y = finite(column, subject)
        columns.refuse(y[~y.isin([0.0, 1.0])], subject, "is neither 0 nor 1", _BINARY)
    else:
        return _labelled(column, subject)
    if not y.any() or (y == (1 if trials is None else trials)).all():
        outcome = "success" if y.any() else "failure"
        raise DataError(
            f"{subject} is constant: every trial is a {outcome}, so no term can explain it."
        )
    return CodedResponse(y.to_numpy(), trials)


def _categories(column: pd.Series, subject: str, ordered: bool) -> CodedResponse:
    """Without an order the most frequent comes first, so that the labels change nothing."""
    counts = column.value_counts(sort=False)
    if len(counts) == 1:
        raise DataError(f"{subject} is constant: every row is {counts.index.tolist()[0]!r}.")
    if len(counts) > min(MOST_CATEGORIES, max(len(column) // 2, 2)):
        raise DataError(
            f"{subject} has {len(counts)} categories in {len(column)} rows. Merge some, or choose "
            "a family of measurements or counts."
        )
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        levels = column.cat.categories.tolist()
    elif columns.is_numeric(column.astype(object)):
        levels = sorted(counts.index.tolist())
    elif ordered and len(counts) > 2:
        raise DataError(
            f"{subject} has the labels {listed(counts.index.tolist(), 6)}, whose order is not "
            "known. Declare it, as in pd.Categorical(column, [lowest, ..., highest], ordered=True)."
        )
    else:
        levels = sorted(counts.index.tolist(), key=lambda x: (labels.spelling(x), repr(x)))
    if not ordered:
        levels.sort(key=lambda level: -counts.loc[level])
    codes = column.astype(object).map({level: code for code, level in enumerate(levels)}.get)
    return CodedResponse(codes.to_numpy(float), categories=tuple(levels))


def read_response(formula: Formula, values: Values, family: str) -> CodedResponse:
    subject, table = f"The response {formula.response!r}", values[formula.response]
    if table.shape[1] != (2 if formula.response.startswith("cbind(") else 1):
        raise ModelError(
            f"{subject} must be one column, or cbind(successes, failures), but gives "
            f"{table.shape[1]}."
        )
    column = table.iloc[:, 0]
    kind, (low, high) = FAMILIES[family].kind, FAMILIES[family].support
    if kind == "trials":
        return _binomial(column, read_trials(formula, values), subject)
    if kind == "categories":
        return _categories(column, subject, ordered=family == "ordinal")
    advice = "Convert it to numbers."
    if column.nunique() == 2:
        advice = "For two labels, use select_variables with family='binomial'."
    if kind == "measurements":
        y = finite(column, subject, advice)
        fault = "is not positive" if high == np.inf else "is not strictly between 0 and 1"
        remedy = f"family={family!r} gives such rows no density. Choose another, or mend them."
        columns.refuse(y[(y <= low) | (y >= high)], subject, fault, remedy)
        columns.check_spread(y, subject)
    elif not (y := _counts(column, subject, advice)).any():
        raise DataError(f"{subject} is constant: every count is 0, so no term can explain it.")
    return CodedResponse(y.to_numpy())
