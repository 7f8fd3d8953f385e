"""A posterior that is cut by linear inequalities, however far from its bulk they lie."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._posterior.importance import Posterior, pool_variance
from jaxintegral._posterior.on_the_host import Effort, adapted, integrate, normal_approximation
from jaxintegral._posterior.proposals import Student
from jaxintegral._posterior.rounding import LogDensity
from jaxintegral._reading.hypothesis import Hypothesis
from jaxintegral._reading.model import Model

_FAR = 100.0  # a wall that is further from the mode gets no link, which would only cost digits
_MARGIN = 0.3  # from a wall to the start of the search, in standard deviations


def kept_within(
    posterior: Posterior, inside: np.ndarray, model: Model, tol: float
) -> Posterior | None:
    """The points that are inside, if they are enough."""
    weights = posterior.weights * inside
    if not (mass := weights.sum()) > 0.2:
        return None
    ess = posterior.ess * np.sum(posterior.weights**2) * mass**2 / np.sum(weights**2)
    variance = posterior.error**2 + np.sum((weights / mass - posterior.weights) ** 2)
    if mass < 0.999 and variance + pool_variance(model, ess) > 0.3 * tol**2:
        return None
    return replace(
        posterior,
        points=posterior.points[inside],
        weights=weights[inside] / mass,
        log_marginal=posterior.log_marginal + np.log(mass),
        error=np.sqrt(variance),
        ess=ess,
    )


def _nearest(rows: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest x with rows @ x >= ends, and multipliers that only independent rows have.

    This is Lawson and Hanson's reduction of least distances to non-negative least squares.
    """
    unit = max(ends.max(), 1.0)
    table, last = np.vstack([rows.T, ends / unit]), np.eye(rows.shape[1] + 1)[-1]
    multipliers = optimize.nnls(table, last)[0]
    rest = table @ multipliers - last
    return -unit * rest[:-1] / rest[-1], multipliers


def _room(rows: np.ndarray, ends: np.ndarray) -> float:
    """How far from every wall some point lies, up to one."""
    costs, bounds = -np.eye(rows.shape[1] + 1)[-1], [(None, None)] * rows.shape[1] + [(0.0, 1.0)]
    table = np.column_stack([-rows, np.ones(len(rows))])
    return float(-optimize.linprog(costs, table, -ends, bounds=bounds).fun)


@dataclass(frozen=True)
class _Gaps:
    """Unbounded coordinates: the links of the most binding constraints, then all the rest."""

    axes: Axes
    centre: np.ndarray
    matrix: np.ndarray  # from their values to the point, less the centre
    start: np.ndarray

    @classmethod
    def of(
        cls, points: np.ndarray, matrix: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> "_Gaps":
        """For a law like that of the points."""
        centre = np.median(points, axis=0)
        spreads = np.subtract(*np.quantile(points, [0.84, 0.16], axis=0)) / 2
        clipped = np.clip((points - centre) / spreads, -3.0, 3.0)
        root = spreads[:, None] * np.linalg.cholesky(np.atleast_2d(np.corrcoef(clipped.T)))
        norms = np.linalg.norm(matrix @ root, axis=1)
        rows = matrix @ root / norms[:, None]
        low, high = ((end - matrix @ centre) / norms for end in (low, high))

        finite = np.isfinite(np.append(low, high))
        walls, ends = np.vstack([rows, -rows])[finite], np.append(low, -high)[finite]
        owners = np.tile(np.arange(len(rows)), 2)[finite]
        x, multipliers = _nearest(walls, ends)
        low[rows @ x - low > _FAR], high[high - rows @ x > _FAR] = -np.inf, np.inf
        chosen: list[int] = []
        order = owners[np.lexsort([walls @ x - ends, multipliers <= 0])]
        for owner in order[np.isfinite(low[order]) | np.isfinite(high[order])]:
            if np.linalg.matrix_rank(rows[[*chosen, owner]], 1e-7) > len(chosen):
                chosen.append(owner)
        margin = min(_room(walls, ends) / 2, _MARGIN / max(float(np.linalg.norm(x)), 1.0))
        rest = linalg.null_space(rows[chosen]).T if chosen else np.eye(x.size)
        turn = np.vstack([rows[chosen], rest])
        free = np.full(len(turn) - len(chosen), np.inf)
        axes = Axes.unbounded(np.append(low[chosen], -free), np.append(high[chosen], free))
        start = axes.working(turn @ _nearest(walls, ends + margin)[0])
        return cls(axes, centre, root @ np.linalg.inv(turn), start)

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the log Jacobian."""
        log_jacobian = self.axes.log_slopes(u).sum(axis=1) + np.linalg.slogdet(self.matrix)[1]
        return self.centre + self.axes.declared(u) @ self.matrix.T, log_jacobian


def fit_within(
    log_density: LogDensity,
    model: Model,
    axes: Axes,
    points: np.ndarray,
    hypothesis: Hypothesis,
    effort: Effort,
) -> Posterior:
    """From the density and some draws without the inequalities, in the working coordinates `axes`.

    It moves in those, but in the declared ones where the inequalities read them.
    """
    matrix = hypothesis.matrix[:, axes.order]
    cut = np.asarray(matrix.any(axis=0))
    low, high = model.low[axes.order], model.high[axes.order]
    bounded = cut & (axes.kind != IDENTITY) & (np.isfinite(low) | np.isfinite(high))
    gaps = _Gaps.of(
        np.where(cut, axes.declared(points)[:, axes.order], points),
        np.vstack([matrix, np.eye(cut.size)[bounded]]),
        np.append(hypothesis.low, low[bounded]),
        np.append(hypothesis.high, high[bounded]),
    )

    def smooth(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mixed, log_jacobian = gaps(u)
        t = np.where(cut, axes.working(mixed[:, np.argsort(axes.order)]), mixed)
        usable = np.asarray(np.isfinite(t).all(axis=1))
        t = np.where(usable[:, None], t, points[0])
        total = log_density(t) + log_jacobian - axes.log_slopes(t)[:, cut].sum(axis=1)
        return t, np.where(usable & (total < np.inf), total, -np.inf)

    def walled(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t, total = smooth(u)
        return t, np.where(hypothesis.holds(axes.declared(t)), total, -np.inf)

    with np.errstate(all="ignore"):
        centre, root = gaps.start, np.eye(cut.size)
        for _ in range(3):
            centre, root = normal_approximation(lambda u: smooth(u)[1], centre, root)
        sampler = adapted(lambda u: walled(u)[1], [Student(centre, 1.2 * root)], effort.generator)
        return integrate(replace(sampler, target=walled), model, effort, 8 * model.y.size)
