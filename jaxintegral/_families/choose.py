"""Give a model the best sampler that its densities allow."""

from typing import Any

import numpy as np

from jaxintegral._families import (
    bounded_difference,
    conjugate,
    dirichlet,
    glm,
    normal,
    ordered_chances,
    own_scales,
)
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.censored import with_censoring
from jaxintegral._families.dispersion import family as dispersion
from jaxintegral._families.pivotal import family as pivotal
from jaxintegral._families.structure import find_linear
from jaxintegral._reading.probing import Probe

# In order of preference. Each returns a family and the form of its prior, or None.
_RECOGNISERS = (
    normal.recognise,
    conjugate.recognise,
    own_scales.recognise,
    bounded_difference.recognise,
)
_CONFIRMED_LEVELS = np.array([0.01, 0.99])
_LIKELIHOOD_POINTS = 8
# Places between those quantiles and well outside them, the two ends first.
_PLACES = np.concatenate([[0.0, 1.0], np.linspace(0.1, 0.9, 6), np.linspace(-4.0, 5.0, 56)])


def _around_posterior(family: Family, probe: Probe) -> np.ndarray:
    """Declared points in and near the bulk of the posterior, inside the support."""
    model, (low, high) = family.model, family.quantiles(_CONFIRMED_LEVELS)
    points = family.axes.declared(low + _PLACES[:, None] * (high - low))
    inside = np.all((model.low < points) & (points < model.high), axis=1)
    return points[inside] if inside.any() else probe.point[None]  # all were rounded onto a bound


def _named_family(setting: Setting) -> Family | None:
    """A family that knows the law by name, and needs no more of the program."""
    linear = find_linear(setting.probe)
    if linear is None:
        return glm.recognise(setting, None)  # under another link it may yet be linear
    for recognise in _RECOGNISERS:
        if (found := recognise(setting, linear)) is not None:
            family, prior = found
            # A program may agree far and wide, yet differ just where the posterior lies.
            points = _around_posterior(family, setting.probe)
            if linear.holds_at(points[:_LIKELIHOOD_POINTS]) and prior.holds_at(points):
                return family
    return glm.recognise(setting, linear) or ordered_chances.recognise(setting, linear)


def _exact_family(setting: Setting) -> Family | None:
    family = _named_family(setting)
    if family is None:
        return pivotal.recognise(setting)
    return family if setting.model.trains_as_written else with_censoring(setting, family)


def choose_family(setting: Setting, sampler: Any) -> Family:
    """An exact family if the `sampler` option allows one and one matches; never a guess."""
    trained, draw = not setting.model.proper, getattr(sampler, "draw", None)
    if sampler != "nuts" and draw is None:
        # Only this family has the evidence of a proper model in closed form.
        family: Family | None = dirichlet.recognise(setting)
        if family or (trained and (family := _exact_family(setting))):
            return family
        if trained and (family := dispersion.recognise(setting)):
            return family
    from jaxintegral._families.nuts import custom  # these import Optax, which is slow
    from jaxintegral._families.nuts import family as general

    family = general.build(setting, inner_runs=draw is None)
    return custom.with_custom_draws(family, draw) if trained and draw is not None else family
