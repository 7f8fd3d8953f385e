"""Run the chain in rounds until a goal is met or the budget is spent."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxintegral._chain.runner import Chain
from jaxintegral._evidence.estimators import Estimate, chib, mean_of_weights
from jaxintegral._evidence.goals import Goal
from jaxintegral._evidence.parents import ParentSampler
from jaxintegral._evidence.set_up import set_up_errors
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import Problem
from jaxintegral._progress import progress_bar

EXACT_BUDGET, NUTS_BUDGET = 4_000_000, 200_000
_LIKELIHOOD_TERMS_BUDGET = 10**10
_FEWEST_IN_POOL = 256
_MOST_DOUBLINGS = 3
_SUSPECT_DRIFT = 3.0  # in standard errors; longer runs are cheaper than a warning


@dataclass(frozen=True)
class Outcome:
    """The estimates for one problem, and every reason to doubt them."""

    estimates: list[Estimate]
    figures: list[dict[str, float]]
    doubts: list[tuple[str | None, str]]
    goal: Goal


def _costly(chain: Chain) -> bool:
    return any(member.design and member.family.kernel.costly for member in chain.members)


def budget(chain: Chain, options: Options) -> int:
    """The most draws that one model may get."""
    if options.num_draws or options.max_draws:
        return options.num_draws or options.max_draws or 0
    most = NUTS_BUDGET if _costly(chain) else EXACT_BUDGET
    if chain.output == "monte_carlo":
        cost = max(kernel.cost for kernel in chain.step_table.kernels)
        most = min(most, max(_LIKELIHOOD_TERMS_BUDGET // max(cost, 1), 4096))
    return most


class _Rounds:
    def __init__(
        self, problems: Sequence[Problem], options: Options, generator: np.random.Generator
    ):
        self.problems, self.size, self.generator = problems, len(problems[0].members), generator
        self.output = "conditional" if options.estimator == "auto" else options.estimator
        # Equation 1 and Chib's estimator stay as they were published.
        self.favours_parents = self.output == "conditional" and options.num_draws is None
        members = [member for problem in problems for member in problem.members]
        pivots = None
        if self.output == "chib":
            pivots = [
                m.family.quantiles(np.array([0.5]))[0] if m.design else np.zeros(0) for m in members
            ]
        self.chain = Chain(problems, self.output, options.chosen_devices(), pivots)
        self.set_up = [
            error for problem in problems for error in set_up_errors(problem, self.output)
        ]
        # The evidence of a proper model is an ordinary integral, which the set-up has taken.
        self.drawn = np.array(
            [bool(m.design or (m.model.size and self.output == "monte_carlo")) for m in members]
        )
        if self.output != "monte_carlo":  # which alone does without the posterior given the data
            self.drawn &= ~np.isnan(self.set_up)
        self._doublings = 0
        self.forget()

    def forget(self) -> None:
        self.values: list[dict[str, np.ndarray]] = [{} for _ in self.drawn]
        self.parents = [ParentSampler(problem) for problem in self.problems]
        self.estimates = [
            Estimate(
                member.family.posterior.log_marginal if member.family.posterior else 0.0, 0.0, error
            )
            for member, error in zip(self.chain.members, self.set_up, strict=True)
        ]

    def draw(self, counts: np.ndarray, advance: Callable[[int], Any]) -> None:
        slots, parents, log_ratios = np.flatnonzero(counts).tolist(), None, None
        if self.favours_parents:
            chosen = [
                self.parents[slot // self.size].draw(slot % self.size, counts[slot], self.generator)
                for slot in slots
            ]
            parents, log_ratios = map(np.concatenate, zip(*chosen, strict=True))
        found = self.chain.draw(counts, self.generator, advance, parents)
        if log_ratios is not None:
            found["weight"] += log_ratios
            # The share that overflows is that of the chain itself, whichever parents were favoured.
            lost = np.where(found["weight"] < np.inf, 0.0, np.exp(log_ratios))
        else:
            lost = ~(found["weight"] < np.inf)
        for slot, stop in zip(slots, np.cumsum(counts[slots]), strict=True):
            own = self.values[slot]
            before = self.estimates[slot].overflow * len(own.get("weight", ()))
            for name in found.keys() & {"weight", "density"}:
                new = found[name][stop - counts[slot] : stop]
                own[name] = np.concatenate([own[name], new]) if name in own else new
            if self.output == "chib":
                estimate = chib(own["weight"], own["density"], self.generator)
            else:
                estimate = mean_of_weights(own["weight"])
            overflow = (before + lost[stop - counts[slot] : stop].sum()) / estimate.draws
            self.estimates[slot] = replace(estimate, set_up=self.set_up[slot], overflow=overflow)

    def adapt(self, counts: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Choose how to draw parents in a round of these sizes, and return its final sizes.

        Where favouring them helps, the first round was much noisier than the later ones will be.
        Its rare large weights would dominate the error unseen, so it is drawn again.
        """
        counts = counts.copy()
        for number, sampler in enumerate(self.parents if self.favours_parents else ()):
            span = slice(number * self.size, (number + 1) * self.size)
            weights = [own.get("weight", np.zeros(0)) for own in self.values[span]]
            pilot = not sampler.adapted
            sampler.adapt(self.estimates[span], weights, counts[span])
            if pilot and sampler.favours:
                sampler.forget()
                self.values[span], counts[span] = [{} for _ in weights], first[span]
        return counts

    def lengthen_inner_runs(self) -> bool:
        """Double the inner runs that still drift, and say whether there were any."""
        if self._doublings == _MOST_DOUBLINGS:
            return False
        chain = self.chain
        short = [
            member
            for slot, member in enumerate(chain.members)
            if chain.health.too_short(slot, _SUSPECT_DRIFT) and member.family.lengthen_inner_runs()
        ]
        if short:
            self._doublings += 1
            chain.load()
            self.forget()
        return bool(short)

    def beyond_repair(self, span: slice) -> bool:
        """Whether some inner runs often fail, or drift although they can be made no longer."""
        slots = range(span.start, span.stop)
        if any(map(self.chain.health.hopeless, slots)):
            return True
        return self._doublings == _MOST_DOUBLINGS and any(map(self.chain.health.too_short, slots))

    @functools.cached_property
    def _may_give_up(self) -> bool:
        """Whether a law is drawn in a window by a method whose failure looks like overflow."""
        laws = [member.model.law for member in self.chain.members if member.truncates]
        return any(law is None or law.discrete for law in laws)

    def doubts(self, slot: int, tol: float) -> list[str]:
        """What is wrong with a model's set-up or its steps, whatever its weights say."""
        member = self.chain.members[slot]
        doubts = self.chain.health.doubts(slot, member.family.why_training_fails())
        doubts += member.doubts
        if member.family.posterior and (member.design or self.output != "monte_carlo"):
            doubts += member.family.posterior.doubts
        if member.copy and member.copy.ess < _FEWEST_IN_POOL:
            doubts.append("its prior is too uneven on its compact set to be drawn accurately")
        if self._may_give_up and (lost := self.estimates[slot].overflow) > tol:
            doubts.append(
                f"{lost:.1%} of its draws were lost, perhaps because a training response could "
                "not be drawn within another model's support or within `constrain`"
            )
        return doubts

    def figures(self, slot: int) -> dict[str, float]:
        """The checks on NUTS, for the diagnostics."""
        member = self.chain.members[slot]
        checks = member.family.posterior.checks if member.family.posterior else {}
        return ({} if member.exact else self.chain.health.figures(slot)) | checks

    def unsettled(self) -> list[bool]:
        """For a chain without anchors: which estimates change when it runs twice as long."""
        first = list(self.estimates)
        self.forget()
        self.chain.depth *= 2
        self.draw(np.array([min(e.draws, 16384) for e in first]), lambda _: None)
        second, self.estimates = self.estimates, first
        return [
            abs(a.log_evidence - b.log_evidence) > 4.0 * np.hypot(a.noise, b.noise)
            for a, b in zip(first, second, strict=True)
        ]


