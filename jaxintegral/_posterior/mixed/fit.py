"""The default posterior of a mixed model given the data, with its effects integrated out."""

import functools
from dataclasses import replace

import numpy as np

from jaxintegral._errors import DataError
from jaxintegral._numerics.leverage import far_rows
from jaxintegral._posterior.importance import Posterior
from jaxintegral._posterior.mixed.linear import LinearLikelihood
from jaxintegral._posterior.mixed.quadrature import QuadratureLikelihood
from jaxintegral._posterior.on_the_host import (
    FIRST_POINTS,
    Effort,
    adapted,
    around_a_hub,
    integrate,
    normal_approximation,
)
from jaxintegral._posterior.proposals import (
    Student,
)
from jaxintegral._posterior.rounding import LogDensity
from jaxintegral._predictor.scales import Scales
from jaxintegral._predictor.structure import Predictor

_STARTS = 128
_FEWEST_FOR_A_HUB = 4  # coordinates; fewer are adapted sooner than tabulated
_NO_NOISE = 1e-6  # of the spread of the data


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
        centre, root = normal_approximation(log_density, centre, root)
    if scales.has_noise and predictor.governing.parts(centre).log_noise[0] < np.log(
        _NO_NOISE * likelihood.spread
    ):
        raise exact_fit

    def with_coefficients(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, log_marginal = likelihood.with_coefficients(v, generator)
        return points, log_marginal + log_prior(v)

    sampler = None
    if scales.has_noise and centre.size >= _FEWEST_FOR_A_HUB:
        sampler = around_a_hub(log_density, Student(centre, root), scales.coordinates[0], generator)
    sampler = sampler or adapted(log_density, [Student(centre, 1.2 * root)], generator)
    sampler = replace(sampler, target=with_coefficients)
    posterior = integrate(sampler, predictor.model, effort, likelihood.cost)
    return posterior, functools.partial(_log_scale_priors, predictor, scales)


def _as_if_normal(
    predictor: Predictor, scales: Scales, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A start and a root for steps in the data's own units, from exact rows with normal errors."""
    rough = fit_linear(LinearLikelihood(predictor), predictor, scales, Effort(1.0, generator))[0]
    points = rough.resample(generator, FIRST_POINTS)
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
        centre, root = normal_approximation(approximate, centre, root)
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
    sampler = adapted(log_density, modes, generator)
    posterior = integrate(sampler, predictor.model, effort, 2 * likelihood.cost)
    posterior.doubts += likelihood.doubts
    return posterior, log_improper_prior
