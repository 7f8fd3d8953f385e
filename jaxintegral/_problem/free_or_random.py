"""Free coefficients against random effects of the same groups: a question that boxes decide.

A copy lies around the data, so the free coefficients pay nothing for where they lie. They win even
on data that the effects made, and so by default they get no copy.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxintegral._effects.reading import EffectsModel
from jaxintegral._reading.probing import Probe, spanned
from jaxintegral._reading.rows import RowClasses

_IN_THE_SPAN = 1e-7
HARD_TO_TELL = (
    "The two are hard to tell apart, since free coefficients fit whatever the effects can, and "
    "they may lead by a factor of about 10 on data that the effects made. It has no copy."
)
OWN_BOX_DECIDES = (
    "With a copy it tends to win even on data that the effects made. Leave `copies` and "
    "`constrain` out"
)


@dataclass(frozen=True)
class _Term:
    """Effects of which each distinct row uses one at most."""

    site: str
    elements: np.ndarray
    loadings: np.ndarray  # zero on a row that uses none

    @property
    def groups(self) -> int:
        return np.unique(self.elements[self.loadings != 0]).size

    def generic(self) -> np.ndarray:
        """What some values of the effects add to the rows."""
        values = np.random.default_rng(0).normal(size=self.elements.max() + 1)
        return self.loadings * values[self.elements]

    def holds(self, added: np.ndarray) -> bool:
        """Whether some values of the effects add just this."""
        group = np.maximum(self.elements, 0)
        squares = np.maximum(np.bincount(group, self.loadings**2), 1e-300)
        values = np.bincount(group, self.loadings * added) / squares
        return _is_nothing(added - self.loadings * values[group], added)


def _is_nothing(rest: np.ndarray, whole: np.ndarray) -> bool:
    return bool(np.linalg.norm(rest) <= _IN_THE_SPAN * np.linalg.norm(whole))


def predictor_slopes(probe: Probe, distinct: RowClasses) -> np.ndarray:
    """Of the linear predictor, as (distinct row, coordinate)."""
    return probe.slopes[probe.classes.of(distinct.first), probe.model.law.predictor_place]


def _of_a_proper_model(probe: Probe, distinct: RowClasses) -> Iterator[_Term]:
    """Its effects are ordinary sites: vectors whose prior, or whose size, another site sets."""
    slopes = predictor_slopes(probe, distinct)
    for site in probe.model.sites:
        block = slopes[:, site.span]
        if block.shape[1] < 2 or np.count_nonzero(block, axis=1).max() != 1:
            continue
        stretch = block @ probe.point[site.span]
        others = np.delete(slopes, site.span, axis=1).T
        scaled = any(len(spanned(np.column_stack([stretch, x]))[1]) for x in others if x.any())
        if site.parents or scaled:
            yield _Term(site.name, np.abs(block).argmax(axis=1), block.sum(axis=1))


def _terms(probe: Probe, distinct: RowClasses) -> list[_Term]:
    model = probe.model
    if not isinstance(model, EffectsModel):
        return list(_of_a_proper_model(probe, distinct)) if model.proper and model.size else []
    if model.has_process:
        groups = model.effects.groups[distinct.first].T
        sites = (model.written[name] for name in model.effects.shapes)
        return [_Term(site, x, 1.0 * (x >= 0)) for site, x in zip(sites, groups, strict=True)]
    effects = model.effects
    factors = np.random.default_rng(1).uniform(0.5, 1.5, effects.weights.shape[2])
    elements, loadings = effects.elements[distinct.first], effects.weights[distinct.first] @ factors
    return [
        _Term(model.written[term.site], elements[:, place], loadings[:, place])
        for place, term in enumerate(effects.terms)
    ]


def _is_free_in(probe: Probe, distinct: RowClasses, term: _Term) -> bool:
    """Whether the model has a trained coefficient for each group."""
    if not 2 <= term.groups <= probe.model.improper.sum():
        return False
    design, added = predictor_slopes(probe, distinct)[:, probe.model.improper], term.generic()
    design = design @ spanned(design)[0]
    return _is_nothing(added - design @ np.linalg.lstsq(design, added)[0], added)


def free_against_random(probes: list[Probe], distinct: RowClasses) -> dict[str, str]:
    """A phrase for each model that has free coefficients in place of another's effects."""
    probes = [probe for probe in probes if probe.model.law.has_parameters]
    most = max((probe.model.improper.sum() for probe in probes), default=0)
    if most < 2:
        return {}
    terms = [_terms(probe, distinct) for probe in probes]
    rivals: dict[bytes, tuple[str, _Term]] = {}  # many models may share a term
    for probe, model_terms in zip(probes, terms, strict=True):
        for term in (term for term in model_terms if term.groups <= most):
            key = term.elements.tobytes() + term.site.encode()
            if key not in rivals and not _is_free_in(probe, distinct, term):
                rivals[key] = probe.model.name, term
    return {
        probe.model.name: (
            f"has a free coefficient for each of the {term.groups} groups of the effects "
            f"{term.site!r} of {rival!r}"
        )
        for probe, model_terms in zip(probes, terms, strict=True)
        for rival, term in rivals.values()
        if _is_free_in(probe, distinct, term)
        and not any(x.holds(term.generic()) for x in model_terms)
    }
