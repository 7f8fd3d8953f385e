"""The coordinates of a formula's models, and the way back to the user's units.

Compact sets are boxes, so they depend a little on coordinates. These are fixed by the data alone:
no label, unit, origin or order of rows has a say.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.fft

from jaxintegral._analyses import programs
from jaxintegral._analyses.formulas import Formula, Subset, Term, term_name
from jaxintegral._analyses.frames import Factor, Numeric, Variables
from jaxintegral._errors import DataError, ModelError
from jaxintegral._inputs.options import Program

INTERCEPT = "Intercept"
_COLLINEAR = 1e-7  # the smallest singular value of columns of unit length, relative to the largest


@dataclass(frozen=True)
class Coding:
    """The largest model's design. Its first coefficient is the intercept."""

    family: str
    response: str
    data: dict[str, Any]  # for the programs
    owners: np.ndarray  # the term of each coefficient after the intercept
    column_names: list[str]  # of those coefficients
    to_user: pd.DataFrame  # (the user's coefficient, the design's coefficient)
    squares: np.ndarray  # a root of the centred sums of squares of the columns and the response

    def _columns(self, subset: Subset) -> np.ndarray:
        return np.flatnonzero(np.isin(self.owners, subset))

    def program(self, subset: Subset) -> Program:
        common: dict[str, Any] = {"family": self.family, "use_jeffreys": self.family != "normal"}
        if "group" not in self.data:
            chosen = tuple(self._columns(subset).tolist())
            return programs.bind(programs.regression, columns=chosen, **common)
        return programs.bind(programs.group_means if subset else programs.common_mean, **common)

    def element_names(self, subset: Subset) -> list[str]:
        """Of a model's one vector site: a level for each mean, or a term for each coefficient."""
        if "group" in self.data:
            return [str(level) for level in self.data["levels"]]
        return [self.column_names[column] for column in self._columns(subset)]

    def log_fit(self, subset: Subset) -> float:
        """The largest normal log likelihood, up to a constant that all subsets share."""
        residuals = self.squares[:, -1]
        if subset:
            basis = np.linalg.qr(self.squares[:, self._columns(subset)])[0]
            residuals = residuals - basis @ (basis.T @ residuals)
        return -self.data["y"].size * np.log(np.linalg.norm(residuals) + 1e-300)

    def in_user_units(self, subset: Subset, points: np.ndarray) -> np.ndarray:
        """From one model's flat parameters, in which the scale comes last if there is one."""
        count = 1 + self._columns(subset).size
        coefficients = points[:, :count]
        if "group" in self.data and subset:
            intercept = coefficients.mean(axis=1, keepdims=True)
            coefficients = np.hstack([intercept, coefficients @ contrasts(count)])
        return coefficients @ self.to_user.to_numpy()[:, [0, *(1 + self._columns(subset))]].T


def contrasts(levels: int) -> np.ndarray:
    """Orthonormal columns that sum to zero.

    They are cosines, which at most change sign when the levels are reversed. So mirroring the
    response of a balanced design mirrors its boxes.
    """
    return scipy.fft.dct(np.eye(levels), norm="ortho", axis=0)[1:].T


def _row_products(blocks: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), blocks
    )


def _without(formula: Formula, term: Term, names: Any) -> Term | None:
    return formula.find(set(term) - set(names))


def _labels(term: Term, variables: Variables) -> list[str]:
    parts = [
        own.labels if isinstance(own, Numeric) else [f"{name}[{level}]" for level in own.levels]
        for name, own in ((name, variables.predictors[name]) for name in term)
    ]
    return [":".join(cell) or INTERCEPT for cell in itertools.product(*parts)]


def _column_names(term: Term, variables: Variables, count: int) -> list[str]:
    if all(isinstance(variables.predictors[name], Numeric) for name in term):
        return _labels(term, variables)
    return [f"{term_name(term)}, contrast {number + 1}" for number in range(count)]


