"""Binomial and Poisson regressions on the real data under Jeffreys' prior, on the host."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._laws.links import Link
from jaxintegral._posterior.proposals import Student

_CELLS_AT_ONCE = 2**17
_ROWS_AT_ONCE = 2048
_MOST_STEPS, _LONGEST_STEP = 60, 5.0
_STEP = 1e-4  # of a difference in the predictor


def _parts(points: np.ndarray, cells: int) -> list[np.ndarray]:
    step = max(_CELLS_AT_ONCE // cells, 1)
    return [points[start : start + step] for start in range(0, len(points), step)]


def log_jeffreys(
    log_information_at: Callable[[np.ndarray], np.ndarray],
    white: np.ndarray,
    sizes: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """Jeffreys' prior up to a constant, from each row's information about its predictor.

    A whitened design keeps the determinant accurate.
    """
    width, heights = white.shape[1], []
    blocks = [slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(white), _ROWS_AT_ONCE)]
    for part in _parts(points, len(white) // 16 + width):
        log_information = log_information_at(part)
        top = log_information.max(axis=1, keepdims=True)
        weights = sizes * np.exp(log_information - top)
        information = sum(
            weights[:, rows] @ (white[rows, :, None] * white[rows, None]).reshape(-1, width**2)
            for rows in blocks
        )
        sign, log_determinant = np.linalg.slogdet(np.reshape(information, (-1, width, width)))
        heights.append(np.where(sign > 0, 0.5 * (log_determinant + width * top[:, 0]), -np.inf))
    return np.concatenate(heights)


@dataclass(frozen=True)
class Counts:
    """Distinct rows, each with its total of events and of trials or rows."""

    law: Canonical
    link: Link
    totals: np.ndarray
    sizes: np.ndarray

    def _natural(self, predictors: np.ndarray) -> np.ndarray:
        return self.link.parameter(predictors, np)

    def log_likelihood(self, predictors: np.ndarray) -> np.ndarray:
        """Without its constant, for predictors along the last axis."""
        natural = self._natural(predictors)
        with np.errstate(over="ignore"):
            return natural @ self.totals - self.law.cumulant(natural) @ self.sizes

    def log_information(self, predictors: np.ndarray) -> np.ndarray:
        """Of one trial."""
        log_variance = self.law.log_variance(self._natural(predictors))
        if self.link == self.law.links[0]:
            return log_variance
        return log_variance + 2.0 * self.link.log_slope(predictors, np)

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's score, its information, and the slope of that."""
        mean, variance, third = self.law.moments(self._natural(predictors))
        score = self.totals - self.sizes * mean
        if self.link == self.law.links[0]:
            return score, self.sizes * variance, self.sizes * third
        around = predictors + np.array([[-_STEP], [0.0], [_STEP]])
        below, here, above = np.exp(self.log_information(around))
        score *= np.exp(self.link.log_slope(predictors, np))
        return score, self.sizes * here, self.sizes * (above - below) / (2 * _STEP)

    def empirical(self) -> np.ndarray:
        """A finite predictor that fits each row by itself."""
        return self.link.predictor(self.law.empirical(self.totals, self.sizes), np)


@dataclass(frozen=True)
class FirthFit:
    """The posterior under Jeffreys' prior, to first order beyond the normal approximation.

    A roughness sums, over the rows, the information times the cubed variance of the predictor. It
    is about the square of the expansion's first term, and so the size of what that leaves out.
    """

    log_likelihood: float  # at the mode
    mode: np.ndarray
    student: Student
    skewness: np.ndarray  # of each coefficient
    slope: np.ndarray  # of the log prior
    roughness: float
    roughness_on_box: float  # if the coefficients were independent, as they are on a box


@dataclass(frozen=True)
class CountRegression:
    """Some counts under one design."""

    counts: Counts
    x: np.ndarray
    offset: np.ndarray
    far: np.ndarray  # as `far_rows` marks them

    def predictors(self, points: np.ndarray) -> np.ndarray:
        return points @ self.x.T + self.offset

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Without its constant."""
        predictors = map(self.predictors, _parts(points, len(self.x)))
        return np.concatenate([self.counts.log_likelihood(part) for part in predictors])

    def log_prior(self, points: np.ndarray, fit: FirthFit) -> np.ndarray:
        def log_information(part: np.ndarray) -> np.ndarray:
            return self.counts.log_information(self.predictors(part))

        return log_jeffreys(log_information, self.x @ fit.student.root, self.counts.sizes, points)

    def log_posterior(self, points: np.ndarray, fit: FirthFit) -> np.ndarray:
        return self.log_likelihood(points) + self.log_prior(points, fit)

    def fits(self) -> list[FirthFit]:
        """At each mode, the likeliest first. Far rows make a spike that may hide the main one."""
        fits = [self._firth(*self._start())]
        if self.far.any():
            near, counts = ~self.far, self.counts
            counts = replace(counts, totals=counts.totals[near], sizes=counts.sizes[near])
            rest = CountRegression(counts, self.x[near], self.offset[near], self.far[near])
            without = rest.fits()[0]
            log_likelihood = self.log_likelihood(without.mode[None])[0]
            fits.append(replace(without, log_likelihood=log_likelihood))
            if log_likelihood > fits[0].log_likelihood:
                return [self._firth(without.mode, without.student.root), fits[0]]
        return fits

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares on the rows' own predictors, and a root of its covariance."""
        predictors, width = self.counts.empirical(), self.x.shape[1]
        spread = np.sqrt(self.counts.derivatives(predictors)[1])
        table = np.column_stack([self.x, predictors - self.offset]) * spread[:, None]
        triangle = np.asarray(np.linalg.qr(table, "r"))[:width]
        root = np.linalg.inv(triangle[:, :width])
        return root @ triangle[:, width], root

    def _firth(self, mode: np.ndarray, root: np.ndarray) -> FirthFit:
        """By Firth's (1993) adjusted scoring, whose fixed point is a mode and always finite."""
        width = self.x.shape[1]
        previous, damping = np.zeros(width), 1.0
        for _ in range(_MOST_STEPS):
            score, information, third = self.counts.derivatives(self.predictors(mode))
            information = np.maximum(information, 1e-12 * self.counts.sizes * ~self.far)
            white = self.x @ root
            whitening = np.linalg.inv(np.linalg.cholesky(white.T * information @ white)).T
            root, white = root @ whitening, white @ whitening
            variances = np.einsum("ij,ij->i", white, white)
            pull = 0.5 * (third * variances) @ white
            step = score @ white + pull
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
        return FirthFit(
            log_likelihood=self.log_likelihood(mode[None])[0],
            mode=mode,
            student=Student(mode - root @ pull, root, df),
            skewness=-third @ (along * along * along),
            slope=np.linalg.solve(root.T, pull),
            roughness=roughness,
            roughness_on_box=information @ (self.x**2 @ errors**2) ** 3,
        )
