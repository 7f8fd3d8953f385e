"""Multivariate responses. A training row is one entry, under its marginal law."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

# Classes must match exactly: a subclass may have any density.
_NORMAL = (
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
    dist.GaussianRandomWalk,
    dist.CirculantNormal,
)


def is_tied(distribution: dist.Distribution) -> bool:
    """Whether it is a law of vectors whose entries have known marginal laws."""
    return type(distribution) in (*_NORMAL, dist.MultivariateStudentT)


def _squared_scales(distribution: dist.Distribution) -> Array:
    """From the matrix that was written, which spares a training step its factorisation."""
    given = vars(distribution)
    if "covariance_matrix" in given:
        return jnp.diagonal(given["covariance_matrix"], axis1=-2, axis2=-1)
    if "scale_tril" in given:
        return jnp.sum(given["scale_tril"] ** 2, axis=-1)
    return distribution.variance


def marginal_law(distribution: dist.Distribution) -> dist.Distribution:
    scales = jnp.sqrt(_squared_scales(distribution))
    if type(distribution) in _NORMAL:
        return dist.Normal(distribution.mean, scales, validate_args=False)
    df = jnp.expand_dims(distribution.df, -1)
    return dist.StudentT(df, distribution.loc, scales, validate_args=False)
