"""Choose the sites that get default priors, from how the rows respond to them."""

import dataclasses
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxintegral._defaults.charts import Chart
from jaxintegral._defaults.experiment import Experiment, Point, is_unbounded, moved
from jaxintegral._defaults.redundancy import needed_directions
from jaxintegral._laws.roles import LINKS
from jaxintegral._reading.priors import Flat
from jaxintegral._reading.probing import spanned
from jaxintegral._reading.trace import Latent
from jaxintegral._reading.unconstrained import SUFFIX

_DISTANCES = 10.0 ** np.arange(-10, 7)  # along which a linear site must be linear
_LOG_FACTORS = np.array([1.0, -7.0, 7.0])  # by which a scale is multiplied
_MOST_ROWS = 1024  # in a matrix of slopes
_CURVES, _ROW_SETS = 64, 32  # draws from the prior, and small sets of rows, for `_can_vanish`
_VANISHING = 300.0  # times less than is usual, which a posterior then makes up by as many


class Reduced(NamedTuple):
    """A site that is flat on the span of some directions of its chart."""

    chart: Chart
    shape: tuple[int, ...]
    basis: np.ndarray  # (element, direction)


@dataclass(frozen=True)
class Choice:
    """The sites whose priors are replaced, in the program's order."""

    coefficients: tuple[str, ...] = ()  # each is in `priors` or in `reduced`
    scales: tuple[str, ...] = ()
    log_scales: tuple[str, ...] = ()  # on which the prior 1/sigma is flat
    kept: tuple[str, ...] = ()
    discrete: bool = False
    priors: dict[str, dist.Distribution] = field(default_factory=dict)
    reduced: dict[str, Reduced] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()  # the labels of the redundant elements

    @property
    def replaces(self) -> bool:
        return bool(self.coefficients or self.scales or self.log_scales)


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


def _absorbs_the_noise(experiment: Experiment, latent: Latent) -> bool:
    """Whether the site can fit every row, so that the likelihood outlives a vanishing noise."""
    rows = sum(block.size for block in experiment.trace.blocks)
    if latent.size < max(rows, 2) or not is_unbounded(latent):
        return False
    slopes = _slopes(experiment, latent.name, experiment.point, "location")
    return len(slopes) > 1 and np.linalg.matrix_rank(slopes) == len(slopes)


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
    if (chart := experiment.charts[name]) is None:
        return None
    # A parent of other laws than the normal may move their mean too, but could not be trained.
    if chart.is_link and experiment.is_parent(name):
        return None
    for distance in _DISTANCES[chart.longest_step >= _DISTANCES]:
        step = distance * experiment.direction(name)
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


def _is_shifted_effect(experiment: Experiment, name: str, links: dict[str, str]) -> bool:
    """Whether it is a standard normal site of a plate's units, to which other sites add a mean."""
    latent, others = experiment.latents[name], [other for other in links if other != name]
    if not (
        latent.plated and others and is_unbounded(latent) and experiment.is_standard_normal(name)
    ):
        return False
    own, *rest = (_slopes(experiment, k, experiment.point, links[name]) for k in (name, *others))
    if np.count_nonzero(own, axis=1).max() > 1:  # coefficients of covariates, not effects of units
        return False
    ranks = [spanned(np.hstack(part))[0].shape[1] for part in ([own], rest, [own, *rest])]
    return ranks[0] + ranks[1] > ranks[2]


def _can_vanish(experiment: Experiment, links: dict[str, str], noise: list[str]) -> set[str]:
    """The amplitudes of curves, if the prior of the other sites can flatten those on a few rows.

    A flat coefficient's training marginal is the reciprocal of its design's volume, so its
    posterior is improper, or as good as, where that volume can come near zero.
    """
    held, link = {*links, *noise}, next(iter(links.values()), "predictor")
    if held >= set(experiment.latents):
        return set()
    elsewhere = experiment.other | {name: experiment.point[name] for name in held}
    usual = {name: _slopes(experiment, name, experiment.point, link) for name in links}
    bent = {
        name
        for name, slopes in usual.items()
        if not np.allclose(slopes, _slopes(experiment, name, elsewhere, link), 1e-6, 1e-9)
    }
    if not bent:
        return set()
    designs = np.stack(
        [
            np.hstack([_slopes(experiment, k, at, link) if k in bent else usual[k] for k in links])
            for at in experiment.from_the_prior(experiment.point, held, _CURVES)
        ]
    )
    _, rows, width = designs.shape
    chosen = np.random.default_rng(0).integers(rows, size=(_ROW_SETS, width + 1))
    volumes = np.linalg.svd(np.nan_to_num(designs[:, chosen]), compute_uv=False).prod(axis=-1)
    informed = volumes.max(axis=0) > 1e-9 * volumes.max()
    vanishing = _VANISHING * volumes.min(axis=0) <= np.median(volumes, axis=0)
    return bent if vanishing[informed].mean() > 0.1 else set()


