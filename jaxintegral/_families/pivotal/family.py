"""Recognise a pivotal model, and fit it to the real data."""

from dataclasses import replace

import numpy as np

from jaxintegral._errors import DataError, counted
from jaxintegral._families import program
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.pivotal.kernel import PivotalConstants, PivotalKernel, Remedy
from jaxintegral._families.pivotal.pivot import Pivot, Simulator, find_pivot
from jaxintegral._families.pivotal.starts import local_fits
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._numerics.axes import LOGIT
from jaxintegral._numerics.slots import Table

_CONFIRMED_LEVELS = np.array([0.5, 0.001, 0.2, 0.8, 0.999])


def _may_apply(setting: Setting) -> bool:
    model, design = setting.model, setting.design
    assert design is not None
    trained = int(model.improper.sum())
    return (
        not model.functions.discrete
        and not np.all(np.isfinite(model.floor) & np.isfinite(model.ceiling))
        and design.least == setting.size == trained
        and not model.joint[model.improper].any()
        and not np.any(model.unbounded_axes.kind[model.improper] == LOGIT)
        and (trained == model.size or model.functions.has("draw_prior"))
    )


def _remedy(setting: Setting, pivot: Pivot) -> Remedy:
    model, probe, law = setting.model, setting.probe, setting.model.law
    if (
        isinstance(law, LocationScale)
        and law.errors.symmetric
        and law.on_log_scale == pivot.on_log_scale
        and not probe.slopes[:, 0, ~model.improper].any()
        and np.allclose(probe.values[:, 0], pivot.location(_generic(setting)), 1e-9, 0.0)
    ):
        return "negate"
    return "swap" if probe.classes.first.size == 1 and pivot.shifts.size == 1 else "redraw"


def _generic(setting: Setting) -> np.ndarray:
    return program.working_axes(setting.model).working(setting.probe.point)


def _tail_index(setting: Setting) -> float:
    """Of the errors, where it is known. Unknown degrees of freedom count as light tails."""
    law, probe = setting.model.law, setting.probe
    return np.inf if probe.slopes[:, 2:].any() else law.tail_index(tuple(probe.values.T))


def _starts(setting: Setting, pivot: Pivot) -> np.ndarray:
    """Working points near the modes, with the proper sites at a generic value."""
    model, classes = setting.model, setting.probe.classes
    y = (np.log(model.y) if pivot.on_log_scale else model.y) - classes.per_row(pivot.offset)
    design = np.broadcast_to(classes.per_row(pivot.design), (y.size, pivot.shifts.size))
    if not pivot.scales.size:
        fits = np.append(0.0, np.linalg.lstsq(design, y)[0])[None]
    else:
        # Censored values are no ties, however many share one limit.
        tails = np.inf if model.censoring else _tail_index(setting)
        fits = local_fits(model.name, y, design, tails, setting.generator)
    starts = np.tile(_generic(setting), (len(fits), 1))
    starts[:, pivot.shifts] = fits[:, 1:]
    log_scales = fits[:, :1]
    if pivot.scales.size > 1:
        members = np.broadcast_to(classes.per_row(pivot.members), (y.size, pivot.scales.size))
        squares = (y - fits[:, 1:] @ design.T) ** 2 @ members / members.sum(axis=0)
        log_scales = np.log(np.maximum(squares, 1e-30 * squares.max())) / 2
    starts[:, pivot.scales] = log_scales / pivot.gains
    return starts


def _describe(setting: Setting, pivot: Pivot) -> str:
    model = setting.model
    name = model.law.name
    if len(pivot.design) == 1 and pivot.shifts.size == pivot.scales.size == 1:
        return f"exact: {name} rows with a free location and scale"
    scales = f" and {pivot.scales.size} scales" if pivot.scales.size > 1 else ""
    return f"exact: {name} linear model with {counted(pivot.shifts.size, 'coefficient')}{scales}"


def recognise(setting: Setting) -> Family | None:
    """The family, if every improper site shifts or scales the response under a flat prior."""
    if not _may_apply(setting):
        return None
    model, plain = setting.model, program.unfitted(setting)
    simulator = Simulator(setting, plain)
    if (pivot := find_pivot(simulator)) is None:
        return None
    if model.y.size < setting.size:
        raise DataError(
            f"Model {model.name!r}: the posterior is improper, because {model.y.size} rows are too "
            f"few for {setting.size} parameters. Add rows or remove parameters."
        )
    starts = plain.axes.declared(_starts(setting, pivot))
    posterior = program.posterior_of(setting, plain, plain.axes, starts)
    # A program may agree far and wide, yet differ just where the posterior lies.
    around = posterior.quantiles(_CONFIRMED_LEVELS)
    if not pivot.holds_at(simulator, np.concatenate([np.zeros((1, model.size)), around])):
        return None

    centre = around[0]
    improper = {site.name for site in model.sites if not site.proper}
    kernel = PivotalKernel(
        **vars(plain.kernel),
        shifts=tuple(pivot.shifts.tolist()),
        scales=tuple(pivot.scales.tolist()),
        on_log_scale=pivot.on_log_scale,
        remedy=_remedy(setting, pivot),
        conditional=any(site.parents & improper for site in model.sites),
    )
    table = setting.on_distinct(np.column_stack([pivot.location(centre), pivot.design]))
    constants = PivotalConstants(
        **vars(plain.constants),
        table=Table(table),
        members=Table(setting.on_distinct(1.0 * pivot.members)),
        centre=centre,
        gains=pivot.gains,
    )
    description = _describe(setting, pivot)
    family = replace(plain, kernel=kernel, constants=constants, description=description)
    family.adopt(posterior, setting.generator, setting.points)
    return family
