"""Methods that train the default priors on the real data: a fraction of it, or subsets of rows."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._errors import counted, listed
from jaxintegral._families.base import Sample
from jaxintegral._rivals.column import GROUPS, Column, Undefined
from jaxintegral._rivals.marginals import Marginals

_ALWAYS_ENUMERATED = 2000
_MOST_ROUNDS = 20
_FEWEST_SUBSETS = 8 * GROUPS


def _wholes(models: list[Marginals]) -> tuple[np.ndarray, np.ndarray]:
    values, errors = np.array([model.whole for model in models]).T
    return values, errors


def ordinary(models: list[Marginals]) -> Column:
    """What every method comes to when no prior needs training."""
    return Column(*_wholes(models), "every model is proper, so these are ordinary Bayes factors")


def fractional(models: list[Marginals], fraction: float | None) -> Column:
    """Each marginal over the marginal of a fraction of the likelihood."""
    rows, size = models[0].model.y.size, max(model.size for model in models)
    if fraction is None and not size:
        return ordinary(models)
    power = size / rows if fraction is None else fraction
    if power >= 1:
        raise Undefined(f"training takes {counted(size, 'row')}, which leaves none to compare with")
    if power * rows < size - 1e-9:
        raise Undefined(
            f"the fraction {power:g} of {rows} rows is less than a minimal training sample, "
            f"which has {counted(size, 'row')}"
        )
    values, errors = np.array([model.tempered(power) for model in models]).T
    label = f"b = {size}/{rows}" if fraction is None else f"b = {power:g}"
    if improper := [m.name for m, v in zip(models, values, strict=True) if not np.isfinite(v)]:
        raise Undefined(
            f"with {label}, the posterior of {listed(improper)} is improper or has no mode; pass "
            "a larger fraction"
        )
    whole, whole_errors = _wholes(models)
    return Column(whole - values, np.hypot(errors, whole_errors), label)


@dataclass(frozen=True)
class Subsets:
    """Minimal subsets of the rows, and log mN of each with its error, as (subset, model)."""

    values: np.ndarray
    errors: np.ndarray
    complete: bool  # whether they are all that there are
    note: str
    doubts: list[str]


def _identifying(models: list[Marginals], subsets: np.ndarray) -> np.ndarray:
    """The subsets without a repeated row that identify every model."""
    subsets = subsets[np.all(np.diff(np.sort(subsets, axis=1), axis=1) > 0, axis=1)]
    for model in sorted(models, key=lambda model: -model.size):
        if len(subsets):
            subsets = subsets[model.identifies(model.distinct.of(subsets))]
    return subsets


def _by_design(largest: Marginals, count: int, generator: np.random.Generator) -> np.ndarray:
    """A real row for each distinct row of the design's samples."""
    distinct, rows = largest.distinct, largest.draw_rows(count)
    rows = np.where(rows < 0, generator.integers(distinct.first.size, size=rows.shape), rows)
    order = np.argsort(distinct.of(np.arange(largest.model.y.size)), kind="stable")
    starts = np.cumsum(distinct.counts) - distinct.counts
    return order[starts[rows] + generator.integers(distinct.counts[rows])]


def _choose(
    models: list[Marginals], count: int, generator: np.random.Generator
) -> tuple[np.ndarray, str]:
    """The subsets, and how they were chosen, which is empty if none was left to chance."""
    largest = max(models, key=lambda model: model.size)
    rows, size = largest.model.y.size, largest.size
    if math.comb(rows, size) <= max(count, _ALWAYS_ENUMERATED):
        return _identifying(models, np.array(list(itertools.combinations(range(rows), size)))), ""

    def uniform() -> np.ndarray:
        return _identifying(models, generator.integers(rows, size=(count, size)))

    def by_design() -> np.ndarray:
        return _identifying(models, _by_design(largest, count, generator))

    draw, how, found = uniform, "drawn at random", uniform()
    if len(found) * _MOST_ROUNDS < count:  # too few subsets meet every group, say
        draw, how, found = by_design, f"drawn by the design of {largest.name!r}", by_design()
    for _ in range(_MOST_ROUNDS):
        if len(found) < count:
            found = np.concatenate([found, draw()])
    return found[:count], how


def minimal_subsets(models: list[Marginals], count: int, generator: np.random.Generator) -> Subsets:
    """Subsets of the largest training size that make every posterior proper."""
    y, size = models[0].model.y, max(model.size for model in models)
    if size >= y.size:
        raise Undefined(f"training takes {counted(size, 'row')}, which leaves none to compare with")
    subsets, how = _choose(models, count, generator)
    none = Undefined(
        f"no subset of {counted(size, 'row')} was found that makes every posterior proper"
    )
    if not len(subsets):
        raise none
    # Counts repeat, so each different subset is integrated once.
    pairs = np.sort(models[0].distinct.of(subsets) + 1j * y[subsets], axis=1)
    unique, inverse = np.unique(np.hstack([pairs.real, pairs.imag]), axis=0, return_inverse=True)
    z = Sample(unique[:, size:], unique[:, :size].astype(np.int32))
    values, errors = np.stack([model.of(z) for model in models], axis=2)[:, inverse.ravel()]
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
    untied = np.all(np.diff(np.sort(y[subsets], axis=1), axis=1) > 0, axis=1)
    if models[0].distinct.first.size == 1 and np.mean(untied & ~proper) > 0.01:
        doubts.append(f"{np.sum(untied & ~proper)} subsets could not be integrated")
    return Subsets(values[proper], errors[proper], not how, note, doubts)


def intrinsic_factor(
    models: list[Marginals], subsets: Subsets, reference: int, median: bool
) -> Column:
    """Each marginal over the mean or median of its Bayes factors on the subsets."""
    ratios = subsets.values - subsets.values[:, [reference]]
    noise = np.hypot(subsets.errors, subsets.errors[:, [reference]])
    noise[:, reference] = 0.0
    count, doubts = len(ratios), list(subsets.doubts)
    groups = np.array_split(np.arange(count), min(GROUPS, count))
    if median:
        average = np.median(ratios, axis=0)
        # Any subset within its error of the median may be the one that sets it.
        near = np.abs(ratios - average) <= np.abs(ratios - average).min(axis=0) + 2.0 * noise
        own = np.sqrt(np.sum(near * noise**2, axis=0) / near.sum(axis=0) ** 1.5)
        parts = np.stack([np.median(ratios[group], axis=0) for group in groups])
    else:
        average = special.logsumexp(ratios, axis=0) - np.log(count)
        shares = np.exp(ratios - average)
        own = np.sqrt(np.sum((shares * noise) ** 2, axis=0)) / count
        parts = np.stack([shares[group].mean(axis=0) for group in groups])
        effective = count**2 / np.sum(shares**2, axis=0)
        uneven = [m.name for m, ess in zip(models, effective, strict=True) if ess < 100]
        if uneven and not subsets.complete:
            doubts.append(
                f"a few subsets dominate the mean for {listed(uneven)}; raise num_samples"
            )
    shared = None
    if not subsets.complete:
        shared = (parts - parts.mean(axis=0)) / np.sqrt(max(len(parts) * (len(parts) - 1), 1))
    whole, errors = _wholes(models)
    note = f"reference {models[reference].name!r}; {subsets.note}"
    return Column(whole - average, np.hypot(errors, own), note, doubts, shared)
