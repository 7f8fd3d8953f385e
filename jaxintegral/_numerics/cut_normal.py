"""A proposal for normal coefficients that are cut by linear constraints, however far those lie.

The constrained combinations are drawn one after another, the most binding first, each within its
bounds and tilted toward those of the later ones, as in Botev (2017). The tails are heavier than
normal ones, so that the proposal also serves posteriors that are only roughly normal.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxintegral._numerics import linalg, variates
from jaxintegral._numerics.slots import Numbers, record
from jaxintegral._numerics.streams import fold, split, uniform

_DEPENDENT = 1e-6
_MOST_STEPS, _SETTLED = 32, 0.03


@record
class Region:
    """The points t with low < matrix @ t < high."""

    matrix: Numbers
    low: Numbers
    high: Numbers

    def holds(self, t: Array) -> Array:
        values = jnp.sum(self.matrix * t, axis=1)
        return jnp.all((self.low < values) & (values < self.high))

    def around(self, t: Array) -> "Region":
        """For steps from a point."""
        values = jnp.sum(self.matrix * t, axis=1)
        return Region(self.matrix, self.low - values, self.high - values)

    def along(self, columns: np.ndarray) -> "Region":
        return Region(self.matrix[:, columns], self.low, self.high)


def _cut_mean(end: Array) -> Array:
    """Within a few hundredths, the mean of a unit normal law above this end."""
    end = jnp.maximum(end, -50.0)
    return (end + jnp.hypot(end, 2.0)) / 2 * jax.nn.sigmoid(1.39 + 1.7 * end)


def _multipliers(gram: Array, low: Array, high: Array, start: Array, soft: bool) -> Array:
    """This combination of the constraints' unit rows is the region's point nearest to the origin.

    If `soft`, it is about the mean. Hildreth's sweeps crawl where two walls form a narrow wedge, as
    under a nearly collinear sample, so a Newton step follows each.
    """
    beyond, count = _cut_mean if soft else jax.nn.relu, len(gram)

    def pull(others: Array, k: Array | slice = slice(None)) -> Array:
        gaps = low[k] - others, high[k] - others
        return jnp.clip(beyond(gaps[0]) - beyond(-gaps[1]), *gaps)

    def settle(k: Array, pulls: Array) -> Array:
        return pulls.at[k].set(pull(jnp.sum(gram[k] * pulls) - pulls[k], k))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pulls = lax.fori_loop(0, count, settle, state[1])
        others = jnp.sum(gram * pulls, axis=1) - pulls
        wanted, slopes = jax.jvp(pull, (others,), (-jnp.ones(count),))
        slopes = jnp.clip(slopes, 1e-6, 1.0 - 1e-13)
        root = linalg.inverse_root(gram + jnp.diag(1.0 / slopes - 1.0))
        step = jnp.sum(root * jnp.sum(root.T * (wanted - pulls) / slopes, axis=1), axis=1)
        turns = (pulls * (pulls + step) < 0) & (jnp.abs(pulls) > float(soft))
        pulls += step * jnp.min(jnp.where(turns, -pulls / step, 1.0))
        moved = jnp.abs(pulls - state[1]) > _SETTLED * (jnp.abs(pulls) + float(soft))
        return state[0] + 1, pulls, jnp.any(moved | turns)

    if count == 1:
        return pull(jnp.zeros(1))
    first = jnp.int32(0), start, jnp.bool_(True)
    return lax.while_loop(lambda state: state[2] & (state[0] < _MOST_STEPS), improve, first)[1]


def _logistic_between(key: Array, centre: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A draw like that of a unit normal law between two ends, and its log density."""
    middle = jnp.clip(centre, low, high)
    rate = 1.6 + jnp.abs(centre - middle)
    start, stop = (jnp.tanh(rate * (end - middle) / 2) for end in (low, high))
    place = start + (stop - start) * uniform(key)
    density = rate * (1.0 - place**2) / (2.0 * (stop - start))
    return middle + 2.0 * jnp.arctanh(place) / rate, jnp.log(density)


