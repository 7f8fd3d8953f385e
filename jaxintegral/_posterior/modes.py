"""Find the modes of a density from many starts at once, by Newton's method on the host.

Curvature comes from differences of the gradient across a fraction of a standard deviation. That
needs no second derivatives, sees across kinks, and does not depend on any coordinate's units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxintegral._numerics import weights as weighting
from jaxintegral._posterior.density import Differentiable
from jaxintegral._posterior.proposals import Mixture, Student
from jaxintegral._posterior.rounding import is_noise

_LADDER = 3.0 ** np.arange(-6, 4)  # multiples of a Newton step; long ones leave exponential walls
_PROBE = 0.3  # in standard deviations
_MOST_STEPS, _MOST_IDLE_STEPS, _MOST_BLOCKED_STEPS = 100, 6, 3
_RESOLUTION = 1e-13  # a spread this small beside its coordinate is lost in rounding
_SAME_MODE = 3.0  # in standard deviations
NEGLIGIBLE = 10.0  # in log mass
_FAINTEST_CREST = 7.0
_MINOR = 0.002  # a mode with less than this share is no reason to search further
_TEEMING = 0.75
_MOST_ROUNDS, MOST_MODES = 6, 128


@dataclass(frozen=True)
class Mode:
    """Where a search ended, with a normal approximation there."""

    law: Student
    height: float
    settled: bool  # False if the density rose until arithmetic failed, as it does in a funnel

    @property
    def log_mass(self) -> float:
        return self.height + self.law.log_volume + self.law.centre.size / 2 * np.log(2 * np.pi)


def _whiten(
    density: Differentiable, points: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, the gradients, and the matrices that turn each root into a better one."""
    count, width = points.shape
    axes = _PROBE * roots.transpose(0, 2, 1)
    probes = points[:, None] + np.concatenate([np.zeros((count, 1, width)), axes, -axes], axis=1)
    values, gradients = density.with_gradient(probes.reshape(-1, width))
    values, gradients = values.reshape(count, -1)[:, 0], gradients.reshape(probes.shape)
    slopes = gradients @ roots
    here, ahead, behind = np.split(slopes, [1, width + 1], axis=1)
    curvature = (behind - ahead) / (2 * _PROBE)
    for one_sided in (here - ahead, behind - here):  # at the edge of a support
        curvature = np.where(np.isfinite(curvature), curvature, one_sided / _PROBE)
    curvature = (curvature + curvature.transpose(0, 2, 1)) / 2

    # Where the density is steep but straight, its slope alone must bound the step.
    damping = here[:, 0] ** 2 / (64.0 + 4.0 * np.abs(values[:, None]))
    diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2)) + damping
    units = 1.0 / np.sqrt(np.where(np.isfinite(diagonal), np.maximum(diagonal, 1e-300), np.inf))
    curvature = curvature + damping[:, None] * np.eye(width)
    correlation = np.nan_to_num(curvature * units[:, None] * units[:, :, None]).clip(-4.0, 4.0)
    correlation[:, range(width), range(width)] += ~np.isfinite(diagonal) | (diagonal == 0.0)
    # Absolute values make the step climb at a saddle too.
    bends, turns = np.linalg.eigh(correlation)
    turns = turns / np.sqrt(np.maximum(np.abs(bends), 1e-4))[:, None]
    return values, np.nan_to_num(gradients[:, 0]), units.clip(1e-3, 30.0)[:, :, None] * turns


