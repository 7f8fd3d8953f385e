"""The columns of a formula's fixed terms, and the way back to the user's units.

Compact sets are boxes, so they depend a little on coordinates. These are fixed by the data alone:
no label, unit, origin or order of rows has a say.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.fft

from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.formulas import Formula, Term, term_name
from jaxintegral._analyses.frames import Factor, Numeric, Variables
from jaxintegral._analyses.term_count import MOST_COEFFICIENTS
from jaxintegral._errors import DataError, ModelError, listed
from jaxintegral._hypotheses.sets import combined

INTERCEPT = "Intercept"
_COLLINEAR = 1e-7  # the smallest singular value of columns of unit length, relative to the largest


@dataclass(frozen=True)
class FixedTerms:
    """The largest model's design, without the intercept."""

    x: np.ndarray
    owners: np.ndarray  # the term of each column
    column_names: list[str]
    to_user: pd.DataFrame  # (the user's coefficient, the intercept and then the columns)
    to_reported: np.ndarray  # the same, where the covariates of interactions count from their means


def contrasts(levels: int) -> np.ndarray:
    """Orthonormal columns that sum to zero.

    They are cosines, which at most change sign when the levels are reversed. So mirroring the
    response of a balanced design mirrors its boxes.
    """
    cosines = scipy.fft.dct(np.eye(levels), norm="ortho", axis=0)[1:].T
    return np.where(np.abs(cosines) > 1e-14, cosines, 0.0)


def row_products(blocks: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), blocks
    )


def _without(formula: Formula, term: Term, names: Iterable[str]) -> Term | None:
    return formula.find(set(term) - set(names))


def labels(term: Term, variables: Variables) -> list[str]:
    parts = []
    for name in term:
        predictor = variables.predictors[name]
        if isinstance(predictor, Numeric):
            parts.append(predictor.labels)
        else:
            parts.append([f"{name}[{level}]" for level in predictor.levels])
    return [":".join(cell) or INTERCEPT for cell in itertools.product(*parts)]


def _column_names(term: Term, variables: Variables, count: int) -> list[str]:
    if all(isinstance(variables.predictors[name], Numeric) for name in term):
        return labels(term, variables)
    return [f"{term_name(term)}, contrast {number + 1}" for number in range(count)]


def _code_term(
    formula: Formula, term: Term, variables: Variables
) -> tuple[np.ndarray, dict[Term, np.ndarray], np.ndarray | float]:
    """A term's columns, what their coefficients add to each user's term, and the means taken off.

    As in R, a variable is centred or reduced to contrasts where the formula holds the term without
    it, since only then does the model stay the same.
    """
    blocks, maps, means = [], [], {}
    for name in term:
        predictor = variables.predictors[name]
        reduced = _without(formula, term, [name]) is not None
        if isinstance(predictor, Factor):
            levels = len(predictor.levels)
            maps.append(contrasts(levels) if reduced else np.eye(levels))
            blocks.append(maps[-1][predictor.codes])
        else:
            if reduced:
                means[name] = variables.mean(predictor.values)
            maps.append(np.eye(predictor.values.shape[1]))
            blocks.append(predictor.values - means.get(name, 0.0))
    design, shares, centre = row_products(blocks), {}, np.zeros(1)
    # Multiply out the product of (x - mean): each choice of means falls to a lower term.
    for count in range(len(means) + 1):
        for removed in itertools.combinations(means, count):
            if (lower := _without(formula, term, removed)) is None:
                margin = term_name(tuple(name for name in term if name not in removed))
                raise ModelError(f"The term {term_name(term)!r} needs {margin!r} in the formula.")
            parts = [
                -means[n][None] if n in removed else m for n, m in zip(term, maps, strict=True)
            ]
            share = functools.reduce(np.kron, parts).reshape(*map(len, parts), -1)
            axes = [term.index(name) for name in (*lower, *removed)]
            shares[lower] = share.transpose(*axes, len(term)).reshape(-1, design.shape[1])
    if any(isinstance(variables.predictors[name], Numeric) for name in term):
        # In a balanced design this is zero, and its rounding must not pass for a weight.
        centre = combined(variables.weights / variables.weights.sum(), design)
        design = design - centre
        shares[()] = shares.get((), 0.0) - centre[None]
    return design, shares, centre


def _empty_cell(term: Term, variables: Variables) -> str | None:
    predictors = {name: variables.predictors[name] for name in term}
    factors = {name: value for name, value in predictors.items() if isinstance(value, Factor)}
    seen = set(zip(*(factor.codes.tolist() for factor in factors.values()), strict=True))
    for cell in itertools.product(*(range(len(factor.levels)) for factor in factors.values())):
        if cell and cell not in seen:
            pairs = zip(factors.items(), cell, strict=True)
            return " and ".join(
                f"{name} = {factor.levels[code]!r}" for (name, factor), code in pairs
            )
    return None


