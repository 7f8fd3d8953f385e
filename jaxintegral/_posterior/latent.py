"""Importance sampling for hierarchical models, however they are parameterised.

A scale and the effects that it governs form a funnel, which has no mode if it is centred and a
misleading one if it is not. Given the other coordinates, though, the effects are nearly normal. So
only those others get a mixture, and the effects get a Laplace approximation at each of its points.
"""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._numerics.lattice import even_points
from jaxintegral._numerics.slots import select
from jaxintegral._posterior.density import Density, in_calls
from jaxintegral._posterior.modes import ModeSearch
from jaxintegral._posterior.proposals import (
    Mixture,
    adapt,
    efficiency,
    log_standard_student,
    standard_student,
)
from jaxintegral._posterior.rounding import is_noise
from jaxintegral._posterior.target import FreeKernel
from jaxintegral._staging.compiling import compiled

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 30, 12
_MOST_WORK = 2**22  # numbers read for one Hessian
_ENTRIES_AT_ONCE = 2**22
_RESOLUTION = 1e-11
_PILOT, _FAIR_EFFICIENCY, _WORTH_MOVING = 1024, 0.35, 1.3  # for the choice of `Marginal.skewed`
_LONGEST_STEP = 3.0  # in standard deviations; a longer one means that the expansion has failed


@compiled(0)
def _newton(kernel: FreeKernel, stacked: object, latent: Array, points: Array) -> tuple[Array, ...]:
    """For each point: its value, the Newton step, the gain it promises, and a covariance root."""

    def at(point: Array) -> tuple[Array, ...]:
        def gradient(effects: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(
                lambda moved: kernel.log_joint(select(stacked), point.at[latent].set(moved))
            )(effects)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point[latent])
        lower = jnp.linalg.cholesky(-hessian)
        diagonal = jnp.diag(jnp.sqrt(jnp.abs(jnp.diag(hessian))))
        lower = jnp.where(jnp.isfinite(lower).all(), lower, diagonal)
        root = jax.scipy.linalg.solve_triangular(lower, jnp.eye(latent.size), lower=True).T
        whitened = slope @ root
        return value, root @ whitened, whitened @ whitened / 2, root

    return jax.vmap(at)(points)


def _log_volumes(roots: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)


