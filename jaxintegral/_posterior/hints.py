"""What a program's sites suggest about its posterior. No hint has to be right."""

import itertools

import jax
import numpy as np
from jax import Array

from jaxintegral._numerics.axes import LOGIT
from jaxintegral._numerics.slots import select, stack
from jaxintegral._posterior.target import FreeKernel, Target
from jaxintegral._reading.model import Site
from jaxintegral._staging.compiling import interpreted

_PRIOR_DRAWS = 1024
_STRETCHES, _MOST_SCANNED = 64, 16
_MOST_COMPONENTS, _MOST_SITES = 12, 5


@interpreted(0)
def free_coordinates(kernel: FreeKernel, points: Array) -> Array:
    return jax.vmap(kernel.unconstrain)(points)


@interpreted(0)
def _with_proper_drawn(kernel: FreeKernel, stacked: object, keys: Array, given: Array) -> Array:
    def draw(key: Array, t: Array) -> Array:
        return kernel.unconstrain(kernel.with_proper_drawn(select(stacked), key, t))

    return jax.vmap(draw)(keys, given)


def prior_draws(target: Target, width: int, generator: np.random.Generator) -> np.ndarray:
    """Free coordinates drawn from the prior, or none if it cannot be drawn."""
    if not (target.model.proper and target.model.functions.has("draw_prior")):
        return np.zeros((0, width))
    keys = generator.integers(2**64, size=_PRIOR_DRAWS, dtype=np.uint64)
    given = np.zeros((keys.size, target.model.size))
    return np.asarray(_with_proper_drawn(target.kernel, stack([target.constants]), keys, given))


def _spanning_draws(target: Target) -> np.ndarray:
    """For a trained model: the proper sites from their prior, and bounded ones evenly.

    There are none unless such a site moves the mean, as a frequency would.
    """
    model, slopes, generator = target.model, target.probe.slopes, np.random.default_rng(0)
    bounded = target.axes.kind == LOGIT
    in_mean = slopes[:, model.law.predictor_place].any(axis=0)
    drawable = model.improper.all() or model.functions.has("draw_prior")
    if not (drawable and np.any(in_mean & (bounded | ~model.improper))):
        return np.zeros((0, 0))
    keys = generator.integers(2**64, size=_PRIOR_DRAWS, dtype=np.uint64)
    given = np.where(bounded, generator.logistic(size=(keys.size, bounded.size)), 0.0)
    given += np.where(bounded, 0.0, target.axes.working(target.probe.point))
    return np.asarray(_with_proper_drawn(target.kernel, stack([target.constants]), keys, given))


def knots(target: Target, prior: np.ndarray, latent: np.ndarray) -> dict[int, np.ndarray]:
    """Quantiles of the prior, and a little beyond, for the coordinates that may be worth a scan."""
    draws = prior if target.model.proper else _spanning_draws(target)
    if not (draws := draws[np.isfinite(draws).all(axis=1)]).size:
        return {}
    inner = np.quantile(draws, np.linspace(0.0, 1.0, _STRETCHES + 1), axis=0)
    beyond = (inner[-1] - inner[0]) * np.array([[0.05], [0.15], [0.4]])
    spanned = np.vstack([inner[0] - beyond[::-1], inner, inner[-1] + beyond])
    chosen = np.flatnonzero(np.all(np.diff(spanned, axis=0) > 0, axis=0))
    if chosen.size > _MOST_SCANNED:
        chosen = chosen[~latent[chosen]]
    return {int(coordinate): spanned[:, coordinate] for coordinate in chosen[:_MOST_SCANNED]}


def latent_coordinates(target: Target, width: int) -> np.ndarray:
    """Which free coordinates may be latent effects: nearly normal, given the others."""
    if not target.model.proper:
        return np.zeros(width, bool)
    model, marks = target.model, []
    governing = frozenset().union(*(site.parents for site in model.sites))
    tied = {site.start: int(np.prod(site.free_shape)) for site in target.kernel.joint_sites}
    for site in model.sites:
        size = site.span.stop - site.span.start
        if site.joint_support:
            marks += [False] * tied[site.span.start]
            continue
        unbounded = bool(np.isinf([model.low[site.span], model.high[site.span]]).all())
        governed = bool(site.parents) and (unbounded or site.name not in governing)
        marks += [governed or (unbounded and size > 1)] * size
    return np.array(marks, bool)


def _permuted(width: int, axes: tuple[tuple[Site, int], ...], order: np.ndarray) -> np.ndarray:
    places = np.arange(width)
    for site, axis in axes:
        places[site.span] = places[site.span].reshape(site.shape).take(order, axis).ravel()
    return places


def _permutations(sites: list[Site], width: int) -> np.ndarray:
    """A swap and a rotation, which generate all orders, along axes of the same length at once."""
    permutations = [np.arange(width)]
    for length in range(2, _MOST_COMPONENTS + 1):
        choices = [
            [(site, axis) for axis, extent in enumerate(site.shape) if extent == length]
            for site in sites
            if length in site.shape
        ]
        swap, rotation = np.array([1, 0, *range(2, length)]), np.roll(np.arange(length), 1)
        # A site may have the same length by chance, so any few of them are left out too.
        fewest = 1 if len(choices) <= _MOST_SITES else len(choices) - 1
        for count in range(fewest, len(choices) + 1):
            for chosen in itertools.combinations(choices, count):
                for axes in itertools.islice(itertools.product(*chosen), 8):
                    permutations += [_permuted(width, axes, order) for order in (swap, rotation)]
    return np.unique(permutations, axis=0)[1:]


class Relabelling:
    """The images of a point when the components of a mixture change places."""

    def __init__(self, target: Target) -> None:
        self._target, self._places = target, np.zeros((0, 0), int)
        if target.model.proper:
            self._places = _permutations(target.model.sites, target.model.size)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        kernel = self._target.kernel
        if not len(self._places):
            return np.zeros((0, point.size))
        if not kernel.joint_sites:
            return point[self._places]
        t = self._target.working(point[None])[0]
        return np.asarray(free_coordinates(kernel, t[self._places]))
