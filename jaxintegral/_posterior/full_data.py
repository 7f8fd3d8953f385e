"""The default posterior of any program given the real data: NUTS, then bridge sampling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import diagnostics
from numpyro.infer import NUTS
from scipy import special

from jaxintegral._numerics.compiling import compiled
from jaxintegral._numerics.slots import select
from jaxintegral._posterior.importance import (
    LogDensity,
    Posterior,
    Proposal,
    adapt,
    replicate_error,
    weighted,
)
from jaxintegral._posterior.standardise import guarded, standardise

_CHAINS, _WARM_UP, _DRAWS = 4, 150, 250
_RUNS_WHEN_HARD, _POINTS_WHEN_HARD = 16, 8


@compiled(0)
def laplace(kernel: Any, stacked: Any, start: Any) -> tuple[Any, Any, Any]:
    """The centre and root of a normal approximation near `start`, and whether a mode was found."""
    c, smooth = select(stacked), None
    if kernel.law is not None and (rounded := kernel.law.without_kink()) != kernel.law:
        smooth = guarded(functools.partial(kernel.with_law(rounded).log_joint, c))
    potential = guarded(functools.partial(kernel.log_joint, c))
    transport = standardise(potential, start, smooth=smooth, kinks=kernel.kinks)
    return transport.centre, transport.root, transport.found


@compiled(0)
def _chain(kernel: Any, stacked: Any, centre: Any, root: Any, start: Any, seed: Any) -> Any:
    potential = guarded(lambda v: kernel.log_joint(select(stacked), centre + root @ v))
    nuts = NUTS(potential_fn=potential, target_accept_prob=0.9, max_tree_depth=8)

    def transition(state: Any, _: None) -> tuple[Any, Any]:
        state = nuts.sample(state, (), {})
        return state, (state.z, state.diverging)

    first = nuts.init(jax.random.key(seed), _WARM_UP, start)
    draws, diverging = jax.lax.scan(transition, first, length=_WARM_UP + _DRAWS)[1]
    return centre + draws[_WARM_UP:] @ root.T, jnp.mean(diverging[_WARM_UP:])


def _sample(
    kernel: Any, stacked: Any, near: Proposal, chains: int, generator: np.random.Generator
) -> tuple[np.ndarray, float]:
    starts = generator.normal(size=(chains, near.centre.size))
    seeds = generator.integers(2**31, size=chains)
    runs = [
        _chain(kernel, stacked, near.centre, near.root, *p) for p in zip(starts, seeds, strict=True)
    ]
    return np.stack([draws for draws, _ in runs]), float(np.mean([share for _, share in runs]))


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float]:
    """The log constant and its error, by the optimal bridge of Meng and Wong (1996).

    The arguments are log(target / proposal) at posterior draws, as (chain, draw), and at points
    from the proposal.
    """
    log_odds = np.log(at_draws.size / at_proposals.size)
    estimate = float(np.median(at_draws))
    for _ in range(200):
        upper = special.expit(at_proposals - estimate + log_odds)
        lower = special.expit(estimate - at_draws - log_odds)
        change = np.log(upper.sum() / lower.sum())
        estimate += change
        if not abs(change) > 1e-10:
            break
    ess = min(float(diagnostics.effective_sample_size(lower)), lower.size) if np.ptp(lower) else 1.0
    return estimate, float(
        np.sqrt(replicate_error(upper) ** 2 + lower.var() / lower.mean() ** 2 / ess)
    )


def nuts_posterior(
    kernel: Any,
    stacked: Any,
    log_density: LogDensity,
    near: Proposal,
    count: int,
    generator: np.random.Generator,
) -> Posterior:
    """Weighted points where a Student proposal fits, which are more precise; else draws."""
    draws, divergent = _sample(kernel, stacked, near, _CHAINS, generator)
    flat = draws.reshape(-1, near.centre.size)
    proposal = adapt(log_density, near.fitted(flat, np.full(len(flat), 1 / len(flat))), generator)

    def weigh(draws: np.ndarray, count: int) -> tuple[Posterior, tuple[float, float]]:
        points = proposal.draw(count, generator)
        log_weights = proposal.log_weights(log_density, points)
        at_draws = proposal.log_weights(log_density, draws.reshape(-1, near.centre.size))
        return weighted(points, log_weights), bridge(at_draws.reshape(draws.shape[:2]), log_weights)

    posterior, (log_marginal, error) = weigh(draws, count)
    # `count` is meant to give an error under its inverse root; a funnel needs more.
    if posterior.doubts or not error < 0.5 / np.sqrt(count):
        draws, divergent = _sample(kernel, stacked, proposal, _CHAINS * _RUNS_WHEN_HARD, generator)
        flat = draws.reshape(-1, near.centre.size)
        posterior, (log_marginal, error) = weigh(draws, count * _POINTS_WHEN_HARD)
    if posterior.doubts:
        ess = min(float(np.min(diagnostics.effective_sample_size(draws))), len(flat))
        posterior = Posterior(flat, np.full(len(flat), 1 / len(flat)), np.nan, np.nan, ess)
        if divergent > 0.01:
            posterior.doubts.append(
                f"{divergent:.1%} of the NUTS transitions on the data diverged; reparameterise it"
            )
    posterior.log_marginal, posterior.error = log_marginal, error
    # On ranks, because the posterior of a small sample may have no variance.
    ranks = special.ndtri((flat.argsort(axis=0).argsort(axis=0) + 0.5) / len(flat))
    r_hat = float(np.max(diagnostics.split_gelman_rubin(ranks.reshape(draws.shape))))
    if not r_hat < 1.05:
        posterior.doubts.append(f"NUTS on the data has not converged (R-hat {r_hat:.2f})")
    posterior.checks |= {"r_hat": r_hat}
    return posterior
