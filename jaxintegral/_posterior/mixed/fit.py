"""The default posterior of a mixed model given the data, with its effects integrated out."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from jaxintegral._errors import DataError
from jaxintegral._numerics.leverage import far_rows
from jaxintegral._posterior.importance import Direct, Draws, Posterior, pool_variance
from jaxintegral._posterior.mixed.hub import HubWarp
from jaxintegral._posterior.mixed.linear import LinearLikelihood
from jaxintegral._posterior.mixed.quadrature import QuadratureLikelihood
from jaxintegral._posterior.mixed.warp import Warp
from jaxintegral._posterior.proposals import (
    Mixture,
    Student,
    adapt,
    displaces,
    efficiency,
    flattened,
)
from jaxintegral._posterior.rounding import LogDensity
from jaxintegral._predictor.scales import Scales
from jaxintegral._predictor.structure import Predictor

_STARTS = 128
_STEP = 0.02  # of differences, in units that make the posterior about as wide as one
_WORK = 2**30  # numbers that the integration may touch, before it settles for fewer points
_FIRST_POINTS, _MOST_POINTS = 4096, 2**18
_GOOD_EFFICIENCY = 0.7  # above which a warp is not worth its pilot
_FAIR_EFFICIENCY, _MOST_WARPS = 0.55, 4
_FEWEST_FOR_A_HUB = 4  # coordinates; fewer are adapted sooner than tabulated
_SHARES = np.array([0.8, 0.2])
_NO_NOISE = 1e-6  # of the spread of the data


@dataclass(frozen=True)
class Effort:
    tol: float
    generator: np.random.Generator


def _normal_approximation(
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


def _adapted(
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
        points, log_weights = sampler.draw(_FIRST_POINTS, generator)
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


def _around_a_hub(
    log_density: LogDensity, mode: Student, hub: int, generator: np.random.Generator
) -> _Warped | None:
    """The sampler, if the other coordinates prove nearly independent given that one."""
    if (warp := HubWarp.of(log_density, mode, hub)) is None:
        return None
    width = mode.centre.size
    apart = Mixture.single(Student(np.zeros(width), np.eye(width)))
    sampler = _Warped(apart, warp, lambda t: (t, log_density(t)))
    return sampler if efficiency(sampler.draw(1024, generator)[1]) > _FAIR_EFFICIENCY else None


def _integrate(sampler: _Warped, predictor: Predictor, effort: Effort, cost: int) -> Posterior:
    """Importance sampling, doubled until its error is a minor part of `tol` or too costly."""
    count = _FIRST_POINTS if cost * _FIRST_POINTS < _WORK else _FIRST_POINTS // 2
    generator = effort.generator
    draws = Draws.of(sampler, count, generator)
    while True:
        posterior, done = draws.posterior(), len(draws.points)
        variance = posterior.error**2 + pool_variance(predictor.model, posterior.ess)
        enough = variance < 0.3 * effort.tol**2 and posterior.ess > _FIRST_POINTS / 4
        if enough or done >= _MOST_POINTS or done * cost > _WORK:
            return posterior
        for _ in range(done // count):
            draws = draws.joined(Draws.of(sampler, count, generator))


def _log_scale_priors(predictor: Predictor, scales: Scales, t: np.ndarray) -> np.ndarray:
    """The improper part of the prior of v. A pivotal one is flat."""
    if scales.pivotal:
        return np.zeros(len(t))
    return predictor.governing.priors(t[:, : predictor.width]).improper


def fit_linear(
    likelihood: LinearLikelihood, predictor: Predictor, scales: Scales, effort: Effort
) -> tuple[Posterior, LogDensity]:
    """The coefficients are integrated out too, and then drawn given each value of v.

    The improper part of the prior comes with it.
    """
    generator = effort.generator

    def log_prior(v: np.ndarray) -> np.ndarray:
        priors = predictor.governing.priors(v)
        return priors.proper + (0.0 if scales.pivotal else priors.improper)

    def log_density(v: np.ndarray) -> np.ndarray:
        return np.nan_to_num(likelihood.log_marginal(v) + log_prior(v), nan=-np.inf, neginf=-np.inf)

    exact_fit = DataError(
        f"Model {predictor.model.name!r}: the posterior is improper, because the model with its "
        "effects fits the data exactly. Nothing is left to estimate the noise scale."
    )
    if (
        scales.has_noise
        and likelihood.spread <= 64 * np.finfo(float).eps * np.abs(predictor.model.y).max()
    ):
        raise exact_fit
    base, rows = predictor.governing.parts(scales.base), np.arange(predictor.model.y.size)
    loadings = np.abs(predictor.effects.loadings(scales.steps, rows)).max(axis=(1, 2))
    sizes = np.append(base.log_noise[: int(scales.has_noise)], np.log(loadings))
    wanted = (
        np.log(likelihood.spread or 1.0)
        - sizes
        + generator.normal(-1.0, 1.5, (_STARTS, sizes.size))
    )
    starts = np.tile(scales.base, (_STARTS, 1))
    starts[:, scales.coordinates] += wanted @ np.linalg.inv(scales.gains).T
    starts = predictor.governing.with_proper_drawn(starts, generator)
    # Proper coefficients may be in any units, and their prior shows which.
    unbounded = predictor.axes.kind[: predictor.width] == 0
    units = np.where(unbounded, np.abs(starts - np.median(starts, axis=0)).mean(axis=0), 1.0)
    centre, root = starts[np.argmax(log_density(starts))], np.diag(units / 2)
    for _ in range(2):
        centre, root = _normal_approximation(log_density, centre, root)
    if scales.has_noise and predictor.governing.parts(centre).log_noise[0] < np.log(
        _NO_NOISE * likelihood.spread
    ):
        raise exact_fit

    def with_coefficients(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, log_marginal = likelihood.with_coefficients(v, generator)
        return points, log_marginal + log_prior(v)

    sampler = None
    if scales.has_noise and centre.size >= _FEWEST_FOR_A_HUB:
        sampler = _around_a_hub(
            log_density, Student(centre, root), scales.coordinates[0], generator
        )
    sampler = sampler or _adapted(log_density, [Student(centre, 1.2 * root)], generator)
    sampler = replace(sampler, target=with_coefficients)
    posterior = _integrate(sampler, predictor, effort, likelihood.cost)
    return posterior, functools.partial(_log_scale_priors, predictor, scales)


def _as_if_normal(
    predictor: Predictor, scales: Scales, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A start and a root for steps in the data's own units, from exact rows with normal errors."""
    rough = fit_linear(LinearLikelihood(predictor), predictor, scales, Effort(1.0, generator))[0]
    points = rough.resample(generator, _FIRST_POINTS)
    spreads = points.std(axis=0)
    correlations = np.atleast_2d(np.corrcoef(points.T)) + 1e-10 * np.eye(spreads.size)
    return np.median(points, axis=0), spreads[:, None] * np.linalg.cholesky(correlations)


