"""The result of a comparison among the subsets of a formula's terms."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxintegral._analyses.allocation import event_errors
from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.formulas import Subsets
from jaxintegral._draws.averaging import averaged_draws
from jaxintegral._errors import AccuracyWarning, warn
from jaxintegral._inputs.checks import check_count
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import SiteLayout
from jaxintegral._results.report import Report, as_factor, as_probability

_SUMMARY_DRAWS = 4000
_KINDS = {"normal": "Normal linear", "binomial": "Logistic", "poisson": "Poisson log-linear"}


class Selection(Comparison):
    """A `Comparison` that also speaks of terms and coefficients.

    Attributes:
        inclusion: By term, the posterior probability that the model holds it.
        inclusion_mcse: The Monte Carlo standard error of each.
        diagnostics: Has the further column "supported", which is False for a model with too few
            effective draws for its own `log_evidence` and `mcse` to be quoted.
    """

    def _add_terms(self, subsets: Subsets, coding: Coding) -> None:
        self._subsets, self._coding = subsets, coding
        self._subject = f"{_KINDS[coding.family]} models of {coding.response!r}."
        if "1" in subsets.by_name:
            self._subject += " The model '1' has only an intercept."
        p, index = self.probabilities.fillna(0.0).to_numpy(), pd.Index(subsets.terms, name="term")
        self._prior_inclusion = self._table["prior_probability"].to_numpy() @ subsets.holds
        self.inclusion = pd.Series(np.minimum(p @ subsets.holds, 1.0), index, name="inclusion")
        errors = event_errors(p, self.mcse.fillna(0.0).to_numpy(), subsets.holds)
        self.inclusion_mcse = pd.Series(errors, index, name="inclusion_mcse")
        self.diagnostics["supported"] = self._table["supported"]

    def _sites(self, name: str) -> dict[str, SiteLayout]:
        sites = super()._sites(name)
        labels = self._coding.element_names(self._subsets.by_name[name])
        return {
            k: replace(site, labels=labels) if site.shape else site for k, site in sites.items()
        }

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor in favour of `a`, with a warning if either had too few draws."""
        noisy = self._unsupported([a, b])
        if noisy and a != b:
            warn(
                f"Do not trust this Bayes factor: the evidence of {' and '.join(map(repr, noisy))} "
                "rests on too few effective draws. Pass num_draws, or run "
                "compare(result.models, result.data), which makes every model's evidence precise.",
                AccuracyWarning,
            )
        return super().log_bayes_factor(a, b)

    def summary(self) -> pd.DataFrame:
        """The table, best model first. Quote a model's evidence only where it is "supported"."""
        return super().summary().assign(supported=self.diagnostics["supported"])

    def _averaged(self, count: int, seed: Any) -> tuple[pd.DataFrame, float]:
        engine = self._engine
        generator = engine.generator("coefficients", seed=seed)
        with jax.enable_x64(True):
            found = averaged_draws(
                engine.problem, engine.options, engine.outcome.estimates, count, generator
            )
        subsets = list(self._subsets.by_name.values())
        parts = [self._coding.in_user_units(subsets[slot], x) for slot, x in found.points.items()]
        draws = generator.permutation(np.concatenate(parts))
        return pd.DataFrame(draws, columns=self._coding.to_user.index), found.ess

    def coefficient_draws(self, num_draws: int = 4000, *, seed: Any = None) -> pd.DataFrame:
        """Model-averaged posterior draws of the coefficients, one draw a row.

        They apply to the predictors as given, not centred. A factor has one effect for each level,
        and a coefficient is 0 in a model that lacks it.
        """
        return self._averaged(check_count("num_draws", num_draws), seed)[0]

    @functools.cached_property
    def coefficients(self) -> pd.DataFrame:
        """A summary of `coefficient_draws`, with the error of each mean; computed on first use."""
        draws, ess = self._averaged(_SUMMARY_DRAWS, None)
        ends = {"2.5%": draws.quantile(0.025), "97.5%": draws.quantile(0.975)}
        sd = draws.std()
        return pd.DataFrame({"mean": draws.mean(), "sd": sd, **ends, "mcse": sd / np.sqrt(ess)})

    def _report(self) -> Report:
        summary = self.summary()
        verdict, models, *rest = super()._report().parts
        assert not isinstance(models, str)
        noisy = ~summary["supported"].to_numpy()
        if noisy.any():
            for row, marked in zip(models[1:], noisy, strict=False):
                row[0] += " (!)" * bool(marked)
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
        if len(self._table) == 2:
            return Report([verdict, models, *rest])
        terms = [["term", "prior inclusion", "posterior inclusion"]] + [
            [term, f"{before:.3f}", as_probability(after, error)]
            for term, before, after, error in zip(
                self.inclusion.index,
                self._prior_inclusion,
                self.inclusion,
                self.inclusion_mcse,
                strict=True,
            )
        ]
        return Report([verdict, models, *rest, terms])
