"""What a printed comparison says."""

import numpy as np
import pandas as pd

from jaxintegral._errors import listed
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import Problem
from jaxintegral._results.report import (
    Cells,
    Report,
    as_factor,
    as_probability,
    warning_lines,
    with_error,
)

_MOST_ROWS, _LEADING_ROWS = 20, 10
_NOTABLE_OVERFLOW = 0.001
# Jeffreys (1961), Appendix B: grades half a power of ten apart.
_GRADES = ((2.0, "decisive"), (1.5, "very strong"), (1.0, "strong"), (0.5, "substantial"))


def _verdict(summary: pd.DataFrame) -> str:
    (best, second), log_factor = summary.index[:2], -summary["log_bayes_factor"].iloc[1]
    if np.isnan(log_factor):
        return "No model's evidence could be estimated."
    grades = (name for power, name in _GRADES if abs(log_factor) >= power * np.log(10.0))
    grade = next(grades, "barely worth mentioning")
    direction = " in favour of the second" if log_factor < 0 else ""
    chance = summary["probability"].iloc[0]
    return (
        f"The best model is {best!r}, with probability "
        f"{'above 0.999' if chance >= 0.9995 else format(chance, '.3f')}. "
        f"Its Bayes factor against the next, {second!r}, is {as_factor(log_factor)}: "
        f"on Jeffreys' scale, evidence{direction} that is {grade}."
    )


def describe_anchors(problem: Problem, options: Options) -> str:
    proper = [member.model.name for member in problem.members if member.design is None]
    if len(proper) == len(problem.members):
        return (
            "Every model is proper, so each keeps its own prior. These are ordinary Bayes factors, "
            "which a vague prior makes arbitrary."
        )
    anchors = []
    if proper:
        anchors.append(f"the proper model{'s' * (len(proper) > 1)} {', '.join(map(repr, proper))}")
    if problem.has_copies:
        given = "compact_sets, else " if options.compact_sets else ""
        anchors.append(f"a compact copy of each improper model ({given}alpha = {options.alpha:g})")
    if problem.constraint:
        anchors.append(
            "training samples constrained to [{:.4g}, {:.4g}]".format(*problem.constraint)
        )
    return f"The integral priors are anchored by {' and by '.join(anchors)}."


def describe_trained_priors(problem: Problem) -> str:
    """A user who wrote a proper prior may expect it to stay as it is."""
    mixed = [m.model for m in problem.members if m.design and not m.model.improper.all()]
    if not mixed:
        return ""
    sites = dict.fromkeys(site.name for model in mixed for site in model.sites if site.proper)
    return (
        f" In {listed([model.name for model in mixed])}, training changes the proper prior of "
        f"{listed(list(sites))} too: a model keeps its prior only if every site is proper."
    )


def describe_overflow(shares: pd.Series) -> str:
    if shares.max() < _NOTABLE_OVERFLOW:
        return ""
    return f" Up to {shares.max():.1%} of a model's draws overflowed, and have likelihood zero."


def report(summary: pd.DataFrame, notes: list[str], doubts: list[str]) -> Report:
    """The verdict, the leading rows, and what else a reader must know."""
    shown = summary if len(summary) <= _MOST_ROWS else summary.head(_LEADING_ROWS)
    table = [["model", "probability", "log evidence", "log Bayes factor", "Bayes factor"]]
    for name, p, p_error, evidence, error, log_factor, log_factor_error, *_ in shown.itertuples():
        logs = with_error(evidence, error), with_error(log_factor, log_factor_error)
        table.append([str(name), as_probability(p, p_error), *logs, as_factor(log_factor)])
    parts: list[str | Cells] = [_verdict(summary), table]
    if len(shown) < len(summary):
        rest = summary["probability"].iloc[len(shown) :]
        parts.append(
            f"{rest.size:,} more models share the probability {rest.sum():.3f}; see summary()."
        )
    parts.append("Bayes factors are against the best model; +- is one Monte Carlo standard error.")
    return Report([*parts, *notes, *warning_lines(doubts)])
