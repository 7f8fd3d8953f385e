"""A formula and its variables as the data and the programs of its models."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._analyses import programs
from jaxintegral._analyses.dispersion import DispersionCheck, log_fit_of_counts
from jaxintegral._analyses.effects import CodedEffects, check_effects, code_effects
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.fixed_terms import (
    code_fixed_terms,
    contrasts,
    design_matrix,
    too_many_coefficients,
)
from jaxintegral._analyses.formulas import Formula, Subset, term_name
from jaxintegral._analyses.frames import Factor, Variables, with_new_rows
from jaxintegral._analyses.linear_program import (
    EffectsLayout,
    ModelLayout,
    StratumLayout,
    linear_model,
)
from jaxintegral._errors import DataError, name_rows
from jaxintegral._hypotheses.program import FREE
from jaxintegral._inputs.options import Program

MOST_TRAINED_COEFFICIENTS = 64  # where training responses are drawn, whose weights then collapse


@dataclass(frozen=True)
class CodedRows:
    """New rows in the coordinates of the old."""

    x: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None
    effects: list[CodedEffects]


@dataclass(frozen=True)
class Coding:
    """The design of a formula's largest model. Its first coefficient is the intercept."""

    formula: Formula
    family: str
    variables: Variables
    x: np.ndarray  # without the intercept
    owners: np.ndarray  # the term of each column
    column_names: list[str]
    to_user: pd.DataFrame  # (the user's coefficient, the design's coefficient)
    to_reported: np.ndarray  # see `FixedTerms`
    effects: list[CodedEffects]
    data: dict[str, Any]  # for the programs; other formulas may share it
    layout: ModelLayout  # of the largest model

    @property
    def response(self) -> str:
        return self.formula.response

    @property
    def y(self) -> np.ndarray:
        return self.variables.y

    @property
    def trials(self) -> np.ndarray | None:
        return self.variables.response.trials

    @property
    def offset(self) -> np.ndarray | None:
        return _offset(self.formula, self.variables)

    @property
    def every_term(self) -> Subset:
        return tuple(range(len(self.formula.terms)))

    @functools.cached_property
    def squares(self) -> np.ndarray:
        """A root of the centred sums of squares of the columns and the response."""
        table = np.column_stack([self.x, self.y / self.variables.weights])
        centred = (table - self.variables.mean(table)) * np.sqrt(self.variables.weights)[:, None]
        return np.asarray(np.linalg.qr(centred, mode="r"))

    def _columns(self, subset: Subset) -> np.ndarray:
        return np.flatnonzero(np.isin(self.owners, subset))

    def used(self, subset: Subset) -> np.ndarray:
        """A mask of a model's coefficients, the intercept first."""
        return np.append(True, np.isin(self.owners, subset))

    def check_size(self) -> None:
        """Refuse a design that `compare` could not finish."""
        logits = math.prod(FAMILIES[self.family].predictors(self.layout.categories))
        if logits > MOST_TRAINED_COEFFICIENTS:
            raise DataError(
                f"The response has {logits + 1} categories, and the limit is "
                f"{MOST_TRAINED_COEFFICIENTS + 1}. Merge some."
            )
        if (count := (1 + self.owners.size) * logits) > MOST_TRAINED_COEFFICIENTS:
            widest = self.formula.terms[np.bincount(self.owners).argmax()]
            raise too_many_coefficients(count, MOST_TRAINED_COEFFICIENTS, widest)

    def _layout_of(self, subset: Subset) -> ModelLayout:
        chosen = tuple(self.layout.columns[column] for column in self._columns(subset))
        return replace(self.layout, columns=chosen)

    def program(self, subset: Subset) -> Program:
        layout, discrete = self._layout_of(subset), FAMILIES[self.family].is_discrete
        program = programs.bind(linear_model, layout=layout, use_jeffreys=discrete)
        program._excess = DispersionCheck(self.layout)  # type: ignore[attr-defined]
        return program

    def has_labels(self, site: str) -> bool:
        """Whether `element_names` are those of a site's last axis."""
        return (
            self.family != "categorical"
            and site not in ("gaps", "cutpoints")
            and not site.endswith(FREE)
        )

    def element_names(self, subset: Subset, site: str = "beta") -> list[str]:
        """Of a vector site: a level for each mean, a term for each coefficient, or the groups."""
        for effects in self.effects:
            if effects.stratum is not None and site == f"z({effects.names[0]})":
                return [f"contrast {k + 1}" for k in range(effects.stratum.contrasts.shape[1])]
            if any(site.endswith(f"({name})") for name in effects.names):
                return [str(level) for level in effects.groups.levels]
        if "group" in self.data:
            return [str(level) for level in self.data["levels"]]
        return [self.column_names[column] for column in self._columns(subset)]

    def log_fit(self, subset: Subset) -> float:
        """The largest log likelihood, up to a constant that all subsets share.

        Any family but the Poisson and the binomial counts as normal.
        """
        if self.family in ("poisson", "binomial"):
            return log_fit_of_counts(self._layout_of(subset), self.data)
        residuals = self.squares[:, -1]
        if subset:
            basis = np.linalg.qr(self.squares[:, self._columns(subset)])[0]
            residuals = residuals - basis @ (basis.T @ residuals)
        return -self.y.size * np.log(np.linalg.norm(residuals) + 1e-300)

    def coefficients(self, subset: Subset, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """By draw and any logit, the intercept and the coefficients of the model's columns."""
        each = FAMILIES[self.family].predictors(self.layout.categories)
        blocks = [draws[site] for site in ("mu", "intercept", "beta") if site in draws]
        sampled = np.moveaxis(np.hstack([b.reshape(len(b), -1, *each) for b in blocks]), 1, -1)
        if "group" not in self.data or not subset:
            return sampled
        contrasted = sampled @ contrasts(sampled.shape[-1])
        return np.concatenate([sampled.mean(axis=-1, keepdims=True), contrasted], axis=-1)

    def new_rows(self, frame: object) -> CodedRows:
        """A frame's rows, coded as the old were. It needs no response."""
        longer, trials = with_new_rows(self.variables, frame)
        new = slice(self.y.size, None)
        effects = []
        for old, extended in zip(self.effects, code_effects(self.formula, longer), strict=True):
            codes = extended.groups.codes[new]
            if (unseen := codes >= len(old.groups.levels)).any():
                first = extended.groups.levels[codes[unseen][0]]
                raise DataError(
                    f"{extended.grouping!r} has an unseen level in {name_rows(unseen)} (the first "
                    f"is {first!r}), for which no effect was estimated."
                )
            groups = Factor(codes, old.groups.levels)
            effects.append(
                CodedEffects(extended.grouping, groups, extended.columns, extended.z[new])
            )
        offset = _offset(self.formula, longer)
        x = design_matrix(self.formula, longer)[new]
        return CodedRows(x, trials, None if offset is None else offset[new], effects)

    def predictor(
        self, subset: Subset, draws: Mapping[str, np.ndarray], rows: CodedRows
    ) -> np.ndarray:
        """The linear predictor by draw, row and any logit, with the offset and the effects."""
        coefficients = self.coefficients(subset, draws)
        total = coefficients[..., :1] + coefficients[..., 1:] @ rows.x[:, self._columns(subset)].T
        total = np.moveaxis(total, -1, 1)
        for effects in rows.effects:
            for name, z in zip(effects.names, effects.z.T, strict=True):
                total = total + draws[f"effect({name})"][:, effects.groups.codes] * z
        return total if rows.offset is None else total + rows.offset


@dataclass(frozen=True)
class ModelDraws:
    """One model's share of the averaged posterior."""

    coding: Coding
    subset: Subset
    draws: dict[str, np.ndarray]
    error: float = 0.0  # of the model's log evidence, and so of that share


def _offset_names(formula: Formula) -> list[str]:
    return formula.offsets if formula.exposure is None else [*formula.offsets, formula.exposure]


def _offset(formula: Formula, variables: Variables) -> np.ndarray | None:
    offsets = [variables.offsets[name] for name in _offset_names(formula)]
    return np.sum(offsets, axis=0) if offsets else None


class _SharedColumns:
    """The columns of one data entry, each held once however many models read it."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.columns: list[np.ndarray] = []
        self._places: dict[tuple[str, bytes], int] = {}

    def place(self, name: str, column: np.ndarray) -> int:
        place = self._places.setdefault((name, column.tobytes()), len(self.columns))
        if place == len(self.columns):
            self.names.append(name)
            self.columns.append(column)
        return place


def _lay_out(
    effects: CodedEffects, groups: _SharedColumns, slopes: _SharedColumns
) -> EffectsLayout:
    stratum = None
    if effects.stratum is not None:
        subjects, columns = effects.stratum.subjects, enumerate(effects.stratum.contrasts.T)
        stratum = StratumLayout(
            int(subjects.max()) + 1,
            groups.place(effects.stratum.subject, subjects),
            tuple(slopes.place(f"{effects.grouping}, contrast {k + 1}", z) for k, z in columns),
        )
    return EffectsLayout(
        effects.grouping,
        tuple(effects.columns),
        len(effects.groups.levels),
        groups.place(effects.grouping, effects.groups.codes),
        tuple(
            None if name == "1" else slopes.place(name, z)
            for name, z in zip(effects.columns, effects.z.T, strict=True)
        ),
        stratum,
    )


def code_together(
    formulas: Sequence[Formula], variables: Variables, families: Sequence[str]
) -> list[Coding]:
    """Several formulas of the same variables, whose programs read one mapping of data."""
    x, offsets, groups, slopes = (_SharedColumns() for _ in range(4))
    data: dict[str, object] = {"y": variables.y}
    codings = []
    for formula, family in zip(formulas, families, strict=True):
        fixed = code_fixed_terms(formula, variables, family)
        check_effects(formula, variables, family)
        effects = code_effects(formula, variables)
        terms = [term_name(formula.terms[place]) for place in fixed.owners]
        layout = ModelLayout(
            family,
            tuple(map(x.place, terms, fixed.x.T)),
            tuple(offsets.place(name, variables.offsets[name]) for name in _offset_names(formula)),
            tuple(_lay_out(term_effects, groups, slopes) for term_effects in effects),
            len(variables.response.categories),
            trains_shape=not any(other.random for other in formulas),
        )
        parts = (fixed.x, fixed.owners, fixed.column_names, fixed.to_user, fixed.to_reported)
        codings.append(Coding(formula, family, variables, *parts, effects, data, layout))

    predictors = list(variables.predictors.values())
    if len(predictors) == 1 and isinstance(predictors[0], Factor):
        data |= {"group": predictors[0].codes, "levels": predictors[0].levels}
    elif predictors:
        data |= {"x": np.column_stack(x.columns), "terms": x.names}
    if variables.response.trials is not None:
        data["trials"] = variables.response.trials
    for entry, shared in {"offsets": offsets, "groups": groups, "slopes": slopes}.items():
        if shared.columns:
            data |= {entry: np.column_stack(shared.columns), f"{entry[:-1]}_names": shared.names}
    return codings


def code(formula: Formula, variables: Variables, family: str) -> Coding:
    return code_together([formula], variables, [family])[0]