def _labels(latent: Latent, basis: np.ndarray) -> list[str]:
    """Of the directions of a chart: their elements, unless each moves several."""
    if np.count_nonzero(basis) > basis.shape[1]:
        return [f"{latent.name}{SUFFIX}[{number}]" for number in range(basis.shape[1])]
    places = (np.unravel_index(place, latent.shape) for place in basis.argmax(axis=0))
    return [latent.name + f"[{', '.join(map(str, place))}]" * bool(place) for place in places]


def _with_priors(
    choice: Choice, experiment: Experiment, links: dict[str, str], noise: list[str]
) -> Choice:
    """With a prior for each coefficient, on as many of its directions as the rows tell apart."""
    latents, roles = experiment.latents, experiment.roles(experiment.point)
    linear = [name for name in choice.coefficients if name in links]
    given = [name for name in links if latents[name].improper]
    # Under a law of positive values, the scale is a coefficient of the predictor too.
    given += noise if np.array_equal(roles.predictor, roles.log_scale) else []
    needed = needed_directions(experiment, links[linear[0]], given, linear) if linear else {}
    priors = {name: Flat(*latents[name].ends) for name in choice.coefficients if name not in links}
    reduced: dict[str, Reduced] = {}
    fixed: list[str] = []
    for name in linear:
        latent, chart = latents[name], experiment.charts[name]
        assert chart is not None
        prior, basis = chart.prior(latent.shape, choice.discrete), chart.basis(latent)
        if prior is not None and needed[name].all():
            priors[name] = prior
        else:
            reduced[name] = Reduced(chart, latent.shape, basis[:, needed[name]])
            fixed += itertools.compress(_labels(latent, basis), ~needed[name])
    return dataclasses.replace(choice, priors=priors, reduced=reduced, fixed=tuple(fixed))


def choose(experiment: Experiment, keep: Collection[str], replace: Collection[str]) -> Choice:
    """The linear sites, the noise scales and `replace`, less those in `keep` or improper."""
    latents = experiment.latents
    several = [name for name, x in latents.items() if x.size > 1]
    spread_by = {name: parents for name in several if (parents := experiment.spread_parents(name))}
    noise = _noise_scales(experiment, spread_by)
    if noise and any(_absorbs_the_noise(experiment, latent) for latent in latents.values()):
        keep = {*keep, *noise} - set(replace)
    effects = _effects(experiment, spread_by, noise)
    rest = [name for name in latents if name not in noise + effects]
    links = {name: link for name in rest if (link := _linear_link(experiment, name))}
    others = [name for name in rest if name not in links]
    links = {
        name: link
        for name, link in links.items()
        if not _is_scaled_by_another(experiment, name, link, others)
        and not any(_multiplies(experiment, name, other, link) for other in links if other != name)
    }
    staying = {name for name in links if _is_shifted_effect(experiment, name, links)}
    links = {name: link for name, link in links.items() if name not in staying - set(replace)}
    staying = _can_vanish(experiment, links, noise)
    links = {name: link for name, link in links.items() if name not in staying - set(replace)}
    free = [k for k, x in latents.items() if not (k in keep or x.improper or x.looped)]
    replaced = [name for name in free if name in (*links, *noise, *replace)]
    scales = [name for name in replaced if name in noise]
    choice = Choice(
        coefficients=tuple(name for name in replaced if name not in noise),
        scales=tuple(name for name in scales if not is_unbounded(latents[name])),
        log_scales=tuple(name for name in scales if is_unbounded(latents[name])),
        kept=tuple(name for name in latents if name not in replaced),
        discrete=all(block.discrete for block in experiment.trace.blocks),
    )
    return _with_priors(choice, experiment, links, scales)
