"""Compact sets, and draws of the default prior on them: the copies that anchor the chain."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._errors import ModelError
from jaxintegral._families.base import Family
from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.lattice import even_points
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import index_below, split, uniform
from jaxintegral._problem.cut_box import CutBox, Ends, tied_boxes
from jaxintegral._reading.hypothesis import Tied
from jaxintegral._reading.probing import Probe

_LINE_POINTS = 2048
FLAT_TILT = 1e-9
_LARGEST_EXPONENT = 600.0  # floating point ends at 709


def tilted(share: Numbers, low: Numbers, high: Numbers, tilt: Numbers, xp: ModuleType) -> Numbers:
    """Quantiles of the density exp(-tilt * s), where s runs from 0 at `low` to 1 at `high`."""
    return low - (high - low) * xp.log1p(share * xp.expm1(-tilt)) / tilt


@record
class Tilt:
    dense: Numbers  # the corner at which the prior is highest
    sparse: Numbers
    tilt: Numbers


@record
class Points:
    points: Table
    count: Numbers


@dataclass(frozen=True)
class TiltedBox:
    """Exact draws of a prior that is log-linear in the working coordinates."""

    width: int

    def draw(self, c: Tilt, key: Array) -> Array:
        tilt = jnp.maximum(c.tilt, FLAT_TILT)
        return tilted(uniform(split(key, self.width)), c.dense, c.sparse, tilt, jnp)


@dataclass(frozen=True)
class Pool:
    """Draws from evenly spread points that stand for any other prior on its box."""

    width: int

    def draw(self, c: Points, key: Array) -> Array:
        return c.points[index_below(key, c.count)]


@dataclass(frozen=True)
class Copy:
    """A model's default prior, restricted to a box."""

    low: np.ndarray  # in the declared coordinates
    high: np.ndarray
    sampler: TiltedBox | Pool
    constants: Tilt | Points
    ess: float = np.inf  # of the pool, where it is not a grid on a line
    tied: Mapping[str, Ends] = field(default_factory=dict)  # the sites that equalities compute

    @property
    def is_pooled(self) -> bool:
        return isinstance(self.sampler, Pool)


def _given_bounds(family: Family, name: str, bounds: Any) -> Ends:
    model = family.model
    subject = f"compact_sets[{model.name!r}][{name!r}]"
    tied = model.hypothesis.tied if model.hypothesis else {}
    site = next((site for site in model.sites if site.name == name), tied.get(name))
    if site is None:
        raise ModelError(f"{subject}: the model's sites are {[s.name for s in model.sites]}.")
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), site.shape).ravel() for end in bounds)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{subject} must be (low, high), each a number or of shape {site.shape}, "
            f"not {bounds!r}."
        ) from error
    if isinstance(site, Tied):
        has_room = (low < high) | ~site.matrix.any(axis=1)
    else:
        low, high = np.maximum(low, model.low[site.span]), np.minimum(high, model.high[site.span])
        has_room = low < high
    if not (np.all(has_room) and np.isfinite([low, high]).all()):
        raise ModelError(
            f"{subject} must be finite, have low < high and meet the support, but is {bounds!r}."
        )
    return low, high


