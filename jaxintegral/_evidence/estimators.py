"""A log evidence, its error and its diagnostics, from one model's independent weights."""

from dataclasses import dataclass, replace

import numpy as np

from jaxintegral._evidence.metropolis import independence_chain
from jaxintegral._numerics import weights as weighting
from jaxintegral._numerics.slots import Numbers

_FEWEST_EFFECTIVE = 100.0
_EFFECTIVE_DESPITE_TAIL = 1000.0
_LARGE_WEIGHTS = 20.0
_BATCHES = 64
FEWEST_HITS = 10.0  # effective draws, below which a mean weight says only that it is small


@dataclass(frozen=True)
class Estimate:
    """`noise` falls with more draws; `set_up` is the error of the constants, which does not."""

    log_evidence: float
    noise: float = 0.0
    set_up: float = 0.0
    draws: int = 0
    ess: float = np.nan
    pareto_k: float = np.nan
    overflow: float = 0.0
    acceptance: float = np.nan
    variance_ess: float = 0.0
    own_box_gain: float = 0.0  # what the log evidence loses if the own copy is never the parent
    exact_factor: float = np.nan  # of a crowded model, its log against the model nested in it

    @property
    def error(self) -> float:
        return float(np.hypot(self.noise, self.set_up))

    @property
    def supported(self) -> bool:
        """Whether the weights can support the stated error."""
        return not self.draws or bool(is_supported(self.ess, self.pareto_k, self.variance_ess))


def is_supported(ess: Numbers, pareto_k: Numbers, variance_ess: Numbers) -> Numbers:
    # Bounded weights can look heavy-tailed, but then many of them come near the bound.
    plenty = (ess >= _EFFECTIVE_DESPITE_TAIL) | (variance_ess >= _LARGE_WEIGHTS)
    return (ess >= _FEWEST_EFFECTIVE) & (plenty | ~np.greater(pareto_k, weighting.HEAVY_TAIL))


def zero_after_overflow(log_weights: np.ndarray) -> np.ndarray:
    return np.where(log_weights < np.inf, log_weights, -np.inf)


def mean_of_weights(log_weights: np.ndarray) -> Estimate:
    """Equation 1 if the weights are likelihoods; the conditional estimator if marginals."""
    summary = weighting.summarise(zero_after_overflow(log_weights))
    return Estimate(
        summary.log_mean,
        summary.error,
        draws=log_weights.size,
        ess=summary.ess,
        pareto_k=summary.pareto_k,
        variance_ess=summary.variance_ess,
    )


def chib(
    log_weights: np.ndarray, log_densities: np.ndarray, generator: np.random.Generator
) -> Estimate:
    """Chib's identity at one point, with both densities averaged over training samples.

    With d the training posterior's density at the point and w the conditional weight, the prior
    density is the mean of d, and the posterior density over the likelihood is the mean of d / w
    along the Metropolis-Hastings chain. The chain takes the first half of the samples.
    """
    base, count = mean_of_weights(log_weights), log_weights.size
    log_densities = zero_after_overflow(np.where(np.isnan(log_weights), np.nan, log_densities))
    proposals = zero_after_overflow(log_weights[: count // 2])
    if not (np.isfinite(proposals).any() and np.isfinite(log_densities).any()):
        return replace(base, log_evidence=-np.inf, noise=np.inf, ess=0.0)
    states = independence_chain(proposals, generator)
    log_ratios = log_densities[states] - proposals[states]
    prior, posterior = weighting.summarise(log_densities), weighting.summarise(log_ratios)
    if not np.isfinite(posterior.log_mean):
        return replace(base, log_evidence=-np.inf, noise=np.inf, ess=0.0)

    # Batch sums of each sample's influence see the chain's memory and the samples that both share.
    influence = weighting.normalised(log_densities) - 1.0 / count
    influence[: states.size] -= weighting.normalised(log_ratios) - 1.0 / states.size
    sums = [part.sum() for part in np.array_split(influence[: states.size], _BATCHES)]
    variance = np.var(sums, ddof=1) * _BATCHES + np.sum(influence[states.size :] ** 2)
    moves = int(np.count_nonzero(np.diff(states)))
    return replace(
        base,
        log_evidence=prior.log_mean - posterior.log_mean,
        noise=float(np.sqrt(variance)),
        ess=min(prior.ess, base.ess / 2, moves),
        pareto_k=max(prior.pareto_k, base.pareto_k),
        variance_ess=min(prior.variance_ess, base.variance_ess / 2),
        acceptance=moves / max(states.size - 1, 1),
    )


def model_probabilities(estimates: list[Estimate], log_prior: np.ndarray) -> np.ndarray:
    """NaN for a model whose evidence failed; the others share all the probability."""
    log_posterior = np.array([estimate.log_evidence for estimate in estimates]) + log_prior
    if not np.isfinite(log_posterior).any():
        return np.full(len(estimates), np.nan)
    failed = np.isnan(log_posterior)
    return np.where(failed, np.nan, weighting.normalised(np.where(failed, -np.inf, log_posterior)))
