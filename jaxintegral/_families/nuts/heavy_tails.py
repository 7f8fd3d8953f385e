"""Recognise errors whose tails are too heavy for NUTS on a minimal training sample.

Under Cauchy-like errors such a posterior has long, thin necks, where the scale is small and one row
is an outlier. Short runs never enter them, so no drift shows it.
"""

import jax.numpy as jnp
import numpy as np

from jaxintegral._families.base import Setting
from jaxintegral._reading.probing import Probe, spanned

_LIGHTEST_HARMFUL = 2.5  # in a Student law's degrees of freedom
_FAR = np.array([1e4, 1e6])  # in ranges of the data
_MOST_ROWS = 16


def _has_location_and_improper_scale(probe: Probe) -> bool:
    model = probe.model
    if model.law.has_parameters:
        return bool(probe.slopes[:, 0].any() and probe.slopes[:, 1:2, model.improper].any())
    # An unnamed law shows only that a single row informs two directions.
    return any(spanned(scores)[0].shape[1] > 1 for scores in probe.slopes[:_MOST_ROWS])


def _tail_index(probe: Probe, x: np.ndarray) -> float:
    """The degrees of freedom of the Student law whose tail falls like the heaviest one at x."""
    model, first = probe.model, probe.classes.first
    rows = first[np.linspace(0, first.size - 1, min(first.size, _MOST_ROWS)).astype(int)]
    offsets = np.ptp(model.y) * np.outer(_FAR, [-1.0, 1.0])  # (distance, side)
    y = model.y[rows] + offsets[..., None]
    arguments = map(jnp.asarray, (x, y.ravel(), np.tile(rows, offsets.size)))
    log_probs = model.functions.log_prob(model.constants, *arguments)
    near, far = np.reshape(log_probs, y.shape)
    with np.errstate(invalid="ignore"):
        indices = (near - far) / np.log(_FAR[1] / _FAR[0]) - 1.0
    return float(np.where(np.isfinite(indices), indices, np.inf).min())


def doubts(setting: Setting, centre: np.ndarray) -> list[str]:
    """The warning, if it applies at this declared point of the posterior given the data."""
    model, design = setting.model, setting.design
    bounded = np.isfinite([model.floor.max(), model.ceiling.min()]).any() or model.moving_support
    if design is None or not design.minimal or bounded or model.functions.discrete:
        return []
    if not _has_location_and_improper_scale(setting.probe):
        return []
    if round(_tail_index(setting.probe, centre), 2) >= _LIGHTEST_HARMFUL:
        return []
    return [
        "its errors are too heavy-tailed for NUTS on a minimal training sample, which can bias its "
        "log evidence by about 0.1; train it on more rows with "
        f"`ji.TrainingSampler(size={design.scheme.size + 2})`"
    ]
