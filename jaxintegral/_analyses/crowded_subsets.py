"""Exact factors among the subsets of a formula's terms."""

import functools

import numpy as np
import pandas as pd

from jaxintegral._analyses.allocation import FEW_MODELS
from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.selection import subset_of
from jaxintegral._evidence.estimators import Estimate, model_probabilities
from jaxintegral._evidence.loop import Doubt, out_of_time
from jaxintegral._inputs.options import Options
from jaxintegral._nested.nesting import Nesting, is_crowded
from jaxintegral._nested.pair import Pair
from jaxintegral._search.space import Space


def design_of(coding: Coding, mask: np.ndarray) -> np.ndarray:
    """The columns that a subset's program multiplies by its coefficients."""
    if "group" in coding.data and mask.any():
        return np.eye(len(coding.data["levels"]))[coding.data["group"]]
    return np.column_stack([np.ones(coding.y.size), coding.x[:, mask[coding.owners]]])


def crowded_masks(coding: Coding, options: Options, masks: np.ndarray) -> np.ndarray:
    """Which subsets are normal, and crowded under options that allow exact factors."""
    training_rows = 2 + masks[:, coding.owners].sum(axis=1)
    applies = coding.family == "normal" and options.allows_exact_factors
    return applies & is_crowded(coding.y.size, training_rows)


def nesting_of(
    space: Space, coding: Coding, options: Options, generator: np.random.Generator
) -> Nesting | None:
    """For all subsets in the order of `space.listed`. A parent has one term less."""
    masks = space.listed()
    places = {mask.tobytes(): place for place, mask in enumerate(masks)}
    y, centred, links = coding.y, coding.y - coding.y.mean(), {}

    @functools.cache
    def log_mean_square(place: int) -> float:
        spare = y.size - 1 - masks[place][coding.owners].sum()
        return float(-2.0 * coding.log_fit(subset_of(masks[place])) / y.size - np.log(spare))

    design = functools.cache(lambda place: design_of(coding, masks[place]))
    for place in np.flatnonzero(crowded_masks(coding, options, masks)).tolist():
        smaller = (masks[place] & ~np.eye(masks.shape[1], dtype=bool))[masks[place]]
        if nested := [places[key] for key in map(np.ndarray.tobytes, smaller) if key in places]:
            parent = min(nested, key=log_mean_square)
            links[place] = parent, Pair(design(place), centred, design(parent), centred)
    return Nesting(len(masks), links, generator) if links else None


def refine_factors(
    nesting: Nesting, estimates: list[Estimate], log_prior: np.ndarray, options: Options, each: bool
) -> list[Doubt]:
    """Spend samples on the factors that carry probability; if `each`, for every evidence's sake."""
    carried = np.clip(
        nesting.up(model_probabilities(nesting.applied(estimates), log_prior)), 1e-12, 1
    )
    limits = np.where(carried > 1e-4, 0.4, 4.0) if each else 0.7 / np.sqrt(carried)
    if nesting.parents.size <= FEW_MODELS:
        limits = np.minimum(limits, 2.0)
    late = nesting.refine(options.tol * limits / np.sqrt(nesting.depth), options.time_limit)
    return [out_of_time(options)] if late else []


def errors_of_sets(nesting: Nesting, table: pd.DataFrame, holds: np.ndarray) -> np.ndarray:
    """Of the probabilities of sets of models. An error moves a model with all its descendants."""
    p = table["probability"].to_numpy()
    own = np.where(nesting.roots == np.arange(p.size), table["mcse"], nesting.errors)
    moves = nesting.up(p[:, None] * (holds - p @ holds))
    return np.sqrt(np.nan_to_num(own, posinf=1.0) ** 2 @ moves**2)
