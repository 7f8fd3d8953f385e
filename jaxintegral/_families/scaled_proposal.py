"""Proposals within a region, for rows with a linear mean and a scale, as if errors were normal."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._numerics.cut_normal import CutNormal, Region
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import fold, uniform

# Of a logistic law for the log scale less the log misfit, which one residual leaves very vague.
_CENTRE, _WIDTH = 0.4, 0.8


@dataclass(frozen=True)
class ScaledProposal:
    """The scale grows with the distance from the sample to the region."""

    region: Region
    coefficients: np.ndarray  # their working coordinates
    scale: int | None  # that of an improper scale
    gain: Numbers  # the log scale over that coordinate
    table_at: Callable[[Array], Array]  # the residuals and the design, whitened, at a point

    def cut_at(self, t: Array, scale_is_drawn: bool = False) -> CutNormal:
        region = self.region.around(t).along(self.coefficients)
        return CutNormal.of(self.table_at(t), region, self.scale is not None and not scale_is_drawn)

    def draw(
        self, key: Array, t: Array, cut: CutNormal, proportional: bool = True
    ) -> tuple[Array, Array]:
        """The point with a fresh scale and coefficients, and their log density.

        `cut` is taken at t. It serves at any scale if the whole covariance is `proportional`.
        """
        stretch, log_density = jnp.ones(()), jnp.zeros(())
        if self.scale is not None:
            share = uniform(fold(key, 0))
            stretch = cut.misfit * np.exp(_CENTRE) * (share / (1.0 - share)) ** _WIDTH
            log_density = jnp.log(share * (1.0 - share) * jnp.abs(self.gain) / _WIDTH)
            t = t.at[self.scale].add(jnp.log(stretch) / self.gain)
            if not proportional:
                cut, stretch = self.cut_at(t, scale_is_drawn=True), jnp.ones(())
        steps, log_steps = cut.draw(fold(key, 1), stretch)
        return t.at[self.coefficients].add(steps), log_density + log_steps
