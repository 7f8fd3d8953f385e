"""Recognise rows with a linear predictor, and fit them to the real data."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxintegral._effects.reading import EffectsModel
from jaxintegral._errors import ModelError, counted
from jaxintegral._families import program
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.predictor.building import constants_for, guided_kernel, scaled_kernel
from jaxintegral._families.predictor.kernel import PredictorKernel
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._numerics.leverage import far_rows
from jaxintegral._posterior.counts import CountRegression, Counts
from jaxintegral._posterior.importance import Posterior, importance_posterior
from jaxintegral._posterior.mixed.fit import fit_by_quadrature, fit_linear
from jaxintegral._posterior.mixed.linear import LinearLikelihood
from jaxintegral._posterior.mixed.quadrature import QuadratureLikelihood
from jaxintegral._posterior.on_the_host import Effort
from jaxintegral._posterior.proposals import Student
from jaxintegral._predictor.plan import EffectsDesign
from jaxintegral._predictor.structure import OR_PROPER, Predictor

LogPrior = Callable[[np.ndarray], np.ndarray]
_CONFIRMED_LEVELS = np.array([0.5, 0.01, 0.99])


@dataclass(kw_only=True)
class PredictorFamily(Family):
    """Its posterior was fitted under `log_improper_prior`, whose constant may be its own."""

    predictor: Predictor
    log_improper_prior: LogPrior

    def log_pooled_prior(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.log_improper_prior(t)

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        proper = self.predictor.governing.priors(t[:, : self.predictor.width]).proper
        return proper + self.log_pooled_prior(t)

    def why_training_fails(self) -> str:
        trained = self.predictor.governing.trained
        if self.model.law.has_scale or not trained.any():
            return super().why_training_fails()
        return (
            f"they are improper, for they do not die away as "
            f"{self.predictor.label(int(trained.argmax()))} runs to an extreme. Give that site a "
            "proper prior with light tails, such as a lognormal"
        )


@dataclass(kw_only=True)
class EffectsFamily(PredictorFamily):
    """The likelihood of the real data lives on the host, with the effects integrated out."""

    model: EffectsModel
    likelihood: LinearLikelihood | QuadratureLikelihood

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.likelihood.log_likelihood(t)

    def named(
        self, points: np.ndarray, given_data: bool, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        count = sum(map(math.prod, self.model.effects.shapes.values()))
        if given_data:
            standard = self.likelihood.draw_effects(self.axes.working(points), count, generator)
        else:
            standard = generator.normal(size=(len(points), count))
        return self.model.named_with(points, standard)

    def predictors(self, points: np.ndarray, count: int) -> np.ndarray:
        """For each declared point, what a few rows draw on the scale of their linear predictor."""
        predictor, rows = self.predictor, np.linspace(0, self.model.y.size - 1, count).astype(int)
        classes = predictor.probe.classes.of(rows)
        parts = predictor.governing.parts(self.axes.working(points)[:, : predictor.width])
        loadings = predictor.effects.loadings(parts.factors, rows)
        shapes = predictor.shapes(parts, classes)
        known = parts.known @ predictor.known_design[classes].T
        middle, noise = self.model.law.predictor(self.model.law.with_predictor(shapes, known))
        spread = np.hypot(np.linalg.norm(loadings, axis=2), noise)
        return middle + spread * np.random.default_rng(0).normal(size=(len(points), 1))

    def prior_draws(self, centre: np.ndarray, count: int) -> np.ndarray:
        t, governing = np.tile(self.axes.working(centre), (count, 1)), self.predictor.governing
        v = t[:, : governing.width]
        v[:] = governing.with_proper_drawn(v, np.random.default_rng(0))
        return self.axes.declared(t)


def _describe(predictor: Predictor, kernel: PredictorKernel) -> str:
    law, coefficients = kernel.law, counted(predictor.design.shape[1], "coefficient")
    if predictor.has_effects:
        terms = counted(len(predictor.effects.terms or predictor.effects.shapes), "term")
        form = f"mixed model with {coefficients} and {terms} of effects"
    elif kernel.moving:
        form = f"rows with {coefficients} and a dispersion"
    else:
        prior = "a flat prior" if predictor.jeffreys == "none" else "Jeffreys' prior"
        form = f"regression with a {kernel.link.name} link under {prior}"
    return f"{'exact' if kernel.exact else 'resampling'}: {law.name} {form}"


def _with_effects(setting: Setting, design: EffectsDesign) -> Family:
    predictor, scales = design.predictor, design.scales
    effort = Effort(setting.tol, setting.generator)
    likelihood: LinearLikelihood | QuadratureLikelihood
    with np.errstate(all="ignore"):
        if setting.model.law.has_normal_errors and setting.model.trains_as_written:
            likelihood = LinearLikelihood(predictor)
            posterior, log_prior = fit_linear(likelihood, predictor, scales, effort)
        else:
            likelihood = QuadratureLikelihood(predictor, setting.generator)
            posterior, log_prior = fit_by_quadrature(likelihood, predictor, scales, effort)
        if setting.model.law.has_scale:
            chosen = scaled_kernel(setting, predictor, scales)
        else:
            guided = guided_kernel(setting, predictor, posterior)
            assert guided is not None  # no coordinate of v is improper
            chosen = guided
    if not predictor.holds_at(posterior.quantiles(_CONFIRMED_LEVELS)):
        raise predictor.refusal("its predictor bends where its posterior lies. " + OR_PROPER)
    assert isinstance(setting.model, EffectsModel)
    family = EffectsFamily(
        model=setting.model,
        axes=predictor.axes,
        kernel=chosen[0],
        constants=constants_for(setting, predictor, *chosen, scales.base),
        description=_describe(predictor, chosen[0]),
        predictor=predictor,
        log_improper_prior=log_prior,
        likelihood=likelihood,
    )
    family.adopt(posterior, setting.generator, setting.points)
    return family


def _fit_counts(
    setting: Setting, predictor: Predictor, law: Canonical
) -> tuple[Posterior, LogPrior]:
    """On the host, which spares a regression of counts its longest compilation."""
    model, classes = setting.model, setting.probe.classes
    sizes = predictor.trials * model.training_rows_in(classes)
    tried, trials = sizes > 0, 1.0 if model.trials is None else model.trials
    counts = Counts(law, predictor.link, classes.totals(model.y)[tried], sizes[tried])
    design = predictor.design[tried]
    rows = CountRegression(counts, design, predictor.offset[tried], far_rows(design, counts.sizes))
    with np.errstate(all="ignore"):
        fits = rows.fits()
    modes = [Student(fit.mode, fit.student.root) for fit in fits]
    posterior = importance_posterior(
        lambda t: rows.log_posterior(t, fits[0]), modes, setting.points, setting.generator
    )
    posterior.log_marginal += law.log_base_measure(model.y, trials, 0.0)
    return posterior, lambda t: rows.log_prior(t, fits[0])


def _fit(setting: Setting, predictor: Predictor) -> tuple[Posterior, LogPrior]:
    model, axes = setting.model, predictor.axes
    if isinstance(model.law, Canonical) and not predictor.width and model.trains_as_written:
        return _fit_counts(setting, predictor, model.law)

    def log_improper_prior(t: np.ndarray) -> np.ndarray:
        whole = model.log_prior(axes.declared(t)) + axes.log_slopes(t).sum(axis=-1)
        return whole - predictor.governing.priors(t[:, : predictor.width]).proper

    plain, start = program.unfitted(setting), setting.probe.point[None]
    return program.posterior_of(setting, plain, axes, start), log_improper_prior


def _can_train(setting: Setting, predictor: Predictor) -> bool:
    """Whether the guided kernel has the formulas for these priors and this many rows."""
    model, design, trained = setting.model, setting.design, predictor.governing.trained
    assert design is not None
    law, count = model.law, predictor.design.shape[1]
    spare = setting.size - count
    if not count or design.least != setting.size or model.y.size < model.improper.sum():
        return False
    if spare not in (0, 1) or (spare and isinstance(law, Canonical)) or trained.sum() > spare:
        return False
    if not (trained.all() or model.functions.has("draw_prior")):
        return False
    if law.has_trials and (0 in predictor.governing.moving or model.trials is None):
        return False
    if predictor.jeffreys != "all":
        return True
    # With an intercept, every coupling is the orthogonal one in sheared coordinates.
    basis = np.linalg.qr(predictor.design)[0]
    has_intercept = np.allclose(basis @ basis.sum(axis=0), 1.0)
    orthogonal = has_intercept or predictor.coupling == law.mean_coupling
    return law.mean_coupling is not None and orthogonal


def recognise(setting: Setting) -> Family | None:
    """The family, if the flat sites enter one parameter linearly. Pivots serve scales better."""
    if isinstance(setting.design, EffectsDesign):
        return _with_effects(setting, setting.design)
    if setting.model.law.has_scale:
        return None
    try:
        predictor = Predictor(setting.probe)
    except ModelError:
        return None
    if not _can_train(setting, predictor):
        return None
    posterior, log_prior = _fit(setting, predictor)
    # A program may agree far and wide, yet differ just where the posterior lies.
    around = posterior.quantiles(_CONFIRMED_LEVELS)
    if not predictor.holds_at(around):
        return None
    chosen = guided_kernel(setting, predictor, posterior)
    if chosen is None:
        return None
    family = PredictorFamily(
        model=setting.model,
        axes=predictor.axes,
        kernel=chosen[0],
        constants=constants_for(setting, predictor, *chosen, around[0, : predictor.width]),
        description=_describe(predictor, chosen[0]),
        fitted_as_written=True,
        holds_at=predictor.holds_at,
        predictor=predictor,
        log_improper_prior=log_prior,
    )
    family.adopt(posterior, setting.generator, setting.points)
    return family
