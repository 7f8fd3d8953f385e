"""What all plots share: their axes, and the checks on their arguments."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxintegral._inputs.checks import check_count
from jaxintegral._results.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxintegral._many.design import DesignAnalysis

ERRORS_SHOWN = 2.0  # the reach of an error bar, in Monte Carlo standard errors


def check_arguments(
    result: object, ax: object, kind: type = Comparison, /, **counts: object
) -> None:
    """Refuse what cannot be plotted, before any long computation and before a figure exists."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Run `pip install matplotlib`, or install the `plot` extra."
        ) from error
    if not isinstance(result, kind):
        raise TypeError(f"result must be a {kind.__name__}, but is a {type(result).__name__}.")
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, but is a {type(ax).__name__}.")
    for name, count in counts.items():
        check_count(name, count)


def axes_or_new(ax: "Axes | None", rows: int | None = None) -> "Axes":
    """The user's axes, or those of a new figure with room for `rows` labelled rows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    height = 3.8 if rows is None else max(2.2, 1.2 + 0.3 * rows)
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def literal(name: object) -> str:
    """A name as Matplotlib will print it: `$` starts maths, and a legend skips a leading `_`."""
    return " " * str(name).startswith("_") + str(name).replace("$", r"\$")


def legend(ax: "Axes", **keywords: Any) -> None:
    """A small legend, which stays legible over lines and bands."""
    ax.legend(edgecolor="none", framealpha=0.75, fontsize="small", **keywords)


def flag_doubts(ax: "Axes", result: "Comparison | DesignAnalysis") -> None:
    """A figure travels without the warning that was printed, so it carries its own."""
    if result.warnings:
        ax.set_title("Not to be trusted: see the warnings", loc="right", color="C3", size="small")


def mark_crowded(ax: "Axes", sizes: Sequence[int], crowded: Sequence[int]) -> None:
    """Shade the sizes that have exact factors, since a factor may jump where those end."""
    if crowded and max(crowded) < max(sizes):
        end = (max(crowded) + min(size for size in sizes if size > max(crowded))) / 2
        ax.axvspan(min(crowded), end, color="0.92", zorder=-1, label="exact factors")
        legend(ax)
