"""The parts of a law that decide which sites get a default prior."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtri

from jaxintegral._numerics import laws
from jaxintegral._reading import categories, distributions

# Beyond these, rounding hides whether a predictor is linear.
_LARGEST_LOGIT, _LARGEST_LOGARITHM = 12.0, 300.0


class Roles(NamedTuple):
    """Each is an array over the rows, or a constant where the law has no such part."""

    predictor: Any = 0.0  # the mean, or its logarithm or logit
    probit: Any = 0.0  # the predictor under the other links of a probability
    cloglog: Any = 0.0
    log_scale: Any = 0.0
    location: Any = 0.0  # of a law that has a scale beside it
    shape: Any = 0.0


LINKS = ("predictor", "probit", "cloglog")


def _within(value: Any, largest: float) -> Any:
    return jnp.where(jnp.abs(value) < largest, value, jnp.nan)


def _of_probability(logit: Any, shape: Any = 0.0) -> Roles:
    logit = _within(logit, _LARGEST_LOGIT)
    probit = ndtri(1.0 / (1.0 + jnp.exp(-logit)))
    return Roles(logit, probit, jnp.log(jnp.log1p(jnp.exp(logit))), shape=shape)


def _of_scale(log_scale: Any, shape: Any = 0.0) -> Roles:
    """A law of positive values, whose scale is also what a regression predicts."""
    log_scale = _within(log_scale, _LARGEST_LOGARITHM)
    return Roles(log_scale, log_scale=log_scale, shape=shape)


def _of_location(location: Any, log_scale: Any, shape: Any = 0.0) -> Roles:
    log_scale = _within(log_scale, _LARGEST_LOGARITHM)
    return Roles(location, log_scale=log_scale, location=location, shape=shape)


def _of_named(law: laws.Law, parameters: laws.Parameters) -> Roles:
    match law:
        case laws.LocationScale(name="weibull"):
            return _of_scale(*parameters)
        case laws.LocationScale():
            return _of_location(*parameters)
        case laws.Gamma():
            log_shape = jnp.log(parameters[0])
            return _of_scale(log_shape - parameters[1], log_shape)
        case laws.Binomial():
            return _of_probability(parameters[1])
        case laws.NegativeBinomial():
            log_size = jnp.log(parameters[0])
            return Roles(_within(log_size + parameters[1], _LARGEST_LOGARITHM), shape=log_size)
    return Roles(_within(parameters[0], _LARGEST_LOGARITHM))


def roles_of(distribution: Any) -> Roles:
    """The roles in an observed site's law. Censoring, truncation and inflation change none."""
    law = distributions.unwrap(distribution)
    if (named := distributions.named_law(law)) is not None:
        return _of_named(*named)
    if (categorical := categories.common_law([law])) is not None:
        logs = jnp.stack(categories.parameters(categorical, law))
        return Roles(_within(logs[1:] - logs[0], _LARGEST_LOGIT))
    if isinstance(law, dist.OrderedLogistic):
        return Roles(law.predictor, shape=law.cutpoints)
    if isinstance(law, dist.Beta | dist.BetaBinomial):
        successes, failures = law.concentration1, law.concentration0
        return _of_probability(jnp.log(successes / failures), jnp.log(successes + failures))
    if isinstance(law, dist.InverseGamma):
        return _of_scale(jnp.log(law.rate), law.concentration)
    if hasattr(law, "loc") and hasattr(law, "scale"):
        return _of_location(law.loc, jnp.log(law.scale))
    if isinstance(law, dist.HalfNormal | dist.HalfCauchy):
        return _of_scale(jnp.log(law.scale))
    if type(law) is dist.TransformedDistribution:
        return _of_transformed(law)
    return roles_of(law.base_dist) if hasattr(law, "base_dist") else Roles()


def _of_transformed(law: Any) -> Roles:
    """Those of the base law, shifted and scaled by the affine maps that come first."""
    roles = roles_of(law.base_dist)
    for transform in law.transforms:
        if not isinstance(transform, dist.transforms.AffineTransform):
            break
        location = transform.loc + transform.scale * roles.location
        log_scale = roles.log_scale + jnp.log(jnp.abs(transform.scale))
        roles = _of_location(location, log_scale, roles.shape)
    return roles
