"""The last check of a comparison's estimates, whichever route they came by."""

from dataclasses import replace

import numpy as np

from jaxintegral._evidence.loop import Doubt
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._problem.problem import Member, Problem

_POINTS = 256
# How far the best of some posterior draws may lie below the maximum, beside one for each parameter.
_SHORTFALL = 3.0


def _ceiling(member: Member) -> float:
    """A bound on the log evidence: a mean of the likelihood cannot exceed its maximum."""
    family, size = member.family, member.model.size
    if not (size and family.posterior and np.isfinite(family.posterior.log_marginal)):
        return np.inf  # a closed form needs no check
    points = family.posterior.resample(np.random.default_rng(0), _POINTS)
    return float(np.fmax.reduce(family.log_likelihood(points))) + _SHORTFALL + size


def checked(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome with the problem's own doubts, in which any impossible evidence has failed."""
    estimates = list(outcome.estimates)
    doubts: list[Doubt] = [(None, doubt) for doubt in problem.doubts]
    for slot, (member, estimate) in enumerate(zip(problem.members, outcome.estimates, strict=True)):
        own = estimate.draws and slot not in problem.derived  # an exact factor needs no check
        if own and (excess := estimate.log_evidence - _ceiling(member)) > 0:
            estimates[slot] = replace(estimate, log_evidence=np.nan)
            doubt = (
                f"its log evidence came out at least {excess:.3g} above its largest log "
                "likelihood, which is impossible, so it has failed. Its training posteriors are "
                "probably improper; more draws will not help, but proper priors will"
            )
            doubts.append((member.model.name, doubt))
    failed = {member.model.name for member in problem.members} & {name for name, _ in doubts}
    others = [doubt for doubt in outcome.doubts if doubt[0] not in failed]
    return replace(outcome, estimates=estimates, doubts=doubts + others)
