"""Marginal means and slopes of a formula's model, as weights on its coefficients."""

import functools
import itertools
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.frames import Factor, Numeric, Variables
from jaxintegral._errors import ModelError, listed
from jaxintegral._hypotheses.sets import combined
from jaxintegral._hypotheses.text import Constraints, Parts, UnknownName, error_at, parse
from jaxintegral._results.terms import column_of

Choice = Mapping[str, int]  # by predictor: a factor's level, or a covariate's column for its slope
_INTERCEPT = ("Intercept", "intercept", "mean", "mu")
# A number that stands by itself: in no brackets or quotes, and no part of a name or a product.
_BARE_NUMBER = re.compile(
    r"\[[^\]]*\]|`[^`]*`|[*/]\s*[-+]?[\w.]+"
    r"|(?<![\w.])((?:(?<![\w)\]])-)?\d[\w.]*)(?![\w.]|\s*[*\w]|[-+]\d)"
)


def weights_of(coding: Coding, choice: Choice) -> np.ndarray:
    """On the intercept and the design's columns, on the scale of the linear predictor.

    The levels of other factors count equally, and other covariates stand at their means.
    """
    variables = coding.variables
    slopes = {name for name in choice if isinstance(variables.predictors[name], Numeric)}

    def along(name: str) -> np.ndarray:
        predictor = variables.predictors[name]
        if isinstance(predictor, Factor):
            count = len(predictor.levels)
            return np.eye(count)[choice[name]] if name in choice else np.full(count, 1.0 / count)
        units = np.eye(len(predictor.labels))
        return units[choice[name]] if name in choice else variables.mean(predictor.values)

    by_term = [
        functools.reduce(np.kron, [np.ones(1), *map(along, term)]) * (slopes <= set(term))
        for term in [(), *coding.formula.terms]
    ]
    return combined(np.concatenate(by_term), coding.to_user.to_numpy())


def factors_of(variables: Variables) -> dict[str, Factor]:
    return {name: v for name, v in variables.predictors.items() if isinstance(v, Factor)}


def sorted_levels(variables: Variables, name: str, declared: bool = True) -> list[int]:
    """The codes of a factor's levels, sorted by label unless its column has `declared` an order."""
    levels = factors_of(variables)[name].levels
    dtype = variables.evaluated[name].values.dtypes.iloc[0]
    if declared and isinstance(dtype, pd.CategoricalDtype):
        return sorted(range(len(levels)), key=lambda code: dtype.categories.get_loc(levels[code]))
    numbers = all(isinstance(level, int | float) for level in levels)
    return sorted(
        range(len(levels)), key=lambda code: levels[code] if numbers else str(levels[code])
    )


def factors_in(variables: Variables, term: object) -> list[str]:
    """The predictors of a term of factors, such as "a" or "a:b"."""
    factors = factors_of(variables)
    known = {column_of(name): name for name in factors} | {name: name for name in factors}
    text = str(term)
    parts = [text] if text in known else [part.strip(" `") for part in re.split("[:*]", text)]
    if all(part in known for part in parts) and len(set(parts)) == len(parts):
        return [known[part] for part in parts]
    raise ModelError(
        f"term must be a factor or an interaction of factors, but is {term!r}. The factors are "
        f"{listed(list(factors), 12) or 'none'}; write C(x) in the formula to make x one."
    )


def cells_of(variables: Variables, names: list[str]) -> dict[str, Choice]:
    """Every combination of some factors' levels, by its label."""
    factors = factors_of(variables)
    cells: dict[str, Choice] = {}
    for codes in itertools.product(*(sorted_levels(variables, name) for name in names)):
        choice = dict(zip(names, codes, strict=True))
        cells[":".join(str(factors[name].levels[code]) for name, code in choice.items())] = choice
    return cells


