"""Posterior draws of one model or of hundreds at once, by one importance sample of them all."""

import numpy as np

from jaxintegral._chain.runner import Chain
from jaxintegral._errors import AccuracyWarning, listed, warn
from jaxintegral._evidence.estimators import Estimate, model_probabilities, zero_after_overflow
from jaxintegral._evidence.parents import ParentSampler
from jaxintegral._inputs.options import Options
from jaxintegral._numerics import weights as weighting
from jaxintegral._problem.problem import Problem

_FIRST_DRAWS, _MOST_GROWTH = 2048, 8
_SURPLUS = 5  # effective draws for each that is kept, which makes those nearly independent
_CHEAP_NUMBERS = 2**19  # draws times the entries of a training design
_EFFECTIVE_ALONE = 30  # from here on a model's weights can be normalised among themselves
_BUDGET, _NUTS_BUDGET = 2**20, 2**16
_FEWEST_EFFECTIVE = 200


def chain_of_draws(problem: Problem, options: Options, estimates: list[Estimate]) -> Chain:
    earlier = sum(estimate.draws for estimate in estimates)
    return Chain([problem], "draws", options.chosen_devices(), earlier_draws=earlier)


class _Weighted:
    """Draws of each model's parameters, with log weights that are unbiased for its share."""

    def __init__(
        self, chain: Chain, problem: Problem, estimates: list[Estimate], log_prior: np.ndarray
    ) -> None:
        self._chain, self._estimates, self._log_prior = chain, estimates, log_prior
        spread = np.sqrt([e.draws / max(e.ess, 1.0) for e in estimates])
        self._probabilities = np.nan_to_num(model_probabilities(estimates, log_prior))
        shares = np.nan_to_num(self._probabilities * spread)  # NaN has failed
        self.shares = shares / shares.sum()
        self._parents, self._by_slot = ParentSampler(problem), [np.zeros(0)] * shares.size
        self.parts: list[tuple[int, np.ndarray]] = []  # a slot, and its working points
        self.log_weights = np.zeros(0)

    def extend(self, count: int, generator: np.random.Generator) -> None:
        chosen = weighting.resample(self.shares, count, generator)
        counts = np.bincount(chosen, minlength=self.shares.size)
        self._parents.adapt(self._estimates, self._by_slot, counts)
        slots = np.flatnonzero(counts).tolist()
        by_slot = (self._parents.draw(slot, counts[slot], generator) for slot in slots)
        parents, log_ratios = map(np.concatenate, zip(*by_slot, strict=True))
        drawn = self._chain.draw(counts, generator, parents=parents)
        log_weights = zero_after_overflow(drawn["weight"] + log_ratios)
        for slot, stop in zip(slots, np.cumsum(counts[slots]), strict=True):
            span = slice(stop - counts[slot], stop)
            self._by_slot[slot] = np.concatenate([self._by_slot[slot], log_weights[span]])
            width = self._chain.members[slot].model.size
            self.parts.append((slot, drawn["posterior"][span, :width]))
            log_weights[span] += self._log_prior[slot] - np.log(self.shares[slot])
        self.log_weights = np.concatenate([self.log_weights, log_weights])

    def weights(self) -> np.ndarray:
        """Normalised so that each model has its probability, which is known more precisely.

        Models with few effective draws share theirs, since each alone would be biased.
        """
        slots = np.concatenate([np.full(len(t), slot) for slot, t in self.parts])
        weights, size = weighting.normalised(self.log_weights), self.shares.size
        totals, squares = (np.bincount(slots, weights**power, size) for power in (1, 2))
        groups = np.where(totals**2 > _EFFECTIVE_ALONE * squares, np.arange(size), size)
        wanted, drawn = (np.bincount(groups, mass) for mass in (self._probabilities, totals))
        weights *= (wanted / np.maximum(drawn, 1e-300))[groups[slots]]
        return weights / weights.sum()

    def resampled(self, count: int, generator: np.random.Generator) -> dict[int, np.ndarray]:
        """Systematically, with the draws of each model side by side, so its share is exact."""
        sizes = [len(t) for _, t in self.parts]
        order = np.argsort(np.repeat([slot for slot, _ in self.parts], sizes), kind="stable")
        picked = order[weighting.resample(self.weights()[order], count, generator)]
        repeats = np.split(np.bincount(picked, minlength=order.size), np.cumsum(sizes)[:-1])
        kept: dict[int, list[np.ndarray]] = {}
        for (slot, t), times in zip(self.parts, repeats, strict=True):
            kept.setdefault(slot, []).append(np.repeat(t, times, axis=0))
        return {slot: np.concatenate(pieces) for slot, pieces in kept.items()}


def averaged_draws(
    problem: Problem,
    options: Options,
    estimates: list[Estimate],
    count: int,
    generator: np.random.Generator,
    log_prior: np.ndarray,
) -> dict[int, np.ndarray]:
    """Draw a model, a training sample and a parameter, until enough of them are effective.

    The result is equally weighted declared points by slot. A model that is to have none has a
    `log_prior` of minus infinity.
    """
    chain = chain_of_draws(problem, options, estimates)
    names = [member.model.name for member in problem.members]
    among = np.flatnonzero(np.isfinite(log_prior))
    subject = f"The posterior draws of {listed([names[slot] for slot in among])}"
    sample = _Weighted(chain, problem, estimates, log_prior)
    budget = max(_BUDGET if problem.exact else _NUTS_BUDGET, options.max_draws or 0, 4 * count)
    # Costly draws stop at about as many as the evidence had, once they can be trusted.
    numbers = chain.step_table.size * chain.step_table.width
    cheap = max(_CHEAP_NUMBERS // max(numbers, 1), count) if problem.exact else count
    affordable = max(cheap, sample.shares @ [estimate.draws for estimate in estimates])
    fewest = min(count / 4, _FEWEST_EFFECTIVE)

    ess, wanted = 0.0, float(_FIRST_DRAWS)
    while (drawn := sample.log_weights.size) < min(wanted, budget):
        sample.extend(int(np.ceil(min(wanted, budget) - drawn)), generator)
        ess, drawn = weighting.summarise(sample.log_weights).ess, sample.log_weights.size
        for_each = drawn / max(ess, 1.0)
        wanted = max(min(_SURPLUS * count * for_each, affordable), 2 * fewest * for_each)
        wanted = min(wanted, _MOST_GROWTH * drawn) if wanted > 1.1 * drawn else 0.0
    if ess < fewest:
        warn(
            f"{subject} rest on only {ess:.0f} effective draws. Raise max_draws above {budget:,}.",
            AccuracyWarning,
        )
    return {
        slot: problem.members[slot].family.axes.declared(generator.permutation(t))
        for slot, t in sample.resampled(count, generator).items()
        if len(t)
    }
