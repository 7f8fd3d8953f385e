"""Minimal subsets of the real rows, on which the intrinsic Bayes factors train."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from jaxintegral._errors import counted
from jaxintegral._families.base import Sample
from jaxintegral._rivals.column import GROUPS, Undefined
from jaxintegral._rivals.marginals import Marginals

_ALWAYS_ENUMERATED = 2000
_MOST_ROUNDS = 20
_TIED = 1e-9  # of the spread of the data
_FEWEST_SUBSETS = 8 * GROUPS


@dataclass(frozen=True)
class Subsets:
    """Minimal subsets of the rows, and log mN of each with its error, as (subset, model)."""

    values: np.ndarray
    errors: np.ndarray
    integrals: np.ndarray  # numbers the integrals, which subsets with equal rows share
    complete: bool  # whether they are all that there are
    note: str
    doubts: list[str]


def _classes(model: Marginals) -> np.ndarray:
    """The distinct row of each run of observations."""
    return model.distinct.of(model.observations.rows)


def _identifying(models: list[Marginals], subsets: np.ndarray) -> np.ndarray:
    """The subsets without a repeated row that identify every model."""
    subsets = subsets[np.all(np.diff(np.sort(subsets, axis=1), axis=1) > 0, axis=1)]
    for model in sorted(models, key=lambda model: -model.size):
        if len(subsets):
            subsets = subsets[model.identifies(_classes(model)[model.observations.runs(subsets)])]
    return subsets


def _uniform_subsets(
    rows: int, size: int, count: int, generator: np.random.Generator
) -> np.ndarray:
    """By Floyd's algorithm, whose cost does not grow with the rows."""
    chosen = np.empty((count, size), int)
    for place, last in enumerate(range(rows - size, rows)):
        row = generator.integers(last + 1, size=count)
        chosen[:, place] = np.where(np.any(chosen[:, :place] == row[:, None], axis=1), last, row)
    return chosen


def _with_exact_ties(y: np.ndarray) -> np.ndarray:
    """Values that differ only by rounding, as tied differences of pairs do, made equal."""
    values, inverse = np.unique(y, return_inverse=True)
    # The smaller, so that the tiny values of a very skewed positive sample stay apart.
    spread = np.minimum(np.median(np.abs(values - np.median(values))), np.abs(values[1:]))
    new = np.append(True, np.diff(values) > _TIED * spread)
    return values[new][np.cumsum(new) - 1][inverse]


def _by_design(largest: Marginals, count: int, generator: np.random.Generator) -> np.ndarray:
    """A real row for each distinct row of the design's samples."""
    distinct, rows = largest.distinct, largest.draw_rows(count)
    rows = np.where(rows < 0, generator.integers(distinct.first.size, size=rows.shape), rows)
    return largest.observations.draw_within(_classes(largest), rows, generator)


def _choose(
    models: list[Marginals], count: int, generator: np.random.Generator
) -> tuple[np.ndarray, str]:
    """The subsets, and how they were chosen, which is empty if none was left to chance."""
    largest = max(models, key=lambda model: model.size)
    rows, size = largest.observations.count, largest.size
    if math.comb(rows, size) <= max(count, _ALWAYS_ENUMERATED):
        return _identifying(models, np.array(list(itertools.combinations(range(rows), size)))), ""

    def uniform() -> np.ndarray:
        return _identifying(models, _uniform_subsets(rows, size, count, generator))

    def by_design() -> np.ndarray:
        return _identifying(models, _by_design(largest, count, generator))

    draw, how = uniform, "drawn at random"
    subsets = draw()
    if len(subsets) * _MOST_ROUNDS < count:  # too few subsets meet every group, say
        draw, how = by_design, f"drawn by the design of {largest.name!r}"
        subsets = draw()
    for _ in range(_MOST_ROUNDS):
        if len(subsets) < count:
            subsets = np.concatenate([subsets, draw()])
    return subsets[:count], how


def minimal_subsets(models: list[Marginals], count: int, generator: np.random.Generator) -> Subsets:
    """Subsets of the largest training size that make every posterior proper."""
    if models[0].model.censoring is not None:
        raise Undefined("it trains on subsets of the real rows, and some of those are censored")
    if any(marginals.model.tied for marginals in models):
        raise Undefined("the entries of a multivariate response are not independent rows")
    if any(marginals.model.shares_chances for marginals in models):
        raise Undefined(
            "it trains on subsets of the real trials, and those of a row are correlated"
        )
    if any(marginals.model.gated for marginals in models):
        raise Undefined("it trains on subsets of the real rows, and a zero may come from a gate")
    observations, size = models[0].observations, max(model.size for model in models)
    if size >= observations.count:
        raise Undefined(f"training takes {counted(size, 'row')}, which leaves none to compare with")
    subsets, how = _choose(models, count, generator)
    none = Undefined(
        f"no subset of {counted(size, 'row')} was found that makes every posterior proper"
    )
    if not len(subsets):
        raise none
    # Counts repeat, so each different subset is integrated once.
    runs = observations.runs(subsets)
    y = _with_exact_ties(observations.responses)[runs]
    pairs = np.sort(_classes(models[0])[runs] + 1j * y, axis=1)
    unique, inverse = np.unique(np.hstack([pairs.real, pairs.imag]), axis=0, return_inverse=True)
    z = Sample(unique[:, size:], unique[:, :size].astype(np.int32))
    by_integral = np.stack([model.of(z) for model in models], axis=2)
    values, errors = by_integral[:, inverse.ravel()]
    proper = np.isfinite(values).all(axis=1)
    if not proper.any():
        raise none
    note = (
        f"{'' if how else 'all '}{proper.sum():,} subsets of {counted(size, 'row')} {how}".rstrip()
    )
    if not proper.all():
        note += f" ({np.count_nonzero(~proper):,} more leave a posterior improper)"
    doubts = []
    if how and proper.sum() < _FEWEST_SUBSETS:
        doubts.append(f"it rests on only {proper.sum()} random subsets; raise num_samples")
    # Ties and a design explain an improper posterior. With neither, the integration has failed.
    untied = np.all(np.diff(np.sort(y, axis=1), axis=1) > 0, axis=1)
    if models[0].distinct.first.size == 1 and np.mean(untied & ~proper) > 0.01:
        doubts.append(f"{np.sum(untied & ~proper)} subsets could not be integrated")
    return Subsets(values[proper], errors[proper], inverse.ravel()[proper], not how, note, doubts)
