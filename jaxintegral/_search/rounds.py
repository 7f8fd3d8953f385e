"""Draw in rounds until the probabilities, or each log evidence, are precise enough.

Weights are so skewed that a short run usually understates a model's evidence. To allocate by it
would bias the result, since lucky runs would be diluted and unlucky ones left standing. So lanes
follow the cheap approximate posterior until a model's own run can be trusted.
"""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._evidence.loop import Doubt, draw_in_rounds, out_of_time
from jaxintegral._inputs.options import Options
from jaxintegral._search.sampler import BLOCK, ModelSampler
from jaxintegral._search.tally import Lanes, Tally

FEW_MODELS = 32  # up to this many, every model's own evidence is made trustworthy
LEADING_MODELS = 10  # beyond it, only those of the printed table
_REPLICATES, _MOST_IN_REPLICATE = 32, 16 * BLOCK
_FIRST_LANES = _REPLICATES * BLOCK
_MOST_IN_FIRST_ROUND = 2**16
_BUDGET = 2**22  # lanes of narrow models
_EFFECTIVE_AMONG_FEW, _EFFECTIVE_IF_LEADING, _MOST_FOR_OWN_SAKE = 500.0, 150.0, 2**16
_EFFECTIVE_ALONE = 300.0  # from here on a model's run speaks for itself
_EFFECTIVE_IN_ALL = 1000.0  # below this, the errors of probabilities are themselves in doubt
_NEGLIGIBLE_PROBABILITY = 0.001
_MARGIN, _MOST_GROWTH = 1.25, 4.0


@dataclass(frozen=True)
class Allocation:
    """The total lanes of each listed model, and the masks proposed beyond the list."""

    listed: np.ndarray
    proposed: int
    effort: float  # the lanes that are shared out in proportion to probability


