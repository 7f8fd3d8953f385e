"""Any family, restricted to bounds on its coefficients or to the inequalities of a hypothesis."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxintegral._errors import DataError, ModelError, counted, listed
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.restricted_kernel import (
    ROUNDS,
    Method,
    RestrictedKernel,
    ScoredKernel,
    Within,
)
from jaxintegral._families.wrapping import Wrapped
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._posterior.importance import Posterior
from jaxintegral._posterior.on_the_host import FIRST_POINTS, Effort
from jaxintegral._posterior.within import fit_within, kept_within
from jaxintegral._reading.hypothesis import Hypothesis
from jaxintegral._reading.model import Model

_FARTHEST, _NARROWEST = 30_000, 1e-13  # in standard errors; beyond them the fit within breaks down


@dataclass(kw_only=True)
class RestrictedFamily(Family):
    """Its densities are those of the base family, and so hold within the region only."""

    base: Family

    @property
    def unrestricted(self) -> Family:
        return self.base.unrestricted

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        return self.base.log_prior(t)

    def log_pooled_prior(self, t: np.ndarray) -> np.ndarray:
        return self.base.log_pooled_prior(t)

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        return self.base.log_likelihood(t)

    def named(
        self, points: np.ndarray, given_data: bool, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return self.base.named(points, given_data, generator)

    def variance_inflation(self) -> np.ndarray:
        """A thin region makes any coordinates look collinear, but it cuts the box too."""
        return self.base.variance_inflation()

    def why_training_fails(self) -> str:
        return "its constraints hold too small a part of them. Widen its intervals, or use fewer"


def _through_links(model: Model, axes: Axes, hypothesis: Hypothesis) -> Region | None:
    """The region in working coordinates, if it is linear there.

    Under a link so is a bound on one coordinate, and an order between two that have one link.
    """
    fields = np.column_stack([axes.kind, axes.origin, axes.unit, axes.shift, axes.gain])
    stretch, rows = axes.unit / axes.gain, []
    for weights, *ends in zip(hypothesis.matrix, hypothesis.low, hypothesis.high, strict=True):
        row, limits = weights[axes.order], np.array(ends)
        used = np.flatnonzero(row)
        is_an_order = used.size == 2 and not row.sum() and not limits[np.isfinite(limits)].any()
        if np.all(axes.kind[used] == IDENTITY):
            rows.append([*row * stretch, *limits - row @ (axes.origin - stretch * axes.shift)])
        elif is_an_order and np.array_equal(*fields[used]):
            rows.append([*row * np.sign(stretch), *limits])
        elif used.size == 1:
            bounds = np.clip(limits[:, None] / row[used], model.low, model.high)
            rows.append([*(row != 0), *np.sort(axes.working(bounds)[:, used[0]])])
        else:
            return None
    table = np.array(rows, float)
    return Region(table[:, :-2], table[:, -2], table[:, -1])


def _training(base: Family, hypothesis: Hypothesis) -> tuple[Method, Within]:
    axes, rounds = base.axes, np.int32(ROUNDS)
    if (region := _through_links(base.model, axes, hypothesis)) is None:
        matrix = hypothesis.matrix[:, axes.order]
        ends = (end - matrix @ axes.origin for end in (hypothesis.low, hypothesis.high))
        links = axes.kind, axes.shift, axes.gain
        return "rejection", Within(Region(matrix * axes.unit, *ends), links, rounds)
    if base.kernel.can_restrict(base.constants, region):
        return "exact", Within(region, None, rounds)
    proposes = base.kernel.can_propose(base.constants, region)
    return "resampling" if proposes else "rejection", Within(region, None, rounds)


def check_in_proportion(model: Model, hypothesis: Hypothesis, declared: np.ndarray) -> None:
    """Refuse a set that floating point cannot resolve, given posterior draws without it."""
    used = hypothesis.matrix.any(axis=0)
    low, middle, high = np.quantile(
        declared[:, used] @ hypothesis.matrix[:, used].T, [0.16, 0.5, 0.84], axis=0
    )
    spread, distance = (
        (high - low) / 2,
        np.maximum(hypothesis.low - middle, middle - hypothesis.high),
    )
    if np.any(distance > _FARTHEST * spread):
        raise DataError(
            f"Model {model.name!r} lies over {_FARTHEST:,} standard errors from the data, too far "
            "for its evidence to be computed. Check that its bounds are in the units of the data."
        )
    if np.any(hypothesis.high - hypothesis.low < _NARROWEST * (spread + np.abs(middle))):
        raise DataError(
            f"Model {model.name!r} has an interval that is a single point to within rounding. Test "
            "that point, as `null=0` does, or check that the bounds are in the units of the data."
        )


def posterior_within(
    base: Family, model: Model, hypothesis: Hypothesis, effort: Effort
) -> Posterior:
    """The base family's default posterior on the set of some inequalities, with its constant."""
    axes, points = base.axes, base.posterior_points(FIRST_POINTS, effort.generator)
    check_in_proportion(model, hypothesis, axes.declared(points))
    if base.posterior is not None:
        inside = hypothesis.holds(axes.declared(base.posterior.points))
        if kept := kept_within(base.posterior, inside, model, effort.tol):
            return kept

    def log_density(t: np.ndarray) -> np.ndarray:
        return base.log_likelihood(t) + base.log_prior(t)

    return fit_within(log_density, base.model, axes, points, hypothesis, effort)


