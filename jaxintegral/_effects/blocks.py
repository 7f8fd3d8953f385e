"""The rows in independent blocks: those that effects link, directly or through other rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

_EXACT_UP_TO = 8


def components(elements: np.ndarray) -> np.ndarray:
    """The block of each row, from the effects that it uses; -1 stands for none."""
    rows, terms = np.nonzero(elements >= 0)
    count = len(elements) + elements.max() + 1
    edges = np.ones(rows.size, bool), (rows, len(elements) + elements[rows, terms])
    labels = sparse.csgraph.connected_components(sparse.coo_array(edges, (count, count)), False)[1]
    return np.unique(labels[: len(elements)], return_inverse=True)[1]


@dataclass(frozen=True)
class Blocks:
    """Blocks of about one size. A row or an element of -1 is padding."""

    rows: np.ndarray  # (block, row)
    elements: np.ndarray  # (block, element)
    weights: np.ndarray  # (factor, block, row, element)

    def take(self, by_row: np.ndarray) -> np.ndarray:
        """The values of each block's rows, with zeros as padding."""
        return np.concatenate([by_row, np.zeros((1, *by_row.shape[1:]))])[self.rows]

    @property
    def size(self) -> int:
        """The number of loadings."""
        return self.rows.size * self.elements.shape[1]

    def loadings(self, factors: np.ndarray) -> np.ndarray:
        """For some values of the factors, as (value, block, row, element)."""
        return np.tensordot(factors, self.weights, 1)


@dataclass(frozen=True)
class Process(Blocks):
    """One block, whose factors are the loadings themselves. The weights only scale its rows."""

    sources: np.ndarray  # for each row, its row among the factors

    def loadings(self, factors: np.ndarray) -> np.ndarray:
        matrices = factors.reshape(len(factors), 1, -1, self.elements.shape[1])
        return matrices[:, :, self.sources] * self.weights


def _places(labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each item's place among those with its label, given an order that sorts the labels."""
    counts, places = np.bincount(labels), np.empty(labels.size, int)
    places[order] = np.arange(labels.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return places


def _size_class(counts: np.ndarray) -> np.ndarray:
    return np.where(counts <= _EXACT_UP_TO, counts, np.ceil(4 * np.log2(counts + 1)))


def blocks_of(elements: np.ndarray, weights: np.ndarray, keys: np.ndarray) -> list[Blocks]:
    """All rows. Within a block they are sorted by `keys`, so that equal blocks look alike."""
    block = components(elements)
    row_place = _places(block, np.lexsort([keys, block]))
    rows, terms = np.nonzero(elements >= 0)
    used, first, number = np.unique(elements[rows, terms], return_index=True, return_inverse=True)
    owner = block[rows[first]]
    place = _places(owner, np.argsort(owner, kind="stable"))
    sizes = np.column_stack([np.bincount(block), np.bincount(owner, minlength=block.max() + 1)])
    kinds = np.unique(_size_class(sizes), axis=0, return_inverse=True)[1].ravel()
    slot = _places(kinds, np.argsort(kinds, kind="stable"))
    batches = []
    for kind in range(kinds.max() + 1):
        count, (length, width) = np.sum(kinds == kind), sizes[kinds == kind].max(axis=0)
        batch = Blocks(
            np.full((count, length), -1),
            np.full((count, max(width, 1)), -1),
            np.zeros((weights.shape[2], count, length, max(width, 1))),
        )
        here = np.flatnonzero(kinds[block] == kind)
        batch.rows[slot[block[here]], row_place[here]] = here
        here = kinds[owner] == kind
        batch.elements[slot[owner[here]], place[here]] = used[here]
        here = kinds[block[rows]] == kind
        cells = slot[block[rows[here]]], row_place[rows[here]], place[number[here]]
        batch.weights[:, *cells] = weights[rows[here], terms[here]].T
        batches.append(batch)
    return batches
