"""What the route asks of a family of regressions, and the design that its models share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxintegral._numerics.slots import Numbers


class WeightedPoints(NamedTuple):
    """Weighted parameters. A column that a model lacks has the coefficient 0."""

    coefficients: Numbers  # (..., column)
    log_scale: Numbers  # 0 in a family without one
    log_weight: Numbers

    def take(self, places: np.ndarray | slice) -> "WeightedPoints":
        return WeightedPoints(*(part[places] for part in self))


class TrainingRows(NamedTuple):
    """Rows of full rank in a model's columns, padded with -1, then the row that a scale adds."""

    rows: Numbers  # (lane, place), numbered among the distinct rows
    log_determinant: Numbers  # of the square design, which lacks the last row
    null: Numbers  # the combination of all rows that is zero; its last entry is 1


class Pairing(NamedTuple):
    """One lane's training rows under its own points and its parents'.

    Each array broadcasts to (row, point, parent of that point), or to that shape less the rows.
    """

    present: Array
    null: Array
    own: Array  # linear predictors
    parent: Array
    own_log_scale: Array
    parent_log_scale: Array


def _scaled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    largest = np.abs(x).max(axis=0)
    units = largest * np.sqrt(np.mean((x / largest) ** 2, axis=0))
    return x / units, units


@dataclass(frozen=True)
class SharedDesign:
    """The columns of all models, each with a root mean square of 1."""

    x: np.ndarray  # (row, column)
    units: np.ndarray  # by which the columns were divided
    constant: np.ndarray  # the columns that sum to 1 in any model, to which a shift of y falls
    base: np.ndarray  # 1 for the columns of the model without terms
    changes: np.ndarray  # (term, column): 1 where a term adds a column, -1 where it replaces one
    largest: np.ndarray  # the mask of the model with the most columns
    one_way: bool = False

    @classmethod
    def with_intercept(cls, x: np.ndarray, owners: np.ndarray) -> "SharedDesign":
        """An intercept, and the columns of each term in a model."""
        x, first = np.column_stack([np.ones(len(x)), x]), np.arange(owners.size + 1) == 0
        changes = np.arange(owners.max() + 1)[:, None] == np.append(-1, owners)
        return cls(*_scaled(x), first, 1.0 * first, 1.0 * changes, np.ones(len(changes), bool))

    @classmethod
    def of_alternatives(cls, x: np.ndarray, holds: np.ndarray, shifts: bool) -> "SharedDesign":
        """For `Alternatives`. `shifts` says that every model can match a shift of y."""
        changes, base = holds[1:] - 1.0 * holds[0], 1.0 * holds[0]
        largest = np.arange(1, len(holds)) == holds.sum(axis=1).argmax()
        return cls(*_scaled(x), np.full(base.size, shifts), base, changes, largest)

    @classmethod
    def of_groups(cls, group: np.ndarray) -> "SharedDesign":
        """One common mean, or in its place one for each group."""
        x = np.column_stack([np.ones(group.size), np.eye(group.max() + 1)[group]])
        common = np.arange(x.shape[1]) == 0
        return replace(cls.of_alternatives(x, np.array([common, ~common]), True), one_way=True)

    def columns(self, masks: np.ndarray) -> np.ndarray:
        """Which columns each model has."""
        return self.base + masks @ self.changes > 0

    def in_largest(self, points: WeightedPoints) -> WeightedPoints:
        """The same predictors from the largest model's columns, which may replace the intercept."""
        largest = self.columns(self.largest)
        moved = points.coefficients[..., :1] * (self.constant & ~largest[0]) * self.units
        return points._replace(coefficients=largest * (points.coefficients + moved))


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows in order, and each row's place among them. NumPy's way is far slower."""
    places = pd.DataFrame(table).groupby(list(range(table.shape[1]))).ngroup().to_numpy()
    rows = np.empty((places.max() + 1, table.shape[1]))
    rows[places] = table
    return rows, places


class Regression(ABC):
    """The default priors and posteriors of all models of one design, in working units."""

    design: SharedDesign
    distinct: np.ndarray  # the rows of the design that some model tells apart
    offset: np.ndarray  # of each distinct row
    information: float  # the number of training rows that the data are worth
    has_scale = False
    draws_for_each_copy = 1  # more where the box of a new model is dear

    # Traced. The log density of the training posterior at each point, averaged over the responses
    # that a parent simulates, less the log determinant of the rows.
    log_density: Callable[[Pairing], Array]

    @abstractmethod
    def scores(self, masks: np.ndarray) -> np.ndarray:
        """A cheap approximation to each log evidence."""

    def rough_scores(self, masks: np.ndarray) -> np.ndarray:
        """Like `scores`, at a cost that does not grow with the rows."""
        return self.scores(masks)

    @abstractmethod
    def posterior(
        self, masks: np.ndarray, count: int, generator: np.random.Generator, varied: bool
    ) -> WeightedPoints:
        """Points (lane, count) whose weights stand for the likelihood, as a measure.

        Lanes of one model may share points; if `varied`, they still have one apiece on average.
        """

    @abstractmethod
    def box(self, mask: np.ndarray) -> WeightedPoints:
        """The low and the high corner of a model's compact set."""

    @abstractmethod
    def covariance_root(self, mask: np.ndarray) -> np.ndarray:
        """Of a model's coefficients given the data, roughly and up to a factor."""

    @abstractmethod
    def copies(self, masks: np.ndarray, generator: np.random.Generator) -> WeightedPoints:
        """A draw of each model's default prior on its compact set, with a weight of mean 1."""

    @abstractmethod
    def train(
        self, rows: TrainingRows, parents: WeightedPoints, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The linear predictors at the rows, and the log scale, of each training posterior's draw.

        The parents simulate the responses. A draw that overflows is NaN.
        """

    @abstractmethod
    def log_likelihood(self, points: WeightedPoints) -> np.ndarray:
        """Of the real data in their own units, with every constant."""

    def declared(self, points: WeightedPoints, columns: np.ndarray) -> WeightedPoints:
        """The points in the units of the programs."""
        return points._replace(coefficients=points.coefficients / self.design.units)

    def working(self, points: WeightedPoints, columns: np.ndarray) -> WeightedPoints:
        """The inverse of `declared`. The weight turns a working density into a declared one."""
        units = self.design.units
        log_slope = np.log(units[columns]).sum()
        return WeightedPoints(
            points.coefficients * units, points.log_scale, points.log_weight + log_slope
        )

    def set_up_error(self) -> float:
        """The error of a log evidence that comes from the boxes, and that no draws reduce."""
        return 0.0

    def doubts(self) -> list[str]:
        return []

    def predictors(self, rows: TrainingRows, points: WeightedPoints) -> np.ndarray:
        """The linear predictors of one point for each lane, at that lane's rows."""
        x = self.distinct[rows.rows]
        return np.einsum("lrc,lc->lr", x, points.coefficients) + self.offset[rows.rows]
