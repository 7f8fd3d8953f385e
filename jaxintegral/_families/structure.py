"""Recognise structure from values: linear parameters, and priors that are sums of statistics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxintegral._numerics.axes import IDENTITY, LOG, LOGIT, Axes
from jaxintegral._numerics.laws import LocationScale
from jaxintegral._reading.model import Model
from jaxintegral._reading.probing import Probe, inside_support

# Takes the last parameter of a law to a linear predictor, and gives the derivative of that.
Straighten = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_REACHES = (1e-6, 1e-2, 1.0, 1.0, 5.0, 18.0, 1e3, 1e8)
_LOG_REACH = 18.5  # eight orders of magnitude
_SATURATED = 25.0  # beyond this logit a program's own probabilities have lost their digits


def _unchanged(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values, np.ones_like(values)


@dataclass(frozen=True)
class Linear:
    """The law's parameters as offset + slopes @ t, for coordinates t of single sites."""

    probe: Probe
    axes: Axes
    offset: np.ndarray  # (class, parameter)
    slopes: np.ndarray  # (class, parameter, coordinate)
    straighten: Straighten

    def uses(self, parameter: int) -> np.ndarray:
        """The coordinates on which a parameter depends."""
        return np.flatnonzero(self.slopes[:, parameter].any(axis=0))

    def holds_at(self, points: np.ndarray) -> bool:
        """Whether the program gives the same parameters at these declared points."""
        law = self.probe.model.law
        assert law is not None
        from_probability = law.discrete and law.name != "poisson"
        for x, found in zip(points, self.probe.values_at(points), strict=True):
            t = self.axes.working(x)
            expected = self.offset + self.slopes @ t
            magnitude = np.abs(self.offset) + np.abs(self.slopes) @ (np.abs(t) + 1.0)
            allowed = 1e-9 * magnitude + 1e-12
            logged = 1 if isinstance(law, LocationScale) else -1
            extent = np.abs(expected[:, logged])
            with np.errstate(all="ignore"):
                if from_probability:
                    allowed[:, -1] += 1e-14 * np.exp(np.abs(found[:, -1]))
                    beyond = (np.abs(found[:, -1]) > _SATURATED) & (extent > 3.0)
                else:
                    beyond = extent > 300.0  # the program's own arithmetic overflows
                found[:, -1] = self.straighten(found[:, -1])[0]
                agrees = np.abs(found - expected) <= allowed
            if not agrees[~beyond].all():
                return False
        return True


def _links(low: float, high: float) -> list[tuple[int, float, float]]:
    """Candidates (kind, origin, unit) that are defined on the whole support of a coordinate."""
    links = [(IDENTITY, 0.0, 1.0)]
    links += [(LOG, 0.0, 1.0)] * (low >= 0) + [(LOGIT, 0.0, 1.0)] * (low >= 0 and high <= 1)
    return links + [(LOG, low, 1.0)] * (low not in (-np.inf, 0.0))


def _choose_link(probe: Probe, index: int) -> tuple[int, float, float]:
    """The link in which the parameters are nearest to linear when one coordinate moves."""
    model, start = probe.model, probe.point
    links = _links(float(model.low[index]), float(model.high[index]))
    if len(links) == 1:
        return links[0]
    moved = start.copy()
    moved[index] = 0.6 * start[index] + 0.4 * model.low[index]
    change = next(probe.values_at(moved[None])) - probe.values

    def misfit(candidate: tuple[int, float, float]) -> float:
        axes = Axes.of(*(np.array([part]) for part in candidate))
        before, after = (axes.working(x[index : index + 1]) for x in (start, moved))
        step = (after - before) * np.exp(axes.log_slopes(before))
        return float(np.abs(change - probe.slopes[..., index] * step).max())

    return min(links, key=misfit)


