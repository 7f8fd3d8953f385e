"""Choose the sites that get default priors, from how the rows respond to them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from jaxintegral._defaults.experiment import Experiment, Point, is_unbounded, moved
from jaxintegral._laws.roles import LINKS
from jaxintegral._reading.trace import Latent

_DISTANCES = 10.0 ** np.arange(-10, 7)  # along which a linear site must be linear
_LOG_FACTORS = np.array([1.0, -7.0, 7.0])  # by which a scale is multiplied
_MOST_ROWS = 1024  # in a matrix of slopes


@dataclass(frozen=True)
class Choice:
    """The sites whose priors are replaced, in the program's order."""

    coefficients: tuple[str, ...]
    scales: tuple[str, ...]
    log_scales: tuple[str, ...]  # on which the prior 1/sigma is flat
    kept: tuple[str, ...]
    discrete: bool


def _scaled_rows(experiment: Experiment, latent: Latent) -> np.ndarray | None:
    """The rows whose scale is proportional to one power of the site, if that is all it does."""
    point, name, unbounded = experiment.point, latent.name, is_unbounded(latent)
    if not (unbounded or (latent.joint_support is None and np.all(latent.ends[0] >= 0))):
        return None

    def scaled(point: Point, log_factor: float) -> Point:
        value = point[name]
        return point | {name: value + log_factor if unbounded else value * np.exp(log_factor)}

    usual = experiment.roles(point)
    rescaled = [experiment.roles(scaled(point, factor)) for factor in _LOG_FACTORS]
    powers = (
        np.stack([roles.log_scale - usual.log_scale for roles in rescaled]) / _LOG_FACTORS[:, None]
    )
    rows = moved(powers[0], usual.log_scale)
    if not rows.any() or not np.allclose(powers[:, rows], powers[0, rows][0], rtol=1e-8, atol=0):
        return None
    # It may scale effects, as in a non-centred prior, but must not move the location by itself.
    origin = point | {
        other: 0.0 * point[other]
        for other, site in experiment.latents.items()
        if is_unbounded(site) and other != name
    }
    before, after = (experiment.roles(at).location for at in (origin, scaled(origin, 1.0)))
    if (
        moved(after - before, before).any()
        or moved(rescaled[0].shape - usual.shape, usual.shape).any()
    ):
        return None
    # Under a law with no location, an unbounded site is a coefficient of the linear predictor.
    if unbounded and moved(rescaled[0].predictor - usual.predictor, usual.predictor).any():
        return None
    return rows


def _noise_scales(experiment: Experiment, governed: Collection[str]) -> list[str]:
    """One scale for each row: first those that serve the most rows with the fewest elements."""
    latents = [x for x in experiment.latents.values() if not (x.name in governed or x.looped)]
    scaled = [(x, rows) for x in latents if (rows := _scaled_rows(experiment, x)) is not None]
    chosen, served = [], np.False_
    for latent, rows in sorted(scaled, key=lambda pair: (-pair[1].sum(), pair[0].size)):
        if not (rows & served).any():
            chosen.append(latent.name)
            served = served | rows
    return chosen


def _slopes(experiment: Experiment, name: str, point: Point, role: str) -> np.ndarray:
    """The change of a role with each element of a site, as (row, element), on some rows."""
    usual, step = getattr(experiment.roles(point), role), experiment.step(name)
    rows = np.unique(np.linspace(0, usual.size - 1, _MOST_ROWS).astype(int))
    columns = []
    for element in range(step.size):
        alone = step * (np.arange(step.size) == element).reshape(step.shape)
        change = getattr(experiment.roles(experiment.shifted(name, alone, point)), role) - usual
        columns.append(np.where(moved(change, usual), change, 0.0)[rows])
    return np.column_stack(columns)


def _effects(experiment: Experiment, spread_by: dict[str, set[str]], noise: list[str]) -> list[str]:
    """Centred latent effects. They are non-centred from here on, so that their means count."""
    effects: list[str] = []
    for name in reversed(spread_by):  # an outer level reaches the rows through the inner ones
        if spread_by[name] - set(noise):
            used = _slopes(experiment, name, experiment.point, "predictor") != 0
            if not used.all(axis=1).any():
                effects.append(name)
                experiment.non_centre(effects)
    return effects


