"""Find the coefficients whose columns lie in the span of those before them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxintegral._defaults.experiment import Experiment, Point

_SPANNED = 1e-10  # of a column's length
_RESCALINGS, _LEAP = 5, 1e6


class _Column(NamedTuple):
    """A step of one site in its chart, and what that adds to the predictor."""

    site: str
    step: np.ndarray
    change: np.ndarray


def _column(
    experiment: Experiment, origin: Point, role: str, site: str, unit: np.ndarray
) -> _Column:
    """By a step that suits the units of the covariate."""
    usual, length = getattr(experiment.roles(origin), role), 1.0
    for _ in range(_RESCALINGS):
        step = length * unit
        change = getattr(experiment.roles(experiment.shifted(site, step, origin)), role) - usual
        largest = np.abs(change).max()
        if 0.1 < largest < 2.0:
            break
        length *= 1 / _LEAP if not np.isfinite(largest) else 0.5 / largest if largest else _LEAP
    return _Column(site, step if largest else unit, change)


def _is_idle(
    experiment: Experiment, points: list[Point], column: _Column, kept: list[_Column]
) -> bool:
    """Whether the step changes no row's law, once the earlier ones have undone its column.

    It may still move a scale or a gate, or a column that bends where another site's prior lies.
    """
    earlier = np.column_stack([np.zeros((column.change.size, 0)), *(x.change for x in kept)])
    weights = np.linalg.lstsq(earlier, column.change)[0]
    for point in points:
        moved = experiment.shifted(column.site, column.step, point)
        for weight, other in zip(weights, kept, strict=True):
            moved = experiment.shifted(other.site, -weight * other.step, moved)
        before, after = experiment.laws(point), experiment.laws(moved)
        seen = np.isfinite(before)
        if not np.allclose(before[seen], after[seen], 1e-6, 1e-6):
            return False
    return True


def needed_directions(
    experiment: Experiment, role: str, given: Sequence[str], names: Sequence[str]
) -> dict[str, np.ndarray]:
    """For each of `names`, which directions of its chart add to all those before them.

    The sites that are `given` come first, and keep all theirs.
    """
    charts = {name: chart for name in (*given, *names) if (chart := experiment.charts[name])}
    zeros = {k: chart.value(np.zeros(experiment.latents[k].shape)) for k, chart in charts.items()}
    origin = experiment.point | zeros
    points = functools.cache(lambda: [origin, *experiment.from_the_prior(origin, zeros)])
    span, needed = np.zeros((getattr(experiment.roles(origin), role).size, 0)), {}
    kept: list[_Column] = []
    for name, chart in charts.items():
        latent, adds = experiment.latents[name], []
        for unit in chart.basis(latent).T:
            column = _column(experiment, origin, role, name, unit.reshape(latent.shape))
            rest = column.change
            for _ in range(2):  # once leaves the rounding of a nearly spanned column
                rest = rest - span @ (span.T @ rest)
            # A column that cannot be read is kept, and refused later if it is redundant.
            spanned = np.linalg.norm(rest) <= _SPANNED * np.linalg.norm(column.change)
            adds.append(not (spanned and _is_idle(experiment, points(), column, kept)))
            if not spanned and np.isfinite(rest).all():
                span = np.column_stack([span, rest / np.linalg.norm(rest)])
                kept.append(column)
        needed[name] = np.array(adds, bool)
    return {name: needed[name] for name in names}
