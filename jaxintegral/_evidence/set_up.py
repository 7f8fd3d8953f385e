"""The error of the numerical set-up, which more draws do not reduce."""

from typing import NamedTuple

import numpy as np

from jaxintegral._numerics.slots import Numbers
from jaxintegral._posterior.importance import pool_variance
from jaxintegral._problem.problem import Member, Problem


class Roughness(NamedTuple):
    """Of one model: the error of its log marginal, and the effective sizes of its points."""

    error: Numbers = 0.0
    pool_ess: Numbers = np.inf
    box_ess: Numbers = np.inf
    copy_ess: Numbers = np.inf


def combined_errors(
    members: list[Member], roughness: list[Roughness], has_copies: bool = True
) -> list[Numbers]:
    """For each log evidence: that of its own posterior, and its share of the copies'."""
    pairs = list(zip(members, roughness, strict=True))
    shared = sum(
        pool_variance(member.model, rough.copy_ess) + pool_variance(member.model, rough.box_ess)
        for member, rough in pairs
        if member.copy and has_copies
    )
    errors = []
    for member, rough in pairs:
        trained = pool_variance(member.model, rough.pool_ess) + shared / len(members) ** 2
        errors.append(np.sqrt(rough.error**2 + (trained if member.design else 0.0)))
    return errors


def set_up_errors(problem: Problem, estimator: str) -> list[float]:
    roughness = []
    for member in problem.members:
        rough = Roughness(copy_ess=member.copy.ess if member.copy else np.inf)
        if posterior := member.family.posterior:
            rough = rough._replace(box_ess=posterior.ess)
        if posterior and estimator != "monte_carlo":
            rough = rough._replace(error=posterior.error, pool_ess=posterior.ess)
        roughness.append(rough)
    return list(map(float, combined_errors(problem.members, roughness, problem.has_copies)))
