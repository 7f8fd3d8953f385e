"""Importance sampling of the parent: the node that simulates a model's last training sample.

It is uniform among all models and copies. But the evidence of a large model comes from the few
copies that hold every term that matters, whose samples resemble the data. Those are drawn more
often and weigh less, and a share stays uniform, which bounds the weights.
"""

import numpy as np
from scipy import special

from jaxintegral._numerics.weights import normalised
from jaxintegral._search.chain import MaskChain, ParentPool
from jaxintegral._search.paths import draw_paths
from jaxintegral._search.space import TiltedLaw

POOL = 128  # the parents that a block of lanes shares
POINTS = 8  # of a lane; each has a share of the pool
_POOLS_AT_ONCE = 16
_MIXTURE = np.array([0.15, 0.25, 0.6])  # uniform, guessed from the fits, and learnt


class PoolSampler:
    """Draws pools of parents, and learns which matter."""

    def __init__(self, chain: MaskChain, best: np.ndarray) -> None:
        """`best` is a model that fits well."""
        self._chain, space, family = chain, chain.space, chain.regression
        self._limit = np.log(8.0 * len(space.terms))
        # A training sample holds this share of the information, and so of what a term gains.
        share = family.design.columns(best).sum() / family.information
        needing = space.margins.T | np.eye(len(space.terms), dtype=bool)
        scores = family.scores(np.vstack([best, best & ~needing]))
        guess = TiltedLaw(space, np.clip(share * (scores[0] - scores[1:]), 0.0, self._limit))
        self._laws = [chain.uniform, guess, guess]
        self._trained = POOL // POINTS // 4  # of each point's parents, how many are not copies
        self._drawn, self._lost = 0, 0.0

    @property
    def overflow(self) -> float:
        """The share of the chain's own parents that left floating-point range."""
        return self._lost / max(self._drawn, 1)

    def _is_trained(self) -> np.ndarray:
        return np.arange(POOL) % (POOL // POINTS) < self._trained

    def _copies(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Masks, and the log of their uniform chance over the one that they had."""
        counts = generator.multinomial(count, _MIXTURE)
        parts = [law.draw(size, generator) for law, size in zip(self._laws, counts, strict=True)]
        masks = generator.permutation(np.concatenate(parts))
        logs = np.array([law.log_prob(masks) for law in self._laws])
        return masks, logs[0] - special.logsumexp(logs, axis=0, b=_MIXTURE[:, None])

    def pools(self, count: int, generator: np.random.Generator) -> list[ParentPool]:
        """Independent pools."""
        if count > _POOLS_AT_ONCE:
            return self.pools(_POOLS_AT_ONCE, generator) + self.pools(
                count - _POOLS_AT_ONCE, generator
            )
        chain, trained = self._chain, np.tile(self._is_trained(), count)
        repeats = chain.regression.draws_for_each_copy
        masks, log_ratios = (
            np.repeat(part, repeats, axis=0)
            for part in self._copies(trained.size // repeats, generator)
        )
        paths = draw_paths(chain.space, chain.uniform, trained, generator)
        heads = chain.run(paths, chain.regression.copies(masks, generator), generator)
        shares = np.where(trained, trained.mean(), 1.0 - trained.mean())
        log_weight = heads.log_weight + log_ratios + paths.log_weight - np.log(2.0 * shares)
        lost = ~np.isfinite(heads.coefficients.sum(axis=1) + heads.log_scale)
        self._drawn += lost.size
        self._lost += np.exp(log_weight[lost]).sum()
        heads = heads._replace(log_weight=np.where(lost, -np.inf, log_weight))
        spans = (slice(start, start + POOL) for start in range(0, trained.size, POOL))
        return [ParentPool(heads.take(span), paths.take(span), masks[span]) for span in spans]

    def learn(
        self, pools: list[ParentPool], log_totals: np.ndarray, generator: np.random.Generator
    ) -> None:
        """Move towards the parents that had weight; `log_totals` is by (pool, parent)."""
        if not np.isfinite(log_totals).any():
            return
        weights, trained = normalised(log_totals), self._is_trained()
        # Neyman's allocation, where a trained parent costs several times a copy.
        loads = [
            np.sqrt(kind.sum() * np.sum(weights[:, kind] ** 2)) for kind in (trained, ~trained)
        ]
        share = loads[0] / (loads[0] + 2.0 * loads[1])
        self._trained = int(np.clip(round(share * POOL / POINTS), 1, POOL // POINTS // 2))

        # Match each term's share of the weight, as far as the effective draws can be believed.
        weights, law = weights.ravel(), self._laws[-1]
        effective = 1.0 / np.sum(weights**2) / self._chain.regression.draws_for_each_copy
        trust = effective / (effective + 2.0 * len(law.log_odds))
        shares = law.draw(4096, generator).mean(axis=0)
        weighted_shares = weights @ np.concatenate([pool.copies for pool in pools])
        wanted, now = (
            np.clip(special.logit(chances.clip(0.0, 1.0)), -self._limit, self._limit)
            for chances in (shares + trust * (weighted_shares - shares), shares)
        )
        log_odds = np.clip(law.log_odds + wanted - now, -self._limit, self._limit)
        self._laws[-1] = TiltedLaw(self._chain.space, log_odds)
