"""Importance sampling of the node that simulates a model's last training sample.

That parent is uniform over the other nodes. But for a model with many parameters nearly all the
evidence comes from the copies of models that fit well, whose samples resemble the data. Drawing
those more often, and dividing by how much more, leaves the mean weight as it is.
"""

import itertools

import numpy as np

from jaxintegral._evidence.estimators import FEWEST_HITS, Estimate, zero_after_overflow
from jaxintegral._numerics.weights import normalised
from jaxintegral._problem.problem import Problem

# The share of draws that goes to anchors, and how sharply it follows their evidence. The rest
# stays uniform, which bounds every ratio by ten.
_CANDIDATES = [(0.0, 0.0), *itertools.product((0.5, 0.9), (0.0, 0.4, 0.8))]
_SMALLEST_GAIN = 0.8
_MOST_JUDGES = 32


def _log_total_and_ess(log_weights: np.ndarray) -> tuple[float, float]:
    if (top := log_weights.max(initial=-np.inf)) == -np.inf:
        return -np.inf, 0.0
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return float(top + np.log(total)), total**2 / (weights @ weights)


class ParentSampler:
    """Chooses among the nodes of one problem."""

    def __init__(self, problem: Problem) -> None:
        members, self._owners, self._is_anchor = problem.members, problem.owners, problem.is_anchor
        # A training sample holds about this share of the data's information.
        self._powers = [min(m.family.kernel.size / m.model.y.size, 1.0) for m in members]
        self._choice, self._log_evidence = _CANDIDATES[0], np.zeros(len(members))
        self.adapted = False
        self.forget()

    def forget(self) -> None:
        """Drop the record of the parents drawn so far."""
        self._parents = [np.zeros(0, np.int32)] * len(self._powers)
        self._log_ratios = [np.zeros(0, np.float32)] * len(self._powers)

    @property
    def favours(self) -> bool:
        return self._choice != _CANDIDATES[0]

    def _chances(self, slot: int, choice: tuple[float, float]) -> np.ndarray:
        share, sharpness = choice
        others = np.arange(self._owners.size) != slot
        chances = (1.0 - share) * others / others.sum()
        if share:
            scores = sharpness * self._powers[slot] * self._log_evidence[self._owners]
            chances += share * normalised(np.where(self._is_anchor, scores, -np.inf))
        return chances

    def draw(
        self, slot: int, count: int, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Parents for a model that is trained, and the log of what multiplies each weight."""
        chances = self._chances(slot, self._choice)
        parents = generator.choice(chances.size, count, p=chances).astype(np.int32)
        log_ratios = -np.log(chances[parents] * (chances.size - 1))
        self._parents[slot] = np.concatenate([self._parents[slot], parents])
        self._log_ratios[slot] = np.concatenate(
            [self._log_ratios[slot], log_ratios], dtype=np.float32
        )
        return parents, log_ratios

    def own_box_gain(self, slot: int, log_weights: np.ndarray) -> float:
        """The log evidence, less that given a parent other than the model's own copy."""
        nodes = np.flatnonzero(self._owners == slot)
        if nodes.size in (1, self._owners.size):  # it has no copy, or no other parent
            return 0.0
        log_weights = zero_after_overflow(log_weights)
        others = log_weights[self._parents[slot] != nodes[1]]
        chance = 1.0 - 1.0 / (self._owners.size - 1)
        (log_total, _), (log_others, hits) = map(_log_total_and_ess, (log_weights, others))
        gain = log_total - log_others + float(np.log(chance))
        # Draws that all missed the data say only that hits are rare, however small their weights.
        return min(gain, 2.0 * np.log(log_weights.size)) if hits < FEWEST_HITS else gain

    def adapt(
        self, estimates: list[Estimate], log_weights: list[np.ndarray], counts: np.ndarray
    ) -> None:
        """Take the candidate that would have had the least variance, for the models drawn next."""
        self.adapted = True
        if not self._is_anchor.any() or not counts.any():
            return
        evidence = np.array([estimate.log_evidence for estimate in estimates])
        evidence[np.isnan(evidence)] = -np.inf
        self._log_evidence = np.maximum(evidence, -1e300) - max(evidence.max(), -1e300)
        costs = np.zeros(len(_CANDIDATES))
        for slot in np.argsort(-counts, kind="stable")[:_MOST_JUDGES]:
            if not counts[slot] or not np.isfinite(evidence[slot]) or not self._parents[slot].size:
                continue
            squares = 2.0 * (zero_after_overflow(log_weights[slot]) - evidence[slot])
            by_parent = np.bincount(
                self._parents[slot], np.exp(squares - self._log_ratios[slot]), self._owners.size
            )
            by_parent = by_parent / (squares.size * (self._owners.size - 1))
            variances = np.array(
                [
                    np.sum(by_parent / np.maximum(self._chances(slot, c), 1e-300)) - 1.0
                    for c in _CANDIDATES
                ]
            )
            variances = np.maximum(variances, 0.01)
            costs += counts[slot] / counts.sum() * np.log(variances / variances[0])
        best = int(np.argmin(costs))
        self._choice = _CANDIDATES[best if costs[best] < np.log(_SMALLEST_GAIN) else 0]
