"""The general family: it fits any program to the data, and checks that its posteriors exist."""

from typing import Any

import jax
import numpy as np

from jaxintegral._errors import DataError, ModelError, UnidentifiedError
from jaxintegral._families.base import Family, Sample, Setting
from jaxintegral._families.program_kernel import ProgramKernel, Tie
from jaxintegral._families.structure import find_linear
from jaxintegral._inference.batches import batched
from jaxintegral._inference.full_data import laplace, nuts_posterior
from jaxintegral._inference.importance import LogDensity, Posterior, Proposal, importance_posterior
from jaxintegral._inference.rays import open_direction
from jaxintegral._numerics import laws
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._numerics.compiling import compiled
from jaxintegral._numerics.slots import Slot, stack

_STARTS = 6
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


def _kernel_and_axes(setting: Setting) -> tuple[ProgramKernel, Axes]:
    model = setting.model
    ties = tuple(Tie(s.span.start, s.shape, repr(s.tie), s.tie) for s in model.sites if s.tie)
    tied = np.array([bool(s.tie) for s in model.sites for _ in np.ndindex(s.shape)], bool)
    axes = Axes.unbounded(np.where(tied, -np.inf, model.low), np.where(tied, np.inf, model.high))
    free = model.size - sum(tie.size - int(np.prod(tie.free_shape)) for tie in ties)

    governs, widened = np.zeros(free, bool), np.zeros(free, bool)
    if not model.proper:
        governs = axes.kind != IDENTITY
        if model.law is not None and setting.probe.slopes.shape[1] > 1:
            spread = 1 if isinstance(model.law, laws.LocationScale) else 0
            governs = setting.probe.slopes[:, spread].any(axis=0)
        governs = governs & ~tied & (governs.sum() <= _MOST_SPREADS)
        # A bounded mean is spread on a log scale, where it does not widen without limit.
        widened = ~governs & ~tied & (axes.kind == IDENTITY)
    arrangement = np.argsort(governs, kind="stable")
    pieces = [name for name, _, _ in model.functions.pieces if not name.startswith("deterministic")]
    kernel = ProgramKernel(
        width=model.size,
        size=setting.size,
        touched=model.y.size * 4 + setting.distinct.first.size * len(model.functions.jeffreys) * 8,
        law=model.law,
        functions=model.functions.only(*pieces),
        data_rows=model.y.size,
        ties=ties,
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


def _free(kernel: ProgramKernel, t: np.ndarray) -> np.ndarray:
    return np.asarray(kernel.untied(t)) if kernel.ties else t[list(kernel.arrangement)]


def _names_along(family: Family, direction: np.ndarray) -> str:
    kernel: Any = family.kernel
    labels = [
        family.model.labels[kernel.arrangement[k]] for k in np.flatnonzero(np.abs(direction) > 0.05)
    ]
    return ", ".join(labels)


@compiled(0)
def _some_rows(scheme: Any, stacked: Any) -> Any:
    return scheme.draw(Slot(stacked), np.uint64(0))


def _check_training_is_proper(setting: Setting, family: Family, origin: np.ndarray) -> None:
    """Counts at the end of their range are what makes a training posterior improper."""
    model, design = setting.model, setting.design
    assert design is not None
    rows = np.asarray(_some_rows(design.scheme, stack([design.constants])))
    density = batched(family.kernel, "log_free_training_density", family.constants, False)
    directions = np.concatenate(
        [np.eye(origin.size), setting.generator.normal(size=(8, origin.size))]
    )
    for ends in (model.floor, model.ceiling):
        y = np.broadcast_to(ends, model.y.shape)[setting.distinct.first[rows]]
        if not np.isfinite(y).all():
            continue

        def log_density(u: np.ndarray, y: np.ndarray = y) -> np.ndarray:
            return density(u, Sample(np.tile(y, (len(u), 1)), np.tile(rows, (len(u), 1))))

        if (direction := open_direction(log_density, origin, directions)) is not None:
            raise ModelError(
                f"Model {model.name!r}: the training posterior is improper. A minimal sample such "
                f"as {y.astype(int).tolist()} leaves {_names_along(family, direction)} without a "
                "bound, as separation does in a logistic regression. Declare the sites with "
                "`ji.Flat` and wrap the model in `ji.jeffreys`, or give them proper priors."
            )


def _refuse_improper(family: Family, direction: np.ndarray | None) -> Exception:
    cause = (
        "it has no mode"
        if direction is None
        else (
            f"it does not die away as {_names_along(family, direction)} runs to the end of its range"
        )
    )
    return UnidentifiedError(
        f"Model {family.model.name!r}: the posterior given the data is improper: {cause}. The data "
        "may be constant, separated or too few for this prior. Use `ji.jeffreys` or a proper prior."
    )


def _locate(
    setting: Setting, family: Family, log_density: LogDensity, origin: np.ndarray
) -> tuple[Proposal, list[Proposal]]:
    """Normal approximations at the mode with the most mass, and at any that rival it."""
    model, stacked = setting.model, jax.device_put(stack([family.constants]))
    sizes = np.repeat([1.0, 0.01, 3.0, 10.0], 8)[:, None]
    starts = np.concatenate(
        [origin[None], sizes * setting.generator.normal(size=(32, origin.size))]
    )
    starts = starts[np.isfinite(log_density(starts))]
    if not len(starts):
        raise DataError(
            f"Model {model.name!r} gives the data a density of zero at every parameter tried. "
            "They may lie outside its support."
        )
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _STARTS).astype(int))]
    found = [jax.device_get(laplace(family.kernel, stacked, start)) for start in starts]
    centres = np.stack([centre for centre, _, _ in found])
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(log_density(centres), nan=-np.inf, neginf=-np.inf)
        masses = heights + [np.log(np.diag(root)).sum() for _, root, _ in found]
    settled = np.array([ok for _, _, ok in found]) & np.isfinite(masses)
    best = int(np.argmax(np.where(settled, heights, -np.inf) if settled.any() else heights))
    centre, root, _ = found[best]
    if not model.proper:
        directions = np.concatenate([np.eye(origin.size), root.T, centres - starts])
        for point in (centre, starts[best]) if not settled[best] else (centre,):
            if (
                direction := open_direction(log_density, point, np.nan_to_num(directions))
            ) is not None:
                raise _refuse_improper(family, direction)
        if not settled[best] or np.any(np.diag(root) < 1e-13 * np.abs(centre)):
            raise _refuse_improper(family, None)
    if not settled[best]:
        return Proposal(starts[0], np.eye(origin.size)), []
    # A search that stalled on the slope of the same mode has no valley on its way there.
    between = centre + np.linspace(0.0, 1.0, 17)[:, None, None] * (np.nan_to_num(centres) - centre)
    valleys = np.nan_to_num(log_density(between.reshape(-1, origin.size)), nan=-np.inf)
    apart = valleys.reshape(17, -1).min(axis=0) < np.minimum(heights, heights[best]) - 1.0
    rivals = settled & apart & (masses > masses[best] - 6.0)
    return Proposal(centre, root), [Proposal(*found[k][:2]) for k in np.flatnonzero(rivals)]


