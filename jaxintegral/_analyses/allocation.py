"""Spend draws where they reduce the error of the inclusion and model probabilities."""

from dataclasses import dataclass

import numpy as np

from jaxintegral._evidence.estimators import Estimate, model_probabilities
from jaxintegral._problem import Problem


def event_errors(p: np.ndarray, errors: np.ndarray, holds: np.ndarray) -> np.ndarray:
    """Standard errors of the probabilities of sets of models, the columns of `holds`."""
    return np.sqrt((p * np.where(p > 0, errors, 0.0)) ** 2 @ (holds - p @ holds) ** 2)
