"""Find a density's mode, and coordinates in which it is close to a standard normal.

Training samples arrive at every scale, so nothing here depends on the units of a coordinate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxintegral._numerics import linalg

Potential = Callable[[Array], Array]
_LADDER = 3.0 ** np.arange(-7, 6)
_MOST_NEWTON_STEPS = 200
_AXIS_STEPS = np.sinh(np.linspace(-4.5, 4.5, 31))
_STEERED_STEPS = 3
_TAIL_KNEE = 2.5


def guarded(log_density: Potential) -> Potential:
    """The potential, infinite wherever the density is not a finite number."""

    def potential(u: Array) -> Array:
        value = -log_density(u)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    return potential


def _newton_direction() -> optax.GradientTransformationExtraArgs:
    """From the curvature to a damped Newton step, at the best of a ladder of lengths.

    The ladder climbs out of an exponential wall in one step, where Newton's method alone would
    gain one unit at a time.
    """

    def update(
        curvature: Array, state: optax.OptState, params: Any = None, **given: Any
    ) -> tuple[Array, optax.OptState]:
        potential, value, grad = given["value_fn"], given["value"], given["grad"]
        damping = jnp.diag((grad / jnp.sqrt(64.0 + 4.0 * jnp.abs(value))) ** 2)
        root = linalg.inverse_root(curvature + damping)
        step = -jnp.sum(root * jnp.sum(root * grad[:, None], axis=0), axis=1)
        values = lax.map(lambda length: potential(params + length * step), _LADDER)
        return jnp.asarray(_LADDER)[jnp.argmin(values)] * step, state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def _derivatives(potential: Potential, u: Array) -> tuple[Array, Array, Array]:
    def gradient(u: Array) -> tuple[Array, tuple[Array, Array]]:
        value, grad = jax.value_and_grad(potential)(u)
        return grad, (value, grad)

    curvature, (value, grad) = jax.jacfwd(gradient, has_aux=True)(u)
    return value, grad, jnp.where(jnp.isfinite(curvature), curvature, 0.0)


def find_mode(
    potential: Potential, start: Array, held: Array | np.ndarray
) -> tuple[Array, Array, Array, Array]:
    """The mode, the potential and the curvature there, and whether the search settled.

    The coordinates marked in `held` wait for the first few steps, which steers the search.
    """
    safeguard = optax.scale_by_backtracking_linesearch(
        12, decrease_factor=0.1, increase_factor=np.inf
    )
    optimiser = optax.chain(_newton_direction(), safeguard)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, u, last_value, _, _, state = carry
        value, grad, curvature = _derivatives(potential, u)
        waiting = held & (count < _STEERED_STEPS)
        grad = jnp.where(waiting, 0.0, grad)
        curvature = jnp.where(waiting[:, None] | waiting, jnp.eye(u.size), curvature)
        move, state = optimiser.update(
            curvature, state, u, value=value, grad=grad, value_fn=potential
        )
        onward = u + jnp.where(jnp.isfinite(move), move, 0.0)
        moving = (last_value - value > 1e-3) | (jnp.any(held) & (count <= _STEERED_STEPS))
        return count + 1, u, onward, value, curvature + jnp.diag(grad**2), moving, state

    def unsettled(carry: tuple[Any, ...]) -> Array:
        return carry[5] & (carry[0] < _MOST_NEWTON_STEPS)

    first: tuple[Any, ...] = (
        0,
        start,
        start,
        jnp.inf,
        jnp.eye(start.size),
        True,
        optimiser.init(start),
    )
    _, mode, _, value, curvature, moving, _ = lax.while_loop(unsettled, step, first)
    return mode, value, curvature, ~moving & jnp.isfinite(value)


class Transport(NamedTuple):
    """A map from nearly standard normal coordinates v to the density's own coordinates."""

    centre: Array
    root: Array  # upper triangular
    flare: Array  # how the log spread of each coordinate grows with the last ones
    log_mass: Array  # roughly
    found: Array

    def _growth(self, plain: Array) -> Array:
        return jnp.sum(self.flare * plain[plain.size - self.flare.shape[1] :], axis=1)

    def _log_jacobian(self, plain: Array) -> Array:
        stretch = 0.5 * jnp.log1p((plain / _TAIL_KNEE) ** 2)
        return jnp.sum(stretch + self._growth(plain)) + linalg.log_diagonal(self.root)

    def place(self, v: Array) -> tuple[Array, Array]:
        """The point for v, and the log Jacobian. The sinh pulls heavy tails in."""
        plain = _TAIL_KNEE * jnp.sinh(v / _TAIL_KNEE)
        flared = plain * jnp.exp(self._growth(plain))
        return self.centre + jnp.sum(self.root * flared, axis=1), self._log_jacobian(plain)

    def locate(self, point: Array) -> tuple[Array, Array]:
        """The inverse of `place`. The last coordinates do not flare, so they are known first."""
        flared = linalg.solve_lower(self.root[::-1, ::-1], (point - self.centre)[::-1])[::-1]
        plain = flared * jnp.exp(-self._growth(flared))
        return _TAIL_KNEE * jnp.arcsinh(plain / _TAIL_KNEE), self._log_jacobian(plain)


