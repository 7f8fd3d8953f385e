"""The likelihood of the real data in a linear mixed model, with the effects integrated out exactly.

Blocks of rows are independent. Each is projected on the span of its loadings, and blocks with the
same covariance are summed, so that balanced data cost the same however many groups they have.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from jaxintegral._effects.blocks import Blocks, blocks_of
from jaxintegral._effects.mixed import Mixed, Parts
from jaxintegral._errors import DataError
from jaxintegral._numerics.laws import LocationScale

_NUMBERS_AT_ONCE = 2**21
_LOG_TWO_PI = np.log(2.0 * np.pi)
_JITTER = 1e-14  # keeps a covariance definite where the effects dwarf the noise
_MOST_LINKED = 1500


@dataclass(frozen=True)
class _Patterns:
    """Blocks by their covariance, the identity plus products of factors times `spreads`."""

    spreads: np.ndarray  # (product, pattern, row, row)
    counts: np.ndarray
    # (pattern, row, column) if each pattern has one block. Otherwise the sums over its blocks of
    # all products, as (pattern and row and row, column and column).
    data: np.ndarray

    def sums(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point: the log determinant, and the columns' whitened products, flattened."""
        covariance = np.tensordot(products, self.spreads, 1)
        diagonal = np.einsum("...ii->...i", covariance)
        diagonal += 1.0 + _JITTER * diagonal.sum(axis=-1, keepdims=True)
        root = np.linalg.cholesky(covariance)
        log_determinant = 2.0 * np.log(np.einsum("...ii->...i", root)).sum(axis=-1) @ self.counts
        if self.data.ndim == 2:
            return log_determinant, np.linalg.inv(covariance).reshape(len(root), -1) @ self.data
        white = np.zeros((len(root), *self.data.shape))
        for k in range(root.shape[-1]):
            solved = (root[..., k, None, :k] @ white[..., :k, :])[..., 0, :]
            white[..., k, :] = (self.data[:, k] - solved) / root[..., k, k, None]
        white = white.reshape(len(root), -1, white.shape[-1])
        return log_determinant, (white.mT @ white).reshape(len(root), -1)


def _patterns(
    blocks: Blocks, table: np.ndarray, pairs: np.ndarray
) -> tuple[list[_Patterns], np.ndarray]:
    """The blocks' patterns, and the products of the columns that lie outside their span."""
    weights, data = blocks.weights, blocks.take(table)
    columns = np.concatenate([own[..., own.any(axis=(0, 1))] for own in weights], axis=2)
    rest = np.zeros((0, table.shape[1]))
    if columns.shape[2] < columns.shape[1]:
        basis = np.linalg.qr(columns)[0]
        weights, projected = basis.mT @ weights, basis.mT @ data
        rest, data = (data - basis @ projected).reshape(-1, table.shape[1]), projected
    spreads = np.stack([weights[r] @ weights[s].mT for r, s in pairs])
    spreads = (spreads + spreads.mT) / 2
    if not spreads.size:
        return [], rest.T @ rest
    units = np.abs(spreads).max(axis=(1, 2, 3), keepdims=True) + 1e-300
    marks = np.random.default_rng(0).uniform(0.5, 1.5, spreads[:, 0].shape)
    keys = np.round(np.einsum("pbij,pij->b", spreads / units, marks), 11)
    _, first, pattern, counts = np.unique(keys, True, True, True)
    shared = (counts > 1) & (data[0].size ** 2 * counts.size < 16 * _NUMBERS_AT_ONCE)
    found = []
    if shared.any():
        own = [data[pattern == number] for number in np.flatnonzero(shared)]
        sums = np.stack([np.tensordot(x, x, (0, 0)).transpose(0, 2, 1, 3) for x in own])
        flat = sums.reshape(-1, table.shape[1] ** 2)
        found.append(_Patterns(spreads[:, first[shared]], counts[shared], flat))
    if (lone := ~shared[pattern]).any():
        found.append(_Patterns(spreads[:, lone], np.ones(lone.sum()), data[lone]))
    return found, rest.T @ rest


