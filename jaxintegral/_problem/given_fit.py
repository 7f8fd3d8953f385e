"""A user's own fit, as starting points and as a check. No estimate is computed from its draws."""

import numpy as np

from jaxintegral._errors import DataError, listed
from jaxintegral._families.base import Family
from jaxintegral._inputs.fits import draws_of
from jaxintegral._reading.model import Model

_OUTER = np.array([0.001, 0.999])
_MOST_OUTSIDE = 0.2  # the fit may have had other priors, which move a posterior a little


def points_of(model: Model, fit: object) -> np.ndarray:
    """Declared points, with NaN for the sites that the fit lacks."""
    draws, blocks = draws_of(model.name, fit), {}
    for site in (site for site in model.sites if site.name in draws):
        values = draws[site.name]
        leading = values.ndim - len(site.shape)
        if leading not in (1, 2) or values.shape[leading:] != site.shape or not values.size:
            raise DataError(
                f"The fit of {model.name!r} has the shape {values.shape} for {site.name!r}, which "
                f"is not that of draws of a site of shape {site.shape}."
            )
        if not np.isfinite(values).all():
            raise DataError(f"The fit of {model.name!r} has missing draws of {site.name!r}.")
        blocks[site.name] = values.reshape(-1, site.span.stop - site.span.start)
    if not blocks:
        raise DataError(
            f"The fit of {model.name!r} has draws of {listed(list(draws))}, but the model's sites "
            f"are {listed([site.name for site in model.sites])}."
        )
    if len(counts := {len(block) for block in blocks.values()}) > 1:
        raise DataError(f"The fit of {model.name!r} has more draws of some sites than of others.")
    points = np.full((counts.pop(), model.size), np.nan)
    for site in (site for site in model.sites if site.name in blocks):
        points[:, site.span] = blocks[site.name]
    return points


def disagreement(family: Family, points: np.ndarray) -> list[str]:
    """A doubt if many of the draws lie where the posterior was found to have no mass."""
    low, high = family.axes.declared_box(*family.quantiles(_OUTER))
    outside = np.mean((points < low) | (points > high), axis=0)
    if outside.max() <= _MOST_OUTSIDE:
        return []
    return [
        f"{outside.max():.0%} of the given fit's draws of {family.model.labels[outside.argmax()]} "
        "lie outside its posterior as it was found here. That fit may be of another model, under "
        "narrower priors, or stuck in a minor mode; its draws do not enter the evidence. If it is "
        "sound, this evidence is not"
    ]