def _reach(potential: Potential, mode: Array, value: Array, directions: Array) -> Array:
    """The log of the multiple of each direction at which the potential has risen by one."""

    def bisect(step: Array, log_length: Array) -> Array:
        rise = jax.vmap(potential)(mode + jnp.exp(log_length)[:, None] * directions) - value
        return log_length + jnp.where(rise < 1.0, 1.0, -1.0) * 200.0 * 0.5**step

    return lax.fori_loop(0, 13, bisect, jnp.zeros(len(directions)))


def _axes(
    potential: Potential, mode: Array, value: Array, curvature: Array, kinks: bool
) -> tuple[Array, Array]:
    """A root of the covariance, and whether the density falls along each of its columns."""

    def rescaled(root: Array) -> tuple[Array, Array]:
        # Curvature misleads on a plateau, so each axis is scaled by its actual fall.
        log_reach = _reach(potential, mode, value, jnp.concatenate([root.T, -root.T]))
        lengths = jnp.exp(log_reach).reshape(2, -1).sum(axis=0) / np.sqrt(8.0)
        return root * lengths, jnp.all(log_reach < 390.0)

    root = linalg.inverse_root(curvature)
    if not kinks:
        return rescaled(root)

    def refine(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # At a kink only differences of the gradient show how the coordinates move together.
        root, bounded = rescaled(carry[0])
        slopes = jax.vmap(jax.grad(potential))(mode + jnp.concatenate([root.T, -root.T]))
        secant = (slopes[: mode.size] - slopes[mode.size :]) @ root
        turn = linalg.inverse_root((secant + secant.T) / 4.0 + 0.01 * jnp.eye(mode.size))
        return jnp.where(jnp.isfinite(turn).all(), root @ turn, root), root, bounded

    definite = jnp.all(jnp.abs(jnp.sum(root * (curvature @ root), axis=0) - 1.0) < 0.01)
    first = jnp.where(definite, root, jnp.eye(mode.size))
    return lax.fori_loop(0, 4, refine, (first, first, jnp.bool_(True)))[1:]


def _flare(potential: Potential, mode: Array, root: Array, spreads: int) -> Array:
    """From second differences along each axis, one step up and one down each of the last axes."""
    anchors = mode + jnp.concatenate([root.T[-spreads:], -root.T[-spreads:]])
    offsets = jnp.concatenate([root.T, -root.T, jnp.zeros((1, mode.size))])
    values = jax.vmap(jax.vmap(potential))(anchors[:, None] + offsets)
    bends = values[:, : mode.size] + values[:, mode.size : -1] - 2.0 * values[:, -1:]
    return jnp.log(bends[spreads:] / bends[:spreads]).T / 4.0


def standardise(
    potential: Potential,
    start: Array,
    spreads: int = 0,
    widened: tuple[bool, ...] = (),
    steered: Array | np.ndarray | bool = False,
    smooth: Potential | None = None,
    kinks: bool = False,
) -> Transport:
    """Centre and whiten a density, and straighten its funnel.

    The last `spreads` coordinates govern the spread of those marked in `widened`, as a log scale
    does for a mean. That dependence is measured and divided out. If `steered` is set, they keep
    their starting values until the other coordinates have settled. Newton's method stalls at a
    kink, so it works on `smooth` where there is such a stand-in; `kinks` says there may be others.
    """
    held = steered & (np.arange(start.size) >= start.size - spreads)
    mode, value, curvature, settled = find_mode(smooth or potential, start, held)
    value = potential(mode) if smooth else value
    root, bounded = _axes(potential, mode, value, curvature, kinks and not smooth)
    flare = jnp.zeros((start.size, 0))
    if spreads and any(widened):
        flare = _flare(smooth or potential, mode, root, spreads)
        flare = jnp.where(np.array(widened)[:, None] & jnp.isfinite(flare), flare, 0.0)
        flare = jnp.clip(flare, -1.5, 1.5)

    # The mass of a funnel lies far from its mode, so each axis is centred on its own marginal.
    last = slice(start.size - flare.shape[1], None)
    heights = -jax.vmap(jax.vmap(potential))(mode + _AXIS_STEPS[:, None, None] * root.T) + value
    heights = heights.at[:, last].add(_AXIS_STEPS[:, None] * flare.sum(axis=0))
    heights += np.log(np.gradient(_AXIS_STEPS))[:, None]
    shares = jax.nn.softmax(heights, axis=0)
    mean = jnp.sum(shares * _AXIS_STEPS[:, None], axis=0)
    spread = jnp.maximum(1.25 * jnp.sum(shares * jnp.abs(_AXIS_STEPS[:, None] - mean), axis=0), 0.5)
    log_mass = linalg.log_diagonal(root) - value + jax.nn.logsumexp(heights, axis=0).sum()
    root = root * jnp.exp(jnp.sum(flare * mean[last], axis=1))
    centre = mode + jnp.sum(root * mean, axis=1)
    usable = settled & bounded & jnp.isfinite(log_mass)
    return Transport(centre, root * spread, flare * spread[last], log_mass, usable)
