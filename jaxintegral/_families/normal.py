"""Recognise normal and lognormal linear models under a prior of normal-inverse-gamma form."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from jaxintegral._errors import DataError, ModelError, counted
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.confirming import confirmed
from jaxintegral._families.normal_kernel import HALF_LOG_TWO_PI, NormalConstants, NormalKernel
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._numerics import logconcave
from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.collinearity import design_inflation
from jaxintegral._numerics.slots import Table
from jaxintegral._reading.structure import Linear, PriorForm, constant_in, fit_prior

_MOST_COEFFICIENTS_WITH_QUADRATIC_PRIOR = 40


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The host's version of `linalg.triangle`."""
    width = matrix.shape[1]
    padded = np.concatenate([matrix[:, ::-1], np.zeros((width, width))])
    upper = np.asarray(np.linalg.qr(padded, mode="r"))
    return (upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None])[::-1, ::-1]


def _mixture_quantiles(
    levels: np.ndarray,
    weights: np.ndarray,
    cdf: Callable[[float], np.ndarray],
    ppf: Callable[[float], np.ndarray],
) -> list[float]:
    """Quantiles of a mixture, which lie between those of its components."""
    quantiles = []
    for level in levels:
        ends = ppf(level)
        low, high = ends.min(), ends.max()
        if low < high and weights @ cdf(low) < level < weights @ cdf(high):
            low = optimize.brentq(
                lambda x, level=level: weights @ cdf(x) - level, low, high, xtol=1e-9 * (high - low)
            )
        elif low < high and weights @ cdf(low) < level:
            low = high
        quantiles.append(low)
    return quantiles


@dataclass
class NormalFamily(Family):
    """Quantiles are closed forms, or mixtures of them over the one bounded coordinate."""

    kernel: NormalKernel
    constants: NormalConstants

    def tempered(self, power: float) -> NormalConstants:
        c = self.constants
        data, rows = np.sqrt(power) * c.data, power * c.rows
        return replace(c, data=data, rows=rows, log_constant=power * c.log_constant)

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        known = not self.kernel.unknown_scale
        log_scale, coefficients = (np.zeros(len(t)), t) if known else (t[:, 0], t[:, 1:])
        rows = self.constants.prior_rows
        residuals = (rows[:, 0] - coefficients @ rows[:, 1:].T) * np.exp(-log_scale)[:, None]
        return -self.constants.power * log_scale - 0.5 * np.sum(residuals**2, axis=1)

    def variance_inflation(self) -> np.ndarray:
        design = np.concatenate([self.constants.data, self.constants.prior_rows])[:, 1:]
        return np.concatenate([np.ones(int(self.kernel.unknown_scale)), design_inflation(design)])

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        c, kernel = self.constants, self.kernel
        lower = _triangle(np.concatenate([c.data, c.prior_rows])) if kernel.prior_rows else c.data
        count = len(lower) - 1
        df, residual = c.power + c.rows - count, lower[0, 0]
        root = np.linalg.inv(lower[1:, 1:].T).T  # an upper triangle needs no pivoting
        scores = np.linspace(-5.5, 5.5, 801 if count > 1 else 61) if kernel.bounded else np.zeros(1)
        weights = np.exp(-0.5 * scores**2)
        weights /= weights.sum()
        grid = np.concatenate([special.ndtr(scores), levels])
        means, norms = (root @ lower[1:, 0])[None], np.array([residual])
        scales = norms / np.sqrt(df) if kernel.unknown_scale and df > 0 else np.ones(1)
        student, known = kernel.unknown_scale, {}

        if kernel.bounded == "scale":
            ends = 2.0 * (np.log(residual) - c.bounds[::-1]) - np.log(2.0)
            log_gamma = logconcave.quantiles(
                logconcave.LogGamma(df / 2, 1.0), ends[0], ends[1], 1.0 - grid
            )
            scales = residual * np.exp(-0.5 * log_gamma) / np.sqrt(2.0)
            scales, known[0], student = scales[: scores.size], np.log(scales[scores.size :]), False
        elif kernel.bounded:
            ends = c.bounds * lower[1, 1] - lower[1, 0]
            if kernel.unknown_scale:
                angles = 2.0 * np.arcsinh(ends / residual)
                steps = logconcave.quantiles(logconcave.student(df), angles[0], angles[1], grid)
                steps = residual * np.sinh(steps / 2.0)
                df, norms = df + 1.0, np.hypot(residual, steps[: scores.size])
                scales = norms / np.sqrt(df)
            else:
                steps = logconcave.quantiles(logconcave.Gauss(), ends[0], ends[1], grid)
            known[int(kernel.unknown_scale)] = means[0, 0] + root[0, 0] * steps[scores.size :]
            means, root = means + steps[: scores.size, None] * root[:, 0], root[:, 1:]

        def cdf(x: np.ndarray) -> np.ndarray:
            return special.stdtr(df, x) if student else special.ndtr(x)

        def ppf(level: np.ndarray | float) -> np.ndarray:
            return special.stdtrit(df, level) if student else special.ndtri(level)

        standard = ppf(levels)

        def of_coefficient(index: int) -> np.ndarray | list[float]:
            mean, spread = means[:, index], scales * np.linalg.norm(root[index])
            if not kernel.bounded:
                return mean + spread * standard
            return _mixture_quantiles(
                levels,
                weights,
                lambda x: cdf((x - mean) / spread),
                lambda p: mean + spread * ppf(p),
            )

        def of_scale() -> np.ndarray | list[float]:
            if not kernel.bounded:
                return np.log(residual) - 0.5 * np.log(2.0 * special.gammainccinv(df / 2, levels))
            return _mixture_quantiles(
                levels,
                weights,
                lambda x: special.gammaincc(df / 2, 0.5 * (norms * np.exp(-x)) ** 2),
                lambda p: np.log(norms) - 0.5 * np.log(2.0 * special.gammainccinv(df / 2, p)),
            )

        first = int(kernel.unknown_scale)
        return np.column_stack(
            [
                known[k] if k in known else of_scale() if k < first else of_coefficient(k - first)
                for k in range(first + count)
            ]
        )


