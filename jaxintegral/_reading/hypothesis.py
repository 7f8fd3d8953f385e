"""What a program under a hypothesis tells the engine, beside the sites that it samples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Tied:
    """A site of the unrestricted model that equalities compute, as origin + matrix @ x."""

    shape: tuple[int, ...]
    origin: np.ndarray
    matrix: np.ndarray
    free_site: str | None  # the site that holds those of its elements that are still free

    @property
    def only_repeats(self) -> bool:
        """Whether each element is a constant or a multiple of one coordinate."""
        return bool(np.all(np.count_nonzero(self.matrix, axis=1) <= 1))


@dataclass(frozen=True)
class Hypothesis:
    """The declared points x with low < matrix @ x < high. The columns are some sites' elements."""

    sites: tuple[str, ...]
    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tied: Mapping[str, Tied]
    in_chain: bool = False  # whether the inequalities bound a model of the chain, as `null=` does

    @property
    def cuts_the_box(self) -> bool:
        return bool(self.low.size) or not all(site.only_repeats for site in self.tied.values())

    def without_inequalities(self) -> "Hypothesis | None":
        unbounded = replace(self, matrix=self.matrix[:0], low=self.low[:0], high=self.high[:0])
        return unbounded if self.tied else None

    def holds(self, x: np.ndarray) -> np.ndarray:
        used = self.matrix.any(axis=0)
        with np.errstate(invalid="ignore"):
            values = x[:, used] @ self.matrix[:, used].T
        return np.all((self.low < values) & (values < self.high), axis=1)

    def over(self, spans: Mapping[str, slice]) -> "Hypothesis":
        """With a column for each coordinate of a model, whose sites lie in these spans."""
        units = np.eye(max((span.stop for span in spans.values()), default=0))
        spread = np.vstack([units[:0], *(units[spans[name]] for name in self.sites)])
        tied = {name: replace(s, matrix=s.matrix @ spread) for name, s in self.tied.items()}
        return replace(self, sites=tuple(spans), matrix=self.matrix @ spread, tied=tied)


def joined(first: Hypothesis | None, second: Hypothesis | None) -> Hypothesis | None:
    """The inequalities of both."""
    if first is None or second is None:
        return first or second
    names = "matrix", "low", "high"
    both = {name: np.concatenate([vars(first)[name], vars(second)[name]]) for name in names}
    return replace(first, **both)  # type: ignore[arg-type]
