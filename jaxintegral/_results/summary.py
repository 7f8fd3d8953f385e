"""What a printed comparison says."""

import numpy as np
import pandas as pd

from jaxintegral._errors import listed
from jaxintegral._results.report import (
    Cells,
    as_factor,
    as_probability,
    with_error,
)

_MOST_ROWS, _LEADING_ROWS = 20, 10
# Jeffreys (1961), Appendix B: grades half a power of ten apart.
_GRADES = ((2.0, "decisive"), (1.5, "very strong"), (1.0, "strong"), (0.5, "substantial"))


def _verdict(summary: pd.DataFrame, trusted: bool) -> str:
    """A factor that should not be trusted gets no grade."""
    best, second = summary.index[:2]
    log_factor = -summary["log_bayes_factor"].iloc[1]
    if np.isnan(summary["probability"].iloc[0]):
        return "No model's evidence could be estimated."
    if np.isnan(log_factor):
        return f"Only the evidence of {best!r} could be estimated, so there is no Bayes factor."
    grades = (name for power, name in _GRADES if abs(log_factor) >= power * np.log(10.0))
    grade = next(grades, "barely worth mentioning")
    direction = " in favour of the second" if log_factor < 0 else ""
    reason = " The first leads by its larger prior probability." if log_factor < 0 else ""
    chance = summary["probability"].iloc[0]
    graded = f": on Jeffreys' scale, evidence{direction} that is {grade}" if trusted else ""
    return (
        f"The best model is {best!r}, with probability "
        f"{'above 0.999' if chance >= 0.9995 else format(chance, '.3f')}. "
        f"Its Bayes factor against the next, {second!r}, is {as_factor(log_factor)}{graded}."
        f"{reason}"
    )


def paragraphs(summary: pd.DataFrame, notes: list[str], trusted: bool) -> list[str | Cells]:
    """The verdict, the leading rows, and what else a reader must know."""
    shown = summary if len(summary) <= _MOST_ROWS else summary.head(_LEADING_ROWS)
    table = [["model", "probability", "log evidence", "log Bayes factor", "Bayes factor"]]
    for name, p, p_error, evidence, error, log_factor, log_factor_error, *_ in shown.itertuples():
        if np.isnan(evidence):
            table.append([str(name), *["failed"] * 4])
            continue
        logs = with_error(evidence, error), with_error(log_factor, log_factor_error)
        table.append([str(name), as_probability(p, p_error), *logs, as_factor(log_factor)])
    parts: list[str | Cells] = [_verdict(summary, trusted), table]
    if len(shown) < len(summary):
        rest = summary["probability"].iloc[len(shown) :]
        parts.append(
            f"{rest.size:,} more models share the probability {rest.sum():.3f}; see summary()."
        )
    if failed := list(summary.index[summary["log_evidence"].isna()]):
        parts.append(
            f"The evidence of {listed(failed)} could not be computed. The probabilities are those "
            "among the other models, and say nothing against a model that failed."
        )
    parts.append("Bayes factors are against the best model; +- is one Monte Carlo standard error.")
    return [*parts, *notes]
