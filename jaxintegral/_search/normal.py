"""Normal linear models under flat coefficients and the prior 1/sigma.

A training sample z on the rows X has the default marginal 1 / (2 |det [X z]|), and that
determinant is linear in z. So the mean over z of a training posterior's density is a normal
density times the mean of a folded normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxintegral._errors import DataError
from jaxintegral._search.regression import (
    Pairing,
    Regression,
    SharedDesign,
    TrainingRows,
    WeightedPoints,
    distinct_rows,
)
from jaxintegral._search.space import distinct

_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True)
class _Fits:
    """The least-squares fits of models with equally many columns."""

    lanes: np.ndarray  # which of the given masks these are
    models: np.ndarray  # the fit of each of those lanes
    columns: np.ndarray
    triangle: np.ndarray  # of [columns, response]

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    @property
    def residual(self) -> np.ndarray:
        return np.abs(self.triangle[:, -1, -1])

    @property
    def log_determinant(self) -> np.ndarray:
        return np.log(np.abs(np.diagonal(self.triangle, axis1=1, axis2=2)[:, :-1])).sum(axis=1)

    def solved(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and a root of their covariance at unit scale."""
        root = np.linalg.inv(self.triangle[:, :-1, :-1])
        return (root @ self.triangle[:, :-1, -1:])[..., 0], root


