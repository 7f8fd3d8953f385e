"""Marginal means and their differences, in the units of the response."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._analyses.coding import ModelDraws
from jaxintegral._analyses.families import FAMILIES
from jaxintegral._analyses.marginal import cells_of, factors_in, weights_of
from jaxintegral._errors import ModelError

_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(40)


class CellDraws(NamedTuple):
    """As (draw, cell)."""

    labels: list[str]
    means: np.ndarray
    log_ratios: np.ndarray | None  # on the scale whose differences are those of `ratio`
    ratio: str | None


def _of_one_model(part: ModelDraws, names: list[str]) -> CellDraws:
    coding, family = part.coding, FAMILIES[part.coding.family]
    if family.predictors(coding.layout.categories):
        raise ModelError(
            "A categorical response has no mean. `predict` gives each category's chance."
        )
    cells = cells_of(coding.variables, names)
    weights = np.stack([weights_of(coding, choice) for choice in cells.values()])
    predictor = (
        coding.coefficients(part.subset, part.draws) @ weights[:, coding.used(part.subset)].T
    )
    # Under a link, a new group's effects move its expected mean. Its slopes act around zero.
    scales = [part.draws[f"tau(1|{e.grouping})"] for e in coding.effects if "1" in e.columns]
    if not scales or family.link in ("identity", "cumulative logit"):
        means = family.mean(predictor, part.draws)
    else:
        spread = np.linalg.norm(scales, axis=0)[:, None]
        by_node = [family.mean(predictor + spread * node, part.draws) for node in _NODES]
        means = np.average(by_node, axis=0, weights=_NODE_WEIGHTS)
    return CellDraws(list(cells), means, family.on_ratio_scale(predictor), family.ratio)


def cell_draws(parts: Sequence[ModelDraws], term: object) -> CellDraws:
    names = factors_in(parts[0].coding.variables, term)
    with np.errstate(over="ignore"):
        labels, means, log_ratios, ratios = zip(
            *(_of_one_model(p, names) for p in parts), strict=True
        )
    if len(set(ratios)) > 1 or ratios[0] is None:
        return CellDraws(labels[0], np.concatenate(means), None, None)
    return CellDraws(labels[0], np.concatenate(means), np.concatenate(log_ratios), ratios[0])


def interval(draws: np.ndarray, level: float) -> list[float]:
    return np.quantile(draws, [(1.0 - level) / 2, (1.0 + level) / 2]).tolist()


def means_table(cells: CellDraws, term: str, level: float) -> pd.DataFrame:
    rows = [[draws.mean(), *interval(draws, level)] for draws in cells.means.T]
    return pd.DataFrame(rows, pd.Index(cells.labels, name=term), ["mean", "lower", "upper"])


def differences_table(cells: CellDraws, term: str, level: float) -> pd.DataFrame:
    """A ratio is the exponential of the mean log ratio, so that it inverts with its pair."""
    rows = {}
    for first, second in itertools.combinations(range(len(cells.labels)), 2):
        gaps = cells.means[:, first] - cells.means[:, second]
        row = [gaps.mean(), *interval(gaps, level)]
        if cells.log_ratios is not None:
            logs = cells.log_ratios[:, first] - cells.log_ratios[:, second]
            row += np.exp([logs.mean(), *interval(logs, level)]).tolist()
        rows[f"{cells.labels[first]} - {cells.labels[second]}"] = row
    ratios = [f"{cells.ratio}{end}" for end in ("", "_lower", "_upper")] if cells.ratio else []
    index = pd.Index(list(rows), name=term)
    return pd.DataFrame(list(rows.values()), index, ["mean", "lower", "upper", *ratios])
