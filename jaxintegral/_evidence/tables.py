"""The evidence of free chances for one multinomial sample, beside proper Dirichlet models.

The chain would simulate training tables from a proper model's prior, and of a large table next to
none would resemble the data. Here the tables are summed out exactly, and the proper model's
parameters are drawn near where that sum is large, and reweighted.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from jaxintegral._evidence.estimators import Estimate, mean_of_weights
from jaxintegral._evidence.goals import Goal, final_doubts
from jaxintegral._evidence.loop import draw_in_rounds, out_of_time
from jaxintegral._evidence.rounds import EXACT_BUDGET, Outcome
from jaxintegral._families.dirichlet import DirichletFamily
from jaxintegral._inputs.options import Options
from jaxintegral._numerics import dirichlet
from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.share_proposal import ShareProposal
from jaxintegral._numerics.training_tables import TrainingTables
from jaxintegral._problem.problem import Problem

_PILOT, _MOST_ADAPTATIONS = 1024, 24
_MOST_IN_A_ROUND = 2**16
_CELLS_BUDGET = 5 * 10**7  # draws times categories
_EFFECTIVE_FOR_EACH_PARAMETER = 15
_WEIGHTED_FOR_EACH_DRAW = 8


class _Parent:
    """A proper model, as the source of the training tables."""

    def __init__(
        self, family: DirichletFamily, tables: TrainingTables, generator: np.random.Generator
    ) -> None:
        self._family, self._tables, self._generator = family, tables, generator
        c, total = family.constants, tables.counts.sum()
        if c.prior.size:
            counts = c.data * tables.trials / (2.0 * (total + tables.trials))
            self._proposal = ShareProposal.around(c.prior, counts, c.shares.block)
            self._adapt()

    def _adapt(self) -> None:
        """Refit to all pilots so far, each by its effective size, until they are enough."""
        wanted = _EFFECTIVE_FOR_EACH_PARAMETER * self._proposal.parameters
        points, masses = [], []
        for _ in range(_MOST_ADAPTATIONS):
            log_shares, log_weights = self._draw(_PILOT)
            # Very uneven weights are tempered, and then serve for one step only.
            for power in 0.5 ** np.arange(20):
                weights = weighting.normalised(power * log_weights)
                if (ess := 1.0 / np.sum(weights**2)) > _PILOT / 25:
                    break
            points.append(log_shares)
            masses.append(ess * weights)
            mass = np.concatenate(masses)
            picked = weighting.resample(mass, 4 * _PILOT, self._generator)
            chosen, repeats = np.unique(picked, return_counts=True)
            pooled = np.concatenate(points)[chosen]
            self._proposal = self._proposal.fitted(pooled, repeats / picked.size, self._generator)
            if power < 1.0:
                del points[-1], masses[-1]
            elif mass.sum() > wanted:
                break

    def _draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        log_shares, log_ratios = self._proposal.draw(count, self._generator)
        return log_shares, log_ratios + self._tables.log_sums(self._family.log_chances(log_shares))

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The log chances of the categories, and log weights whose mean is the mean sum."""
        if not self._family.model.size:
            fixed = self._family.log_chances(np.zeros((1, 0)))
            return np.repeat(fixed, count, axis=0), np.repeat(self._tables.log_sums(fixed), count)
        log_shares, log_weights = self._draw(count)
        return self._family.log_chances(log_shares), log_weights


