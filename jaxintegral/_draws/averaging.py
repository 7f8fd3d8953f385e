"""Posterior draws over hundreds of models at once, by one importance sample of them all."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxintegral._chain.runner import Chain
from jaxintegral._errors import AccuracyWarning, warn
from jaxintegral._evidence.estimators import Estimate, model_probabilities, zero_after_overflow
from jaxintegral._evidence.parents import ParentSampler
from jaxintegral._families.base import Sample
from jaxintegral._inputs.options import Options
from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.batches import batched
from jaxintegral._problem.problem import Problem

_FIRST_BLOCKS, _BLOCKS_AT_ONCE = 16, 64
_BLOCK = 512  # a model gets whole blocks, so most models cost nothing
_BUDGET, _NUTS_BUDGET = 2**20, 2**16
_FEWEST_EFFECTIVE = 200


@dataclass(frozen=True)
class AveragedDraws:
    """Equally weighted draws: each slot's flat parameters, and their effective number in all."""

    points: dict[int, np.ndarray]
    ess: float


def _weighted_draws(
    chain: Chain, sampler: ParentSampler, counts: np.ndarray, generator: np.random.Generator
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each slot with a count: parameters, and log weights whose mean is its evidence."""
    slots, ends = np.flatnonzero(counts).tolist(), np.cumsum(counts)
    chosen = [sampler.draw(slot, counts[slot], generator) for slot in slots]
    parents, log_ratios = map(np.concatenate, zip(*chosen, strict=True))
    drawn = chain.draw(counts, generator, parents=parents)
    for slot in slots:
        family, span = chain.members[slot].family, slice(ends[slot] - counts[slot], ends[slot])
        z = Sample(*(drawn[name][span, : family.kernel.size] for name in ("y", "rows")))
        keys = generator.integers(2**64, size=counts[slot], dtype=np.uint64)
        t, log_joint = batched(family.kernel.draw_posterior, family.constants)(keys, z)
        yield (
            slot,
            t,
            zero_after_overflow(log_joint - drawn["log_marginal"][span] + log_ratios[span]),
        )


def averaged_draws(
    problem: Problem,
    options: Options,
    estimates: list[Estimate],
    count: int,
    generator: np.random.Generator,
) -> AveragedDraws:
    """Draw a model, a training sample and a parameter, until `count` of them are effective.

    The weights are normalised over all models together. Within one model of small probability
    they would be too few, and normalising them there would be biased.
    """
    chain = Chain([problem], "draws", options.chosen_devices())
    log_prior = options.log_prior_probs([member.model.name for member in problem.members])
    spread = np.sqrt([e.draws / max(e.ess, 1.0) for e in estimates])
    shares = np.nan_to_num(model_probabilities(estimates, log_prior) * spread)  # NaN has failed
    shares /= shares.sum()
    budget = max(_BUDGET if problem.exact else _NUTS_BUDGET, options.max_draws or 0, 4 * count)
    blocks = _BLOCKS_AT_ONCE if problem.exact else _BLOCKS_AT_ONCE // 8

    sampler, by_slot = ParentSampler(problem), [np.zeros(0)] * shares.size
    parts, corrected, ess, drawn = [], [], 0.0, 0
    while ess < count and drawn < budget:
        chosen = weighting.resample(shares, blocks if drawn else _FIRST_BLOCKS, generator)
        counts = _BLOCK * np.bincount(chosen, minlength=shares.size)
        sampler.adapt(estimates, by_slot, counts)
        for slot, t, slot_weights in _weighted_draws(chain, sampler, counts, generator):
            by_slot[slot] = np.concatenate([by_slot[slot], slot_weights])
            parts.append((slot, t))
            corrected.append(slot_weights + log_prior[slot] - np.log(shares[slot]))
        log_weights = np.concatenate(corrected)
        drawn += counts.sum()
        ess = weighting.summarise(log_weights).ess
    if ess < min(count / 4, _FEWEST_EFFECTIVE):
        warn(
            f"The averaged coefficients rest on only {ess:.0f} effective draws. Raise max_draws "
            f"above {budget:,}.",
            AccuracyWarning,
        )

    picked = weighting.resample(weighting.normalised(log_weights), count, generator)
    repeats, start = np.bincount(picked, minlength=log_weights.size), 0
    kept: dict[int, list[np.ndarray]] = {}
    for slot, t in parts:
        kept.setdefault(slot, []).append(np.repeat(t, repeats[start : start + len(t)], axis=0))
        start += len(t)
    points = {
        slot: problem.members[slot].family.axes.declared(np.concatenate(pieces))
        for slot, pieces in kept.items()
    }
    return AveragedDraws(points, 1.0 / (1.0 / max(ess, 1.0) + 1.0 / count))
