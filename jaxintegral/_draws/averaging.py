"""Posterior draws of one model or of hundreds at once, by one importance sample of them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxintegral._chain.runner import Chain
from jaxintegral._errors import AccuracyWarning, listed, warn
from jaxintegral._evidence.estimators import Estimate, model_probabilities, zero_after_overflow
from jaxintegral._evidence.parents import ParentSampler
from jaxintegral._inputs.options import Options
from jaxintegral._numerics import weights as weighting
from jaxintegral._problem.problem import Problem

_FIRST_BLOCKS, _MOST_GROWTH = 4, 8
_SURPLUS = 5  # effective draws for each that is kept, which makes those nearly independent
_CHEAP_NUMBERS = 2**19  # draws times the entries of a training design
_BLOCK = 512  # a model gets whole blocks, so most models cost nothing
_BUDGET, _NUTS_BUDGET = 2**20, 2**16
_FEWEST_EFFECTIVE = 200


@dataclass(frozen=True)
class AveragedDraws:
    """Equally weighted draws: each slot's flat parameters, and their effective number in all."""

    points: dict[int, np.ndarray]
    ess: float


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
        shares = np.nan_to_num(model_probabilities(estimates, log_prior) * spread)  # NaN has failed
        self.shares = shares / shares.sum()
        self._parents, self._by_slot = ParentSampler(problem), [np.zeros(0)] * shares.size
        self.parts: list[tuple[int, np.ndarray]] = []  # a slot, and its working points
        self.log_weights = np.zeros(0)

    def extend(self, blocks: int, generator: np.random.Generator) -> None:
        chosen = weighting.resample(self.shares, blocks, generator)
        counts = _BLOCK * np.bincount(chosen, minlength=self.shares.size)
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

    def resampled(self, count: int, generator: np.random.Generator) -> dict[int, np.ndarray]:
        picked = weighting.resample(weighting.normalised(self.log_weights), count, generator)
        repeats, start = np.bincount(picked, minlength=self.log_weights.size), 0
        kept: dict[int, list[np.ndarray]] = {}
        for slot, t in self.parts:
            kept.setdefault(slot, []).append(np.repeat(t, repeats[start : start + len(t)], axis=0))
            start += len(t)
        return {slot: np.concatenate(pieces) for slot, pieces in kept.items()}


def averaged_draws(
    problem: Problem,
    options: Options,
    estimates: list[Estimate],
    count: int,
    generator: np.random.Generator,
    among: Sequence[int] | None = None,
) -> AveragedDraws:
    """Draw a model, a training sample and a parameter, until enough of them are effective.

    The weights are normalised over all models together. Within one model of small probability
    they would be too few, and normalising them there would be biased. `among` names the only slots.
    """
    chain = chain_of_draws(problem, options, estimates)
    names = [member.model.name for member in problem.members]
    log_prior, subject = options.log_prior_probs(names), "The averaged coefficients"
    if among is not None:
        log_prior = np.where(np.isin(range(len(names)), among), log_prior, -np.inf)
        log_prior[list(among)] = log_prior[list(among)] if np.isfinite(log_prior).any() else 0.0
        subject = f"The posterior draws of model {listed([names[slot] for slot in among])}"
    sample = _Weighted(chain, problem, estimates, log_prior)
    budget = max(_BUDGET if problem.exact else _NUTS_BUDGET, options.max_draws or 0, 4 * count)
    # Costly draws stop at about as many as the evidence had, once they can be trusted.
    numbers = chain.step_table.size * chain.step_table.width
    cheap = max(_CHEAP_NUMBERS // max(numbers, 1), count) if problem.exact else count
    affordable = max(cheap, sample.shares @ [estimate.draws for estimate in estimates])
    fewest = min(count / 4, _FEWEST_EFFECTIVE)

    ess, wanted = 0.0, float(_FIRST_BLOCKS * _BLOCK)
    while (drawn := sample.log_weights.size) < min(wanted, budget):
        sample.extend(int(np.ceil((min(wanted, budget) - drawn) / _BLOCK)), generator)
        ess, drawn = weighting.summarise(sample.log_weights).ess, sample.log_weights.size
        for_each = drawn / max(ess, 1.0)
        wanted = max(min(_SURPLUS * count * for_each, affordable), 2 * fewest * for_each)
        wanted = min(wanted, _MOST_GROWTH * drawn) if wanted > 1.1 * drawn else 0.0
    if ess < fewest:
        warn(
            f"{subject} rest on only {ess:.0f} effective draws. Raise max_draws above {budget:,}.",
            AccuracyWarning,
        )
    points = {
        slot: problem.members[slot].family.axes.declared(generator.permutation(t))
        for slot, t in sample.resampled(count, generator).items()
        if len(t)
    }
    return AveragedDraws(points, 1.0 / (1.0 / max(ess, 1.0) + 1.0 / count))
