"""Probabilities of models and of terms, as bars."""

from typing import TYPE_CHECKING, Protocol, cast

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
from jaxintegral._results.terms import against_best

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_ROOMY_ROWS, _LONGEST_LABEL = 20, 32
_ALL_SMALL = 0.1  # if every bar is shorter, the axis ends where they do


def _axes_for(ax: "Axes | None", rows: int) -> "Axes":
    """Beyond a score of rows a new figure packs them more tightly, so that it fits a page."""
    return axes_or_new(ax, min(rows, max(_MOST_ROOMY_ROWS, round(0.55 * rows))))


def _label_rows(ax: "Axes", names: pd.Index) -> None:
    size = "small" if len(names) > _MOST_ROOMY_ROWS else None
    ax.set_yticks(np.arange(len(names)), [literal(name) for name in names], size=size)


class _HasTerms(Protocol):
    """A selection, live or saved."""

    inclusion: pd.Series
    terms: pd.DataFrame


def _require_terms(result: Comparison) -> _HasTerms:
    """The result, if it is one that has terms."""
    if getattr(result, "inclusion", None) is None:
        raise ValueError(
            "This result has no inclusion probabilities: they come from `select_variables`. "
            "Use `plot.probabilities` for the models of any other comparison."
        )
    return cast(_HasTerms, result)


def _bars(ax: "Axes | None", values: pd.Series, errors: pd.Series | None, label: str) -> "Axes":
    ax = _axes_for(ax, len(values))
    places, lengths = np.arange(len(values)), values.fillna(0.0).to_numpy(float)
    ends = lengths
    ax.barh(places, lengths, height=0.7, color="C0", alpha=0.7)
    if errors is not None:
        reach = ERRORS_SHOWN * np.nan_to_num(np.asarray(errors, float))
        ends = np.minimum(lengths + reach, 1.0)
        sides = np.maximum([np.minimum(reach, lengths), ends - lengths], 0.0)
        ax.errorbar(lengths, places, xerr=sides, fmt="none", ecolor="black", capsize=3)
        label += f" ± {ERRORS_SHOWN:g} Monte Carlo errors"
    for place, length, end in zip(places, values, ends, strict=True):
        text = "< 0.001" if length < 0.001 else "> 0.999" if length > 0.999 else f"{length:.3f}"
        text = f"{length:.2g}" if ends.max() < _ALL_SMALL else text
        text = "failed" if np.isnan(length) else text
        ax.annotate(
            text, (end, place), (5, 0), textcoords="offset points", va="center", size="small"
        )
    _label_rows(ax, values.index)
    if not (small := 0.0 < ends.max() < _ALL_SMALL):
        ax.set_xticks(np.linspace(0.0, 1.0, 6))
    right = 1.2 * ends.max() if small else 1.15
    ax.set(xlim=(0.0, right), ylim=(len(values) - 0.4, -0.6), xlabel=label)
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
    values, terms = shown["probability"], getattr(result, "terms", None)
    if terms is not None and max(map(len, shown.index)) > _LONGEST_LABEL:
        values = values.set_axis(
            [against_best(terms, shown.index[0], name) for name in shown.index]
        )
    ax = _bars(ax, values, shown["probability_mcse"], "posterior probability")
    if len(rest):
        unlisted = 1.0 - getattr(result, "listed_probability", 1.0)
        count = "the other" if unlisted > 0 else f"{len(rest):,} of {len(table):,}"
        title = f"Not shown: {count} models, with probability {rest.sum() + unlisted:.2g}"
        ax.set_title(title, loc="left", size="small")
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
    values = _require_terms(result).inclusion.sort_values(ascending=False, kind="stable")
    errors = getattr(result, "inclusion_mcse", None)
    errors = None if errors is None else errors[values.index]
    ax = _bars(ax, values, errors, "inclusion probability")
    ax.axvline(0.5, color="0.5", linestyle="--", linewidth=0.8, zorder=0)
    flag_doubts(ax, result)
    return ax


def leading_models(result: Comparison, *, top: int = 20, ax: "Axes | None" = None) -> "Axes":
    """The best models against their terms: a filled cell says that the model holds the term.

    Each model's column is as wide as its probability, and the terms are in order of inclusion.

    Args:
        result: What `select_variables` or `anova` returned.
        top: The most models to show. The title gives their probability together.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> import jaxintegral as ji
        >>> frame = {"x": [1.0, 2, 3, 4, 5, 6], "y": [1.1, 2.3, 2.8, 4.2, 4.9, 6.3]}
        >>> ax = ji.plot.leading_models(ji.select_variables("y ~ x", frame))
        >>> ax.get_yticklabels()[0].get_text()
        'x'
    """
    check_arguments(result, ax, top=top)
    selection = _require_terms(result)
    order = selection.inclusion.sort_values(ascending=False, kind="stable").index
    shown = result.summary()["probability"].dropna().iloc[:top]
    holds = selection.terms.loc[shown.index, order].to_numpy()
    edges = np.append(0.0, shown.cumsum())
    ax = _axes_for(ax, len(order))
    models, terms = np.nonzero(holds)
    widths = shown.to_numpy()[models]
    ax.barh(terms, widths, 0.9, edges[models], color="C0", alpha=0.7, edgecolor="white", lw=0.5)
    ax.vlines(edges[1:-1], -0.5, len(order) - 0.5, color="0.85", linewidth=0.5, zorder=0)
    _label_rows(ax, order)
    ax.set(xlim=(0.0, edges[-1]), ylim=(len(order) - 0.5, -0.5))
    ax.set_xlabel("cumulative posterior probability of the models, best first")
    title = f"The best {len(shown)} models, with probability {edges[-1]:.2g}"
    ax.set_title(title, loc="left", size="small")
    flag_doubts(ax, result)
    return ax
