"""The kernel and the constants for a model that has been read as a `Predictor`."""

import numpy as np
from scipy import special

from jaxintegral._effects.processes import ProcessEffects
from jaxintegral._families.base import Setting
from jaxintegral._families.predictor.guided import GuidedKernel
from jaxintegral._families.predictor.kernel import PredictorConstants, PredictorKernel, RealRows
from jaxintegral._families.predictor.scaled import ExactKernel, ResampledKernel
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._numerics.axes import LOGIT
from jaxintegral._numerics.slots import Numbers, Table, padded_length
from jaxintegral._posterior.importance import Posterior
from jaxintegral._predictor.scales import Scales
from jaxintegral._predictor.structure import Predictor
from jaxintegral._reading.rows import RowClasses

Proposal = dict[str, Numbers]
_CELLS = 24
_LOG_SHAPES = -20.0, 30.0  # outside these, a posterior has no mass or the arithmetic no digits
_REACH = 50.0
_NEGLIGIBLE_PRIOR = 200.0
_ROUNDS, _EASY_ROUNDS = 4, 2


def _shared_fields(setting: Setting, predictor: Predictor) -> PredictorKernel:
    model, governing = predictor.model, predictor.governing
    effects = predictor.effects if predictor.has_effects else None
    terms = (effects.elements.shape[1], effects.factor_count) if effects else (0, 0)
    return PredictorKernel(
        width=model.size,
        size=setting.size,
        cost=0 if predictor.has_effects else padded_length(model.y.size) * (model.size + 2),
        law=model.law,
        link=predictor.link,
        functions=governing.staged[0],
        moving=governing.moving,
        lengths=(predictor.width, *terms),
        has_process=model.has_process,
    )


def scaled_kernel(
    setting: Setting, predictor: Predictor, scales: Scales
) -> tuple[PredictorKernel, Proposal]:
    fields = vars(_shared_fields(setting, predictor))
    noise = int(scales.coordinates[0]) if scales.has_noise else None
    if scales.pivotal:
        kernel = ExactKernel(**fields, noise=noise, conditional=predictor.governing.conditional)
        return kernel, {"gain": scales.gains[0, 0] if scales.has_noise else 1.0}
    moves = np.zeros((predictor.width, scales.coordinates.size))
    moves[scales.coordinates] = np.linalg.inv(scales.gains)
    ceiling = np.where(predictor.axes.kind[: predictor.width] == LOGIT, 0.0, np.inf)
    fields["lengths"] += scales.coordinates.size, scales.flat.size
    proposal = {"moves": moves, "steps": scales.steps, "ceiling": ceiling}
    return ResampledKernel(**fields, noise=noise), proposal


def _knots(predictor: Predictor, posterior: Posterior, place: int) -> np.ndarray | None:
    """They crowd near the posterior given the data, and reach as far as the shape has digits."""
    low, centre, high = posterior.quantiles(special.ndtr(np.array([-0.5, 0.0, 0.5])))
    # A proper prior may be as narrow as the posterior given the data.
    unit = 3.0 if predictor.governing.trained[place] else min(3.0, 10.0 * (high - low)[place])
    places = np.linspace(-1.0, 1.0, 257) * np.arcsinh(_REACH / unit)
    v, middle = np.tile(centre[: predictor.width], (places.size, 1)), places.size // 2
    v[:, place] += unit * np.sinh(places)
    log_shapes = np.log(predictor.governing.parts(v).shapes[:, 0])
    log_priors = sum(predictor.governing.priors(v), np.zeros(len(v)))
    usable = (_LOG_SHAPES[0] < log_shapes) & (log_shapes < _LOG_SHAPES[1])
    usable &= log_priors > log_priors[middle] - _NEGLIGIBLE_PRIOR
    if not usable[middle] or np.isnan(log_shapes).any():
        return None
    gaps = np.concatenate([[-1], np.flatnonzero(~usable), [places.size]])
    first, last = gaps[gaps < middle].max() + 1, gaps[gaps > middle].min() - 1
    return centre[place] + unit * np.sinh(np.linspace(places[first], places[last], _CELLS + 1))


def guided_kernel(
    setting: Setting, predictor: Predictor, posterior: Posterior
) -> tuple[PredictorKernel, Proposal] | None:
    """None if an improper coordinate of v cannot have a histogram."""
    fields, trained = vars(_shared_fields(setting, predictor)), predictor.governing.trained
    fields |= {
        "jeffreys": predictor.jeffreys,
        "spare_row": setting.size > predictor.design.shape[1],
    }
    plain = GuidedKernel(**fields, gridded=None)
    if trained.any() or (predictor.width == 1 and plain.moving and not plain.exact):
        place = int(trained.argmax())
        with np.errstate(all="ignore"):
            knots = _knots(predictor, posterior, place)
        if knots is not None:
            return GuidedKernel(**fields, gridded=place), {"knots": knots}
    return None if trained.any() else (plain, {})


def _real_rows(setting: Setting) -> RealRows:
    model, log_orders = setting.model, 0.0
    rows, y, lengths = model.law.trials(model.y, model.trials)
    rows = setting.distinct.of(rows)
    runs = RowClasses.from_equal([rows, y], y.size)
    if model.one_trial and isinstance(model.law, Canonical):
        log_orders = model.law.log_base_measure(model.y, model.trials, 0.0)
    table = np.column_stack([y[runs.first], runs.totals(lengths)])
    return RealRows(Table(rows[runs.first].astype(np.int32)), Table(table), log_orders)


def constants_for(
    setting: Setting,
    predictor: Predictor,
    kernel: PredictorKernel,
    proposal: Proposal,
    base: np.ndarray,
) -> PredictorConstants:
    rows = setting.distinct.first
    classes = predictor.probe.classes.of(rows)
    elements, weights, sources = np.zeros((1, 0)), np.zeros((1, 0, 0)), None
    if predictor.has_effects:
        elements, weights = predictor.effects.elements[rows], predictor.effects.weights[rows]
        if isinstance(predictor.effects, ProcessEffects):
            sources = Table(predictor.effects.sources.of(rows).astype(np.int32))
    easy = "knots" in proposal and setting.size == predictor.design.shape[1]
    return PredictorConstants(
        program=predictor.governing.staged[1],
        offset=Table(predictor.offset[classes]),
        shape_offset=Table(predictor.shape_offset[classes]),
        shape_gain=Table(predictor.shape_gain[classes]),
        design=Table(predictor.design[classes]),
        known_design=Table(predictor.known_design[classes]),
        elements=Table(elements.astype(np.int32)),
        weights=Table(weights),
        sources=sources,
        active=np.ones(predictor.design.shape[1], bool),
        base=base,
        proposal=proposal,
        rounds=np.int32(_EASY_ROUNDS if easy else _ROUNDS),
        data=None if kernel.has_effects else _real_rows(setting),
    )
