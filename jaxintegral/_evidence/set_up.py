"""The error of the numerical set-up, which more draws do not reduce."""

import numpy as np

from jaxintegral._problem.problem import Member, Problem


def _pool_variance(member: Member, ess: float) -> float:
    """A generous variance for standing a pool of effective size `ess` in for a density.

    An integral prior carries about the information of a training sample, so it changes little
    across a posterior or a box: by less than half its value, and less as the rows grow.
    """
    return min(0.25, 9.0 * member.model.size / member.model.y.size) / max(ess, 1.0)


def set_up_errors(problem: Problem, estimator: str) -> list[float]:
    """For each log evidence: that of its own posterior, and its share of the copies'."""
    members, shared = problem.members, 0.0
    for member in members:
        if member.copy and problem.has_copies:
            shared += _pool_variance(member, member.copy.ess)
            if member.family.posterior:  # whose quantiles gave the box
                shared += _pool_variance(member, member.family.posterior.ess)
    errors = []
    for member in members:
        posterior, variance = member.family.posterior, 0.0
        if posterior and estimator != "monte_carlo":
            variance += posterior.error**2
            variance += _pool_variance(member, posterior.ess) if member.design else 0.0
        variance += shared / len(members) ** 2 if member.design else 0.0
        errors.append(float(np.sqrt(variance)))
    return errors
