"""The parts of a law that decide which sites get a default prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxintegral._numerics.slots import Numbers

# Beyond these, rounding hides whether a predictor is linear.
LARGEST_LOGIT, LARGEST_LOGARITHM = 12.0, 300.0


class Roles(NamedTuple):
    """Each is an array over the rows, or a constant where the law has no such part."""

    predictor: Numbers = 0.0  # the mean, or its logarithm or logit
    probit: Numbers = 0.0  # the predictor under the other links of a probability
    cloglog: Numbers = 0.0
    log_scale: Numbers = 0.0
    location: Numbers = 0.0  # of a law that has a scale beside it
    shape: Numbers = 0.0


LINKS = ("predictor", "probit", "cloglog")


def within(value: Numbers, largest: float) -> Numbers:
    return jnp.where(jnp.abs(value) < largest, value, jnp.nan)


def of_probability(logit: Numbers, shape: Numbers = 0.0) -> Roles:
    logit = within(logit, LARGEST_LOGIT)
    probit = ndtri(1.0 / (1.0 + jnp.exp(-logit)))
    return Roles(logit, probit, jnp.log(jnp.log1p(jnp.exp(logit))), shape=shape)


def of_scale(log_scale: Numbers, shape: Numbers = 0.0) -> Roles:
    """A law of positive values, whose scale is also what a regression predicts."""
    log_scale = within(log_scale, LARGEST_LOGARITHM)
    return Roles(log_scale, log_scale=log_scale, shape=shape)


def of_location(location: Numbers, log_scale: Numbers, shape: Numbers = 0.0) -> Roles:
    log_scale = within(log_scale, LARGEST_LOGARITHM)
    return Roles(location, log_scale=log_scale, location=location, shape=shape)
