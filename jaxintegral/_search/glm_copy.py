"""The compact set and the copy of one binomial or Poisson model in a search.

With many rows the posterior is so near to normal that an expansion gives both. Otherwise the
rows are few, and importance sampling is cheap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.lattice import even_points
from jaxintegral._posterior.counts import CountRegression, FirthFit
from jaxintegral._posterior.proposals import Student
from jaxintegral._search.tempering import tempered

_MOST_REFINEMENTS, _REFINING_POINTS = 6, 1024
_NEARLY_NORMAL = 0.01  # the roughness below which the expansion is used


@dataclass(frozen=True)
class BoxCopy:
    """Jeffreys' prior on a box: points that stand for it, or else its slope there."""

    box: np.ndarray  # (end, coefficient)
    slope: np.ndarray
    points: np.ndarray | None
    noise: float  # the reciprocal effective sizes of the samples behind the box and the points

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        if self.points is not None:
            return self.points[generator.integers(len(self.points), size=count)]
        low, high = self.box
        tilt = np.where(self.slope == 0.0, 1e-12, self.slope * (high - low))
        shares = np.log1p(generator.random((count, low.size)) * np.expm1(tilt)) / tilt
        return low + shares * (high - low)


def _even_enough(
    weigh: Callable[[int], tuple[np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights whose effective size is a fair share of `count`, if more points help."""
    for growth in (1, 8, 64):
        points, log_weights = weigh(count * growth)
        weights = weighting.normalised(np.nan_to_num(log_weights, nan=-np.inf))
        if np.sum(weights**2) < 8.0 / count:
            break
    return points, weights


def refined(rows: CountRegression, fit: FirthFit, generator: np.random.Generator) -> Student:
    """The law with the posterior's own moments, as far as importance weights can tell them."""
    student = fit.student
    for _ in range(_MOST_REFINEMENTS):
        points, log_density = student.even(_REFINING_POINTS, generator)
        logs = np.nan_to_num(rows.log_posterior(points, fit) - log_density, nan=-np.inf)
        weights, power = tempered(logs)
        student = student.fitted(points, weights)
        if power == 1.0:
            break
    return student


def _box(
    rows: CountRegression,
    fit: FirthFit,
    levels: np.ndarray,
    count: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    student = fit.student
    if fit.roughness < _NEARLY_NORMAL:  # Cornish and Fisher's expansion
        z = special.ndtri(levels)[:, None]
        steps = z + (z * z - 1.0) * fit.skewness / 6.0
        return student.centre + steps * np.linalg.norm(student.root, axis=1), 0.0

    def weigh(size: int) -> tuple[np.ndarray, np.ndarray]:
        nonlocal student
        if size == 8 * count:
            student = refined(rows, fit, generator)
        points, log_density = student.even(size, generator)
        return points, rows.log_posterior(points, fit) - log_density

    points, weights = _even_enough(weigh, count)
    # The unweighted points err alike, and their true quantiles are known.
    plain = weighting.quantiles(points, np.full(len(points), 1.0 / len(points)), levels)
    box = weighting.quantiles(points, weights, levels) + student.quantiles(levels) - plain
    return np.sort(box, axis=0), float(np.sum(weights**2))


def box_copy(
    rows: CountRegression, fit: FirthFit, alpha: float, count: int, generator: np.random.Generator
) -> BoxCopy:
    """`count` is the number of points for each importance sample that is needed."""
    box, noise = _box(rows, fit, np.array([alpha / 2, 1.0 - alpha / 2]), count, generator)
    if fit.roughness_on_box < _NEARLY_NORMAL:
        return BoxCopy(box, fit.slope, None, noise)

    def weigh(size: int) -> tuple[np.ndarray, np.ndarray]:
        points = box[0] + (box[1] - box[0]) * even_points(size, box.shape[1], generator)
        return points, rows.log_prior(points, fit)

    points, weights = _even_enough(weigh, count)
    chosen = points[weighting.resample(weights, count, generator)]
    return BoxCopy(box, fit.slope, chosen, noise + max(np.sum(weights**2), 1.0 / count))
