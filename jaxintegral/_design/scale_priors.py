"""How many rows an improper prior on a scale needs."""

import numpy as np

from jaxintegral._reading.model import Model

_LOG_SCALES = np.array([14.0, 18.0])
_ROUNDING = 1e-3


def scale_power(model: Model, point: np.ndarray, index: int, gain: float) -> float:
    """The power a for which the prior falls like scale^a when the scale is large.

    The log of the scale is `gain` times the unbounded coordinate `index`; `point` is declared.
    """
    axes = model.unbounded_axes
    t = np.tile(axes.working(point), (2, 1))
    t[:, index] = _LOG_SCALES / gain
    log_prior = model.log_improper_prior(axes.declared(t)) + axes.log_slopes(t)[:, index]
    with np.errstate(invalid="ignore"):
        return float(np.diff(log_prior)[0] / np.diff(_LOG_SCALES)[0]) - 1.0


def rows_needed(power: float) -> int:
    """The rows beyond the rank of the mean must number more than the power plus one."""
    return max(int(np.floor(power + 1.0 + _ROUNDING)) + 1, 1) if np.isfinite(power) else 1
