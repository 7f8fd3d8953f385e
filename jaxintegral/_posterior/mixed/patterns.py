"""Sums over blocks of normal rows, at a cost that grows with their kinds and not their number.

In units of the noise, a block's covariance is the identity plus products of factors times fixed
matrices, its spreads. Each pattern gives, for many values of the factors, the total log
determinant and the products of the data's columns under the inverse covariance.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxintegral._effects.blocks import Blocks, Process
from jaxintegral._posterior.mixed.large_blocks import Crossed, Stacked

_JITTER = 1e-14  # keeps a covariance definite where the effects dwarf the noise
_MOST_PRODUCTS = 2**25


Sums = tuple[np.ndarray, np.ndarray]


class Pattern(Protocol):
    @property
    def cost(self) -> int:
        """About the numbers that one value of the factors touches."""

    def sums(self, factors: np.ndarray) -> Sums: ...


@dataclass(frozen=True)
class ByProducts:
    """Patterns that read the products of some pairs of factors."""

    pairs: np.ndarray
    parts: "list[Diagonal | Dense]"

    @property
    def cost(self) -> int:
        return sum(part.cost for part in self.parts)

    def sums(self, factors: np.ndarray) -> Sums:
        first, second = self.pairs.T
        products = factors[:, first] * factors[:, second] * np.where(first == second, 1.0, 2.0)
        log_determinants, grams = zip(*(part.sums(products) for part in self.parts), strict=True)
        return np.sum(log_determinants, axis=0), np.sum(grams, axis=0)


@dataclass(frozen=True)
class Diagonal:
    """Directions in which every spread is diagonal, as in a balanced design or under one term."""

    spreads: np.ndarray  # (product, kind of direction)
    counts: np.ndarray
    data: np.ndarray  # (kind, column and column)

    @property
    def cost(self) -> int:
        return self.counts.size

    def sums(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances = 1.0 + np.maximum(products @ self.spreads, 0.0)
        return np.log(variances) @ self.counts, (1.0 / variances) @ self.data


@dataclass(frozen=True)
class Dense:
    """Blocks that need a factorisation."""

    spreads: np.ndarray  # (product, kind of block, row, row)
    counts: np.ndarray
    # (kind, row, column) if each kind has one block. Otherwise the sums over its blocks of all
    # products, as (kind and row and row, column and column).
    data: np.ndarray

    @property
    def cost(self) -> int:
        return self.spreads[0].size * (self.spreads.shape[2] // 64 + 4)

    def sums(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def _kinds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of values (product, item, ...): one item of each kind, each item's kind, and the counts."""
    flat = values.reshape(*values.shape[:2], -1)
    units = np.abs(flat).max(axis=(1, 2), keepdims=True) + 1e-300
    marks = np.random.default_rng(0).uniform(0.5, 1.5, flat[:, 0].shape)
    keys = np.round(np.einsum("pbi,pi->b", flat / units, marks), 11)
    return np.unique(keys, return_index=True, return_inverse=True, return_counts=True)[1:]


def _diagonal(values: np.ndarray, data: np.ndarray) -> Diagonal:
    first, kind, counts = _kinds(values)
    products = (data[:, :, None] * data[:, None, :]).reshape(len(data), -1)
    sums = np.column_stack([np.bincount(kind, column) for column in products.T])
    return Diagonal(values[:, first], counts, sums)


def _dense(spreads: np.ndarray, data: np.ndarray) -> list[Dense]:
    first, kind, counts = _kinds(spreads)
    shared = (counts > 1) & (data[0].size ** 2 * counts.size < _MOST_PRODUCTS)
    patterns = []
    if shared.any():
        alike = [data[kind == number] for number in np.flatnonzero(shared)]
        sums = np.stack([np.tensordot(x, x, (0, 0)).transpose(0, 2, 1, 3) for x in alike])
        flat = sums.reshape(-1, data.shape[2] ** 2)
        patterns.append(Dense(spreads[:, first[shared]], counts[shared], flat))
    if (lone := ~shared[kind]).any():
        patterns.append(Dense(spreads[:, lone], np.ones(lone.sum()), data[lone]))
    return patterns


def _by_products(blocks: Blocks, table: np.ndarray, pairs: np.ndarray) -> list[Diagonal | Dense]:
    weights, data, width = blocks.weights, blocks.take(table), table.shape[1]
    columns = np.concatenate([term[..., term.any(axis=(0, 1))] for term in weights], axis=2)
    patterns: list[Diagonal | Dense] = []
    if columns.shape[2] < columns.shape[1]:  # outside the span of the loadings there is only noise
        basis = np.linalg.qr(columns)[0]
        weights, projected = basis.mT @ weights, basis.mT @ data
        rest, data = (data - basis @ projected).reshape(-1, width), projected
        patterns.append(
            Diagonal(np.zeros((len(pairs), 1)), np.ones(1), (rest.T @ rest).reshape(1, -1))
        )
    if not data.size:
        return patterns
    spreads = np.stack([weights[r] @ weights[s].mT for r, s in pairs])
    spreads = (spreads + spreads.mT) / 2
    units = np.abs(spreads).max(axis=(2, 3), keepdims=True) + 1e-300
    mixture = np.random.default_rng(1).uniform(0.5, 1.5, len(pairs))
    vectors = np.linalg.eigh(np.tensordot(mixture, spreads / units, 1))[1]
    rotated = vectors.mT @ spreads @ vectors
    rotated[np.abs(rotated) < 1e-11 * units] = 0.0
    values = np.einsum("...ii->...i", rotated)
    plain = np.count_nonzero(rotated, axis=(0, 2, 3)) == np.count_nonzero(values, axis=(0, 2))
    if plain.any():
        turned = (vectors.mT @ data)[plain].reshape(-1, width)
        patterns.append(_diagonal(values[:, plain].reshape(len(pairs), -1), turned))
    return patterns + (_dense(spreads[:, ~plain], data[~plain]) if not plain.all() else [])


def pattern_of(blocks: Blocks, table: np.ndarray, pairs: np.ndarray) -> Pattern:
    """For the data in `table`. Only these pairs of factors share a term."""
    if isinstance(blocks, Process):
        return Stacked.of(blocks, table)
    return Crossed.of(blocks, table) or ByProducts(pairs, _by_products(blocks, table, pairs))
