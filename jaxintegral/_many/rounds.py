"""Draw for a batch of data sets until each meets its goal, from sums of their weights.

A model's draws come in units that hold a fixed number of blocks for each parent. So the parents are
strata, and the error counts only the variance within them.
"""

from collections.abc import Callable

import numpy as np

from jaxintegral._chain.bundles import BLOCK, BUNDLE, BundledChain
from jaxintegral._evidence.estimators import FEWEST_HITS, is_supported
from jaxintegral._evidence.goals import MOST_GROWTH, growth_to, limits_for
from jaxintegral._evidence.rounds import budget
from jaxintegral._inputs.options import Options
from jaxintegral._many.set_up import Batch
from jaxintegral._many.table import Columns
from jaxintegral._numerics.weights import normalised_rows
from jaxintegral._problem.problem import Problem

FIRST_ROUND = 384
_BLOCKS_OF_AN_ANCHOR = 2  # whose paths are short, and whose weights are mostly the largest
_MOST_IN_A_ROUND = 2**25
_POWERS = {"first": 1, "second": 2, "fourth": 4, "within": 2, "others": 1, "others_squared": 2}


class _Unit:
    """The blocks of one model."""

    def __init__(self, problem: Problem, slot: int) -> None:
        others = np.arange(problem.owners.size) != slot
        blocks = np.where(problem.is_anchor, _BLOCKS_OF_AN_ANCHOR, 1) * others
        self.parents = np.repeat(np.arange(blocks.size), blocks)
        self.ratios = self.parents.size / (blocks[self.parents] * others.sum())
        self.foreign = problem.owners[self.parents] != slot
        self.draws = BLOCK * self.parents.size


