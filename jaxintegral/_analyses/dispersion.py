"""Whether counts vary more than a Poisson or binomial regression allows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from jaxintegral._analyses.linear_program import ModelLayout

_LEVEL, _LEAST_RATIO = 0.001, 1.25  # a doubt needs an excess that is both sure and large
_MOST_COLUMNS = 2000
_FLAT, _EFFECTS_PRECISION = 1e-6, 0.1  # effects are all but free, so that they absorb what they can
_STEPS = 50
Data = Mapping[str, Any]
_NEGATIVE_BINOMIAL = "Use family='negative_binomial'"
_ROW_EFFECTS = "Give each row an effect: number the rows in a column, and add the term (1 | row)"


def _design(layout: ModelLayout, data: Data) -> tuple[sparse.csr_array, np.ndarray]:
    """The columns of the model and of its effects, with the penalty of each."""
    rows, chosen = np.arange(len(data["y"])), list(layout.columns)
    fixed = np.ones((rows.size, 1))
    if chosen:
        x = np.eye(len(chosen) + 1)[data["group"], 1:] if "group" in data else data["x"][:, chosen]
        fixed = np.column_stack([fixed, x / np.abs(x).max(axis=0)])
    blocks = [
        sparse.csr_array(
            (
                np.ones(rows.size) if slope is None else data["slopes"][:, slope],
                (rows, data["groups"][:, effects.group]),
            )
        )
        for effects in layout.effects
        for slope in effects.slopes
    ]
    design = sparse.hstack([sparse.csr_array(fixed), *blocks], "csr") if blocks else fixed
    return design, np.where(np.arange(design.shape[1]) < fixed.shape[1], _FLAT, _EFFECTS_PRECISION)


def _moments(trials: np.ndarray | None, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if trials is None:
        mean = np.exp(np.clip(predictor, -30.0, 50.0))
        return mean, mean
    p = special.expit(np.clip(predictor, -30.0, 30.0))
    return trials * p, trials * p * (1.0 - p)


def _fit(
    layout: ModelLayout, data: Data, design: sparse.csr_array, penalty: np.ndarray
) -> tuple[np.ndarray, float]:
    """By iterated weighted least squares: the predictor, and the degrees of freedom it takes."""
    y, trials = data["y"], data.get("trials")
    offset = data["offsets"][:, list(layout.offsets)].sum(axis=1) if layout.offsets else 0.0
    predictor = np.log(y + 0.5) - (0.0 if trials is None else np.log(trials - y + 0.5))
    for _ in range(_STEPS):
        mean, variance = _moments(trials, predictor)
        squares = design.T @ (design * variance[:, None])
        squares = squares.toarray() if layout.effects else squares
        # The relative part keeps the matrix invertible however large the counts are.
        penalised = squares + np.diag(penalty + 1e-12 * np.diag(squares))
        working = variance * (predictor - offset) + y - mean
        step = design @ np.linalg.solve(penalised, design.T @ working) + offset - predictor
        predictor = predictor + step
        if variance @ step**2 < 1e-4:
            break
    return predictor, float(np.trace(np.linalg.solve(penalised, squares)))


def log_fit_of_counts(layout: ModelLayout, data: Data) -> float:
    """The largest Poisson or binomial log likelihood without effects, less its constant."""
    y, layout = data["y"], replace(layout, effects=())
    data = {"trials": np.ones(y.size), **data} if layout.family == "binomial" else data
    predictor = _fit(layout, data, *_design(layout, data))[0]
    if "trials" in data:
        return float(y @ predictor - data["trials"] @ np.logaddexp(0.0, predictor))
    return float(y @ predictor - np.exp(predictor).sum())


def excess(layout: ModelLayout, given: Data) -> tuple[float, str] | None:
    """The residuals' variance over the model's with a doubt about it, if that is too large.

    This is Pearson's test, with Satterthwaite's degrees of freedom.

    A squared residual is divided by 1 + its variance. In Pearson's own statistic, one event where
    hardly any was expected would pass for overdispersion.
    """
    if layout.family not in ("poisson", "binomial", "probit"):
        return None
    data = {name: np.asarray(value) for name, value in given.items()}
    y, trials = data["y"], data.get("trials")
    if layout.family != "poisson" and (trials is None or trials.max() <= 1):
        return None
    design, penalty = _design(layout, data)
    if y.size in [effects.size for effects in layout.effects] or penalty.size > _MOST_COLUMNS:
        return None
    predictor, used = _fit(layout, data, design, penalty)
    if used > y.size - 0.5:
        return None
    mean, variance = _moments(trials, predictor)
    fourth = variance if trials is None else variance * (1 - 6 * variance / trials)
    free, weights = 1.0 - used / y.size, 1.0 / (1.0 + variance)
    expected = free * weights @ variance
    degrees = 2.0 * expected**2 / (free * weights**2 @ (2.0 * variance**2 + fourth))
    ratio = weights @ (y - mean) ** 2 / expected
    if not (ratio > _LEAST_RATIO and special.chdtrc(degrees, ratio * degrees) < _LEVEL):
        return None
    plain = layout.family == "poisson" and layout.trains_shape
    return ratio, (
        f"the counts are overdispersed: under the best-fitting terms they vary {ratio:.3g} times "
        f"as much as family={layout.family!r} allows, so terms that do nothing can get large Bayes "
        f"factors. {_NEGATIVE_BINOMIAL if plain else _ROW_EFFECTS}"
    )


@dataclass(frozen=True)
class DispersionCheck:
    """`excess` for one model. Equal checks are run once."""

    layout: ModelLayout

    def __call__(self, data: Data) -> tuple[float, str] | None:
        return excess(self.layout, data)
