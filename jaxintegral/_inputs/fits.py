"""Draws from a user's own run of a sampler."""

from collections.abc import Mapping

import numpy as np

from jaxintegral._errors import DataError


def draws_of(name: str, fit: object) -> dict[str, np.ndarray]:
    """By site, from a NumPyro `MCMC`, its samples, or ArviZ data. Chains may lead the draws."""
    samples = fit
    if hasattr(fit, "get_samples"):
        if getattr(fit, "last_state", True) is None:
            raise DataError(f"The fit of {name!r} has no draws. Call its `run` first.")
        samples = fit.get_samples()
    samples = getattr(samples, "posterior", samples)
    if "sample" in getattr(samples, "dims", ()):  # `az.extract` puts the draws last
        samples = samples.transpose("sample", ...)  # type: ignore[attr-defined]
        samples = samples if hasattr(samples, "data_vars") else {samples.name: samples}  # type: ignore[attr-defined]
    samples = getattr(samples, "data_vars", samples)
    if not isinstance(samples, Mapping):
        raise DataError(
            f"The fit of {name!r} must be a NumPyro MCMC, its samples by site, or ArviZ data, but "
            f"is {type(fit).__name__}."
        )
    try:
        return {str(site): np.array(values, float) for site, values in samples.items()}
    except (TypeError, ValueError) as error:
        raise DataError(f"The fit of {name!r} holds something other than numbers.") from error
