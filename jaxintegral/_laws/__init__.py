"""The laws of one response. Each file registers its own, so importing it is all that it takes."""

from jaxintegral._laws import beta, binomial, gamma, location_scale, negative_binomial, poisson

__all__ = ["beta", "binomial", "gamma", "location_scale", "negative_binomial", "poisson"]
