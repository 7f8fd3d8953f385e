"""One formula's model, as the programs of hypotheses on it."""

import functools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxintegral._analyses import frames, programs
from jaxintegral._analyses.coding import Coding, code
from jaxintegral._analyses.description import describe, warn_of_binary_response
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.fixed_terms import contrasts
from jaxintegral._analyses.formula_sets import FormulaComparison
from jaxintegral._analyses.formulas import Formula, is_lookup, term_name
from jaxintegral._analyses.subjects import Subjects
from jaxintegral._errors import listed
from jaxintegral._hypotheses.program import Restriction, TrainedSite
from jaxintegral._hypotheses.sets import LinearSet, combined, linear_set
from jaxintegral._hypotheses.text import Constraints, error_at
from jaxintegral._inputs.checks import check_choice
from jaxintegral._inputs.options import Program


class RestrictedFormula:
    def __init__(self, formula: Formula, frame: object, family: str, text: str = "") -> None:
        """Numbers that look like levels are so, as in `anova`, unless `text` names their slope."""
        check_choice("family", family, *FAMILIES)
        plain = (name for name in formula.predictors if is_lookup(formula.factors[name]))
        unnamed = (
            name for name in plain if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
        )
        formula = replace(formula, maybe_levels=tuple(unnamed))
        variables = frames.read_variables(formula, frame, family, all_factors=False)
        if formula.subject is not None:
            formula = replace(
                formula, random=[*Subjects(variables).random_terms(), *formula.random]
            )
        self.coding: Coding = code(formula, variables, family)
        self.coding.check_size()
        self._whole = self.coding
        warn_of_binary_response(self.coding)
        self._each = FAMILIES[family].predictors(self.coding.layout.categories)

    def leave_out_interactions_of(self, names: Collection[str]) -> None:
        """Marginal means are tested as a main effect is; the random terms stay.

        With the interaction left in, the factor for the means would grow with its coefficients.
        """
        formula = self._whole.formula
        containing = {
            k for name in names if (name,) in formula.terms for k in formula.terms if name in k
        }
        terms = [term for term in formula.terms if len(term) == 1 or term not in containing]
        self.coding = code(replace(formula, terms=terms), self._whole.variables, self._whole.family)

    @functools.cached_property
    def _sites(self) -> tuple[list[TrainedSite], np.ndarray]:
        """The program's coefficients, and the matrix from those to the design's."""
        count, each = 1 + self.coding.owners.size, self._each
        if "group" in self.coding.data:
            from_means = np.vstack([np.full(count, 1.0 / count), contrasts(count).T])
            return [TrainedSite("mu", (count, *each))], from_means
        slopes = [TrainedSite("beta", (count - 1, *each))] * (count > 1)
        return [TrainedSite("intercept", each), *slopes], np.eye(count)

    def _on_sites(self, rows: np.ndarray) -> np.ndarray:
        """An equality holds for each logit of a categorical response."""
        matrix, logits = self._sites[1], math.prod(self._each)
        weights = combined(rows[:, :-1], matrix)
        return np.column_stack([np.kron(weights, np.eye(logits)), np.repeat(rows[:, -1], logits)])

    def points(self, text: str, constraints: Constraints) -> LinearSet:
        """From constraints on the intercept and the design's columns."""
        logits = math.prod(self._each)
        if logits > 1 and constraints.above_places:
            problem = "orders means, but a categorical response has several. Try family='ordinal'."
            raise error_at(text, constraints.above_places[0], problem)
        on_sites = Constraints(
            self._on_sites(constraints.equal),
            self._on_sites(constraints.above),
            np.repeat(constraints.equal_places, logits).tolist(),
            constraints.above_places,
        )
        return linear_set(text, on_sites)

    def program(self, points: LinearSet | None) -> Program:
        whole = self.coding.program(self.coding.every_term)
        if points is None or points.is_everything:
            return whole
        discrete = FAMILIES[self.coding.family].is_discrete
        return programs.restricted(whole, Restriction(self._sites[0], points, discrete))

    def complete(self, result: FormulaComparison, models: Mapping[str, Any]) -> None:
        result._codings = dict.fromkeys(models, self.coding)
        result._unrestricted = self._whole
        describe(result, [self.coding])
        if absent := [k for k in self._whole.formula.terms if k not in self.coding.formula.terms]:
            names = listed([*map(term_name, absent)], 6)
            result._reading[-1] += f" Marginal means are tested in the formula without {names}."
        predictors = self.coding.variables.predictors
        slopes = [name for name, values in predictors.items() if isinstance(values, frames.Numeric)]
        if 0 < len(slopes) < len(predictors):
            result._reading[-1] += f" The levels' means are adjusted for {listed(slopes, 6)}."
