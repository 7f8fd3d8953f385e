"""Draws from, and integrals of, log-concave densities on an interval, however far in the tail.

The logarithm of a gamma variable, the logit of a beta variable, the inverse hyperbolic sine of a
Student variable and a normal variable are all log-concave. Working relative to the highest point
of the interval, one sampler and one quadrature serve them all without a CDF that could underflow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._numerics.streams import first_accepted, fold, uniform

_NEGLIGIBLE_DROP = 25.0
_FEWEST_BISECTIONS, _MOST_BISECTIONS = 6, 16
# Gauss-Legendre rules for three panels on each side of the peak; see `_weighted_steps`.
_RULES = [np.polynomial.legendre.leggauss(count) for count in (8, 8, 16)]
_NODES, _WEIGHTS = (np.concatenate(parts) for parts in zip(*_RULES, strict=True))
_PANEL = np.repeat(np.arange(3), [nodes.size for nodes, _ in _RULES])


class Gauss(NamedTuple):
    """exp(-t^2 / 2)."""

    def mode(self, xp: Any = jnp) -> Any:
        return 0.0

    def log_density(self, t: Any, xp: Any = jnp) -> Any:
        return -0.5 * t * t

    def change(self, t: Any, step: Any, xp: Any = jnp) -> Any:
        return -step * (t + 0.5 * step)

    def slope(self, t: Any, xp: Any = jnp) -> Any:
        return -t

    def curvature(self, t: Any, xp: Any = jnp) -> Any:
        return 1.0


class LogGamma(NamedTuple):
    """exp(a t - b e^t): the logarithm of a gamma variable with shape a and rate b."""

    a: Any
    b: Any

    def mode(self, xp: Any = jnp) -> Any:
        return xp.where(self.a > 0, xp.log(self.a) - xp.log(self.b), -np.inf)

    def log_density(self, t: Any, xp: Any = jnp) -> Any:
        return self.a * t - self.curvature(t, xp)

    def change(self, t: Any, step: Any, xp: Any = jnp) -> Any:
        return self.a * step - self.curvature(t, xp) * xp.expm1(xp.minimum(step, 700.0))

    def slope(self, t: Any, xp: Any = jnp) -> Any:
        return self.a - self.curvature(t, xp)

    def curvature(self, t: Any, xp: Any = jnp) -> Any:
        return self.b * xp.exp(t)


class LogitBeta(NamedTuple):
    """p^a (1 - p)^b at p = 1 / (1 + e^-t): the logit of a beta variable."""

    a: Any
    b: Any

    def mode(self, xp: Any = jnp) -> Any:
        inside = xp.log(self.a) - xp.log(self.b)
        return xp.where(self.a > 0, xp.where(self.b > 0, inside, np.inf), -np.inf)

    def log_density(self, t: Any, xp: Any = jnp) -> Any:
        return -self.a * xp.logaddexp(0.0, -t) - self.b * xp.logaddexp(0.0, t)

    def change(self, t: Any, step: Any, xp: Any = jnp) -> Any:
        # Mirrored to t <= 0, where the argument of log1p stays away from -1.
        step, a = xp.where(t > 0, -step, step), xp.where(t > 0, self.b, self.a)
        near = xp.minimum(step, 700.0)
        growth = xp.log1p(xp.expm1(near) / (1.0 + xp.exp(xp.abs(t)))) + (step - near)
        return a * step - (self.a + self.b) * growth

    def slope(self, t: Any, xp: Any = jnp) -> Any:
        return self.a / (1.0 + xp.exp(t)) - self.b / (1.0 + xp.exp(-t))

    def curvature(self, t: Any, xp: Any = jnp) -> Any:
        return (self.a + self.b) / (2.0 + xp.exp(t) + xp.exp(-t))


Concave = Gauss | LogGamma | LogitBeta


def student(df: Any) -> LogitBeta:
    """The law of 2 asinh(T / sqrt(df)) for a Student variable T."""
    return LogitBeta(df / 2.0, df / 2.0)


class _Outline(NamedTuple):
    """The density as seen from its peak. The last four have a first axis for left and right."""

    peak: Any
    side: Any
    room: Any  # distance to the end of the interval
    knee: Any  # distance at which the log density has fallen by about 1, or `room`
    decay: Any  # its rate of fall there


def _outline(law: Concave, low: Any, high: Any, xp: Any) -> _Outline:
    peak = xp.clip(law.mode(xp), low, high)
    side = np.array([-1.0, 1.0]).reshape((2,) + (1,) * xp.ndim(peak))
    room = xp.stack([peak - low, high - peak])
    guess = 1.0 / (xp.abs(law.slope(peak, xp)) + xp.sqrt(law.curvature(peak, xp)) + 0.03)

    def bisect(state: tuple[Any, Any]) -> tuple[Any, Any]:
        step, knee = state
        factor = xp.exp(4.0 * 0.5**step)
        fallen = law.change(peak, side * knee, xp) < -1.0
        return step + 1.0, xp.where(fallen, knee / factor, knee * factor)

    def unfinished(state: tuple[Any, Any]) -> Any:
        # A long plateau may end in a cliff, which has to be found to within its width.
        step, knee = state
        coarse = xp.any((knee * 8.0 * 0.5**step > 1.0) & (knee < 2.0 * room))
        return (step < _FEWEST_BISECTIONS) | (coarse & (step < _MOST_BISECTIONS))

    state = xp.zeros(()), xp.broadcast_to(guess, room.shape)
    if xp is np:
        while unfinished(state):
            state = bisect(state)
    else:
        state = lax.while_loop(unfinished, bisect, state)
    knee = state[1]
    knee = xp.minimum(knee, room)
    decay = xp.maximum(-side * law.slope(peak + side * knee, xp), 1e-300)
    return _Outline(peak, side, room, knee, decay)


@jax.jit
def draw_between(key: Array, law: Concave, low: Any, high: Any) -> Array:
    """An exact draw, by rejection from a flat top with two exponential tails."""
    low, high = (jnp.broadcast_to(end, jnp.shape(key)) for end in (low, high))
    peak, side, room, knee, decay = _outline(law, low, high, jnp)
    height = law.change(peak, side * knee)
    reach = -jnp.expm1(-decay * (room - knee))
    tail = jnp.exp(height) * reach / decay
    top = knee[0] + knee[1]

    def propose(key: Array) -> tuple[Array, Array]:
        place = uniform(fold(key, 0)) * (top + tail[0] + tail[1]) - top
        left = place < tail[0]

        def chosen(pair: Array) -> Array:
            return jnp.where(left, pair[0], pair[1])

        fall = -jnp.log1p(-uniform(fold(key, 1)) * chosen(reach))
        outside = jnp.where(left, -1.0, 1.0) * (chosen(knee) + fall / chosen(decay))
        step = jnp.where(place < 0.0, place + knee[1], outside)
        envelope = jnp.where(place < 0.0, 0.0, chosen(height) - fall)
        return step, uniform(fold(key, 2)) < jnp.exp(law.change(peak, step) - envelope)

    step = first_accepted(key, propose, skip=~jnp.isfinite(top + tail[0] + tail[1]))
    return jnp.clip(peak + step, low, high)


def _crowded(length: Any, knee: Any, fractions: Any, xp: Any) -> tuple[Any, Any]:
    """Distances up to `length` that crowd near zero, and d distance / d fraction."""
    unit = xp.clip(knee, 1e-300, 2.0)  # no law here bends over more than a few units
    span = xp.log1p(length / unit)
    growth = xp.expm1(span * fractions)
    return unit * growth, (growth + 1.0) * unit * span


def _weighted_steps(law: Concave, outline: _Outline, xp: Any) -> tuple[Any, Any]:
    """Steps from the peak and their masses relative to its height.

    The density bends only near the peak and near the knee. So the panels run outwards from the
    peak, back from the knee, and outwards from the knee.
    """
    peak, side, room, knee, decay = outline
    panel, nodes, weights = (
        v.reshape((-1,) + (1,) * room.ndim) for v in (_PANEL, _NODES, _WEIGHTS)
    )
    length = xp.where(panel < 2, knee / 2.0, xp.minimum(room - knee, _NEGLIGIBLE_DROP / decay))
    distance, speed = _crowded(length, knee, (nodes + 1.0) / 2.0, xp)
    step = side * ((panel > 0) * knee + np.where(panel == 1, -1.0, 1.0) * distance)
    return step, xp.exp(law.change(peak, step, xp)) * speed * (weights / 2.0)


@jax.jit
def log_integral(law: Concave, low: Any, high: Any) -> Array:
    """The logarithm of the integral of the unnormalised density, by Gauss-Legendre quadrature."""
    outline = _outline(law, low, high, jnp)
    mass = jnp.sum(_weighted_steps(law, outline, jnp)[1], axis=(0, 1))
    return law.log_density(outline.peak) + jnp.log(mass)


def quadrature(law: Concave, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and probabilities that stand for the law in an expectation, on the host."""
    with np.errstate(all="ignore"):
        outline = _outline(law, low, high, np)
        step, mass = _weighted_steps(law, outline, np)
    return (outline.peak + step)[mass > 0], mass[mass > 0] / mass.sum()


def quantiles(law: Concave, low: float, high: float, levels: np.ndarray) -> np.ndarray:
    """Quantiles from a fine table of the CDF, on the host."""
    with np.errstate(all="ignore"):
        peak, side, room, knee, decay = _outline(law, low, high, np)
        far = np.minimum(room, knee + _NEGLIGIBLE_DROP / decay)
        distance, speed = _crowded(far, knee, np.linspace(0.0, 1.0, 2001)[:, None], np)
        step = side * distance
        heights = np.exp(law.change(peak, step, np)) * speed
    cells = heights[1:] + heights[:-1]
    mass = np.concatenate([[0.0], cells[::-1, 0], cells[:, 1]]).cumsum()
    steps = np.concatenate([step[::-1, 0], step[1:, 1]])
    return peak + np.interp(levels * mass[-1], mass, steps)
