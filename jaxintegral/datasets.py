"""The data sets of Salmerón, Cano and Robert's paper (doi:10.1111/insr.70028)."""

import numpy as np

__all__ = ["exponential_sample", "madison", "normal_sample"]


def exponential_sample() -> np.ndarray:
    """Fifteen positive values with mean 0.7: the paper's Example 1, from its supplement."""
    values = [1.094, 0.105, 1.315, 0.655, 0.860, 1.630, 0.275, 0.634]
    return np.array([*values, 0.377, 0.667, 1.327, 0.002, 0.535, 0.230, 0.795])


def normal_sample() -> np.ndarray:
    """Fifteen simulated values of the paper's Section 4, from its supplement."""
    values = [-6.08601161, -0.38629099, -0.94318682, -1.10768258, 1.62898983]
    values += [-4.53073160, -0.65574138, -0.58995846, 3.85144493, -3.94493171]
    return np.array([*values, 1.32760319, -0.84059533, -2.38323565, -0.08982564, 0.84510522])


def madison() -> np.ndarray:
    """How often the word "may" occurs in each of 262 blocks of text by James Madison.

    The counts are due to Mosteller and Wallace (1964), "Inference and Disputed Authorship: The
    Federalist". They come from the frequency table in the paper's Section 6, so they are sorted.
    """
    return np.repeat(np.arange(7), [156, 63, 29, 8, 4, 1, 1])
