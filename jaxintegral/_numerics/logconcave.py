"""Draws from, and integrals of, log-concave densities on an interval, however far in the tail.

The logarithm of a gamma variable, the logit of a beta variable, the inverse hyperbolic sine of a
Student variable and a normal variable are all log-concave. Working relative to the highest point
of the interval, one sampler and one quadrature serve them all without a CDF that could underflow.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import first_accepted, fold, uniform

_NEGLIGIBLE_DROP = 25.0
_FEWEST_BISECTIONS, _MOST_BISECTIONS = 6, 16
# Rules on [-1, 1] for the three panels of `_cells`, as rows of (panel, node, weight).
_GAUSS_RULE = np.hstack(
    [[np.full(n, k), *np.polynomial.legendre.leggauss(n)] for k, n in enumerate((8, 8, 16))]
)
_FINE_RULE = np.hstack(
    [[np.full(800, k), (np.arange(800) + 0.5) / 400 - 1.0, np.full(800, 1 / 400)] for k in range(3)]
)
_OUTWARDS = np.r_[0:800, 1599:799:-1, 1600:2400]
_FINE_ORDER = np.append(_OUTWARDS[::-1], 2400 + _OUTWARDS)  # of both sides' cells, from the left


class Gauss(NamedTuple):
    """exp(-t^2 / 2)."""

    def mode(self, xp: ModuleType = jnp) -> Numbers:
        return 0.0

    def log_density(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return -0.5 * t * t

    def change(self, t: Numbers, step: Numbers, xp: ModuleType = jnp) -> Numbers:
        return -step * (t + 0.5 * step)

    def slope(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return -t

    def curvature(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return 1.0


class LogGamma(NamedTuple):
    """exp(a t - b e^t): the logarithm of a gamma variable with shape a and rate b."""

    a: Numbers
    b: Numbers

    def mode(self, xp: ModuleType = jnp) -> Numbers:
        return xp.where(self.a > 0, xp.log(self.a) - xp.log(self.b), -np.inf)

    def log_density(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return self.a * t - self.curvature(t, xp)

    def change(self, t: Numbers, step: Numbers, xp: ModuleType = jnp) -> Numbers:
        return self.a * step - self.curvature(t, xp) * xp.expm1(xp.minimum(step, 700.0))

    def slope(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return self.a - self.curvature(t, xp)

    def curvature(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return self.b * xp.exp(t)


class LogitBeta(NamedTuple):
    """p^a (1 - p)^b at p = 1 / (1 + e^-t): the logit of a beta variable."""

    a: Numbers
    b: Numbers

    def mode(self, xp: ModuleType = jnp) -> Numbers:
        inside = xp.log(self.a) - xp.log(self.b)
        return xp.where(self.a > 0, xp.where(self.b > 0, inside, np.inf), -np.inf)

    def log_density(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return -self.a * xp.logaddexp(0.0, -t) - self.b * xp.logaddexp(0.0, t)

    def change(self, t: Numbers, step: Numbers, xp: ModuleType = jnp) -> Numbers:
        # Mirrored to t <= 0, where the argument of log1p stays away from -1.
        step, a = xp.where(t > 0, -step, step), xp.where(t > 0, self.b, self.a)
        near = xp.minimum(step, 700.0)
        growth = xp.log1p(xp.expm1(near) / (1.0 + xp.exp(xp.abs(t)))) + (step - near)
        return a * step - (self.a + self.b) * growth

    def slope(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return self.a / (1.0 + xp.exp(t)) - self.b / (1.0 + xp.exp(-t))

    def curvature(self, t: Numbers, xp: ModuleType = jnp) -> Numbers:
        return (self.a + self.b) / (2.0 + xp.exp(t) + xp.exp(-t))


Concave = Gauss | LogGamma | LogitBeta


def student(df: Numbers) -> LogitBeta:
    """The law of 2 asinh(T / sqrt(df)) for a Student variable T."""
    return LogitBeta(df / 2.0, df / 2.0)


class _Outline(NamedTuple):
    """The density as seen from its peak. The last four have a first axis for left and right."""

    peak: Numbers
    side: Numbers
    room: Numbers  # distance to the end of the interval
    knee: Numbers  # distance at which the log density has fallen by about 1, or `room`
    decay: Numbers  # its rate of fall there


def _outline(law: Concave, low: ArrayLike, high: ArrayLike, xp: ModuleType) -> _Outline:
    peak = xp.clip(law.mode(xp), low, high)
    side = np.array([-1.0, 1.0]).reshape((2,) + (1,) * xp.ndim(peak))
    room = xp.stack([peak - low, high - peak])
    guess = 1.0 / (xp.abs(law.slope(peak, xp)) + xp.sqrt(law.curvature(peak, xp)) + 0.03)

    def bisect(state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        step, knee = state
        factor = xp.exp(4.0 * 0.5**step)
        fallen = law.change(peak, side * knee, xp) < -1.0
        return step + 1.0, xp.where(fallen, knee / factor, knee * factor)

    def unfinished(state: tuple[Numbers, Numbers]) -> Numbers:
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
def draw_between(key: Array, law: Concave, low: ArrayLike, high: ArrayLike) -> Array:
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


def _cells(
    law: Concave, outline: _Outline, rule: np.ndarray, xp: ModuleType
) -> tuple[Numbers, Numbers, Numbers]:
    """Steps from the peak, the widths of their cells, and their masses relative to its height.

    The density bends only near the peak and near the knee. So on each side the panels run outwards
    from the peak, back from the knee, and outwards from the knee, with ever wider cells.
    """
    peak, side, room, knee, decay = outline
    panel, nodes, weights = rule.reshape((3, -1) + (1,) * room.ndim)
    length = xp.where(panel < 2, knee / 2.0, xp.minimum(room - knee, _NEGLIGIBLE_DROP / decay))
    unit = xp.clip(knee, 1e-300, 2.0)  # no law here bends over more than a few units
    span = xp.log1p(length / unit)
    growth = xp.expm1(span * ((nodes + 1.0) / 2.0))
    step = side * ((panel > 0) * knee + np.where(panel == 1, -1.0, 1.0) * unit * growth)
    width = (growth + 1.0) * unit * span * (weights / 2.0)
    return step, width, xp.exp(law.change(peak, step, xp)) * width


@jax.jit
def log_integral(law: Concave, low: ArrayLike, high: ArrayLike) -> Array:
    """The logarithm of the integral of the unnormalised density, by Gauss-Legendre quadrature."""
    outline = _outline(law, low, high, jnp)
    mass = jnp.sum(_cells(law, outline, _GAUSS_RULE, jnp)[2], axis=(0, 1))
    return law.log_density(outline.peak) + jnp.log(mass)


def quantiles(
    law: Concave, low: Numbers, high: Numbers, levels: Numbers, xp: ModuleType = np
) -> Numbers:
    """Quantiles from a fine table of the CDF."""
    with np.errstate(all="ignore"):
        outline = _outline(law, low, high, xp)
        cells = _cells(law, outline, _FINE_RULE, xp)
    step, width, mass = (part.T.ravel()[_FINE_ORDER] for part in cells)
    edges = xp.append(step[0] - width[0] / 2.0, step + width / 2.0)
    cdf = xp.append(0.0, mass.cumsum())
    return xp.clip(outline.peak + xp.interp(levels * cdf[-1], cdf, edges), low, high)
