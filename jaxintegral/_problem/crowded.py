"""Find the crowded normal linear programs of a comparison, and those nested in them."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxintegral._design.plan import Design
from jaxintegral._errors import listed
from jaxintegral._families.base import Family
from jaxintegral._families.normal import NormalFamily
from jaxintegral._inputs.options import Options
from jaxintegral._nested.nesting import Nesting, is_crowded
from jaxintegral._nested.pair import Pair
from jaxintegral._reading.hypothesis import Hypothesis
from jaxintegral._reading.model import Model
from jaxintegral._reading.rows import RowClasses

_IN_THE_SPAN = 1e-9
OTHER_KIND = (
    "the data have few rows for each parameter, and {} is no plain normal linear model. So all "
    "models keep the chain's evidence, which can favour large ones on such data. Compare the "
    "normal linear models by themselves, which gives them exact factors"
)


class Linear(NamedTuple):
    """A model's design and offset on every row, both over that row's known relative scale."""

    x: np.ndarray
    offset: np.ndarray
    log_scale: np.ndarray
    on_log_scale: bool

    def residuals(self, y: np.ndarray) -> np.ndarray:
        return (np.log(y) if self.on_log_scale else y) * np.exp(-self.log_scale) - self.offset


def bounds_of(model: Model, family: Family) -> Hypothesis | None:
    """The bounds that a linear model declares on its coefficients, as inequalities."""
    cut = np.isfinite(model.low) | np.isfinite(model.high)
    cut[family.axes.order[0]] = False  # the scale
    rows = np.eye(model.size)[cut], model.low[cut], model.high[cut]
    return Hypothesis((), *rows, {}) if cut.any() else None


def _as_linear(family: Family, design: Design, distinct: RowClasses) -> Linear | None:
    """If the coefficients are flat, the scale has the prior 1/sigma, and training is minimal."""
    model, base = family.model, family.unrestricted
    if not (isinstance(base, NormalFamily) and design.minimal and not model.has_inequalities):
        return None
    kernel, table = base.kernel, base.constants.table.values
    if not kernel.unit_df or kernel.prior_rows or base.constants.power or kernel.bounded == "scale":
        return None
    table = np.broadcast_to(table, (distinct.first.size, table.shape[1]))
    table = table[distinct.of(np.arange(model.y.size))]
    scaled = table * np.exp(-table[:, 1:2])
    return Linear(scaled[:, 2:], scaled[:, 0], table[:, 1], kernel.law.on_log_scale)


@dataclass(frozen=True)
class Crowding:
    """By slot, the linear models; and for each crowded one, the largest that are nested in it."""

    models: Mapping[int, Linear]
    candidates: Mapping[int, list[int]]
    size: int

    def nesting(self, y: np.ndarray, options: Options, generator: np.random.Generator) -> Nesting:
        """On these responses, where each parent is the candidate of least residual mean square."""

        @functools.cache
        def mean_square(slot: int) -> float:
            x, rest = self.models[slot].x, self.models[slot].residuals(y)
            rest = rest - (basis := np.linalg.qr(x)[0]) @ (rest @ basis)
            return float(rest @ rest / (y.size - x.shape[1]))

        links = {}
        for slot, nested in self.candidates.items():
            larger, smaller = self.models[slot], self.models[parent := min(nested, key=mean_square)]
            links[slot] = (
                parent,
                Pair(larger.x, larger.residuals(y), smaller.x, smaller.residuals(y)),
            )
        nesting = Nesting(self.size, links, generator)
        limit = options.tol * (1.0 if options._rough_set_up else 0.4)
        nesting.refine(limit / np.sqrt(nesting.depth), options.time_limit)
        return nesting


def _is_nested(models: list[Linear], bounded: np.ndarray) -> np.ndarray:
    """As (larger, smaller): whether a generic mean of the one lies among the other's means."""
    generator = np.random.default_rng(0)
    bases = [np.linalg.qr(model.x)[0] for model in models]
    generic = np.array([basis @ generator.normal(size=basis.shape[1]) for basis in bases])
    offsets = np.array([model.offset for model in models])
    scales = np.array([model.log_scale + 1e3 * model.on_log_scale for model in models])
    widths, nested = np.array([basis.shape[1] for basis in bases]), []
    for slot, basis in enumerate(bases):
        vectors = np.stack([generic, offsets - offsets[slot]])
        gaps = np.abs(vectors - vectors @ basis @ basis.T).max(axis=2)
        inside = (gaps[0] < _IN_THE_SPAN) & (gaps[1] <= 1e-13 * np.abs(offsets).max())
        alike = np.all(np.abs(scales - scales[slot]) < _IN_THE_SPAN, axis=1)
        nested.append(inside & alike & (widths < widths[slot]) & ~bounded)
    return np.array(nested)


def find_crowding(
    trained: Mapping[int, tuple[Family, Design]], distinct: RowClasses, size: int
) -> tuple[Crowding | None, list[str]]:
    """None if no model gets an exact factor; with a doubt if another kind of rival prevents it."""
    crowded = [
        slot
        for slot, (family, design) in trained.items()
        if is_crowded(family.model.training_rows_in(distinct).sum(), design.scheme.size)
    ]
    readings = {slot: _as_linear(*each, distinct) for slot, each in trained.items() if crowded}
    models = {slot: linear for slot, linear in readings.items() if linear is not None}
    if not models:
        return None, []
    slots, families = np.array(list(models)), [trained[slot][0] for slot in models]
    bounded = np.array([bounds_of(family.model, family) is not None for family in families])
    nested = _is_nested(list(models.values()), bounded)
    largest = nested & ~(1.0 * nested @ nested > 0)
    pairs = zip(models, largest, strict=True)
    candidates = {k: slots[row].tolist() for k, row in pairs if k in crowded and row.any()}
    if candidates and (others := [trained[k][0].model.name for k in crowded if k not in models]):
        return None, [OTHER_KIND.format(listed(others))]
    return (Crowding(models, candidates, size) if candidates else None), []
