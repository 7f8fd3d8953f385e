"""Bayes factors for NumPyro models with improper priors, by integral priors."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxintegral import datasets
from jaxintegral._analyses.contingency import contingency
from jaxintegral._analyses.correlation import correlation
from jaxintegral._analyses.distribution import select_distribution
from jaxintegral._analyses.formula_sets import compare_formulas
from jaxintegral._analyses.hypotheses import hypotheses
from jaxintegral._analyses.post_hoc import post_hoc
from jaxintegral._analyses.proportions import proportions
from jaxintegral._analyses.subsets import anova, select_variables
from jaxintegral._analyses.summaries import from_summary
from jaxintegral._analyses.ttest import ttest
from jaxintegral._compare import compare
from jaxintegral._defaults.default_priors import default_priors
from jaxintegral._defaults.jeffreys import jeffreys
from jaxintegral._errors import AccuracyWarning, DataError, ModelError
from jaxintegral._hypotheses.restrict import restrict
from jaxintegral._inputs.training_sampler import TrainingSampler
from jaxintegral._load import load
from jaxintegral._many.accumulation import accumulation
from jaxintegral._many.call import compare_many
from jaxintegral._many.design import design_analysis
from jaxintegral._reading.priors import Flat, Improper, LogFlat
from jaxintegral._results.comparison import Comparison
from jaxintegral._single import evidence
from jaxintegral._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxintegral import plot as plot
    from jaxintegral import rivals as rivals


__all__ = [
    "AccuracyWarning",
    "Comparison",
    "DataError",
    "Flat",
    "Improper",
    "LogFlat",
    "ModelError",
    "TrainingSampler",
    "accumulation",
    "anova",
    "compare",
    "compare_formulas",
    "compare_many",
    "contingency",
    "correlation",
    "datasets",
    "default_priors",
    "design_analysis",
    "evidence",
    "from_summary",
    "hypotheses",
    "jeffreys",
    "load",
    "post_hoc",
    "proportions",
    "restrict",
    "select_distribution",
    "select_variables",
    "ttest",
]


def __getattr__(name: str) -> Any:
    """Load `plot` and `rivals` on first use, so that the import is cheap."""
    if name in ("plot", "rivals"):
        return importlib.import_module(f"jaxintegral.{name}")
    raise AttributeError(f"module 'jaxintegral' has no attribute {name!r}")
