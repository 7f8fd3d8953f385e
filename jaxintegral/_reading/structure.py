"""Recognise structure from values: linear parameters, and priors that are sums of statistics."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxintegral._laws.links import Link
from jaxintegral._numerics.axes import IDENTITY, LOG, LOGIT, Axes
from jaxintegral._reading.model import Model
from jaxintegral._reading.probing import Probe, inside_support

_REACHES = (1e-6, 1e-2, 1.0, 1.0, 3.0, 8.0, 18.0, 100.0, 1e3, 1e5, 1e8)
_LOG_REACH = 18.5  # eight orders of magnitude
_SATURATED = 25.0  # beyond this logit a program's own probabilities have lost their digits


@dataclass(frozen=True)
class PredictorView:
    """A law's predictor alone, with zeros for its other parameters.

    It is taken under a link, and less `coupling` times the log of the first parameter.
    """

    place: int
    link: Link
    coupling: float

    def values(self, parameters: np.ndarray) -> np.ndarray:
        """The parameters lie along the last axis."""
        seen = np.zeros(parameters.shape)
        with np.errstate(all="ignore"):
            seen[..., self.place] = self.link.predictor(parameters[..., self.place], np)
            if self.coupling:
                seen[..., self.place] -= self.coupling * np.log(parameters[..., 0])
        return seen

    def slopes(self, probe: Probe) -> np.ndarray:
        derivative = self.link.straighten(probe.values[:, self.place])[1]
        whole = probe.slopes[:, self.place] * derivative[:, None]
        rest, seen = whole, np.zeros(probe.slopes.shape)
        if self.coupling:
            rest = whole - self.coupling * probe.slopes[:, 0] / probe.values[:, :1]
        seen[:, self.place] = np.where(np.abs(rest) > 1e-9 * np.abs(whole), rest, 0.0)
        return seen


class WholeView:
    """All of a law's parameters, as they are."""

    def values(self, parameters: np.ndarray) -> np.ndarray:
        return parameters

    def slopes(self, probe: Probe) -> np.ndarray:
        return probe.slopes


View = PredictorView | WholeView


@dataclass(frozen=True)
class Linear:
    """The law's parameters as offset + slopes @ t, for coordinates t of single sites."""

    probe: Probe
    axes: Axes
    offset: np.ndarray  # (class, parameter)
    slopes: np.ndarray  # (class, parameter, coordinate)
    view: View

    def uses(self, parameter: int) -> np.ndarray:
        """The coordinates on which a parameter depends."""
        return np.flatnonzero(self.slopes[:, parameter].any(axis=0))

    def holds_at(self, points: np.ndarray) -> bool:
        """Whether the program gives the same parameters at these declared points."""
        law = self.probe.model.law
        t, start = self.axes.working(points), 0
        for actual in self.probe.values_at(points):
            part, start = t[start : start + len(actual)], start + len(actual)
            expected = self.offset + np.tensordot(part, self.slopes, (1, 2))
            size = np.abs(self.offset) + np.tensordot(np.abs(part) + 1, np.abs(self.slopes), (1, 2))
            allowed = 1e-9 * size + 1e-12
            logged = law.logged
            extent = np.abs(expected[..., logged])
            with np.errstate(all="ignore"):
                if law.is_logit:  # it may come from a probability
                    allowed[..., -1] += 1e-14 * np.exp(np.abs(actual[..., -1]))
                    beyond = (np.abs(actual[..., -1]) > _SATURATED) & (extent > 3.0)
                else:
                    beyond = extent > 300.0  # the program's own arithmetic overflows
                agrees = np.abs(self.view.values(actual) - expected) <= allowed
            agrees[..., logged] |= beyond
            agrees |= np.isnan(actual) & self.probe.model.has_process
            if law.on_log_scale:  # the location may be a log too
                agrees[..., 0] |= np.abs(expected[..., 0]) > 300.0
            if not agrees.all():
                return False
        return True


