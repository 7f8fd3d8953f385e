"""The kernel that trains any program by an inner NUTS run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.base import Sample, Trained
from jaxintegral._families.nuts import inner
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._numerics import linalg, variates
from jaxintegral._numerics.slots import Numbers, record
from jaxintegral._numerics.streams import fold, split
from jaxintegral._posterior.standardise import Potential, Transport, guarded, standardise

_STEERING = 8.0
_WILD_DRIFT = 20.0


@record
class NutsConstants(ProgramConstants):
    start: Numbers = None  # the median of the posterior given the data, in free coordinates
    start_spread: Numbers = None
    inner_steps: Numbers = None


@dataclass(frozen=True)
class NutsKernel(ProgramKernel):
    """The free coordinates that govern the spread of the others come last."""

    arrangement: tuple[int, ...]  # the natural place of each free coordinate
    spreads: int
    widened: tuple[bool, ...]
    normal_guide: bool  # whether an unnamed law's mean and variance can guide the search
    starts: int  # searches for a mode of each training posterior
    sheared: tuple[int, ...] = ()  # the flat coefficients beside a curve in proper sites
    costly = True

    @property
    def free_order(self) -> Sequence[int]:
        return self.arrangement

    def lengthened(self, c: NutsConstants) -> NutsConstants | None:
        if c.inner_steps is None:  # the user's own sampler
            return None
        return replace(c, inner_steps=2 * c.inner_steps)

    def constrain(self, c: ProgramConstants, u: Array) -> tuple[Array, Array]:
        return super().constrain(c, u[np.argsort(self.arrangement)])

    def unconstrain(self, t: Array) -> Array:
        return super().unconstrain(t)[np.array(self.arrangement)]

    def shear(self, c: NutsConstants, z: Sample, u: Array) -> Array:
        """What the inner run adds to its coordinates: the coefficients' fit, given the curve.

        A flat coefficient must follow the curve as its proper sites move, along a ridge so narrow
        and bent that short runs never reach its ends. Measured from its least-squares value, it
        no longer must. This reads only the other coordinates, so its Jacobian is one.
        """
        if not self.sheared:
            return jnp.zeros_like(u)
        places = np.array(self.sheared)

        def residuals(coefficients: Array) -> tuple[Array, Array]:
            t = self.constrain(c, u.at[places].set(coefficients))[0]
            gaps = self.law.typical(z.y, ()) - self.parameters(c, t, z.rows)[0]
            return (jnp.where(z.present, gaps, 0.0),) * 2

        slopes, gaps = jax.jacfwd(residuals, has_aux=True)(c.start[places])
        fit = linalg.least_squares(gaps, -slopes)[0]
        return jnp.zeros_like(u).at[places].set(jnp.where(jnp.isfinite(fit), fit, 0.0))

    def _stand_in(self, c: NutsConstants, z: Sample) -> Potential | None:
        """A potential of nearly the same shape whose mode is easy to find, or None if its own is.

        Far from its mode a location-scale law is all kinks, and under heavy tails a minimal sample
        has no mode at all. Normal errors have neither fault.
        """
        law, functions = self.law, self.functions
        if (gaussian := law.with_normal_errors()) != law:
            normal = self.with_law(gaussian)
            return guarded(
                lambda u: normal.log_free_training_density(c, u + self.shear(c, z, u), z)
            )
        if not self.normal_guide:
            return None

        def log_density(u: Array) -> Array:
            x, rows = self.declared(c, self.constrain(c, u)[0])[0], c.distinct_rows[z.rows]
            mean, variance = (
                functions.call(k, c.program, *functions.sites(x), rows=rows)[0]
                for k in ("mean", "variance")
            )
            terms = jnp.where(z.present, (z.y - mean) ** 2 / variance + jnp.log(variance), 0.0)
            t, log_jacobian = self.constrain(c, u)
            fit, prior = self.training_terms(c, t, z)
            # A little of the true law places any parameter that the two moments do not.
            return 0.02 * fit - 0.49 * jnp.sum(terms) + prior + log_jacobian

        return guarded(log_density)

    def mixture(
        self, c: NutsConstants, key: Array, z: Sample
    ) -> tuple[inner.ModeMixture, Potential]:
        """Transports from each start. All but the first make one spread small and the others large,
        which leads to the mode that fits that spread's rows best."""
        potential = guarded(lambda u: self.log_free_training_density(c, u + self.shear(c, z, u), z))
        width = len(self.arrangement)
        place = np.arange(width) - (width - self.spreads)  # among the spreads, or negative
        favoured = np.arange(self.starts)[:, None] - 1
        moves = np.where(place < 0, 0.0, np.where(place == favoured, -_STEERING, _STEERING))
        noise = variates.normal(split(key, moves.size)).reshape(moves.shape)
        moves = moves + (place < 0) * noise * (2.0 * jnp.abs(c.start) + c.start_spread)
        starts = c.start + jnp.where(favoured < 0, 0.0, moves)

        smooth = self._stand_in(c, z)

        def transport(start: Array, steered: Array | np.ndarray) -> Transport:
            return standardise(
                potential, start, self.spreads, self.widened, steered, smooth, self.kinks
            )

        return inner.ModeMixture(
            jax.vmap(transport)(starts, favoured[:, 0] >= 0), potential
        ), potential

    def train(self, c: NutsConstants, key: Array, z: Sample) -> Trained:
        mixture, potential = self.mixture(c, fold(key, 0), z)
        u, log_marginal, divergent, drift = inner.run_nuts(
            fold(key, 1), mixture, potential, c.inner_steps
        )
        u = u + self.shear(c, z, u)
        # A run that is still falling steeply was standardised far from the mode.
        worked = mixture.found & (jnp.abs(drift) < _WILD_DRIFT + self.width)
        t, log_marginal = (
            jnp.where(worked, part, jnp.nan) for part in (self.constrain(c, u)[0], log_marginal)
        )
        return Trained(t, log_marginal, divergent, drift, 1.0 * ~worked)
