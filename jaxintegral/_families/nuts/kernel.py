"""Any program, through its own densities and an inner NUTS run."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from jaxintegral._families.base import Kernel, Sample, Trained
from jaxintegral._families.nuts import inner
from jaxintegral._numerics import variates
from jaxintegral._numerics.axes import IDENTITY, LOGIT, link, unlink
from jaxintegral._numerics.laws import LocationScale
from jaxintegral._numerics.slots import Slot
from jaxintegral._numerics.streams import as_jax_key, fold, split
from jaxintegral._posterior.standardise import Potential, Transport, guarded, standardise
from jaxintegral._reading.functions import Functions

_FARTHEST = 700.0  # on a log scale, nearly the smallest float
_STEERING = 8.0
_WILD_DRIFT = 20.0


@dataclass(frozen=True)
class JointSite:
    """A site whose constraint ties its elements together, and its place among the coordinates."""

    start: int
    shape: tuple[int, ...]
    text: str
    constraint: Any = field(compare=False)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def free_shape(self) -> tuple[int, ...]:
        return biject_to(self.constraint).inverse_shape(self.shape)


@dataclass(frozen=True)
class GeneralKernel(Kernel):
    """Working coordinates t are unbounded, but a site with a joint support keeps its values.

    Samplers move in free coordinates u. These are all unbounded, and are arranged so that the
    coordinates that govern the spread of the others come last.
    """

    functions: Functions
    data_rows: int
    joint_sites: tuple[JointSite, ...]
    arrangement: tuple[int, ...]  # the natural place of each free coordinate
    spreads: int
    widened: tuple[bool, ...]
    kinks: bool  # whether the program's own arithmetic may have any
    normal_guide: bool  # whether an unnamed law's mean and variance can guide the search
    starts: int  # searches for a mode of each training posterior

    exact: ClassVar[bool] = False
    one_slot_at_a_time: ClassVar[bool] = True

    def with_errors(self, name: str) -> "GeneralKernel":
        """The same location-scale model under another law of errors."""
        return replace(self, functions=replace(self.functions, law=LocationScale(name)))

    def declared(self, c: Slot, t: Array) -> tuple[Array, Array]:
        value, log_slopes = unlink(c["kind"], t, jnp)
        return c["origin"] + c["unit"] * value, jnp.sum(log_slopes + jnp.log(jnp.abs(c["unit"])))

    def working(self, c: Slot, sites: list[Array]) -> Array:
        x = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(site) for site in sites)])
        return link(c["kind"], (x - c["origin"]) / c["unit"], jnp)

    def constrain(self, c: Slot, u: Array) -> tuple[Array, Array]:
        """The working point for free coordinates, and the log Jacobian."""
        rest, parts, log_jacobian, done = u[np.argsort(self.arrangement)], [], jnp.zeros(()), 0
        for site in self.joint_sites:
            length = int(np.prod(site.free_shape))
            before, free, rest = jnp.split(rest, [site.start - done, site.start - done + length])
            transform, free = biject_to(site.constraint), free.reshape(site.free_shape)
            value = transform(free)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
            parts += [before, value.ravel()]
            done = site.start + site.size
        return jnp.concatenate([*parts, rest]), log_jacobian

    def unconstrain(self, t: Any) -> Array:
        parts, done = [], 0
        for site in self.joint_sites:
            value = t[site.start : site.start + site.size].reshape(site.shape)
            parts += [t[done : site.start], biject_to(site.constraint).inv(value).ravel()]
            done = site.start + site.size
        return jnp.concatenate([*parts, t[done:]])[np.array(self.arrangement)]

    def simulate(self, c: Slot, key: Array, t: Array, rows: Array, window: Any = None) -> Array:
        x = self.declared(c, t)[0]
        return self.functions.simulate(c, key, x, c.at("distinct_rows", rows), window)

    def draw_prior(self, c: Slot, key: Array) -> Array:
        """A draw from the prior of a proper model."""
        if not self.width:
            return jnp.zeros(0)
        words = jax.random.key_data(as_jax_key(key))
        t = self.working(c, self.functions.call("draw_prior", c, words))
        # A vague prior often underflows to the very end of its support, which is a valid value.
        at_end = ((c["kind"] != IDENTITY) & (t == -jnp.inf)) | (
            (c["kind"] == LOGIT) & (t == jnp.inf)
        )
        return jnp.where(at_end, _FARTHEST * jnp.sign(t), t)

    def log_likelihood(self, c: Slot, t: Array) -> Array:
        return jnp.sum(self.functions.row_log_likelihood(c, self.declared(c, t)[0]))

    def log_joint(self, c: Slot, u: Array) -> Array:
        """The unnormalised log posterior given the data, in free coordinates."""
        t, log_jacobian = self.constrain(c, u)
        x, log_slope = self.declared(c, t)
        return self.log_likelihood(c, t) + self.functions.log_prior(c, x) + log_slope + log_jacobian

    def _training_terms(self, c: Slot, t: Array, z: Sample) -> tuple[Array, Array]:
        """The log likelihood of a training sample, and the log prior on its rows."""
        x, log_slope = self.declared(c, t)
        # An absent row repeats the first, so that its masked term has a finite gradient.
        y, rows = (jnp.where(z.present, part, part[0]) for part in z)
        rows = c.at("distinct_rows", rows)
        fit = jnp.sum(jnp.where(z.present, self.functions.log_prob(c, x, y, rows), 0.0))
        return fit, self.functions.log_prior(c, x, rows, 1.0 * z.present) + log_slope

    def log_training_density(self, c: Slot, t: Array, z: Sample) -> Array:
        return jnp.add(*self._training_terms(c, t, z))

    def log_free_training_density(self, c: Slot, u: Array, z: Sample) -> Array:
        t, log_jacobian = self.constrain(c, u)
        return self.log_training_density(c, t, z) + log_jacobian

    def _stand_in(self, c: Slot, z: Sample) -> Potential | None:
        """A potential of nearly the same shape whose mode is easy to find, or None if its own is.

        Far from its mode a location-scale law is all kinks, and under heavy tails a minimal sample
        has no mode at all. Normal errors have neither fault.
        """
        law, functions = self.law, self.functions
        if isinstance(law, LocationScale) and law.name not in ("normal", "lognormal"):
            normal = self.with_errors("lognormal" if law.on_log_scale else "normal")
            return guarded(functools.partial(normal.log_free_training_density, c, z=z))
        if not self.normal_guide:
            return None

        def log_density(u: Array) -> Array:
            x, rows = self.declared(c, self.constrain(c, u)[0])[0], c.at("distinct_rows", z.rows)
            mean, variance = (
                functions.call(k, c, *functions.sites(x), rows=rows)[0]
                for k in ("mean", "variance")
            )
            terms = jnp.where(z.present, (z.y - mean) ** 2 / variance + jnp.log(variance), 0.0)
            t, log_jacobian = self.constrain(c, u)
            fit, prior = self._training_terms(c, t, z)
            # A little of the true law places any parameter that the two moments do not.
            return 0.02 * fit - 0.49 * jnp.sum(terms) + prior + log_jacobian

        return guarded(log_density)

    def mixture(self, c: Slot, key: Array, z: Sample) -> tuple[inner.ModeMixture, Potential]:
        """Transports from each start. All but the first make one spread small and the others large,
        which leads to the mode that fits that spread's rows best."""
        potential = guarded(functools.partial(self.log_free_training_density, c, z=z))
        width = len(self.arrangement)
        place = np.arange(width) - (width - self.spreads)  # among the spreads, or negative
        favoured = np.arange(self.starts)[:, None] - 1
        moves = np.where(place < 0, 0.0, np.where(place == favoured, -_STEERING, _STEERING))
        noise = variates.normal(split(key, moves.size)).reshape(moves.shape)
        moves = moves + (place < 0) * noise * (2.0 * jnp.abs(c["start"]) + c["start_spread"])
        starts = c["start"] + jnp.where(favoured < 0, 0.0, moves)

        smooth = self._stand_in(c, z)

        def transport(start: Array, steered: Any) -> Transport:
            return standardise(
                potential, start, self.spreads, self.widened, steered, smooth, self.kinks
            )

        return inner.ModeMixture(
            jax.vmap(transport)(starts, favoured[:, 0] >= 0), potential
        ), potential

    def train(self, c: Slot, key: Array, z: Sample) -> Trained:
        mixture, potential = self.mixture(c, fold(key, 0), z)
        u, log_marginal, divergent, drift = inner.run_nuts(
            fold(key, 1), mixture, potential, c["inner_steps"]
        )
        # A run that is still falling steeply was standardised far from the mode.
        worked = mixture.found & (jnp.abs(drift) < _WILD_DRIFT + self.width)
        t, log_marginal = (
            jnp.where(worked, part, jnp.nan) for part in (self.constrain(c, u)[0], log_marginal)
        )
        return Trained(t, log_marginal, divergent, drift, 1.0 * ~worked)
