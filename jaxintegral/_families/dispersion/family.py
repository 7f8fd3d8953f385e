"""Recognise a regression with one unknown dispersion, by the values of its law's parameters."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxintegral._errors import counted
from jaxintegral._families import program
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.dispersion import rows as row_laws
from jaxintegral._families.dispersion.kernel import (
    CELLS,
    STEPS_PER_CELL,
    DispersionConstants,
    DispersionKernel,
    Jeffreys,
    grid_points,
)
from jaxintegral._numerics import laws
from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.batches import in_batches
from jaxintegral._numerics.slots import Table
from jaxintegral._posterior.importance import Posterior
from jaxintegral._reading.functions import Functions
from jaxintegral._staging.compiling import interpreted

_POINTS_AT_ONCE = 32
_LOG_SHAPES = -20.0, 30.0  # outside these, a posterior has no mass or the arithmetic no digits
_REACH = 50.0
_NEGLIGIBLE_PRIOR = 200.0
_ROUNDS = {False: 2, True: 4}  # without and with a spare row


class DispersionFamily(Family):
    """A regression that resampling trains."""

    def lengthen_inner_runs(self) -> bool:
        self.constants = replace(self.constants, rounds=2 * self.constants.rounds)
        return True

    def why_training_fails(self) -> str:
        site = self.model.labels[self.axes.order[0]]
        return (
            f"they are improper, for they do not die away as {site} runs to an extreme. Give that "
            "site a proper prior with light tails, such as a lognormal"
        )


@interpreted(0)
def _as_beta(functions: Functions, constants: Any, rows: Any, y: Any, points: Any) -> Any:
    """The precision and logit that match each row's two moments, or NaN if it is not that beta."""

    def at(x: Any) -> Any:
        mean, variance = (
            jnp.broadcast_to(
                functions.call(k, constants, *functions.sites(x), rows=rows)[0], y.shape
            )
            for k in ("mean", "variance")
        )
        found = mean * (1.0 - mean) / variance - 1.0, jax.scipy.special.logit(mean)
        expected = row_laws.Beta("beta").log_prob(y, found)
        error = jnp.abs(functions.log_prob(constants, x, y, rows) - expected)
        alike = error < 1e-6 * (1.0 + jnp.abs(expected)) + 1e-12 * found[0]
        return jnp.where(alike[:, None], jnp.stack(found, axis=1), jnp.nan)

    return jax.vmap(at)(points)


def _row_law(setting: Setting) -> tuple[laws.Law, row_laws.Rows] | None:
    model, law = setting.model, setting.model.law
    if isinstance(law, laws.Gamma) and law.name == "gamma":
        return law, row_laws.GammaRows()
    if isinstance(law, laws.NegativeBinomial) and model.functions.jeffreys and not law.known_size:
        return law, row_laws.NegativeBinomialRows()
    on_unit_interval = np.all(model.floor == 0) and np.all(model.ceiling == 1)
    has_moments = model.functions.has("mean") and model.functions.has("variance")
    if law is None and on_unit_interval and has_moments and not model.functions.discrete:
        return row_laws.Beta("beta"), row_laws.BetaRows()
    return None


def _values(setting: Setting, axes: Axes, t: np.ndarray, classes: slice = slice(None)) -> Any:
    """The log shapes and the predictors at working points, each as (point, class of rows)."""
    model, x = setting.model, axes.declared(t)
    if model.law is not None:
        values = np.concatenate([part[:, classes] for part in setting.probe.values_at(x)])
    else:
        pieces, rows = ("mean", "variance", "log_prob"), setting.probe.classes.first
        fixed = model.functions.only(*pieces), model.constants_for(*pieces), rows, model.y[rows]
        values = in_batches(lambda own: _as_beta(*fixed, own)[:, classes], x, _POINTS_AT_ONCE)
    return np.log(values[..., 0]), values[..., 1]


@dataclass(frozen=True)
class _Structure:
    """Each log shape is a constant plus a function of one coordinate; each predictor is linear."""

    axes: Axes  # with that coordinate first
    centre: np.ndarray
    table: np.ndarray  # by class of rows, as in `DispersionConstants`
    coupling: float
    trials: np.ndarray  # the points at which this was confirmed


