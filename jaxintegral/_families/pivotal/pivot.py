"""Find, by simulating with common random numbers, how the improper sites move the response."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.base import Family, Setting
from jaxintegral._families.program import ProgramKernel
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import fold
from jaxintegral._reading.probing import spanned
from jaxintegral._staging.compiling import interpreted

_POINTS_AT_ONCE = 16
_KEYS = 4
_TRIAL_STEPS = (1e-12, 1e-7, 1e-2, 10.0)
_REACHES = (1e-3, 1.0, 3.0, 18.0, 1e3, 1e5, 1e8)
_LOG_REACH = 18.0
_VANISHED = -100.0  # a log scale at which no error is left
_ROUNDING = 1e-9


@interpreted(0)
def _simulate(
    kernel: ProgramKernel, stacked: Any, keys: Array, points: Array, rows: Array
) -> tuple[Array, Array]:
    """Responses at each point, with proper sites from their prior; and the rest of the prior."""
    c = select(stacked)

    def at(key: Array, t: Array) -> tuple[Array, Array]:
        t = kernel.with_proper_drawn(c, fold(key, 0), t)
        x, log_slope = kernel.declared(c, t)
        log_prior = kernel.functions.log_prior(c.program, x) + log_slope
        responses = kernel.functions.simulate(c.program, fold(key, 1), x, rows)
        return jnp.broadcast_to(responses, rows.shape), log_prior - kernel.log_proper_prior(c, t)

    return jax.vmap(at)(keys, points)


class Simulator:
    """The response of each class of rows, as a function of a key and of the improper sites."""

    def __init__(self, setting: Setting, family: Family) -> None:
        self.family, self._rows = family, setting.probe.classes.first
        self._stacked = jax.device_put(stack([family.constants]))

    def __call__(self, points: np.ndarray, keys: int = _KEYS) -> tuple[np.ndarray, np.ndarray]:
        """Responses as (key, point, class), and the log of the improper prior as (key, point)."""
        count, parts = keys * len(points), []
        for start in range(0, count, _POINTS_AT_ONCE):
            lanes = np.arange(start, start + _POINTS_AT_ONCE) % count
            lane_keys = (lanes // len(points)).astype(np.uint64)
            lane_points = points[lanes % len(points)]
            parts.append(
                _simulate(self.family.kernel, self._stacked, lane_keys, lane_points, self._rows)
            )
        y, log_prior = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
        return y.reshape(keys, len(points), -1), log_prior.reshape(keys, -1)


@dataclass(frozen=True)
class Pivot:
    """(g(y) - offset - design @ t[shifts]) / exp(gain t[scale]) is free of the improper sites.

    Each class of rows has one of the scales, if there are any.
    """

    on_log_scale: bool  # whether g is the logarithm
    shifts: np.ndarray
    design: np.ndarray  # (class, shift)
    offset: np.ndarray
    scales: np.ndarray
    members: np.ndarray  # (class, scale)
    gains: np.ndarray  # of each log scale on its coordinate

    def location(self, points: np.ndarray) -> np.ndarray:
        return self.offset + points[..., self.shifts] @ self.design.T

    def holds_at(self, simulator: Simulator, points: np.ndarray) -> bool:
        """Whether the errors and the prior at every point are those at the first."""
        y, log_prior = simulator(points)
        log_scales = (points[:, self.scales] * self.gains) @ self.members.T
        with np.errstate(all="ignore"):
            straight, scales = _straight(y, self.on_log_scale), np.exp(log_scales)
            errors = (straight - self.location(points)) / scales
            sizes = np.abs(self.offset) + np.abs(points[:, self.shifts]) @ np.abs(self.design.T)
            slack = _ROUNDING * (sizes + np.abs(straight) + self.on_log_scale) / scales
            agrees = np.abs(errors - errors[:, :1]) <= slack + slack[:, :1]
            # Beyond the range of floats the program's own arithmetic says nothing.
            expected = self.location(points) + scales * errors[:, :1]
            agrees |= self.on_log_scale & ~(np.abs(expected) < 300.0)
            level = np.abs(log_prior - log_prior[0, 0]) <= 1e-6
        overflowed = np.isnan(log_prior) & (np.abs(points).max(axis=1) > 30.0)
        seen = np.isfinite(errors[:, 0]).mean() > 0.5
        return bool(seen and agrees.all() and np.all(level | overflowed))


def _straight(y: np.ndarray, on_log_scale: bool) -> np.ndarray:
    return np.log(y) if on_log_scale else y


def _slopes(simulator: Simulator, trained: np.ndarray, on_log_scale: bool) -> np.ndarray:
    """Differences along each improper coordinate, as (key, coordinate, class).

    The step grows until its effect dwarfs the rounding of the response, whatever the units.
    """
    family = simulator.family
    unit = np.eye(family.model.size)[trained]
    longest = np.where(family.axes.kind[trained] == 0, 1e300, 2.0)
    origin = _straight(simulator(0.0 * unit[:1], 2)[0], on_log_scale)
    wanted = 10.0 if on_log_scale else 100.0 * np.abs(origin).max()

    def over(steps: np.ndarray) -> np.ndarray:
        moved = _straight(simulator(steps[:, None] * unit, 2)[0], on_log_scale)
        return (moved - origin) / steps[:, None]

    rough = np.zeros(trained.size)
    for step in _TRIAL_STEPS:
        largest = np.abs(over(np.minimum(step, longest))).max(axis=(0, 2))
        rough = np.where(np.isfinite(largest), largest, rough)
    steps = np.minimum(wanted / rough, longest)
    slopes = over(steps)
    # A site on the whole line may be a log scale, for which that step is far too long.
    too_long = ~_agree_across_keys(slopes)
    return np.where(too_long[:, None], over(np.minimum(steps, 1.0)), slopes)


def _agree_across_keys(slopes: np.ndarray) -> np.ndarray:
    largest = np.abs(slopes).max(axis=(0, 2))
    return np.isfinite(largest) & (np.ptp(slopes, axis=0).max(axis=1) <= _ROUNDING * largest)


def _stretched(
    simulator: Simulator, direction: np.ndarray, on_log_scale: bool
) -> tuple[np.ndarray, float]:
    """The classes whose errors a coordinate stretches, and its gain."""
    y = _straight(simulator(np.outer([0.0, 1.0, 2.0], direction))[0], on_log_scale)
    first, second = np.diff(y, axis=1).swapaxes(0, 1)
    members = np.any(np.abs(first) > 1e-13 * np.abs(y[:, 0]), axis=0)
    ratios = np.log(second / first)[:, members]
    if not np.isfinite(ratios).any():
        return members, np.nan
    gain = float(np.nanmedian(ratios))
    return members, round(2.0 * gain) / 2.0 if abs(
        2.0 * gain - np.round(2.0 * gain)
    ) < 1e-4 else gain


def _are_apart(design: np.ndarray, members: np.ndarray) -> bool:
    """Whether each class has one scale, and the scales' rows share no direction of the mean."""
    if not (np.isfinite(design).all() and np.all(members.sum(axis=1) == 1)):
        return False
    ranks = [spanned(design[rows])[0].shape[1] for rows in members.T]
    return len(ranks) == 1 or sum(ranks) == design.shape[1]