@dataclass(frozen=True)
class OneTable:
    """A problem whose only trained model gives one sample free chances under a Dirichlet prior."""

    problem: Problem
    families: list[DirichletFamily]
    slot: int  # of the trained model
    tables: TrainingTables

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        members = problem.members
        families = [m.family for m in members if isinstance(m.family, DirichletFamily)]
        trained = [slot for slot, member in enumerate(members) if member.design]
        if len(families) < len(members) or len(trained) != 1 or problem.distinct.first.size > 1:
            return None
        if problem.has_copies or problem.constraint or any(m.truncates for m in members):
            return None
        family = families[trained[0]]
        if (concentrations := family.category_concentrations()) is None:
            return None
        _, categories, trials = family.kernel.law.trials(family.model.y, None)
        counts = np.bincount(categories.astype(int), trials, concentrations.size)
        tables = TrainingTables(concentrations, counts, family.kernel.size)
        return cls(problem, families, trained[0], tables)

    def _parents(self, generator: np.random.Generator) -> list[_Parent]:
        proper = (family for family in self.families if family.model.proper)
        return [_Parent(family, self.tables, generator) for family in proper]

    def estimate(self, options: Options, goal: Goal, generator: np.random.Generator) -> Outcome:
        """The conditional estimator, in rounds until the goal is met."""
        drawing = _Drawing(self, self._parents(generator), options, goal)
        late = out_of_time(options) if draw_in_rounds(drawing, options) else None
        estimates = drawing.estimates
        doubts = final_doubts(goal, self.problem, estimates, late)
        return Outcome(estimates, [{} for _ in estimates], doubts, goal)

    def posterior(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Declared points from the trained model's integral posterior."""
        size = max(_WEIGHTED_FOR_EACH_DRAW * count, _PILOT)
        drawn = [parent.draw(size) for parent in self._parents(generator)]
        log_chances, log_weights = map(np.concatenate, zip(*drawn, strict=True))
        chosen = weighting.resample(weighting.normalised(log_weights), count, generator)
        tables = self.tables.draw(log_chances[generator.permutation(chosen)], generator)
        family = self.families[self.slot]
        c = family.constants
        concentrations = c.prior + c.data + tables @ c.exponents[0]
        logs = dirichlet.draw_logs(concentrations, c.shares.block, count, generator)
        return family.axes.declared(c.shares.working(logs, family.model.size))


class _Drawing:
    """Weights for the one trained model of a table."""

    label = "prior draws"

    def __init__(self, table: OneTable, parents: list[_Parent], options: Options, goal: Goal):
        self._table, self._parents, self._goal, tables = table, parents, goal, table.tables
        # mN(x | z) is mN(x) times a table's weight, and this factor, which is the same for all.
        rising = tables.concentrations.sum() + np.arange(tables.trials)
        log_marginal = table.families[table.slot].log_marginal
        self._log_factor = log_marginal - np.log1p(tables.counts.sum() / rising).sum()
        usual = min(EXACT_BUDGET, _CELLS_BUDGET // tables.counts.size)
        self._most = options.num_draws or options.max_draws or usual
        self._log_weights = np.zeros(0)
        self.estimates = [Estimate(family.log_marginal) for family in table.families]

    @property
    def has_estimates(self) -> bool:
        return self._log_weights.size > 0

    def _left_of(self, total: float) -> int:
        return int(max(min(total, self._most) - self._log_weights.size, 0))

    def lacking(self) -> np.ndarray:
        problem, slot = self._table.problem, self._table.slot
        if self.has_estimates:
            total = self._goal.wanted(problem, self.estimates)[slot]
        else:
            total = self._goal.first_round(problem)
        return np.array([min(self._left_of(total), _MOST_IN_A_ROUND)])

    def draw(self, counts: np.ndarray, advance: Callable[[int], None]) -> float:
        started, count = time.perf_counter(), int(counts[0])
        by_parent = [parent.draw(count)[1] for parent in self._parents]
        mean = special.logsumexp(by_parent, axis=0) - np.log(len(by_parent))
        self._log_weights = np.concatenate([self._log_weights, self._log_factor + mean])
        self.estimates[self._table.slot] = mean_of_weights(self._log_weights)
        advance(count)
        return time.perf_counter() - started

    def outlook(self) -> tuple[float, str]:
        problem, slot = self._table.problem, self._table.slot
        total = self._goal.foreseen(problem, self.estimates)[slot]
        return self._left_of(total), f"the model {problem.members[slot].model.name!r}"
