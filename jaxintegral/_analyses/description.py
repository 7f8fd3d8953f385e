"""What a formula analysis took the data for, in words, and its doubts about them."""

from collections.abc import Collection

import numpy as np

from jaxintegral._analyses import columns
from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.frames import Factor, Numeric, Variables
from jaxintegral._analyses.subjects import Subjects
from jaxintegral._errors import listed, name_rows, warn
from jaxintegral._numerics.leverage import about_far_rows, far_rows
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.findings import sentence
from jaxintegral._search.regression import distinct_rows

_LEVELS_SHOWN, _FACTORS_SHOWN = 12, 10


def _models(codings: list[Coding]) -> str:
    kinds = " and ".join(dict.fromkeys(FAMILIES[coding.family].words for coding in codings))
    formula, response = codings[0].formula, codings[0].variables.response
    text = f"{kinds[0].upper()}{kinds[1:]} models of {formula.response!r}"
    if response.success is not None:
        text += f", where {response.success!r} is a success"
    if any(coding.family == "ordinal" for coding in codings):
        text += f", in the order {' < '.join(map(repr, response.categories))}"
    elif response.categories:
        text += f", with logits against {response.categories[0]!r}"
    if response.trials is not None:
        text += f", in {response.trials.sum():,} trials"
    if formula.exposure:
        text += f", per unit of {formula.exposure!r}"
    return f"{text}."


def _levels(variables: Variables) -> list[str]:
    """In the order of their labels, which puts two spellings of one label side by side."""
    sentences = []
    for name, predictor in variables.predictors.items():
        if isinstance(predictor, Factor):
            numbers = all(isinstance(level, int | float) for level in predictor.levels)
            levels = sorted(
                predictor.levels, key=None if numbers else lambda v: str(v).strip().lower()
            )
            sentences.append(f"Levels of {name!r}: {listed(levels, _LEVELS_SHOWN)}.")
    if len(sentences) > _FACTORS_SHOWN:
        return [*sentences[:_FACTORS_SHOWN], f"And {len(sentences) - _FACTORS_SHOWN} more factors."]
    return sentences


def _days(variables: Variables) -> list[str]:
    covariates = variables.slopes | variables.predictors
    names = [name for name, covariate in covariates.items() if isinstance(covariate, Numeric)]
    names = [name for name in [variables.formula.response, *names] if name in variables.table]
    dated = [name for name in names if columns.is_dated(variables.table[name])]
    return [f"In days: {listed(dated, _FACTORS_SHOWN)}."] if dated else []


def _slopes(variables: Variables) -> list[str]:
    names = [name for name, values in variables.predictors.items() if isinstance(values, Numeric)]
    return [f"Covariates: {listed(names, _FACTORS_SHOWN)}."] * bool(names)


def _effects(codings: list[Coding]) -> list[str]:
    effects = [term for coding in codings for term in coding.effects]
    sizes = {term.grouping: len(term.groups.levels) for term in effects}
    if not effects:
        return []
    groups = ", ".join(f"{size:,} of {name!r}" for name, size in sizes.items())
    if len(codings) > 1:
        return [f"Groups: {groups}."]
    sentences = [f"Every model holds {' + '.join(map(str, effects))}. Groups: {groups}."]
    if any(term.stratum for term in effects):
        sentences.append("A subject's effects by a factor sum to zero over its levels.")
    return sentences


def far_rows_of(coding: Coding) -> np.ndarray:
    """A mask of the rows with far covariates, where the prior depends on them."""
    if not FAMILIES[coding.family].is_discrete:
        return np.zeros(coding.y.size, bool)
    distinct, places = distinct_rows(np.column_stack([np.ones(coding.y.size), coding.x]))
    return far_rows(distinct, np.bincount(places, coding.variables.weights))[places]


def _leverage_doubts(codings: list[Coding]) -> list[str]:
    far = np.any([far_rows_of(coding) for coding in codings], axis=0)
    in_frame = np.bincount(codings[0].variables.table.index[far])
    return [sentence(None, about_far_rows(name_rows(in_frame)))] if far.any() else []


def describe(result: Comparison, codings: list[Coding], names: Collection[str] = ()) -> None:
    """Complete the result of a formula analysis, whose models may have these names."""
    first, variables = codings[0], codings[0].variables
    sentences = [_models(codings), *_levels(variables), *_slopes(variables), *_days(variables)]
    sentences += _effects(codings)
    if "1" in names:
        sentences.append(f"The model '1' has only an intercept{' besides' * bool(first.effects)}.")
    design = [] if first.formula.subject is None else [Subjects(variables).describe()]
    result._reading, result.rows_dropped = [*design, " ".join(sentences)], variables.dropped
    result._add_doubts(_leverage_doubts(codings))


def warn_of_binary_response(coding: Coding) -> None:
    if FAMILIES[coding.family].has_sigma and columns.is_binary(coding.y):
        warn(
            f"The response {coding.response!r} holds only 0 and 1, but is modelled as "
            f"{coding.family}. For a logistic regression, pass family='binomial'."
        )