def _find_structure(setting: Setting, axes: Axes, posterior: Posterior) -> _Structure | None:
    draws = posterior.resample(setting.generator, 256)
    centre, width = draws.mean(axis=0), draws.shape[1]
    steps = draws.std(axis=0) / np.sqrt(np.diag(np.linalg.pinv(np.corrcoef(draws.T))))
    log_shapes, predictors = _values(setting, axes, np.vstack([centre, centre + np.diag(steps)]))
    governing = np.flatnonzero(~np.all(np.abs(log_shapes[1:] - log_shapes[0]) < 1e-9, axis=1))
    if governing.size != 1 or not np.isfinite([log_shapes, predictors]).all():
        return None
    order = np.append(governing, np.delete(np.arange(width), governing))
    axes, centre, draws, steps = axes.arranged(order), centre[order], draws[:, order], steps[order]
    changes = (predictors[1:] - predictors[0])[order]
    coupling = float(np.round(changes[0, 0] / (log_shapes[1 + order[0], 0] - log_shapes[0, 0]), 6))
    design = changes[1:].T / steps[1:]
    offsets = predictors[0] - coupling * log_shapes[0, 0] - design @ centre[1:]
    table = np.column_stack([log_shapes[0] - log_shapes[0, 0], offsets, design])

    # Near the posterior, and as far out as training samples go while digits last.
    shifts = draws[::8] - centre
    reach = np.abs(shifts[:, 1:] @ design.T).max(axis=1)
    shifts[8:, 1:] *= (np.linspace(1.0, 8.0, len(shifts)) / reach)[8:, None]
    shifts[8:, 0] = np.linspace(-4.0, 4.0, len(shifts) - 8)
    trials = centre + shifts
    log_shapes, predictors = _values(setting, axes, trials)
    expected = offsets + coupling * log_shapes[:, :1] + trials[:, 1:] @ design.T
    errors = np.abs([log_shapes - log_shapes[:, :1] - table[:, 0], predictors - expected])
    return _Structure(axes, centre, table, coupling, trials) if np.all(errors < 1e-6) else None


def _written_prior(setting: Setting, axes: Axes, t: np.ndarray) -> np.ndarray:
    """The log prior in working coordinates, but for Jeffreys' factor."""
    model = setting.model
    plain = replace(model, functions=replace(model.functions, jeffreys=()))
    others = ~np.isin(axes.order, model.functions.jeffreys)
    return plain.log_prior(axes.declared(t)) + axes.log_slopes(t)[:, others].sum(axis=1)


def _jeffreys_sites(
    setting: Setting, structure: _Structure, rows: row_laws.Rows
) -> Jeffreys | None:
    """None if the kernel has no formula for Jeffreys' prior on these sites."""
    chosen = np.isin(structure.axes.order, setting.model.functions.jeffreys)
    if not chosen.any():
        return "none"
    if not chosen[1:].all():
        return None
    if not chosen[0]:
        return "coefficients"
    if isinstance(rows, row_laws.BetaRows):
        return None
    # With an intercept, every coupling is the orthogonal one in sheared coordinates.
    basis = np.linalg.qr(structure.table[:, 2:])[0]
    has_intercept = np.allclose(basis @ basis.sum(axis=0), 1.0)
    return "all" if has_intercept or structure.coupling == rows.mean_coupling else None


def _coefficients_are_flat(setting: Setting, structure: _Structure) -> bool:
    axes, trials = structure.axes, structure.trials
    if not setting.model.improper[axes.order[1:]].all():
        return False
    central = np.column_stack([trials[:, 0], np.tile(structure.centre[1:], (len(trials), 1))])
    moved, still = np.split(_written_prior(setting, axes, np.vstack([trials, central])), 2)
    return bool(np.allclose(moved, still, rtol=1e-9, atol=1e-8))