def _laplace_mode(
    likelihood: QuadratureLikelihood,
    predictor: Predictor,
    scales: Scales,
    generator: np.random.Generator,
) -> Student:
    base = scales.base

    def approximate(t: np.ndarray) -> np.ndarray:
        log_prior = predictor.governing.priors(t[:, : base.size]).proper
        log_prior = log_prior + likelihood.log_jeffreys(t) + _log_scale_priors(predictor, scales, t)
        return np.nan_to_num(likelihood.log_laplace(t) + log_prior, nan=-np.inf, neginf=-np.inf)

    if predictor.model.law.has_scale:
        centre, root = _as_if_normal(predictor, scales, generator)
    else:
        drawn = predictor.governing.with_proper_drawn(np.tile(base, (_STARTS // 4, 1)), generator)
        v = np.vstack([drawn, base])
        beta, steps = likelihood.rough_coefficients(base)
        starts = np.hstack([v, np.tile(beta, (len(v), 1))])
        centre, root = starts[np.argmax(approximate(starts))], np.eye(starts.shape[1]) / 2
        root[base.size :, base.size :] = steps / 2
    for _ in range(2):
        centre, root = _normal_approximation(approximate, centre, root)
    return Student(centre, root)


def fit_by_quadrature(
    likelihood: QuadratureLikelihood, predictor: Predictor, scales: Scales, effort: Effort
) -> tuple[Posterior, LogDensity]:
    """Around the modes of the Laplace approximation, weighted by the accurate likelihood.

    The improper part of the prior comes with it.
    """
    generator = effort.generator

    def log_improper_prior(t: np.ndarray) -> np.ndarray:
        return likelihood.log_jeffreys(t) + _log_scale_priors(predictor, scales, t)

    def log_density(t: np.ndarray) -> np.ndarray:
        proper = predictor.governing.priors(t[:, : predictor.width]).proper
        total = likelihood.log_likelihood(t) + proper + log_improper_prior(t)
        return np.where(np.isnan(total), -np.inf, total)

    modes = [_laplace_mode(likelihood, predictor, scales, generator)]
    likelihood.confirm(modes[0].centre)
    far = far_rows(predictor.design, likelihood.sizes_by_class)
    if far.any() and not predictor.model.law.has_scale:
        modes.append(_laplace_mode(likelihood.without(far), predictor, scales, generator))
    centre, root = modes[0].centre, modes[0].root
    around = centre + generator.normal(size=(23, centre.size)) @ root.T
    likelihood.prepare(np.vstack([centre, around]))
    sampler = _adapted(log_density, modes, generator)
    posterior = _integrate(sampler, predictor, effort, 2 * likelihood.cost)
    posterior.doubts += likelihood.doubts
    return posterior, log_improper_prior