def _links(low: float, high: float) -> list[tuple[int, float, float]]:
    """Candidates (kind, origin, unit) that are defined on the whole support of a coordinate."""
    links = [(IDENTITY, 0.0, 1.0)]
    links += [(LOG, 0.0, 1.0)] * (low >= 0) + [(LOGIT, 0.0, 1.0)] * (low >= 0 and high <= 1)
    links += [(LOG, low, 1.0)] * (low not in (-np.inf, 0.0))
    return links + [(LOGIT, low, high - low)] * (high - low < np.inf and (low, high) != (0, 1))


def _choose_link(probe: Probe, view: View, index: int) -> tuple[int, float, float]:
    """The link in which the parameters are nearest to linear when one coordinate moves."""
    model, start = probe.model, probe.point
    links = _links(float(model.low[index]), float(model.high[index]))
    if len(links) == 1:
        return links[0]
    moved = start.copy()
    moved[index] = 0.6 * start[index] + 0.4 * model.low[index]
    change = view.values(next(probe.values_at(moved[None]))[0]) - view.values(probe.values)
    slopes = view.slopes(probe)[..., index]

    kind, origin, unit = (np.array(part) for part in zip(*links, strict=True))
    axes = Axes.of(kind, origin, unit)
    before, after = (axes.working(np.full(len(links), x[index])) for x in (start, moved))
    steps = (after - before) * np.exp(axes.log_slopes(before))
    misfits = [np.abs(change - slopes * step).max() for step in steps]
    return links[int(np.argmin(misfits))]


def find_linear(probe: Probe, view: View | None = None) -> Linear | None:
    """The linear form of a named law, confirmed over many orders of magnitude."""
    model, view = probe.model, view or WholeView()
    # The trainer of predictors draws proper sites from their prior, whatever their support.
    tied = [site for site in model.sites if site.joint_support is not None]
    drawn = isinstance(view, PredictorView) and all(site.proper for site in tied)
    if not model.law.has_parameters or (tied and not drawn):
        return None
    if not np.isfinite(probe.values).all():
        return None
    chosen = [_choose_link(probe, view, index) for index in range(model.size)]
    axes = Axes.of(*(np.array(part) for part in zip(*chosen, strict=True)))
    t = axes.working(probe.point)
    values, slopes = view.values(probe.values), view.slopes(probe) * np.exp(axes.log_slopes(t))
    # Rounding in the derivative would otherwise grow with the parameter, as in a mean near 1e8.
    halves = np.round(2.0 * slopes) / 2.0
    slopes = np.where((halves != 0) & (np.abs(slopes - halves) < 1e-11), halves, slopes)
    # The offset is read at the origin if it can be. Taken as a difference, it would keep a rounding
    # error of the generic point, which swamps data in small units.
    offset = values - slopes @ t
    direct = view.values(next(probe.values_at(axes.declared(0.0 * t)[None]))[0])
    close = np.abs(direct - offset) <= 1e-11 * (np.abs(values) + np.abs(slopes) @ np.abs(t))
    linear = Linear(probe, axes, np.where(close, direct, offset), slopes, view)

    generator = np.random.default_rng(2)
    reach = np.array(_REACHES)[:, None] * generator.uniform(0.3, 1, (len(_REACHES), model.size))
    reach *= generator.choice([-1.0, 1.0], reach.shape)
    reach = np.concatenate([reach, -reach])  # a cap or a floor shows on one side only
    largest = np.abs(slopes).max(axis=(0, 1))
    points = spread_points(model, reach / np.where(largest > 0, largest, 1.0), reach)
    return linear if linear.holds_at(points) else None


