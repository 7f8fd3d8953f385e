"""Binomial and Poisson regressions under Jeffreys' prior.

The rows are read when a model is fitted, and for a few posterior points, which the model's lanes
share. The more rows there are, the closer the posterior is to normal, and the fewer points do.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from jaxintegral._numerics.leverage import far_rows
from jaxintegral._posterior.counts import CountRegression, Counts, FirthFit
from jaxintegral._posterior.proposals import Student
from jaxintegral._search.counts import CountLaw
from jaxintegral._search.glm_copy import BoxCopy, box_copy, refined
from jaxintegral._search.normal import least_squares
from jaxintegral._search.regression import (
    Regression,
    SharedDesign,
    TrainingRows,
    WeightedPoints,
    distinct_rows,
)

_ROWS_FOR_EACH_LANE = 256  # with more distinct rows than this, lanes share their points
_CELLS_FOR_ALL_COPIES, _FEWEST_POINTS, _MOST_COPIES = 2**25, 128, 2048
_ROUGH, _LANES_WORTH_REFINING = 0.3, 4
_FEWEST_EFFECTIVE = 12.0


class GlmRegression(Regression):
    """Each model's fit and copy are computed when first needed, from a seed of its own."""

    draws_for_each_copy = 16

    def __init__(
        self,
        design: SharedDesign,
        law: CountLaw,
        y: np.ndarray,
        trials: np.ndarray,
        offset: np.ndarray,
        alpha: float,
        effort: int,
        entropy: Sequence[int],
    ) -> None:
        """`trials` is 1 for each Poisson row. `effort` is the most points for one integral."""
        self.design, self.log_density, self.information = design, law.log_density, trials.sum()
        self._law, self._alpha, self._entropy = law, alpha, entropy
        seen = trials > 0
        table, places = distinct_rows(np.column_stack([design.x, offset])[seen])
        self.distinct, self.offset = table[:, :-1].copy(), table[:, -1].copy()
        totals, sizes = (np.bincount(places, column[seen]) for column in (y, trials))
        self._counts = Counts(law.rows, law.rows.links[0], totals, sizes)
        self._far = far_rows(self.distinct, sizes)
        self._log_constant = law.rows.log_base_measure(y, trials, 0.0)
        # The errors of many copies average out, so each may be larger.
        copies = min(2 ** len(design.changes), _MOST_COPIES)
        affordable = _CELLS_FOR_ALL_COPIES / (copies * (len(table) + 8 * design.units.size))
        self._points = 1 << int(np.log2(np.clip(affordable, _FEWEST_POINTS, effort)))
        self._noises: dict[bytes, tuple[float, float]] = {}
        self._fit = functools.lru_cache(2**15)(self._new_fit)
        self._refined = functools.lru_cache(2**12)(self._new_refined)
        self._copy = functools.lru_cache(2**12)(self._new_copy)

    def _rows(self, model: bytes) -> CountRegression:
        """A model is named by the bytes of the mask over its columns."""
        x = self.distinct[:, np.frombuffer(model, bool)]
        return CountRegression(self._counts, x, self.offset, self._far)

    def _generator(self, model: bytes) -> np.random.Generator:
        return np.random.default_rng([*self._entropy, int.from_bytes(model)])

    def _new_fit(self, model: bytes) -> FirthFit:
        return self._rows(model).fits()[0]

    def _new_refined(self, model: bytes) -> Student:
        return refined(self._rows(model), self._fit(model), self._generator(model))

    def _new_copy(self, model: bytes) -> BoxCopy:
        fit, generator = self._fit(model), self._generator(model)
        copy = box_copy(self._rows(model), fit, self._alpha, self._points, generator)
        # An integral prior changes little across a box, and less as the rows grow.
        variance = min(0.25, 9.0 * fit.slope.size / self.information)
        self._noises[model] = copy.noise, variance * copy.noise
        return copy

    def _models(self, masks: np.ndarray) -> Iterator[tuple[bytes, np.ndarray, np.ndarray]]:
        """Each different model, with its lanes and its columns."""
        lanes: dict[bytes, list[int]] = {}
        for lane, columns in enumerate(self.design.columns(masks)):
            lanes.setdefault(columns.tobytes(), []).append(lane)
        for model, members in lanes.items():
            yield model, np.array(members), np.flatnonzero(np.frombuffer(model, bool))

    def _log_occam(self, masks: np.ndarray) -> np.ndarray:
        """The volume of a posterior times the density of a typical training posterior."""
        sizes = self.design.columns(masks).sum(axis=1)
        return 0.5 * (special.gammaln(sizes + 1) - sizes * np.log(2.0 * self.information))

    def scores(self, masks: np.ndarray) -> np.ndarray:
        scores = self._log_occam(masks) + self._log_constant
        for model, lanes, _ in self._models(masks):
            scores[lanes] += self._fit(model).log_likelihood
        return scores

    @functools.cached_property
    def _quadratic(self) -> np.ndarray:
        """The largest model's normal approximation, as rows of a least-squares problem."""
        student = self._fit(np.ones(self.design.units.size, bool).tobytes()).student
        rows = np.linalg.inv(student.root)
        return np.vstack([np.column_stack([rows, rows @ student.centre]), np.zeros(len(rows) + 1)])

    def rough_scores(self, masks: np.ndarray) -> np.ndarray:
        scores = self._log_occam(masks)
        for fits in least_squares(self._quadratic, self.design.columns(masks)):
            scores[fits.lanes] -= 0.5 * fits.residual[fits.models] ** 2
        return scores

    def posterior(
        self, masks: np.ndarray, count: int, generator: np.random.Generator, varied: bool
    ) -> WeightedPoints:
        coefficients = np.zeros((len(masks), self.design.units.size, count))
        log_weight = np.empty((len(masks), count))
        share = np.clip(_ROWS_FOR_EACH_LANE / len(self.distinct), varied / count, 1.0)
        for model, lanes, columns in self._models(masks):
            fit, sets = self._fit(model), int(np.ceil(share * lanes.size))
            refine = fit.roughness > _ROUGH and lanes.size >= _LANES_WORTH_REFINING
            student = self._refined(model) if refine else fit.student
            points, log_density = student.mirrored(sets * count, generator)
            log_ratios = self._rows(model).log_likelihood(points) - log_density
            lane_sets = np.arange(lanes.size) % sets
            coefficients[np.ix_(lanes, columns)] = points.reshape(sets, count, -1)[lane_sets].mT
            log_weight[lanes] = log_ratios.reshape(sets, count)[lane_sets] + self._log_constant
        return WeightedPoints(coefficients.mT, np.zeros_like(log_weight), log_weight)

    def box(self, mask: np.ndarray) -> WeightedPoints:
        columns = self.design.columns(mask)
        ends = np.zeros((2, columns.size))
        ends[:, columns] = self._copy(columns.tobytes()).box
        return WeightedPoints(ends, np.zeros(2), np.zeros(2))

    def covariance_root(self, mask: np.ndarray) -> np.ndarray:
        return self._fit(self.design.columns(mask).tobytes()).student.root

    def copies(self, masks: np.ndarray, generator: np.random.Generator) -> WeightedPoints:
        coefficients = np.zeros((len(masks), self.design.units.size))
        for model, lanes, columns in self._models(masks):
            coefficients[np.ix_(lanes, columns)] = self._copy(model).draw(lanes.size, generator)
        return WeightedPoints(coefficients, np.zeros(len(masks)), np.zeros(len(masks)))

    def train(
        self, rows: TrainingRows, parents: WeightedPoints, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        eta = self.predictors(rows, parents)
        return np.where(np.isnan(eta), np.nan, self._law.train(eta, generator)), parents.log_scale

    def log_likelihood(self, points: WeightedPoints) -> np.ndarray:
        rows = self._rows(np.ones(self.design.units.size, bool).tobytes())
        return rows.log_likelihood(points.coefficients) + self._log_constant

    def set_up_error(self) -> float:
        variances = [variance for _, variance in self._noises.values()]
        return float(np.sqrt(sum(variances)) / len(variances))

    def doubts(self) -> list[str]:
        if self._far.any():
            return [
                "far covariate values give some posteriors two modes, and only the main one was "
                "fitted. Both are fitted among a few dozen models: fix terms with keep=[...]"
            ]
        if np.mean([noise for noise, _ in self._noises.values()]) < 2.0 / _FEWEST_EFFECTIVE:
            return []
        return [
            "the models' compact sets, or Jeffreys' prior on them, could not be integrated "
            "accurately: the rows are too few for the terms, or some are nearly collinear. "
            "Remove terms"
        ]
