"""A guide for the predictor of any law, from its log density at a few dozen nodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._numerics.streams import fold, uniform

_ROUGH, _FINE = (np.sinh(np.linspace(-4.2, 4.2, n)) for n in (16, 48))  # in spreads from the centre
_REFINEMENTS = 4
_DEEPEST = 60.0  # below the highest node; lower ones are raised, so that the law has no holes


def _cell_masses(nodes: Array, heights: Array) -> Array:
    """Under a log density that is straight between the nodes of the first axis."""
    fall = jnp.maximum(jnp.abs(jnp.diff(heights, axis=0)), 1e-9)
    top = jnp.exp(jnp.maximum(heights[:-1], heights[1:]))
    return jnp.diff(nodes, axis=0) * top * -jnp.expm1(-fall) / fall


def _at(values: Array, cell: Array) -> Array:
    return jnp.take_along_axis(values, cell[None], axis=0, mode="clip")[0]


class Tabulated(NamedTuple):
    """The log density is straight between the nodes, which lie along the first axis."""

    nodes: Array
    heights: Array  # normalised

    @classmethod
    def of(cls, nodes: Array, heights: Array) -> "Tabulated":
        heights = jnp.where(heights < jnp.inf, heights, -jnp.inf)
        heights = jnp.maximum(heights - heights.max(axis=0), -_DEEPEST)
        return cls(nodes, heights - jnp.log(_cell_masses(nodes, heights).sum(axis=0)))

    @classmethod
    def around(cls, log_density: Callable[[Array], Array], start: Array) -> "Tabulated":
        """Each table says where to lay the nodes of the next."""

        def table(centre: Array, spread: Array, places: np.ndarray) -> Tabulated:
            nodes = centre + spread * places.reshape((-1,) + (1,) * start.ndim)
            return cls.of(nodes, jax.vmap(log_density)(nodes))

        def refine(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
            rough = table(*guess, _ROUGH)
            middles, masses = rough.cells()
            centre = jnp.sum(masses * middles, axis=0)
            return centre, jnp.sum(masses * jnp.abs(middles - centre), axis=0) + rough.grain

        centre, spread = lax.fori_loop(0, _REFINEMENTS, refine, (start, jnp.ones_like(start)))
        return table(centre, spread, _FINE)

    def cells(self) -> tuple[Array, Array]:
        """Their middles and their masses."""
        return (self.nodes[:-1] + self.nodes[1:]) / 2, _cell_masses(self.nodes, self.heights)

    @property
    def grain(self) -> Array:
        """A share of the width of the cells that hold the mass."""
        return jnp.sum(self.cells()[1] * jnp.diff(self.nodes, axis=0), axis=0) / 8

    def log_density(self, t: Array) -> Array:
        cell = jnp.sum(self.nodes[1:-1] < t, axis=0)
        left, right = _at(self.nodes, cell), _at(self.nodes, cell + 1)
        first, last = _at(self.heights, cell), _at(self.heights, cell + 1)
        return first + (last - first) * (t - left) / (right - left)

    def draw(self, keys: Array) -> Array:
        totals = jnp.cumsum(self.cells()[1], axis=0)
        cell = jnp.sum(totals[:-1] < uniform(fold(keys, 0)) * totals[-1], axis=0)
        left, right = _at(self.nodes, cell), _at(self.nodes, cell + 1)
        rise = _at(self.heights, cell + 1) - _at(self.heights, cell)
        fall = jnp.maximum(jnp.abs(rise), 1e-9)
        share = -jnp.log1p(uniform(fold(keys, 1)) * jnp.expm1(-fall)) / fall
        return left + (right - left) * jnp.where(rise > 0, 1.0 - share, share)

    def moments(self) -> tuple[Array, Array]:
        middles, masses = self.cells()
        mean = jnp.sum(masses * middles, axis=0)
        return mean, jnp.sum(masses * (middles - mean) ** 2, axis=0)

    def tilted(self, tilt: Array) -> "Tabulated":
        return Tabulated.of(self.nodes, self.heights + tilt * self.nodes)

    def strain(self, tilt: Array) -> Array:
        peak = jnp.argmax(self.heights, axis=0)
        end = jnp.where(tilt > 0, len(self.nodes) - 1, 0)
        fall = _at(self.heights, peak) - _at(self.heights, end)
        return tilt * (_at(self.nodes, end) - _at(self.nodes, peak)) / jnp.maximum(fall, 1e-9)

    def leaks(self) -> Array:
        return self.cells()[1][np.array([0, -1])].sum(axis=0) > 0.002
