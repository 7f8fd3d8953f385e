"""Run the chain in rounds until a goal is met or the budget is spent."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxintegral._chain.runner import Chain
from jaxintegral._errors import listed
from jaxintegral._evidence.estimators import Estimate, chib, mean_of_weights
from jaxintegral._evidence.goals import Goal, final_doubts
from jaxintegral._evidence.loop import Doubt, draw_in_rounds, out_of_time
from jaxintegral._evidence.parents import ParentSampler
from jaxintegral._evidence.set_up import set_up_errors
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import Problem
from jaxintegral._staging.loops import MOST_TURNS

EXACT_BUDGET, NUTS_BUDGET = 4_000_000, 200_000
_LIKELIHOOD_TERMS_BUDGET = 10**10
# The most draws of a model in the first round, which shows how long the rest will take.
_FIRST_EXACT, _FIRST_MONITORED, _FIRST_COSTLY_IN_A_HURRY = 2**16, 1024, 128
_HOPELESS_LOSS = 0.1
_FEWEST_IN_POOL = 256
_MOST_DOUBLINGS = 3
_SUSPECT_DRIFT = 3.0  # in standard errors; longer runs are cheaper than a warning


@dataclass(frozen=True)
class Outcome:
    """The estimates for one problem, and every reason to doubt them."""

    estimates: list[Estimate]
    figures: list[dict[str, float]]
    doubts: list[Doubt]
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
    """The chain as a `Drawing`. Its counts are by slot: the models of each problem in turn."""

    def __init__(
        self,
        problems: Sequence[Problem],
        options: Options,
        goal: Goal,
        generator: np.random.Generator,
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
        self.drawn &= [k not in {*p.derived, *p.known} for p in problems for k in range(self.size)]
        if self.output != "monte_carlo":  # which alone does without the posterior given the data
            self.drawn &= ~np.isnan(self.set_up)
        self._doublings, self._goal, self._options = 0, goal, options
        self.spans = [
            slice(start, start + self.size) for start in range(0, len(members), self.size)
        ]
        self.label = "prior draws" + " by NUTS (a larger tol is faster)" * (not problems[0].exact)
        self.hopeless = np.zeros(len(problems), bool)
        self._most = budget(self.chain, options)
        first = np.repeat([goal.first_round(problem) for problem in problems], self.size)
        self._first = np.minimum(first, self._most) * self.drawn
        self.forget()

    def forget(self) -> None:
        self.has_estimates = False
        self.values: list[dict[str, np.ndarray]] = [{} for _ in self.drawn]
        self.parents = [ParentSampler(problem) for problem in self.problems]
        self.estimates = [
            Estimate(
                member.family.posterior.log_marginal if member.family.posterior else 0.0, 0.0, error
            )
            for member, error in zip(self.chain.members, self.set_up, strict=True)
        ]
        self._complete()

    def _complete(self) -> None:
        """Fill in the estimates that need no draws of their own."""
        for problem, span in zip(self.problems, self.spans, strict=True):
            known = [problem.known.get(slot, e) for slot, e in enumerate(self.estimates[span])]
            self.estimates[span] = problem.nesting.applied(known) if problem.nesting else known

    def _draw_parents(self, slot: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        if self.chain.members[slot].design is None:
            return np.full(count, -1, np.int32), np.zeros(count)
        return self.parents[slot // self.size].draw(slot % self.size, count, self.generator)

    def draw(self, counts: np.ndarray, advance: Callable[[int], None]) -> float:
        slots = np.flatnonzero(counts).tolist()
        chosen = [self._draw_parents(slot, counts[slot]) for slot in slots]
        parents, log_ratios = map(np.concatenate, zip(*chosen, strict=True))
        drawn = self.chain.draw(counts, self.generator, advance, parents)
        drawn["weight"] += log_ratios
        # The share that overflows is that of the chain itself, whichever parents were favoured.
        lost = np.where(drawn["weight"] < np.inf, 0.0, np.exp(log_ratios))
        for slot, stop in zip(slots, np.cumsum(counts[slots]), strict=True):
            history = self.values[slot]
            before = self.estimates[slot].overflow * len(history.get("weight", ()))
            for name in drawn.keys() & {"weight", "density"}:
                new = drawn[name][stop - counts[slot] : stop]
                history[name] = np.concatenate([history[name], new]) if name in history else new
            if self.output == "chib":
                estimate = chib(history["weight"], history["density"], self.generator)
            else:
                estimate = mean_of_weights(history["weight"])
            overflow = (before + lost[stop - counts[slot] : stop].sum()) / estimate.draws
            gain = self.parents[slot // self.size].own_box_gain(slot % self.size, history["weight"])
            self.estimates[slot] = replace(
                estimate, set_up=self.set_up[slot], overflow=overflow, own_box_gain=gain
            )
        self._complete()
        self.has_estimates = True
        return self.chain.seconds

    def _left_of(self, totals: Callable[[Problem, list[Estimate]], np.ndarray]) -> np.ndarray:
        """The draws that each model lacks of some totals, within the budget."""
        pairs = zip(self.problems, self.spans, strict=True)
        wanted = np.concatenate([totals(problem, self.estimates[span]) for problem, span in pairs])
        for problem, span in zip(self.problems, self.spans, strict=True):
            if problem.nesting:  # a crowded model's evidence is as precise as its root's
                np.maximum.at(wanted[span], problem.nesting.roots, wanted[span])
        done = np.array([estimate.draws for estimate in self.estimates])
        active = self.drawn & ~np.repeat(self.hopeless, self.size)
        return np.where(active, np.maximum(np.minimum(wanted, self._most) - done, 0), 0)

    def lacking(self) -> np.ndarray:
        if not self.has_estimates or self._lengthen_inner_runs():
            if self._options.time_limit and _costly(self.chain):
                return np.minimum(self._first, _FIRST_COSTLY_IN_A_HURRY)
            monitored = self.chain.step_table.monitored
            return np.minimum(self._first, _FIRST_MONITORED if monitored else _FIRST_EXACT)
        if not self._options.num_draws:
            # More draws cannot mend a bias, and the longest runs would take many minutes.
            self.hopeless = np.array(list(map(self._beyond_repair, self.spans)))
        return self._adapt(self._left_of(self._goal.wanted))

    def outlook(self) -> tuple[float, str]:
        left, members = self._left_of(self._goal.foreseen), self.chain.members
        # A pilot that is drawn again was far noisier than the rounds to come, and foretells little.
        left = np.where([bool(history) for history in self.values], left, self._first)
        # Every path passes through the other models, so an inner run slows them all.
        if by_nuts := [m.model.name for m in members if m.design and m.family.kernel.costly]:
            return left.sum(), f"the inner runs that train {listed([*dict.fromkeys(by_nuts)])}"
        return left.sum(), f"the model {members[int(np.argmax(left))].model.name!r}"

    def _adapt(self, counts: np.ndarray) -> np.ndarray:
        """Choose how to draw parents in a round of these sizes, and return its final sizes.

        Where favouring them helps, the first round was much noisier than the later ones will be.
        Its rare large weights would dominate the error unseen, so it is drawn again.
        """
        counts = counts.copy()
        for number, sampler in enumerate(self.parents if self.favours_parents else ()):
            span = self.spans[number]
            weights = [history.get("weight", np.zeros(0)) for history in self.values[span]]
            pilot = not sampler.adapted
            sampler.adapt(self.estimates[span], weights, counts[span])
            if pilot and sampler.favours:
                sampler.forget()
                self.values[span] = [{} for _ in weights]
                counts[span] = self._first[span]
        return counts

    def _lengthen_inner_runs(self) -> bool:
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

    def _beyond_repair(self, span: slice) -> bool:
        """Whether some samplers often fail, or drift although they can be made no longer."""
        slots = range(span.start, span.stop)
        if self._looping and any(e.overflow > _HOPELESS_LOSS for e in self.estimates[span]):
            return True
        if any(map(self.chain.health.hopeless, slots)):
            return True
        return self._doublings == _MOST_DOUBLINGS and any(map(self.chain.health.too_short, slots))

    @functools.cached_property
    def _may_give_up(self) -> bool:
        """Whether a law is drawn in a window by a method whose failure looks like overflow."""
        laws = [member.model.law for member in self.chain.members if member.truncates]
        return any(law.discrete or not law.has_parameters for law in laws)

    @functools.cached_property
    def _looping(self) -> list[str]:
        """The models whose own samplers may be cut off, which looks like overflow too."""
        members = self.chain.members
        return list(dict.fromkeys(m.model.name for m in members if m.family.kernel.may_loop))

    def doubts(self, slot: int, tol: float) -> list[str]:
        """What is wrong with a model's set-up or its steps, whatever its weights say."""
        member = self.chain.members[slot]
        doubts = self.chain.health.doubts(slot, member.family.why_training_fails())
        doubts += member.doubts
        if member.family.posterior and (member.design or self.output != "monte_carlo"):
            doubts += member.family.posterior.doubts
        if member.copy and member.copy.ess < _FEWEST_IN_POOL:
            doubts.append("its prior is too uneven on its compact set to be drawn accurately")
        lost = self.estimates[slot].overflow
        if self._looping and lost > tol:
            doubts.append(
                f"{lost:.1%} of its draws were lost, perhaps because a sampler of "
                f"{listed(self._looping)} did not end its loop within {MOST_TURNS:,} turns"
            )
        elif self._may_give_up and lost > tol:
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
        self.draw(self.drawn * [min(e.draws, 16384) for e in first], lambda _: None)
        second, self.estimates = self.estimates, first
        return [
            abs(a.log_evidence - b.log_evidence) > 4.0 * np.hypot(a.noise, b.noise)
            for a, b in zip(first, second, strict=True)
        ]


def estimate(
    problems: Sequence[Problem], options: Options, goal: Goal, generator: np.random.Generator
) -> list[Outcome]:
    """The evidence of every model of every problem, from one compiled chain."""
    rounds = _Rounds(problems, options, goal, generator)
    chain, spans = rounds.chain, rounds.spans
    late = out_of_time(options) if draw_in_rounds(rounds, options) else None
    unsettled = rounds.unsettled() if chain.depth >= 0 else [False] * len(chain.members)

    outcomes = []
    for problem, span, early in zip(problems, spans, rounds.hopeless, strict=True):
        doubts = final_doubts(goal, problem, rounds.estimates[span], late)
        slots = range(span.start, span.stop)
        if early:
            doubts = [
                (None, "drawing stopped short of tol, as more draws cannot mend what follows")
            ]
        for slot, member in zip(slots, problem.members, strict=True):
            texts = rounds.doubts(slot, options.tol)
            if unsettled[slot]:
                texts.append("the constrained chain has not reached its stationary law; use copies")
            doubts += [(member.model.name, doubt) for doubt in texts]
        outcomes.append(
            Outcome(rounds.estimates[span], list(map(rounds.figures, slots)), doubts, goal)
        )
    return outcomes
