"""The prior share of some inequalities: their probability after one step from the centre.

The centre is a posterior draw, moved to the nearest point where the boundaries meet. From there no
side is favoured, so an order of three exchangeable means has the share 1/6 whatever the data say.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jaxintegral._design.schemes import Scheme
from jaxintegral._families.base import Kernel, Sample
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import fold, split
from jaxintegral._problem.problem import Member
from jaxintegral._reading.hypothesis import Hypothesis
from jaxintegral._staging.compiling import compiled

Step = Callable[[np.ndarray], np.ndarray]  # of the chain, between declared points

_AT_ONCE = 2**14
_FEWEST_HITS = 400  # below this, counting gives way to an extrapolation
_WIDENED = 0.1  # the least share of the draws that a narrow interval is widened to hold


def centres(points: np.ndarray, order: Hypothesis, movable: np.ndarray) -> np.ndarray:
    """Posterior draws, moved as little as their covariance allows towards all the boundaries."""
    ends = np.append(order.low, order.high)
    walls, ends = np.vstack([order.matrix] * 2)[np.isfinite(ends)], ends[np.isfinite(ends)]
    moved = movable | walls.any(axis=0)
    low, high = np.quantile(points[:, moved], [0.01, 0.99], axis=0)
    spread = np.clip(points[:, moved], low, high)
    root = np.asarray(np.linalg.qr(spread - spread.mean(axis=0), mode="r"))
    whitened = walls[:, moved] @ root.T
    lengths = np.linalg.norm(whitened, axis=1)
    gaps = (points[:, moved] @ walls[:, moved].T - ends) / lengths
    centred = points.copy()
    centred[:, moved] -= gaps @ np.linalg.pinv(whitened / lengths[:, None], 1e-9).T @ root
    return centred


@compiled(0, 1)
def _one_step(kernel: Kernel, scheme: Scheme, stacked: Any, key: Array, points: Array) -> Array:
    c, design = select(stacked)

    def step(key: Array, t: Array) -> Array:
        rows = scheme.draw(design, fold(key, 0))
        y = kernel.simulate(c, fold(key, 1), t, jnp.maximum(rows, 0))
        return kernel.train(c, fold(key, 2), Sample(y, rows)).t

    return map_lanes(step, kernel.step_cost + 64, split(key, len(points)), points)


def step_of(member: Member, generator: np.random.Generator) -> Step:
    """The model simulates a training sample, and trains on it."""
    family, design = member.family, member.design
    assert design is not None
    stacked = jax.device_put(stack([(family.constants, design.constants)]))

    def step(points: np.ndarray) -> np.ndarray:
        key, t = generator.integers(2**64, dtype=np.uint64), family.axes.working(points)
        moved = _one_step(family.kernel, design.scheme, stacked, key, t)
        return family.axes.declared(np.asarray(moved))

    return step


def _extrapolated(values: np.ndarray, order: Hypothesis, generator: np.random.Generator) -> float:
    """The log of a share that is too small to count, from a normal distribution like the draws'.

    That is exact for an order under any elliptical distribution. For an interval it only has to
    carry the count in a wider one down to the narrow one.
    """
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    centred = (values - middle) / (units := (high - low) / 1.349)
    scatter = np.eye(values.shape[1])
    for _ in range(20):  # Tyler's estimate, which heavy tails leave alone
        distances = np.einsum("ki,ij,kj->k", centred, np.linalg.pinv(scatter, 1e-10), centred)
        scatter = (centred.T / distances) @ centred
        scatter /= np.diag(scatter).mean()
    normal = stats.multivariate_normal(
        cov=scatter, allow_singular=True, seed=generator, abseps=1e-12, maxpts=2**16
    )
    ends = (np.stack([order.low, order.high]) - middle) / units
    wider = np.where(np.isfinite(ends).all(axis=0), ends, [[-np.inf], [np.inf]])
    wider += np.outer([-1.0, 1.0], np.maximum(_WIDENED - np.ptp(wider, axis=0), 0.0))
    counted = np.mean(np.all((wider[0] < centred) & (centred < wider[1]), axis=1))
    masses = [normal.cdf(upper, lower_limit=lower) for lower, upper in (ends, wider)]
    return float(np.log(counted * masses[0] / masses[1]))


def log_prior_share(
    starts: np.ndarray, step: Step, order: Hypothesis, tol: float, most: int
) -> tuple[float, float]:
    """With its error, from at most about `most` steps that start at some centres."""
    generator, used = np.random.default_rng(0), order.matrix.any(axis=0)
    starts = np.resize(starts, (min(_AT_ONCE, most), starts.shape[1]))
    parts: list[np.ndarray] = []
    hits = count = 0
    with np.errstate(all="ignore"):
        while len(parts) * len(starts) < most and (count - hits >= tol**2 * hits * count):
            moved = step(starts)
            moved = moved[np.isfinite(moved[:, used]).all(axis=1)]
            parts.append(moved[:, used] @ order.matrix[:, used].T)
            hits, count = hits + int(order.holds(moved).sum()), count + len(moved)
            if hits * most < _FEWEST_HITS * count and len(parts) >= 8:
                break
        if hits >= min(_FEWEST_HITS, count / 50) > 0:
            return float(np.log(hits / count)), float(np.sqrt(1.0 / hits - 1.0 / count))
        groups = np.array_split(np.concatenate(parts), 8)
        shares = [_extrapolated(values, order, generator) for values in groups if count]
        return float(np.mean(shares)), float(stats.sem(shares))
