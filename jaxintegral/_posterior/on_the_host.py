"""Integrate a log density that only the host can evaluate, and that has no derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from jaxintegral._posterior.hub import HubWarp
from jaxintegral._posterior.importance import Direct, Draws, Posterior, pool_variance
from jaxintegral._posterior.proposals import (
    Mixture,
    Student,
    adapt,
    displaces,
    efficiency,
    flattened,
)
from jaxintegral._posterior.rounding import LogDensity
from jaxintegral._posterior.warp import Warp
from jaxintegral._reading.model import Model

_STEP = 0.02  # of differences, in units that make the posterior about as wide as one
_WORK = 2**30  # numbers that the integration may touch, before it settles for fewer points
FIRST_POINTS, _MOST_POINTS = 4096, 2**18
_GOOD_EFFICIENCY = 0.7  # above which a warp is not worth its pilot
_FAIR_EFFICIENCY, _MOST_WARPS = 0.55, 4
_SHARES = np.array([0.8, 0.2])


@dataclass(frozen=True)
class Effort:
    tol: float
    generator: np.random.Generator


def normal_approximation(
    log_density: LogDensity, centre: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and a root of the covariance there, by differences along the columns of a guess."""
    width = centre.size
    steps = _STEP * np.concatenate([np.eye(width), -np.eye(width)])

    def slopes(points: np.ndarray) -> np.ndarray:
        heights = log_density(centre + (points[:, None] + steps).reshape(-1, width) @ root.T)
        heights = np.maximum(np.nan_to_num(heights, nan=-np.inf), -1e100).reshape(
            len(points), 2, width
        )
        return np.column_stack(
            [heights.mean(axis=(1, 2)), (heights[:, 0] - heights[:, 1]) / (2 * _STEP)]
        )

    def falling(point: np.ndarray) -> tuple[float, np.ndarray]:
        negated = -slopes(point[None])[0]
        return negated[0], negated[1:]

    options = {"maxiter": 200, "gtol": 1e-2, "ftol": 1e-12}
    mode = optimize.minimize(
        falling, np.zeros(width), jac=True, method="L-BFGS-B", options=options
    ).x
    around = slopes(mode + steps)[:, 1:]
    curvature = (around[width:] - around[:width]) / (2 * _STEP)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return centre + root @ mode, root @ vectors / np.sqrt(np.maximum(np.abs(values), 0.04))


@dataclass(frozen=True)
class _Warped:
    """Importance sampling from a mixture whose points pass through a warp."""

    mixture: Mixture
    warp: Warp | HubWarp
    # What to keep of the points, and their log density, from one pass over the data.
    target: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        standard = self.mixture.draw(count, generator)
        points, log_jacobian = self.warp(standard)
        points, log_density = self.target(points)
        log_weights = log_density + log_jacobian - self.mixture.log_density(standard)
        return points, np.where(log_weights < np.inf, log_weights, -np.inf)


def _rewarped(sampler: _Warped, points: np.ndarray, weights: np.ndarray) -> _Warped | None:
    """Fitted to a pilot. Far out in a margin its correlations fade, so one component has none."""
    if (warp := Warp.of(points, weights)) is None:
        return None
    apart = Student(np.zeros(points.shape[1]), np.eye(points.shape[1]))
    components = apart.fitted(warp.inverse(points), weights), apart
    return replace(sampler, mixture=Mixture(components, _SHARES), warp=warp)


def adapted(
    log_density: LogDensity, modes: list[Student], generator: np.random.Generator
) -> _Warped:
    """A mixture fitted to the density, behind a warp if that does better.

    A pilot knows little of the tails that it misses, so each warp serves to find the next.
    """
    plain, reached = Direct(log_density, Mixture.even(modes)).adapted(generator)
    best = _Warped(plain.mixture, Warp.identity(plain.mixture.width), lambda t: (t, log_density(t)))
    if reached > _GOOD_EFFICIENCY or len(modes) > 1:  # a warp would merge them
        return best
    sampler, highest = best, 0.0
    for warps in range(_MOST_WARPS + 1):
        points, log_weights = sampler.draw(FIRST_POINTS, generator)
        reached = efficiency(log_weights)
        if displaces(reached, highest):
            best, highest = sampler, reached
        if warps and reached > _FAIR_EFFICIENCY:
            return best
        if not reached or not (onward := _rewarped(sampler, points, flattened(log_weights))):
            break
        sampler = onward
    mixture, improved = adapt(
        lambda trial, count: replace(best, mixture=trial).draw(count, generator), best.mixture
    )
    return replace(best, mixture=mixture) if improved > 2 * highest else best


def around_a_hub(
    log_density: LogDensity, mode: Student, hub: int, generator: np.random.Generator
) -> _Warped | None:
    """The sampler, if the other coordinates prove nearly independent given that one."""
    if (warp := HubWarp.of(log_density, mode, hub)) is None:
        return None
    width = mode.centre.size
    apart = Mixture.single(Student(np.zeros(width), np.eye(width)))
    sampler = _Warped(apart, warp, lambda t: (t, log_density(t)))
    return sampler if efficiency(sampler.draw(1024, generator)[1]) > _FAIR_EFFICIENCY else None


def integrate(sampler: _Warped, model: Model, effort: Effort, cost: int) -> Posterior:
    """Importance sampling, doubled until its error is a minor part of `tol` or too costly."""
    count = FIRST_POINTS if cost * FIRST_POINTS < _WORK else FIRST_POINTS // 2
    generator = effort.generator
    draws = Draws.of(sampler, count, generator)
    while True:
        posterior, done = draws.posterior(), len(draws.points)
        variance = posterior.error**2 + pool_variance(model, posterior.ess)
        enough = variance < 0.3 * effort.tol**2 and posterior.ess > FIRST_POINTS / 4
        if enough or done >= _MOST_POINTS or done * cost > _WORK:
            return posterior
        for _ in range(done // count):
            draws = draws.joined(Draws.of(sampler, count, generator))
