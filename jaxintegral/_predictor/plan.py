"""The training design of a mixed model, and the refusals that its groups call for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxintegral._design.plan import Design
from jaxintegral._design.schemes import Groups
from jaxintegral._effects.blocks import components
from jaxintegral._effects.processes import ProcessEffects
from jaxintegral._effects.reading import EffectsModel
from jaxintegral._errors import UnidentifiedError, counted
from jaxintegral._numerics.slots import Table
from jaxintegral._predictor.scales import Scales, find_scales
from jaxintegral._predictor.scheme import FlatTerm, Grouping, SpreadOrClose
from jaxintegral._predictor.structure import OR_PROPER, Predictor
from jaxintegral._reading.probing import Probe, spanned
from jaxintegral._reading.rows import RowClasses


@dataclass(frozen=True, kw_only=True)
class EffectsDesign(Design):
    """With the reading of the model that gave it."""

    predictor: Predictor
    scales: Scales


def _groups(elements: np.ndarray) -> np.ndarray:
    """Each row's group in each term, numbered in order of appearance.

    A slope on a covariate that is zero hides its group, which another term may show.
    """
    groups = np.column_stack([pd.factorize(column)[0] for column in elements.T])
    complete = groups[:, np.all(elements >= 0, axis=0)].T
    for term in np.flatnonzero(np.any(elements < 0, axis=0)):
        known = elements[:, term] >= 0
        visible = pd.factorize(elements[known, term])[0]
        alike = (x for x in complete if np.array_equal(pd.factorize(x[known])[0], visible))
        groups[:, term] = next(alike, np.where(known, groups[:, term], -1))
    return groups.astype(np.int32)


def _joint_rank(design: np.ndarray, group: np.ndarray, loading: np.ndarray) -> int:
    """Of a whitened design together with one column for each group."""
    squares = np.bincount(group, loading**2)
    rest = design.copy()
    for column in rest.T:
        column -= (
            loading * (np.bincount(group, loading * column) / np.maximum(squares, 1e-300))[group]
        )
    singular = np.linalg.svd(rest, compute_uv=False) if rest.size else np.zeros(0)
    return int(np.count_nonzero(squares) + np.count_nonzero(singular > 1e-8))


def _flat_terms(
    predictor: Predictor,
    scales: Scales,
    design: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
) -> list[FlatTerm]:
    terms = []
    for index, step, rows in zip(
        scales.flat, scales.steps, scales.rows[scales.has_noise :], strict=True
    ):
        loadings = weights @ step
        governed = np.abs(loadings).max(axis=0) > 1e-6 * np.abs(loadings).max()
        # Correlated effects of one grouping are several columns here, but one term.
        for term in np.flatnonzero(governed)[np.unique(groups[:, governed], True, axis=1)[1]]:
            group, loading = groups[:, term] + 1, loadings[:, term]
            loading = loading / np.linalg.norm(loading)
            rank = _joint_rank(design, group, loading)
            if (spare := rank - design.shape[1]) < rows:
                raise UnidentifiedError(
                    f"Model {predictor.model.name!r}: there are too few groups for the flat prior "
                    f"of {predictor.label(index)}. It needs {rows} beyond those that the mean "
                    f"accounts for, and the data have {counted(max(spare, 0), 'group')} to spare. "
                    "Give it a proper prior, such as a half-normal."
                )
            terms.append(FlatTerm(Table(group), Table(loading), np.int32(rows), np.int32(rank)))
    return terms


def _check_process(predictor: Predictor, effects: ProcessEffects, scales: Scales) -> None:
    if scales.flat.size:
        raise predictor.refusal(
            f"{predictor.label(scales.flat[0])} governs a latent process, and needs a proper prior."
        )
    rows, elements = effects.elements.shape
    fitted = min(effects.sources.first.size, elements) + predictor.design.shape[1]
    if scales.has_noise and effects.sources.first.size == rows <= fitted:
        raise UnidentifiedError(
            f"Model {predictor.model.name!r}: its latent process can fit every row, so the "
            "likelihood does not vanish with the noise, and the improper prior of "
            f"{predictor.label(scales.coordinates[0])} leaves the posterior improper. Give it a "
            "proper prior."
        )


def _refuse_lone_rows(predictor: Predictor, scales: Scales) -> None:
    effects = predictor.effects
    if isinstance(effects, ProcessEffects):
        return _check_process(predictor, effects, scales)
    if not scales.has_noise:
        return
    noise = np.exp(predictor.probe.classes.per_row(predictor.log_noise_shares))
    assert isinstance(predictor.model, EffectsModel)
    for term, elements, weights in zip(
        effects.terms, effects.elements.T, effects.weights.swapaxes(0, 1), strict=True
    ):
        alone = elements.min() >= 0 and np.bincount(elements).max() == 1
        sizes = np.linalg.norm(weights, axis=1) / noise
        if alone and np.ptp(sizes) <= 1e-9 * sizes.max():
            raise UnidentifiedError(
                f"Model {predictor.model.name!r}: each of the effects "
                f"{predictor.model.written[term.site]!r} has one row, so they cannot be told from "
                "noise whose scale is improper. Remove them: the noise already stands for them."
            )


def _check_rows(predictor: Predictor, scales: Scales) -> None:
    model, law = predictor.model, predictor.model.law
    if model.tied:
        raise predictor.refusal(
            "it has latent effects beside a multivariate law. Add their covariance to that law's."
        )
    if model.censoring and not law.has_tails:
        raise predictor.refusal(
            f"beside latent effects, {law.name} rows cannot be censored. " + OR_PROPER
        )
    moving_df = len(predictor.governing.moving) > 1 and predictor.governing.conditional
    if law.has_scale and not law.has_normal_errors and (moving_df or not scales.pivotal):
        raise predictor.refusal(
            f"beside latent effects and {law.name} rows, only the noise scale may be improper, "
            "under `ji.LogFlat()`, and no other shape may depend on it. Give the other scales "
            "proper priors."
        )


def plan_with_effects(probe: Probe, distinct: RowClasses) -> EffectsDesign:
    """Rows for the mean, then for each flat scale of effects, then for the noise scale."""
    predictor = Predictor(probe)
    scales = find_scales(predictor)
    _check_rows(predictor, scales)
    _refuse_lone_rows(predictor, scales)
    classes = predictor.probe.classes.of(distinct.first)
    design = predictor.design[classes] * (predictor.trials[classes] > 0)[:, None]
    whitening, lacking = spanned(design)
    if len(lacking):
        involved = np.flatnonzero(np.abs(lacking).max(axis=0) > 1e-6) + predictor.width
        raise UnidentifiedError(
            f"Model {predictor.model.name!r}: the rows cannot tell "
            f"{', '.join(map(predictor.label, involved.tolist()))} apart, so the posterior is "
            "improper. The columns are collinear, or a cell has no data. Remove a parameter, or "
            "give one a proper prior."
        )
    design, groups = design @ whitening, _groups(predictor.effects.groups[distinct.first])
    flat = _flat_terms(predictor, scales, design, groups, predictor.effects.weights[distinct.first])
    partial = bool(np.any(groups < 0))
    numbered = groups + np.cumsum(groups.max(axis=0) + 1) - groups.max(axis=0) - 1
    labels = np.zeros(classes.size, int) if partial else components(numbered)
    linked = Groups.of(labels)
    extra = int(scales.rows[0]) - 1 if scales.has_noise else 0
    size = max(design.shape[1] + sum(int(term.rows) for term in flat), 1) + scales.has_noise + extra
    constants = Grouping(
        design=Table(design),
        groups=Table(groups),
        members=linked.members,
        linked=Table(np.column_stack([linked.start, linked.count])[labels]),
        flat=tuple(flat),
        distinct=np.int32(classes.size),
        rank=np.int32(design.shape[1]),
        partial=np.bool_(partial),
        repeats=np.bool_(scales.has_noise),
        extra=np.int32(extra),
    )
    scheme = SpreadOrClose(size, groups.shape[1], len(flat))
    informs = probe.model.improper
    return EffectsDesign(
        scheme, constants, size, informs=informs, predictor=predictor, scales=scales
    )
