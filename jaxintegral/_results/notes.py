"""What a reader must know of the priors, beside the table."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxintegral._errors import listed
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import Member, Problem
from jaxintegral._reading.model import Model

_NOTABLE_OVERFLOW = 0.001
_WIDE_BOX = 10.0
MOST_BOXES = 20


def _describe_anchors(problem: Problem, options: Options) -> str:
    proper = [member.model.name for member in problem.members if member.design is None]
    if len(proper) == len(problem.members):
        return (
            "Every model is proper, so each keeps its own prior. These are ordinary Bayes factors, "
            "which a vague prior makes arbitrary."
        )
    anchors = []
    if proper:
        anchors.append(f"the proper model{'s' * (len(proper) > 1)} {', '.join(map(repr, proper))}")
    if problem.has_copies:
        given = "compact_sets, else " if options.compact_sets else ""
        copied = [member.model.name for member in problem.members if member.copy]
        every = len(copied) + len(proper) == len(problem.members)
        owners = (
            "each improper model"
            if every and options.copied is None
            else f"{listed(copied, 8)} only"
        )
        anchors.append(f"a compact copy of {owners} ({given}alpha = {options.alpha:g})")
    if problem.constraint:
        anchors.append(
            "training samples constrained to [{:.4g}, {:.4g}]".format(*problem.constraint)
        )
    return f"The integral priors are anchored by {' and by '.join(anchors)}."


def _describe_trained_priors(problem: Problem) -> str:
    """A user who wrote a proper prior may expect it to stay as it is."""
    changing = (m for m in problem.members if m.design and not m.family.kernel.keeps_proper_priors)
    mixed = [member.model for member in changing if not member.model.improper.all()]
    if not (mixed := [model for model in mixed if not model.shares_chances]):
        return ""
    sites = dict.fromkeys(site.name for model in mixed for site in model.sites if site.proper)
    return (
        f" In {listed([model.name for model in mixed])}, training changes the proper prior of "
        f"{listed(list(sites))} too, since a training sample says something of it."
    )


def describe_overflow(shares: pd.Series) -> str:
    if shares.max() < _NOTABLE_OVERFLOW:
        return ""
    return f" Up to {shares.max():.1%} of a model's draws overflowed, and have likelihood zero."


def about_priors(problem: Problem, options: Options, overflow: pd.Series) -> list[str]:
    """Paragraphs on what anchors the priors, and on what became of those that were written."""
    anchors = _describe_anchors(problem, options) + _describe_trained_priors(problem)
    written = (note for member in problem.members for note in member.model.notes)
    return [anchors + describe_overflow(overflow), *dict.fromkeys(written)]


def about_exact_factors(parents: Mapping[str, str]) -> list[str]:
    """From the name of each crowded model's parent."""
    pairs = [
        f"{name!r} against {parent!r}" for name, parent in itertools.islice(parents.items(), 6)
    ]
    more = f"; and {len(parents) - len(pairs):,} more" * (len(parents) > len(pairs))
    return [
        "With under five rows for each training row, these factors are those of the exact "
        f"solution for nested normal linear models, which needs no copy: {'; '.join(pairs)}{more}."
    ] * bool(parents)


def about_derived_evidence(problem: Problem) -> list[str]:
    """Paragraphs on the models whose evidence is not the chain's own."""
    names, nesting = [member.model.name for member in problem.members], problem.nesting
    crowded = (each for each in problem.listed if each.slot in problem.derived)
    paragraphs = about_exact_factors(
        {each.name: names[nesting.parents[each.slot]] for each in crowded if nesting}
    )
    if ordered := [each.name for each in problem.listed if each.order]:
        paragraphs.append(
            f"The evidence of {listed(ordered, 6)} is that without the inequalities, times their "
            "posterior probability, over their prior share."
        )
    return paragraphs


def _lacks(model: Model, site: str, shape: tuple[int, ...] | None) -> bool:
    """Whether the model has no such site, or only some of its elements."""
    present = model.shape_of(site)
    if present is None:
        return site not in (model.kept or ())
    return shape is not None and math.prod(present) < math.prod(shape)


def about_written_priors(problem: Problem, probabilities: pd.Series) -> list[str]:
    """Under `default_priors`, those that only one of the two leading models has."""
    order = np.argsort(-probabilities.to_numpy(), kind="stable")[:2]
    leading = [problem.members[slot].model for slot in order]
    parts = []
    for model, other in zip(leading, leading[::-1], strict=True):
        trained = {site.name for site in model.sites if not site.proper}
        kept = (name for name in model.kept or () if name not in trained)
        if alone := [name for name in kept if _lacks(other, name, model.shape_of(name))]:
            parts.append(f"{listed(alone, 12)} in {model.name!r}")
    if not parts:
        return []
    return [
        f"The leading Bayes factor still depends on the written prior of {', and of '.join(parts)}."
    ]


def _widths(member: Member, options: Options) -> dict[str, float]:
    """Each side of the box, over the posterior's width along it when the others are held."""
    family, given = member.family, (options.compact_sets or {}).get(member.model.name, {})
    ratios = np.sqrt(family.variance_inflation())[np.argsort(family.axes.order)]
    return {
        label: ratio
        for site in member.model.sites
        if site.name not in given
        for label, ratio in zip(site.labels(), ratios[site.span], strict=True)
    }


def about_boxes(problem: Problem, options: Options, probabilities: pd.Series) -> list[str]:
    """A paragraph if a leading model's box is mostly far from its posterior."""
    order = np.argsort(-probabilities.to_numpy(), kind="stable")[: probabilities.count()]
    leading = [problem.members[slot] for slot in order[:MOST_BOXES]]
    widths = {m.model.name: _widths(m, options) for m in leading if m.copy and problem.has_copies}
    return about_wide_boxes(widths)


def about_wide_boxes(widths: dict[str, dict[str, float]]) -> list[str]:
    """From the ratios of `_widths` by model, the best first."""
    wide = [
        name for name, ratios in widths.items() if max(ratios.values(), default=0.0) > _WIDE_BOX
    ]
    if not wide:
        return []
    ratios = widths[wide[0]]
    tied = [label for label, ratio in ratios.items() if ratio > _WIDE_BOX]
    return [
        f"The box of {listed(wide)} is much wider than the posterior, because parameters are "
        f"nearly collinear: in {wide[0]!r} up to {max(ratios.values()):.3g} times, along "
        f"{listed(tied)}. The Bayes factors depend on these coordinates. Centre the covariates, "
        "before forming powers and products too; combine or drop those that are nearly redundant."
    ]
