"""The result of a comparison among the subsets of a formula's terms."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.formulas import MOST_MODELS, Subset
from jaxintegral._analyses.odds import Odds, odds_from_table, odds_table
from jaxintegral._analyses.regressions import Regressions
from jaxintegral._errors import AccuracyWarning, listed, warn
from jaxintegral._inputs.checks import check_flag
from jaxintegral._results.engine import Draws, SiteLayout, unknown_model
from jaxintegral._results.report import Cells, as_factor, as_probability
from jaxintegral._results.snapshot import call_text
from jaxintegral._results.terms import against_best
from jaxintegral._search.sides import Side
from jaxintegral._search.space import Space

_MOST_TERMS_PRINTED, _LONGEST_NAME = 25, 48


@dataclass(frozen=True)
class TermFindings:
    """What a run says of the terms."""

    masks: np.ndarray  # of the listed models
    prior: np.ndarray
    inclusion: np.ndarray
    errors: np.ndarray
    listed_mass: float = 1.0


def subset_of(mask: np.ndarray) -> Subset:
    return tuple(np.flatnonzero(mask).tolist())


class Selection(Regressions):
    """A `Comparison` that also speaks of terms and coefficients, and predicts.

    Attributes:
        inclusion: By term, the posterior probability that the model holds it.
        inclusion_mcse: The Monte Carlo standard error of each.
        best_model: The name of the most probable model that was found.
        median_model: The name of the model with the terms whose inclusion is above one half.
        listed_probability: The posterior probability of the models in `probabilities` together.
            It is below 1 after a search.
        terms: By listed model and term, whether the one holds the other.
        diagnostics: Has the further column "supported", which is False for a model with too few
            effective draws for its own `log_evidence` and `mcse` to be quoted.
    """

    def _add_terms(self, space: Space, coding: Coding, findings: TermFindings) -> None:
        self._space, self._coding, self._prior_inclusion = space, coding, findings.prior
        index = pd.Index(space.terms, name="term")
        self.inclusion = pd.Series(findings.inclusion, index, name="inclusion")
        self.inclusion_mcse = pd.Series(findings.errors, index, name="inclusion_mcse")
        self.terms = pd.DataFrame(findings.masks, self._table.index, index)
        self.best_model = self.probabilities.fillna(-1.0).idxmax()
        self.median_model = space.name(findings.inclusion > 0.5)
        self.listed_probability = float(findings.listed_mass)
        self.diagnostics["supported"] = self._table["supported"]

    def _model(self, name: str) -> tuple[Coding, Subset]:
        if (mask := self._space.mask(name)) is None:
            raise unknown_model(name, list(self._table.index))
        return self._coding, subset_of(mask)

    def _sites(self, name: str) -> dict[str, SiteLayout]:
        coding, subset = self._model(name)
        return {
            site: replace(layout, labels=coding.element_names(subset, site))
            if layout.shape and coding.has_labels(site)
            else layout
            for site, layout in super()._sites(name).items()
        }

    def _warn_if_unsupported(self, a: str, b: str) -> None:
        if a != b and (noisy := self._unsupported([a, b])):
            remedy = "Pass num_draws."
            if self._space.size <= MOST_MODELS:
                remedy = (
                    "Pass num_draws, or run compare(result.models, result.data), which makes every "
                    "model's evidence precise."
                )
            warn(
                f"Do not trust this Bayes factor: the evidence of {' and '.join(map(repr, noisy))} "
                f"rests on too few effective draws. {remedy}",
                AccuracyWarning,
            )

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor in favour of `a`, with a warning if either had too few draws."""
        a, b = self._named(a), self._named(b)
        self._warn_if_unsupported(a, b)
        return super().log_bayes_factor(a, b)

    def summary(self) -> pd.DataFrame:
        """The table, best model first. Quote a model's evidence only where it is "supported"."""
        return super().summary().assign(supported=self.diagnostics["supported"])

    def _odds(self, term: int, matched: bool) -> Odds:
        masks = self.terms.to_numpy()
        sides = (side.holds(masks) for side in Side.pair(self._space, term, matched))
        return odds_from_table(self._table, *sides)

    def _inclusion_odds(self, term: int, matched: bool) -> Odds:
        margins, known = self._space.margins, vars(self).setdefault("_known_odds", {})
        key = term, matched and bool(margins[term].any() or margins[:, term].any())
        if key not in known:
            known[key] = self._odds(*key)
        return known[key]

    def inclusion_bayes_factors(self, matched: bool = False) -> pd.DataFrame:
        """By term, the Bayes factor of the models that hold it against those that do not.

        Args:
            matched: Compare only models that differ in that term alone. So a main effect gets no
                credit for an interaction, nor an interaction for its margins.

        Returns:
            A frame with the "prior" and "posterior" probability of the term among the models
            compared, the "log_bayes_factor", and its "mcse". Terms that are kept have no row.
        """
        check_flag("matched", matched)
        optional = np.flatnonzero(~self._space.kept).tolist()
        rows = [self._inclusion_odds(term, bool(matched)) for term in optional]
        index = self.inclusion.index[optional]
        if noisy := [name for name, odds in zip(index, rows, strict=True) if not odds.supported]:
            warn(
                f"Do not trust the inclusion Bayes factor of {listed(noisy, 12)}: the models on "
                "one side had too few effective draws. Pass num_draws.",
                AccuracyWarning,
            )
        return odds_table(rows, index)

    def _calls_to_keep(self, posteriors: Mapping[str, Draws]) -> dict[str, Callable[[], object]]:
        factors = self.inclusion_bayes_factors
        return super()._calls_to_keep(posteriors) | {
            call_text(factors.__name__, matched): functools.partial(factors, matched)
            for matched in (False, True)
        }

    def _factor_cells(self, term: str) -> list[str]:
        """Over all models, and over matched ones if that can differ."""
        place, cells = self.inclusion.index.get_loc(term), []
        for matched in (False, True)[: 1 + self._space.margins.any()]:
            if self._space.kept[place]:
                cells.append("")
                continue
            odds = self._inclusion_odds(place, matched)
            cells.append(as_factor(odds.posterior - odds.prior) + " (!)" * (not odds.supported))
        return cells

    def _term_table(self) -> list[str | Cells]:
        """In the formula's order, or, of many terms, the most probable."""
        table = pd.DataFrame(
            {"prior": self._prior_inclusion, "p": self.inclusion, "error": self.inclusion_mcse}
        )
        rest: list[str | Cells] = []
        if len(table) > _MOST_TERMS_PRINTED:
            table = table.sort_values("p", ascending=False, kind="stable")
            shown = max(_MOST_TERMS_PRINTED - 5, int((table["p"] > 0.5).sum()))
            table, hidden = table[:shown], table["p"][shown:]
            if len(hidden):
                rest = [f"{len(hidden)} more terms have at most {hidden.max():.3f}; see inclusion."]
        factors = ["Bayes factor", "among matched models"][: 1 + self._space.margins.any()]
        cells = [["term", "prior inclusion", "posterior inclusion", *factors]] + [
            [term, f"{prior:.3f}", as_probability(p, error), *self._factor_cells(term)]
            for term, prior, p, error in table.itertuples()
        ]
        same = self.median_model == self.best_model
        median = "the best one" if same else repr(self.median_model)
        return [cells, *rest, f"The median probability model is {median}."]

    def _paragraphs(self) -> list[str | Cells]:
        summary = self.summary()
        verdict, models, *rest = super()._paragraphs()
        assert not isinstance(models, str)
        noisy = ~summary["supported"].to_numpy()
        long = max(len(row[0]) for row in models) > _LONGEST_NAME and len(summary) > len(models)
        for row, name, marked in zip(models[1:], summary.index, noisy, strict=False):
            row[0] = against_best(self.terms, self.best_model, name) if long else row[0]
            row[0] += " (!)" * bool(marked)
        if noisy.any():
            rest.append(
                f"{noisy.sum():,} models, with the probability "
                f"{summary['probability'][noisy].sum():.3f} in all, had too few draws for their "
                "own evidence and its error to be quoted. Any in the table are marked (!); see the "
                "column 'supported' of summary()."
            )
        if noisy[:2].any():
            verdict = f"{verdict} That factor rests on too few draws to be quoted."
        best, smallest = summary.index[0], self._table.index[0]
        if smallest not in summary.index[:2] and not self._unsupported([best, smallest]):
            factor = as_factor(self.log_bayes_factor(best, smallest))
            verdict = f"{verdict} Against the smallest model, {smallest!r}, it is {factor}."
        terms = self._term_table() if len(self._table) > 2 else []
        return [verdict, models, *rest, *terms]
