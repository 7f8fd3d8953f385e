"""The default posterior given the data, and its normalising constant, by importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.lattice import REPLICATES, even_points

LogDensity = Callable[[np.ndarray], Any]
_ADAPTATION_POINTS = 1024
_MOST_ADAPTATIONS = 8


@dataclass
class Posterior:
    """Weighted points that stand for a posterior."""

    points: np.ndarray
    weights: np.ndarray
    log_marginal: float
    error: float  # of log_marginal
    ess: float
    doubts: list[str] = field(default_factory=list)  # each becomes an AccuracyWarning
    checks: dict[str, float] = field(default_factory=dict)  # figures for the diagnostics

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        found = []
        for column in self.points.T:
            order = np.argsort(column)
            mass = self.weights[order]
            found.append(np.interp(levels, np.cumsum(mass) - mass / 2, column[order]))
        return np.column_stack(found)

    def check_reaches(self, near: "Proposal", modes: np.ndarray) -> None:
        """Add a doubt if the points, drawn around `near`, stay far from one of these modes."""
        distances = np.linalg.norm(
            near.fitted(self.points, self.weights).standardised(modes), axis=1
        )
        if np.any(distances > 4.0 + np.sqrt(modes.shape[1])):
            self.doubts.append(
                "its posterior has several separate modes and only one was integrated; if labels "
                "can be switched, order them with `constraints.ordered_vector`"
            )

    def resample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.points[weighting.resample(self.weights, count, generator)]


@dataclass(frozen=True)
class Proposal:
    """A multivariate Student law, centre + root @ standard."""

    centre: np.ndarray
    root: np.ndarray

    @property
    def df(self) -> float:
        return max(4.0, float(self.centre.size))

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        cube = even_points(count, self.centre.size + 1, generator)
        shrink = np.sqrt(special.gammaincinv(self.df / 2, cube[:, :1]) / (self.df / 2))
        return self.centre + special.ndtri(cube[:, 1:]) / shrink @ self.root.T

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (points - self.centre).T).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        df, width = self.df, self.centre.size
        constant = special.gammaln((df + width) / 2) - special.gammaln(df / 2)
        constant -= width / 2 * np.log(df * np.pi) + np.linalg.slogdet(self.root)[1]
        squares = np.sum(self.standardised(points) ** 2, axis=1)
        return constant - (df + width) / 2 * np.log1p(squares / df)

    def fitted(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """The law with the weighted moments of the points, shrunk towards this one."""
        standard, width = self.standardised(points), self.centre.size
        mean = weights @ standard
        spread = (standard - mean).T * weights @ (standard - mean)
        trust = 1.0 / (1.0 + 2.0 * width * np.sum(weights**2))
        spread = trust * spread + (1.0 - trust) * np.diag(np.diag(spread) + 1e-12)
        return Proposal(self.centre + self.root @ mean, self.root @ np.linalg.cholesky(spread))

    def log_weights(self, log_density: LogDensity, points: np.ndarray) -> np.ndarray:
        found = np.asarray(log_density(points)) - self.log_density(points)
        return np.where(np.isfinite(found), found, -np.inf)


def adapt(log_density: LogDensity, proposal: Proposal, generator: np.random.Generator) -> Proposal:
    """Match the proposal's moments to the target's, tempering weights that are too uneven."""
    count = max(_ADAPTATION_POINTS, 1 << (16 * proposal.centre.size).bit_length())
    for _ in range(_MOST_ADAPTATIONS):
        points = proposal.draw(count, generator)
        log_weights = proposal.log_weights(log_density, points)
        if not np.isfinite(log_weights).any():
            break
        for power in 0.5 ** np.arange(20):
            weights = weighting.normalised(power * log_weights)
            if (share := 1.0 / np.sum(weights**2) / count) > 0.1:
                break
        proposal = proposal.fitted(points, weights)
        if power == 1.0 and share > 0.35:
            break
    return proposal


def replicate_error(values: np.ndarray) -> float:
    """The relative standard error of a mean over points from `even_points`."""
    means = values.reshape(REPLICATES, -1).mean(axis=1)
    return float(means.std(ddof=1) / means.mean() / np.sqrt(REPLICATES))


def weighted(points: np.ndarray, log_weights: np.ndarray) -> Posterior:
    """The posterior that importance weights give, with a doubt if they are too uneven."""
    summary = weighting.summarise(log_weights)
    if not np.isfinite(summary.log_mean):
        doubt = "its posterior density is zero or undefined wherever it was tried"
        return Posterior(
            points, np.full(len(points), 1 / len(points)), -np.inf, np.inf, 0.0, [doubt]
        )
    weights = weighting.normalised(log_weights)
    posterior = Posterior(points, weights, summary.log_mean, replicate_error(weights), summary.ess)
    share = summary.ess / len(points)
    if share < 0.05 or (summary.pareto_k > weighting.HEAVY_TAIL and share < 0.2):
        posterior.doubts.append(
            f"its posterior given the data is hard to integrate (effective size {summary.ess:.0f} "
            f"of {len(points)} points, Pareto k {summary.pareto_k:.2f})"
        )
    return posterior


def importance_posterior(
    log_density: LogDensity,
    centre: np.ndarray,
    root: np.ndarray,
    count: int,
    generator: np.random.Generator,
) -> Posterior:
    """Adapt a rough normal approximation, then weight `count` points from it."""
    proposal = adapt(log_density, Proposal(centre, root), generator)
    points = proposal.draw(count, generator)
    return weighted(points, proposal.log_weights(log_density, points))
