"""The inner run: NumPyro's NUTS on one standardised training posterior, and 1 / mN(z) from it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS

from jaxintegral._inference.standardise import Frame, Potential, guarded
from jaxintegral._numerics import variates
from jaxintegral._numerics.streams import as_jax_key, fold, spread, uniform

_SCOUTS = 32
_WIDE, _NARROW = 1.15, 0.85  # standard deviations of the scouts and of the reference density
_LARGEST_RATIO = 4.0
_STEP_SIZES = (0.25, 0.9)


def standard_potential(potential: Potential, frame: Frame) -> Potential:
    """The potential in the frame's coordinates."""

    def log_density(v: Array) -> Array:
        u, log_jacobian = frame.place(v)
        return log_jacobian - potential(u)

    return guarded(log_density)


def _log_normal(v: Array, deviation: float) -> Array:
    return -jnp.sum(0.5 * (v / deviation) ** 2 + np.log(deviation * np.sqrt(2 * np.pi)), axis=-1)


class Scouts:
    """Independent normal points, which give the run its start and the constant its bound.

    For any density g and set A, the posterior mean of g 1_A / p is g(A) / mN(z). A is where that
    ratio is moderate, so the estimate is bounded, and (N + 1) / (hits + 1) is unbiased for
    1 / g(A) up to the chance that none of N + 1 points hits.
    """

    def __init__(self, key: Array, potential: Potential, width: int) -> None:
        deviations = np.array([_WIDE, _NARROW])[:, None, None]
        normals = variates.normal(spread(fold(key, 0), 2 * _SCOUTS * width))
        points = deviations * normals.reshape(2, _SCOUTS, width)
        wide, narrow = jax.vmap(jax.vmap(potential))(points)
        log_weights = -wide - _log_normal(points[0], _WIDE)
        noise = jnp.log(variates.exponential(spread(fold(key, 1), _SCOUTS)))
        self.start = points[0, jnp.argmax(log_weights - noise)]
        self._log_bound = np.log(_LARGEST_RATIO * _SCOUTS) - jax.nn.logsumexp(log_weights)
        self._hits = jnp.sum(self.ratio(points[1], narrow) > 0.0)

    def ratio(self, v: Array, energy: Array) -> Array:
        """g / p as a share of the bound, or zero outside A."""
        log_ratio = _log_normal(v, _NARROW) + energy - self._log_bound
        return jnp.where(log_ratio <= 0.0, jnp.exp(log_ratio), 0.0)

    def log_marginal(self, mean_ratio: Array) -> Array:
        return -jnp.log(mean_ratio * (_SCOUTS + 1.0) / (self._hits + 1.0)) - self._log_bound


def run_nuts(key: Array, potential: Potential, width: int, steps: Any) -> tuple[Array, ...]:
    """The last of `steps` states, then log mN(z), the divergent share, the drift and failure.

    The drift compares the last quarter of the run with the second. The constant is estimated from
    the second half.
    """
    scouts = Scouts(fold(key, 0), potential, width)
    kernel = NUTS(
        potential_fn=potential,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=3 if width < 8 else 4,
    )
    first = kernel.init(as_jax_key(fold(key, 1)), 0, scouts.start)
    shortest, longest = np.log(_STEP_SIZES) - 0.25 * np.log(max(width / 2.0, 1.0))

    def transition(index: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, totals = carry
        # A random step size reaches both the necks and the mouths of what funnel is left.
        size = jnp.exp(shortest + (longest - shortest) * uniform(fold(fold(key, 2), index)))
        state = state._replace(adapt_state=state.adapt_state._replace(step_size=size))
        state = kernel.sample(state, (), {})
        quarter, energy = 4 * index // steps, state.potential_energy
        ratio = jnp.where(quarter >= 2, 2.0 * scouts.ratio(state.z, energy), 0.0)
        drift = 4.0 * energy * (1.0 * (quarter == 3) - (quarter == 1))
        return state, totals + jnp.stack([ratio, state.diverging, drift]) / steps

    last, (ratio, divergent, drift) = lax.fori_loop(0, steps, transition, (first, jnp.zeros(3)))
    return last.z, scouts.log_marginal(ratio), divergent, drift, jnp.all(last.z == scouts.start)
