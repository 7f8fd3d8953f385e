"""The groups and covariates of a formula's random terms."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.fixed_terms import contrasts, row_products
from jaxintegral._analyses.formulas import Formula, RandomTerm, Term, term_name
from jaxintegral._analyses.frames import Factor, Numeric, Variables
from jaxintegral._errors import DataError, ModelError, counted

MOST_CORRELATED = 8  # columns of one term, which then has 28 correlations


@dataclass(frozen=True)
class Stratum:
    """A subject's effects on some cells, as a sum of contrasts that share one scale.

    Each row's squared contrasts add up to one, so tau^2 is the variance that a row gains.
    """

    subject: str  # the name of the grouping
    subjects: np.ndarray  # of each row
    contrasts: np.ndarray  # (row, contrast)


@dataclass(frozen=True)
class CodedEffects:
    """Each group's effects on some columns. If there are several, they are correlated."""

    grouping: str
    groups: Factor
    columns: list[str]  # "1" is the intercept
    z: np.ndarray  # (row, column)
    stratum: Stratum | None = None  # if the groups are cells, whose effects sum to zero
    # For each column, the columns of single variables whose product it is, by their names.
    factors: Sequence[Mapping[str, np.ndarray]] = ()

    @property
    def names(self) -> list[str]:
        return [f"{column}|{self.grouping}" for column in self.columns]

    def at(self, variables: Variables, choice: Mapping[str, int]) -> list[float]:
        """Each column in a cell, where other factors' levels count equally."""

        def typical(name: str, column: np.ndarray) -> float:
            variable = variables.predictors[name] if name in choice else variables.slopes[name]
            if isinstance(variable, Numeric):
                return float(variables.mean(column))
            by_level = np.bincount(variable.codes, column) / np.bincount(variable.codes)
            return by_level[choice[name]] if name in choice else by_level.mean()

        return [math.prod(itertools.starmap(typical, each.items())) for each in self.factors]

    def __str__(self) -> str:
        start = "" if self.columns[0] == "1" else "0 + "
        return f"({start}{' + '.join(self.columns)} | {self.grouping})"


def _cells(factors: list[Factor]) -> Factor:
    """The combinations that occur, in order of appearance. So equal partitions get equal codes."""
    codes, cells = pd.MultiIndex.from_arrays([factor.codes for factor in factors]).factorize()
    levels = [
        [factor.levels[code] for factor, code in zip(factors, cell, strict=True)] for cell in cells
    ]
    labels = [parts[0] if len(parts) == 1 else ":".join(map(str, parts)) for parts in levels]
    return Factor(codes, labels)


def groups_of(group: Term, variables: Variables) -> Factor:
    # What a subject is crossed with is a fixed factor.
    known: dict[str, Any] = variables.predictors | variables.groupings
    return _cells([known[name] for name in group])


def _covariate(
    name: str, reduced: bool, correlated: bool, variables: Variables
) -> tuple[np.ndarray, list[str]]:
    """A slope pivots at zero, as in lme4. Only a correlated margin makes its origin immaterial."""
    covariate = variables.slopes[name]
    if isinstance(covariate, Numeric):
        centred = covariate.values - variables.mean(covariate.values) * (reduced and correlated)
        total = variables.weights.sum()
        sd = np.sqrt(variables.mean(centred**2) * total / (total - 1))
        return centred / sd, covariate.labels
    count = len(covariate.levels)
    if count > MOST_CORRELATED:
        raise ModelError(
            f"The factor {name!r} has {count} levels, and the limit before a `|` is "
            f"{MOST_CORRELATED}. Give all its levels one scale, as in (1 | g) + (1 | g:{name})."
        )
    if not reduced:
        return np.eye(count)[covariate.codes], [f"{name}[{level}]" for level in covariate.levels]
    names = [name] if count == 2 else [f"{name}.{number}" for number in range(1, count)]
    return np.sqrt(count) * contrasts(count)[covariate.codes], names


