"""Two normal samples with their own scales, and a bound on the difference of their means.

Given that difference, this is the model of `own_scales` with one shared mean. On a training sample
the difference itself has a Cauchy posterior, cut to its bounds.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.base import (
    Family,
    FlatPriorFamily,
    Kernel,
    PosteriorPool,
    Sample,
    Setting,
    Trained,
)
from jaxintegral._families.normal_kernel import arc, cauchy_between
from jaxintegral._families.own_scales import (
    OwnScalesConstants,
    OwnScalesKernel,
    data_constants,
    has_own_scales,
)
from jaxintegral._families.structure import Linear, PriorForm, constant_in, fit_prior
from jaxintegral._numerics.laws import LocationScale, Parameters
from jaxintegral._numerics.slots import Numbers, record
from jaxintegral._numerics.streams import fold


@record
class DifferenceConstants:
    samples: OwnScalesConstants
    shares: Numbers  # of the difference, in each sample's mean
    bounds: Numbers
    pool: PosteriorPool | None = None

    def given(self, difference: Array) -> OwnScalesConstants:
        """Those of the model with one shared mean, whose offsets are this far apart."""
        return replace(self.samples, offset=self.samples.offset + self.shares * difference)


@dataclass(frozen=True)
class BoundedDifferenceKernel(Kernel[DifferenceConstants]):
    """The working coordinates are a common mean, the two log scales, and the difference."""

    shared: OwnScalesKernel  # given the difference

    def _cauchy(self, c: DifferenceConstants, z: Sample) -> tuple[Array, Array, Array]:
        """The centre and the widths of the difference's posterior, and its standardised bounds."""
        centres, widths = self.shared.factors(c.samples, z)
        centre = centres[0] - centres[1]
        return centre, widths, (c.bounds - centre) / widths.sum()

    def parameters(self, c: DifferenceConstants, t: Array, rows: Array) -> Parameters:
        return self.shared.parameters(c.given(t[-1]), t[:-1], rows)

    def train(self, c: DifferenceConstants, key: Array, z: Sample) -> Trained:
        centre, widths, ends = self._cauchy(c, z)
        difference = centre + widths.sum() * cauchy_between(fold(key, 0), *ends)
        rest = self.shared.train(c.given(difference), fold(key, 1), z).t
        return Trained(jnp.append(rest, jnp.clip(difference, *c.bounds)))

    def log_likelihood(self, c: DifferenceConstants, t: Array) -> Array:
        return self.shared.log_likelihood(c.given(t[-1]), t[:-1])

    def log_training_density(self, c: DifferenceConstants, t: Array, z: Sample) -> Array:
        return self.shared.log_training_density(c.given(t[-1]), t[:-1], z)

    def log_training_marginal(self, c: DifferenceConstants, z: Sample) -> Array:
        _, widths, ends = self._cauchy(c, z)
        return jnp.log(np.pi / 4 * arc(*ends)) - jnp.log(widths).sum()


def recognise(setting: Setting, linear: Linear) -> tuple[Family, PriorForm] | None:
    """The family, if one free coordinate moves both means alike and a bounded one parts them."""
    model, slopes = setting.model, linear.slopes
    if not has_own_scales(setting) or len(slopes) != 2 or model.size != 4:
        return None
    means, own_scale = linear.uses(0), np.abs(slopes[:, 1]).argmax(axis=1)
    if sorted([*means, *own_scale]) != [0, 1, 2, 3] or np.count_nonzero(slopes[:, 1]) != 2:
        return None
    limited: Any = np.isfinite(linear.axes.working_box(model.low, model.high)).any(axis=0)
    if limited.sum() != 1 or not limited[means].any():
        return None
    common, difference = means[np.argsort(limited[means])]
    gain, shares = constant_in(slopes[:, 0, common]), slopes[:, 0, difference]
    if gain is None:
        return None
    axes = linear.axes.arranged(
        [common, *own_scale, difference],
        np.array([gain, *slopes[[0, 1], 1, own_scale], shares[0] - shares[1]]),
        np.array([0.0, *linear.offset[:, 1], 0.0]),
    )
    form = fit_prior(model, axes, lambda t: t[:, :0], np.isin(np.arange(4), own_scale))
    if form is None:
        return None

    constants = DifferenceConstants(
        data_constants(setting, linear, own_scale, np.zeros(2, int)),
        shares / (shares[0] - shares[1]),
        np.array(axes.working_box(model.low, model.high))[:, -1],
    )
    assert isinstance(model.law, LocationScale)
    shared = OwnScalesKernel(3, setting.size, 2, model.law, ((0, 1),))
    kernel = BoundedDifferenceKernel(4, setting.size, 2, model.law, shared)
    description = "exact: 2 samples with their own scales and a bounded difference of means"
    family = FlatPriorFamily(model, axes, kernel, constants, description)

    # The posterior given the data has no closed form, so the general family fits it.
    from jaxintegral._families.nuts import family as general

    fitted = general.build(setting, inner_runs=False)
    posterior = fitted.posterior
    assert posterior is not None
    posterior.points = axes.working(fitted.axes.declared(posterior.points))
    posterior.log_marginal -= form.constant
    family.adopt(posterior, setting.generator, setting.points)
    return family, form
