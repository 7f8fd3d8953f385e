"""Fit any program to the real data, and refuse it if a posterior does not exist."""

from typing import Any

import jax
import numpy as np

from jaxintegral._errors import DataError, ModelError, UnidentifiedError
from jaxintegral._families.base import Family, Sample, Setting
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.compiling import compiled
from jaxintegral._numerics.slots import select, stack
from jaxintegral._posterior.full_data import laplace, nuts_posterior
from jaxintegral._posterior.importance import LogDensity, Posterior, Proposal, importance_posterior
from jaxintegral._posterior.rays import open_direction

_STARTS = 6


def _names_along(family: Family, direction: np.ndarray) -> str:
    kernel: Any = family.kernel
    labels = [
        family.model.labels[kernel.arrangement[k]] for k in np.flatnonzero(np.abs(direction) > 0.05)
    ]
    return ", ".join(labels)


@compiled(0)
def _some_rows(scheme: Any, stacked: Any) -> Any:
    return scheme.draw(select(stacked), np.uint64(0))


def check_training_is_proper(setting: Setting, family: Family, origin: np.ndarray) -> None:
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
        else (f"it does not die away as {_names_along(family, direction)} runs to an extreme")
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


def fit_posterior(setting: Setting, family: Family, origin: np.ndarray) -> Posterior:
    """The default posterior given the data, searched for from `origin` and from random points."""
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
    if modes:
        posterior.check_reaches(near, np.stack([mode.centre for mode in modes]))
    posterior.points = batched(kernel, "constrain", family.constants, False)(posterior.points)[0]
    return posterior
