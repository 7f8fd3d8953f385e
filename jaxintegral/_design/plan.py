"""Derive a model's training design from its scores."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxintegral._design.categories import SharedRows, TrialsAtEachRow, shared_design
from jaxintegral._design.scale_priors import rows_needed, scale_power
from jaxintegral._design.schemes import Groups, Partition, RankRule, ScaleRows, Scheme, Scores
from jaxintegral._errors import ModelError, UnidentifiedError, counted
from jaxintegral._numerics.axes import LOGIT
from jaxintegral._numerics.slots import Table
from jaxintegral._reading.probing import Probe, spanned
from jaxintegral._reading.rows import RowClasses, classes_of

_SUPPORTED_EFFECTS = (
    "beside improper priors, effects must be normal, have an unknown spread, and be added to the "
    "linear predictor of a law that is known by name. Otherwise give every site a proper prior."
)


@dataclass(frozen=True)
class Design:
    """How the rows of a model's training samples are drawn."""

    scheme: Scheme
    constants: Any  # the scheme's record
    least: int  # the fewest rows that a sample can have; `scheme.size` is the most
    minimal: bool = True  # False if the user asked for more rows than the rule gives
    # The coordinates that a sample identifies. The others stay near their prior.
    informs: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    def describe(self) -> str:
        most = self.scheme.size
        return f"{self.least} to {most} rows" if self.least < most else counted(most, "row")


class _NoDerivedSize(ModelError):
    """The rank rule gives no training size, though the user may know one."""


def _partition(row_class: np.ndarray, needs: np.ndarray, extra: int, size: int | None) -> Design:
    """`needs[k]` rows from class k, then rows from anywhere."""
    derived = int(needs.sum()) + extra
    total = derived if size is None else size
    groups, classes = Groups.of(row_class), np.repeat(np.arange(needs.size), needs)
    free = np.zeros(total - classes.size, np.int32)
    constants = Groups(
        groups.members,
        np.concatenate([groups.start[classes], free]),
        np.concatenate([groups.count[classes], free + row_class.size]),
    )
    return Design(Partition(total), constants, total, total == derived)


def _refuse_unidentified(probe: Probe, lacking: np.ndarray) -> Exception:
    model = probe.model
    trained = np.array(model.labels)[model.improper]
    involved = ", ".join(trained[np.abs(lacking).max(axis=0) > 1e-6])
    if model.moving_support:
        return _NoDerivedSize(
            f"Model {model.name!r}: the support of the response moves with the parameters, and the "
            f"scores cannot identify {involved}, so no training size follows. Give them proper "
            "priors, or pass a `ji.TrainingSampler` with a size."
        )
    unused = ~probe.slopes[..., model.improper].any(axis=(0, 1))
    if unused.any() and (model.gated or model.tied):
        left_out = "gate" if model.gated else "correlation"
        return UnidentifiedError(
            f"Model {model.name!r}: training rows have no {left_out}, so no training sample can "
            f"make the improper prior of {', '.join(trained[unused])} proper. Give it a proper "
            "prior."
        )
    if unused.any():
        return UnidentifiedError(
            f"Model {model.name!r}: no row's distribution depends directly on "
            f"{', '.join(trained[unused])}, so no training sample can make its improper prior "
            "proper. If it belongs to a group or a column without data, remove it. If it governs "
            f"latent effects: {_SUPPORTED_EFFECTS}"
        )
    return UnidentifiedError(
        f"Model {model.name!r}: the rows cannot tell {involved} apart, so the posterior is "
        "improper. The columns are collinear, or there are more parameters than distinct rows. "
        "Remove a parameter, or give one a proper prior."
    )


def _refuse_latent_effects(probe: Probe) -> None:
    """Refuse a site that only governs the prior of a vector of effects, or only multiplies them."""
    model = probe.model
    scores = probe.slopes.reshape(-1, model.size)
    for effects in model.sites:
        block = scores[:, effects.span]
        if not effects.proper or block.shape[1] < 2:
            continue
        # Non-centred effects: stretching them all is the same as changing their scale.
        stretch = block @ probe.point[effects.span]
        for site in model.sites:
            site_scores = scores[:, site.span]
            if site is effects or site_scores.shape[1] != 1 or not stretch.any():
                continue
            if len(spanned(np.column_stack([stretch, site_scores]))[1]):
                raise ModelError(
                    f"Model {model.name!r}: {site.name} governs the latent effects "
                    f"{effects.name!r}, but {_SUPPORTED_EFFECTS}"
                )


def _scale_groups(probe: Probe) -> tuple[np.ndarray, int] | None:
    """Each class's scale and the number of unknown ones, unless all rows share one.

    Rows whose scale is not trained form a last group.
    """
    model = probe.model
    if not model.law.has_scale:
        return None
    slopes = probe.slopes[:, 1, model.improper]
    if not slopes.any() or np.all(slopes == slopes[0]):
        return None
    rank, groups = spanned(slopes)[0].shape[1], classes_of(slopes)
    unknown = slopes[groups.first].any(axis=1)
    count = int(unknown.sum())
    if rank == 1 and (count > 1 or unknown.all()):
        return None
    if count > rank:
        raise _NoDerivedSize(
            f"Model {model.name!r}: the scale varies with a covariate through improper parameters, "
            "and no training size is known to make that proper. Give those parameters proper "
            "priors, or choose a size with `ji.TrainingSampler(size=...)`."
        )
    numbers = np.where(unknown, np.cumsum(unknown) - 1, count)
    return numbers[groups.of(np.arange(len(slopes)))], count


