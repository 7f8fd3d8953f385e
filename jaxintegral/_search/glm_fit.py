"""One binomial or Poisson model on the real data: its fit, its compact set and its copy.

With many rows the posterior is so near to normal that an expansion gives all three. Otherwise the
rows are few, and importance sampling is cheap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.lattice import even_points
from jaxintegral._search.counts import CountLaw
from jaxintegral._search.tempering import tempered

_CELLS_AT_ONCE = 2**17
_ROWS_AT_ONCE = 2048
_MOST_STEPS, _LONGEST_STEP = 60, 5.0
_MOST_REFINEMENTS, _REFINING_POINTS = 6, 1024
_NEARLY_NORMAL = 0.01  # the roughness below which the expansion is used


@dataclass(frozen=True)
class Student:
    """A multivariate Student law that stands in for a posterior."""

    centre: np.ndarray
    root: np.ndarray  # upper triangular
    df: float

    def _weighted(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        df, width = self.df, self.centre.size
        constant = special.gammaln((df + width) / 2) - special.gammaln(df / 2)
        constant -= width / 2 * np.log(df * np.pi) + np.log(np.abs(np.diag(self.root))).sum()
        log_density = constant - (df + width) / 2 * np.log1p(np.sum(steps**2, axis=1) / df)
        return self.centre + steps @ self.root.T, log_density

    def mirrored(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws in opposite pairs, which cancels the skewness, and their log densities."""
        steps = generator.standard_normal((count // 2, self.centre.size))
        steps /= np.sqrt(generator.chisquare(self.df, (count // 2, 1)) / self.df)
        return self._weighted(np.stack([steps, -steps], axis=1).reshape(count, -1))

    def even(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spread draws, and their log densities."""
        steps = special.ndtri(even_points(count, self.centre.size, generator))
        return self._weighted(steps / np.sqrt(generator.chisquare(self.df, (count, 1)) / self.df))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        spread = np.linalg.norm(self.root, axis=1)
        return self.centre + special.stdtrit(self.df, levels)[:, None] * spread


@dataclass(frozen=True)
class Fit:
    """The posterior under Jeffreys' prior, to first order beyond the normal approximation.

    A roughness sums, over the rows, the information times the cubed variance of the predictor. It
    is about the square of the expansion's first term, and so the size of what that leaves out.
    """

    log_likelihood: float  # at the mode
    student: Student
    skewness: np.ndarray  # of each coefficient
    slope: np.ndarray  # of the log prior
    roughness: float
    roughness_on_box: float  # if the coefficients were independent, as they are on a box


@dataclass(frozen=True)
class Copy:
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


@dataclass(frozen=True)
class GlmRows:
    """The distinct rows under one model, each with its total of events and of trials or rows."""

    law: CountLaw
    x: np.ndarray
    offset: np.ndarray
    totals: np.ndarray
    sizes: np.ndarray
    far: np.ndarray  # as `far_rows` marks them

    def _parts(self, points: np.ndarray, rows: int) -> list[np.ndarray]:
        step = max(_CELLS_AT_ONCE // rows, 1)
        return [points[start : start + step] for start in range(0, len(points), step)]

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Without its constant."""
        with np.errstate(over="ignore"):
            cumulants = [
                self.law.cumulant(part @ self.x.T + self.offset) @ self.sizes
                for part in self._parts(points, len(self.x))
            ]
        return (
            points @ (self.totals @ self.x) + self.totals @ self.offset - np.concatenate(cumulants)
        )

    def log_prior(self, points: np.ndarray, fit: Fit) -> np.ndarray:
        """Jeffreys', up to a constant. A whitened design keeps the determinant accurate."""
        width, white, found = points.shape[1], self.x @ fit.student.root, []
        blocks = [
            slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(white), _ROWS_AT_ONCE)
        ]
        for part in self._parts(points, len(white) // 16 + width):
            log_variance = self.law.log_variance(part @ self.x.T + self.offset)
            top = log_variance.max(axis=1, keepdims=True)
            weights = self.sizes * np.exp(log_variance - top)
            information = sum(
                weights[:, own] @ (white[own, :, None] * white[own, None]).reshape(-1, width**2)
                for own in blocks
            )
            sign, log_determinant = np.linalg.slogdet(np.reshape(information, (-1, width, width)))
            found.append(np.where(sign > 0, 0.5 * (log_determinant + width * top[:, 0]), -np.inf))
        return np.concatenate(found)

    def _log_posterior(self, points: np.ndarray, fit: Fit) -> np.ndarray:
        return self.log_likelihood(points) + self.log_prior(points, fit)

    def fit(self) -> Fit:
        """At the mode with the highest likelihood, where far rows make a second one."""
        fit = self._firth(*self._start())
        if self.far.any():
            parts = self.x, self.offset, self.totals, self.sizes, self.far
            without = GlmRows(self.law, *(part[~self.far] for part in parts))
            start = without._firth(*without._start()).student
            if self.log_likelihood(start.centre[None])[0] > fit.log_likelihood:
                return self._firth(start.centre, start.root)
        return fit

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares on the rows' own predictors, and a root of its covariance."""
        eta = self.law.empirical(self.totals, self.sizes)
        spread = np.sqrt(self.sizes * self.law.moments(eta)[1])
        table = np.column_stack([self.x, eta - self.offset]) * spread[:, None]
        width = self.x.shape[1]
        triangle = np.asarray(np.linalg.qr(table, "r"))[:width]
        root = np.linalg.inv(triangle[:, :width])
        return root @ triangle[:, width], root

    def _firth(self, mode: np.ndarray, root: np.ndarray) -> Fit:
        """By Firth's (1993) adjusted scoring, whose fixed point is a mode and always finite."""
        width = self.x.shape[1]
        previous, damping = np.zeros(width), 1.0
        for _ in range(_MOST_STEPS):
            mean, variance, third = self.law.moments(self.x @ mode + self.offset)
            information = self.sizes * np.maximum(variance, np.where(self.far, 0.0, 1e-12))
            white = self.x @ root
            whitening = np.linalg.inv(np.linalg.cholesky(white.T * information @ white)).T
            root, white = root @ whitening, white @ whitening
            variances = np.einsum("ij,ij->i", white, white)
            pull = 0.5 * (self.sizes * third * variances) @ white
            step = (self.totals - self.sizes * mean) @ white + pull
            # The prior's own curvature is left out, so with few rows a step can overshoot.
            damping = (
                0.5 * damping if step @ previous < -0.5 * step @ step else min(2 * damping, 1.0)
            )
            reach = np.abs(white @ step) / np.maximum(_LONGEST_STEP, np.sqrt(variances))
            mode, previous = mode + root @ step * damping / max(reach.max(), 1.0), step
            if step @ step < 1e-3:
                break
        errors = np.linalg.norm(root, axis=1)
        along = white @ (root.T / errors)
        roughness = information @ variances**3
        df = max(4.0, width / 2) + min(width / np.sqrt(roughness), 1e4)
        return Fit(
            log_likelihood=self.log_likelihood(mode[None])[0],
            student=Student(mode - root @ pull, root, df),
            skewness=-(self.sizes * third) @ (along * along * along),
            slope=np.linalg.solve(root.T, pull),
            roughness=roughness,
            roughness_on_box=information @ (self.x**2 @ errors**2) ** 3,
        )

    def refined(self, fit: Fit, generator: np.random.Generator) -> Student:
        """The law with the posterior's own moments, as far as importance weights can tell them."""
        student, width = fit.student, self.x.shape[1]
        for _ in range(_MOST_REFINEMENTS):
            points, log_density = student.even(_REFINING_POINTS, generator)
            logs = np.nan_to_num(self._log_posterior(points, fit) - log_density, nan=-np.inf)
            weights, power = tempered(logs)
            steps = np.linalg.solve(student.root, (points - student.centre).T)
            mean = steps @ weights
            spread = (steps - mean[:, None]) * weights @ (steps - mean[:, None]).T
            trust = 1.0 / (1.0 + 2.0 * width * np.sum(weights**2))
            spread = trust * spread + (1.0 - trust) * np.diag(np.diag(spread))
            # Reversed, so that the root stays upper triangular.
            root = np.linalg.cholesky(spread[::-1, ::-1])[::-1, ::-1]
            student = Student(student.centre + student.root @ mean, student.root @ root, student.df)
            if power == 1.0:
                break
        return student

    def _box(
        self, fit: Fit, levels: np.ndarray, count: int, generator: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        student = fit.student
        if fit.roughness < _NEARLY_NORMAL:  # Cornish and Fisher's expansion
            z = special.ndtri(levels)[:, None]
            steps = z + (z * z - 1.0) * fit.skewness / 6.0
            return student.centre + steps * np.linalg.norm(student.root, axis=1), 0.0

        def weigh(size: int) -> tuple[np.ndarray, np.ndarray]:
            nonlocal student
            if size == 8 * count:
                student = self.refined(fit, generator)
            points, log_density = student.even(size, generator)
            return points, self._log_posterior(points, fit) - log_density

        points, weights = _even_enough(weigh, count)
        # The unweighted points err alike, and their true quantiles are known.
        plain = weighting.quantiles(points, np.full(len(points), 1.0 / len(points)), levels)
        box = weighting.quantiles(points, weights, levels) + student.quantiles(levels) - plain
        return np.sort(box, axis=0), float(np.sum(weights**2))

    def copy(self, fit: Fit, alpha: float, count: int, generator: np.random.Generator) -> Copy:
        """`count` is the number of points for each importance sample that is needed."""
        box, noise = self._box(fit, np.array([alpha / 2, 1.0 - alpha / 2]), count, generator)
        if fit.roughness_on_box < _NEARLY_NORMAL:
            return Copy(box, fit.slope, None, noise)

        def weigh(size: int) -> tuple[np.ndarray, np.ndarray]:
            points = box[0] + (box[1] - box[0]) * even_points(size, box.shape[1], generator)
            return points, self.log_prior(points, fit)

        points, weights = _even_enough(weigh, count)
        chosen = points[weighting.resample(weights, count, generator)]
        return Copy(box, fit.slope, chosen, noise + max(np.sum(weights**2), 1.0 / count))