def _tabulate(setting: Setting, structure: _Structure, spread: float) -> tuple[Any, np.ndarray]:
    """The grid of the dispersion's coordinate, and the curve on it."""
    axes, centre = structure.axes, structure.centre

    def at(u: np.ndarray) -> np.ndarray:
        return np.column_stack([u, np.tile(centre[1:], (u.size, 1))])

    def log_shapes(u: np.ndarray) -> np.ndarray:
        return _values(setting, axes, at(u), slice(1))[0][:, 0]

    # A proper prior may be as narrow as the posterior given the data.
    unit = 3.0 if setting.model.improper[axes.order[0]] else min(3.0, 10.0 * spread)
    places = np.linspace(-1.0, 1.0, 257) * np.arcsinh(_REACH / unit)
    u = centre[0] + unit * np.sinh(places)
    rough, log_priors = log_shapes(u), _written_prior(setting, axes, at(u))
    usable = (_LOG_SHAPES[0] < rough) & (rough < _LOG_SHAPES[1]) & np.isfinite(log_priors)
    usable &= log_priors > log_priors[places.size // 2] - _NEGLIGIBLE_PRIOR
    gaps = np.concatenate([[-1], np.flatnonzero(~usable), [places.size]])
    first = gaps[gaps < places.size // 2].max() + 1
    last = gaps[gaps > places.size // 2].min() - 1

    count = CELLS * STEPS_PER_CELL
    grid = np.array([centre[0], unit, places[first], (places[last] - places[first]) / count])
    fine = grid_points(grid, np.arange(count + 1), np)
    line = np.interp(fine, u[[first, last]], rough[[first, last]])
    straight = np.allclose(np.interp(u, fine, line)[first:last], rough[first:last], 0.0, 1e-6)
    columns = fine, line if straight else log_shapes(fine), _written_prior(setting, axes, at(fine))
    return grid, np.column_stack(columns)


def _fit(setting: Setting) -> tuple[Axes, Posterior]:
    """The posterior given the data, through the program's own densities."""
    plain, probe, law = program.unfitted(setting), setting.probe, setting.model.law
    chosen = list(setting.model.functions.jeffreys)
    if isinstance(law, laws.NegativeBinomial) and not probe.slopes[:, 0, chosen].any():
        # Jeffreys' prior then needs no information about the size, which is slow to compile.
        assert isinstance(plain.kernel, program.ProgramKernel)
        plain.kernel = plain.kernel.with_law(replace(law, known_size=True))
    return plain.axes, program.posterior_of(setting, plain, plain.axes.working(probe.point)[None])


def recognise(setting: Setting) -> Family | None:
    """The family, if one site sets every row's shape and the others are coefficients."""
    model, design, found = setting.model, setting.design, _row_law(setting)
    if found is None or design is None or not model.trains_as_written:
        return None
    if model.joint.any() or model.size < 2:
        return None
    spare = setting.size - (model.size - 1)
    if design.least != setting.size or spare not in (0, 1) or model.y.size < model.size:
        return None
    if np.count_nonzero(~model.improper) > 1:
        return None
    axes, posterior = _fit(setting)
    with np.errstate(all="ignore"):
        structure = _find_structure(setting, axes, posterior)
        if structure is None or not _coefficients_are_flat(setting, structure):
            return None
        if (jeffreys := _jeffreys_sites(setting, structure, found[1])) is None:
            return None
        posterior.points = posterior.points[:, structure.axes.order]
        low, high = posterior.quantiles(special.ndtr(np.array([-0.5, 0.5])))[:, 0]
        grid, curve = _tabulate(setting, structure, high - low)
        if jeffreys == "all":  # which the kernel takes in the log shape
            curve[:, 2] += np.log(np.abs(np.gradient(curve[:, 1], curve[:, 0])))
    if not np.isfinite(curve).all():
        return None

    table, (law, rows) = structure.table, found
    by_row = np.broadcast_to(setting.probe.classes.per_row(table), (model.y.size, table.shape[1]))
    constants = DispersionConstants(
        table=Table(setting.on_distinct(table)),
        data=np.column_stack([model.y, by_row]),
        rows=model.y.size,
        active=np.ones(model.size - 1, bool),
        curve=Table(curve),
        grid=grid,
        coupling=structure.coupling,
        rounds=np.int32(_ROUNDS[bool(spare)]),
    )
    sizes = model.size, setting.size, constants.data.size
    kernel = DispersionKernel(*sizes, law, rows, jeffreys, bool(spare))
    coefficients = counted(model.size - 1, "coefficient")
    description = f"resampling: {law.name} rows with {coefficients} and a dispersion"
    family = DispersionFamily(model, structure.axes, kernel, constants, description)
    family.adopt(posterior, setting.generator, setting.points)
    return family
