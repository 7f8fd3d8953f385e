"""The compact set of a hypothesis: a box in the unrestricted model's coordinates, cut by it."""

from dataclasses import dataclass

import numpy as np

from jaxintegral._errors import ModelError
from jaxintegral._families.base import Family
from jaxintegral._numerics.polytope import spread_out
from jaxintegral._reading.hypothesis import Hypothesis

Ends = tuple[np.ndarray, np.ndarray]
_POINTS = 2**15
_FEWEST_INSIDE = 64


def tied_boxes(
    family: Family, hypothesis: Hypothesis, own: Ends, alpha: float, generator: np.random.Generator
) -> dict[str, Ends]:
    """The quantiles of each site that equalities compute, beside the model's `own` box."""
    boxes, points = {}, None
    for name, site in hypothesis.tied.items():
        ends = np.sort(np.stack(own) @ site.matrix.T, axis=0)
        if (sums := np.count_nonzero(site.matrix, axis=1) > 1).any():
            if points is None:
                points = family.axes.declared(family.posterior_points(_POINTS, generator))
            values = points @ site.matrix[sums].T
            ends[:, sums] = np.quantile(values, [alpha / 2, 1.0 - alpha / 2], axis=0)
        boxes[name] = site.origin + ends[0], site.origin + ends[1]
    return boxes


@dataclass(frozen=True)
class CutBox:
    """The declared coordinates that some cut reads, and the polytope in which they lie."""

    columns: np.ndarray
    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, hypothesis: Hypothesis, own: Ends, tied: dict[str, Ends]) -> "CutBox":
        parts = [(hypothesis.matrix, hypothesis.low, hypothesis.high)]
        for name, site in hypothesis.tied.items():
            sums = np.count_nonzero(site.matrix, axis=1) > 1
            low, high = ((end - site.origin)[sums] for end in tied[name])
            parts.append((site.matrix[sums], low, high))
        columns = np.count_nonzero(np.vstack([part[0] for part in parts]), axis=0) > 0
        parts.append((np.eye(columns.size)[columns], own[0][columns], own[1][columns]))
        matrix, low, high = map(np.concatenate, zip(*parts, strict=True))
        return cls(columns, matrix[:, columns], low, high)

    def uniform(self, family: Family, count: int, generator: np.random.Generator) -> np.ndarray:
        """From the points of the posterior that lie inside, or else from any that do."""
        posterior = family.axes.declared(family.posterior_points(count, generator))
        ends = self.low[-self.columns.sum() :], self.high[-self.columns.sum() :]
        anywhere = generator.uniform(*ends, (count, ends[0].size))
        for points in (posterior[:, self.columns], anywhere):
            values = points @ self.matrix.T
            inside = points[np.all((self.low < values) & (values < self.high), axis=1)]
            if len(inside) >= _FEWEST_INSIDE:
                starts = np.resize(inside, points.shape)
                return spread_out(starts, self.matrix, self.low, self.high, generator)
        raise ModelError(
            f"Model {family.model.name!r}: its hypothesis leaves next to nothing of its compact "
            "set. Choose a smaller alpha, or another set in `compact_sets`."
        )
