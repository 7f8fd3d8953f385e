"""Estimates with their intervals, and the pairs of a post hoc analysis."""

from typing import TYPE_CHECKING

import numpy as np

from jaxintegral._plots.common import axes_or_new, check_arguments, flag_doubts, literal
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.report import as_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def means(
    result: Comparison, term: str, *, model: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The marginal means of a factor's levels or an interaction's cells, with 95% intervals.

    Args:
        result: Of an analysis of a formula.
        term: Such as "a" or "a:b".
        model: The model under which they are taken; by default they are averaged over all.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    check_arguments(result, ax)
    if (estimate := getattr(result, "means", None)) is None:
        raise ValueError("This result has no means: they come from the analyses of formulas.")
    table = estimate(term, model=model)
    ax, places = axes_or_new(ax, len(table)), np.arange(len(table))
    ax.hlines(places, table["lower"], table["upper"], color="C0", linewidth=2)
    ax.plot(table["mean"], places, "o", color="C0")
    ax.set_yticks(places, [literal(label) for label in table.index])
    source = "averaged over the models" if model is None else f"under {literal(model)}"
    label = f"mean and 95% interval, {source}"
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=label, ylabel=literal(term))
    flag_doubts(ax, result)
    return ax


def pairs(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """For each pair of a post hoc analysis, the probability that it differs and its Bayes factor.

    Args:
        result: Of `post_hoc`.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    check_arguments(result, ax)
    if (table := getattr(result, "pairs", None)) is None:
        raise ValueError("This result has no pairs: they come from `post_hoc`.")
    ax, places = axes_or_new(ax, len(table)), np.arange(len(table))
    ax.barh(places, table["posterior"], height=0.7, color="C0", alpha=0.7)
    ax.vlines(table["prior"], places - 0.42, places + 0.42, color="black", linewidth=1)
    for place, log_factor in enumerate(table["log_bayes_factor"]):
        ax.text(1.02, place, f"BF {as_factor(log_factor)}", va="center", size="small")
    ax.set_yticks(places, [literal(f"{first}, {second}") for first, second in table.index])
    ax.set_xticks(np.linspace(0.0, 1.0, 6))
    label = "probability that the means differ; the line is the prior's"
    ax.set(xlim=(0.0, 1.22), ylim=(len(table) - 0.4, -0.6), xlabel=label)
    flag_doubts(ax, result)
    return ax