def too_many_coefficients(count: int, limit: int, widest: Term) -> DataError:
    return DataError(
        f"The largest model has {count:,} coefficients, and the limit is {limit:,}. The term "
        f"{term_name(widest)!r} has the most. Remove terms, merge levels, or give a factor of many "
        "levels random effects: `compare_formulas` tests a term such as (1 | g)."
    )


def _check_rows(formula: Formula, variables: Variables, family: str) -> None:
    """Refuse too many coefficients before their columns are built."""

    def width(term: Term, name: str) -> int:
        predictor = variables.predictors[name]
        if isinstance(predictor, Numeric):
            return len(predictor.labels)
        return len(predictor.levels) - (_without(formula, term, [name]) is not None)

    count = 1 + sum(math.prod(width(t, name) for name in t) for t in formula.terms)
    scaled = not FAMILIES[family].is_discrete
    needed = count + scaled
    if variables.y.size < needed:
        raise DataError(
            f"{variables.y.size} rows are too few for the terms "
            f"{listed([term_name(term) for term in formula.terms] or ['1'], 8)}: the largest model "
            f"has {count} coefficients{' and a scale' * scaled}, so at least "
            f"{needed} rows are needed. Add rows, or remove terms or levels."
        )
    if count > MOST_COEFFICIENTS:
        widest = max(formula.terms, key=lambda term: math.prod(width(term, name) for name in term))
        raise too_many_coefficients(count, MOST_COEFFICIENTS, widest)


def _check_rank(formula: Formula, variables: Variables, x: np.ndarray, owners: np.ndarray) -> None:
    centred = x - x.mean(axis=0)
    centred /= np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    lengths = np.linalg.norm(centred, axis=0)
    _, values, vectors = np.linalg.svd(centred / np.maximum(lengths, 1e-6), full_matrices=False)
    lacking = vectors[values <= _COLLINEAR * max(values[0], 1.0)]
    if not len(lacking):
        return
    terms = [formula.terms[k] for k in np.unique(owners[np.abs(lacking).max(axis=0) > 1e-5])]
    for term in terms:
        if cell := _empty_cell(term, variables):
            raise DataError(
                f"No row has {cell}, so the term {term_name(term)!r} cannot be estimated. Remove "
                "the term, or merge levels."
            )
    raise DataError(
        f"The columns of {[term_name(term) for term in terms]} are collinear, with each other or "
        "with the intercept, so the data cannot tell their effects apart. Remove one of them."
    )


def design_matrix(formula: Formula, variables: Variables) -> np.ndarray:
    blocks = [_code_term(formula, term, variables)[0] for term in formula.terms]
    return np.hstack([np.zeros((variables.weights.size, 0)), *blocks])


def code_fixed_terms(formula: Formula, variables: Variables, family: str) -> FixedTerms:
    """The design of the largest model, once it is known to be estimable."""
    _check_rows(formula, variables, family)
    coded = [_code_term(formula, term, variables) for term in formula.terms]
    widths = np.array([design.shape[1] for design, *_ in coded], int)
    x = np.hstack([np.zeros((variables.weights.size, 0)), *(design for design, *_ in coded)])
    owners = np.repeat(np.arange(len(coded)), widths)
    if coded:
        _check_rank(formula, variables, x, owners)

    by_term = {term: labels(term, variables) for term in [(), *formula.terms]}
    rows = {
        term: np.zeros((len(term_labels), 1 + owners.size)) for term, term_labels in by_term.items()
    }
    rows[()][0, 0] = 1.0
    reported = {term: block.copy() for term, block in rows.items()}
    for place, (_, shares, _) in enumerate(coded):
        for term, share in shares.items():
            rows[term][:, 1 + np.flatnonzero(owners == place)] = share
        own, columns = formula.terms[place], 1 + np.flatnonzero(owners == place)
        reported[own][:, columns] = shares[own]
        reported[()][:, columns] = shares.get((), 0.0) if len(own) == 1 else -coded[place][2]
    slopes = [label for term in formula.terms for label in by_term[term]]
    intercept = f"({INTERCEPT})" if INTERCEPT in slopes else INTERCEPT
    index = pd.Index([intercept, *slopes], name="coefficient")
    names = [
        name
        for term, width in zip(formula.terms, widths, strict=True)
        for name in _column_names(term, variables, width)
    ]
    to_user, to_reported = (np.vstack(list(each.values())) for each in (rows, reported))
    return FixedTerms(x, owners, names, pd.DataFrame(to_user, index), to_reported)
