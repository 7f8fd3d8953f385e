"""Marginal means and their differences, in the units of the response."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._analyses.coding import Coding, ModelDraws
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.linear_program import correlated
from jaxintegral._analyses.marginal import Choice, cells_of, factors_in, weights_of
from jaxintegral._draws.summaries import ERRORS, Noise, summarise
from jaxintegral._errors import ModelError

_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(40)


class CellDraws(NamedTuple):
    """As (draw, cell)."""

    labels: list[str]
    means: np.ndarray
    log_ratios: np.ndarray  # on the scale whose differences are those of `ratio`
    ratio: str | None
    has_link: bool  # then the centre is a median, since a mean may lie outside its own interval
    noise: Noise | float  # or the degrees of freedom, where `means` is a centre and then its root
    source: str = ""


def noise_of(parts: Sequence[ModelDraws]) -> Noise:
    points = [part.coding.coefficients(part.subset, part.draws) for part in parts]
    return Noise.of(points, [part.error for part in parts])


def _spread(part: ModelDraws, choice: Choice) -> np.ndarray:
    """By draw, the standard deviation that a new group's effects add to a cell's predictor."""
    variance, coding = 0.0, part.coding
    for layout, effects in zip(coding.layout.effects, coding.effects, strict=True):
        units = list(np.eye(len(effects.names))[:, :, None])
        rows = correlated(layout, units, lambda site, _: part.draws[site])
        terms = zip(effects.names, effects.at(coding.variables, choice), rows, strict=True)
        loadings = sum(part.draws[f"tau({name})"] * z * row for name, z, row in terms)
        variance += np.sum(np.square(loadings), axis=0)
    return np.sqrt(variance)


def _of_one_model(part: ModelDraws, cells: dict[str, Choice]) -> tuple[np.ndarray, np.ndarray]:
    """By draw and cell, the means and their values on the scale of ratios."""
    coding, family = part.coding, FAMILIES[part.coding.family]
    if family.predictors(coding.layout.categories):
        raise ModelError(
            "A categorical response has no mean. `predict` gives each category's chance."
        )
    weights = np.stack([weights_of(coding, choice) for choice in cells.values()])
    predictor = (
        coding.coefficients(part.subset, part.draws) @ weights[:, coding.used(part.subset)].T
    )
    # Under a link, a new group's effects move its expected mean.
    if not coding.effects or family.link in ("identity", "cumulative logit"):
        means = family.mean(predictor, part.draws)
    else:
        spread = np.column_stack([_spread(part, choice) for choice in cells.values()])
        by_node = [family.mean(predictor + spread * node, part.draws) for node in _NODES]
        means = np.average(by_node, axis=0, weights=_NODE_WEIGHTS)
    return means, family.on_ratio_scale(predictor)


def cell_draws(parts: Sequence[ModelDraws], term: object) -> CellDraws:
    variables, families = parts[0].coding.variables, {FAMILIES[p.coding.family] for p in parts}
    cells = cells_of(variables, factors_in(variables, term))
    with np.errstate(over="ignore"):
        means, logs = map(np.vstack, zip(*(_of_one_model(p, cells) for p in parts), strict=True))
    ratio, *others = {family.ratio for family in families}
    has_link = any(family.link != "identity" for family in families)
    return CellDraws(list(cells), means, logs, None if others else ratio, has_link, noise_of(parts))


def least_squares_cells(coding: Coding, term: object) -> CellDraws:
    """Under the default prior of a normal linear model, where they follow Student's t."""
    cells = cells_of(coding.variables, factors_in(coding.variables, term))
    weights = np.stack([weights_of(coding, choice) for choice in cells.values()])
    x, level = np.column_stack([np.ones(coding.y.size), coding.x]), coding.y.mean()
    triangle = np.asarray(np.linalg.qr(np.column_stack([x, coding.y - level]), mode="r"))
    root, spare = weights @ np.linalg.inv(triangle[:-1, :-1]), x.shape[0] - x.shape[1]
    means = np.vstack([level + root @ triangle[:-1, -1], root.T * triangle[-1, -1] / spare**0.5])
    return CellDraws(list(cells), means, means, None, False, spare)


def _figures(values: np.ndarray, cells: CellDraws, level: float, median: bool) -> np.ndarray:
    if isinstance(cells.noise, Noise):
        return summarise(values, cells.noise, level, median)
    reach = special.stdtrit(cells.noise, (1.0 + level) / 2) * np.linalg.norm(values[1:], axis=0)
    return np.column_stack([values[0], values[0] - reach, values[0] + reach, *[0.0 * reach] * 3])


def means_table(cells: CellDraws, term: str, level: float) -> pd.DataFrame:
    rows = _figures(cells.means, cells, level, cells.has_link)
    columns = pd.Index(["mean", "lower", "upper", *ERRORS], name=cells.source)
    return pd.DataFrame(rows, pd.Index(cells.labels, name=term), columns)


def differences_table(cells: CellDraws, term: str, level: float) -> pd.DataFrame:
    """A ratio is a median, so that it inverts with its pair."""
    first, second = np.triu_indices(len(cells.labels), 1)
    labels = [f"{cells.labels[a]} - {cells.labels[b]}" for a, b in zip(first, second, strict=True)]
    gaps = cells._replace(labels=labels, means=cells.means[:, first] - cells.means[:, second])
    table = means_table(gaps, term, level)
    if cells.ratio:
        logs = _figures(
            cells.log_ratios[:, first] - cells.log_ratios[:, second], cells, level, True
        )
        for place, end in enumerate(("", "_lower", "_upper")):
            table.insert(3 + place, f"{cells.ratio}{end}", np.exp(logs[:, place]))
    return table