def _read_prior(
    setting: Setting, axes: Axes, first: int
) -> tuple[PriorForm, float, np.ndarray] | None:
    """The power of the scale, and imaginary rows that give the prior's quadratic term."""
    model, count = setting.model, setting.model.size - first
    logged = np.isin(np.arange(model.size), axes.order[:first])
    form = fit_prior(model, axes, lambda t: -t[:, :first], logged)
    if form is not None:
        return form, form.coefficients.sum(), np.zeros((0, count + 1))
    if count > _MOST_COEFFICIENTS_WITH_QUADRATIC_PRIOR:
        return None
    left, right = np.tril_indices(count + 1)
    left, right = left[1 - first :], right[1 - first :]  # under a known scale, (0, 0) is constant

    def statistics(t: np.ndarray) -> np.ndarray:
        vector = np.column_stack([np.ones(len(t)), -t[:, first:]])
        vector *= np.exp(-t[:, :first].sum(axis=1, keepdims=True))
        return np.column_stack([-t[:, :first], -0.5 * vector[:, left] * vector[:, right]])

    form = fit_prior(model, axes, statistics, logged)
    if form is None:
        return None
    square = np.zeros((count + 1, count + 1))
    square[left, right] = form.coefficients[first:] / 2.0
    square += square.T
    if not first:
        square[0, 0] = square[0, 1:] @ np.linalg.pinv(square[1:, 1:]) @ square[1:, 0]
    # Scaled first, since the coefficients may be in very different units.
    units = np.sqrt(np.abs(np.diag(square)))
    units[units == 0] = 1.0
    values, vectors = np.linalg.eigh(square / np.outer(units, units))
    if values.min() < -1e-9 * values.max():
        return None
    values[values < 1e-13 * values.max()] = 0.0
    return form, form.coefficients[:first].sum(), (vectors * np.sqrt(values)).T * units


def arrange(linear: Linear) -> tuple[Axes, np.ndarray, int, str] | None:
    """The working order: the scale, a bounded coefficient, then the others."""
    model = linear.probe.model
    means, scales = linear.uses(0), linear.uses(1)
    if (
        scales.size > 1
        or np.intersect1d(means, scales).size
        or means.size + scales.size < model.size
    ):
        return None
    gain = constant_in(linear.slopes[:, 1, scales[0]]) if scales.size else 1.0
    low, high = linear.axes.working_box(model.low, model.high)
    limited = np.isfinite(low) | np.isfinite(high)
    if gain is None or limited.sum() > 1:
        return None
    means = means[np.argsort(~limited[means], kind="stable")]
    gains = np.concatenate([np.full(scales.size, gain), np.ones(means.size)])
    bounded = "scale" if limited[scales].any() else "coefficient" if limited.any() else ""
    return linear.axes.arranged(np.concatenate([scales, means]), gains), means, scales.size, bounded