def _close_open_ends(
    family: Family, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A user's box may touch the end of a support, which is infinitely far on a log scale.

    Such an end is moved in to where the prior's mass has died away.
    """
    if np.isfinite([low, high]).all():
        return low, high
    middle = family.quantiles(np.array([0.5]))[0]
    middle = np.where(
        np.isfinite(low) & np.isfinite(high), (low + high) / 2, np.clip(middle, low, high)
    )
    ends = np.stack([low, high])
    for side, index in np.argwhere(np.isinf(ends)):
        points = np.tile(middle, (2, 1))
        points[:, index] += np.sign(ends[side, index]) * np.array([24.0, 30.0])
        nearer, further = family.log_prior(points)
        decay = (nearer - further) / 6.0
        if not decay > 0.05:
            label = family.model.labels[family.axes.order[index]]
            raise ModelError(
                f"compact_sets[{family.model.name!r}]: the prior of {label} has infinite mass on "
                "its set. Keep the set away from the end of the support."
            )
        ends[side, index] = middle[index] + np.sign(ends[side, index]) * max(30.0, 12.0 / decay)
    return ends[0], ends[1]


def _in_order(family: Family, points: np.ndarray) -> np.ndarray:
    """Which working points obey the constraints that tie a site's elements together."""
    allowed, declared = np.ones(len(points), bool), family.axes.declared(points)
    for site in family.model.sites:
        if site.joint_support is not None:
            values = declared[:, site.span].reshape(len(points), -1, site.shape[-1])
            allowed &= np.all(np.diff(values, axis=-1) > 0, axis=(1, 2))
    return allowed


def _boxes(
    family: Family, alpha: float, given: Mapping[str, Any], generator: np.random.Generator
) -> tuple[Ends, dict[str, Ends]]:
    """Of the model's coordinates, and of the sites that a hypothesis computes from those."""
    model, levels = family.model, np.array([alpha / 2, 1.0 - alpha / 2])
    low, high = own = family.axes.declared_box(*family.quantiles(levels))
    chosen = {name: _given_bounds(family, name, bounds) for name, bounds in given.items()}
    for site in (site for site in model.sites if site.name in chosen):
        low[site.span], high[site.span] = chosen[site.name]
    if model.hypothesis is None:
        return own, {}
    tied = tied_boxes(family, model.hypothesis, own, alpha, generator)
    for name in tied.keys() & chosen.keys():
        tied[name], tie = chosen[name], model.hypothesis.tied[name]
        is_free = (tie.matrix == 1) & (np.count_nonzero(tie.matrix, axis=1) == 1)[:, None]
        elements, coordinates = np.nonzero(is_free & (tie.origin == 0)[:, None])
        low[coordinates], high[coordinates] = (end[elements] for end in tied[name])
    return own, tied


def at_end_of_floats(probe: Probe, family: Family, alpha: float) -> list[str]:
    """The trained coordinates along which the box of quantiles ends where arithmetic does.

    That is where the coordinate itself, or a logarithm or logit in the rows' law, nears overflow.
    """
    model, law = family.model, family.model.law
    low, middle, high = family.quantiles(np.array([alpha / 2, 0.5, 1.0 - alpha / 2]))
    ends = family.axes.declared(middle + np.vstack([np.diag(end - middle) for end in (low, high)]))
    extreme = ~np.all(np.abs(ends[:, model.improper]) < np.exp(_LARGEST_EXPONENT), axis=1)
    if law.has_parameters and not (law.is_logit or law.has_categories):
        logs = np.concatenate(list(probe.values_at(ends)))[..., law.logged]
        extreme |= np.any(logs > _LARGEST_EXPONENT, axis=1)
    trained = model.improper[family.axes.order] & extreme.reshape(2, -1).any(axis=0)
    return [model.labels[index] for index in np.sort(family.axes.order[trained])]


def make_copy(
    family: Family,
    alpha: float,
    given: Mapping[str, Any],
    effort: int,
    generator: np.random.Generator,
) -> Copy:
    """The copy on the box of posterior quantiles, with any sites in `given` set by the user."""
    axes, width, hypothesis = family.axes, family.model.size, family.model.hypothesis
    (low, high), tied = _boxes(family, alpha, given, generator)
    start, stop = _close_open_ends(family, *axes.working_box(low, high))
    cut = None
    if hypothesis is not None and hypothesis.cuts_the_box:
        cut, effort = CutBox.of(hypothesis, (low, high), tied), max(effort // 2, _LINE_POINTS)

    # Fit a log-linear density across the box, then see whether anything is left over.
    middle, steps = (start + stop) / 2, np.diag(stop - start) / 4
    trial = np.concatenate(
        [middle + steps, middle - steps, start + (stop - start) * generator.random((48, width))]
    )
    log_priors = family.log_prior(trial)
    with np.errstate(invalid="ignore"):
        rise = np.nan_to_num(
            2.0 * (log_priors[:width] - log_priors[width : 2 * width]), posinf=0.0, neginf=0.0
        )
        slope = np.divide(rise, stop - start, out=np.zeros(width), where=stop > start)
        linear = np.ptp(log_priors - (trial - middle) @ slope) < 1e-7
    dense, sparse = np.where(rise > 0, stop, start), np.where(rise > 0, start, stop)
    tilt = np.maximum(np.abs(rise), FLAT_TILT)
    if linear and not (cut or any(site.joint_support for site in family.model.sites)):
        return Copy(low, high, TiltedBox(width), Tilt(dense, sparse, tilt), tied=tied)

    on_a_line = width == 1 and not cut
    count = _LINE_POINTS if on_a_line else effort
    for attempt in range(1 if on_a_line else 3):
        if on_a_line:
            cube = (np.arange(4 * count)[:, None] + 0.5) / (4 * count)
        else:
            cube = even_points(count * 8**attempt, width, generator)
        points = tilted(cube, dense, sparse, tilt, np)
        log_chances = (points - middle) @ slope
        if cut:  # whose coordinates are uniform as declared
            declared, moved = axes.declared(points), cut.columns[axes.order]
            declared[:, cut.columns] = cut.uniform(family, len(points), generator)
            points = axes.working(declared)
            log_chances = np.where(moved, axes.log_slopes(points), (points - middle) * slope).sum(1)
        ordered = _in_order(family, points)
        points = points[ordered]
        log_weights = family.log_prior(points) - log_chances[ordered] if len(points) else points
        if not np.isfinite(log_weights).any() or np.any(log_weights == np.inf):
            raise ModelError(
                f"Model {family.model.name!r}: the prior has no finite, positive mass on its "
                "compact set. Choose another with `compact_sets`."
            )
        weights = weighting.normalised(np.nan_to_num(log_weights, nan=-np.inf))
        if (ess := 1.0 / np.sum(weights**2)) > count / 8:
            break
    constants = Points(
        Table(points[weighting.resample(weights, count, generator)]), np.int32(count)
    )
    return Copy(low, high, Pool(width), constants, np.inf if on_a_line else min(ess, count), tied)
