"""The centre and the interval of posterior draws, each with its Monte Carlo error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

ERRORS = ["mcse", "lower_mcse", "upper_mcse"]  # of the centre, and of the two ends
# What a table of estimates is of. The frame has it as the name of its columns.
DEFAULT_PRIOR, ALL_MODELS = "unrestricted model, default prior", "average over all models"


@dataclass(frozen=True)
class Noise:
    """What limits the precision of equally weighted draws, which come model after model.

    Attributes:
        repeats: For each draw, how often resampling picked it.
        models: For each draw, the number of its model.
        errors: For each model, the error of its log evidence.
    """

    repeats: np.ndarray
    models: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, points: Sequence[np.ndarray], errors: Sequence[float]) -> "Noise":
        """From the draws of each model's parameters, as (draw, ...)."""
        repeats = []
        for draws in points:
            rows = draws.reshape(len(draws), -1)
            _, places, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
            repeats.append(counts[places.ravel()])
        models = np.repeat(np.arange(len(points)), list(map(len, points)))
        return cls(np.concatenate(repeats), models, np.asarray(errors, float))

    def of_mean(self, values: np.ndarray) -> np.ndarray:
        """The standard error of the mean of each column of (draw, column).

        Within a model, a point that was picked n times adds n^2 times its squared deviation.
        Between models the shares are exact, but for the errors of the evidences.
        """
        sizes, starts = np.bincount(self.models), np.unique(self.models, return_index=True)[1]
        by_model = np.add.reduceat(values, starts) / sizes[:, None]
        within = self.repeats @ (values - by_model[self.models]) ** 2
        between = (sizes * self.errors) ** 2 @ (by_model - values.mean(axis=0)) ** 2
        return np.sqrt(within + between) / len(values)

    def quantile(self, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Of each column, with its error: that of the share below it, mapped onto the values."""
        point = np.quantile(values, level, axis=0)
        reach = 2.0 * self.of_mean(1.0 * (values <= point))
        levels = np.clip(level + np.outer(reach, [-1.0, 1.0]), 0.0, 1.0)
        return point, np.ptp(list(map(np.quantile, values.T, levels)), axis=1) / 4.0


def summarise(values: np.ndarray, noise: Noise, level: float, median: bool = False) -> np.ndarray:
    """For each column of draws: its mean or its median, the ends of its interval, and `ERRORS`."""
    centre = noise.quantile(values, 0.5) if median else (values.mean(0), noise.of_mean(values))
    ends = (noise.quantile(values, (1.0 + sign * level) / 2) for sign in (-1, 1))
    return np.array([centre, *ends]).transpose(2, 1, 0).reshape(values.shape[1], -1)