def _stratum(random: RandomTerm, variables: Variables) -> Stratum:
    blocks = []
    for name in random.within:
        factor = variables.predictors[name]
        assert isinstance(factor, Factor)
        count = len(factor.levels)
        columns = np.sqrt(count / (count - 1)) * contrasts(count)
        blocks.append(np.where(np.abs(columns) < 1e-12, 0.0, columns)[factor.codes])
    subject = random.group[: -len(random.within)]
    return Stratum(term_name(subject), groups_of(subject, variables).codes, row_products(blocks))


def _code(random: RandomTerm, variables: Variables) -> CodedEffects:
    """As among the fixed terms, a factor is reduced to contrasts if its margin is there."""
    held = [set(term) for term in random.terms]
    blocks, names, factors = [], [], []
    for term in random.terms:
        parts = [
            _covariate(name, set(term) - {name} in held, random.correlated, variables)
            for name in term
        ]
        blocks.append(row_products([np.ones((variables.weights.size, 1)), *(z for z, _ in parts)]))
        cells = itertools.product(*(labels for _, labels in parts))
        names += [":".join(cell) or "1" for cell in cells]
        columns = itertools.product(*(z.T for z, _ in parts))
        factors += [dict(zip(term, each, strict=True)) for each in columns]
    groups = groups_of(random.group, variables)
    stratum = _stratum(random, variables) if random.within else None
    return CodedEffects(term_name(random.group), groups, names, np.hstack(blocks), stratum, factors)


def _is_noise(effects: CodedEffects, variables: Variables, family: str) -> bool:
    """Whether no group has more rows, or trials, than effects. Counts have no noise to confuse."""
    sizes = np.bincount(effects.groups.codes, variables.weights)
    return FAMILIES[family].kind != "counts" and sizes.max() <= len(effects.columns)


def _check(effects: CodedEffects, variables: Variables, family: str) -> None:
    if len(effects.groups.levels) == 1:
        raise DataError(
            f"The groups of {effects} are constant: every row has {effects.groups.levels[0]!r}. "
            "Random effects need at least two groups."
        )
    if effects.stratum is None and _is_noise(effects, variables, family):
        advice = "Remove the term" if len(effects.columns) == 1 else "Remove a slope"
        raise DataError(
            f"No group of {effects} has more than {counted(len(effects.columns), 'row')}, so its "
            f"effects cannot be told from the noise. {advice}."
        )


def _separately(effects: CodedEffects) -> list[CodedEffects]:
    return [
        replace(
            effects, columns=[column], z=effects.z[:, [place]], factors=[effects.factors[place]]
        )
        for place, column in enumerate(effects.columns)
    ]


def code_effects(formula: Formula, variables: Variables) -> list[CodedEffects]:
    """The formula's random terms, with `(x || g)` as two."""
    coded = []
    for random in dict.fromkeys(formula.random):
        effects = _code(random, variables)
        coded += [effects] if random.correlated else _separately(effects)
    return coded


def check_effects(formula: Formula, variables: Variables, family: str) -> None:
    if formula.random and family == "categorical":
        raise ModelError(
            "Random terms add to one predictor, and family='categorical' has one for each "
            "category. Use 'ordinal' if the categories have an order, or make the groups a fixed "
            "factor."
        )
    seen = set()
    for random in dict.fromkeys(formula.random):
        effects = _code(random, variables)
        _check(effects, variables, family)
        if random.correlated and len(effects.columns) > MOST_CORRELATED:
            raise ModelError(
                f"{effects} has {len(effects.columns)} correlated effects, and the limit is "
                f"{MOST_CORRELATED}. Write || for independent ones."
            )
        for term in random.terms:
            if (key := (frozenset(term), frozenset(random.group))) in seen:
                raise ModelError(
                    f"The formula has the effects of {term_name(term) or 'the intercept'} by "
                    f"{effects.grouping!r} twice. Note that (x | g) holds (1 | g); a slope alone "
                    "is (0 + x | g)."
                )
            seen.add(key)
