"""Doubts about answers that are computed correctly and still mislead."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jaxintegral._errors import listed, name_rows
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.predictor.family import EffectsFamily
from jaxintegral._inputs.options import Program
from jaxintegral._numerics.leverage import about_far_rows, far_rows
from jaxintegral._numerics.streams import split
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.model import Model, Site
from jaxintegral._staging.compiling import interpreted

_LARGE_COUNT = 5.0
_DRAWS = 256
_ROWS = 16
_VAGUE = 4.0  # how many times a proper prior may widen the scatter of the rows


def overdispersion_doubts(programs: Mapping[str, Program], data: object) -> list[str]:
    """A doubt if even the most accommodating of some formulas leaves too much variance.

    A formula's program carries its own test, so that it is run on any data, by any call.
    """
    checks = {getattr(program, "_excess", None) for program in programs.values()}
    excesses = [check and check(data) for check in checks if None not in checks]
    return [min(excesses)[1]] if excesses and all(excesses) else []  # type: ignore[type-var,index]


def rivalled_by_training(model: Model, size: int, means: np.ndarray) -> np.ndarray:
    """By mean response, whether a training sample of this size says about as much as the data."""
    counts = model.functions.discrete and not (model.one_trial or model.law.has_categories)
    return (means > _LARGE_COUNT) & (counts and 2 * size > model.y.size)


def _training_rivals_the_data(setting: Setting) -> list[str]:
    model = setting.model
    if not rivalled_by_training(model, setting.size, model.y.mean()):
        return []
    return [
        f"its training samples have {setting.size} rows of large counts and the data only "
        f"{model.y.size}, so its prior is about as informative as the data. Give one row to each "
        "individual, or for a table of counts use `ji.contingency` or `ji.proportions`"
    ]


def _far_covariates(setting: Setting) -> list[str]:
    model, probe = setting.model, setting.probe
    if model.built_in or not (
        model.functions.jeffreys and model.law.has_parameters and model.law.discrete
    ):
        return []
    design = probe.slopes[:, -1, list(model.functions.jeffreys)]
    far = far_rows(design[:, design.any(axis=0)], model.training_rows_in(probe.classes))
    return [about_far_rows(name_rows(probe.classes.per_row(far)))] if far.any() else []


@interpreted(0)
def _draw_proper(
    functions: Functions, constants: Constants, words: Array, given: list[np.ndarray]
) -> list[Array]:
    sites = jax.vmap(lambda key_words: functions.call("draw_prior", constants, key_words, *given))(
        words
    )
    return [site.reshape(len(words), -1) for site in sites]


@interpreted(0)
def _simulate(functions: Functions, constants: Constants, points: Array, rows: Array) -> Array:
    keys = split(np.uint64(0), len(points))
    return jax.vmap(lambda key, x: functions.simulate(constants, key, x, rows))(keys, points)


def _prior_draws(family: Family, centre: np.ndarray, count: int) -> np.ndarray:
    """Declared points with the improper sites of `centre`, and the proper ones from their prior."""
    if isinstance(family, EffectsFamily):
        return family.prior_draws(centre, count)
    model = family.model
    words = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
    values = model.functions.sites(centre)
    given = [value for site, value in zip(model.sites, values, strict=True) if not site.proper]
    functions, constants = model.functions.only("draw_prior"), model.constants_for("draw_prior")
    return np.hstack(_draw_proper(functions, constants, words, given))


def _scatter(setting: Setting, family: Family, points: np.ndarray) -> np.ndarray:
    """The interquartile range of some rows over the points, on the scale of their predictor."""
    model, probe = setting.model, setting.probe
    chosen = np.linspace(0, probe.classes.first.size - 1, _ROWS).astype(int)
    if isinstance(family, EffectsFamily):
        values = family.predictors(points, _ROWS)
    elif not model.law.has_parameters:
        functions, constants = model.functions.only("sample"), model.constants_for("sample")
        values = np.asarray(_simulate(functions, constants, points, probe.classes.first[chosen]))
        values = np.log(values + model.functions.discrete) if np.all(model.floor >= 0) else values
    else:
        parameters = np.concatenate([part[:, chosen] for part in probe.values_at(points)])
        middle, noise = model.law.predictor(tuple(np.moveaxis(parameters, -1, 0)))
        values = middle + noise * np.random.default_rng(0).normal(size=(len(points), 1))
    low, high = np.quantile(np.nan_to_num(values), [0.25, 0.75], axis=0)
    return np.maximum(high - low, float(model.functions.discrete))


def _vague_sites(setting: Setting, family: Family) -> list[tuple[Site, float]]:
    """Proper sites that a training sample leaves at their prior, and how they widen its rows.

    The improper sites must then make up for whatever those priors draw.
    """
    model, design = setting.model, setting.design
    assert design is not None
    loose = [site for site in model.sites if site.proper and not design.informs[site.span].all()]
    if not (loose and design.minimal and model.functions.has("draw_prior")):
        return []
    centre = family.axes.declared(family.quantiles(np.array([0.5])))
    drawn, points = _prior_draws(family, centre[0], _DRAWS), np.repeat(centre, _DRAWS, axis=0)
    ratios = []
    with np.errstate(all="ignore"):
        usual = _scatter(setting, family, points)
        for site in loose:
            moved = points.copy()
            moved[:, site.span] = drawn[:, site.span]
            ratios.append((site, float(np.median(_scatter(setting, family, moved) / usual))))
    return [(site, ratio) for site, ratio in ratios if ratio > _VAGUE]


def misleading(setting: Setting, family: Family) -> list[str]:
    """What a user should know before trusting the evidence of a trained model."""
    trained = listed([site.name for site in setting.model.sites if not site.proper], 6)
    remedy = "Narrow it"
    if setting.model.kept is None:
        remedy += ", or wrap the model in `ji.default_priors`, which trains it if it can be trained"
    doubts = _training_rivals_the_data(setting) + _far_covariates(setting)
    return doubts + [
        f"the proper prior of {site.name} scatters the rows {ratio:.3g} times as widely as the "
        f"data do, and that vagueness passes into the trained prior of {trained}. {remedy}"
        for site, ratio in _vague_sites(setting, family.unrestricted)
    ]
