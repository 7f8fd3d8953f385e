"""Horizontal axes on which a prior with Cauchy-like tails can be seen."""

from typing import TYPE_CHECKING

import numpy as np

from jaxintegral._inputs.checks import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Scale:
    """A linear axis. Histograms have equal bins in `forward` of the site's values."""

    density_label = "density"
    limit = 1e300  # of `forward`; Matplotlib cannot place ticks near the end of the floats
    prior_tail = 0.075  # the share of each of the prior's tails that may be out of view

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x

    def place(self, u: np.ndarray) -> np.ndarray:
        """From the result of `forward` to Matplotlib's data coordinates."""
        return u

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.place(self.forward(x))

    def apply(self, ax: "Axes", label: str) -> None:
        ax.set_xlabel(label)


class _Log(Scale):
    """The magnitude of a site of one sign."""

    density_label = "density per factor of ten"
    limit = 100.0
    prior_tail = 0.01

    def __init__(self, sign: float) -> None:
        self._sign = sign

    def forward(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log10(np.abs(x))

    def place(self, u: np.ndarray) -> np.ndarray:
        return 10.0 ** np.clip(u, -self.limit, self.limit)

    def apply(self, ax: "Axes", label: str) -> None:
        ax.set(xscale="log", xlabel=label if self._sign > 0 else f"\N{MINUS SIGN}{label}")


class _Quantile(Scale):
    """The prior's distribution function, with ticks in the site's own units."""

    density_label = "density over the prior's quantiles"
    prior_tail = 0.0

    def __init__(self, prior: np.ndarray) -> None:
        self._sorted = np.sort(prior[np.isfinite(prior)])
        self._levels = np.linspace(0.0, 1.0, self._sorted.size)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self._sorted, self._levels)

    def apply(self, ax: "Axes", label: str) -> None:
        levels = np.linspace(0.05, 0.95, 7)
        values = np.interp(levels, self._levels, self._sorted)
        digits = next((k for k in range(3, 17) if len({f"{v:.{k}g}" for v in values}) == 7), 3)
        ax.set_xticks(levels, [f"{value:.{digits}g}" for value in values])
        ax.set_xlabel(f"{label}, spaced by the prior's quantiles")


def choose_scale(
    wanted: str,
    site: str,
    support: tuple[np.ndarray, np.ndarray] | None,
    prior: np.ndarray,
    posterior: np.ndarray,
) -> Scale:
    """The axis for a site. A deterministic site has no `support`, so its draws stand for it."""
    check_choice("scale", wanted, "auto", "linear", "log", "quantile")
    if not np.isfinite(prior).any():
        raise ValueError(f"Every prior draw of {site!r} overflowed. Raise num_draws.")
    if wanted == "quantile":
        return _Quantile(prior)
    draws = np.concatenate([prior, posterior])
    low, high = np.nanmin(draws), np.nanmax(draws)
    sign = 1.0 if low >= 0 < high else -1.0 if high <= 0 > low else 0.0
    if wanted == "log" and not sign:
        raise ValueError(f"The site {site!r} takes both signs. Use scale='quantile' or 'linear'.")
    if support is None:
        half_line = sign and max(abs(low), abs(high)) > 100.0 * min(abs(low), abs(high))
    else:
        half_line = sign and np.isinf(support[0] if sign < 0 else support[1]).all()
        half_line = half_line and np.isfinite(support[1] if sign < 0 else support[0]).all()
    return _Log(sign) if wanted == "log" or (wanted == "auto" and half_line) else Scale()
