"""Mixtures of Student laws, and their adaptation to a density by importance sampling."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.lattice import even_points

_PILOT_POINTS = 1024
_MOST_ADAPTATIONS = 12
_MOST_ADDED_COMPONENTS = 4
_GOOD_EFFICIENCY = 0.45
_FEWEST_TO_REFIT = 8.0  # effective points
_DEFENSIVE_SHARE = 0.05  # spread evenly over the components, so that none is ever dropped


def student_df(width: int) -> float:
    return max(4.0, float(width))


def standard_student(cube: np.ndarray) -> np.ndarray:
    """Standard multivariate Student points, from uniform ones with one more coordinate."""
    half = student_df(cube.shape[1] - 1) / 2
    return special.ndtri(cube[:, 1:]) / np.sqrt(special.gammaincinv(half, cube[:, :1]) / half)


def log_standard_student(points: np.ndarray, df: float | None = None) -> np.ndarray:
    width = points.shape[1]
    df = df or student_df(width)
    constant = special.gammaln((df + width) / 2) - special.gammaln(df / 2)
    constant -= width / 2 * np.log(df * np.pi)
    return constant - (df + width) / 2 * np.log1p(np.einsum("ij,ij->i", points, points) / df)


@dataclass(frozen=True)
class Student:
    """A multivariate Student law, centre + root @ standard."""

    centre: np.ndarray
    root: np.ndarray
    given_df: float | None = None  # left out in a mixture

    @property
    def df(self) -> float:
        return self.given_df or student_df(self.centre.size)

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        units = np.abs(self.root).max(axis=1)
        return np.linalg.inv(self.root / units[:, None]) / units

    @functools.cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ self.inverse.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_standard_student(self.standardised(points), self.df) - self.log_volume

    def _placed(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_density = log_standard_student(standard, self.df) - self.log_volume
        return self.centre + standard @ self.root.T, log_density

    def mirrored(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws in opposite pairs, which cancels the skewness, and their log densities."""
        steps = generator.standard_normal((count // 2, self.centre.size))
        steps /= np.sqrt(generator.chisquare(self.df, (count // 2, 1)) / self.df)
        return self._placed(np.stack([steps, -steps], axis=1).reshape(count, -1))

    def even(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spread draws, and their log densities."""
        steps = special.ndtri(even_points(count, self.centre.size, generator))
        return self._placed(steps / np.sqrt(generator.chisquare(self.df, (count, 1)) / self.df))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        spread = np.linalg.norm(self.root, axis=1)
        return self.centre + special.stdtrit(self.df, levels)[:, None] * spread

    def gradient(self, points: np.ndarray) -> np.ndarray:
        standard, width = self.standardised(points), self.centre.size
        pull = (self.df + width) / (self.df + np.sum(standard**2, axis=1, keepdims=True))
        return -(pull * standard) @ self.inverse

    def fitted(self, points: np.ndarray, weights: np.ndarray) -> "Student":
        """The law with the weighted moments of the points, shrunk towards this one's axes."""
        points, weights = points[weights > 0], weights[weights > 0]
        standard, width = self.standardised(points), self.centre.size
        mean = weights @ standard
        spread = (standard - mean).T * weights @ (standard - mean)
        trust = 1.0 / (1.0 + 2.0 * width * np.sum(weights**2))
        spread = trust * spread + (1.0 - trust) * np.diag(np.diag(spread) + 1e-12)
        if not np.isfinite(spread).all():
            return self
        root = self.root @ np.linalg.cholesky(spread)
        return Student(self.centre + self.root @ mean, root, self.given_df)


@dataclass(frozen=True)
class Mixture:
    """Student laws with their shares."""

    components: tuple[Student, ...]
    shares: np.ndarray

    @classmethod
    def of(cls, components: list[Student], masses: np.ndarray) -> "Mixture":
        shares = (1.0 - _DEFENSIVE_SHARE) * masses / masses.sum() + _DEFENSIVE_SHARE / masses.size
        return cls(tuple(components), shares)

    @classmethod
    def single(cls, component: Student) -> "Mixture":
        return cls((component,), np.ones(1))

    @classmethod
    def even(cls, components: list[Student]) -> "Mixture":
        return cls(tuple(components), np.full(len(components), 1.0 / len(components)))

    @property
    def width(self) -> int:
        return self.components[0].centre.size

    def place(self, cube: np.ndarray) -> np.ndarray:
        """Points of this law, from uniform ones with two more coordinates."""
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], cube[:, 0])
        points = standard_student(cube[:, 1:])
        for index, component in enumerate(self.components):
            points[owners == index] = component.centre + points[owners == index] @ component.root.T
        return points

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.place(even_points(count, self.width + 2, generator))

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        terms = np.stack([component.log_density(points) for component in self.components])
        return terms + np.log(self.shares)[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._log_terms(points), axis=0)

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        """The chance of each component given each point, as (component, point)."""
        if len(self.components) == 1:
            return np.ones((1, len(points)))
        return np.nan_to_num(special.softmax(self._log_terms(points), axis=0))

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradients = np.zeros(points.shape)
        for chances, component in zip(self.responsibilities(points), self.components, strict=True):
            gradients += chances[:, None] * component.gradient(points)
        return self.log_density(points), gradients

    def fitted(self, points: np.ndarray, weights: np.ndarray) -> "Mixture":
        """One step of EM. A component with too few points stays where it is."""
        parts, components = self.responsibilities(points) * weights, []
        for part, component in zip(parts, self.components, strict=True):
            enough = part.sum() ** 2 > _FEWEST_TO_REFIT * np.sum(part**2) > 0.0
            components.append(component.fitted(points, part / part.sum()) if enough else component)
        return Mixture.of(components, parts.sum(axis=1))

    def extended(
        self, points: np.ndarray, weights: np.ndarray, log_ratios: np.ndarray, count: int = 1
    ) -> "Mixture":
        """Refitted with more components, put where the target most exceeds this law."""
        mixture, before = self, self.log_density(points)
        for _ in range(count):
            heaviest = np.nanargmax(log_ratios + before - mixture.log_density(points))
            owner = self.components[np.argmax(self.responsibilities(points[heaviest, None]))]
            added, share = Student(points[heaviest], 0.7 * owner.root), 0.25 / count
            shares = np.append((1.0 - share) * mixture.shares, share)
            mixture = Mixture((*mixture.components, added), shares)
        for _ in range(4):
            mixture = mixture.fitted(points, weights)
        return mixture


def efficiency(log_weights: np.ndarray) -> float:
    """The effective size of the weights, as a share of their number."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1.0 / np.sum(weighting.normalised(log_weights) ** 2) / log_weights.size)


def flattened(log_weights: np.ndarray) -> np.ndarray:
    """Normalised weights, raised to a power that leaves a tenth of them effective."""
    for power in 0.6 ** np.arange(60):
        if efficiency(power * log_weights) > 0.1 * np.isfinite(log_weights).mean():
            break
    return weighting.normalised(power * log_weights)


def displaces(later: float, earlier: float) -> bool:
    """Of two efficiencies. A pilot flatters a narrow proposal, so only a clear fall counts."""
    return later > 0.8 * earlier


def adapt(
    weigh: Callable[[Mixture, int], tuple[np.ndarray, np.ndarray]], mixture: Mixture
) -> tuple[Mixture, float]:
    """A mixture closer to the target, and its efficiency.

    `weigh` draws points from a mixture and returns them with their log weights.
    """
    needed = max(32 * mixture.width, 16 * mixture.width * len(mixture.components), _PILOT_POINTS)
    count, most = 1 << (needed - 1).bit_length(), len(mixture.components) + _MOST_ADDED_COMPONENTS
    best, highest, setbacks = mixture, 0.0, 0
    for attempt in range(_MOST_ADAPTATIONS):
        points, log_weights = weigh(mixture, count)
        if not (reached := efficiency(log_weights)):
            break
        stalled = reached < 1.15 * highest
        if displaces(reached, highest):
            best, highest = mixture, reached
        setbacks += stalled
        if (attempt and reached > _GOOD_EFFICIENCY) or setbacks > _MOST_ADDED_COMPONENTS:
            break
        weights = flattened(log_weights)
        mixture = mixture.fitted(points, weights)
        if stalled and len(mixture.components) < most and reached * count > 4 * mixture.width:
            mixture = mixture.extended(points, weights, log_weights)
    return best, highest
