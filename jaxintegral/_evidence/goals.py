"""How many draws each model of a comparison still needs."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxintegral._evidence.estimators import Estimate, model_probabilities
from jaxintegral._problem.problem import Problem

_NEGLIGIBLE_PROBABILITY = 0.001
_WANTED_EFFECTIVE = 300.0
_MARGIN, _MOST_GROWTH = 1.1, 8.0


class Goal(Protocol):
    """A rule for drawing in rounds."""

    def first_round(self, problem: Problem) -> int:
        """The draws that every model gets before anything is known."""

    def wanted(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        """The total draws that each model should have; no more than it has, once it is done."""

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[tuple[str | None, str]]:
        """Why the final estimates fall short, each with its model's name, or None for all."""


def unsupported(
    problem: Problem, estimates: list[Estimate], advice: str
) -> list[tuple[str | None, str]]:
    return [
        (
            member.model.name,
            f"its weights cannot support the stated error (effective sample size {e.ess:.0f} of "
            f"{e.draws:,} draws, Pareto k {e.pareto_k:.2f}); {advice}",
        )
        for member, e in zip(problem.members, estimates, strict=True)
        if not e.supported
    ]


@dataclass(frozen=True)
class FixedDraws:
    """The same number of draws for every model."""

    count: int

    def first_round(self, problem: Problem) -> int:
        return self.count

    def wanted(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        return np.full(len(estimates), self.count)

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[tuple[str | None, str]]:
        return unsupported(problem, estimates, "raise num_draws, or leave it unset")


@dataclass(frozen=True)
class EvidenceTolerance:
    """Each log evidence within `tol`, or ten times that for a model of negligible probability."""

    tol: float
    log_prior: np.ndarray

    def _limits(self, estimates: list[Estimate]) -> np.ndarray:
        negligible = model_probabilities(estimates, self.log_prior) < _NEGLIGIBLE_PROBABILITY
        return np.where(negligible, 10.0 * self.tol, self.tol)

    def first_round(self, problem: Problem) -> int:
        return 4096 if problem.exact else 1024

    def wanted(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        wanted = []
        for estimate, limit in zip(estimates, self._limits(estimates), strict=True):
            room = max(limit**2 - estimate.set_up**2, limit**2 / 4)
            growth = max(estimate.noise**2 / room, _WANTED_EFFECTIVE / max(estimate.ess, 1.0))
            growth = growth if estimate.supported else max(growth, 2.0)
            wanted.append(
                estimate.draws * (min(growth * _MARGIN, _MOST_GROWTH) if growth > 1 else 1)
            )
        return np.ceil(wanted).astype(int)

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[tuple[str | None, str]]:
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
