"""The likelihood of the real data in a linear mixed model, with the effects integrated out."""

import itertools

import numpy as np

from jaxintegral._errors import DataError
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._posterior.mixed.patterns import pattern_of
from jaxintegral._predictor.governing import Parts
from jaxintegral._predictor.structure import Predictor

_NUMBERS_AT_ONCE = 2**21
_LOG_TWO_PI = np.log(2.0 * np.pi)
_MOST_LINKED = 1500


def _solve_lower(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Forward substitution for many small systems at once, which LAPACK takes one by one."""
    solution = np.zeros(right.shape)
    for k in range(right.shape[1]):
        solution[:, k] = (right[:, k] - np.einsum("ni,ni->n", lower[:, k], solution)) / lower[
            :, k, k
        ]
    return solution


class LinearLikelihood:
    """Its columns are the response, the proper coefficients' design, and the flat ones'.

    The last are made orthonormal, and the response is taken less its fit on them.
    """

    def __init__(self, predictor: Predictor) -> None:
        model, effects, classes = predictor.model, predictor.effects, predictor.probe.classes
        assert isinstance(model.law, LocationScale)
        self._predictor = predictor
        row_classes = classes.of(np.arange(model.y.size))
        y, log_jacobian = model.law.straighten(model.y, np)
        self._units = np.exp(predictor.log_noise_shares[row_classes])
        self._design = predictor.design[row_classes] / self._units[:, None]
        self._known_design = predictor.known_design[row_classes] / self._units[:, None]
        self._response = (y - predictor.offset[row_classes]) / self._units
        basis, self._upper = np.linalg.qr(self._design)
        self._fit = basis.T @ self._response
        residuals = self._response - basis @ self._fit
        self.spread = float(np.sqrt(np.mean(residuals**2)))
        table = np.column_stack([residuals, self._known_design, basis])
        self._log_constant = (
            log_jacobian.sum() - np.log(self._units).sum() - y.size * _LOG_TWO_PI / 2
        )

        self.blocks = effects.blocks(np.arange(y.size), row_classes, self._units)
        linked = max(min(b.rows.shape[1], b.elements.shape[1]) for b in self.blocks)
        if linked > _MOST_LINKED:
            raise DataError(
                f"Model {model.name!r}: {linked:,} effects are crossed with one another, and the "
                f"limit is {_MOST_LINKED:,}. Remove a crossed term, or use fewer of its groups."
            )
        used = np.asarray(
            effects.weights.any(axis=0)
        )  # factors multiply only where they share a term
        pairs = itertools.combinations_with_replacement(range(used.shape[1]), 2)
        shared = np.array([(r, s) for r, s in pairs if np.any(used[:, r] & used[:, s])])
        self._patterns = [pattern_of(blocks, table, shared) for blocks in self.blocks]
        self.cost = sum(pattern.cost for pattern in self._patterns) + table.shape[1] ** 2

    def _products(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        """The log constant of the density, and the whitened products of (residuals, basis)."""
        relative = parts.factors * np.exp(-parts.log_noise)[:, None]
        usable = np.all(np.abs(relative) < 1e100, axis=1) & (np.abs(parts.log_noise) < 300.0)
        relative[~usable] = 0.0
        count, width = len(relative), 1 + parts.known.shape[1] + len(self._fit)
        log_determinant, gram = np.zeros(count), np.zeros((count, width, width))
        for patterns in self._patterns:
            step = max(_NUMBERS_AT_ONCE // patterns.cost, 1)
            for span in (slice(start, start + step) for start in range(0, count, step)):
                added = patterns.sums(relative[span])
                log_determinant[span] += added[0]
                gram[span] += added[1].reshape(-1, width, width)
        known = 1 + parts.known.shape[1]
        if known > 1:
            mixing = np.tile(np.eye(width)[:, [0, *range(known, width)]], (count, 1, 1))
            mixing[:, 1:known, 0] = -np.where(usable[:, None], parts.known, 0.0)
            gram = mixing.mT @ gram @ mixing
        log_noise = np.where(usable, parts.log_noise, 0.0)
        log_constant = self._log_constant - log_determinant / 2 - self._units.size * log_noise
        return np.where(usable, log_constant, -np.inf), gram * np.exp(-2.0 * log_noise)[
            :, None, None
        ]

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        width = self._predictor.width
        log_constant, gram = self._products(self._predictor.governing.parts(t[:, :width]))
        vector = np.column_stack([np.ones(len(t)), self._fit - t[:, width:] @ self._upper.T])
        return log_constant - 0.5 * np.einsum("ni,nij,nj->n", vector, gram, vector)

    def _conditional(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log marginal at v, and the root and the whitened mean of the coefficients' law."""
        log_constant, gram = self._products(self._predictor.governing.parts(v))
        precision, count = gram[:, 1:, 1:], len(self._fit)
        sizes = np.einsum("nii->n", precision)[:, None, None]
        broken = ~np.isfinite(gram).all(axis=(1, 2)) | ~np.isfinite(log_constant)
        precision = np.where(
            broken[:, None, None], np.eye(count), precision + 1e-13 * sizes * np.eye(count)
        )
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:  # rounding, where a scale is absurdly far from the data
            broken |= np.linalg.eigvalsh(precision)[:, 0] < 1e-14 * sizes[:, 0, 0]
            root = np.linalg.cholesky(np.where(broken[:, None, None], np.eye(count), precision))
        white = _solve_lower(root, np.nan_to_num(gram[:, 1:, 0]))
        log_volume = count * _LOG_TWO_PI / 2 - np.log(np.einsum("nii->ni", root)).sum(axis=1)
        log_volume -= np.log(np.abs(np.diag(self._upper))).sum()
        misfit = np.maximum(gram[:, 0, 0] - np.sum(white**2, axis=1), 0.0)
        return np.where(broken, -np.inf, log_constant + log_volume - misfit / 2), root, white

    def log_marginal(self, v: np.ndarray) -> np.ndarray:
        """The likelihood with the flat coefficients integrated out too."""
        return self._conditional(v)[0]

    def with_coefficients(
        self, v: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each v with coefficients drawn from their posterior given it, and `log_marginal`."""
        log_marginal, root, white = self._conditional(v)
        moved = _solve_lower(
            root.mT[:, ::-1, ::-1], (white + generator.normal(size=white.shape))[:, ::-1]
        )[:, ::-1]
        return np.hstack([v, np.linalg.solve(self._upper, (self._fit + moved).T).T]), log_marginal

    def draw_effects(self, t: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        """All `count` standard effects, from their posterior given each point."""
        width = self._predictor.width
        standard = generator.normal(size=(len(t), count + 1))
        parts = self._predictor.governing.parts(t[:, :width])
        inverse = np.exp(-parts.log_noise)[:, None]
        vectors = np.column_stack([np.ones(len(t)), -parts.known, -t[:, width:]]) * inverse
        table, relative = (
            np.column_stack([self._response, self._known_design, self._design]),
            parts.factors * inverse,
        )
        for blocks in self.blocks:
            step, data = max(_NUMBERS_AT_ONCE // blocks.size, 1), blocks.take(table)
            for span in (slice(start, start + step) for start in range(0, len(t), step)):
                loadings = blocks.loadings(relative[span])
                residuals = np.tensordot(vectors[span], data, (1, 2))
                # Fitting noisy data under a noisy prior mean gives an exact draw.
                residuals += generator.normal(size=residuals.shape)
                pull = loadings.mT @ residuals[..., None] + standard[span][:, blocks.elements, None]
                precision = loadings.mT @ loadings + np.eye(loadings.shape[-1])
                standard[span][:, blocks.elements] = np.linalg.solve(precision, pull)[..., 0]
        return standard[:, :-1]
