"""Independent searches of a space that is too large to list, under a cheap approximate posterior.

A search begins with every term at even odds, and moves its law towards the posterior in steps that
importance sampling can bridge. The searches only decide where draws go: the answer is reweighted.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxintegral._numerics import weights as weighting
from jaxintegral._search.proposal import Conditionals, MaskMixture
from jaxintegral._search.space import Space, distinct, identify, smallest_first
from jaxintegral._search.tempering import tempered

LogPosterior = Callable[[np.ndarray], np.ndarray]  # of masks, up to a constant

_SEARCHES, _DRAWS, _MOST_STEPS = 3, 2048, 60
_STEPS_WITHOUT_GAIN = 6
_LISTED, _CLIMBERS, _MOST_CLIMBS = 1024, 16, 50
_DISAGREEMENT = 5.0  # in standard errors
_HARMLESS_GAP = 0.05


class Searches:
    """The laws that the searches have reached, and the best models that any has met."""

    def __init__(self, space: Space) -> None:
        self._space, self._laws = space, [Conditionals.even(space)] * _SEARCHES
        self._met = space.kept[None]
        self._last: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def proposal(self) -> MaskMixture:
        return MaskMixture(self._laws)

    def _approach(
        self, law: Conditionals, log_posterior: LogPosterior, generator: np.random.Generator
    ) -> Conditionals:
        best, stalled = np.inf, 0
        for _ in range(_MOST_STEPS):
            masks = law.draw(_DRAWS, generator)
            logs = log_posterior(masks)
            log_weights = logs - law.log_prob(masks)
            weights, power = tempered(log_weights)
            law = law.fitted(masks, weights)
            # The mean log weight rises until the law is as near as one of its kind can come.
            distance = -np.median(log_weights)
            best, stalled = min(best, distance), 0 if distance < best - 0.1 else stalled + 1
            if power == 1.0 or stalled == _STEPS_WITHOUT_GAIN:
                break
        self._last.append((masks, log_weights))
        self._met = np.concatenate([self._met, masks[np.argsort(-logs)[:_LISTED]]])
        return law

    def follow(self, log_posterior: LogPosterior, generator: np.random.Generator) -> None:
        """Move each search, from where it is, to this posterior."""
        self._last = []
        self._laws = [self._approach(law, log_posterior, generator) for law in self._laws]

    def _neighbours(self, masks: np.ndarray) -> np.ndarray:
        """The models with one more term and its margins, or one fewer and none that need it."""
        itself = np.eye(masks.shape[1], dtype=bool)
        grown = masks[:, None] | self._space.margins | itself
        shrunk = masks[:, None] & ~(self._space.margins.T | itself)
        candidates = np.where(masks[..., None], shrunk, grown).reshape(-1, masks.shape[1])
        return candidates[self._space.allows(candidates)]

    def best(self, log_posterior: LogPosterior) -> np.ndarray:
        """The models to list: the best after climbing, and the smallest. Smallest first."""
        masks = distinct(self._met)[0]
        logs, climbed = log_posterior(masks), np.zeros(0, np.uint64)
        for _ in range(_MOST_CLIMBS):
            leaders = masks[np.argsort(-logs)[:_CLIMBERS]]
            leaders = leaders[~np.isin(identify(leaders), climbed)]
            if not len(leaders):
                break
            climbed = np.append(climbed, identify(leaders))
            new = distinct(self._neighbours(leaders))[0]
            new = new[~np.isin(identify(new), identify(masks))]
            masks, logs = np.concatenate([masks, new]), np.append(logs, log_posterior(new))
        self._met = masks[np.argsort(-logs)[: _LISTED - 1]]
        return smallest_first(distinct(np.vstack([self._met, self._space.kept]))[0])

    def doubts(self) -> list[str]:
        """Whether the searches, each by its own draws, find different inclusion probabilities."""
        moments = []
        for masks, log_weights in self._last:
            weights = weighting.normalised(log_weights)
            inclusion = weights @ masks
            moments.append((inclusion, weights**2 @ (masks - inclusion) ** 2))
        apart = np.zeros(len(self._space.terms))
        for (first, first_variance), (second, second_variance) in itertools.combinations(
            moments, 2
        ):
            gaps = np.abs(first - second)
            clear = gaps > _DISAGREEMENT * np.sqrt(first_variance + second_variance)
            apart = np.maximum(apart, gaps * clear)
        if apart.max() <= _HARMLESS_GAP:
            return []
        return [
            f"independent searches disagree, by {apart.max():.2f} on the inclusion of "
            f"{self._space.terms[apart.argmax()]!r}, so probable models may have been missed. "
            "Remove terms that nearly stand for others, or fix some with keep=[...]"
        ]
