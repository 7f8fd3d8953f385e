"""Scan a coordinate along which the density has hundreds of modes, as along a frequency.

No search from a few starts finds the main one. A dense scan does, and it is also a proposal that
reaches all the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxintegral._numerics.lattice import even_points
from jaxintegral._numerics.weights import normalised
from jaxintegral._posterior.density import Density
from jaxintegral._posterior.modes import NEGLIGIBLE, ModeSearch
from jaxintegral._posterior.proposals import (
    Mixture,
    Student,
    log_standard_student,
    standard_student,
)

_FIRST_LOOK, _RUGGED = 96, 6  # places, and how many peaks among them call for a scan
_SAMPLES, _MOST_DOUBLINGS = 16, 14  # the first places in each stretch between two knots
_SMOOTH = 0.7  # a second difference of the log density, at steps that resolve a mode
_MOST_PLACES, _MOST_NUMBERS_READ = 2**19, 2**29
_CLIMBED, _MOST_PASSES, _MOST_TAIL_KNOTS = 16, 3, 8
_EVEN_SHARE, _SHARE_OF_MODES = 0.05, 0.3
_WIDENING = 1.15


def _peaks(heights: np.ndarray, by: float = 0.0) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        above = heights[1:-1] - np.maximum(heights[:-2], heights[2:])
    return 1 + np.flatnonzero(np.isfinite(above) & (above > by))


def _along(base: np.ndarray, coordinate: int, places: np.ndarray) -> np.ndarray:
    points = np.tile(base, (places.size, 1))
    points[:, coordinate] = places
    return points


@dataclass(frozen=True)
class Scan:
    """Along one coordinate, the others at a Newton step from a mode, and the log density there."""

    coordinate: int
    centres: np.ndarray  # (place, coordinate), in order of place
    heights: np.ndarray
    root: np.ndarray  # of the others' covariance, given the scanned one
    resolved: bool  # whether the places are close enough to see every mode

    @property
    def places(self) -> np.ndarray:
        return self.centres[:, self.coordinate]

    def highest_peaks(self) -> np.ndarray:
        peaks = _peaks(self.heights)
        # Places are as close as the modes are narrow, so this ranks the peaks by their mass.
        masses = self.heights[peaks] + np.log(np.gradient(self.places)[peaks])
        return self.centres[peaks[np.argsort(-masses)[:_CLIMBED]]]


def _with_tails(density: Density, mode: Student, coordinate: int, knots: np.ndarray) -> np.ndarray:
    """More knots at each end, for as long as mass may lie beyond, as near a frequency of zero."""
    spread = np.linalg.norm(mode.root[coordinate])
    least = density(mode.centre[None])[0] + np.log(spread) - NEGLIGIBLE
    for _ in range(_MOST_TAIL_KNOTS):
        ends, steps = knots[[0, -1]], knots[[0, -1]] - knots[[1, -2]]
        masses = density(_along(mode.centre, coordinate, ends)) + np.log(np.abs(steps))
        if not (masses > least).any():
            break
        knots = np.union1d(knots, (ends + steps)[masses > least])
    return knots


def _dense_places(
    density: Density, base: np.ndarray, coordinate: int, knots: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Each stretch between knots gets places until the density is smooth from one to the next."""
    counts, rough = np.full(knots.size - 1, _SAMPLES), np.ones(knots.size - 1, bool)
    most, widths = min(_MOST_PLACES, _MOST_NUMBERS_READ // density.cost), np.diff(knots)
    for _ in range(_MOST_DOUBLINGS):
        steps = (widths / counts)[rough, None, None]
        middles = knots[:-1, None] + widths[:, None] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        triples = middles[rough, :, None] + steps * np.array([-1.0, 0.0, 1.0])
        heights = density(_along(base, coordinate, triples.ravel())).reshape(triples.shape)
        bends = np.nan_to_num(np.abs(np.diff(heights, 2)[..., 0]), posinf=0.0)
        rough[rough] = np.quantile(bends, 0.75, axis=1) > _SMOOTH
        if not rough.any() or counts.sum() + counts[rough].sum() > most:
            break
        counts[rough] *= 2
    stretches = zip(knots, knots[1:], counts, strict=False)
    places = np.concatenate([np.linspace(*stretch, endpoint=False) for stretch in stretches])
    return places, not rough.any()


def _scan(density: Density, mode: Student, coordinate: int, knots: np.ndarray) -> Scan:
    """The step fits amplitudes and phases to each frequency, as a periodogram does."""
    knots = _with_tails(density, mode, coordinate, knots)
    places, resolved = _dense_places(density, mode.centre, coordinate, knots)
    points, others = _along(mode.centre, coordinate, places), np.arange(mode.centre.size)
    others = np.delete(others, coordinate)
    # With the scanned coordinate first, the rest of a Cholesky factor is the conditional one.
    root = np.linalg.qr(mode.root[[coordinate, *others]].T).R.T[1:, 1:]
    heights, gradients = density.with_gradient(points)
    if others.size:
        moved = points.copy()
        moved[:, others] += np.nan_to_num(gradients[:, others]) @ root @ root.T
        reached = density(moved)
        points[reached > heights], heights = moved[reached > heights], np.maximum(heights, reached)
    return Scan(coordinate, points, heights, root, resolved)


def scan_for_modes(
    density: Density, search: ModeSearch, knots: Mapping[int, np.ndarray]
) -> list[Scan]:
    """Add the modes that scans reveal. `knots` span the prior of some coordinates."""

    def is_rugged(coordinate: int) -> bool:
        spread = np.linspace(0, knots[coordinate].size - 1, _FIRST_LOOK)
        places = np.interp(spread, np.arange(knots[coordinate].size), knots[coordinate])
        heights = density(_along(search.modes[0].law.centre, coordinate, places))
        return _peaks(heights, by=0.1).size >= _RUGGED

    rugged = list(filter(is_rugged, knots)) if search.modes else []
    scans: list[Scan] = []
    for _ in range(_MOST_PASSES if rugged else 0):
        before, scans = search.modes[0].log_mass, []
        for coordinate in rugged:
            best = search.modes[0].law
            scans.append(_scan(density, best, coordinate, knots[coordinate]))
            if len(starts := scans[-1].highest_peaks()):
                search.add(starts, best.root)
        if search.modes[0].log_mass < before + 1.0:
            break
    return scans


class Comb:
    """A proposal: a place of the scan by its height and the others around it, or else a mode."""

    def __init__(self, scan: Scan, modes: Mixture) -> None:
        self._scan, self._modes, places = scan, modes, scan.places
        self._others = np.delete(np.arange(modes.width), scan.coordinate)
        self._edges = np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])
        self._widths, self._root = np.diff(self._edges), _WIDENING * scan.root
        masses = normalised(scan.heights + np.log(self._widths))
        self._chances = (1.0 - _EVEN_SHARE) * masses + _EVEN_SHARE / masses.size

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        cube = even_points(count, self._modes.width + 3, generator)
        totals = np.append(0.0, np.cumsum(self._chances))
        cells = np.searchsorted(totals[1:-1], cube[:, 1])
        points = self._scan.centres[cells]
        points[:, self._scan.coordinate] = self._edges[cells] + cube[:, 2] * self._widths[cells]
        points[:, self._others] += standard_student(cube[:, 3:]) @ self._root.T
        return np.where(cube[:, :1] < _SHARE_OF_MODES, self._modes.place(cube[:, 1:]), points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        places = points[:, self._scan.coordinate]
        cells = np.searchsorted(self._edges[1:-1], places)
        offsets = (points - self._scan.centres[cells])[:, self._others]
        logs = log_standard_student(offsets @ np.linalg.inv(self._root).T)
        logs += np.log(self._chances / self._widths)[cells] - np.linalg.slogdet(self._root)[1]
        logs[(places < self._edges[0]) | (places > self._edges[-1])] = -np.inf
        return np.logaddexp(
            logs + np.log1p(-_SHARE_OF_MODES),
            self._modes.log_density(points) + np.log(_SHARE_OF_MODES),
        )
