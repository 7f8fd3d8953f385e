"""The real data as training rows. A row that counts trials stands for each one of them."""

from dataclasses import dataclass

import numpy as np

from jaxintegral._reading.model import Model


@dataclass(frozen=True)
class ObservationRuns:
    """Runs of equal observations, which are numbered from zero through all the runs."""

    rows: np.ndarray  # the row of the data that each run belongs to
    responses: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "ObservationRuns":
        rows, responses, lengths = model.law.trials(model.y, model.trials)
        kept = lengths > 0
        return cls(rows[kept], responses[kept].astype(float), lengths[kept].astype(int))

    @property
    def count(self) -> int:
        return int(self.lengths.sum())

    def runs(self, numbers: np.ndarray) -> np.ndarray:
        """The run of each observation."""
        if self.count == self.lengths.size:
            return numbers
        return np.searchsorted(np.cumsum(self.lengths), numbers, side="right")

    def draw_within(
        self, classes: np.ndarray, wanted: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """A uniform observation from each wanted class, given the class of each run."""
        order = np.argsort(classes, kind="stable")
        sizes = np.bincount(classes, self.lengths, wanted.max() + 1).astype(int)
        starts = np.cumsum(sizes) - sizes
        places = starts[wanted] + generator.integers(np.maximum(sizes, 1)[wanted])
        ends = np.cumsum(self.lengths[order])
        runs = np.minimum(np.searchsorted(ends, places, side="right"), ends.size - 1)
        return np.cumsum(self.lengths)[order[runs]] - np.maximum(ends[runs] - places, 1)
