"""The laws of one response. Each file registers its own, so importing it is all that it takes."""

from jaxintegral._laws import (  # noqa: F401
    beta,
    beta_binomial,
    binomial,
    gamma,
    location_scale,
    negative_binomial,
    ordinal,
    poisson,
)
