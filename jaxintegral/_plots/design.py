"""The chances of each outcome of a planned study."""

from typing import TYPE_CHECKING

from jaxintegral._many.design import OUTCOMES, DesignAnalysis
from jaxintegral._plots.common import (
    axes_or_new,
    check_arguments,
    flag_doubts,
    legend,
    literal,
    mark_crowded,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("C0", "0.5", "C3")


def design(result: DesignAnalysis, *, ax: "Axes | None" = None) -> "Axes":
    """The chance of each kind of evidence by sample size: solid if fixed, dashed if sequential.

    Args:
        result: Of `design_analysis`.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    check_arguments(result, ax, DesignAnalysis)
    ax, fixed, grows = axes_or_new(ax), result.fixed, not isinstance(result._growing, str)
    sequential = result.sequential if grows else fixed[:0]
    for outcome, colour in zip(OUTCOMES, _COLOURS, strict=True):
        ax.plot(fixed.index, fixed[outcome], "o-", color=colour, markersize=3.5, label=outcome)
        ax.plot(sequential.index, sequential[outcome], "--", color=colour)
    ax.plot([], [], "k--", label="sequential, up to n" * grows)
    label = f"chance under {literal(result.truth)}, at a factor of {result.threshold:g}"
    ax.set(xlabel="n", ylabel=label, ylim=(-0.02, 1.02))
    legend(ax)
    mark_crowded(ax, list(fixed.index), result.crowded)
    flag_doubts(ax, result)
    return ax
