"""Hold an importance sample against Markov chains that start from it.

If the sample is the posterior, the chains stay in that law however slowly they mix, so there are no
false alarms. If it lacks some of the mass, they drift there, and a bridge estimate moves with them.
"""

from dataclasses import dataclass

import numpy as np
from numpyro import diagnostics
from scipy import special

from jaxintegral._posterior.hamiltonian import Annealed, Hamiltonian
from jaxintegral._posterior.importance import Draws, Posterior, Sampler, relative_error

_FEWEST_MOVES, _MOST_MOVES = 12, 96
_DISAGREEMENT = 4.5  # in standard errors
_MOST_UNREACHED = 0.005
_GROUPS = 4


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float]:
    """The log constant and its error, by the bridge of Meng and Wong (1996).

    The arguments are log weights at posterior draws and at proposed points, each as (run, point).
    Both sides count equally, so that the more numerous proposals do not decide alone.
    """
    estimate = float(np.median(at_draws))
    for _ in range(200):
        upper = special.expit(at_proposals - estimate)
        lower = special.expit(estimate - at_draws)
        change = np.log(upper.mean() / lower.mean())
        estimate += change
        if not abs(change) > 1e-8:
            break
    # The estimate is a root, and this is the slope of its equation in units of a log ratio.
    slope = (
        np.mean(upper * (1 - upper)) / upper.mean() + np.mean(lower * (1 - lower)) / lower.mean()
    )
    return estimate, float(np.hypot(relative_error(upper), relative_error(lower)) / slope)


def _r_hat(states: np.ndarray) -> float:
    """Split R-hat of the chains pooled in groups; on ranks, as a posterior may have no variance."""
    moves, _, width = states.shape
    flat = states.reshape(-1, width)
    ranks = special.ndtri((flat.argsort(axis=0).argsort(axis=0) + 0.5) / len(flat))
    grouped = ranks.reshape(moves, -1, _GROUPS, width).transpose(2, 0, 1, 3)
    return float(np.max(diagnostics.split_gelman_rubin(grouped.reshape(_GROUPS, -1, width))))


@dataclass(frozen=True)
class SecondEstimate:
    """The draws of the chains, and what speaks against the first estimate."""

    draws: np.ndarray
    r_hat: float
    doubts: list[str]
    bridge: tuple[float, float]  # the log constant and its error


def second_estimate(
    sampler: Sampler,
    draws: Draws,
    posterior: Posterior,
    transition: Hamiltonian,
    chains: int,
    thorough: bool,
    generator: np.random.Generator,
) -> SecondEstimate:
    """Chains run longer if `thorough`: a posterior that is far from normal may have long arms."""
    starts = generator.choice(posterior.points, chains, p=posterior.weights)
    moves = _MOST_MOVES if thorough else _FEWEST_MOVES
    states = transition.run(starts, moves, generator)[0]
    kept = states[moves // 3 + 1 :: 2].reshape(-1, starts.shape[1])
    if isinstance(sampler, Annealed):  # which is slow to weigh
        kept = kept[-2 * chains :]
    at_draws = sampler.weigh(kept, generator).reshape(-1, chains).T
    estimate, error = bridge(at_draws, draws.log_weights)
    # Mass with weights above any that was drawn is missing from the first estimate. One chain
    # that lingers there is no evidence of it.
    unreached = np.sort(np.mean(at_draws > draws.log_weights.max(), axis=1))[:-1].sum() / chains
    doubts = []
    if not abs(estimate - posterior.log_marginal) < _DISAGREEMENT * np.hypot(
        error, posterior.error
    ):
        doubts.append(
            f"two estimates of its integral over the data disagree: {posterior.log_marginal:.2f} "
            f"by importance sampling and {estimate:.2f} by bridge sampling"
        )
    elif unreached > _MOST_UNREACHED + posterior.error:
        doubts.append(
            f"its posterior given the data is hard to integrate: {unreached:.0%} of the draws of "
            "Markov chains lie where importance sampling did not reach"
        )
    return SecondEstimate(kept, _r_hat(states), doubts, (estimate, error))