def _code_term(
    formula: Formula, term: Term, variables: Variables
) -> tuple[np.ndarray, dict[Term, np.ndarray]]:
    """A term's columns, and what their coefficients add to the user's, by the user's term.

    As in R, a variable is centred or reduced to contrasts where the formula holds the term without
    it, since only then does the model stay the same.
    """
    blocks, maps, means = [], [], {}
    for name in term:
        own, reduced = variables.predictors[name], _without(formula, term, [name]) is not None
        if isinstance(own, Factor):
            maps.append(contrasts(len(own.levels)) if reduced else np.eye(len(own.levels)))
            blocks.append(maps[-1][own.codes])
        else:
            if reduced:
                means[name] = own.values.mean(axis=0)
            maps.append(np.eye(own.values.shape[1]))
            blocks.append(own.values - means.get(name, 0.0))
    design, shares = _row_products(blocks), {}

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
        centre = design.mean(axis=0)
        design, shares[()] = design - centre, shares.get((), 0.0) - centre[None]
    return design, shares


def _empty_cell(term: Term, variables: Variables) -> str | None:
    factors = {n: own for n in term if isinstance(own := variables.predictors[n], Factor)}
    seen = set(zip(*(own.codes.tolist() for own in factors.values()), strict=True))
    for cell in itertools.product(*(range(len(own.levels)) for own in factors.values())):
        if cell and cell not in seen:
            pairs = zip(factors.items(), cell, strict=True)
            return " and ".join(f"{name} = {own.levels[code]!r}" for (name, own), code in pairs)
    return None


def _check_rows(formula: Formula, variables: Variables, family: str) -> None:
    """Refuse too many coefficients before their columns are built."""

    def width(term: Term, name: str) -> int:
        own = variables.predictors[name]
        if isinstance(own, Numeric):
            return len(own.labels)
        return len(own.levels) - (_without(formula, term, [name]) is not None)

    count = 1 + sum(np.prod([float(width(t, name)) for name in t]) for t in formula.terms)
    if variables.y.size < count + (family == "normal"):
        raise DataError(
            f"{variables.y.size} rows are too few for the terms "
            f"{[term_name(term) for term in formula.terms]}: the largest model has {count:.0f} "
            f"coefficients{' and a scale' * (family == 'normal')}, and needs a row for each. Add "
            "rows, or remove terms or levels."
        )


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


def code(formula: Formula, variables: Variables, family: str) -> Coding:
    """The design of the largest model, once it is known to be estimable."""
    _check_rows(formula, variables, family)
    coded = [_code_term(formula, term, variables) for term in formula.terms]
    x = np.hstack([design for design, _ in coded])
    owners = np.repeat(np.arange(len(coded)), [design.shape[1] for design, _ in coded])
    _check_rank(formula, variables, x, owners)

    labels = {term: _labels(term, variables) for term in [(), *formula.terms]}
    rows = {term: np.zeros((len(own), 1 + owners.size)) for term, own in labels.items()}
    rows[()][0, 0] = 1.0
    for place, (_, shares) in enumerate(coded):
        for term, share in shares.items():
            rows[term][:, 1 + np.flatnonzero(owners == place)] = share
    index = pd.Index(list(itertools.chain(*labels.values())), name="coefficient")
    to_user = pd.DataFrame(np.vstack(list(rows.values())), index)

    first, *others = variables.predictors.values()
    if isinstance(first, Factor) and not others:
        data = {"y": variables.y, "group": first.codes, "levels": first.levels}
    else:
        terms = [term_name(formula.terms[place]) for place in owners]
        data = {"y": variables.y, "x": x, "terms": terms}
    names = [
        name
        for term, (design, _) in zip(formula.terms, coded, strict=True)
        for name in _column_names(term, variables, design.shape[1])
    ]
    table = np.column_stack([x, variables.y])
    squares = np.asarray(np.linalg.qr(table - table.mean(axis=0), mode="r"))
    return Coding(family, formula.response, data, owners, names, to_user, squares)
