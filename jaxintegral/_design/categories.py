"""The training rows of a categorical regression whose logits share one design."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._design.schemes import Groups, RankRule, Scores
from jaxintegral._numerics.slots import Table, record
from jaxintegral._numerics.streams import fold, index_below, split
from jaxintegral._reading.probing import Probe, spanned


def logit_slopes(probe: Probe) -> np.ndarray:
    """Of each logit against the first category, as (class, logit, improper coordinate)."""
    slopes = probe.slopes[..., probe.model.improper]
    logits = slopes[:, 1:] - slopes[:, :1]
    # The normaliser cancels only up to rounding.
    return np.where(np.abs(logits) > 1e-12 * np.abs(slopes).max(axis=1, keepdims=True), logits, 0.0)


def shared_design(probe: Probe) -> np.ndarray | None:
    """By class, if each logit can be any combination of the same few columns."""
    if not probe.model.law.has_categories:
        return None
    slopes = logit_slopes(probe)
    columns = slopes.reshape(len(slopes), -1)
    design = columns @ spanned(columns)[0]
    return design if design.shape[1] * slopes.shape[1] == slopes.shape[2] else None


@record
class SharedRows:
    scores: Scores  # of the shared design
    members: Table  # the distinct rows, by class
    stretch: Table  # the start and the length of each distinct row's class among them

    @classmethod
    def of(cls, design: np.ndarray, row_class: np.ndarray) -> "SharedRows":
        groups, rank = Groups.of(row_class), np.int32(design.shape[1])
        scores = Scores(Table(design[row_class, None]), np.int32(row_class.size), rank, rank, None)
        stretch = np.column_stack([groups.start, groups.count])[row_class]
        return cls(scores, groups.members, Table(stretch))


@dataclass(frozen=True)
class TrialsAtEachRow:
    """Rows of the design that have full rank, and at each as many trials as there are logits."""

    size: int
    trials: int

    def draw(self, c: SharedRows, key: Array) -> Array:
        chosen = RankRule(self.size // self.trials, False).draw(c.scores, fold(key, 0))
        chosen = jnp.repeat(chosen, self.trials)
        start, count = c.stretch[chosen].T
        rows = c.members[start + index_below(split(fold(key, 1), self.size), count)]
        return jnp.where(chosen >= 0, rows, -1)