class BatchRounds:
    """A `Drawing`. Its counts are by (data set, model)."""

    label = "prior draws"

    def __init__(
        self,
        problem: Problem,
        chain: BundledChain,
        batch: Batch,
        options: Options,
        generator: np.random.Generator,
    ) -> None:
        self._chain, self._batch, self._options, self._generator = chain, batch, options, generator
        members, self._has_roots = problem.members, bool(problem.nesting)
        drawn = [bool(m.design) and slot not in problem.derived for slot, m in enumerate(members)]
        self._units = {k: _Unit(problem, k) for k in np.flatnonzero(drawn).tolist()}
        self._log_prior = options.log_prior_probs([member.model.name for member in members])
        self._drawn = batch.sound[:, None] & drawn
        self._most, self.has_estimates = budget(chain, options), False
        self._top, self._draws = np.full(self._drawn.shape, -1e300), np.zeros(self._drawn.shape)
        self._sums = {name: np.zeros(self._drawn.shape) for name in (*_POWERS, "lost")}

    def _own_box_gains(self) -> np.ndarray:
        sums, shares = self._sums, np.ones(self._drawn.shape[1])
        for slot, unit in self._units.items():
            shares[slot] = np.mean(unit.ratios * unit.foreign)
        gains = np.log(sums["first"] * shares / sums["others"])
        # Draws that all missed the data say only that hits are rare.
        hit = sums["others"] ** 2 > FEWEST_HITS * sums["others_squared"]
        return np.where(hit, gains, np.fmin(gains, 2.0 * np.log(self._draws)))

    def columns(self) -> Columns:
        """The fields of each `Estimate`."""
        sums, draws, drawn = self._sums, self._draws, self._draws > 0
        with np.errstate(all="ignore"):
            hit = sums["first"] > 0
            ess = np.where(hit, sums["first"] ** 2 / sums["second"], 0.0)
            variance_ess = np.where(hit, sums["second"] ** 2 / sums["fourth"], 0.0)
            noise = np.where(hit, np.sqrt(sums["within"]) / sums["first"], np.inf)
            log_evidence = self._top + np.log(sums["first"] / draws)
            # Sums say nothing of the tail, so it counts as heavy unless large weights are many.
            light = is_supported(ess, np.inf, variance_ess)
            return {
                "log_evidence": np.where(drawn, log_evidence, self._batch.known),
                "noise": np.where(drawn, noise, 0.0),
                "set_up": self._batch.set_up.copy(),
                "draws": draws.copy(),
                "ess": np.where(drawn, ess, np.nan),
                "pareto_k": np.where(drawn & ~light, np.inf, np.nan),
                "overflow": np.where(drawn, sums["lost"] / draws, 0.0),
                "variance_ess": variance_ess,
                "own_box_gain": np.where(drawn, self._own_box_gains(), 0.0),
                "exact_factor": np.full(draws.shape, np.nan),
            }

    def _foreseen(self) -> np.ndarray:
        if self._options.num_draws or not self.has_estimates:
            return self._drawn * float(self._options.num_draws or min(FIRST_ROUND, self._most))
        now = self.columns()
        with np.errstate(all="ignore"):
            probabilities = normalised_rows(now["log_evidence"] + self._log_prior)
            limits, light = limits_for(self._options.tol, probabilities), ~(now["pareto_k"] > 0)
            if self._has_roots:  # any of which may carry the best model's evidence
                limits = np.full(limits.shape, 0.85 * self._options.tol)
            growth = growth_to(limits, now["noise"], now["set_up"], now["ess"], light)
            return np.where(self._drawn, np.fmin(self._draws * growth, self._most), 0.0)

    def lacking(self) -> np.ndarray:
        wanted = np.minimum(self._foreseen(), MOST_GROWTH * np.maximum(self._draws, FIRST_ROUND))
        counts = np.maximum(wanted - self._draws, 0.0)
        return np.ceil(counts * min(_MOST_IN_A_ROUND / max(counts.sum(), 1.0), 1.0)).astype(int)

    def outlook(self) -> tuple[float, str]:
        return np.maximum(self._foreseen() - self._draws, 0.0).sum(), "one batch of data sets"

    def _blocks(self, slot: int, counts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each one's model, parent, ratio, foreignness and bundle, in which -1 is no data set.

        Data sets of like needs share a bundle, and all get as many draws as the neediest.
        """
        unit = self._units[slot]
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        bundles = np.pad(order, (0, -order.size % BUNDLE), constant_values=-1).reshape(-1, BUNDLE)
        units = -(-counts[bundles[:, 0]] // unit.draws)
        by_block = np.full(unit.parents.size, slot), unit.parents, unit.ratios, unit.foreign
        tiled = (np.tile(values, units.sum()) for values in by_block)
        return *tiled, bundles.repeat(units * unit.parents.size, axis=0).astype(np.int32)

    def draw(self, counts: np.ndarray, advance: Callable[[int], None]) -> float:
        by_model = [self._blocks(slot, counts[:, slot]) for slot in self._units]
        slots, parents, ratios, foreign, bundles = map(np.concatenate, zip(*by_model, strict=True))
        filled = np.where(bundles < 0, bundles[:, :1], bundles)

        def report(blocks: int) -> None:
            advance(int(counts.sum() * blocks / slots.size))

        sums = self._chain.sum_blocks(slots, parents, filled, self._generator, report)
        block, place = np.nonzero(bundles >= 0)
        cells = bundles[block, place] * counts.shape[1] + slots[block]
        self._add(
            cells, ratios[block], foreign[block], {k: v[block, place] for k, v in sums.items()}
        )
        self.has_estimates = True
        return self._chain.seconds

    def _add(
        self, cells: np.ndarray, ratios: np.ndarray, foreign: np.ndarray, sums: Columns
    ) -> None:
        """Blocks, each of which belongs to one cell of the flat (data set, model)."""

        def total(terms: np.ndarray) -> np.ndarray:
            return np.bincount(cells, terms, self._top.size).reshape(self._top.shape)

        before = self._top.copy()
        np.maximum.at(self._top.reshape(-1), cells, sums["top"])
        scales = ratios * np.exp(sums["top"] - self._top.ravel()[cells])
        first, second = scales * sums["first"], scales**2 * sums["second"]
        terms = {
            "first": first,
            "second": second,
            "fourth": (scales**2) ** 2 * sums["fourth"],
            "within": np.maximum(BLOCK * second - first**2, 0.0) / (BLOCK - 1),
            "others": first * foreign,
            "others_squared": second * foreign,
        }
        for name, power in _POWERS.items():
            self._sums[name] *= np.exp(power * (before - self._top))
            self._sums[name] += total(terms[name])
        self._sums["lost"] += total(ratios * sums["lost"])
        self._draws += BLOCK * total(np.ones(cells.size))
