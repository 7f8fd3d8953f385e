"""Prediction for new rows, from the posterior averaged over a formula analysis's models."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._analyses.coding import CodedRows, ModelDraws
from jaxintegral._analyses.estimates import noise_of
from jaxintegral._analyses.families import FAMILIES, Predicting, RowFamily
from jaxintegral._analyses.frames import Factor
from jaxintegral._draws.summaries import Noise

Parts = list[tuple[RowFamily, Predicting]]
_CELLS_AT_ONCE = 2**21


def _some(rows: CodedRows, span: slice) -> CodedRows:
    effects = [
        replace(term, groups=Factor(term.groups.codes[span], term.groups.levels), z=term.z[span])
        for term in rows.effects
    ]
    trials = None if rows.trials is None else rows.trials[span]
    offset = None if rows.offset is None else rows.offset[span]
    return replace(rows, x=rows.x[span], trials=trials, offset=offset, effects=effects)


def _at(
    part: ModelDraws, rows: CodedRows, scores: np.ndarray, generator: np.random.Generator
) -> tuple[RowFamily, Predicting]:
    predictor = part.coding.predictor(part.subset, part.draws, rows)
    trials = 1 if rows.trials is None else rows.trials.astype(np.int64)
    return FAMILIES[part.coding.family], Predicting(
        predictor, part.draws, trials, scores, generator
    )


def _ends(values: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")


def _intervals(parts: Parts, level: float, of_the_mean: bool, noise: Noise) -> np.ndarray:
    """By row: the mean, the ends of its interval, and the error of the mean."""
    simulated = [family.simulate(at) for family, at in parts]
    means, responses = map(np.concatenate, zip(*simulated, strict=True))
    ends = _ends(means if of_the_mean else responses, level)
    return np.column_stack([means.mean(axis=0), *ends, noise.of_mean(means)])


def _chances(parts: Parts, level: float, of_the_mean: bool, noise: Noise) -> np.ndarray:
    """By row: the chance of each category, any intervals, and the largest error of one."""
    chances = np.concatenate([family.chances(at) for family, at in parts])
    ends = _ends(chances, level) if of_the_mean else ()
    errors = noise.of_mean(chances.reshape(len(chances), -1)).reshape(chances.shape[1:])
    return np.column_stack([chances.mean(axis=0), *ends, errors.max(axis=1)])


def predictions(
    parts: list[ModelDraws],
    coded: dict[int, CodedRows],
    level: float,
    of_the_mean: bool,
    generator: np.random.Generator,
) -> pd.DataFrame:
    """`coded` has the new rows by the `id` of each coding."""
    sizes = [len(next(iter(part.draws.values()))) for part in parts]
    count, labels = sum(sizes), parts[0].coding.variables.response.categories
    # Evenly spread errors make the ends of a normal interval far more precise.
    scores = generator.permutation(special.ndtri((np.arange(count) + 0.5) / count))
    shares, noise = np.split(scores, np.cumsum(sizes)[:-1]), noise_of(parts)
    blocks, step = [], max(_CELLS_AT_ONCE // (count * max(len(labels), 1)), 1)
    for start in range(0, len(coded[id(parts[0].coding)].x), step):
        rows = {key: _some(whole, slice(start, start + step)) for key, whole in coded.items()}
        some = [
            _at(part, rows[id(part.coding)], share, generator)
            for part, share in zip(parts, shares, strict=True)
        ]
        blocks.append((_chances if labels else _intervals)(some, level, of_the_mean, noise))
    ends = [f"{label} {end}" for end in ("lower", "upper") for label in labels if of_the_mean]
    columns = [*labels, *ends] if labels else ["mean", "lower", "upper"]
    return pd.DataFrame(np.concatenate(blocks), columns=[*columns, "mcse"])
