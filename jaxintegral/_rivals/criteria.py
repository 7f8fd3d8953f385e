"""Akaike and BIC weights, from each model's largest likelihood."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import optimize

from jaxintegral._errors import listed
from jaxintegral._numerics.slots import select, stack
from jaxintegral._rivals.column import Column, Undefined
from jaxintegral._rivals.marginals import Marginals
from jaxintegral._staging.compiling import compiled

_AGREEMENT = 1e-4
_MOST_POLISHES = 5


@dataclass(frozen=True)
class Maximum:
    """A maximum of the log likelihood."""

    value: float
    error: float
    parameters: int


@compiled(0, 1)
def _cost(kernel: Any, joint: bool, stacked: object, point: Array) -> tuple[Array, Array]:
    def cost(point: Array) -> Array:
        c = select(stacked)
        return -kernel.log_likelihood(c, kernel.constrain(c, point)[0] if joint else point)

    return jax.value_and_grad(cost)(point)


def maximise(marginals: Marginals) -> Maximum:
    """Over the model's range with its edges, from three points of the posterior."""
    family, model = marginals.family, marginals.model
    if not model.size:
        return Maximum(marginals.whole[0], 0.0, 0)
    starts, joint = marginals.landmarks, any(site.joint_support for site in model.sites)
    if joint:
        family = marginals.as_program()
        starts = family.axes.working(marginals.family.axes.declared(starts))
    kernel: Any = family.kernel
    low, high = family.axes.working_box(model.low, model.high)
    if joint:
        starts = np.stack([kernel.unconstrain(t) for t in starts])
        low, high = np.full((2, starts.shape[1]), [[-np.inf], [np.inf]])
    centre, stacked = starts[0], jax.device_put(stack([family.constants]))
    unit = np.where(np.ptp(starts, axis=0) > 0, np.ptp(starts, axis=0), 1.0)
    bounds = optimize.Bounds((low - centre) / unit, (high - centre) / unit)
    offset = float(_cost(kernel, joint, stacked, centre)[0])

    def cost(v: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(_cost(kernel, joint, stacked, centre + unit * v))
        if not np.isfinite(value):
            return 1e10, np.zeros(v.size)
        return float(value) - offset, np.nan_to_num(slope * unit)

    def descend(v: np.ndarray) -> optimize.OptimizeResult:
        settings = {"ftol": 1e-13, "gtol": 1e-7, "maxcor": 50, "maxiter": 2000}
        return optimize.minimize(
            cost, v, jac=True, method="L-BFGS-B", bounds=bounds, options=settings
        )

    runs = [descend((start - centre) / unit) for start in starts]
    best = min(runs, key=lambda run: run.fun)
    gain = max(run.fun for run in runs) - best.fun
    # Searches that disagree have stopped at kinks or at different peaks; a simplex passes kinks.
    for _ in range(_MOST_POLISHES):
        if gain < _AGREEMENT:
            break
        simplex = best.x + 0.1 * np.vstack([np.zeros(centre.size), np.eye(centre.size)])
        settings = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-7, "adaptive": True}
        polished = optimize.minimize(
            lambda v: cost(v)[0], best.x, method="Nelder-Mead", bounds=bounds, options=settings
        )
        gain = max(best.fun - polished.fun, 0.0)
        best = min(best, polished, key=lambda run: run.fun)
    return Maximum(-best.fun - offset, gain, centre.size)


def weights(models: list[Marginals], fits: list[Maximum], penalty: float) -> Column:
    """The largest log likelihood, less `penalty` for each parameter."""
    pairs = list(zip(models, fits, strict=True))
    if unbounded := [model.name for model, fit in pairs if not np.isfinite(fit.value)]:
        raise Undefined(f"the likelihood of {listed(unbounded)} has no finite maximum")
    doubts = []
    if unsettled := [model.name for model, fit in pairs if fit.error > 100 * _AGREEMENT]:
        doubts.append(
            f"the search for the largest likelihood of {listed(unsettled)} did not settle"
        )
    return Column(
        np.array([fit.value - penalty * fit.parameters for fit in fits]),
        np.array([fit.error for fit in fits]),
        f"the largest log likelihood less {penalty:.3g} for each parameter",
        doubts,
    )
