"""Plots of draws from one model's integral prior and posterior."""

from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpyro import diagnostics

from jaxintegral._plots.common import axes_or_new, check_arguments, flag_doubts, legend, literal
from jaxintegral._plots.scales import Scale, choose_scale
from jaxintegral._results.comparison import Comparison
from jaxintegral._staging.settings import engine_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AxisIndex = int | slice | EllipsisType | list[int] | np.ndarray | None
Index = _AxisIndex | tuple[_AxisIndex, ...]  # as in NumPy

_PRIOR, _POSTERIOR, _BOX = "C1", "C0", "0.88"
_MOST_ELEMENTS, _MOST_LINES = 60, 10
_POSTERIOR_TAIL = 0.002  # the share of each tail that is out of view


def _elements(
    result: Comparison, name: str, site: str, index: Index
) -> tuple[np.ndarray, list[str]]:
    """The flat places of the chosen elements of a site, and their labels."""
    sites = result._sites(name)
    if site not in sites:
        raise KeyError(f"Model {name!r} has no site {site!r}. Its sites are {list(sites)}.")
    shape = sites[site].shape
    places = np.arange(int(np.prod(shape))).reshape(shape)
    try:
        chosen = np.ravel(places if index is None else places[index])
    except IndexError:
        chosen = np.zeros(0, int)
    if not chosen.size:
        raise IndexError(f"index={index!r} picks nothing from {site!r}, whose shape is {shape}.")
    if not shape:
        return chosen, [literal(site)]
    last = sites[site].labels or range(shape[-1])
    positions = zip(*np.unravel_index(chosen, shape), strict=True)
    texts = (", ".join(map(str, [*leading, last[final]])) for *leading, final in positions)
    return chosen, [literal(f"{site}[{text}]") for text in texts]


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100%"


def _prior_label(lost: float, *notes: str) -> str:
    notes += (f"{_percent(lost)} overflowed",) * bool(lost)
    return "integral prior" + (f" ({', '.join(notes)})" if notes else "")


def _ends(values: np.ndarray, tail: float, limit: float) -> np.ndarray:
    kept = values[np.isfinite(values)]
    return np.quantile(kept, [tail, 1.0 - tail]).clip(-limit, limit) if kept.size else kept