def _scored(probe: Probe) -> np.ndarray:
    """The coordinates whose scores count: the improper ones, and those that a scale needs.

    An improper scale collapses to zero on rows that the mean can fit exactly. A proper prior on the
    mean does not prevent that, unless it shrinks with the scale, as a g-prior does.
    """
    model = probe.model
    scored = model.improper.copy()
    if scored.all() or not model.law.has_scale:
        return scored
    in_mean, in_scale = probe.slopes[:, :2].any(axis=0)
    end = np.where(probe.slopes[:, 1].sum(axis=0) > 0, model.low, model.high)
    collapsing = model.improper & in_scale & ~in_mean & (np.isinf(end) | (end == 0))
    scales = {site.name for site in model.sites if collapsing[site.span].any()}
    for site in model.sites:
        if scales - site.parents:
            scored[site.span] |= in_mean[site.span] & ~in_scale[site.span]
    return scored


def added_rows(probe: Probe) -> np.ndarray:
    """For each class, the rows that the prior of its scale needs beyond those that 1/scale does."""
    model, added = probe.model, np.zeros(len(probe.slopes), int)
    if not model.law.has_scale:
        return added
    axes = model.unbounded_axes
    gains = probe.slopes[:, 1] * np.exp(axes.log_slopes(axes.working(probe.point)))
    only_in_scale = gains.any(axis=0) & ~probe.slopes[:, 0].any(axis=0)
    for index in np.flatnonzero(model.improper & only_in_scale & (axes.kind != LOGIT)):
        reached = gains[:, index] != 0
        gain = gains[reached, index][0]
        if np.allclose(gains[reached, index], gain):
            more = rows_needed(scale_power(model, probe.point, int(index), gain)) - 1
            added[reached] = np.maximum(added[reached], more)
    return added


def _derive(probe: Probe, row_class: np.ndarray, size: int | None) -> Design:
    model = probe.model
    scored, raw = _scored(probe), probe.slopes
    if model.law.has_trials:
        raw = raw * (probe.values[:, 0] > 0)[:, None, None]  # no trials, no score
    raw = raw[:, raw[..., scored].any(axis=(0, 2)) | (np.arange(raw.shape[1]) == 0)]
    whitening, lacking = spanned(raw.reshape(-1, model.size)[:, model.improper])
    if len(lacking):
        raise _refuse_unidentified(probe, lacking)
    _refuse_latent_effects(probe)
    if np.any(scored != model.improper):
        whitening = spanned(raw.reshape(-1, model.size)[:, scored])[0]
    raw, classes, width = raw[..., scored], len(raw), whitening.shape[1]
    slopes = raw @ whitening
    groups, scales = _scale_groups(probe) or (None, 0)

    added = added_rows(probe) if size is None else np.zeros(classes, int)
    shared = int(added.max()) if groups is None else 0  # rows from anywhere, for one shared scale

    def checked(least: int) -> None:
        if size is not None and size < least:
            raise ModelError(
                f"Model {model.name!r} needs training samples of at least {least} rows, but its "
                f"sampler asks for {size}."
            )

    # A lone factor keeps its partition, which has the same law, unless its logits need solving.
    logits = shared_design(probe) if size is None else None
    if logits is not None and (model.functions.jeffreys or classes > logits.shape[1]):
        trials = TrialsAtEachRow(width, width // logits.shape[1])
        return Design(trials, SharedRows.of(logits, row_class), width)

    if classes <= 2 * width:
        needs = np.sum(np.linalg.svd(slopes, compute_uv=False) > 1e-9, axis=1)
        if needs.sum() == width or scales == classes:
            checked(needs.sum())
            return _partition(row_class, needs + added * (scales == classes), shared, size)
        if model.law.has_scale and classes + 1 == width and np.all(needs == 2):
            means = spanned(probe.slopes[:, 0, scored])[0].shape[1]
            # One mean for each class and one scale: by symmetry the repeated class is uniform.
            if means == classes and groups is None and np.ptp(np.bincount(row_class)) == 0:
                checked(width)
                return _partition(row_class, np.ones(classes, int), 1 + shared, size)

    checked(width)
    most, several = width, None
    if groups is not None:
        means = probe.slopes[:, 0, scored] @ whitening
        most = scales + sum(spanned(means[groups == g])[0].shape[1] for g in np.unique(groups))
        several = ScaleRows(
            Groups.of(groups[row_class]), Table(groups[row_class]), Table(means[row_class]), scales
        )
    least = size or width + shared
    counts = np.array([row_class.size, width, least], np.int32)
    constants = Scores(Table(slopes[row_class]), counts[0], counts[1], counts[2], several)
    scheme = RankRule(max(most, least), groups is not None)
    return Design(scheme, constants, least, size in (None, width))


def plan_design(probe: Probe, distinct: RowClasses, size: int | None = None) -> Design:
    """The design for one model, among the distinct rows of the whole comparison."""
    row_class = probe.classes.of(distinct.first)
    try:
        return replace(_derive(probe, row_class, size), informs=_scored(probe))
    except _NoDerivedSize as error:
        if size is None:
            raise ModelError(str(error)) from None
    return _partition(row_class, np.zeros(0, int), 0, size)
