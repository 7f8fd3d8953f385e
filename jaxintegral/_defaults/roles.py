"""Find the roles in any of NumPyro's distributions."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxintegral._laws.registry import named_law
from jaxintegral._laws.roles import (
    LARGEST_LOGARITHM,
    LARGEST_LOGIT,
    Roles,
    of_location,
    of_probability,
    of_scale,
    within,
)
from jaxintegral._reading import categories, distributions
from jaxintegral._reading.censoring import training_law

_MEANS = ("loc", "mean", "mu", "rate", "logits", "probs", "scale")


def roles_of(distribution: dist.Distribution) -> Roles:
    """The roles in an observed site's law. Censoring, truncation and inflation change none."""
    law = training_law(distributions.unwrap(distribution))
    if (named := named_law(law)) is not None:
        return named[0].roles(named[1])
    if (categorical := categories.common_law([law])) is not None:
        logs = jnp.stack(categories.parameters(categorical, law))
        return Roles(within(logs[1:] - logs[0], LARGEST_LOGIT))
    if isinstance(law, dist.Beta | dist.BetaBinomial):
        successes, failures = law.concentration1, law.concentration0
        return of_probability(jnp.log(successes / failures), jnp.log(successes + failures))
    if isinstance(law, dist.InverseGamma):
        return of_scale(jnp.log(law.rate), law.concentration)
    if hasattr(law, "loc") and hasattr(law, "scale"):
        return of_location(law.loc, jnp.log(law.scale))
    if isinstance(law, dist.HalfNormal | dist.HalfCauchy):
        return of_scale(jnp.log(law.scale))
    if type(law) is dist.TransformedDistribution:
        return _of_transformed(law)
    return roles_of(law.base_dist) if hasattr(law, "base_dist") else _by_arguments(law)


def _by_arguments(law: dist.Distribution) -> Roles:
    """Of a user's own law: the argument that is named like a mean, or else the first, predicts."""
    given = {
        name: (value, distributions.bounds(constraint))
        for name, constraint in law.arg_constraints.items()
        if (value := vars(law).get(name)) is not None
        and not constraints.is_dependent(constraint)
        and not constraint.event_dim
    }
    if not given or law.support is constraints.circular:  # a flat angle has no posterior
        return Roles()
    value, ends = given.pop(next((name for name in _MEANS if name in given), next(iter(given))))
    shape = jnp.stack(jnp.broadcast_arrays(0.0, *(other for other, _ in given.values())))
    if ends == (0.0, 1.0):
        return of_probability(jnp.log(value) - jnp.log1p(-value), shape)
    positive = ends == (0.0, np.inf)
    return Roles(within(jnp.log(value), LARGEST_LOGARITHM) if positive else value, shape=shape)


def _of_transformed(law: dist.Distribution) -> Roles:
    """Those of the base law, shifted and scaled by the affine maps that come first."""
    roles = roles_of(law.base_dist)
    for transform in law.transforms:
        if not isinstance(transform, dist.transforms.AffineTransform):
            break
        location = transform.loc + transform.scale * roles.location
        log_scale = roles.log_scale + jnp.log(jnp.abs(transform.scale))
        roles = of_location(location, log_scale, roles.shape)
    return roles
