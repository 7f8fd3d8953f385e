"""Censored and gated rows. Only the real data are so: training uses the base law."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions.discrete import ZeroInflatedProbs

from jaxintegral._errors import DataError, name_rows
from jaxintegral._laws.as_written import EXACT, LEFT, RIGHT
from jaxintegral._reading.distributions import unwrap
from jaxintegral._reading.exact import CENSORED
from jaxintegral._reading.vectors import is_tied, marginal_law

_CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
    *CENSORED,
)


def is_censored(distribution: dist.Distribution) -> bool:
    return type(distribution) in _CENSORED


def has_intervals(distribution: dist.Distribution) -> bool:
    """Whether each row is observed as a pair of bounds."""
    return is_censored(distribution) and isinstance(distribution, dist.IntervalCensoredDistribution)


def base_law(distribution: dist.Distribution) -> dist.Distribution:
    """The law of a row before any censoring."""
    return unwrap(distribution.base_dist) if is_censored(distribution) else distribution


def is_gated(distribution: dist.Distribution) -> bool:
    """Whether it is NumPyro's law of counts with extra zeros or a hurdle."""
    gated = isinstance(distribution, ZeroInflatedProbs | dist.HurdleProbs)
    numpyros = type(distribution).__module__.startswith("numpyro.")  # a subclass may be anything
    return gated and numpyros and bool(distribution.support.is_discrete)


def training_law(distribution: dist.Distribution) -> dist.Distribution:
    """The law under which a training row is simulated and scored."""
    law = base_law(distribution)
    if is_tied(law):
        return marginal_law(law)
    return unwrap(law.base_dist) if is_gated(law) else law


def gate(distribution: dist.Distribution) -> tuple[ArrayLike, float]:
    """The chance of the gate, and 1 if it is a hurdle."""
    if not is_gated(distribution):
        return 0.0, 0.0
    return distribution.gate, float(isinstance(distribution, dist.HurdleProbs))


def flags(distribution: dist.Distribution) -> ArrayLike:
    """Each row's sum of LEFT and RIGHT."""
    if has_intervals(distribution):
        return LEFT * distribution.left_censored + RIGHT * distribution.right_censored
    if not is_censored(distribution):
        return EXACT
    side = LEFT if isinstance(distribution, dist.LeftCensoredDistribution) else RIGHT
    return side * jnp.asarray(distribution.censored)


@dataclass(frozen=True)
class Censoring:
    """What is known of each row, beside its recorded value."""

    flags: np.ndarray
    widths: np.ndarray  # of the intervals, whose middles are recorded; zero elsewhere

    @property
    def rows(self) -> np.ndarray:
        return (self.flags != EXACT) | (self.widths > 0)


def differing_rows(first: Censoring | None, second: Censoring | None) -> np.ndarray:
    """The rows that two models do not censor alike."""
    if first is None or second is None:
        either = first or second
        return np.zeros(0, bool) if either is None else either.rows
    return (first.flags != second.flags) | (first.widths != second.widths)


def recorded_values(
    bounds: np.ndarray, sides: np.ndarray, discrete: bool, subject: str
) -> tuple[np.ndarray, np.ndarray]:
    """One number for each pair of bounds, and the width of its interval."""
    low, high = bounds.reshape(-1, 2).astype(float).T
    low, high = np.where(sides == LEFT, high, low), np.where(sides == RIGHT, low, high)
    if (faulty := np.isinf(low) | np.isinf(high)).any():
        raise DataError(
            f"{subject} has an infinite bound in {name_rows(faulty)}. Flag an open end with "
            "`left_censored` or `right_censored`."
        )
    if (faulty := low > high).any():
        raise DataError(f"{subject} has a lower bound above the upper one in {name_rows(faulty)}.")
    middle = (low + high) / 2
    return (np.ceil(middle) if discrete else middle), high - low
