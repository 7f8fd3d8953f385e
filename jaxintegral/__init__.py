"""Bayes factors for NumPyro models with improper priors, by integral priors."""

from jaxintegral import datasets
from jaxintegral._analyses.distribution import select_distribution
from jaxintegral._analyses.regression import anova, select_variables
from jaxintegral._analyses.ttest import ttest
from jaxintegral._compare import compare, compare_many
from jaxintegral._comparison import Comparison
from jaxintegral._errors import AccuracyWarning, DataError, ModelError
from jaxintegral._jeffreys import jeffreys
from jaxintegral._priors import Flat, Improper, LogFlat
from jaxintegral._training_sampler import TrainingSampler

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Comparison",
    "DataError",
    "Flat",
    "Improper",
    "LogFlat",
    "ModelError",
    "TrainingSampler",
    "anova",
    "compare",
    "compare_many",
    "datasets",
    "jeffreys",
    "select_distribution",
    "select_variables",
    "ttest",
]
