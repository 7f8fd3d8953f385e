"""Analysis of variance and variable selection: comparisons among subsets of a formula's terms."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxintegral._analyses import formulas, frames
from jaxintegral._analyses.coding import code
from jaxintegral._analyses.selection import Selection
from jaxintegral._compare import run
from jaxintegral._options import Options


def _select(
    text: str, frame: Any, family: str, keep: Any, factors: bool, options: Options
) -> Selection:
    formula = formulas.parse(text, frames.column_names(frame))
    subsets = formulas.subsets(formula, formulas.kept_terms(formula, keep))
    variables = frames.read_variables(formula, frame, family, factors)
    coding = code(formula, variables, family)
    models = {name: coding.program(subset) for name, subset in subsets.items()}
    holds = np.array([[k in s for k in range(len(formula.terms))] for s in subsets.values()])
    result = run(models, [coding.data], options, Selection)[0]
    result.rows_dropped = variables.dropped
    result.describe_terms(
        list(map(formulas.term_name, formula.terms)), list(subsets.values()), holds, coding
    )
    return result


def anova(formula: str, frame: Any, **options: Any) -> Selection:
    """Which factors and interactions move the mean of a normal response?"""
    return _select(formula, frame, "normal", (), True, Options.from_keywords(options))


def select_variables(
    formula: str,
    frame: Any,
    *,
    family: str = "normal",
    keep: str | Iterable[str] = (),
    **options: Any,
) -> Selection:
    """Which of a formula's terms belong in a regression?"""
    return _select(formula, frame, family, keep, False, Options.from_keywords(options))
