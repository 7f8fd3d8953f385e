"""The family of a model with latent effects."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxintegral._effects.counts import CountLikelihood
from jaxintegral._effects.fit import fit_counts, fit_linear, log_jeffreys
from jaxintegral._effects.kernel import CountKernel, MixedConstants, MixedKernel
from jaxintegral._effects.linear import LinearLikelihood
from jaxintegral._effects.mixed import Mixed
from jaxintegral._effects.normal_kernels import ExactKernel, ResampledKernel, ScaleGuide
from jaxintegral._effects.plan import plan_design
from jaxintegral._effects.scales import Scales, find_scales
from jaxintegral._errors import counted
from jaxintegral._families.base import Family, PosteriorPool, Setting
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.axes import LOGIT
from jaxintegral._numerics.slots import Table
from jaxintegral._reading.probing import Probe
from jaxintegral._reading.rows import RowClasses

_ROUNDS = 4


@dataclass(kw_only=True)
class MixedFamily(Family):
    """The likelihood of the real data lives on the host; only training is compiled."""

    mixed: Mixed
    likelihood: LinearLikelihood | CountLikelihood

    def log_improper_prior(self, t: np.ndarray) -> np.ndarray:
        if isinstance(self.likelihood, CountLikelihood):
            return log_jeffreys(self.mixed, self.likelihood, t)
        if self.kernel.exact:
            return np.zeros(len(t))
        return self.mixed.priors(t[:, : self.mixed.width]).improper

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        return self.mixed.priors(t[:, : self.mixed.width]).proper + self.log_improper_prior(t)

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.likelihood.log_likelihood(t)

    def lengthen_inner_runs(self) -> bool:
        if self.kernel.exact:
            return False
        guide = replace(self.constants.scales, rounds=2 * self.constants.scales.rounds)
        self.constants = replace(self.constants, scales=guide)
        return True

    def named(
        self, points: np.ndarray, given_data: bool, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        count = sum(map(math.prod, self.mixed.effects.shapes.values()))
        if given_data:
            standard = self.likelihood.draw_effects(self.axes.working(points), count, generator)
        else:
            standard = generator.normal(size=(len(points), count))
        return self.mixed.model.named_with(points, standard)

    def predictors(self, points: np.ndarray, count: int) -> np.ndarray:
        """For each declared point, what a few rows draw on the scale of their linear predictor."""
        mixed, t, generator = self.mixed, self.axes.working(points), np.random.default_rng(0)
        rows = np.linspace(0, self.model.y.size - 1, count).astype(int)
        own, parts = mixed.probe.classes.of(rows), mixed.parts(t[:, : mixed.width])
        loadings = np.linalg.norm(
            np.tensordot(parts.factors, mixed.effects.weights[rows], (1, 2)), axis=2
        )
        assert self.model.law is not None
        noise = self.model.law.predictor(tuple(mixed.probe.values[0]))[1]
        if mixed.normal:
            noise = np.exp(parts.log_noise[:, None] + mixed.dispersion[own])
        scatter = np.hypot(loadings, noise) * generator.normal(size=(len(t), 1))
        return parts.known @ mixed.known_design[own].T + scatter

    def prior_draws(self, centre: np.ndarray, count: int) -> np.ndarray:
        t, width = np.tile(self.axes.working(centre), (count, 1)), self.mixed.width
        t[:, :width] = self.mixed.with_proper_drawn(t[:, :width], np.random.default_rng(0))
        return self.axes.declared(t)


def _kernel(setting: Setting, mixed: Mixed, scales: Scales) -> tuple[MixedKernel, Any, str]:
    """The kernel, its `scales`, and the name of its method."""
    law: Any = mixed.model.law
    shapes = mixed.width, *mixed.effects.weights.shape[1:]
    shared = mixed.model.size, setting.size, 0, law, mixed.functions, shapes
    if not mixed.normal:
        return CountKernel(*shared), None, "exact"
    noise = int(scales.coordinates[0]) if scales.has_noise else None
    if scales.pivotal:
        gain = scales.gains[0, 0] if scales.has_noise else 1.0
        return ExactKernel(*shared, noise, mixed.conditional), gain, "exact"
    moves = np.zeros((mixed.width, scales.coordinates.size))
    moves[scales.coordinates] = np.linalg.inv(scales.gains)
    ceiling = np.where(mixed.axes.kind[: mixed.width] == LOGIT, 0.0, np.inf)
    guide = ScaleGuide(moves, scales.steps, ceiling, np.int32(_ROUNDS))
    counts = scales.coordinates.size, scales.flat.size
    return ResampledKernel(*shared[:-1], (*shapes, *counts), noise), guide, "resampling"


def _build_family(setting: Setting, mixed: Mixed, scales: Scales, tol: float) -> MixedFamily:
    """The sampler that the priors allow, and the posterior given the data."""
    model, effects, rows = mixed.model, mixed.effects, setting.distinct.first
    kernel, own, method = _kernel(setting, mixed, scales)
    likelihood: LinearLikelihood | CountLikelihood
    with np.errstate(all="ignore"):
        if mixed.normal:
            likelihood = LinearLikelihood(mixed)
            posterior = fit_linear(setting, mixed, scales, likelihood, tol)
        else:
            likelihood = CountLikelihood(mixed, setting.generator)
            posterior = fit_counts(setting, mixed, scales, likelihood, tol)
    classes = mixed.probe.classes.of(rows)
    constants = MixedConstants(
        program=mixed.constants,
        offset=Table(mixed.offset[classes]),
        dispersion=Table(mixed.dispersion[classes]),
        design=Table(mixed.design[classes]),
        known_design=Table(mixed.known_design[classes]),
        elements=Table(effects.elements[rows].astype(np.int32)),
        weights=Table(effects.weights[rows]),
        active=np.ones(mixed.design.shape[1], bool),
        base=scales.base,
        scales=own,
    )
    sizes = counted(mixed.design.shape[1], "coefficient"), counted(len(effects.terms), "term")
    description = (
        f"{method}: {kernel.law.name} mixed model with {sizes[0]} and {sizes[1]} of effects"
    )
    family = MixedFamily(
        model,
        mixed.axes,
        kernel,
        constants,
        description,
        posterior,
        mixed=mixed,
        likelihood=likelihood,
    )
    points = posterior.resample(setting.generator, setting.points)
    tables = Table(points), Table(family.log_improper_prior(points))
    pool = PosteriorPool(*tables, np.int32(len(points)), posterior.log_marginal)
    family.constants = replace(constants, pool=pool)
    return family


class MixedPlan:
    """A model with latent effects, read as far as its training design."""

    def __init__(self, probe: Probe, distinct: RowClasses, options: Options) -> None:
        self._mixed = mixed = Mixed(probe)
        if options.sampler_for(mixed.model.name) != "auto":
            raise mixed.refusal("latent effects have samplers of their own. Leave `sampler` out.")
        if options.estimator == "monte_carlo":
            raise mixed.refusal(
                "the mean likelihood over prior draws is not available with latent effects. Leave "
                "`estimator` out, or use 'chib'."
            )
        self._scales, self._tol = find_scales(mixed), options.tol
        self.design = plan_design(mixed, self._scales, distinct)

    def family(self, setting: Setting) -> MixedFamily:
        return _build_family(setting, self._mixed, self._scales, self._tol)
