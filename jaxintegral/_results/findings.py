"""What a comparison found, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxintegral._evidence.estimators import Estimate
from jaxintegral._evidence.loop import Doubt
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.weights import normalised
from jaxintegral._problem.problem import Member, Problem
from jaxintegral._results import notes
from jaxintegral._results.own_box import own_box_doubts
from jaxintegral._results.small_effects import small_effects_in

_End = np.ndarray | np.floating
Box = dict[str, tuple[_End, _End]]  # by site, its low and high ends
_DIAGNOSTICS = (
    "draws",
    "ess",
    "pareto_k",
    "overflow",
    "acceptance",
    "own_box_gain",
    "exact_factor",
)


@dataclass(frozen=True)
class Findings:
    """All that a `Comparison` needs to print. A mapping may compute its values on demand."""

    table: pd.DataFrame  # as `tabulate` makes it; it need not list every model
    diagnostics: pd.DataFrame
    samplers: Mapping[str, str]
    compact_sets: Mapping[str, Box]
    rows_used: int
    notes: list[str]  # paragraphs under the table, which cast no doubt on it
    warnings: list[str]
    caveat: str = ""  # what the verdict adds


def model_index(names: Sequence[str]) -> pd.Index:
    return pd.Index(list(names), name="model", tupleize_cols=False)


def _probability_errors(p: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The models' errors are independent, since each has its own paths through the chain."""
    shares = (np.nan_to_num(p) * np.where(p > 0, errors, 0.0)) ** 2
    best = int(np.argmax(np.nan_to_num(p)))
    others = np.maximum(shares.sum() - shares, 0.0)
    others[best] = np.delete(shares, best).sum()  # the difference would lose its digits
    return np.sqrt((1.0 - p) ** 2 * shares + p**2 * others)


def tabulate(
    names: Sequence[str], estimates: Sequence[Estimate], log_prior: np.ndarray
) -> pd.DataFrame:
    """A row for each model. One whose log evidence is NaN has failed, and has no probability."""
    log_evidence = np.array([estimate.log_evidence for estimate in estimates], float)
    failed = np.isnan(log_evidence)
    errors = np.where(failed, np.nan, [estimate.error for estimate in estimates])
    log_posterior, p = log_evidence + log_prior, np.full(len(names), np.nan)
    if np.isfinite(log_posterior).any():
        p[~failed] = normalised(log_posterior[~failed])
    columns = {
        "probability": p,
        "probability_mcse": _probability_errors(p, errors),
        "log_evidence": log_evidence,
        "mcse": errors,
        "prior_probability": np.exp(log_prior),
        "supported": ~failed & [estimate.supported for estimate in estimates],
    }
    return pd.DataFrame(columns, model_index(names))


def box_of(member: Member) -> Box:
    """The compact set of a model that has a copy."""
    assert member.copy is not None
    box: Box = {}
    for site in member.model.sites:
        low = member.copy.low[site.span].reshape(site.shape)
        high = member.copy.high[site.span].reshape(site.shape)
        box[site.name] = low[()], high[()]  # numbers, for a scalar site
    for name, tied in member.model.hypothesis.tied.items() if member.model.hypothesis else ():
        low, high = (end.reshape(tied.shape) for end in member.copy.tied[name])
        box[name] = low[()], high[()]
        box.pop(tied.free_site or "", None)
    return box


def sentence(name: str | None, doubt: str) -> str:
    return f"{doubt[0].upper()}{doubt[1:]}." if name is None else f"Model {name!r}: {doubt}."


def diagnostics_of(names: Sequence[str], estimates: Sequence[Estimate]) -> pd.DataFrame:
    columns = {column: [getattr(e, column) for e in estimates] for column in _DIAGNOSTICS}
    return pd.DataFrame(columns, model_index(names))


def bare_findings(
    names: list[str],
    estimates: list[Estimate],
    figures: list[dict[str, float]],
    doubts: list[Doubt],
    log_prior: np.ndarray,
    rows_used: int,
) -> Findings:
    """What the estimates say without the models behind them."""
    diagnostics = diagnostics_of(names, estimates).join(pd.DataFrame(figures, model_index(names)))
    table = tabulate(names, estimates, log_prior)
    doubts = doubts + own_box_doubts(table, diagnostics["own_box_gain"])
    return Findings(table, diagnostics, {}, {}, rows_used, [], [sentence(*d) for d in doubts])


def findings_of(problem: Problem, outcome: Outcome, options: Options) -> Findings:
    """The findings of the chain on a problem whose models are all listed."""
    members = {listed.name: problem.members[listed.slot] for listed in problem.listed}
    names, rows = list(members), problem.members[0].model.y.size
    log_prior = options.log_prior_probs(names)
    bare = bare_findings(names, outcome.estimates, outcome.figures, outcome.doubts, log_prior, rows)
    copied = [name for name in names if members[name].copy and problem.has_copies]
    paragraphs = notes.about_priors(problem, options, bare.diagnostics["overflow"])
    slots = [listed.slot for listed in problem.listed]
    by_member = bare.table["probability"].groupby(slots).sum(min_count=1)
    paragraphs += notes.about_written_priors(problem, by_member)
    paragraphs += notes.about_derived_evidence(problem)
    return replace(
        bare,
        caveat=small_effects_in(problem, bare.table),
        samplers={name: member.describe() for name, member in members.items()},
        compact_sets={name: box_of(members[name]) for name in copied},
        notes=paragraphs + notes.about_boxes(problem, options, by_member),
    )
