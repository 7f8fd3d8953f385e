"""A posterior and its normalising constant, from importance weights."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.lattice import REPLICATES
from jaxintegral._numerics.slots import Numbers
from jaxintegral._posterior.proposals import Mixture, Student, adapt, efficiency, flattened
from jaxintegral._posterior.rounding import LogDensity, log_ratios
from jaxintegral._reading.model import Model

_BLOCKS = 4  # of `REPLICATES` each: an error from fewer replicates is itself too uncertain
_FEWEST_EFFECTIVE = 20.0
_MOST_LANDMARKS = 16
_RARE = 3.0  # a log weight this far above the mean
_MOST_REFINEMENTS, _REFINING_COMPONENTS = 6, 6


@dataclass
class Posterior:
    """Weighted points that stand for a posterior."""

    points: np.ndarray
    weights: np.ndarray
    log_marginal: float  # NaN if it could not be computed
    error: float  # of log_marginal
    ess: float
    doubts: list[str] = field(default_factory=list)  # each becomes an AccuracyWarning
    checks: dict[str, float] = field(default_factory=dict)  # figures for the diagnostics
    method: str = "a closed form"  # of log_marginal, where that is reported
    bridge: tuple[float, float] = (np.nan, np.nan)  # a second estimate of it, and its error

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return weighting.quantiles(self.points, self.weights, levels)

    def resample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.points[weighting.resample(self.weights, count, generator)]


def pool_variance(model: Model, ess: Numbers) -> Numbers:
    """A generous variance for standing a pool of effective size `ess` in for a density.

    An integral prior carries about the information of a training sample, so it changes little
    across a posterior or a box: by less than half its value, and less as the rows grow.
    """
    return min(0.25, 9.0 * model.size / model.y.size) / np.maximum(ess, 1.0)


class Source(Protocol):
    """A way to draw points whose mean weight is the normalising constant."""

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points and log weights, in `REPLICATES` independent runs of equal length."""


class Sampler(Source, Protocol):
    """A source that can be checked against draws from the posterior."""

    def weigh(self, points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The log weights that draws from the posterior itself would have had."""


class Proposal(Protocol):
    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray: ...

    def log_density(self, points: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Weighted:
    """Plain importance sampling."""

    log_density: LogDensity
    mixture: Proposal

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        points = self.mixture.draw(count, generator)
        return points, self.weigh(points, generator)

    def weigh(self, points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return log_ratios(self.log_density, points, self.mixture.log_density(points))


@dataclass(frozen=True)
class Direct(Weighted):
    """From a mixture of Student laws, which can be adapted."""

    mixture: Mixture

    def adapted(self, generator: np.random.Generator) -> tuple["Direct", float]:
        """The sampler with a better mixture, and its efficiency."""
        mixture, reached = adapt(
            lambda trial, count: Direct(self.log_density, trial).draw(count, generator),
            self.mixture,
        )
        return Direct(self.log_density, mixture), reached

    def reaching(self, laws: list[Student], log_mass: float) -> "Direct":
        """The sampler with those of the laws added at whose centres it would draw too rarely."""
        centres, mixture = np.array([law.centre for law in laws]), self.mixture
        heights, added = self.log_density(centres), np.zeros(len(laws), bool)
        for _ in range(_MOST_LANDMARKS):
            excess = heights - mixture.log_density(centres) - log_mass
            excess[added] = -np.inf
            if not excess[worst := int(np.argmax(excess))] > _RARE:
                break
            added[worst] = True
            shares = np.append(0.97 * mixture.shares, 0.03)
            mixture = Mixture((*mixture.components, laws[worst]), shares)
        return Direct(self.log_density, mixture)

    def refined(self, count: int, generator: np.random.Generator) -> "Direct":
        """The sampler with components for the rare large weights that only many points reveal."""
        sampler, reached = self, [0.0, 0.0]
        for _ in range(_MOST_REFINEMENTS):
            points, log_weights = sampler.draw(count, generator)
            reached.append(efficiency(log_weights))
            # One round may lose by chance; a fall below both before it means that none helps.
            if (sampler is not self and reached[-1] > 0.4) or reached[-1] <= 0.5 * min(
                reached[-3:-1]
            ):
                break
            sampler = sampler.extended(points, flattened(log_weights), log_weights)
        return sampler

    def extended(self, points: np.ndarray, weights: np.ndarray, log_ratios: np.ndarray) -> "Direct":
        mixture = self.mixture.extended(points, weights, log_ratios, _REFINING_COMPONENTS)
        return Direct(self.log_density, mixture)


@dataclass(frozen=True)
class Draws:
    """Points and log weights, in independent runs of one length."""

    points: np.ndarray
    log_weights: np.ndarray  # (run, point)

    @classmethod
    def of(cls, sampler: Source, count: int, generator: np.random.Generator) -> "Draws":
        blocks = [sampler.draw(count // _BLOCKS, generator) for _ in range(_BLOCKS)]
        points, log_weights = map(np.concatenate, zip(*blocks, strict=True))
        return cls(points, log_weights.reshape(_BLOCKS * REPLICATES, -1))

    def joined(self, other: "Draws") -> "Draws":
        return Draws(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.log_weights, other.log_weights]),
        )

    def posterior(self) -> Posterior:
        """With a doubt if the weights are uneven, and no constant if they have collapsed."""
        log_weights, count = self.log_weights.ravel(), self.log_weights.size
        summary = weighting.summarise(log_weights)
        if not summary.ess >= _FEWEST_EFFECTIVE:
            doubt = (
                f"its evidence could not be computed: only {summary.ess:.0f} of {count:,} points "
                "of its posterior given the data were effective"
            )
            usable = np.isfinite(log_weights) if summary.ess else np.ones(count, bool)
            return Posterior(self.points, usable / usable.sum(), np.nan, np.nan, 0.0, [doubt])
        weights = weighting.normalised(log_weights)
        # Even spacing does not tame rare large weights, which the runs may all have missed.
        error = max(relative_error(weights.reshape(self.log_weights.shape)), summary.error / 2)
        posterior = Posterior(self.points, weights, summary.log_mean, error, summary.ess)
        share = summary.ess / count
        if share < 0.05 or (summary.pareto_k > weighting.HEAVY_TAIL and share < 0.2):
            posterior.doubts.append(
                f"its posterior given the data is hard to integrate (effective size "
                f"{summary.ess:.0f} of {count:,} points, Pareto k {summary.pareto_k:.2f})"
            )
        return posterior


def relative_error(runs: np.ndarray) -> float:
    """The relative standard error of a mean over independent runs, given as (run, value)."""
    means = runs.mean(axis=1)
    return float(means.std(ddof=1) / means.mean() / np.sqrt(means.size))


def importance_posterior(
    log_density: LogDensity, modes: list[Student], count: int, generator: np.random.Generator
) -> Posterior:
    """For a density whose modes are known: adapt a rough law for each, then weight its points."""
    with np.errstate(all="ignore"):
        sampler = Direct(log_density, Mixture.even(modes)).adapted(generator)[0]
        return Draws.of(sampler, count, generator).posterior()
