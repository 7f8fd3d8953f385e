"""The general family: what any program needs from its kernel, and the constants for it."""

from typing import Any

import numpy as np

from jaxintegral._errors import DataError
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.nuts import heavy_tails
from jaxintegral._families.nuts.fit import check_training_is_proper, fit_posterior
from jaxintegral._families.nuts.kernel import GeneralKernel, JointSite
from jaxintegral._families.structure import find_linear
from jaxintegral._numerics import laws
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._numerics.batches import batched
from jaxintegral._posterior.importance import Posterior

_MOST_SPREADS = 8
_BRANCHES = ("abs", "select_n", "max", "min")
_DENSITIES = ("prior", "parameters", "log_prob")


def _has_kink(jaxpr: Any) -> bool:
    """Whether an absolute value or a branch occurs outside the functions that JAX differentiates
    by its own rules, which are smooth."""
    return any(
        (eqn.primitive.name in _BRANCHES and eqn.outvars[0].aval.dtype.kind == "f")
        or (eqn.primitive.name == "jit" and _has_kink(eqn.params["jaxpr"].jaxpr))
        for eqn in jaxpr.eqns
    )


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
    several_scales = isinstance(law, laws.LocationScale) and spreads > 1
    plain = law is not None and model.improper.all()
    if plain and not several_scales and find_linear(setting.probe) is not None:
        return 1
    return max(3, min(spreads, 5) + 1)


def _kernel_and_axes(setting: Setting) -> tuple[GeneralKernel, Axes]:
    model = setting.model
    joint_sites = tuple(
        JointSite(s.span.start, s.shape, repr(s.joint_support), s.joint_support)
        for s in model.sites
        if s.joint_support
    )
    joint = np.array(
        [bool(s.joint_support) for s in model.sites for _ in np.ndindex(s.shape)], bool
    )
    axes = Axes.unbounded(np.where(joint, -np.inf, model.low), np.where(joint, np.inf, model.high))
    free = model.size - sum(site.size - int(np.prod(site.free_shape)) for site in joint_sites)

    governs, widened = np.zeros(free, bool), np.zeros(free, bool)
    if not model.proper:
        governs = axes.kind != IDENTITY
        if model.law is not None and setting.probe.slopes.shape[1] > 1:
            spread = 1 if isinstance(model.law, laws.LocationScale) else 0
            governs = setting.probe.slopes[:, spread].any(axis=0)
        governs = governs & ~joint & (governs.sum() <= _MOST_SPREADS)
        # A bounded mean is spread on a log scale, where it does not widen without limit.
        widened = ~governs & ~joint & (axes.kind == IDENTITY)
    arrangement = np.argsort(governs, kind="stable")
    pieces = [name for name, _, _ in model.functions.pieces if not name.startswith("deterministic")]
    kernel = GeneralKernel(
        width=model.size,
        size=setting.size,
        cost=model.y.size * 4 + setting.distinct.first.size * len(model.functions.jeffreys) * 8,
        law=model.law,
        functions=model.functions.only(*pieces),
        data_rows=model.y.size,
        joint_sites=joint_sites,
        arrangement=tuple(arrangement.tolist()),
        spreads=int(governs.sum()),
        widened=tuple(widened[arrangement].tolist()),
        kinks=any(
            _has_kink(staged.jaxpr)
            for name, staged, _ in model.functions.pieces
            if name in _DENSITIES
        ),
        normal_guide=_has_normal_guide(setting),
        starts=_starts(setting, int(governs.sum())),
    )
    return kernel, axes


def _free(kernel: GeneralKernel, t: np.ndarray) -> np.ndarray:
    return np.asarray(kernel.unconstrain(t)) if kernel.joint_sites else t[list(kernel.arrangement)]


def unfitted(setting: Setting) -> Family:
    """The general family, with the program's densities but no posterior yet."""
    model = setting.model
    kernel, axes = _kernel_and_axes(setting)
    constants = model.constants_for(*(name for name, _, _ in kernel.functions.pieces)) | {
        "y": model.y,
        "kind": axes.kind,
        "origin": axes.origin,
        "unit": axes.unit,
        "distinct_rows": setting.distinct.first,
        "distinct_counts": setting.distinct.counts,
    }
    description = (
        "prior: a proper model"
        if model.proper
        else "nuts: an inner run on each standardised training posterior"
    )
    return Family(model, axes, kernel, constants, description)


def build(setting: Setting, inner_runs: bool = True) -> Family:
    """The family of a proper model, or of an improper one that NUTS or the user trains."""
    family = unfitted(setting)
    model, axes, constants, kernel = family.model, family.axes, family.constants, family.kernel
    assert isinstance(kernel, GeneralKernel)
    if not model.size:
        value = float(batched(kernel, "log_likelihood", constants)(np.zeros((1, 0)))[0])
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
    origin = _free(kernel, axes.working(setting.probe.point))
    if not model.proper and model.functions.discrete:
        check_training_is_proper(setting, family, origin)
    posterior = fit_posterior(setting, family, origin)
    if model.proper:
        family.posterior = posterior
        return family
    family.adopt(posterior, setting.generator, setting.points)
    middle = posterior.quantiles(np.array([0.5]))[0]
    constants["start"] = _free(kernel, middle)
    constants["start_spread"] = np.abs(
        _free(kernel, posterior.quantiles(np.array([0.99]))[0]) - constants["start"]
    )
    if inner_runs:
        constants["inner_steps"] = np.int32(4 * (5 + model.size // 2))
        posterior.doubts += heavy_tails.doubts(setting, axes.declared(middle))
    return family
