"""Whether counts vary more than a Poisson or binomial regression allows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special, stats

from jaxintegral._analyses.coding import Coding

_LEVEL, _LEAST_RATIO = 0.001, 1.25  # a doubt needs an excess that is both sure and large
_MOST_COLUMNS = 2000
_FLAT, _EFFECTS_PRECISION = 1e-6, 0.1  # effects are all but free, so that they absorb what they can
_STEPS = 50
_NEGATIVE_BINOMIAL = "Use family='negative_binomial'"
_ROW_EFFECTS = "Give each row an effect: number the rows in a column, and add the term (1 | row)"


@dataclass(frozen=True)
class Dispersion:
    """The residuals' variance over the model's, and the chance of so large a ratio."""

    ratio: float = 1.0
    p_value: float = 1.0

    @property
    def is_excessive(self) -> bool:
        return self.ratio > _LEAST_RATIO and self.p_value < _LEVEL


def _design(coding: Coding) -> tuple[sparse.csr_array, np.ndarray]:
    """The columns of the largest model and of its effects, with the penalty of each."""
    rows = np.arange(coding.y.size)
    fixed = np.column_stack([np.ones(rows.size), coding.x / np.abs(coding.x).max(axis=0)])
    blocks = [
        sparse.csr_array((z, (rows, effects.groups.codes)))
        for effects in coding.effects
        for z in effects.z.T
    ]
    design = sparse.hstack([sparse.csr_array(fixed), *blocks], "csr") if blocks else fixed
    return design, np.where(np.arange(design.shape[1]) < fixed.shape[1], _FLAT, _EFFECTS_PRECISION)


def _moments(coding: Coding, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if coding.trials is None:
        mean = np.exp(np.clip(predictor, -30.0, 50.0))
        return mean, mean
    p = special.expit(np.clip(predictor, -30.0, 30.0))
    return coding.trials * p, coding.trials * p * (1.0 - p)


def _fit(coding: Coding, design: sparse.csr_array, penalty: np.ndarray) -> tuple[np.ndarray, float]:
    """By iterated weighted least squares: the predictor, and the degrees of freedom it takes."""
    y = coding.y
    offset = 0.0 if coding.offset is None else coding.offset
    predictor = np.log(y + 0.5) - (
        0.0 if coding.trials is None else np.log(coding.trials - y + 0.5)
    )
    for _ in range(_STEPS):
        mean, variance = _moments(coding, predictor)
        squares = sparse.csr_array(design.T @ (design * variance[:, None])).toarray()
        # The relative part keeps the matrix invertible however large the counts are.
        penalised = squares + np.diag(penalty + 1e-12 * np.diag(squares))
        working = variance * (predictor - offset) + y - mean
        step = design @ np.linalg.solve(penalised, design.T @ working) + offset - predictor
        predictor = predictor + step
        if variance @ step**2 < 1e-4:
            break
    return predictor, float(np.trace(np.linalg.solve(penalised, squares)))


def dispersion(coding: Coding) -> Dispersion:
    """Pearson's test of the largest model, with Satterthwaite's degrees of freedom.

    A squared residual is divided by 1 + its variance. In Pearson's own statistic, one event where
    hardly any was expected would pass for overdispersion.
    """
    counted = coding.trials is not None and coding.trials.max() > 1
    if coding.family == "beta_binomial" or (coding.family != "poisson" and not counted):
        return Dispersion()
    design, penalty = _design(coding)
    sizes = [len(effects.groups.levels) for effects in coding.effects]
    if coding.y.size in sizes or penalty.size > _MOST_COLUMNS:
        return Dispersion()
    predictor, used = _fit(coding, design, penalty)
    if used > coding.y.size - 0.5:
        return Dispersion()
    mean, variance = _moments(coding, predictor)
    fourth = variance if coding.trials is None else variance * (1 - 6 * variance / coding.trials)
    free, weights = 1.0 - used / coding.y.size, 1.0 / (1.0 + variance)
    expected = free * weights @ variance
    degrees = 2.0 * expected**2 / (free * weights**2 @ (2.0 * variance**2 + fourth))
    ratio = weights @ (coding.y - mean) ** 2 / expected
    return Dispersion(ratio, stats.chi2.sf(ratio * degrees, degrees))


def overdispersion_doubts(codings: list[Coding]) -> list[str]:
    """A doubt if even the most accommodating of these formulas leaves too much variance."""
    tests = [dispersion(coding) for coding in codings]
    if not all(test.is_excessive for test in tests):
        return []
    family = codings[0].family
    plain = family == "poisson" and not any(coding.effects for coding in codings)
    remedy = _NEGATIVE_BINOMIAL if plain else _ROW_EFFECTS
    return [
        "The counts are overdispersed: under the best-fitting terms they vary "
        f"{min(test.ratio for test in tests):.3g} times as much as family={family!r} allows, so "
        f"terms that do nothing can get large Bayes factors. {remedy}."
    ]