def _line_search(
    density: Differentiable, points: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best multiple of each step, the value there, and whether a higher one was only noise."""
    trials, lanes = points[:, None] + _LADDER[:, None] * steps[:, None], np.arange(len(points))
    reached = density(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
    blocked, suspects = np.zeros(len(points), bool), lanes
    while suspects.size:
        best = reached[suspects].argmax(axis=1)
        noisy = is_noise(density, trials[suspects, best]) & np.isfinite(reached[suspects, best])
        suspects = suspects[noisy]
        reached[suspects, best[noisy]], blocked[suspects] = -np.inf, True
    return trials[lanes, reached.argmax(axis=1)], reached.max(axis=1), blocked


def climb(
    density: Differentiable, starts: np.ndarray, root: np.ndarray
) -> tuple[list[Mode], list[Mode]]:
    """One search from each start, all in step: their ends, and the crests that they passed.

    `root` is a first guess of the spread.
    """
    points, (count, width) = starts.copy(), starts.shape
    roots, heights = np.tile(root, (count, 1, 1)), np.full(count, -np.inf)
    idle, settled, active = np.zeros(count, int), np.ones(count, bool), np.arange(count)
    blocks, crests = np.zeros(count, int), []
    for _ in range(_MOST_STEPS):
        values, gradients, changes = _whiten(density, points[active], roots[active])
        lane_roots = roots[active] @ changes
        roots[active] = lane_roots
        steps = np.einsum("kij,kj->ki", lane_roots, np.einsum("ki,kij->kj", gradients, lane_roots))
        onward, reached, blocked = _line_search(density, points[active], steps)
        gains = reached - values
        measured = np.abs(np.log(np.sum(changes**2, axis=1))).max(axis=1)
        # A small gain where the curvature is known means a ridge, along which the search creeps.
        for lane in np.flatnonzero((gains > 0.005) & (gains < 1.0) & (measured < 3.0)):
            law = Student(points[active[lane]].copy(), lane_roots[lane].copy())
            crests.append((active[lane], Mode(law, float(values[lane]), False)))
        points[active[gains > 0]] = onward[gains > 0]
        heights[active] = np.maximum(values, reached)
        blocks[active] += blocked

        idle[active] = np.where(gains > 0.005, 0, idle[active] + 1)
        done = (idle[active] > 0) & (measured < 0.7) | (idle[active] >= _MOST_IDLE_STEPS)
        spreads = np.abs(lane_roots).max(axis=2)
        lost = ~np.all((spreads > _RESOLUTION * np.abs(points[active])) & (spreads < 1e150), axis=1)
        lost |= ~np.isfinite(values) | (np.linalg.slogdet(lane_roots)[1] < -300.0 * width)
        lost |= blocked & (done | (blocks[active] > _MOST_BLOCKED_STEPS))
        settled[active] = ~lost
        if not (active := active[~done & ~lost]).size:
            break
    # A root that has become singular belongs to a search that fell down a funnel.
    balanced = np.nan_to_num(roots / np.abs(roots).max(axis=2, keepdims=True))
    settled &= np.linalg.cond(balanced) < 0.1 / _RESOLUTION
    ends = [
        Mode(Student(point, lane_root), float(height), bool(ok))
        for point, lane_root, height, ok in zip(points, roots, heights, settled, strict=True)
    ]
    return ends, [crest for lane, crest in crests if settled[lane]]


class ModeSearch:
    """The distinct modes that searches have found so far, the heaviest first."""

    def __init__(self, density: Differentiable, starts: np.ndarray) -> None:
        self._density = density
        self.modes: list[Mode] = []
        self.runaways: list[Mode] = []
        self.crests: list[Mode] = []  # points on ridges, with the curvature there
        self.complete = True  # False if new modes were still turning up at the end
        self.add(starts, np.eye(starts.shape[1]))

    def _known(self, point: np.ndarray) -> bool:
        return any(np.linalg.norm(m.law.standardised(point)) < _SAME_MODE for m in self.modes)

    def add(self, starts: np.ndarray, root: np.ndarray) -> list[Mode]:
        """Search from more starts, and return the new modes that matter."""
        ends, crests = climb(self._density, starts, root)
        new = []
        self.crests += crests
        self.runaways += [mode for mode in ends if not mode.settled]
        for mode in sorted((m for m in ends if m.settled), key=lambda mode: -mode.height):
            if not self._known(mode.law.centre):
                self.modes.append(mode)
                new.append(mode)
        self.modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in new if mode.log_mass > self.modes[0].log_mass - NEGLIGIBLE]

    @property
    def rivals(self) -> list[Mode]:
        """The modes whose mass matters."""
        return [m for m in self.modes if m.log_mass > self.modes[0].log_mass - NEGLIGIBLE]

    def _add_copies(self, modes: list[Mode], relabel: Callable[[np.ndarray], np.ndarray]) -> None:
        """Follow relabellings until they lead nowhere new. They need not be exact symmetries."""
        while modes and len(self.rivals) <= MOST_MODES:
            images = np.concatenate([relabel(mode.law.centre) for mode in modes])
            if not len(images):
                return
            heights = self._density(images)
            images = images[heights > self.modes[0].height - 3.0 * NEGLIGIBLE]
            unknown = [image for image in images if not self._known(image)]
            spread = np.diag(np.linalg.norm(self.modes[0].law.root, axis=1))
            modes = self.add(np.unique(unknown, axis=0), spread) if unknown else []

    def widen(
        self,
        disperse: Callable[[Student], np.ndarray],
        relabel: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """Search in rounds of dispersed starts, until they stop finding modes that matter."""
        new, quiet = self.rivals, 0
        for _ in range(_MOST_ROUNDS if self.modes else 0):
            self._add_copies(new, relabel)
            if len(self.rivals) > MOST_MODES:
                break
            best = self.modes[0].law
            starts, known = disperse(best), len(self.modes)
            new = self.add(starts, best.root)
            # If nearly every start ends in a mode of its own, however small, most are yet unseen.
            teeming = len(self.modes) - known > max(_TEEMING * len(starts), 3)
            total = np.logaddexp.reduce([mode.log_mass for mode in self.modes])
            quiet = 0 if any(mode.log_mass > total + np.log(_MINOR) for mode in new) else quiet + 1
            quiet *= not teeming
            if quiet >= min(len(self.rivals), 2):
                return
        self.complete = not self.modes or (quiet > 0 and len(self.rivals) <= MOST_MODES)

    def landmarks(self) -> list[Mode]:
        """Modes and crests around which there is mass that any proposal must reach."""
        least = self.modes[0].log_mass - _FAINTEST_CREST
        return self.rivals + [crest for crest in self.crests if crest.log_mass > least]

    def mixture(self, most: int = MOST_MODES) -> Mixture:
        rivals = self.rivals[:most]
        masses = weighting.normalised(np.array([mode.log_mass for mode in rivals]))
        return Mixture.of([mode.law for mode in rivals], masses)