class LinearLikelihood:
    """Its columns are the response, the proper coefficients' design, and the flat ones'.

    The last are made orthonormal, and the response is taken less its fit on them.
    """

    def __init__(self, mixed: Mixed) -> None:
        model, effects, classes = mixed.model, mixed.effects, mixed.probe.classes
        assert isinstance(model.law, LocationScale)
        self._mixed, own = mixed, classes.of(np.arange(model.y.size))
        y, log_jacobian = model.law.straighten(model.y, np)
        self._units = np.exp(mixed.dispersion[own])
        self._design = mixed.design[own] / self._units[:, None]
        self._known_design = mixed.known_design[own] / self._units[:, None]
        self._response = (y - mixed.offset[own]) / self._units
        basis, self._upper = np.linalg.qr(self._design)
        self._fit = basis.T @ self._response
        residuals = self._response - basis @ self._fit
        self.spread = float(np.sqrt(np.mean(residuals**2)))
        table = np.column_stack([residuals, self._known_design, basis])
        self._log_constant = (
            log_jacobian.sum() - np.log(self._units).sum() - y.size * _LOG_TWO_PI / 2
        )

        weights = effects.weights / self._units[:, None, None]
        self.blocks = blocks_of(effects.elements, weights, own)
        linked = max(min(b.rows.shape[1], b.elements.shape[1]) for b in self.blocks)
        if linked > _MOST_LINKED:
            raise DataError(
                f"Model {model.name!r}: {linked:,} effects are crossed with one another, and the "
                f"limit is {_MOST_LINKED:,}. Remove a crossed term, or use fewer of its groups."
            )
        used = weights.any(axis=0)  # factors multiply only where they share a term
        self._pairs = np.array(
            [
                (r, s)
                for r, s in itertools.combinations_with_replacement(range(used.shape[1]), 2)
                if np.any(used[:, r] & used[:, s])
            ]
        )
        found = [_patterns(blocks, table, self._pairs) for blocks in self.blocks]
        self._patterns = [own for patterns, _ in found for own in patterns]
        self._rest = sum(rest for _, rest in found)
        self.cost = sum(p.spreads[0].size * (p.spreads.shape[2] // 8 + 4) for p in self._patterns)

    def _products(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        """The log constant of the density, and the whitened products of (residuals, basis)."""
        first, second = self._pairs.T
        relative = parts.factors * np.exp(-parts.log_noise)[:, None]
        products = relative[:, first] * relative[:, second] * np.where(first == second, 1.0, 2.0)
        usable = np.all(np.abs(products) < 1e200, axis=1) & (np.abs(parts.log_noise) < 300.0)
        products[~usable] = 0.0
        count, width = len(products), len(self._rest)  # type: ignore[arg-type]
        log_determinant, gram = np.zeros(count), np.tile(self._rest, (count, 1, 1))
        for patterns in self._patterns:
            step = max(_NUMBERS_AT_ONCE // (patterns.spreads[0].size + patterns.data.size // 64), 1)
            for own in (slice(start, start + step) for start in range(0, count, step)):
                added = patterns.sums(products[own])
                log_determinant[own] += added[0]
                gram[own] += added[1].reshape(-1, width, width)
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
        width = self._mixed.width
        log_constant, gram = self._products(self._mixed.parts(t[:, :width]))
        vector = np.column_stack([np.ones(len(t)), self._fit - t[:, width:] @ self._upper.T])
        return log_constant - 0.5 * np.einsum("ni,nij,nj->n", vector, gram, vector)

    def _conditional(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log marginal at v, and the root and the whitened mean of the coefficients' law."""
        log_constant, gram = self._products(self._mixed.parts(v))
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
        white = np.linalg.solve(root, np.nan_to_num(gram[:, 1:, :1]))[..., 0]
        log_volume = count * _LOG_TWO_PI / 2 - np.log(np.einsum("nii->ni", root)).sum(axis=1)
        log_volume -= np.log(np.abs(np.diag(self._upper))).sum()
        misfit = np.maximum(gram[:, 0, 0] - np.sum(white**2, axis=1), 0.0)
        return np.where(broken, -np.inf, log_constant + log_volume - misfit / 2), root, white

    def log_marginal(self, v: np.ndarray) -> np.ndarray:
        """The likelihood with the flat coefficients integrated out too."""
        return self._conditional(v)[0]

    def with_coefficients(self, v: np.ndarray, standard: np.ndarray) -> np.ndarray:
        """Each v with coefficients from their posterior given it, made from standard draws."""
        _, root, white = self._conditional(v)
        moved = self._fit + np.linalg.solve(root.mT, (white + standard)[..., None])[..., 0]
        return np.hstack([v, np.linalg.solve(self._upper, moved.T).T])

    def draw_effects(self, t: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        """All `count` standard effects, from their posterior given each point."""
        width, found = self._mixed.width, generator.normal(size=(len(t), count + 1))
        parts = self._mixed.parts(t[:, :width])
        inverse = np.exp(-parts.log_noise)[:, None]
        vectors = np.column_stack([np.ones(len(t)), -parts.known, -t[:, width:]]) * inverse
        table, relative = (
            np.column_stack([self._response, self._known_design, self._design]),
            parts.factors * inverse,
        )
        for blocks in self.blocks:
            step, data = max(_NUMBERS_AT_ONCE // blocks.weights[0].size, 1), blocks.take(table)
            for own in (slice(start, start + step) for start in range(0, len(t), step)):
                loadings = np.tensordot(relative[own], blocks.weights, 1)
                residuals = np.tensordot(vectors[own], data, (1, 2))
                # Fitting noisy data under a noisy prior mean gives an exact draw.
                residuals += generator.normal(size=residuals.shape)
                pull = loadings.mT @ residuals[..., None] + found[own][:, blocks.elements, None]
                precision = loadings.mT @ loadings + np.eye(loadings.shape[-1])
                found[own][:, blocks.elements] = np.linalg.solve(precision, pull)[..., 0]
        return found[:, :-1]