class Rounds:
    """`each_evidence` makes `tol` bound every log evidence, and not the probabilities.

    The models at the places `derived` take their evidence from others, and so need few lanes.
    """

    label = "prior draws"

    def __init__(
        self,
        sampler: ModelSampler,
        names: list[str],
        options: Options,
        each_evidence: bool,
        generator: np.random.Generator,
        derived: Collection[int] = (),
    ) -> None:
        self._needed = ~np.isin(np.arange(len(names)), list(derived))
        self._sampler, self._options, self._each_evidence = sampler, options, each_evidence
        self._names, self._generator, self._pools = names, generator, sampler.pools(generator)
        self._few = len(sampler.masks) <= FEW_MODELS
        self._parts: list[Lanes] = []
        self._budget = max(_BUDGET * sampler.affordable(), 8 * (options.max_draws or 0))
        self._done = Allocation(np.zeros(len(sampler.masks), int), 0, 0.0)
        self._wanted = self._first()
        self._out_of_time = False

    def _shares(self, tally: Tally | None) -> np.ndarray:
        """Of the effort. Beside a search, they add up to about the mass of the list."""
        expected = self._sampler.expected()
        shares = np.exp(expected - special.logsumexp(expected))
        if tally is None:
            return shares
        trusted = (tally.ess >= _EFFECTIVE_ALONE) | (tally.probabilities > self._options.tol)
        return np.where(trusted, tally.probabilities, shares * tally.listed_mass)

    def _even(self, count: int) -> Allocation:
        searched = self._sampler.searches is not None
        return Allocation(np.full(len(self._names), count), count * searched, count)

    def _first(self) -> Allocation:
        size, searched = len(self._sampler.masks), self._sampler.searches is not None
        if count := self._options.num_draws:
            return self._even(min(count, max(_MOST_IN_FIRST_ROUND // size, 2)))
        least = np.clip(self._needed * _FIRST_LANES // size, 2, _FIRST_LANES // 4)
        listed = np.maximum(np.round(_FIRST_LANES * self._shares(None)), least)
        return Allocation(self._capped(listed), _FIRST_LANES * searched, _FIRST_LANES)

    def _capped(self, listed: np.ndarray) -> np.ndarray:
        return np.minimum(np.ceil(listed), self._options.max_draws or np.inf).astype(int)

    def _limits(self, tally: Tally) -> np.ndarray:
        negligible = tally.probabilities < _NEGLIGIBLE_PROBABILITY
        return self._options.tol * np.where(negligible, 10.0, 1.0)

    def _for_own_sake(self, tally: Tally) -> np.ndarray:
        """The lanes that each model needs for its own evidence to be quoted."""
        places = np.arange(tally.draws.size)
        if not (self._few or self._each_evidence):
            leaders = np.argsort(-tally.probabilities), np.argsort(-self._sampler.expected())
            places = np.union1d(*(order[:LEADING_MODELS] for order in leaders))
        effective = _EFFECTIVE_AMONG_FEW if self._few else _EFFECTIVE_IF_LEADING
        growth = np.zeros(tally.draws.size)
        for place, estimate in zip(places, tally.estimates(places), strict=True):
            growth[place] = max(
                effective / max(estimate.ess, 1.0), 0.0 if estimate.supported else 1.6
            )
        most = np.full(growth.size, _MOST_FOR_OWN_SAKE)
        most[np.argsort(-tally.probabilities)[:2]] *= 8  # the verdict is their Bayes factor
        if self._each_evidence:
            limits = self._limits(tally)
            room = np.maximum(limits**2 - tally.set_up**2, limits**2 / 4)
            growth = np.maximum(growth, tally.noise**2 / room)
            most = np.full(most.size, _BUDGET)
        wanted = tally.draws * np.minimum(_MARGIN * growth, 2.0 * _MOST_GROWTH)
        return np.where(self._needed & (growth > 1.0), np.minimum(wanted, most), 0.0)

    def _shortfall(self, tally: Tally) -> float:
        """By what the lanes must grow for the probabilities to be precise enough."""
        tol, error = self._options.tol, _largest_error(tally)
        room = max(tol**2 - (error**2 - tally.largest_noise**2), tol**2 / 4)
        growth = max(tally.largest_noise**2 / room, tally.total_noise**2 * _EFFECTIVE_IN_ALL)
        return growth if _rest_supported(tally, tol) else max(growth, 1.6)

    def _next(self, done: Allocation, tally: Tally) -> Allocation:
        if self._options.num_draws:
            return self._even(self._options.num_draws)
        if tally.draws.sum() + done.proposed >= self._budget:
            return done
        growth = 0.0 if self._each_evidence else self._shortfall(tally)
        effort, listed = done.effort, done.listed
        while growth > 1.0 and effort < self._budget:
            effort *= min(_MARGIN * growth, _MOST_GROWTH)
            listed = np.maximum(listed, self._capped(np.floor(effort * self._shares(tally))))
            if done.proposed or listed.sum() >= done.listed.sum() + _FIRST_LANES // 2:
                break
        # The leaders are known only once the probabilities are.
        if self._few or np.all(listed == done.listed):
            listed = np.maximum(listed, self._capped(self._for_own_sake(tally)))
        proposed = int(min(effort, self._options.max_draws or effort)) if done.proposed else 0
        return Allocation(listed, max(proposed, done.proposed), effort)

    @property
    def has_estimates(self) -> bool:
        return bool(self._parts)

    def lacking(self) -> np.ndarray:
        """The lanes of each listed model, and then the masks to propose."""
        wanted, done = self._wanted, self._done
        return np.append(wanted.listed - done.listed, wanted.proposed - done.proposed)

    def draw(self, counts: np.ndarray, advance: Callable[[int], None]) -> float:
        sampler, started, total = self._sampler, time.perf_counter(), int(counts.sum())
        count = max(-(-total // _MOST_IN_REPLICATE), min(total // BLOCK + 1, _REPLICATES))
        count = count if self._parts else max(count, _REPLICATES)
        models = np.repeat(np.arange(counts.size - 1), counts[:-1])
        for turn in range(count):
            listed, proposed = models[turn::count], len(range(turn, counts[-1], count))
            number = len(self._parts)
            self._parts.append(
                sampler.replicate(number, listed, proposed, self._pools, self._generator)
            )
            advance(listed.size + proposed)
        set_up = sampler.chain.regression.set_up_error()
        self._tally = Tally(Lanes.joined(self._parts), sampler.masks, sampler.log_prior, set_up)
        done, share = self._done, total / self.lacking().sum()
        effort = share * self._wanted.effort + (1.0 - share) * done.effort
        self._done = Allocation(done.listed + counts[:-1], done.proposed + int(counts[-1]), effort)
        self._wanted = self._next(self._done, self._tally)
        return time.perf_counter() - started

    def outlook(self) -> tuple[float, str]:
        lacking, tally = self.lacking(), self._tally
        lanes = tally.draws.sum() + self._done.proposed
        if self._options.num_draws:
            total = 0.0
        elif self._each_evidence:
            total = tally.draws @ np.maximum(tally.noise / self._limits(tally), 1.0) ** 2
        else:
            total = lanes * self._shortfall(tally)
        listed = f"the model {self._names[int(np.argmax(lacking[:-1]))]!r}"
        cause = "the search" if lacking[-1] > lacking[:-1].max() else listed
        return max(lacking.sum(), min(total, self._budget) - lanes), cause

    def run(self) -> Tally:
        self._out_of_time = draw_in_rounds(self, self._options)
        return self._tally

    def doubts(self, tally: Tally) -> list[Doubt]:
        """Why the final estimates fall short."""
        sampler, names, tol = self._sampler, self._names, self._options.tol
        texts = sampler.chain.regression.doubts()
        texts += sampler.searches.doubts() if sampler.searches else []
        lanes = sum(part.models.size for part in self._parts)
        advice = (
            "raise num_draws, or leave it unset"
            if self._options.num_draws
            else "raise max_draws or tol"
        )
        spent = f"the budget ran out after {lanes:,} draws; {advice}"
        if self._out_of_time:
            texts.append(out_of_time(self._options)[1])
            spent = advice = "raise time_limit"
        aims_at_tol = not (self._options.num_draws or self._out_of_time)
        bounded = aims_at_tol and not self._each_evidence
        if bounded and (error := _largest_error(tally)) > tol:
            if tally.largest_noise <= tol / 2:
                spent = "the compact sets could not be integrated more precisely"
            texts.append(f"a probability has the error {error:.2g}, above {tol:g}: {spent}")
        elif not self._each_evidence and (
            tally.total_noise**2 * _EFFECTIVE_IN_ALL > _MOST_GROWTH
            or not _rest_supported(tally, tol)
        ):
            texts.append(f"too few draws carry weight to support the stated errors: {spent}")
        doubts: list[Doubt] = [(None, text) for text in texts]
        if self._each_evidence:
            estimates = tally.estimates(np.arange(len(names)))
            for name, estimate, limit in zip(names, estimates, self._limits(tally), strict=True):
                if not estimate.supported:
                    size = f"effective sample size {estimate.ess:.0f} of {estimate.draws:,} draws"
                    doubts.append(
                        (name, f"its weights cannot support the stated error ({size}); {advice}")
                    )
                elif estimate.error > limit and aims_at_tol:
                    doubts.append(
                        (name, f"its error is {estimate.error:.2g}, above {limit:g}: {spent}")
                    )
        return doubts


def _largest_error(tally: Tally) -> float:
    return max(
        tally.inclusion_errors.max(), tally.probability_errors.max(), tally.listed_mass_error
    )


def _rest_supported(tally: Tally, tol: float) -> bool:
    """Whether the weights beyond the list can support their error, or hold too little to matter."""
    return tally.rest.supported or 1.0 - tally.listed_mass < tol
