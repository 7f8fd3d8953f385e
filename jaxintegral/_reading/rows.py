"""Partitions of the rows into classes that have the same distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_SAME_ROW = 1e-13


@dataclass(frozen=True)
class RowClasses:
    """A partition of the rows. Classes are numbered in order of appearance."""

    labels: np.ndarray | None  # None if there is one class
    first: np.ndarray  # one row of each class
    counts: np.ndarray

    @classmethod
    def from_codes(cls, codes: np.ndarray | None, size: int) -> "RowClasses":
        labels = None if codes is None else pd.factorize(codes, use_na_sentinel=False)[0]
        if labels is None or not labels.any():
            return cls(None, np.zeros(1, int), np.array([size]))
        highest = np.maximum.accumulate(labels)
        first = np.searchsorted(highest, np.arange(highest[-1] + 1))
        return cls(labels, first, np.bincount(labels))

    @classmethod
    def from_equal(cls, columns: list[np.ndarray], size: int) -> "RowClasses":
        """Rows that agree exactly in every column."""
        classes = cls.from_codes(None, size)
        for column in columns:
            if classes.first.size < size and np.any(
                classes.per_row(column[classes.first]) != column
            ):
                classes = classes.refined_by(cls.from_codes(column, size))
        return classes

    def of(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros_like(rows) if self.labels is None else self.labels[rows]

    def per_row(self, values: np.ndarray) -> Any:
        return values[0] if self.labels is None else values[self.labels]

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.array([values.sum()]) if self.labels is None else np.bincount(self.labels, values)

    def refined_by(self, other: "RowClasses") -> "RowClasses":
        if self.labels is None or other.labels is None:
            return other if self.labels is None else self
        if self.first.size == self.labels.size:
            return self
        return RowClasses.from_codes(self.labels * other.first.size + other.labels, 0)

    def merged_by(self, other: "RowClasses") -> "RowClasses":
        """The coarser partition that `other`, a partition of these classes, gives."""
        if other.first.size == self.first.size:
            return self
        labels = None if other.labels is None else other.labels[self.labels]
        return RowClasses(labels, self.first[other.first], other.totals(self.counts).astype(int))


def classes_of(table: np.ndarray) -> RowClasses:
    """The rows of a table that agree, up to rounding, in every column."""
    size, width = table.shape
    if size == 1:
        return RowClasses.from_codes(None, size)
    largest = np.abs(table).max(axis=0)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (2, width))
    codes = np.zeros(size, np.int64)
    for projection in weights @ (table / np.where(largest > 0, largest, 1.0)).T:
        order = np.argsort(projection)
        merged = np.zeros(size, np.int64)
        merged[order[1:]] = np.cumsum(np.diff(projection[order]) > _SAME_ROW * width)
        codes = codes * size + merged
    return RowClasses.from_codes(codes, size)