def _histogram(values: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """A density in which every draw counts, whether or not it is in view."""
    bins = int(np.clip(2.0 * values.size ** (1 / 3), 10, 80))
    counts, edges = np.histogram(values[np.isfinite(values)], bins, (low, high))
    return counts / values.size / np.diff(edges), edges


def _densities(ax: "Axes", scale: Scale, prior: np.ndarray, posterior: np.ndarray) -> None:
    lost = float(np.mean(~np.isfinite(prior)))
    prior, posterior = (
        scale.forward(np.where(np.isfinite(x), x, np.nan)) for x in (prior, posterior)
    )
    narrow = _ends(posterior, _POSTERIOR_TAIL, scale.limit)
    wide = np.concatenate([narrow, _ends(prior, scale.prior_tail, scale.limit)])
    low, high = wide.min(), wide.max()
    heights, edges = _histogram(posterior, narrow.min(), narrow.max())
    ax.stairs(
        heights,
        scale.place(edges),
        fill=True,
        color=_POSTERIOR,
        alpha=0.6,
        label="integral posterior",
    )
    prior_heights, edges = _histogram(prior, low, high)
    # Beside a sharp posterior the prior would lie flat on the axis.
    gain = (
        10 ** int(max(np.log10(heights.max() / prior_heights.max() / 1.5), 0))
        if prior_heights.any()
        else 1
    )
    hidden = np.mean((prior < low) | (prior > high))
    notes = [f"{gain:,} times its height"] * (gain > 1)
    notes += [f"{_percent(hidden)} out of view"] * bool(hidden)
    ax.stairs(
        gain * prior_heights,
        scale.place(edges),
        color=_PRIOR,
        linewidth=1.5,
        baseline=None,
        label=_prior_label(lost, *notes),
    )
    ax.set(
        ylabel=scale.density_label,
        ylim=(0.0, 1.35 * max(heights.max(), gain * prior_heights.max())),
    )
    if high > low:
        ax.set_xlim(*scale.place(np.array([low, high])))


def _intervals(ax: "Axes", scale: Scale, prior: np.ndarray, posterior: np.ndarray) -> None:
    label = _prior_label(float(np.mean(~np.isfinite(prior).all(axis=1))))
    layers = (prior, _PRIOR, -0.15, label), (posterior, _POSTERIOR, 0.15, "integral posterior")
    for draws, colour, shift, text in layers:
        kept = np.where(np.isfinite(draws), draws, np.nan)
        ends = scale.at(np.nanquantile(kept, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0))
        places = np.arange(draws.shape[1]) + shift
        ax.hlines(places, ends[0], ends[4], color=colour, linewidth=1)
        ax.hlines(places, ends[1], ends[3], color=colour, linewidth=3.5, label=text)
        ax.plot(ends[2], places, "o", color=colour, markerfacecolor="white", markersize=4)
    count = prior.shape[1]
    ax.set_ylim(count - 0.4, -0.6 - max(1.5, 0.12 * count))  # room for the legend


def prior_posterior(
    result: Comparison,
    name: str,
    site: str,
    *,
    index: Index = None,
    scale: str = "auto",
    num_draws: int = 10_000,
    ax: "Axes | None" = None,
) -> "Axes":
    """A site's integral prior against its integral posterior and its compact set.

    One number is shown as two histograms, and several as medians with 50% and 90% intervals. The
    legend gives the share of prior draws that overflowed or lie out of view. Those draws count in
    the histogram's denominator; the intervals are of the draws that did not overflow.

    Args:
        result: The comparison.
        name: The model.
        site: A sampled or deterministic site.
        index: Picks elements of an array site, as in NumPy; all of them by default.
        scale: "linear"; "log", for a site of one sign; or "quantile", on which the prior is
            uniform, so that its whole tails fit. "auto" is "log" for a site whose support is the
            positive or the negative numbers, and else "linear".
        num_draws: Draws from each of the two laws; at most those that a saved result holds.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest(ji.datasets.normal_sample(), directional=True)
        >>> ji.plot.prior_posterior(result, "zero", "sigma").get_xscale()
        'log'
    """
    check_arguments(result, ax, num_draws=num_draws)
    chosen, labels = _elements(result, name, site, index)
    if chosen.size > _MOST_ELEMENTS:
        raise ValueError(
            f"The site {site!r} has {chosen.size} elements, and at most {_MOST_ELEMENTS} fit. "
            "Pick some, as in index=slice(10)."
        )
    num_draws = min(num_draws, result._engine.most_draws)
    prior, posterior = (
        np.asarray(draw(name, num_draws)[site], float).reshape(num_draws, -1)[:, chosen]
        for draw in (result.prior, result.posterior)
    )
    ends = result._sites(name)[site].support
    support = None if ends is None else (ends[0][chosen], ends[1][chosen])
    axis = choose_scale(scale, site, support, prior, posterior)

    single = chosen.size == 1
    ax = axes_or_new(ax, None if single else chosen.size + 3)
    axis.apply(ax, labels[0] if single else literal(site))
    if (box := result.compact_sets.get(name, {}).get(site)) is not None:
        low, high = (axis.at(np.ravel(end)[chosen]) for end in box)
        style: dict[str, Any] = {"color": _BOX, "zorder": 0, "label": "compact set"}
        if single:
            ax.axvspan(low[0], high[0], **style)
        else:
            ax.barh(np.arange(chosen.size), high - low, 0.75, low, **style)
            ax.use_sticky_edges = False
    if single:
        _densities(ax, axis, prior[:, 0], posterior[:, 0])
    else:
        _intervals(ax, axis, prior, posterior)
        ax.set_yticks(np.arange(chosen.size), labels)
    ax.set_title(literal(name), loc="left")
    legend(ax, loc="upper left", ncols=1 if single else 2)
    flag_doubts(ax, result)
    return ax


def autocorrelation(
    result: Comparison,
    name: str,
    site: str | None = None,
    *,
    index: Index = None,
    max_lag: int = 20,
    num_draws: int = 10_000,
    ax: "Axes | None" = None,
) -> "Axes":
    """The rank autocorrelation of a model's prior draws over successive sweeps of one chain.

    It shows how fast the chain forgets. Ranks are used because the priors may have no variance;
    draws that overflowed share the top rank. The band holds 95% of the values that independent
    draws would give. `Comparison.prior` and the evidence use independent draws in any case.

    Args:
        result: The comparison.
        name: The model.
        site: A sampled or deterministic site; by default all the sampled ones.
        index: Picks elements of an array site, as in NumPy.
        max_lag: The longest lag, in sweeps.
        num_draws: The number of sweeps.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest(ji.datasets.normal_sample(), directional=True)
        >>> ji.plot.autocorrelation(result, "zero").get_xlabel()
        'lag, in sweeps'
    """
    check_arguments(result, ax, max_lag=max_lag, num_draws=num_draws)
    if num_draws <= max_lag:
        raise ValueError(f"num_draws must exceed max_lag={max_lag}, but is {num_draws}.")
    if site is None and index is not None:
        raise ValueError("index picks elements of one site, so it needs site.")
    explorer = result._engine.explorer(name, "trajectory")
    family, model = explorer.member.family, explorer.member.model
    if not model.sites:
        raise ValueError(f"Model {name!r} has no parameter, so it has no prior draws.")
    sites = [s.name for s in model.sites] if site is None else [site]
    elements = {shown: _elements(result, name, shown, index) for shown in sites}
    with engine_settings():
        draws = family.named(
            explorer.trajectory(num_draws), False, result._engine.generator("effects")
        )
    columns = [
        draws[shown].reshape(num_draws, -1)[:, places] for shown, (places, _) in elements.items()
    ]
    series = np.hstack(columns)
    labels = [label for _, site_labels in elements.values() for label in site_labels]
    ranks = pd.DataFrame(np.where(np.isfinite(series), series, np.inf)).rank().to_numpy()
    values = diagnostics.autocorrelation(ranks)[: max_lag + 1]

    ax = axes_or_new(ax)
    band = 1.96 / np.sqrt(num_draws)
    ax.axhspan(-band, band, color=_BOX, zorder=0, label="independent draws")
    for column, label in zip(values.T, labels, strict=True):
        style = {"label": label} if len(labels) <= _MOST_LINES else {"color": "C0", "alpha": 0.4}
        ax.plot(np.arange(max_lag + 1), column, marker="o", markersize=3, linewidth=1, **style)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag, in sweeps", ylabel="rank autocorrelation")
    ax.set_title(literal(name), loc="left")
    lost = float(np.mean(~np.isfinite(series).all(axis=1)))
    legend(ax, title=f"{_percent(lost)} overflowed" if lost else None, title_fontsize="small")
    flag_doubts(ax, result)
    return ax
