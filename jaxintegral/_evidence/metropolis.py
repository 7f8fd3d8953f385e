"""The Metropolis-Hastings sampler whose proposals are independent training samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._numerics import weights as weighting
from jaxintegral._staging.compiling import compiled

_BLOCK = 8192


@compiled()
def _accept(current: Array, log_weights: Array, log_uniforms: Array) -> tuple[Array, Array]:
    def step(current: Array, proposal: tuple[Array, Array]) -> tuple[Array, Array]:
        log_weight, log_uniform = proposal
        accepted = log_uniform < log_weight - current
        return jnp.where(accepted, log_weight, current), accepted

    return jax.lax.scan(step, current, (log_weights, log_uniforms))


def independence_chain(log_weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """For each step, the proposal at which the chain stands.

    It starts from a proposal chosen by weight, so it needs no burn-in.
    """
    count = log_weights.size
    start = weighting.resample(weighting.normalised(log_weights), 1, generator)[0]
    padded = np.pad(log_weights, (0, -count % _BLOCK), constant_values=-np.inf).reshape(-1, _BLOCK)
    current, moves = log_weights[start], []
    for block in padded:
        current, accepted = _accept(current, block, -generator.standard_exponential(_BLOCK))
        moves.append(accepted)
    moved = np.concatenate(moves)[:count]
    latest = np.maximum.accumulate(np.where(moved, np.arange(count), -1))
    return np.where(latest < 0, start, latest)
