"""Flatten importance weights that are too uneven to fit a law to."""

import numpy as np

from jaxintegral._numerics.weights import normalised

_EFFECTIVE_SHARE = 0.3
_LOWEST_LOG_POWER, _BISECTIONS = -40.0, 12


def tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights at the highest power, up to 1, that leaves enough effective; and that power."""

    def even_enough(log_power: float) -> bool:
        weights = normalised(np.exp(log_power) * log_weights)
        return bool(np.sum(weights**2) * _EFFECTIVE_SHARE * weights.size <= 1.0)

    if even_enough(0.0):
        return normalised(log_weights), 1.0
    low, high = _LOWEST_LOG_POWER, 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if even_enough(middle) else (low, middle)
    return normalised(np.exp(low) * log_weights), float(np.exp(low))
