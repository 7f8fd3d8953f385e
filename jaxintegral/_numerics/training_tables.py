"""Sums over every way in which some training trials can fall into the categories.

A table z has the weight Multinomial(z | p) times the product over categories of (a + x)_z / (a)_z,
in rising factorials of the concentrations a and the counts x. Up to a constant these are the
chances of independent counts, given their total. So the sum is one coefficient of a product of
generating functions, which a Fourier sum gives to about ten digits.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

_NUMBERS_AT_ONCE = 2**15  # categories times points; with the counts' axis that fits a cache
_MOST_STEPS = 50


@dataclass(frozen=True)
class TrainingTables:
    concentrations: np.ndarray
    counts: np.ndarray
    trials: int

    def _rough_means(self, log_rates: np.ndarray) -> np.ndarray:
        """Where successive weights of a category are about equal: m (a + m) = rate (a + x + m)."""
        a, rates = self.concentrations, np.exp(log_rates)
        product = rates * (a + self.counts)
        root = np.sqrt((a - rates) ** 2 + 4.0 * product)
        return np.where(
            rates > a, (root + rates - a) / 2, 2.0 * product / (root + np.abs(a - rates))
        )

    def _rough_tilt(self, log_chances: np.ndarray) -> np.ndarray:
        """By bisection. Rates of `trials` times the chances give at least that total."""
        high = np.full((len(log_chances), 1), np.log(self.trials))
        low = high - np.log1p(np.max(self.counts / self.concentrations))
        for _ in range(9):
            middle = (low + high) / 2
            over = self._rough_means(log_chances + middle).sum(axis=1, keepdims=True) > self.trials
            low, high = np.where(over, low, middle), np.where(over, middle, high)
        return (low + high) / 2

    def _independent_counts(self, log_chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Laws of the counts whose total is near `trials`, as (point, category, count).

        Beside them is the logarithm of what turns the chance of that total into the sum.
        """
        a, tilt = self.concentrations[:, None], self._rough_tilt(log_chances)
        for _ in range(_MOST_STEPS):
            log_rates = log_chances + tilt
            # No count is more dispersed than a Poisson one, so this leaves out under 1e-12.
            largest = self._rough_means(log_rates).max() + 1.0
            z = np.arange(int(largest + 7.0 * np.sqrt(largest) + 10.0))
            steps = np.log1p(self.counts[:, None] / (a + z)) - np.log1p(z)
            laws = log_rates[..., None] * z + (np.cumsum(steps, axis=1) - steps)
            top = laws.max(axis=2, keepdims=True)
            laws = np.exp(np.maximum(laws - top, -100.0))
            mass, first, second = np.moveaxis(laws @ z[:, None] ** np.arange(3.0), 2, 0)
            means = first / mass
            excess = means.sum(axis=1, keepdims=True) - self.trials
            variance = np.sum(second / mass - means**2, axis=1, keepdims=True)
            if np.all(excess**2 < 9.0 * variance):
                scales = np.sum(top[..., 0] + np.log(mass), axis=1) - self.trials * tilt[:, 0]
                return laws / mass[..., None], scales + special.gammaln(self.trials + 1.0)
            tilt = tilt - np.clip(excess / variance, -1.0, 1.0)
        raise FloatingPointError("No tilt gives the training tables their number of trials.")

    def _batches(self, log_chances: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        size = max(_NUMBERS_AT_ONCE // (8 * self.counts.size), 1)
        for start in range(0, len(log_chances), size):
            yield self._independent_counts(log_chances[start : start + size])

    def log_sums(self, log_chances: np.ndarray) -> np.ndarray:
        """The log of the total weight, for the chances p in each row."""
        # An odd number of nodes, so many that totals which differ by it have no chance to speak of.
        half = int(5.5 * np.sqrt(self.trials)) + 8
        angles = 2.0 * np.pi * np.arange(1, half + 1) / (2 * half + 1)
        sums = []
        for laws, scales in self._batches(log_chances):
            waves = np.exp(1j * np.outer(np.arange(laws.shape[2]), angles))
            transforms = (laws.reshape(-1, len(waves)) @ waves.view(float)).view(complex)
            product = transforms.reshape(*laws.shape[:2], half).prod(axis=1)
            terms = (product @ np.exp(-1j * self.trials * angles)).real
            sums.append(scales + np.log((1.0 + 2.0 * terms) / (2 * half + 1)))
        return np.concatenate(sums)

    def draw(self, log_chances: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """A table in proportion to its weight for each row, retried until its total is right."""
        drawn = []
        for laws, _ in self._batches(log_chances):
            cdf, tables = np.cumsum(laws, axis=2), np.zeros(laws.shape[:2], int)
            while (wrong := np.flatnonzero(tables.sum(axis=1) != self.trials)).size:
                levels = generator.random((wrong.size, self.counts.size, 1))
                tables[wrong] = np.count_nonzero(cdf[wrong] < levels, axis=2)
            drawn.append(tables)
        return np.concatenate(drawn)
