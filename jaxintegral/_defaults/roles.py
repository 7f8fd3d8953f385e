"""Find the roles in any of NumPyro's distributions."""

import jax.numpy as jnp
import numpyro.distributions as dist

from jaxintegral._laws.registry import named_law
from jaxintegral._laws.roles import (
    LARGEST_LOGIT,
    Roles,
    of_location,
    of_probability,
    of_scale,
    within,
)
from jaxintegral._reading import categories, distributions
from jaxintegral._reading.censoring import training_law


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
    return roles_of(law.base_dist) if hasattr(law, "base_dist") else Roles()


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