def _linear_link(experiment: Experiment, name: str) -> str | None:
    """The link under which the site enters the predictor linearly, and no shape at all."""
    usual, enters, bends = experiment.roles(experiment.point), set(), set()
    for step in (distance * experiment.other[name] for distance in _DISTANCES):
        ends = [experiment.roles(experiment.shifted(name, sign * step)) for sign in (-1, 1)]
        for role in (*LINKS, "shape"):
            low, middle, high = (getattr(roles, role) for roles in (ends[0], usual, ends[1]))
            if moved(high - middle, low, high).any():
                enters.add(role)
            if moved(high - 2.0 * middle + low, low, high).any():
                bends.add(role)
    linear = [link for link in LINKS if link in enters - bends]
    return linear[0] if linear and "shape" not in enters else None


def _is_scaled_by_another(
    experiment: Experiment, name: str, link: str, others: Collection[str]
) -> bool:
    """Whether another site only stretches what this one adds, as for a non-centred prior.

    A site that changes the very shape of it, as a half-saturation constant does, is no such scale.
    """
    step = experiment.step(name)

    def added(point: Point) -> tuple[np.ndarray, np.ndarray]:
        start = getattr(experiment.roles(point), link)
        return getattr(experiment.roles(experiment.shifted(name, step, point)), link) - start, start

    usual, level = added(experiment.point)
    for other in others:
        point = experiment.shifted(other, experiment.step(other))
        if not moved(added(point)[0] - usual, level).any():
            continue
        before, after = (_slopes(experiment, name, at, link) for at in (experiment.point, point))
        target = after.sum(axis=1)
        residual = target - before @ np.linalg.lstsq(before, target)[0]
        if np.linalg.norm(residual) <= 1e-6 * np.linalg.norm(target):
            return True
    return False


def _multiplies(experiment: Experiment, first: str, second: str, link: str) -> bool:
    """Whether two linear sites have a product in the predictor, which flat priors cannot bear."""
    steps = {name: experiment.step(name) for name in (first, second)}
    one = experiment.shifted(first, steps[first])
    corners = (
        experiment.point,
        one,
        experiment.shifted(second, steps[second]),
        experiment.shifted(second, steps[second], one),
    )
    none, only_first, only_second, both = (getattr(experiment.roles(at), link) for at in corners)
    return bool(moved(both - only_first - only_second + none, none, both).any())


def choose(experiment: Experiment, keep: Collection[str]) -> Choice:
    """The linear sites and the noise scales, less those in `keep` or already improper."""
    latents = experiment.latents
    several = [name for name, x in latents.items() if x.size > 1 and not x.looped]
    spread_by = {name: parents for name in several if (parents := experiment.spread_parents(name))}
    noise = _noise_scales(experiment, spread_by)
    effects = _effects(experiment, spread_by, noise)
    rest = [name for name in latents if name not in noise + effects]
    links = {
        name: link
        for name in rest
        if is_unbounded(latents[name]) and (link := _linear_link(experiment, name))
    }
    others = [name for name in rest if name not in links]
    linear = [
        name
        for name, link in links.items()
        if not _is_scaled_by_another(experiment, name, link, others)
        and not any(_multiplies(experiment, name, other, link) for other in links if other != name)
    ]
    free = [k for k, x in latents.items() if not (k in keep or x.improper or x.looped)]
    replaced = [name for name in free if name in linear + noise]
    scales = [name for name in replaced if name in noise]
    return Choice(
        coefficients=tuple(name for name in replaced if name in linear),
        scales=tuple(name for name in scales if not is_unbounded(latents[name])),
        log_scales=tuple(name for name in scales if is_unbounded(latents[name])),
        kept=tuple(name for name in latents if name not in replaced),
        discrete=all(block.discrete for block in experiment.trace.blocks),
    )
