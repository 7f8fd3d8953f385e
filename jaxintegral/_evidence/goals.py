"""How many draws each model of a comparison still needs."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from jaxintegral._evidence.estimators import Estimate, model_probabilities
from jaxintegral._evidence.loop import Doubt
from jaxintegral._numerics.slots import Numbers
from jaxintegral._problem.problem import Problem

_NEGLIGIBLE_PROBABILITY = 0.001
_WANTED_EFFECTIVE = 300.0
_MARGIN, MOST_GROWTH = 1.1, 8.0


class Goal(Protocol):
    """A rule for drawing in rounds."""

    def first_round(self, problem: Problem) -> int:
        """The draws that every model gets before anything is known."""

    def wanted(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        """The total draws that each model should have; no more than it has, once it is done."""

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[Doubt]:
        """Why the final estimates fall short."""

    def foreseen(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        """About the total draws that each model will have in the end, under any budget."""
        return self.wanted(problem, estimates)


def limits_for(tol: float, probabilities: np.ndarray) -> np.ndarray:
    return np.where(probabilities < _NEGLIGIBLE_PROBABILITY, 10.0 * tol, tol)


def growth_to(
    limit: Numbers, noise: Numbers, set_up: Numbers, ess: Numbers, supported: Numbers
) -> Numbers:
    """The factor by which the draws must grow, for an error within the limit."""
    room = np.fmax(limit**2 - set_up**2, limit**2 / 4)
    growth = np.fmax(noise**2 / room, _WANTED_EFFECTIVE / np.maximum(ess, 1.0))
    growth = np.where(supported, growth, np.fmax(growth, 2.0))
    return np.where(growth > 1, growth * _MARGIN, 1.0)


def unsupported(problem: Problem, estimates: list[Estimate], advice: str) -> list[Doubt]:
    return [
        (
            member.model.name,
            f"its weights cannot support the stated error (effective sample size {e.ess:.0f} of "
            f"{e.draws:,} draws, Pareto k {e.pareto_k:.2f}); {advice}",
        )
        for member, e in zip(problem.members, estimates, strict=True)
        if not e.supported
    ]


def final_doubts(
    goal: Goal, problem: Problem, estimates: list[Estimate], late: Doubt | None
) -> list[Doubt]:
    """The goal's own, unless the time ran out before it was met. `late` then says so."""
    drawn = np.array([estimate.draws for estimate in estimates])
    if late is None or not np.any((goal.wanted(problem, estimates) > drawn) & (drawn > 0)):
        return goal.doubts(problem, estimates)
    return [late, *unsupported(problem, estimates, "raise time_limit")]


@dataclass(frozen=True)
class FixedDraws(Goal):
    """The same number of draws for every model."""

    count: int

    def first_round(self, problem: Problem) -> int:
        return self.count

    def wanted(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        return np.full(len(estimates), self.count)

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[Doubt]:
        return unsupported(problem, estimates, "raise num_draws, or leave it unset")


@dataclass(frozen=True)
class EvidenceTolerance(Goal):
    """Each log evidence within `tol`, or ten times that for a model of negligible probability."""

    tol: float
    log_prior: np.ndarray

    def _limits(self, estimates: list[Estimate]) -> np.ndarray:
        return limits_for(self.tol, model_probabilities(estimates, self.log_prior))

    def first_round(self, problem: Problem) -> int:
        return 4096 if problem.exact else 1024

    def wanted(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        most = MOST_GROWTH * np.array([estimate.draws for estimate in estimates])
        return np.ceil(np.minimum(self.foreseen(problem, estimates), most)).astype(int)

    def foreseen(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        pairs = zip(estimates, self._limits(estimates), strict=True)
        return np.array(
            [
                e.draws * growth_to(limit, e.noise, e.set_up, e.ess, e.supported)
                for e, limit in pairs
            ]
        )

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[Doubt]:
        advice = "raise max_draws or tol"
        doubts = unsupported(problem, estimates, advice)
        for member, e, limit in zip(
            problem.members, estimates, self._limits(estimates), strict=True
        ):
            if e.supported and e.error > limit:
                cause = (
                    "its posterior given the data could not be integrated more precisely"
                    if e.set_up > e.noise
                    else f"the budget of {e.draws:,} draws ran out; {advice}"
                )
                doubts.append(
                    (member.model.name, f"its error is {e.error:.2g}, above {limit:g}: {cause}")
                )
        return doubts


@dataclass(frozen=True)
class OddsTolerance(EvidenceTolerance):
    """About `tol` for the log probability of each of some sets of models, and of its complement."""

    sets: np.ndarray  # (model, set)

    def _limits(self, estimates: list[Estimate]) -> np.ndarray:
        evidence = np.nan_to_num([estimate.log_evidence for estimate in estimates], nan=-1e300)
        sides = np.hstack([self.sets, ~self.sets])
        joint = np.where(sides, np.maximum(evidence + self.log_prior, -1e300)[:, None], -np.inf)
        shares = special.softmax(joint, axis=0).max(axis=1)
        return self.tol / np.sqrt(np.maximum(shares, 0.01))

    def first_round(self, problem: Problem) -> int:
        return 1024

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[Doubt]:
        """The shares move with each round, so only a clear miss counts."""
        return EvidenceTolerance.doubts(replace(self, tol=2.0 * self.tol), problem, estimates)