def estimate(
    problems: Sequence[Problem], options: Options, goal: Goal, generator: np.random.Generator
) -> list[Outcome]:
    """The evidence of every model of every problem, from one compiled chain."""
    rounds = _Rounds(problems, options, generator)
    chain, size = rounds.chain, len(problems[0].members)
    spans = [slice(start, start + size) for start in range(0, len(chain.members), size)]
    most, stopped = budget(chain, options), np.zeros(len(problems), bool)
    first = (
        np.minimum(np.repeat([goal.first_round(p) for p in problems], size), most) * rounds.drawn
    )
    label = "prior draws" + " by NUTS (a larger tol is faster)" * (not problems[0].exact)
    with progress_bar(options.progress) as progress:
        counts = np.minimum(first, 1024) if chain.step_table.monitored else first
        while counts.any():
            progress.announce(int(counts.sum()), label)
            rounds.draw(counts, progress.advance)
            if rounds.lengthen_inner_runs():
                counts = np.minimum(first, 1024)
                continue
            wanted = [
                goal.wanted(p, rounds.estimates[span])
                for p, span in zip(problems, spans, strict=True)
            ]
            done = np.array([e.draws for e in rounds.estimates])
            counts = np.maximum(np.minimum(np.concatenate(wanted), most) - done, 0) * rounds.drawn
            # More draws cannot mend a bias, and the longest runs would take many minutes.
            stopped = np.array([not options.num_draws and rounds.beyond_repair(s) for s in spans])
            counts = rounds.adapt(counts * ~np.repeat(stopped, size), first)
    unsettled = rounds.unsettled() if chain.depth >= 0 else [False] * len(chain.members)

    outcomes = []
    for problem, span, early in zip(problems, spans, stopped, strict=True):
        doubts, slots = goal.doubts(problem, rounds.estimates[span]), range(span.start, span.stop)
        if early:
            doubts = [
                (None, "drawing stopped short of tol, as more draws cannot mend what follows")
            ]
        for slot, member in zip(slots, problem.members, strict=True):
            own = rounds.doubts(slot, options.tol)
            if unsettled[slot]:
                own.append("the constrained chain has not reached its stationary law; use copies")
            doubts += [(member.model.name, doubt) for doubt in own]
        outcomes.append(
            Outcome(rounds.estimates[span], list(map(rounds.figures, slots)), doubts, goal)
        )
    return outcomes
