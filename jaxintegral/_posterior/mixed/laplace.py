"""The posterior of the effects in some blocks of rows: its mode, its integral and its draws."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._posterior.mixed.terms import RowTerms

# At each level of accuracy: the nodes along each of a few effects, and the draws for more.
ORDERS = {1: (7, 13, 25, 49, 97), 2: (5, 9, 15, 25, 41), 3: (3, 5, 9, 13, 19)}
DRAWS = (4, 16, 64, 256, 1024)
_MOST_NEWTON_STEPS = 40
_METROPOLIS_STEPS = 40


@functools.cache
def _gauss_hermite(order: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and their log weights over the standard normal density less its constant."""
    nodes, weights = special.roots_hermitenorm(order)
    grid = np.array(list(itertools.product(range(order), repeat=width)))
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    return nodes[grid], log_weights[grid].sum(axis=1)


def _student(shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """Draws whose tails are heavier than the prior's, so that importance weights are bounded."""
    df = 8.0 + 4 * shape[-1]
    return generator.normal(size=shape) / np.sqrt(generator.chisquare(df, (*shape[:-1], 1)) / df)


def _log_student(draws: np.ndarray) -> np.ndarray:
    """Its log density, less the constant of the standard normal one."""
    width = draws.shape[-1]
    df = 8.0 + 4 * width
    constant = (
        special.gammaln((df + width) / 2) - special.gammaln(df / 2) - width / 2 * np.log(df / 2)
    )
    return constant - (df + width) / 2 * np.log1p(np.sum(draws**2, axis=-1) / df)


@dataclass
class LaplaceFit:
    """The posterior of the standard effects of some blocks, at some points."""

    terms: RowTerms
    fixed: np.ndarray  # (point, block, row)
    loadings: np.ndarray  # (point, block, row, element)

    def log_density(self, effects: np.ndarray) -> np.ndarray:
        """At effects of the shape (point, block, node, element)."""
        predictors = self.fixed[:, :, None] + effects @ self.loadings.mT
        return self.terms.log_density(predictors) - 0.5 * np.sum(effects**2, axis=-1)

    def locate(self, start: np.ndarray) -> None:
        """Find the mode by damped Newton steps, and a root of the covariance there."""
        self.mode = np.broadcast_to(start, (len(self.fixed), *start.shape)).copy()
        for _ in range(_MOST_NEWTON_STEPS):
            predictors = self.fixed + (self.loadings @ self.mode[..., None])[..., 0]
            score, curvature = self.terms.derivatives(predictors)
            slope = (score[:, :, None] @ self.loadings)[:, :, 0] - self.mode
            precision = self.loadings.mT @ (curvature[..., None] * self.loadings)
            diagonal = np.einsum("...ii->...i", precision)
            diagonal += 1.0 + 1e-13 * diagonal.sum(axis=-1, keepdims=True)
            scalar = start.shape[-1] == 1
            step = (
                slope / diagonal if scalar else np.linalg.solve(precision, slope[..., None])[..., 0]
            )
            reach = np.abs(self.loadings @ step[..., None]).max(axis=2)
            self.mode += step / np.maximum(reach / self.terms.longest_step, 1.0)
            # A few wild points do not hold up the rest: their weight is negligible anyway.
            if np.quantile(np.sum(step * slope, axis=-1).max(axis=1), 0.99) < 1e-3:
                break
        self.root = precision**-0.5 if scalar else np.linalg.inv(np.linalg.cholesky(precision))

    def at(self, standard: np.ndarray) -> np.ndarray:
        return self.mode[:, :, None] + standard @ self.root

    @property
    def _log_volume(self) -> np.ndarray:
        return np.log(np.einsum("...ii->...i", self.root)).sum(axis=2)

    def log_approximation(self) -> np.ndarray:
        return np.sum(self.log_density(self.mode[:, :, None])[..., 0] + self._log_volume, axis=1)

    def log_integral(self, level: int, generator: np.random.Generator) -> np.ndarray:
        width = self.mode.shape[-1]
        if width in ORDERS:
            nodes, log_weights = _gauss_hermite(ORDERS[width][level], width)
        else:
            nodes = _student((*self.mode.shape[:2], DRAWS[level] // 2, width), generator)
            nodes = np.concatenate([nodes, -nodes], axis=2)
            log_weights = -_log_student(nodes) - np.log(DRAWS[level])
        terms = self.log_density(self.at(nodes)) + log_weights
        top = terms.max(axis=2)
        log_sums = top + np.log(np.exp(terms - top[..., None]).sum(axis=2))
        return np.sum(log_sums + self._log_volume, axis=1)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """By independence Metropolis steps from the normal approximation."""
        current, height = self.mode.copy(), np.full(self.mode.shape[:2], -np.inf)
        for _ in range(_METROPOLIS_STEPS):
            standard = _student((*height.shape, 1, current.shape[-1]), generator)
            proposed = self.at(standard)
            proposed_height = (self.log_density(proposed) - _log_student(standard))[..., 0]
            moves = proposed_height + generator.exponential(size=proposed_height.shape) > height
            current[moves], height[moves] = proposed[:, :, 0][moves], proposed_height[moves]
        return current
