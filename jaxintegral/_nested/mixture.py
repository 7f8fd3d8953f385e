"""Mixtures of normal-inverse-gamma distributions: a crowded model's prior and posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import special

_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class NormalInverseGamma:
    """Equally likely components, over points (log sigma, coefficients).

    In each, `squares` / sigma^2 is chi-squared with `df` degrees of freedom, and the coefficients
    are `centre` + sigma `root` e for standard normal e.
    """

    centre: np.ndarray  # (component, coefficient)
    root: np.ndarray
    squares: np.ndarray
    df: int

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        chosen = np.resize(generator.permutation(len(self.centre)), count)
        sigma = np.sqrt(self.squares[chosen] / generator.chisquare(self.df, count))
        noise = generator.normal(size=(count, self.centre.shape[1])) * sigma[:, None]
        steps = np.einsum("kij,kj->ki", self.root[chosen], noise)
        return np.column_stack([np.log(sigma), self.centre[chosen] + steps])

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each component's log density, as (component, point)."""
        width, log_sigma = self.centre.shape[1], points[:, 0]
        standard = np.linalg.solve(self.root, points[:, 1:].T - self.centre[:, :, None])
        squares = self.squares[:, None] + np.sum(standard**2, axis=1)
        constant = self.df / 2 * np.log(self.squares / 2) - np.linalg.slogdet(self.root)[1]
        constant += np.log(2) - special.gammaln(self.df / 2) - width / 2 * np.log(2 * np.pi)
        terms = constant[:, None] - (self.df + width) * log_sigma
        return np.nan_to_num(terms - squares / 2 * np.exp(-2 * log_sigma), nan=-np.inf)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, 1 + len(points) * self.centre.size // _NUMBERS_AT_ONCE)
        sums = [special.logsumexp(self.log_terms(part), axis=0) for part in parts if len(part)]
        return np.concatenate(sums) - np.log(len(self.centre))
