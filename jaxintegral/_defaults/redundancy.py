"""Find the coefficients whose columns lie in the span of those before them."""

from collections.abc import Sequence

import numpy as np

from jaxintegral._defaults.experiment import Experiment, Point

_SPANNED = 1e-10  # of a column's length
_RESCALINGS, _LEAP = 5, 1e6


def _column(
    experiment: Experiment, origin: Point, role: str, name: str, unit: np.ndarray
) -> np.ndarray:
    """The predictor's change along one direction, by a step that suits its covariate's units."""
    usual, length = getattr(experiment.roles(origin), role), 1.0
    for _ in range(_RESCALINGS):
        point = experiment.shifted(name, length * unit, origin)
        change = getattr(experiment.roles(point), role) - usual
        largest = np.abs(change).max()
        if 0.1 < largest < 2.0:
            break
        length *= 1 / _LEAP if not np.isfinite(largest) else 0.5 / largest if largest else _LEAP
    return change


def needed_directions(
    experiment: Experiment, role: str, given: Sequence[str], names: Sequence[str]
) -> dict[str, np.ndarray]:
    """For each of `names`, which directions of its chart add to the span of all before them.

    The sites that are `given` come first, and keep all theirs.
    """
    charts = {name: chart for name in (*given, *names) if (chart := experiment.charts[name])}
    origin = experiment.point | {
        name: chart.value(np.zeros(experiment.latents[name].shape))
        for name, chart in charts.items()
    }
    span, needed = np.zeros((getattr(experiment.roles(origin), role).size, 0)), {}
    for name, chart in charts.items():
        latent, adds = experiment.latents[name], []
        for unit in chart.basis(latent).T:
            rest = column = _column(experiment, origin, role, name, unit.reshape(latent.shape))
            for _ in range(2):  # once leaves the rounding of a nearly spanned column
                rest = rest - span @ (span.T @ rest)
            # A column that cannot be read is kept, and refused later if it is redundant.
            adds.append(not np.linalg.norm(rest) <= _SPANNED * np.linalg.norm(column))
            if adds[-1] and np.isfinite(rest).all():
                span = np.column_stack([span, rest / np.linalg.norm(rest)])
        needed[name] = np.array(adds, bool)
    return {name: needed[name] for name in names}