def _propose(simulator: Simulator, on_log_scale: bool) -> Pivot | None:
    model = simulator.family.model
    trained = np.flatnonzero(model.improper)
    slopes = _slopes(simulator, trained, on_log_scale)
    shifting = _agree_across_keys(slopes)
    # Rounding in a slope would otherwise grow with its coefficient, as in a mean near 1e8.
    design = slopes[0, shifting].T
    halves = np.round(2.0 * design) / 2.0
    design = np.where((halves != 0) & (np.abs(design - halves) < 1e-11), halves, design)
    scales, unit = trained[~shifting], np.eye(model.size)[trained[~shifting]]
    members, gains = np.zeros((len(design), scales.size), bool), np.ones(scales.size)
    offset = np.zeros(len(design))
    for place, direction in enumerate(unit):
        members[:, place], gains[place] = _stretched(simulator, direction, on_log_scale)
    if scales.size:
        if not (np.all(np.abs(np.log10(np.abs(gains))) < 1.0) and _are_apart(design, members)):
            return None
        vanished = (_VANISHED / gains) @ unit
        offset = _straight(simulator(vanished[None], 1)[0], on_log_scale)[0, 0]
        offset = np.where(np.abs(offset) < 1e-30, 0.0, offset)
    return Pivot(on_log_scale, trained[shifting], design, offset, scales, members, gains)


def _far_and_wide(pivot: Pivot, family: Family) -> np.ndarray:
    """The origin, then points at many magnitudes. A cap or a floor shows on one side only."""
    generator, width = np.random.default_rng(2), family.model.size
    reach = np.array(_REACHES)[:, None] * generator.uniform(0.3, 1, (len(_REACHES), width))
    reach *= generator.choice([-1.0, 1.0], reach.shape)
    reach[:, pivot.shifts] /= np.abs(pivot.design).max(axis=0)
    logged = ~np.isin(np.arange(width), pivot.shifts) | (family.axes.kind != 0)
    reach = np.where(logged, np.clip(reach, -_LOG_REACH, _LOG_REACH), reach)
    # Large shifts would hide a small constant that is added to the scale.
    unshifted = np.outer([0.0, _LOG_REACH, -_LOG_REACH], np.isin(np.arange(width), pivot.scales))
    return np.concatenate([unshifted, reach, -reach])


def find_pivot(simulator: Simulator) -> Pivot | None:
    """The pivot of the response or of its logarithm, confirmed over many orders of magnitude."""
    model = simulator.family.model
    positive = bool(np.all(model.floor >= 0) and np.all(model.y > 0))
    for on_log_scale in (True, False) if positive else (False,):
        with np.errstate(all="ignore"):
            pivot = _propose(simulator, on_log_scale)
            if pivot and pivot.holds_at(simulator, _far_and_wide(pivot, simulator.family)):
                return pivot
    return None
