"""A warp for coordinates that are nearly independent given one of them, the hub.

The scales of a balanced design's strata are so, given the noise scale. Where the noise is only a
floor under them, their joint law is a bent funnel that no warp of the margins straightens.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from jaxintegral._posterior.proposals import Student
from jaxintegral._posterior.rounding import LogDensity
from jaxintegral._posterior.warp import SCORES, Warp, straight_between

_HUB = np.sinh(np.linspace(-2.6, 2.6, 17))  # in standard deviations from the mode
_ROUGH, _CLOSE = (np.sinh(np.linspace(-3.6, 3.6, count)) for count in (11, 21))
_SWEEPS, _SPLITS, _CELLS, _DEEPEST = 3, 8, 256, 30.0


def _quantiles(places: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At the normal scores, and the log integrals, from log densities along the last axis."""
    top = heights.max(axis=-1, keepdims=True)
    # The root of the fall is nearly straight on each side of a mode, so it interpolates well.
    roots = np.sqrt(1.0 + np.minimum(np.nan_to_num(top - heights), 4 * _DEEPEST))
    edges = np.sinh(np.linspace(np.arcsinh(places[0]), np.arcsinh(places[-1]), _CELLS + 1))
    middles = interpolate.Akima1DInterpolator(places, roots, axis=-1)((edges[1:] + edges[:-1]) / 2)
    masses = np.exp(np.maximum(1.0 - middles**2, -_DEEPEST)) * np.diff(edges)
    totals = np.insert(np.cumsum(masses, axis=-1), 0, 0.0, axis=-1)
    shares = (totals / totals[..., -1:]).reshape(-1, edges.size)
    table = np.array([np.interp(special.ndtr(SCORES), row, edges) for row in shares])
    return table.reshape(*top.shape[:-1], -1) + 1e-3 * SCORES, top[..., 0] + np.log(totals[..., -1])


def _with_more_nodes(nodes: np.ndarray, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Many groups make the ridge so narrow that the medians must follow its bend."""
    more = np.interp(np.arange(0, nodes.size - 0.99, 1 / _SPLITS), np.arange(nodes.size), nodes)
    medians = quantiles[:, [SCORES.size // 2]]
    around = interpolate.make_interp_spline(nodes, quantiles - medians, k=1)(more)
    return more, interpolate.PchipInterpolator(nodes, medians)(more) + around


@dataclass(frozen=True)
class HubWarp:
    """The others' quantiles are straight in the hub, between its nodes."""

    hub: int
    margin: Warp
    nodes: np.ndarray
    quantiles: np.ndarray  # (node, score, other coordinate)

    @classmethod
    def of(cls, log_density: LogDensity, mode: Student, hub: int) -> "HubWarp | None":
        """From the density along each coordinate at each node; None if that is lost somewhere."""
        others, covariance = np.delete(np.arange(mode.centre.size), hub), mode.root @ mode.root.T
        unit = np.sqrt(covariance[hub, hub])
        points = mode.centre + np.outer(_HUB, covariance[hub] / unit)
        spreads = np.tile(np.sqrt(np.diag(covariance))[others], (_HUB.size, 1))
        for places in [_ROUGH] * _SWEEPS + [_CLOSE]:
            steps = (spreads[..., None] * places)[..., None] * np.eye(points.shape[1])[others, None]
            moved = points[:, None, None] + steps
            heights = log_density(moved.reshape(-1, points.shape[1])).reshape(moved.shape[:-1])
            standard, log_masses = _quantiles(places, heights)
            quantiles = points[:, others, None] + spreads[..., None] * standard
            centres = heights[:, :1, places.size // 2]
            log_margin = centres[:, 0] + np.sum(log_masses + np.log(spreads) - centres, axis=1)
            low, middle, high = quantiles[..., np.searchsorted(SCORES, [-1.0, 0.0, 1.0])].T
            points[:, others], spreads = middle.T, (high - low).T / 2
        if not (np.isfinite(quantiles).all() and np.isfinite(log_margin).all()):
            return None
        margin = Warp(mode.centre[hub] + unit * _quantiles(_HUB, log_margin)[0][:, None])
        return cls(hub, margin, *_with_more_nodes(points[:, hub], quantiles.mT))

    def __call__(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the log Jacobian."""
        hubs, log_jacobian = self.margin(standard[:, [self.hub]])
        place = np.interp(hubs, self.nodes, np.arange(self.nodes.size))
        node, scores = (
            np.minimum(place.astype(int), self.nodes.size - 2),
            np.delete(standard, self.hub, 1),
        )
        columns = np.arange(scores.shape[1])

        def quantile(score: np.ndarray) -> np.ndarray:
            below, above = (self.quantiles[k, score, columns] for k in (node, node + 1))
            return below + (place - node) * (above - below)

        others, log_slopes = straight_between(quantile, scores)
        return np.insert(others, self.hub, hubs[:, 0], axis=1), log_jacobian + log_slopes