def spread_points(model: Model, unbounded: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Declared points. Coordinates with a bound are spread on a log scale, so they reach less."""
    free = np.isinf(model.low) & np.isinf(model.high)
    return inside_support(
        model, np.where(free, unbounded, np.clip(bounded, -_LOG_REACH, _LOG_REACH))
    )


@dataclass(frozen=True)
class PriorForm:
    """log prior(t) = constant + statistics(t) @ coefficients, in the coordinates `axes`."""

    model: Model
    axes: Axes
    statistics: Callable[[np.ndarray], np.ndarray]
    coefficients: np.ndarray
    constant: float

    def holds_at(self, points: np.ndarray, log_prior: np.ndarray | None = None) -> bool:
        t = self.axes.working(points)
        log_prior = self.model.log_prior(points) if log_prior is None else log_prior
        with np.errstate(all="ignore"):
            statistics = self.statistics(t)
            terms = np.where(self.coefficients == 0, 0.0, statistics * self.coefficients)
            expected = self.constant + terms.sum(axis=1) - self.axes.log_slopes(t).sum(axis=1)
            agrees = np.abs(log_prior - expected) <= 1e-6 + 1e-8 * np.abs(terms).sum(axis=1)
        # Where a program's own arithmetic has overflowed it says nothing.
        far_out = np.abs(t).max(axis=1) > 30.0
        overflowed = ~np.isfinite(log_prior) & far_out & ~(expected > -1e3)
        undefined = np.isnan(log_prior) & far_out
        return bool(np.all(agrees | overflowed | undefined))


def fit_prior(
    model: Model, axes: Axes, statistics: Callable[[np.ndarray], np.ndarray], logged: np.ndarray
) -> PriorForm | None:
    """Fit the prior to the statistics, and confirm it over many orders of magnitude.

    `logged` marks the declared coordinates that enter through an exponential.
    """
    count = 2 * statistics(np.zeros((1, model.size))).shape[1] + 32
    points = spread_points(model, *_trial_places(count, logged.tobytes()))
    log_prior, t = model.log_prior(points), axes.working(points)
    with np.errstate(all="ignore"):
        target = log_prior + axes.log_slopes(t).sum(axis=1)
        table = np.column_stack([statistics(t), np.ones(len(t))])
    usable = np.isfinite(target) & (np.abs(table) < 1e100).all(axis=1)
    if not usable[:count].all():
        return None
    fit = np.zeros(table.shape[1])
    # A vague quadratic term shows only far out, and beside a sharp one the rest only close in. So
    # a second fit weights every point by the precision that the first leads us to expect.
    for rows in (slice(count), usable):
        with np.errstate(all="ignore"):
            sizes = 1.0 + np.abs(target[rows]) + np.abs(table[rows]) @ np.abs(fit)
        fit, noise = _least_squares(table[rows] / sizes[:, None], target[rows] / sizes)
        # Propriety turns on whether a coefficient is exactly zero or a half, so undo rounding.
        halves = np.round(2.0 * fit) / 2.0
        fit = np.where(np.abs(fit - halves) < noise, halves, fit)
        rest = target[rows] - table[rows, :-1] @ fit[:-1]
        constant = float(np.average(rest, weights=sizes**-2.0))
        form = PriorForm(model, axes, statistics, fit[:-1], constant)
        if form.holds_at(points, log_prior):
            return form
    return None


@functools.lru_cache(maxsize=64)
def _trial_places(count: int, logged: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Arguments for `spread_points`: `count` near the origin, then others at every magnitude."""
    is_logged = np.frombuffer(logged, bool)
    generator, width = np.random.default_rng(3), is_logged.size
    near = generator.uniform(-1.5, 1.5, (count, width))
    powers = generator.uniform(-_LOG_REACH, _LOG_REACH, (count + 64, width))
    powers[64:] = np.where(is_logged, powers[64:], powers[64:, -1:] + near)  # alike in magnitude
    far = np.where(is_logged, powers, generator.choice([-1.0, 1.0], powers.shape) * np.exp(powers))
    return np.concatenate([near, far]), np.concatenate([near, powers])


def _least_squares(table: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and a bound on what rounding in the target does to each."""
    norms = np.linalg.norm(table, axis=0) + 1e-300
    inverse = np.linalg.pinv(table / norms, rcond=1e-13) / norms[:, None]
    return inverse @ target, 1e-10 * np.linalg.norm(inverse, axis=1)


def scale_collapses(rows: int, fitted: int, coefficients: int, df: float) -> bool:
    """Whether the prior 1 / scale gives an improper posterior when some rows are fitted exactly.

    Those rows pull the scale to zero, and under Student errors each other row resists with the
    power `df`.
    """
    return fitted == rows or fitted - coefficients >= min(df, rows) * (rows - fitted)


def constant_in(values: np.ndarray) -> float | None:
    """The one value that all the entries share, up to rounding."""
    return float(values[0]) if np.ptp(values) <= 1e-10 * max(1.0, abs(values[0])) else None