class Terms:
    """The `Vocabulary` of a formula. Its coordinates are the intercept and the design's columns."""

    def __init__(self, coding: Coding) -> None:
        self._coding, self.size = coding, 1 + coding.owners.size
        predictors = coding.variables.predictors
        self._predictors = {column_of(name): name for name in predictors}
        self._predictors |= {name: name for name in predictors}
        self.named: set[tuple[str, ...]] = set()  # the predictors of each name that was read
        self._bare: dict[str, list[tuple[str, int]]] = {}
        for name, predictor in predictors.items():
            if isinstance(predictor, Factor):
                labels = list(map(str, predictor.levels))
            else:
                labels = [name] if len(predictor.labels) == 1 else predictor.labels
            for place, label in enumerate(labels):
                self._bare.setdefault(label, []).append((name, place))
        self.spellings = [*self._predictors, *self._bare]

    def _as_level(self, number: str | None) -> str | None:
        """How to spell the level that looks like this number, if there is one."""
        for name, factor in factors_of(self._coding.variables).items():
            if any(number in (str(k), isinstance(k, float) and f"{k:g}") for k in factor.levels):
                return f"{column_of(name)}[{number}]"
        return None

    def read(self, text: str) -> Constraints:
        """The constraints of a text, unless a number in it could as well be a level.

        It could not if that reading fails, says nothing, or holds a contrast against a mean.
        """
        written = parse(text, self)
        doubtful = [m for m in _BARE_NUMBER.finditer(text) if self._as_level(m[1])]
        try:
            other = parse(_BARE_NUMBER.sub(lambda m: self._as_level(m[1]) or m[0], text), self)
        except ModelError:
            return written
        ours, theirs = (np.vstack([each.equal, each.above]) for each in (written, other))
        plausible = np.count_nonzero(theirs[:, 0]) <= np.count_nonzero(ours[:, 0])
        if doubtful and plausible and theirs.any(axis=1).all():
            number = doubtful[0][1]
            raise error_at(
                text,
                doubtful[0].start(),
                f"has {number}, which could be a level or a number. Write "
                f"{self._as_level(number)} for the level, or {number} * 1 for the number.",
            )
        return written

    def _indexed(self, word: str, index: str) -> tuple[str, int]:
        if f"{word}[{index}]" in self._bare:
            return self._bare[f"{word}[{index}]"][0]
        if word not in self._predictors:
            raise self._unknown(word)
        name, index = self._predictors[word], index.strip("'\"`")
        predictor = self._coding.variables.predictors[name]
        if not isinstance(predictor, Factor):
            raise UnknownName(f"gives a level of {word!r}, which is numeric.")
        for code, level in enumerate(predictor.levels):
            if index == str(level) or (isinstance(level, float) and index == f"{level:g}"):
                return name, code
        levels = listed(sorted(map(str, predictor.levels)), 12)
        raise UnknownName(f"has the unknown level {index!r}. Those of {word!r} are {levels}.")

    def _unknown(self, word: str) -> UnknownName:
        names = listed([*sorted(self._bare), _INTERCEPT[0]], 24)
        return UnknownName(f"has the unknown name {word!r}. The levels and slopes are {names}.")

    def _part(self, word: str, index: str | None) -> tuple[str, int]:
        if index is not None:
            return self._indexed(word, index)
        meanings = self._bare.get(word, [])
        if len(meanings) > 1:
            owners = listed([name for name, _ in meanings])
            raise UnknownName(
                f"has {word!r}, which belongs to {owners}. Write it as factor[{word}]."
            )
        if not meanings and word in self._predictors:
            raise UnknownName(f"names the whole of {word!r}. Name a part of it, as {word}[level].")
        if not meanings:
            raise self._unknown(word)
        return meanings[0]

    def weights(self, parts: Parts) -> np.ndarray:
        word, index = parts[0]
        if len(parts) == 1 and index is None and word in _INTERCEPT and word not in self.spellings:
            if word.lower() == "intercept":  # where the covariates are zero, as in `coefficients`
                return np.append(self._coding.to_user.iloc[0], 0.0)
            return np.append(weights_of(self._coding, {}), 0.0)
        choice = dict(self._part(*part) for part in parts)
        self.named.add(tuple(choice))
        if len(choice) < len(parts):
            raise UnknownName("has a cell that names one predictor twice.")
        if not (weights := weights_of(self._coding, choice)).any():
            raise UnknownName("names a product that is no term of the formula.")
        return np.append(weights, 0.0)
