"""Patterns for one large block of normal rows, which are taken in the space of its effects."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from jaxintegral._effects.blocks import Blocks, Process

_FEWEST_CROSSED = 48  # effects, below which the rows' own covariance is as quick
_JITTER = 1e-13  # keeps a precision definite where the effects dwarf the noise


@dataclass(frozen=True)
class Stacked:
    """A process, by least squares with an imaginary row for the prior of each element."""

    roots: np.ndarray  # of the weight of each row of the loadings
    means: np.ndarray  # (row of the loadings, column), times those
    within: np.ndarray  # the products of the rest

    @classmethod
    def of(cls, block: Process, table: np.ndarray) -> Self:
        weights = block.weights.ravel()
        roots = np.sqrt(np.bincount(block.sources, weights**2))
        shares = weights / roots[block.sources]
        means = np.column_stack([np.bincount(block.sources, shares * x) for x in table.T])
        rest = table - shares[:, None] * means[block.sources]
        return cls(roots, means, rest.T @ rest)

    @property
    def cost(self) -> int:
        return 8 * self.roots.size**2

    def sums(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, (rows, columns) = len(factors), self.means.shape
        loadings = factors.reshape(count, rows, -1) * self.roots[:, None]
        size = loadings.shape[2]
        stacked = np.zeros((count, rows + size, size + columns))
        stacked[:, :rows, :size], stacked[:, :rows, size:] = loadings, self.means
        stacked[:, rows:, :size] = np.eye(size)
        upper = np.asarray(np.linalg.qr(stacked, mode="r"))
        pivots, rest = np.einsum("nii->ni", upper[:, :size, :size]), upper[:, size:, size:]
        return np.log(pivots**2).sum(axis=1), (rest.mT @ rest + self.within).reshape(count, -1)


@dataclass(frozen=True)
class Crossed:
    """Crossed terms with one factor each. The largest is diagonal, so it is eliminated for nothing.

    What it takes from the other effects and the data is summed beforehand, from the sparse links,
    over each set of its elements that have equal weight.
    """

    leading: int  # its factor
    weights: np.ndarray  # of each set
    counts: np.ndarray
    taken: np.ndarray  # (set, column, column), where the other effects are the first columns
    within: np.ndarray  # the products of the columns outside the span of the leading term
    owners: np.ndarray  # the factor of each other effect

    @classmethod
    def of(cls, blocks: Blocks, table: np.ndarray) -> Self | None:
        used = blocks.weights.any(axis=(1, 2))  # (factor, element)
        if len(blocks.rows) > 1 or used.shape[1] < _FEWEST_CROSSED or np.any(used.sum(axis=0) != 1):
            return None
        leading, owners = int(used.sum(axis=1).argmax()), used.argmax(axis=0)
        links = sparse.csc_array(blocks.weights[:, 0].sum(axis=0))
        first = links[:, owners == leading]
        if np.all(owners == leading) or first.count_nonzero(axis=1).max() > 1:
            return None
        weights = first.power(2).sum(axis=0)
        unit = first / np.sqrt(weights)
        rest = np.hstack([links[:, owners != leading].toarray(), blocks.take(table)[0]])
        projected = unit.T @ rest
        rest -= unit @ projected
        rounded = np.round(np.log(weights), 10)
        _, ones, sets, counts = np.unique(rounded, True, True, True)
        if counts.size * rest.shape[1] ** 2 > 2**25:
            return None
        taken = np.stack(
            [projected[sets == k].T @ projected[sets == k] for k in range(counts.size)]
        )
        return cls(leading, weights[ones], counts, taken, rest.T @ rest, owners[owners != leading])

    @property
    def cost(self) -> int:
        return self.within.size * (len(self.within) // 256 + 2)

    def sums(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances = 1.0 + factors[:, self.leading, None] ** 2 * self.weights
        log_determinants, grams, size = np.log(variances) @ self.counts, [], self.owners.size
        for number, products in enumerate(np.tensordot(1.0 / variances, self.taken, 1)):
            products += self.within
            squares = factors[number, self.owners] ** 2 + 1e-200
            precision = products[:size, :size]
            diagonal = np.einsum("ii->i", precision)
            diagonal += 1.0 / squares + _JITTER * diagonal.sum()
            root = linalg.cholesky(precision, lower=True, check_finite=False)
            white = linalg.solve_triangular(
                root, products[:size, size:], lower=True, check_finite=False
            )
            log_determinants[number] += np.log(squares * np.diag(root) ** 2).sum()
            grams.append(products[size:, size:] - white.T @ white)
        return log_determinants, np.reshape(grams, (len(factors), -1))
