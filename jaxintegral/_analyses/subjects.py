"""Repeated measures: who the subjects are, what varies within them, and the effects that follow."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxintegral._analyses.effects import groups_of
from jaxintegral._analyses.formulas import RandomTerm, Term, term_name
from jaxintegral._analyses.frames import Factor, Variables
from jaxintegral._errors import DataError


class Subjects:
    """The design, as `subject=` and `between=` have it read."""

    def __init__(self, variables: Variables) -> None:
        formula = variables.formula
        assert formula.subject is not None
        self._variables, self._formula = variables, formula
        self._group: Term = (formula.subject,)
        for name in formula.between:
            if self._count((*self._group, name)) > self._count(self._group):
                self._group += (name,)
        codes = groups_of(self._group, variables).codes
        # For each factor, the number of subjects who have rows at more than one of its levels.
        self._varying = {
            name: int((pd.Series(factor.codes).groupby(codes).nunique() > 1).sum())
            for name, factor in variables.predictors.items()
            if isinstance(factor, Factor)
        }

    def _count(self, group: Term) -> int:
        return len(groups_of(group, self._variables).levels)

    def _check(self) -> None:
        subjects, name = groups_of(self._group, self._variables), term_name(self._group)
        if len(subjects.levels) == 1:
            raise DataError(
                f"The subject column {name!r} is constant: every row has {subjects.levels[0]!r}. "
                "For a single subject, leave subject= out."
            )
        if len(subjects.levels) == subjects.codes.size:
            raise DataError(
                f"Every subject of {name!r} has one row, so no measure is repeated. Leave subject= "
                "out, or give the frame in long form, with a row for each measurement."
            )

    def _strata(self) -> Iterator[Term]:
        """Each set of within-subject factors that some term holds, the smallest first."""
        within = [name for name, count in self._varying.items() if count]
        for size in range(len(within) + 1):
            for factors in itertools.combinations(within, size):
                if any(set(factors) <= set(term) for term in self._formula.terms):
                    yield factors

    def random_terms(self) -> list[RandomTerm]:
        """Effects for the subject, and for the subject by each stratum that has cells of its own.

        The noise stands for a lone factor with one row in each cell. It cannot for an interaction,
        since it is also a floor under the main effects' errors, which may be smaller.
        """
        self._check()
        written = [term.group for term in self._formula.random if () in term.terms]
        taken = [groups_of(group, self._variables).codes for group in written]
        random = []
        for factors in self._strata():
            cells = groups_of((*self._group, *factors), self._variables).codes
            is_noise = len(factors) == 1 and cells.max() + 1 == cells.size
            if not is_noise and not any(np.array_equal(cells, codes) for codes in taken):
                random.append(RandomTerm(((),), (*self._group, *factors), within=factors))
            taken.append(cells)
        return random

    def describe(self) -> str:
        count, subject = self._count(self._group), repr(self._group[0])
        if apart := self._group[1:]:
            subject += f" within {' and '.join(map(repr, apart))}"
        within = [
            repr(name) if some == count else f"{name!r} (in {some:,} of them)"
            for name, some in self._varying.items()
            if some
        ]
        between = [repr(name) for name, some in self._varying.items() if not some]
        roles = {"within": within, "between": between}
        told = [f"{role} subjects: {', '.join(names)}" for role, names in roles.items() if names]
        text = f"Design, by {subject}: {'; '.join([f'{count:,} subjects', *told])}."
        if within and not self._formula.between:
            text += " If different subjects share a label, name their factor in between=."
        return text