def recognise(setting: Setting) -> Family | None:
    """The family, if the mean is linear and there is at most one unknown scale."""
    model, classes, law = setting.model, setting.probe.classes, setting.model.law
    if not isinstance(law, LocationScale) or not law.has_normal_errors:
        return None
    if (linear := setting.linear) is None or (arrangement := arrange(linear)) is None:
        return None
    axes, means, first, bounded = arrangement
    if (prior := _read_prior(setting, axes, first)) is None:
        return None
    form, power, prior_rows = prior

    design, (offset, log_scale) = linear.slopes[:, 0, means], linear.offset.T
    y = np.log(model.y) if law.on_log_scale else model.y
    anchor = y[classes.first]  # subtracted first, so that a large shift costs no digits
    deviations = y - classes.per_row(anchor)
    gaps = classes.totals(deviations) / classes.counts
    weights = np.exp(-log_scale)
    within = classes.totals((deviations - classes.per_row(gaps)) ** 2) @ weights**2
    root_counts = (np.sqrt(classes.counts) * weights)[:, None]
    fit = np.zeros(means.size)
    for _ in range(3):  # refined, for the same reason, until the triangle is that of the residuals
        table = np.column_stack([anchor - (offset + design @ fit) + gaps, design]) * root_counts
        data = _triangle(np.concatenate([table, np.sqrt(within) * np.eye(1, means.size + 1)]))
        centre, moved = fit, prior_rows - np.outer(prior_rows[:, 1:] @ fit, np.eye(1, fit.size + 1))
        lower = _triangle(np.concatenate([data, moved])) if len(moved) else data
        if not np.all(np.diag(lower)[1:] > 0):
            return None
        if np.abs(lower[1:, 0]).max(initial=0.0) <= 1e-6 * lower[0, 0]:
            break
        fit = fit + np.linalg.solve(lower[1:, 1:], lower[1:, 0])

    axes = axes.arranged(np.arange(model.size), shift=np.concatenate([np.zeros(first), -centre]))
    low, high = axes.working_box(model.low, model.high)
    limited = 0 if bounded == "scale" else min(first, model.size - 1)
    assert setting.design is not None
    df, least_df = (power + rows - means.size for rows in (y.size, setting.design.least))
    if first:
        rounding = 8 * np.finfo(float).eps * np.sqrt(classes.counts @ (anchor * weights) ** 2)
        exact_fit = lower[0, 0] <= rounding
        if exact_fit and np.isfinite(low[0]):
            return None  # proper, as the scale has a floor, but the kernel divides by the residual
        _check_proper(setting, exact_fit, df, least_df, np.isfinite(high[0]))
    kernel = NormalKernel(
        width=model.size,
        size=setting.size,
        cost=(means.size + 1) ** 2,
        law=law,
        unknown_scale=bool(first),
        bounded=bounded,
        prior_rows=bool(len(moved)),
        unit_df=bool(first and least_df == 1 and setting.design.least == setting.size),
    )
    log_constant = -y.size * HALF_LOG_TWO_PI - classes.counts @ log_scale
    constants = NormalConstants(
        table=Table(
            setting.on_distinct(np.column_stack([offset + design @ centre, log_scale, design]))
        ),
        data=data,
        rows=float(y.size),
        power=float(power),
        prior_rows=moved,
        active=np.ones(means.size + 1, bool),
        bounds=np.array([low[limited], high[limited]]),
        log_constant=float(log_constant - (y.sum() if law.on_log_scale else 0.0)),
    )
    parts = [
        f"{law.name} linear model with {counted(means.size, 'coefficient')}",
        "unknown scale" if first else "known scale",
        *([f"bounded {model.labels[axes.order[limited]]}"] if bounded else []),
    ]
    family = NormalFamily(model, axes, kernel, constants, "exact: " + ", ".join(parts))
    return confirmed(family, linear, form)


def _check_proper(
    setting: Setting, exact_fit: bool, df: float, least_df: float, capped: bool
) -> None:
    model = setting.model
    if model.y.size < model.improper.sum() or (df <= 0 and not capped):
        raise DataError(
            f"Model {model.name!r}: the posterior is improper, because {model.y.size} "
            f"row{'s are' if model.y.size > 1 else ' is'} too few for {model.size} parameters and "
            "nothing is left to estimate the scale. Add rows or remove parameters."
        )
    if exact_fit:
        raise DataError(
            f"Model {model.name!r}: the posterior is improper, because the model fits the data "
            "exactly, as it does when the values are constant. Nothing is left to estimate the "
            "scale."
        )
    if least_df <= 0 and not capped:
        raise ModelError(
            f"Model {model.name!r}: the training posterior is improper, because the prior on the "
            "scale does not fall fast enough for a minimal sample. Use `ji.LogFlat()` for the "
            "scale, `ji.jeffreys`, or more rows through `ji.TrainingSampler(size=...)`."
        )
