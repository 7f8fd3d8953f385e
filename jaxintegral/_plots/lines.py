"""How the conclusion moves with alpha and with the number of rows."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxintegral._errors import listed, warn_of_doubts
from jaxintegral._inputs.checks import is_share, require
from jaxintegral._many import accumulation as growth
from jaxintegral._many import reruns
from jaxintegral._plots.common import (
    ERRORS_SHOWN,
    axes_or_new,
    check_arguments,
    legend,
    literal,
    mark_crowded,
)
from jaxintegral._results.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALPHAS = (0.001, 0.005, 0.01, 0.05, 0.1, 0.2)


def _point(rerun: Comparison | None, names: list[str], against: str | None) -> np.ndarray:
    """Each model's value and its error."""
    if rerun is None:
        return np.full((2, len(names)), np.nan)
    if against is None:
        return rerun.summary().loc[names, ["probability", "probability_mcse"]].to_numpy().T
    values = rerun.log_evidence.loc[names] - rerun.log_evidence[against]
    return np.stack([values, np.hypot(rerun.mcse.loc[names], rerun.mcse[against])])


def _rough_factors(results: Sequence[Comparison | None], names: list[str]) -> np.ndarray:
    """Where a selection spent too few draws on these models for their Bayes factors."""
    rough = [rerun._unsupported(names) if rerun and not rerun.warnings else [] for rerun in results]
    if affected := [name for name in names if any(name in unsupported for unsupported in rough)]:
        advice = "Pass num_draws, or plot the probabilities."
        doubt = f"The evidence of {listed(affected)} rests on too few effective draws. {advice}"
        warn_of_doubts(reruns.CROSSED, [doubt])
    return np.array([bool(unsupported) for unsupported in rough])


def _draw(
    ax: "Axes | None",
    result: Comparison,
    x: Sequence[float],
    results: Sequence[Comparison | None],
    top: int,
    against: str | None,
) -> "Axes":
    names = [name for name in result.summary()["log_evidence"].dropna().index if name != against]
    values, errors = np.stack([_point(rerun, names[:top], against) for rerun in results], axis=2)
    doubtful = np.array([bool(rerun and rerun.warnings) for rerun in results])
    if against is not None:
        doubtful |= _rough_factors(results, [*names[:top], against])
    ax = axes_or_new(ax)
    for name, value, reach in zip(names, values, ERRORS_SHOWN * errors, strict=False):
        (line,) = ax.plot(x, value, marker="o", markersize=3.5, label=literal(name))
        ax.vlines(x, value - reach, value + reach, color=line.get_color(), linewidth=1)
    if doubtful.any():
        places = np.tile(np.asarray(x)[doubtful], len(values))
        ax.plot(places, values[:, doubtful].ravel(), "kx", label="not to be trusted")
    if against is None:
        ax.set(ylim=(-0.02, 1.02), ylabel="posterior probability")
    else:
        ax.axhline(0.0, color="0.5", linewidth=0.8, zorder=0)
        ax.set_ylabel(f"log Bayes factor against {literal(against)}")
    title = f"best {top} of {len(names):,}" if len(names) > top else None
    legend(ax, title=title, title_fontsize="small")
    return ax


def sensitivity(
    result: Comparison,
    alphas: Iterable[float] = _ALPHAS,
    *,
    against: str | None = None,
    top: int = 6,
    ax: "Axes | None" = None,
) -> "Axes":
    """The comparison again under each alpha, with two Monte Carlo errors to each side.

    Args:
        result: The comparison, which must have copies. Its other options are kept.
        alphas: The values to try. A dotted line marks the comparison's own.
        against: A model. If given, log Bayes factors against it replace the probabilities.
        top: The most models to show, the best ones of `result`.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest(ji.datasets.normal_sample(), directional=True)
        >>> ji.plot.sensitivity(result, [0.01, 0.05]).lines[0].get_xdata().tolist()
        [0.01, 0.05]
    """
    check_arguments(result, ax, top=top)
    chosen = list(alphas) if isinstance(alphas, Iterable) else []
    wanted = "a sequence of numbers between 0 and 1"
    require(chosen and all(map(is_share, chosen)), "alphas", wanted, alphas)
    if against is not None:
        result._slot(against)
    chosen = sorted({float(alpha) for alpha in chosen})
    ax = _draw(ax, result, chosen, reruns.with_alphas(result, chosen), top, against)
    ax.axvline(result._engine.options.alpha, color="0.5", linestyle=":", linewidth=1, zorder=0)
    ax.set(xscale="log", xlabel="alpha")
    if len(chosen) <= 8:
        ax.set_xticks(chosen, [f"{alpha:g}" for alpha in chosen])
        ax.set_xticks([], minor=True)
    return ax


def accumulation(
    result: Comparison,
    sizes: Iterable[int] | None = None,
    *,
    against: str | None = None,
    top: int = 6,
    ax: "Axes | None" = None,
) -> "Axes":
    """The comparison on the first rows of the data, as they grow in number.

    Each point is a comparison of its own, with its own compact sets. Rows that are too few, are
    constant or leave a parameter unidentified give a gap. Every entry of the data that has one
    value for each row is cut, and so is such an array in a `functools.partial`. Several observed
    samples grow in proportion to their sizes.

    Args:
        result: The comparison. Its options are kept.
        sizes: Numbers of rows; by default up to 20 evenly spaced ones, or 6 if NUTS is needed.
        against: A model. If given, log Bayes factors against it replace the probabilities.
        top: The most models to show, the best ones of `result`.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest(ji.datasets.normal_sample(), directional=True)
        >>> ji.plot.accumulation(result, [5, 10, 15], against="zero").get_ylabel()
        'log Bayes factor against zero'
    """
    check_arguments(result, ax, top=top)
    if against is not None:
        result._slot(against)
    by_size = growth.by_size(result, sizes, reruns.CROSSED)
    ax = _draw(ax, result, list(by_size), list(by_size.values()), top, against)
    crowded = [n for n, r in by_size.items() if r and r.diagnostics["exact_factor"].notna().any()]
    mark_crowded(ax, list(by_size), crowded)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rows", xlim=(0, 1.03 * max(by_size)))
    return ax