def _student_within(key: Array, projection: Array) -> tuple[Array, Array]:
    """A Student draw in the range of a projection, and its log density there."""
    half, width = 3 + len(projection), jnp.round(jnp.trace(projection))
    gamma = jnp.mean(variates.exponential(split(fold(key, 0), half)))
    x = jnp.sum(projection * variates.normal(split(fold(key, 1), len(projection))), axis=1)
    x = 1.05 * x * lax.rsqrt(gamma)
    spread = 2.0 * half * 1.05**2
    constant = gammaln(half + width / 2) - gammaln(half) - width / 2 * np.log(np.pi * spread)
    return x, constant - (half + width / 2) * jnp.log1p(jnp.sum(x**2) / spread)


class CutNormal(NamedTuple):
    """The coefficients are estimate + root @ x, for a standard normal x within the constraints."""

    estimate: Array
    root: Array
    residual: Array
    rows: Array  # of the constraints on x, as unit vectors, the most binding first
    low: Array
    high: Array
    pulls: Array  # see `_multipliers`
    softening: Array  # what the mean adds to those, in units of the errors' scale
    basis: Array  # what each row adds to the span of those before it, or zeros

    @classmethod
    def of(cls, table: Array, region: Region, unknown_scale: bool = False) -> Self:
        """From [response, design], with errors of unit variance unless their scale is unknown."""
        lower = linalg.triangle(table)
        units = jnp.eye(len(lower) - 1)
        root = jax.vmap(lambda unit: linalg.solve_lower(lower[1:, 1:], unit), 1, 1)(units)
        estimate = jnp.sum(root * lower[1:, 0], axis=1)
        shifted, rows = region.around(estimate), jnp.sum(region.matrix[..., None] * root, axis=1)
        norms = jnp.linalg.norm(rows, axis=1)
        rows, low, high = rows / norms[:, None], shifted.low / norms, shifted.high / norms
        gram = jnp.sum(rows[:, None] * rows, axis=2)
        pulls = _multipliers(gram, low, high, jnp.zeros(len(rows)), soft=False)
        nearest = jnp.sum(gram * pulls, axis=1)
        distance = jnp.linalg.norm(jnp.sum(pulls[:, None] * rows, axis=0))
        scale = jnp.hypot(lower[0, 0], distance) if unknown_scale else 1.0
        softened = _multipliers(gram, low / scale, high / scale, pulls / scale, soft=True)
        order = jnp.argsort(jnp.minimum(nearest - low, high - nearest) - jnp.abs(pulls))

        def extend(outside: Array, row: Array) -> tuple[Array, Array]:
            rest = jnp.sum(outside * row, axis=1)
            length = jnp.linalg.norm(rest)
            unit = jnp.where(length > _DEPENDENT, rest / length, 0.0)
            return outside - unit[:, None] * unit, unit

        basis = lax.scan(extend, units, rows[order])[1]
        ordered = [part[order] for part in (rows, low, high, pulls, softened - pulls / scale)]
        return cls._make([estimate, root, lower[0, 0], *ordered, basis])

    @property
    def _nearest(self) -> Array:
        return jnp.sum(self.pulls[:, None] * self.rows, axis=0)

    @property
    def mode(self) -> Array:
        return self.estimate + jnp.sum(self.root * self._nearest, axis=1)

    @property
    def misfit(self) -> Array:
        """The norm of the residuals at the mode."""
        return jnp.hypot(self.residual, jnp.linalg.norm(self._nearest))

    def draw(self, key: Array, scale: ArrayLike = 1.0) -> tuple[Array, Array]:
        """For errors of this scale: coefficients and their log density.

        They may break a constraint that depends on the others.
        """
        low, high, count = self.low / scale, self.high / scale, len(self.rows)
        pulls = self.pulls / scale + self.softening
        mean = jnp.sum(pulls[:, None] * self.rows, axis=0)

        def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, log_density), row, unit = state, self.rows[k], self.basis[k]
            gain, so_far = jnp.sum(row * unit), jnp.sum(row * x)
            centre = jnp.sum(unit * mean) - pulls[k] * gain
            ends = (low[k] - so_far) / gain, (high[k] - so_far) / gain
            step, added = _logistic_between(fold(key, 1 + k), centre, *ends)
            step, added = (jnp.where(gain > 0, part, 0.0) for part in (step, added))
            return x + step * unit, log_density + added

        outside = jnp.eye(mean.size) - jnp.sum(self.basis[..., None] * self.basis[:, None], axis=0)
        x, log_density = lax.fori_loop(0, count, extend, _student_within(fold(key, 0), outside))
        log_density -= linalg.log_diagonal(self.root * scale)
        return self.estimate + scale * jnp.sum(self.root * x, axis=1), log_density
