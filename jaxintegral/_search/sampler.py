"""Weighted draws of (model, parameter): masks from a cheap approximate posterior, reweighted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._numerics.weights import normalised
from jaxintegral._search.chain import MaskChain, ParentPool, Sums
from jaxintegral._search.parents import POINTS, PoolSampler
from jaxintegral._search.regression import WeightedPoints
from jaxintegral._search.searches import Searches
from jaxintegral._search.space import identify
from jaxintegral._search.tally import UNLISTED, Lanes

BLOCK = 256  # lanes that share a pool of parents
_POOLS_AT_ONCE = 16
_PILOTS, _PILOT_LANES = 2, 2048
_NARROW = 16  # columns, beyond which a lane costs about their square
_RIDGE = 20.0  # as many lanes that say that no term needs a correction of its own

LogPrior = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Correction:
    """What the lanes of a pilot say that the cheap scores lack: a constant, and one by term."""

    constant: float
    by_term: np.ndarray

    @classmethod
    def fit(cls, masks: np.ndarray, sizes: np.ndarray, log_ratios: np.ndarray) -> "Correction":
        """A gamma regression. Skewed noise would bias a plain fit to the logarithms.

        `sizes` are the columns that each term adds, by which a common part of it is shared.
        """
        features = np.column_stack([np.ones(len(masks)), masks @ sizes, masks])
        ridge = np.array([1e-9, 1.0, *[_RIDGE] * masks.shape[1]])
        inverse = np.linalg.inv(features.T @ features + np.diag(ridge))
        log_ratios = np.maximum(log_ratios, np.median(log_ratios) - 30.0).clip(-1e6)
        fitted = inverse @ (log_ratios @ features)
        for _ in range(40):
            residuals = np.expm1(np.minimum(log_ratios - features @ fitted, 4.0))
            step = inverse @ (residuals @ features - ridge * fitted)
            fitted += step / max(1.0, 2.0 * np.abs(features @ step).max())
        return cls(fitted[0], fitted[1] * sizes + fitted[2:])

    def __call__(self, masks: np.ndarray) -> np.ndarray:
        return self.constant + masks @ self.by_term


def lane_weights(points: WeightedPoints) -> np.ndarray:
    """The log of the mean weight of each lane's points."""
    return np.logaddexp.reduce(points.log_weight, axis=1) - np.log(POINTS)