def least_squares(root: np.ndarray, columns: np.ndarray) -> Iterator[_Fits]:
    """Fit the last column of `root` on each set of the others, once for each different set."""
    different, places = distinct(columns)
    sizes = different.sum(axis=1)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for part in np.array_split(alike, 1 + alike.size * size * len(root) // _NUMBERS_AT_ONCE):
            chosen = different[part].nonzero()[1].reshape(-1, size)
            table = root.T[np.column_stack([chosen, np.full(len(chosen), -1)])].mT
            numbers = np.full(len(different), -1)
            numbers[part] = np.arange(part.size)
            lanes = np.flatnonzero(numbers[places] >= 0)
            yield _Fits(lanes, numbers[places[lanes]], chosen, np.asarray(np.linalg.qr(table, "r")))


def _log_density(pairing: Pairing) -> Array:
    present, null = pairing.present, pairing.null
    squares = jnp.sum(jnp.where(present, pairing.parent - pairing.own, 0.0) ** 2, axis=0)
    trained, parent = jnp.exp(2.0 * pairing.own_log_scale), jnp.exp(2.0 * pairing.parent_log_scale)
    variance = trained + parent
    # The determinant, over that of the square design, is normal with this mean and this spread.
    mean = jnp.abs(jnp.sum(null * pairing.parent, axis=0)) * trained / variance
    spread = jnp.sqrt(2.0 * jnp.sum(null * null) * trained * (parent / variance))
    folded = spread * jnp.exp(-((mean / spread) ** 2)) / np.sqrt(np.pi)
    folded += mean * lax.erf(mean / spread)
    log_normal = -0.5 * (present.sum() * jnp.log(2.0 * np.pi * variance) + squares / variance)
    return log_normal + jnp.log(2.0 * folded) - pairing.own_log_scale


class NormalRegression(Regression):
    """The working response is centred and has a root mean square of 1."""

    has_scale = True
    log_density = staticmethod(_log_density)

    def __init__(self, design: SharedDesign, y: np.ndarray, alpha: float) -> None:
        self.design, self.information, self._alpha = design, y.size, alpha
        self.distinct = distinct_rows(design.x)[0]
        self.offset = np.zeros(len(self.distinct))
        self._shift = y.mean() if design.constant.any() else 0.0
        largest = np.abs(y - self._shift).max()
        self._unit = largest * np.sqrt(np.mean(((y - self._shift) / largest) ** 2))
        table = np.column_stack([design.x, (y - self._shift) / self._unit])
        self._root = np.asarray(np.linalg.qr(table, "r"))
        (full,) = self._fits(design.largest[None])
        rounding = 8 * np.finfo(float).eps * np.linalg.norm(y / self._unit) * np.sqrt(full.size)
        if full.residual[0] <= rounding:
            raise DataError(
                "The posterior of the largest model is improper, because it fits the data exactly. "
                "Nothing is left to estimate the scale. Remove the terms from which the response "
                "was computed."
            )
        self._least_variance = full.residual[0] ** 2 / (y.size - full.size)

    def _fits(self, masks: np.ndarray) -> Iterator[_Fits]:
        return least_squares(self._root, self.design.columns(masks))

    def _log_marginal(self, fits: _Fits) -> np.ndarray:
        """Under the default prior, with the data in their own units."""
        half = (self.information - fits.size) / 2.0
        constant = special.gammaln(half) - np.log(2.0) - self.information * np.log(self._unit)
        return constant - half * np.log(np.pi * fits.residual**2) - fits.log_determinant

    def log_marginal_given_scale(self, mask: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        """With only the coefficients integrated out."""
        (fit,) = self._fits(mask[None])
        constant = -fit.log_determinant - self.information * np.log(self._unit)
        log_normal = (self.information - fit.size) * (0.5 * np.log(2.0 * np.pi) + log_scale)
        return constant - log_normal - 0.5 * (fit.residual * np.exp(-log_scale)) ** 2

    def scale_range(self, mask: np.ndarray, tail: float) -> np.ndarray:
        """Of the log scale given the data, even beside a training sample without residual."""
        (fit,) = self._fits(mask[None])
        largest = special.gammainccinv((self.information + 1) / 2, tail)
        smallest = special.gammaincinv((self.information - fit.size) / 2, tail)
        return np.log(fit.residual) - 0.5 * np.log(2.0 * np.array([largest, smallest]))

    def scores(self, masks: np.ndarray) -> np.ndarray:
        """The weight of a typical training sample from a parent that fits well."""
        scores, rows = np.empty(len(masks)), self.information
        for fits in self._fits(masks):
            size = fits.size
            variance = fits.residual**2 / (rows - size) + 2.0 * self._least_variance
            log_volume = fits.log_determinant + 0.5 * (
                special.gammaln(size + 1) - size * np.log(rows)
            )
            by_fit = (
                self._log_marginal(fits) + log_volume - 0.5 * size * np.log(2 * np.pi * variance)
            )
            scores[fits.lanes] = by_fit[fits.models]
        return scores

    def posterior(
        self, masks: np.ndarray, count: int, generator: np.random.Generator, varied: bool
    ) -> WeightedPoints:
        """Every other scale is drawn smaller, as the density of many training rows wants it."""
        coefficients = np.zeros((len(masks), self.design.units.size, count))
        log_scale, log_weight = np.empty((2, len(masks), count))
        for fits in self._fits(masks):
            centre, root = fits.solved()
            models, lanes = fits.models, fits.lanes
            shape, tilt = (self.information - fits.size) / 2.0, (fits.size + 1) / 4.0
            gamma = generator.gamma(
                shape + tilt * (np.arange(count) % 2), size=(models.size, count)
            )
            log_ratio = (
                tilt * np.log(gamma) + special.gammaln(shape) - special.gammaln(shape + tilt)
            )
            scale = fits.residual[models, None] / np.sqrt(2.0 * gamma)
            steps = root[models] @ generator.standard_normal((models.size, fits.size, count))
            draws = centre[models, :, None] + scale[:, None] * steps
            coefficients[lanes[:, None], fits.columns[models]] = draws
            log_scale[lanes] = np.log(scale)
            log_mixture = np.logaddexp(0.0, log_ratio) - np.log(2.0)
            log_weight[lanes] = self._log_marginal(fits)[models, None] - log_mixture
        # Dividing by the default prior leaves the likelihood.
        return WeightedPoints(coefficients.mT, log_scale, log_weight + log_scale)

    def _boxes(self, masks: np.ndarray) -> WeightedPoints:
        """Of shape (lane, end)."""
        ends = np.zeros((len(masks), self.design.units.size, 2))
        log_scale = np.empty((len(masks), 2))
        levels = np.array([self._alpha / 2, 1.0 - self._alpha / 2])
        for fits in self._fits(masks):
            centre, root = fits.solved()
            df = self.information - fits.size
            errors = np.linalg.norm(root, axis=2) * fits.residual[:, None] / np.sqrt(df)
            by_fit = centre[..., None] + errors[..., None] * special.stdtrit(df, levels)
            ends[fits.lanes[:, None], fits.columns[fits.models]] = by_fit[fits.models]
            scales = fits.residual[:, None] / np.sqrt(2.0 * special.gammainccinv(df / 2, levels))
            log_scale[fits.lanes] = np.log(scales)[fits.models]
        return WeightedPoints(ends.mT, log_scale, np.zeros_like(log_scale))

    def box(self, mask: np.ndarray) -> WeightedPoints:
        return WeightedPoints(*(part[0] for part in self._boxes(mask[None])))

    def covariance_root(self, mask: np.ndarray) -> np.ndarray:
        return next(self._fits(mask[None])).solved()[1][0]

    def copies(self, masks: np.ndarray, generator: np.random.Generator) -> WeightedPoints:
        boxes = self._boxes(masks)
        draws = (generator.uniform(ends[:, 0], ends[:, 1]) for ends in boxes[:2])
        return WeightedPoints(next(draws), next(draws), np.zeros(len(masks)))

    def train(
        self, rows: TrainingRows, parents: WeightedPoints, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parameters under which fresh standard errors would have given the same responses."""
        noise, errors = generator.standard_normal((2, *rows.rows.shape))
        z = self.predictors(rows, parents) + np.exp(parents.log_scale)[:, None] * noise
        scale = np.sum(rows.null * z, axis=1) / np.sum(rows.null * errors, axis=1)
        return z - scale[:, None] * errors, np.log(np.abs(scale))

    def log_likelihood(self, points: WeightedPoints) -> np.ndarray:
        residuals = self._root[:, -1] - points.coefficients @ self._root[:, :-1].T
        log_scale = points.log_scale + np.log(self._unit * np.sqrt(2.0 * np.pi))
        squares = np.sum(residuals**2, axis=-1) * np.exp(-2.0 * points.log_scale)
        return -self.information * log_scale - 0.5 * squares

    def declared(self, points: WeightedPoints, columns: np.ndarray) -> WeightedPoints:
        coefficients = points.coefficients * (self._unit / self.design.units)
        coefficients += self._shift * (columns & self.design.constant)
        return WeightedPoints(
            coefficients, points.log_scale + np.log(self._unit), points.log_weight
        )

    def working(self, points: WeightedPoints, columns: np.ndarray) -> WeightedPoints:
        slopes = self.design.units / self._unit
        centred = points.coefficients - self._shift * (columns & self.design.constant)
        log_weight = points.log_weight + np.log(slopes[columns]).sum() - np.log(self._unit)
        return WeightedPoints(centred * slopes, points.log_scale - np.log(self._unit), log_weight)
