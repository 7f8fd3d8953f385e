"""A law of masks that can be drawn, evaluated and fitted, and that follows dependent terms.

Each term in turn enters by a logistic regression on a few earlier ones and on their number.
Reference: Schäfer and Chopin (2013), "Sequential Monte Carlo on large binary sampling spaces".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._search.space import Space

_NEIGHBOURS = 6
_SIGNIFICANT = 3.0  # standard errors of a correlation
_RIDGE = 0.1


def _logistic(features: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Coefficients under a ridge, which keeps them finite where a term always or never enters."""
    share = (weights @ y + 0.5) / (weights.sum() + 1.0)
    fitted = np.eye(features.shape[1])[0] * special.logit(share)
    for _ in range(12):
        p = special.expit(features @ fitted)
        curvature = features.T * (weights * p * (1.0 - p)) @ features + _RIDGE * np.eye(fitted.size)
        step = np.linalg.solve(curvature, (weights * (y - p)) @ features - _RIDGE * fitted)
        fitted += step / max(1.0, np.abs(step).max() / 3.0)
        if np.abs(step).max() < 0.1:
            break
    return fitted


@dataclass(frozen=True)
class Conditionals:
    """Every model of the space has a positive chance."""

    space: Space
    intercepts: np.ndarray
    slopes: np.ndarray  # (term, earlier term)

    @classmethod
    def even(cls, space: Space) -> "Conditionals":
        count = len(space.terms)
        return cls(space, np.zeros(count), np.zeros((count, count)))

    def _chances(self, masks: np.ndarray, terms: slice) -> np.ndarray:
        """Of each of these terms, given the earlier ones."""
        space = self.space
        least = min(0.02, 0.3 / len(space.terms))
        chances = special.expit(self.intercepts[terms] + masks @ self.slopes[terms].T)
        possible = masks @ space.margins[terms].T == space.margins[terms].sum(axis=1)
        return np.where(space.kept[terms], 1.0, possible * chances.clip(least, 1.0 - least))

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        masks = np.zeros((count, len(self.space.terms)))
        for term in range(masks.shape[1]):
            masks[:, term] = (
                generator.random(count) < self._chances(masks, slice(term, term + 1))[:, 0]
            )
        return masks > 0

    def log_prob(self, masks: np.ndarray) -> np.ndarray:
        chances = self._chances(masks.astype(float), slice(None))
        return np.log(np.where(masks, chances, 1.0 - chances)).sum(axis=1)

    def fitted(self, masks: np.ndarray, weights: np.ndarray) -> "Conditionals":
        """The law of these weighted masks. The weights sum to one."""
        space, effective, values = self.space, 1.0 / np.sum(weights**2), masks.astype(float)
        centred = values - weights @ values
        covariance = centred.T * weights @ centred
        spreads = np.sqrt(np.diag(covariance) + 1.0 / effective)
        strength = np.abs(covariance) / np.outer(spreads, spreads) * np.sqrt(effective)
        earlier = np.cumsum(values, axis=1) - values
        intercepts, slopes = self.intercepts.copy(), self.slopes.copy()
        for term in np.flatnonzero(~space.kept):
            possible = masks[:, space.margins[term]].all(axis=1)
            links = np.where(space.margins[term], 0.0, strength[term])[:term]
            chosen = np.argsort(-links)[: min(np.sum(links > _SIGNIFICANT), _NEIGHBOURS)]
            features = np.column_stack([values[:, chosen], earlier[:, term]])
            middle = weights @ features
            table = np.column_stack([np.ones(len(masks)), features - middle])[possible]
            coefficients = _logistic(table, values[possible, term], effective * weights[possible])
            intercepts[term] = coefficients[0] - middle @ coefficients[1:]
            slopes[term, :term] = coefficients[-1]
            slopes[term, chosen] += coefficients[1:-1]
        return Conditionals(space, intercepts, slopes)


@dataclass(frozen=True)
class MaskMixture:
    """Equal parts of several laws."""

    parts: Sequence[Conditionals]

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        counts = generator.multinomial(count, np.full(len(self.parts), 1.0 / len(self.parts)))
        pairs = zip(self.parts, counts, strict=True)
        return generator.permutation(
            np.concatenate([law.draw(size, generator) for law, size in pairs])
        )

    def log_prob(self, masks: np.ndarray) -> np.ndarray:
        logs = [law.log_prob(masks) for law in self.parts]
        return np.logaddexp.reduce(logs, axis=0) - np.log(len(self.parts))
