"""The evidence of free chances for one multinomial sample, beside proper Dirichlet models.

The chain would simulate training tables from a proper model's prior, and of a large table next to
none would resemble the data. Here the tables are summed out exactly, and the proper model's
parameters are drawn near where that sum is large, and reweighted.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from jaxintegral._evidence.estimators import Estimate, mean_of_weights
from jaxintegral._evidence.goals import Goal
from jaxintegral._evidence.rounds import EXACT_BUDGET, Outcome
from jaxintegral._families.dirichlet import DirichletFamily
from jaxintegral._inputs.options import Options
from jaxintegral._numerics import dirichlet
from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.training_tables import TrainingTables
from jaxintegral._problem.problem import Problem

_PILOT, _MOST_ADAPTATIONS = 2048, 20
_CELLS_BUDGET = 10**8  # draws times categories
_WIDE_DRAWS = 0.4  # how many shares of a draw come from their wide law, on average
_WEIGHTED_FOR_EACH_DRAW = 8


@dataclass(frozen=True)
class _Proposal:
    """Independent gamma variables, which give the shares when divided by their block's total.

    Now and then one has the shape of its prior, whose spike at zero the posterior keeps.
    """

    prior: np.ndarray
    block: np.ndarray
    means: np.ndarray
    shapes: np.ndarray

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Log shares, and the log of the prior's density over the proposal's."""
        wide_shapes = np.minimum(self.prior, self.shapes)
        chance = min(_WIDE_DRAWS / self.block.size, 0.1)
        wide = generator.random((count, self.block.size)) < chance
        shapes = np.where(wide, wide_shapes, self.shapes)
        logs = dirichlet.draw_log_gammas(shapes, generator) + np.log(self.means / shapes)
        own = np.logaddexp(
            np.log1p(-chance) + _log_gamma_density(logs, self.shapes, self.means),
            np.log(chance) + _log_gamma_density(logs, wide_shapes, self.means),
        )
        # The totals play no part, so the target gives them any law: the one that suits the draws.
        totals, sizes = dirichlet.log_totals(logs, self.block), np.bincount(self.block, self.means)
        shares = logs - totals[:, self.block]
        target = shares @ self.prior - float(dirichlet.log_integral(self.prior, self.block))
        target += _log_gamma_density(totals, sizes, sizes).sum(axis=1)
        return shares, target - own.sum(axis=1)

    def fitted(self, log_shares: np.ndarray, weights: np.ndarray) -> Self:
        first, second = weights @ np.exp(log_shares), weights @ np.exp(2.0 * log_shares)
        spread = np.bincount(self.block, first - second) / np.bincount(
            self.block, second - first**2
        )
        sizes = spread[self.block]  # of the Dirichlet laws that are as concentrated
        means, squares = sizes * first, sizes * (sizes + 1.0) * second
        return type(self)(self.prior, self.block, means, means**2 / (squares - means**2))


def _log_gamma_density(logs: np.ndarray, shape: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """That of the logarithm of a gamma variable."""
    standard = logs + np.log(shape / mean)
    return shape * standard - np.exp(standard) - special.gammaln(shape)


class _Parent:
    """A proper model, as the source of the training tables."""

    def __init__(
        self, family: DirichletFamily, tables: TrainingTables, generator: np.random.Generator
    ) -> None:
        self._family, self._tables, self._generator = family, tables, generator
        c, total = family.constants, tables.counts.sum()
        start = c.prior + c.data * tables.trials / (2.0 * (total + tables.trials))
        self._proposal = _Proposal(c.prior, c.shares.block, start, start)
        for step in range(_MOST_ADAPTATIONS if c.prior.size else 0):
            log_shares, log_weights = self._draw(_PILOT)
            for power in 0.5 ** np.arange(20):
                weights = weighting.normalised(power * log_weights)
                if 1.0 / np.sum(weights**2) > _PILOT / 10:
                    break
            self._proposal = self._proposal.fitted(log_shares, weights)
            if power == 1.0 and step:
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
        counts = np.bincount(*family.kernel.law.trials(family.model.y), concentrations.size)
        tables = TrainingTables(concentrations, counts, family.kernel.size)
        return cls(problem, families, trained[0], tables)

    def _parents(self, generator: np.random.Generator) -> list[_Parent]:
        proper = (family for family in self.families if family.model.proper)
        return [_Parent(family, self.tables, generator) for family in proper]

    def estimate(self, options: Options, goal: Goal, generator: np.random.Generator) -> Outcome:
        """The conditional estimator, in rounds until the goal is met."""
        tables, parents = self.tables, self._parents(generator)
        # mN(x | z) is mN(x) times a table's weight, and this factor, which is the same for all.
        rising = tables.concentrations.sum() + np.arange(tables.trials)
        factor = (
            self.families[self.slot].log_marginal - np.log1p(tables.counts.sum() / rising).sum()
        )
        usual = min(EXACT_BUDGET, _CELLS_BUDGET // tables.counts.size)
        most = options.num_draws or options.max_draws or usual
        estimates = [Estimate(family.log_marginal) for family in self.families]
        log_weights, wanted = np.zeros(0), goal.first_round(self.problem)
        while (count := min(wanted, most) - log_weights.size) > 0:
            by_parent = [parent.draw(min(count, 2**16))[1] for parent in parents]
            mean = special.logsumexp(by_parent, axis=0) - np.log(len(parents))
            log_weights = np.concatenate([log_weights, factor + mean])
            estimates[self.slot] = mean_of_weights(log_weights)
            wanted = goal.wanted(self.problem, estimates)[self.slot]
        return Outcome(
            estimates, [{} for _ in estimates], goal.doubts(self.problem, estimates), goal
        )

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
