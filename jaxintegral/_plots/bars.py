"""Probabilities of models and of terms, as bars."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxintegral._plots.common import (
    ERRORS_SHOWN,
    axes_or_new,
    check_arguments,
    flag_doubts,
    literal,
)
from jaxintegral._results.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _bars(ax: "Axes | None", values: pd.Series, errors: Any, label: str) -> "Axes":
    ax = axes_or_new(ax, len(values))
    places, lengths = np.arange(len(values)), values.to_numpy(float)
    ends = lengths
    ax.barh(places, lengths, height=0.7, color="C0", alpha=0.7)
    if errors is not None:
        reach = ERRORS_SHOWN * np.asarray(errors, float)
        ends = np.minimum(lengths + reach, 1.0)
        sides = np.maximum([np.minimum(reach, lengths), ends - lengths], 0.0)
        ax.errorbar(lengths, places, xerr=sides, fmt="none", ecolor="black", capsize=3)
        label += f" ± {ERRORS_SHOWN:g} Monte Carlo errors"
    for place, length, end in zip(places, lengths, ends, strict=True):
        text = "< 0.001" if length < 0.001 else "> 0.999" if length > 0.999 else f"{length:.3f}"
        ax.annotate(
            text, (end, place), (5, 0), textcoords="offset points", va="center", size="small"
        )
    ax.set_yticks(places, [literal(name) for name in values.index])
    ax.set_xticks(np.linspace(0.0, 1.0, 6))
    ax.set(xlim=(0.0, 1.15), ylim=(len(values) - 0.4, -0.6), xlabel=label)
    return ax


def probabilities(result: Comparison, *, top: int = 15, ax: "Axes | None" = None) -> "Axes":
    """Posterior model probabilities, best first, with two Monte Carlo errors to each side.

    Args:
        result: The comparison.
        top: The most models to show. The title gives the probability of the rest.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest(ji.datasets.normal_sample(), directional=True)
        >>> ax = ji.plot.probabilities(result)
        >>> ax.get_yticklabels()[-1].get_text()
        'positive'
    """
    check_arguments(result, ax, top=top)
    table = result.summary()
    shown, rest = table.iloc[:top], table["probability"].iloc[top:]
    ax = _bars(ax, shown["probability"], shown["probability_mcse"], "posterior probability")
    if len(rest):
        ax.set_title(
            f"Not shown: {len(rest):,} of {len(table):,} models, with probability {rest.sum():.2g}",
            loc="left",
            size="small",
        )
    flag_doubts(ax, result)
    return ax


def inclusion(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """The posterior probability that each term is in the model, highest first.

    The terms beyond the dashed line at one half make up the median probability model.

    Args:
        result: What `select_variables` returned.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> import jaxintegral as ji
        >>> frame = {"x": [1.0, 2, 3, 4, 5, 6], "y": [1.1, 2.3, 2.8, 4.2, 4.9, 6.3]}
        >>> ax = ji.plot.inclusion(ji.select_variables("y ~ x", frame))
        >>> ax.get_yticklabels()[0].get_text()
        'x'
    """
    check_arguments(result, ax)
    values = getattr(result, "inclusion", None)
    if values is None:
        raise ValueError(
            "This result has no inclusion probabilities: they come from `select_variables`. "
            "Use `plot.probabilities` for the models of any other comparison."
        )
    values = values.sort_values(ascending=False, kind="stable")
    errors = getattr(result, "inclusion_mcse", None)
    errors = None if errors is None else errors[values.index]
    ax = _bars(ax, values, errors, "inclusion probability")
    ax.axvline(0.5, color="0.5", linestyle="--", linewidth=0.8, zorder=0)
    flag_doubts(ax, result)
    return ax