class ModelSampler:
    """Lists the models, or the best of them, and knows roughly how probable each is."""

    def __init__(
        self, chain: MaskChain, log_prior: LogPrior, searched: bool, generator: np.random.Generator
    ) -> None:
        self.chain, self.log_prior_of, self._family = chain, log_prior, chain.regression
        self._correction = Correction(0.0, np.zeros(len(chain.space.terms)))
        self.searches = Searches(chain.space) if searched else None
        if self.searches:
            self.searches.follow(lambda m: self._family.rough_scores(m) + log_prior(m), generator)
        self._list(generator)
        self.parents = PoolSampler(chain, self.masks[np.argmax(self._scores)])
        for _ in range(_PILOTS):
            self._pilot(generator)
        if self.searches:
            self._list(generator)

    def log_posterior(self, masks: np.ndarray) -> np.ndarray:
        return self._family.scores(masks) + self._correction(masks) + self.log_prior_of(masks)

    def _list(self, generator: np.random.Generator) -> None:
        if self.searches:
            self.searches.follow(self.log_posterior, generator)
        self.masks = (
            self.searches.best(self.log_posterior) if self.searches else self.chain.space.listed()
        )
        self.log_prior, self._scores = (
            self.log_prior_of(self.masks),
            self._family.scores(self.masks),
        )

    def expected(self) -> np.ndarray:
        """The log joint probability of the data and each listed model, before any of its draws."""
        return self._scores + self._correction(self.masks) + self.log_prior

    def affordable(self) -> float:
        """How many lanes of the best model cost as much as one of a narrow model."""
        columns = self._family.design.columns(self.masks[self.expected().argmax()]).sum()
        return min(1.0, _NARROW / columns) ** 2

    def _pilot(self, generator: np.random.Generator) -> None:
        """Learn which parents matter, and what the scores lack. The draws are not used again."""
        count = _PILOT_LANES // (4 if self.chain.widest > 64 and not self.searches else 1)
        if self.searches:
            masks = self.searches.proposal.draw(count, generator)
        else:
            chances = normalised(self.expected()) + normalised(0.3 * self.expected())
            masks = self.masks[generator.choice(chances.size, count, p=chances / 2.0)]
        scores = self._family.scores(masks)
        points = self._family.posterior(masks, POINTS, generator, False)
        log_weights = points.log_weight - (scores + self._correction(masks))[:, None]
        pools = self.parents.pools(count // (BLOCK // 2), generator)
        by_point, by_parent, _ = self._pair(
            masks, points._replace(log_weight=log_weights), pools, generator
        )
        self.parents.learn(pools, by_parent, generator)
        log_ratios = special.logsumexp(by_point, axis=1) - np.log(POINTS) + self._correction(masks)
        self._correction = Correction.fit(
            masks, self._family.design.changes.sum(axis=1), log_ratios
        )

    def _pair(
        self,
        masks: np.ndarray,
        points: WeightedPoints,
        pools: list[ParentPool],
        generator: np.random.Generator,
    ) -> Sums:
        """Each pool serves one block of lanes."""
        size = min(BLOCK, -(-len(masks) // len(pools)))
        spans = (slice(start, start + size) for start in range(0, len(masks), size))
        started = [
            self.chain.weigh(masks[span], points.take(span), pool, generator)
            for span, pool in zip(spans, pools, strict=False)
        ]
        return Sums(*map(np.concatenate, zip(*(finish() for finish in started), strict=True)))

    def pools(self, generator: np.random.Generator) -> Iterator[ParentPool]:
        """An endless supply."""
        while True:
            yield from self.parents.pools(_POOLS_AT_ONCE, generator)

    def weighted(
        self,
        masks: np.ndarray,
        pools: Iterator[ParentPool],
        generator: np.random.Generator,
        varied: bool,
    ) -> tuple[WeightedPoints, np.ndarray]:
        """Points (lane, point) of each integral posterior, whose mean weight is its evidence.

        Beside them is the log of the part of each lane's mean that its own copy does not give.
        `varied` asks for as many different points as lanes, even where they are dear.
        """
        points = self._family.posterior(masks, POINTS, generator, varied)
        if not len(masks):
            return points, np.zeros(0)
        block_pools = [next(pools) for _ in range(0, len(masks), BLOCK)]
        sums = self._pair(masks, points, block_pools, generator)
        return points._replace(log_weight=sums.by_point), sums.from_others

    def propose(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The unlisted among `count` masks, and the log of each one's prior over its chance."""
        if not self.searches or not count:
            return self.masks[:0], np.zeros(0)
        masks = self.searches.proposal.draw(count, generator)
        masks = masks[~np.isin(identify(masks), identify(self.masks))]
        return masks, self.log_prior_of(masks) - self.searches.proposal.log_prob(masks)

    def replicate(
        self,
        number: int,
        models: np.ndarray,
        proposed: int,
        pools: Iterator[ParentPool],
        generator: np.random.Generator,
    ) -> Lanes:
        """A lane for each entry of `models`, and for each of `proposed` masks that is unlisted."""
        unlisted, log_ratios = self.propose(proposed, generator)
        order = generator.permutation(models.size + log_ratios.size)
        masks = np.concatenate([self.masks[models], unlisted])[order]
        log_ratios = np.append(np.zeros(models.size), log_ratios)[order]
        models = np.append(models, np.full(len(unlisted), UNLISTED))[order]
        points, from_others = self.weighted(masks, pools, generator, False)
        log_weights = lane_weights(points) + log_ratios
        from_others -= np.log1p(-1.0 / (2.0 * self.chain.space.size - 1.0))  # its chance
        numbers, unlisted = np.full(models.size, number), masks[models == UNLISTED]
        return Lanes(models, numbers, log_weights, from_others, unlisted, np.array([proposed]))
