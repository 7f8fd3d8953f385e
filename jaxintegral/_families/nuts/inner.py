"""The inner run: NumPyro's NUTS on one standardised training posterior, and 1 / mN(z) from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS

from jaxintegral._numerics import variates
from jaxintegral._numerics.streams import as_jax_key, fold, split, uniform
from jaxintegral._posterior.standardise import Potential, Transport, guarded

_PROPOSALS = 48
_PROPOSAL_DEVIATION = 1.05
_PROPOSALS_PER_STEP = 2
_STEP_SIZES = (0.25, 0.9)


class Point(NamedTuple):
    """A point with its potential, and its log weight: the posterior over the mixture's density."""

    u: Array
    energy: Array
    log_weight: Array


class ModeMixture:
    """Transports at the modes of one posterior, read as a mixture of near-normal laws."""

    def __init__(self, transports: Transport, potential: Potential) -> None:
        self._transports, self._potential = transports, potential
        self.count, self.width = transports.centre.shape
        self.found = transports.found.any()
        masses = jnp.where(transports.found, transports.log_mass, -jnp.inf)
        # A light mode keeps some share, since its mass is only roughly known.
        masses = jnp.maximum(masses - masses.max(), -3.0)
        self._log_shares = jax.nn.log_softmax(jnp.where(transports.found, masses, -jnp.inf))

    def transport(self, index: Array | int) -> Transport:
        return jax.tree.map(lambda part: part[index if self.count > 1 else 0], self._transports)

    def log_terms(self, u: Array) -> Array:
        """Each transport's part of the mixture's density."""

        def log_density(transport: Transport) -> Array:
            v, log_jacobian = transport.locate(u)
            constant = np.log(_PROPOSAL_DEVIATION * np.sqrt(2 * np.pi))
            return -jnp.sum(0.5 * (v / _PROPOSAL_DEVIATION) ** 2 + constant) - log_jacobian

        terms = jax.vmap(log_density)(self._transports) + self._log_shares
        return jnp.where(jnp.isnan(terms), -jnp.inf, terms)

    def weigh(self, u: Array) -> Point:
        energy = self._potential(u)
        log_weight = -energy - jax.nn.logsumexp(self.log_terms(u))
        return Point(u, energy, jnp.where(energy < jnp.inf, log_weight, -jnp.inf))

    def draw(self, key: Array) -> Array:
        v = _PROPOSAL_DEVIATION * variates.normal(split(fold(key, 0), self.width))
        return self.transport(variates.categorical(fold(key, 1), self._log_shares)).place(v)[0]

    def proposals(self, key: Array, count: int) -> Point:
        return jax.vmap(lambda key: self.weigh(self.draw(key)))(split(key, count))


def log_marginal(draw: Point, proposals: Point) -> Array:
    """A value whose negative exponential is unbiased for 1 / mN(z).

    Put one posterior draw among independent draws of any density. The reciprocal of their mean
    importance weight then has the mean 1 / mN(z), by symmetry, and very little variance.
    """
    log_weights = jnp.append(proposals.log_weight, draw.log_weight)
    return jax.nn.logsumexp(log_weights) - np.log(log_weights.size)


def _resampled(key: Array, mixture: ModeMixture, u: Array, count: int) -> tuple[Point, Point]:
    """The point and `count` proposals, and one of them by weight.

    This move keeps the posterior, and can cross between its modes.
    """
    fresh = jax.vmap(mixture.draw)(split(fold(key, 0), count))
    options = jax.vmap(mixture.weigh)(jnp.concatenate([u[None], fresh]))
    chosen = variates.categorical(fold(key, 1), options.log_weight)
    return options, jax.tree.map(lambda part: part[chosen], options)


def _nuts_move(
    key: Array, mixture: ModeMixture, potential: Potential, u: Array
) -> tuple[Array, Array]:
    """One transition in a transport that suits the point, and whether it diverged."""
    terms = jax.nn.log_softmax(mixture.log_terms(u))
    index = variates.categorical(fold(key, 0), terms)
    transport = mixture.transport(index)

    def log_density(v: Array) -> Array:
        point, log_jacobian = transport.place(v)
        return log_jacobian - potential(point)

    kernel = NUTS(
        potential_fn=guarded(log_density),
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=3 if mixture.width < 8 else 4,
    )
    state = kernel.init(as_jax_key(fold(key, 1)), 0, transport.locate(u)[0])
    # A random step size reaches both the necks and the mouths of what funnel is left.
    shortest, longest = np.log(_STEP_SIZES) - 0.25 * np.log(max(mixture.width / 2.0, 1.0))
    size = jnp.exp(shortest + (longest - shortest) * uniform(fold(key, 2)))
    state = state._replace(adapt_state=state.adapt_state._replace(step_size=size))
    state = kernel.sample(state, (), {})
    moved = transport.place(state.z)[0]
    if mixture.count > 1:  # the transport was chosen by the point, which the move must answer for
        odds = jax.nn.log_softmax(mixture.log_terms(moved))[index] - terms[index]
        moved = jnp.where(jnp.log(uniform(fold(key, 3))) < odds, moved, u)
    return moved, state.diverging


def run_nuts(
    key: Array, mixture: ModeMixture, potential: Potential, steps: Array | int
) -> tuple[Array, ...]:
    """The last of `steps` states, log mN(z), the divergent share and the drift.

    The drift is the fall in log density from the second quarter of the run to the last.
    """
    proposals = mixture.proposals(fold(key, 0), 2 * _PROPOSALS)
    early, independent = (jax.tree.map(lambda part, k=k: part[k::2], proposals) for k in (0, 1))
    best = variates.categorical(fold(key, 1), early.log_weight)
    start = jax.tree.map(lambda part: part[best], early)

    def transition(index: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        here, totals = carry
        step_key = fold(fold(key, 2), index)
        u, diverged = _nuts_move(fold(step_key, 0), mixture, potential, here.u)
        here = _resampled(fold(step_key, 1), mixture, u, _PROPOSALS_PER_STEP)[1]
        quarter = 4 * index // steps
        drift = 4.0 * jnp.where(quarter % 2 == 1, (quarter - 2) * here.energy, 0.0)
        return here, totals + jnp.stack([diverged, drift]) / steps

    last, (divergent, drift) = lax.fori_loop(0, steps, transition, (start, jnp.zeros(2)))
    return last.u, log_marginal(last, independent), divergent, drift


def check_draw(key: Array, mixture: ModeMixture, u: Array) -> tuple[Array, Array]:
    """log mN(z) from a draw made elsewhere, and a drift that has mean zero if its law is right."""
    options, moved = _resampled(key, mixture, u, _PROPOSALS)
    here, proposals = (
        jax.tree.map(lambda part, k=k: part[k], options) for k in (0, slice(1, None))
    )
    return log_marginal(here, proposals), moved.energy - here.energy