def find_linear(probe: Probe, straighten: Straighten = _unchanged) -> Linear | None:
    """The linear form of a named law, confirmed over many orders of magnitude."""
    model = probe.model
    if model.law is None or any(site.tie is not None for site in model.sites):
        return None
    if not np.isfinite(probe.values).all():
        return None
    chosen = [_choose_link(probe, index) for index in range(model.size)]
    axes = Axes.of(*(np.array(part) for part in zip(*chosen, strict=True)))
    t = axes.working(probe.point)
    values, slopes = probe.values.copy(), probe.slopes * np.exp(axes.log_slopes(t))
    values[:, -1], derivative = straighten(values[:, -1])
    slopes[:, -1] *= derivative[:, None]
    # Rounding in the derivative would otherwise grow with the parameter, as in a mean near 1e8.
    halves = np.round(2.0 * slopes) / 2.0
    slopes = np.where((halves != 0) & (np.abs(slopes - halves) < 1e-11), halves, slopes)
    linear = Linear(probe, axes, values - slopes @ t, slopes, straighten)

    generator = np.random.default_rng(2)
    reach = np.array(_REACHES)[:, None] * generator.uniform(-1, 1, (len(_REACHES), model.size))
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

    def holds_at(self, points: np.ndarray, found: np.ndarray | None = None) -> bool:
        t = self.axes.working(points)
        found = self.model.log_prior(points) if found is None else found
        with np.errstate(all="ignore"):
            statistics = self.statistics(t)
            terms = np.where(self.coefficients == 0, 0.0, statistics * self.coefficients)
            expected = self.constant + terms.sum(axis=1) - self.axes.log_slopes(t).sum(axis=1)
            agrees = np.abs(found - expected) <= 1e-6 + 1e-8 * np.abs(terms).sum(axis=1)
        # Where a program's own arithmetic has overflowed it says nothing.
        overflowed = ~np.isfinite(found) & (np.abs(t).max(axis=1) > 30.0) & ~(expected > -1e3)
        return bool(np.all(agrees | overflowed | (np.isnan(found) & (np.abs(t).max(axis=1) > 30))))


def fit_prior(
    model: Model, axes: Axes, statistics: Callable[[np.ndarray], np.ndarray], logged: np.ndarray
) -> PriorForm | None:
    """Fit the prior near the origin, then confirm it far away.

    `logged` marks the declared coordinates that enter through an exponential.
    """
    generator = np.random.default_rng(3)
    count = 2 * statistics(np.zeros((1, model.size))).shape[1] + 32
    near = generator.uniform(-1.5, 1.5, (count, model.size))
    sign = generator.choice([-1.0, 1.0], (88, model.size))
    powers = generator.uniform(-_LOG_REACH, _LOG_REACH, sign.shape)
    far = np.where(logged, powers, sign * np.exp(powers))
    points = spread_points(model, np.concatenate([near, far]), np.concatenate([near, powers]))
    found = model.log_prior(points)
    t = axes.working(points[:count])
    target = found[:count] + axes.log_slopes(t).sum(axis=1)
    with np.errstate(all="ignore"):
        table = np.column_stack([statistics(t), np.ones(count)])
    if not (np.isfinite(target).all() and np.isfinite(table).all()):
        return None
    norms = np.linalg.norm(table, axis=0)
    coefficients = (np.linalg.lstsq(table / norms, target)[0] / norms)[:-1]
    # Propriety turns on whether a coefficient is exactly zero or a half, so rounding is undone.
    halves = np.round(2.0 * coefficients) / 2.0
    noise = 1e-9 * np.maximum(1.0, np.abs(target).max()) * np.sqrt(count) / norms[:-1]
    coefficients = np.where(np.abs(coefficients - halves) < noise, halves, coefficients)
    constant = float(np.median(target - table[:, :-1] @ coefficients))
    form = PriorForm(model, axes, statistics, coefficients, constant)
    return form if form.holds_at(points, found) else None


def constant_in(values: np.ndarray) -> float | None:
    """The one value that all the entries share, up to rounding."""
    return float(values[0]) if np.ptp(values) <= 1e-10 * max(1.0, abs(values[0])) else None
