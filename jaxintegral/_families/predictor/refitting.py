"""A regression of counts takes up other responses, on the device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.base import PosteriorPool
from jaxintegral._families.predictor.kernel import PredictorConstants, PredictorKernel
from jaxintegral._families.refitting import DataSet, Refit, ends_of
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._numerics.slots import Table
from jaxintegral._posterior.counts_on_device import DeviceRegression

_LEAST_EFFECTIVE_SHARE = 0.3


def refit_counts(
    kernel: PredictorKernel, c: PredictorConstants, key: Array, data: DataSet, count: int
) -> Refit:
    """Only the pool changes, since the conditional estimator reads nothing else of the data."""
    law, link = kernel.law, kernel.link
    assert isinstance(law, Canonical)
    added = law.statistics(data.y, data.trials, data.trials)
    a, b = (jax.ops.segment_sum(part, data.rows, data.distinct.size) for part in added)
    design, offset = c.design[data.distinct], c.offset[data.distinct]
    rows = DeviceRegression(law.conjugate(a, b), link, design, offset, c.active)
    own = law.conjugate(a + 0.5, b + 0.5).mode()
    mode, root = rows.mode(link.predictor(own))
    found = rows.weighed(key, mode, root, count)
    log_constant = law.log_base_measures(data.y, data.trials, 0.0 * data.y, own[data.rows]).sum()
    log_marginal = found.log_marginal + log_constant
    pool = PosteriorPool(Table(found.points), Table(found.log_prior), np.int32(count), log_marginal)
    return Refit(
        {"pool": pool},
        functools.partial(rows.log_prior, root=root),
        ends_of(found.points, data.levels),
        sound=jnp.isfinite(log_marginal) & (found.ess > _LEAST_EFFECTIVE_SHARE * count),
        box_ess=found.ess,
        pool_ess=found.ess,
        error=jnp.sqrt(jnp.maximum(1.0 / found.ess - 1.0 / count, 0.0)),
    )
