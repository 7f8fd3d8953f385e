"""Posterior draws, densities and further evidences of a finished run, for any of its models."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxintegral._evidence.estimators import Estimate, mean_of_weights
from jaxintegral._numerics import weights as weighting
from jaxintegral._search import kernels
from jaxintegral._search.parents import POOL
from jaxintegral._search.regression import TrainingRows, WeightedPoints
from jaxintegral._search.sampler import BLOCK, ModelSampler, lane_weights
from jaxintegral._search.space import identify

_LANES_AT_ONCE = 8 * BLOCK
_BUDGET = 2**19
_DENSITY_LANES, _DENSITY_POINTS = 1024, 32
_EFFECTIVE_FOR_EVIDENCE = 1000.0

# Masks for so many lanes, and the log of what multiplies each one's weight.
Choice = Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ResampledDraws:
    """Equally weighted draws in working units, and the effective number of lanes behind them."""

    masks: np.ndarray
    points: WeightedPoints
    ess: float


def one_model(mask: np.ndarray) -> Choice:
    return lambda count, _: (np.tile(mask, (count, 1)), np.zeros(count))


def all_models(sampler: ModelSampler, probabilities: np.ndarray, listed_mass: float) -> Choice:
    """Weights are then normalised over all models together: within one they would be too few."""
    chances = weighting.normalised(sampler.expected()) + probabilities / probabilities.sum()
    chances /= chances.sum()

    def choose(count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        places = weighting.resample(chances, int(np.ceil(count * listed_mass)), generator)
        unlisted, log_ratios = sampler.propose(count, generator)
        listed = sampler.log_prior[places] - np.log(chances[places] * places.size / count)
        order = generator.permutation(places.size + log_ratios.size)
        masks = np.concatenate([sampler.masks[places], unlisted])
        return masks[order], np.append(listed, log_ratios)[order]

    return choose


def only(choice: Choice, terms: np.ndarray, excluded: np.ndarray) -> Choice:
    """Those of the masks that hold some terms, and are not among the excluded ones."""

    def choose(count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        masks, log_ratios = choice(count, generator)
        kept = np.all(masks >= terms, axis=1) & ~np.isin(identify(masks), identify(excluded))
        return masks, np.where(kept, log_ratios, -np.inf)

    return choose


def batches(
    sampler: ModelSampler,
    choose: Choice,
    wanted: float,
    budget: int,
    generator: np.random.Generator,
) -> Iterator[tuple[np.ndarray, WeightedPoints, float]]:
    """Masks, their weighted points and the effective lanes so far, until those are as wanted."""
    pools, log_weights, ess = sampler.pools(generator), np.zeros(0), 0.0
    while ess < wanted and log_weights.size < budget:
        masks, log_ratios = choose(_LANES_AT_ONCE, generator)
        points = sampler.weighted(masks, pools, generator, True)[0]
        points = points._replace(log_weight=points.log_weight + log_ratios[:, None])
        log_weights = np.append(log_weights, lane_weights(points))
        ess = weighting.summarise(log_weights).ess
        yield masks, points, ess


def budget(sampler: ModelSampler, count: int, max_draws: int | None) -> int:
    """The most lanes for `count` draws."""
    return max(int(_BUDGET * sampler.affordable()), max_draws or 0, 4 * count)


def posterior(
    sampler: ModelSampler, choose: Choice, count: int, lanes: int, generator: np.random.Generator
) -> ResampledDraws:
    """Resample weighted points, from at most `lanes` lanes. Each batch is thinned as it comes."""
    kept_masks, kept, ess = [], [], 0.0
    for masks, points, ess in batches(sampler, choose, max(count, 400), lanes, generator):  # noqa: B007
        flat = WeightedPoints(*(part.reshape(-1, *part.shape[2:]) for part in points))
        if np.isfinite(log_total := np.logaddexp.reduce(flat.log_weight)):
            picked = weighting.resample(weighting.normalised(flat.log_weight), 2 * count, generator)
            places, repeats = np.unique(picked, return_counts=True)
            kept_masks.append(masks[places // points.log_weight.shape[1]])
            kept.append(flat.take(places)._replace(log_weight=log_total + np.log(repeats)))
    points = WeightedPoints(*map(np.concatenate, zip(*kept, strict=True)))
    picked = weighting.resample(weighting.normalised(points.log_weight), count, generator)
    picked = generator.permutation(picked)
    return ResampledDraws(np.concatenate(kept_masks)[picked], points.take(picked), ess)


def evidence(
    sampler: ModelSampler, mask: np.ndarray, lanes: int, generator: np.random.Generator
) -> Estimate:
    """Of one model by itself. Its error leaves out that the lanes of a block share parents."""
    wanted = _EFFECTIVE_FOR_EVIDENCE
    drawn = batches(sampler, one_model(mask), wanted, lanes, generator)
    return mean_of_weights(np.concatenate([lane_weights(points) for _, points, _ in drawn]))


def log_prior_density(
    sampler: ModelSampler,
    mask: np.ndarray,
    points: WeightedPoints,
    count: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """At each point, the mean over `count` or more training samples, and their effective size."""
    chain, family = sampler.chain, sampler.chain.regression
    size, rounds = points.log_weight.size, -(-count // _DENSITY_LANES)
    tiles = np.resize(np.arange(size), (-(-size // _DENSITY_POINTS), _DENSITY_POINTS))
    sums = np.full((2, tiles.size), -np.inf)
    for _ in range(rounds):
        pools = sampler.parents.pools(_DENSITY_LANES // POOL, generator)
        parents = WeightedPoints(
            *map(np.concatenate, zip(*(pool.points for pool in pools), strict=True))
        )
        allowed = np.concatenate([pool.paths.allow(mask[None])[0] for pool in pools])
        parents = parents._replace(log_weight=np.where(allowed, parents.log_weight, -np.inf))
        rows: TrainingRows = chain.designs(np.tile(mask, (_DENSITY_LANES, 1)), generator)[1]
        fixed = family.log_density, family.has_scale, chain.table(), rows
        by_tile = [kernels.density_sums(*fixed, points.take(tile), parents) for tile in tiles]
        sums = np.logaddexp(sums, np.concatenate(by_tile, axis=1))
    total, squares = sums[:, :size]
    with np.errstate(invalid="ignore"):
        effective = np.nan_to_num(np.exp(2.0 * total - squares))
    return total - np.log(rounds * _DENSITY_LANES) + points.log_weight, effective