def _fit(setting: Setting, family: Family, origin: np.ndarray) -> Posterior:
    kernel, generator = family.kernel, setting.generator
    log_density = batched(kernel, "log_joint", family.constants)
    near, modes = _locate(setting, family, log_density, origin)
    posterior = None
    if setting.model.proper:  # only the constant is needed, and this compiles less
        posterior = importance_posterior(
            log_density, near.centre, near.root, setting.points, generator
        )
    if posterior is None or posterior.doubts:
        stacked = jax.device_put(stack([family.constants]))
        posterior = nuts_posterior(kernel, stacked, log_density, near, setting.points, generator)
    covered = near.fitted(posterior.points, posterior.weights)
    reach = 4.0 + np.sqrt(origin.size)
    if any(np.linalg.norm(covered.standardised(mode.centre[None])) > reach for mode in modes):
        posterior.doubts.append(
            "its posterior has several separate modes and only one was integrated; if labels can "
            "be switched, order them with `constraints.ordered_vector`"
        )
    posterior.points = batched(kernel, "tied", family.constants, False)(posterior.points)[0]
    return posterior


def _heavy_tail_doubts(setting: Setting) -> list[str]:
    """Under Cauchy-like errors a minimal sample's posterior has long, thin necks, where the scale
    is small and one row is an outlier. Short runs never enter them, so no drift shows it."""
    probe, law, design = setting.probe, setting.model.law, setting.design
    if law is None or law.name not in ("cauchy", "student") or design is None or not design.minimal:
        return []
    free = probe.slopes.any(axis=(0, 2))
    heavy = law.name == "cauchy" or (not free[2] and probe.values[:, 2].min() < 2.5)
    if not (heavy and free[0] and probe.slopes[:, 1, setting.model.improper].any()):
        return []
    return [
        "its errors are too heavy-tailed for NUTS on a minimal training sample, which can bias its "
        f"log evidence by about 0.1; train it on more rows with `ji.TrainingSampler(size={design.scheme.size + 2})`"
    ]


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


def build(setting: Setting) -> Family:
    """The family of a proper model, or of an improper one that NUTS trains."""
    family = unfitted(setting)
    model, axes, constants, kernel = family.model, family.axes, family.constants, family.kernel
    assert isinstance(kernel, ProgramKernel)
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
        _check_training_is_proper(setting, family, origin)
    posterior = _fit(setting, family, origin)
    if model.proper:
        family.posterior = posterior
        return family
    posterior.doubts += _heavy_tail_doubts(setting)
    family.adopt(posterior, setting.generator, setting.points)
    middle = posterior.quantiles(np.array([0.5]))[0]
    constants["start"] = _free(kernel, middle)
    constants["start_spread"] = np.abs(
        _free(kernel, posterior.quantiles(np.array([0.99]))[0]) - constants["start"]
    )
    constants["inner_steps"] = np.int32(4 * (3 + model.size // 2))
    return family