@dataclass(frozen=True)
class Marginal:
    """The Laplace approximation to the density of the outer coordinates."""

    density: Density
    latent: np.ndarray  # which coordinates are effects
    anchor: np.ndarray  # the effects from which every search starts
    skewed: bool = False  # whether the effects' means are worth finding, at several times the cost

    @property
    def cost(self) -> int:
        return self.anchor.size * (self.density.cost + self.anchor.size**2 // 32)

    def conditional(self, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whole points with the effects at their modes, the values there, and covariance roots."""
        density, latent, size = self.density, self.latent, self.anchor.size
        newton = functools.partial(_newton, density.kernel, density.stacked, np.flatnonzero(latent))
        points = np.empty((len(outer), latent.size))
        points[:, ~latent], points[:, latent] = outer, self.anchor
        heights, roots = np.empty(len(outer)), np.empty((len(outer), size, size))
        active = np.arange(len(outer))
        for _ in range(_MOST_NEWTON_STEPS):
            values, steps, promised, roots[active] = in_calls(newton, points[active], self.cost)
            heights[active] = values
            pending = np.flatnonzero(np.isfinite(values + promised))
            for halving in range(_MOST_HALVINGS):
                if not pending.size:
                    break
                trials = points[active[pending]]
                trials[:, latent] += steps[pending] / 3.0**halving
                reached = density(trials)
                better = reached >= values[pending] - 1e-6
                chosen = active[pending[better]]
                points[chosen], heights[chosen] = trials[better], reached[better]
                pending = pending[~better]
            # A step that gains what it promised has crossed a quadratic, and so has arrived.
            gains = heights[active] - values
            surprise = np.abs(gains - promised) + 1e-12 * promised
            if not (active := active[(gains > 1e-6) & (surprise > 0.005)]).size:
                break
        spreads = np.diagonal(roots, axis1=1, axis2=2)
        usable = np.all(spreads > _RESOLUTION * np.abs(points[:, latent]), axis=1)
        usable &= np.isfinite(heights) & np.isfinite(roots).all(axis=(1, 2))
        usable &= np.all((density.low < points) & (points < density.high), axis=1)
        usable &= ~is_noise(density, points)
        roots[~usable] = np.eye(size)
        return points, np.where(usable, heights, -np.inf), roots

    def __call__(self, points: np.ndarray) -> np.ndarray:
        _, heights, roots = self.conditional(points)
        return heights + _log_volumes(roots)

    def _mean_slopes(self, centres: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """The joint gradient averaged over the effects, by second differences."""
        size, axes = self.anchor.size, roots.transpose(0, 2, 1)
        probes = np.repeat(centres[:, None], 2 * size + 1, axis=1)
        probes[:, 1:, self.latent] += np.concatenate([axes, -axes], axis=1)
        slopes = self.density.with_gradient(probes.reshape(-1, self.latent.size))[1]
        slopes = slopes.reshape(probes.shape)
        return slopes[:, 0] + np.sum(slopes[:, 1:] - slopes[:, :1], axis=1) / 2

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres, heights, roots = self.conditional(points)
        gradients = self._mean_slopes(centres, roots)[:, ~self.latent]
        gradients[~np.isfinite(heights)] = np.nan
        return heights + _log_volumes(roots), gradients

    def at_means(self, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `conditional`, with the effects moved to their means by one more Newton step.

        Each of many skewed effects has its mean a little off its mode, and together they put
        a shared coefficient several deviations off its own.
        """
        centres, heights, roots = self.conditional(outer)
        if not self.skewed:
            return centres, heights, roots
        slopes = np.nan_to_num(self._mean_slopes(centres, roots)[:, self.latent])
        steps = np.einsum("ki,kij->kj", slopes, roots).clip(-_LONGEST_STEP, _LONGEST_STEP)
        centres[:, self.latent] += np.einsum("kij,kj->ki", roots, steps)
        return centres, heights, roots


@dataclass(frozen=True)
class Nested:
    """A mixture for the outer coordinates, then a Student law for the effects given them."""

    marginal: Marginal
    mixture: Mixture

    def _parts(self, count: int) -> list[np.ndarray]:
        entries = count * self.marginal.anchor.size**2
        return np.array_split(np.arange(count), min(1 + entries // _ENTRIES_AT_ONCE, count))

    def _log_weights(
        self, points: np.ndarray, standard: np.ndarray, heights: np.ndarray, roots: np.ndarray
    ) -> np.ndarray:
        proposed = self.mixture.log_density(points[:, ~self.marginal.latent])
        proposed += log_standard_student(standard) - _log_volumes(roots)
        log_ratios = self.marginal.density(points) - proposed
        return np.where(np.isfinite(log_ratios + heights), log_ratios, -np.inf)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        latent = self.marginal.latent
        cube = even_points(count, latent.size + 3, generator)
        outer_cube, latent_cube = np.split(cube, [self.mixture.width + 2], axis=1)
        outer, standard = self.mixture.place(outer_cube), standard_student(latent_cube)
        points, log_weights = np.empty((count, latent.size)), np.empty(count)
        for part in self._parts(count):
            drawn, heights, roots = self.marginal.at_means(outer[part])
            drawn[:, latent] += np.einsum("kij,kj->ki", roots, standard[part])
            points[part] = drawn
            log_weights[part] = self._log_weights(drawn, standard[part], heights, roots)
        return points, log_weights

    def weigh(self, points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        latent, log_weights = self.marginal.latent, np.empty(len(points))
        for part in self._parts(len(points)):
            centres, heights, roots = self.marginal.at_means(points[part][:, ~latent])
            offsets = (points[part] - centres)[:, latent, None]
            standard = np.linalg.solve(roots, offsets)[..., 0]
            log_weights[part] = self._log_weights(points[part], standard, heights, roots)
        return log_weights

    def extended(self, seen: np.ndarray, generator: np.random.Generator) -> "Nested":
        """With a component more, where some posterior draws have their largest weights."""
        outer, even = seen[:, ~self.marginal.latent], np.full(len(seen), 1 / len(seen))
        return replace(
            self, mixture=self.mixture.extended(outer, even, self.weigh(seen, generator))
        )


def nested_sampler(
    density: Density, latent: np.ndarray, starts: np.ndarray, generator: np.random.Generator
) -> tuple[Nested, float] | None:
    """The adapted sampler and its efficiency, unless it is too costly or finds no mode."""
    marginal = Marginal(density, latent, starts[0, latent])
    if not latent.any() or latent.all() or marginal.cost > _MOST_WORK:
        return None
    search = ModeSearch(marginal, starts[:, ~latent])
    if not search.modes:
        return None
    centre = marginal.conditional(search.modes[0].law.centre[None])[0][0]
    marginal = replace(marginal, anchor=centre[latent])

    def weigh(mixture: Mixture, count: int) -> tuple[np.ndarray, np.ndarray]:
        points, log_weights = Nested(marginal, mixture).draw(count, generator)
        return points[:, ~latent], log_weights

    mixture, reached = adapt(weigh, search.mixture())
    if reached < _FAIR_EFFICIENCY:
        moved = Nested(replace(marginal, skewed=True), mixture)
        if (better := efficiency(moved.draw(_PILOT, generator)[1])) > _WORTH_MOVING * reached:
            return moved, better
    return Nested(marginal, mixture), reached
