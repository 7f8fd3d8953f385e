"""Fit any program to the real data, and refuse it if a posterior does not exist."""

import numpy as np

from jaxintegral._errors import DataError, UnidentifiedError
from jaxintegral._posterior import hints
from jaxintegral._posterior.density import Density
from jaxintegral._posterior.full_data import integrate
from jaxintegral._posterior.importance import Posterior
from jaxintegral._posterior.modes import ModeSearch
from jaxintegral._posterior.proposals import Student
from jaxintegral._posterior.rays import open_direction
from jaxintegral._posterior.scanning import scan_for_modes
from jaxintegral._posterior.target import FreeKernel, Target

_FEWEST_STARTS, _MOST_STARTS = 4, 16  # in each round of the search for modes
_NUMBERS_PER_STEP = 2**22
_WIDE_SEARCH = 512  # starts from the prior, once, as far as they cost no more than such a round


def free_points(kernel: FreeKernel, points: np.ndarray) -> np.ndarray:
    """The free coordinates of working points."""
    if kernel.joint_sites:
        return np.asarray(hints.free_coordinates(kernel, points))
    return points[:, list(kernel.free_order)]


def names_along(target: Target, origin: np.ndarray, direction: np.ndarray) -> str:
    """The parameters that change along a direction in the free coordinates."""
    points = np.stack([origin, origin + np.where(np.abs(direction) > 0.05, direction, 0.0)])
    ends = target.working(points)
    changed = np.sort(target.axes.order[np.flatnonzero(ends[0] != ends[1])])
    more = f" and {changed.size - 8:,} more" * (changed.size > 8)
    return ", ".join(target.model.labels[index] for index in changed[:8]) + more


def _check_is_proper(
    target: Target, density: Density, search: ModeSearch, starts: np.ndarray
) -> None:
    """Follow the density outwards from its best point, above all where searches ran away."""
    best = max(search.modes or search.runaways, key=lambda mode: mode.height).law
    runaways = [mode.law.centre - best.centre for mode in search.runaways]
    directions = [np.eye(best.centre.size), best.root.T, best.centre - starts, *runaways]
    cause = None if search.modes else "it has no mode"
    for point in (best.centre,) if search.modes else (best.centre, starts[0]):
        direction = open_direction(density, point, np.nan_to_num(np.vstack(directions)))
        if direction is not None:
            names = names_along(target, starts[0], direction)
            cause = f"it does not die away as {names} runs to an extreme"
            break
    if cause:
        remedy = "Use `ji.jeffreys`, or give" if target.model.functions.discrete else "Give"
        raise UnidentifiedError(
            f"Model {target.model.name!r}: the posterior given the data is improper: {cause}. The "
            "data may be constant, separated or too few for this prior, or the mean may level off "
            f"there. {remedy} every site a proper prior."
        )


class _Starts:
    """Points from which to search for modes."""

    def __init__(self, target: Target, density: Density, width: int) -> None:
        self._model, self._density, self._generator = target.model, density, target.generator
        affordable = _NUMBERS_PER_STEP // (width * (density.cost + width**2 // 8))
        self._count = int(np.clip(affordable, _FEWEST_STARTS, _MOST_STARTS))
        self._wide = min(affordable // 4, _WIDE_SEARCH)
        self.drawn = hints.prior_draws(target, width, target.generator)
        self._prior = self.drawn[: 64 * self._count]
        if len(self._prior):
            self._prior = self._prior[np.argsort(-density(self._prior))]

    def _from_prior(self) -> np.ndarray:
        """Unused draws: mostly the best, which find narrow modes, and some others."""
        if len(self._prior) < self._count:
            return self._prior[:0]
        best = self._count // 2
        others = best + self._generator.choice(len(self._prior) - best, best // 2, replace=False)
        used = np.append(np.arange(best), others)
        chosen, self._prior = self._prior[used], np.delete(self._prior, used, axis=0)
        return chosen

    def _possible(self, points: np.ndarray) -> np.ndarray:
        return points[np.isfinite(self._density(points))]

    def first(self, origins: np.ndarray) -> np.ndarray:
        sizes = np.tile([1.0, 0.01, 3.0, 10.0], 8)[:, None]
        scattered = sizes * self._generator.normal(size=(len(sizes), origins.shape[1]))
        starts = self._possible(np.concatenate([origins, self._from_prior(), scattered]))
        if not len(starts):
            raise DataError(
                f"Model {self._model.name!r} gives the data a density of zero at every parameter "
                "tried. They may lie outside its support."
            )
        return starts[: self._count + len(origins) - 1]

    def wide(self) -> np.ndarray:
        """Plain draws from the prior, since the best of them may all lie by one mode."""
        starts = self.drawn[: self._wide * (self._wide > self._count)]
        return self._possible(starts) if len(starts) else starts

    def around(self, mode: Student) -> np.ndarray:
        """As far from the mode as one row of the data leaves it in doubt; and its mirror image."""
        reach = np.sqrt(self._model.y.size) * np.tile([0.5, 1.0, 2.0], self._count)[:, None]
        noise = self._generator.normal(size=(len(reach), mode.centre.size))
        parts = [[-mode.centre], self._from_prior(), mode.centre + reach * noise @ mode.root.T]
        starts = self._possible(np.concatenate([*parts, [mode.centre]]))
        return starts[: self._count]


def fit_posterior(target: Target, origin: np.ndarray) -> Posterior:
    """The default posterior given the data, in working coordinates, with its constant.

    `origin` is one point or several in free coordinates, from which the search for modes starts
    among others.
    """
    origins, count = np.atleast_2d(origin), target.points
    if len(target.given_starts):
        origins = np.vstack([origins, free_points(target.kernel, target.given_starts)])
    density, width = Density(target.kernel, target.constants, count), origins.shape[1]
    with np.errstate(all="ignore"):  # searches and proposals overflow, which counts as no density
        density.fence(origins[0])
        supply = _Starts(target, density, width)
        starts = supply.first(origins)
        search = ModeSearch(density, starts)
        latent = hints.latent_coordinates(target, width)
        scans = scan_for_modes(density, search, hints.knots(target, supply.drawn, latent))
        if search.modes and not (scans or latent.any()) and len(wide := supply.wide()):
            search.add(wide, np.eye(width))
        search.widen(supply.around, hints.Relabelling(target))
        if not target.model.proper:
            _check_is_proper(target, density, search, starts)
        posterior = integrate(density, search, starts, latent, scans, count, target.generator)
    posterior.points = target.working(posterior.points)
    return posterior
