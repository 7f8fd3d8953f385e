"""The error of the numerical set-up, which more draws do not reduce."""

import numpy as np

from jaxintegral._posterior.importance import pool_variance
from jaxintegral._problem.problem import Problem


def set_up_errors(problem: Problem, estimator: str) -> list[float]:
    """For each log evidence: that of its own posterior, and its share of the copies'."""
    members, shared = problem.members, 0.0
    for member in members:
        if member.copy and problem.has_copies:
            shared += pool_variance(member.model, member.copy.ess)
            if member.family.posterior:  # whose quantiles gave the box
                shared += pool_variance(member.model, member.family.posterior.ess)
    errors = []
    for member in members:
        posterior, variance = member.family.posterior, 0.0
        if posterior and estimator != "monte_carlo":
            variance += posterior.error**2
            variance += pool_variance(member.model, posterior.ess) if member.design else 0.0
        variance += shared / len(members) ** 2 if member.design else 0.0
        errors.append(float(np.sqrt(variance)))
    return errors
