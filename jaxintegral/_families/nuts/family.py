"""The general family: what any program needs from its kernel, and the constants for it."""

from dataclasses import replace

import numpy as np

from jaxintegral._errors import DataError
from jaxintegral._families import program
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.nuts import heavy_tails
from jaxintegral._families.nuts.kernel import NutsConstants, NutsKernel
from jaxintegral._families.nuts.propriety import check_training_is_proper
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._numerics.batches import batched
from jaxintegral._posterior.importance import Posterior
from jaxintegral._posterior.program import fit_posterior, free_points

_MOST_SPREADS = 8


def _has_normal_guide(setting: Setting) -> bool:
    """Whether an unnamed law lives on the whole line and has a finite mean and variance."""
    model, functions = setting.model, setting.model.functions
    if model.proper or not (functions.has("mean") and functions.has("variance")):
        return False
    if (
        functions.discrete
        or model.moving_support
        or np.isfinite([model.floor.max(), model.ceiling.min()]).any()
    ):
        return False
    sites = functions.sites(setting.probe.point)
    return all(
        np.isfinite(functions.call(k, model.constants, *sites)[0]).all()
        for k in ("mean", "variance")
    )


def _starts(setting: Setting, spreads: int) -> int:
    """One search for the mode is enough only where no two sources of information can conflict."""
    model, law = setting.model, setting.model.law
    if model.proper:
        return 0
    several_scales = law.has_scale and spreads > 1
    plain = law.has_parameters and model.improper.all()
    if plain and not several_scales and setting.linear is not None:
        return 1
    return max(3, min(spreads, 5) + 1)


def _kernel(setting: Setting, plain: program.ProgramKernel, axes: Axes) -> NutsKernel:
    model, joint = setting.model, setting.model.joint
    free = model.size - sum(site.size - int(np.prod(site.free_shape)) for site in plain.joint_sites)
    governs, widened = np.zeros(free, bool), np.zeros(free, bool)
    if not model.proper:
        governs = axes.kind != IDENTITY
        if model.law.has_parameters and setting.probe.slopes.shape[1] > 1:
            governs = setting.probe.slopes[:, model.law.dispersion].any(axis=0)
        governs = governs & ~joint & (governs.sum() <= _MOST_SPREADS)
        # A bounded mean is spread on a log scale, where it does not widen without limit.
        widened = ~governs & ~joint & (axes.kind == IDENTITY)
    arrangement = np.argsort(governs, kind="stable")
    sheared = np.zeros(free, bool)
    if model.law.has_scale and not (model.proper or model.improper.all() or setting.linear):
        sheared = widened & model.improper & setting.probe.slopes[:, 0].any(axis=0)
    return NutsKernel(
        **vars(plain),
        arrangement=tuple(arrangement.tolist()),
        spreads=int(governs.sum()),
        widened=tuple(widened[arrangement].tolist()),
        normal_guide=_has_normal_guide(setting),
        starts=_starts(setting, int(governs.sum())),
        sheared=tuple(np.flatnonzero(sheared[arrangement]).tolist()),
    )


def unfitted(setting: Setting) -> Family:
    """The general family, with the program's densities but no posterior yet."""
    plain = program.unfitted(setting)
    assert isinstance(plain.kernel, program.ProgramKernel)
    description = "nuts: an inner run on each standardised training posterior"
    return Family(
        plain.model,
        plain.axes,
        _kernel(setting, plain.kernel, plain.axes),
        NutsConstants(**vars(plain.constants)),
        plain.description if plain.model.proper else description,
    )


def build(setting: Setting, inner_runs: bool = True) -> Family:
    """The family of a proper model, or of an improper one that NUTS or the user trains."""
    family = unfitted(setting)
    model, axes, constants, kernel = family.model, family.axes, family.constants, family.kernel
    assert isinstance(kernel, NutsKernel)
    if not model.size:
        value = float(batched(kernel.log_likelihood, constants, kernel.cost)(np.zeros((1, 0)))[0])
        if not np.isfinite(value):
            raise DataError(f"Model {model.name!r} gives the data a density of zero.")
        family.description = "prior: a point hypothesis with no parameter"
        family.posterior = Posterior(np.zeros((1, 0)), np.ones(1), value, 0.0, np.inf)
        return family

    if model.y.size < model.improper.sum():
        raise DataError(
            f"Model {model.name!r}: the posterior is improper, because {model.y.size} rows are too "
            f"few for {model.improper.sum()} parameters. Add rows or remove parameters."
        )
    origin = free_points(kernel, axes.working(setting.probe.point)[None])[0]
    if not model.proper and model.functions.discrete:
        check_training_is_proper(setting, family, origin)
    posterior = fit_posterior(program.target_of(setting, family), origin)
    if model.proper:
        family.posterior = posterior
        family.description += f", integrated by {posterior.method}"
        if np.isfinite(gap := posterior.bridge[0] - posterior.log_marginal):
            error = np.hypot(posterior.bridge[1], posterior.error)
            family.description += f"; bridge sampling differs by {gap:.3f} ± {error:.3f}"
        return family
    family.adopt(posterior, setting.generator, setting.points)
    middle, high = posterior.quantiles(np.array([0.5, 0.99]))
    start, end = free_points(kernel, np.stack([middle, high]))
    reach = np.abs(end - start)
    steps = np.int32(4 * (5 + model.size // 2)) if inner_runs else None
    family.constants = replace(family.constants, start=start, start_spread=reach, inner_steps=steps)
    if inner_runs:
        posterior.doubts += heavy_tails.doubts(setting, axes.declared(middle))
    return family
