"""Whether one model is a special case of another, judged from the densities of its rows."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from scipy import optimize

from jaxintegral._numerics.axes import IDENTITY
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.model import Model
from jaxintegral._rivals.marginals import Marginals
from jaxintegral._staging.compiling import compiled

_MOST_ROWS = 256
_FAR = np.array([[1.0], [10.0]])  # in widths of the posterior that one row would give
_SAME_LOG_DENSITY = 1e-4
_Densities = Callable[[np.ndarray], np.ndarray]


@compiled(0)
def _log_prob(functions: Functions, constants: Constants, x: Array, y: Array, rows: Array) -> Array:
    return functions.log_prob(constants, x, y, rows)


def _densities(marginals: Marginals) -> _Densities:
    """The log densities of a few responses on each distinct row, as a function of the sites."""
    model, generator = marginals.model, np.random.default_rng(0)
    rows = np.resize(generator.permutation(marginals.distinct.first)[:_MOST_ROWS], 3 * _MOST_ROWS)
    y = generator.choice(marginals.observations.responses, rows.size)
    if not model.one_trial:
        y[:_MOST_ROWS] = model.y[rows[:_MOST_ROWS]]
    functions = model.functions.only("parameters", "log_prob")
    constants = jax.device_put(model.constants_for("parameters", "log_prob"))
    return lambda x: np.asarray(_log_prob(functions, constants, x, y, rows))


def _ranges(model: Model) -> dict[tuple[str, tuple[int, ...]], tuple[np.ndarray, np.ndarray]]:
    return {(s.name, s.shape): (model.low[s.span], model.high[s.span]) for s in model.sites}


def _within(inner: Model, outer: Model) -> bool:
    """Whether the sites that both have range no further in the first."""
    first, second = _ranges(inner), _ranges(outer)
    return all(
        np.all(second[site][0] <= low) and np.all(high <= second[site][1])
        for site, (low, high) in first.items()
        if site in second
    )


def _match(outer: Marginals, density: _Densities, target: np.ndarray) -> tuple[bool, bool]:
    """Whether `outer` gives these log densities, and whether its best try lies on a bound."""
    possible = np.isfinite(target)
    centre, lower, upper = outer.family.axes.declared(outer.landmarks)
    unit = np.where(upper == lower, 1.0, np.abs(upper - lower))

    def gaps(v: np.ndarray) -> np.ndarray:
        differences = density(centre + unit * v)[possible] - target[possible]
        return np.arcsinh(np.nan_to_num(differences, nan=1e30, posinf=1e30, neginf=-1e30))

    best, on_bound = np.zeros(centre.size), False
    if centre.size and possible.any():
        bounds = (outer.model.low - centre) / unit, (outer.model.high - centre) / unit
        best = optimize.least_squares(gaps, best, bounds=bounds, gtol=1e-14, max_nfev=200).x
        on_bound = bool(np.any(np.abs(np.array(bounds) - best) < 1e-3))
    return bool(np.all(np.abs(gaps(best)) < _SAME_LOG_DENSITY)), on_bound


def _far_points(inner: Marginals) -> np.ndarray:
    """Each coordinate in turn, moved both ways to where a training posterior still has mass."""
    axes = inner.model.unbounded_axes
    centre, lower, upper = axes.working(inner.family.axes.declared(inner.landmarks))
    reach = _FAR * np.sqrt(inner.observations.count) * np.abs(upper - lower)
    reach = np.where(axes.kind == IDENTITY, reach, np.minimum(reach, 3.0))
    return axes.declared(centre + np.concatenate([np.diag(steps) for steps in (*reach, *-reach)]))


def _has_other_bounds(outer: Model, inner: Model) -> bool:
    """Whether `outer` bounds a site that `_within` could not compare by name."""
    shared = _ranges(inner)
    return any(
        np.isfinite(ends).any() for site, ends in _ranges(outer).items() if site not in shared
    )


def contains(outer: Marginals, inner: Marginals) -> bool:
    """Whether `outer`, with the edges of its range, matches `inner` around its posterior."""
    if outer is inner:
        return True
    if outer.dimension < inner.dimension or not _within(inner.model, outer.model):
        return False
    density, target = _densities(outer), _densities(inner)
    if not _match(outer, density, target(inner.family.axes.declared(inner.landmarks[2])))[0]:
        return False
    if not (inner.model.size and _has_other_bounds(outer.model, inner.model)):
        return True
    # Far out a search may simply stall, so only one that a bound stopped counts against it.
    return all(_match(outer, density, target(x)) != (False, True) for x in _far_points(inner))


def is_cut_of(outer: Marginals, inner: Marginals) -> bool:
    """Whether `inner` is `outer`, with the same prior, on a narrower range of the same sites."""
    small, large = inner.model, outer.model
    if list(_ranges(small)) != list(_ranges(large)) or large.proper or _within(large, small):
        return False
    points = inner.family.axes.declared(inner.landmarks)
    same_prior = np.ptp(small.log_prior(points) - large.log_prior(points)) < 1e-8
    return bool(same_prior) and contains(outer, inner)
