"""Plots of a `Comparison`. Each takes Matplotlib axes as `ax`, or makes them, and returns them."""

from jaxintegral._plots.bars import inclusion, leading_models, probabilities
from jaxintegral._plots.design import design
from jaxintegral._plots.draws import autocorrelation, prior_posterior
from jaxintegral._plots.intervals import means, pairs
from jaxintegral._plots.lines import accumulation, sensitivity

__all__ = [
    "accumulation",
    "autocorrelation",
    "design",
    "inclusion",
    "leading_models",
    "means",
    "pairs",
    "prior_posterior",
    "probabilities",
    "sensitivity",
]