def scored_within(base: Family, model: Model, effort: Effort, points: int) -> Family:
    """The family that trains as the base does, but whose data count only within the inequalities.

    Its evidence is the base's, times the posterior probability of `model.hypothesis`.
    """
    assert model.hypothesis is not None
    kernel = ScoredKernel.around(base.kernel, base.kernel.cost)
    constants, description = Wrapped(base.constants, None), base.description
    family = RestrictedFamily(model, base.axes, kernel, constants, description, base=base)
    family.adopt(posterior_within(base, model, model.hypothesis, effort), effort.generator, points)
    return family


def within(setting: Setting, base: Family, hypothesis: Hypothesis, what: str = "") -> Family:
    """The family on the set of some inequalities, which `what` describes."""
    model, axes, generator = setting.model, base.axes, setting.generator
    posterior = posterior_within(base, model, hypothesis, Effort(setting.tol, generator))
    method, added = _training(base, hypothesis)
    count = hypothesis.low.size
    kernel = RestrictedKernel.around(
        base.kernel, base.kernel.cost, constraints=count, method=method
    )
    how, _, form = base.description.partition(": ")
    how = how if method == "exact" or how == "nuts" else method
    family = RestrictedFamily(
        model=model,
        axes=axes,
        kernel=kernel,
        constants=Wrapped(base.constants, added),
        description=f"{how}: {form}, with {what or counted(count, 'constraint')}",
        base=base,
    )
    family.adopt(posterior, generator, setting.points)
    return family


def _bounded_coefficients(setting: Setting) -> np.ndarray:
    """The improper coordinates that only add to the predictor, and have bounds."""
    model, linear = setting.model, setting.linear
    if linear is None:
        return np.zeros(model.size, bool)
    elsewhere = np.delete(linear.slopes, model.law.predictor_place, axis=1).any(axis=(0, 1))
    bounded = np.isfinite(model.low) | np.isfinite(model.high)
    return bounded & model.improper & ~elsewhere & (linear.axes.kind == IDENTITY)


def _without_bounds(setting: Setting, lifted: np.ndarray) -> Setting:
    model, probe = setting.model, copy.copy(setting.probe)
    low, high = np.where(lifted, -np.inf, model.low), np.where(lifted, np.inf, model.high)
    probe.model = replace(model, low=low, high=high)
    return replace(setting, probe=probe)


def with_bounds(
    setting: Setting, unrestricted: Callable[[Setting], Family | None]
) -> Family | None:
    """The family, if the model without the bounds of its coefficients needs no plain rejection."""
    model, lifted = setting.model, _bounded_coefficients(setting)
    if not lifted.any():
        return None
    try:
        base = unrestricted(_without_bounds(setting, lifted))
    except (ModelError, DataError):  # the bounds may be what makes it sound
        return None
    bounds = Hypothesis((), np.eye(model.size)[lifted], model.low[lifted], model.high[lifted], {})
    if base is None or _training(base, bounds)[0] == "rejection":
        return None
    names = listed([model.labels[index] for index in np.flatnonzero(lifted)])
    family = within(setting, base, bounds, f"bounds on {names}")
    # The base family was confirmed only where the posterior lies without the bounds.
    around = base.axes.declared(family.quantiles(np.array([0.01, 0.5, 0.99])))
    return family if setting.linear is not None and setting.linear.holds_at(around) else None
