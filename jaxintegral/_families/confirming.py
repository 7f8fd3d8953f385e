"""A program may agree with a family far and wide, yet differ just where the posterior lies."""

import numpy as np

from jaxintegral._families.base import Family
from jaxintegral._reading.structure import Linear, PriorForm

_LEVELS = np.array([0.01, 0.99])
_LIKELIHOOD_POINTS = 8
# Places between those quantiles and well outside them, the two ends first.
_PLACES = np.concatenate([[0.0, 1.0], np.linspace(0.1, 0.9, 6), np.linspace(-4.0, 5.0, 56)])


def confirmed(family: Family, linear: Linear, prior: PriorForm) -> Family | None:
    """The family, if both forms hold in and near the bulk of its posterior."""
    model, (low, high) = family.model, family.quantiles(_LEVELS)

    def holds_at(t: np.ndarray, likelihood_points: int | None = None) -> bool:
        points = family.axes.declared(t)
        inside = np.all((model.low < points) & (points < model.high), axis=1)
        points = points[inside] if inside.any() else linear.probe.point[None]  # all lay on a bound
        return linear.holds_at(points[:likelihood_points]) and prior.holds_at(points)

    family.holds_at = holds_at
    return family if holds_at(low + _PLACES[:, None] * (high - low), _LIKELIHOOD_POINTS) else None
