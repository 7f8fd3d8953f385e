"""Default marginals of any program, by quasi-Monte Carlo around the modes that the engine finds."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.base import Sample, Setting
from jaxintegral._families.nuts import family as general
from jaxintegral._families.nuts.kernel import NutsConstants, NutsKernel
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._numerics.lattice import REPLICATES, even_points
from jaxintegral._numerics.slots import Numbers, record, select, stack
from jaxintegral._numerics.streams import fold, split, uniform
from jaxintegral._posterior.standardise import Potential, Transport
from jaxintegral._staging.compiling import compiled

# Logistic proposals: one close to the standard normal, and one that covers heavy tails.
_SCALES = np.array([0.6, 1.5])
_FAR = np.array([3.0, 4.5, 6.0, 7.5, 9.0])  # in a transport, from 4 to 45 standard deviations
_DATA_STARTS = 6  # one integral can afford more searches than thousands of samples can
_SAMPLE_POINTS, _DATA_POINTS = 1024, 2**14
_SAMPLES_AT_ONCE = 32


@record
class _Constants(NutsConstants):
    power: Numbers = 0.0


@dataclass(frozen=True)
class _Integrand(NutsKernel):
    """The prior on all rows, times the density of a sample or a power of the likelihood."""

    tempered: bool = False

    def log_training_density(self, c: Any, t: Array, z: Sample) -> Array:
        x, log_slope = self.declared(c, t)
        if self.tempered:
            fit = c.power * self.log_likelihood(c, t)
        else:
            y, rows = (jnp.where(z.present, part, part[0]) for part in z)
            terms = self.functions.log_prob(c.program, x, y, c.distinct_rows[rows])
            fit = jnp.sum(jnp.where(z.present, terms, 0.0))
        return fit + self.functions.log_prior(c.program, x) + log_slope

    @property
    def evaluation_cost(self) -> int:
        """The numbers that one evaluation reads."""
        return self.cost if self.tempered or self.functions.jeffreys else 4 * self.size

    def _widened_posterior(self, c: _Constants, like: Transport) -> Transport:
        """The posterior given the data, widened for the power. It needs no curvature."""
        spreads = c.start_spread / jnp.sqrt(c.power)
        flare = jnp.zeros_like(like.flare)
        if flare.shape[1] == 1:  # a mean's spread is proportional to a lone scale
            flare = spreads[-1] * np.array(self.widened)[:, None]
        return like._replace(centre=c.start, root=jnp.diag(spreads), flare=flare)

    def log_integral(
        self, c: _Constants, cube: Array, key: Array, z: Sample
    ) -> tuple[Array, Array]:
        """The logarithm, which is infinite if the integral diverges, and its standard error."""
        if not self.width:
            return self.log_training_density(c, jnp.zeros(0), z), jnp.zeros(())
        mixture, potential = self.mixture(c, fold(key, 0), z)
        transports = jax.vmap(mixture.transport)(jnp.arange(mixture.count))
        # A search that failed is replaced by one that did not, so every part has an equal share.
        transports = jax.vmap(mixture.transport)(
            jnp.where(transports.found, jnp.arange(mixture.count), jnp.argmax(transports.found))
        )
        is_open = jax.vmap(lambda transport: _grows(transport, potential))(transports).all()
        if self.tempered:
            widened = self._widened_posterior(c, mixture.transport(0))
            transports = jax.tree.map(
                lambda a, b: jnp.concatenate([a, b[None]]), transports, widened
            )
        shape = REPLICATES, len(transports.centre), _SCALES.size, 1, mixture.width
        shifts = uniform(split(fold(key, 1), int(np.prod(shape)))).reshape(shape)
        levels = jnp.clip((cube + shifts) % 1.0, 1e-15, 1.0 - 1e-15)
        v = _SCALES[:, None, None] * (jnp.log(levels) - jnp.log1p(-levels))
        owners = jnp.broadcast_to(jnp.arange(shape[1])[:, None, None], v.shape[:-1])

        def log_weight(owner: Array, v: Array) -> Array:
            u = jax.tree.map(lambda part: part[owner], transports).place(v)[0]
            terms = jax.vmap(_log_proposal, (0, None))(transports, u)
            value = -potential(u) - jax.nn.logsumexp(terms) + np.log(terms.size)
            return jnp.where(jnp.isfinite(value), value, -jnp.inf)

        log_weights = map_lanes(
            log_weight, self.evaluation_cost, owners.ravel(), v.reshape(-1, mixture.width)
        )
        means = jnp.exp(log_weights - log_weights.max()).reshape(REPLICATES, -1).mean(axis=1)
        error = means.std(ddof=1) / means.mean() / np.sqrt(REPLICATES)

        value = log_weights.max() + jnp.log(means.mean())
        return jnp.where(mixture.found & ~is_open, value, jnp.inf), error


def _grows(transport: Transport, potential: Potential) -> Array:
    """Whether the mass still grows along some axis, as far out as arithmetic goes.

    A funnel may have a mode and yet no finite mass.
    """

    def log_height(v: Array) -> Array:
        u, log_jacobian = transport.place(v)
        return log_jacobian - potential(u)

    axes = np.eye(transport.centre.size)
    heights = jax.vmap(jax.vmap(log_height))(_FAR[:, None, None] * np.concatenate([axes, -axes]))
    finite = jnp.isfinite(heights[1:])
    rising = jnp.all((heights[1:] > heights[:-1]) | ~finite, axis=0)
    return jnp.any(rising & finite[0])


def _log_proposal(transport: Transport, u: Array) -> Array:
    """The density of each of a transport's proposals."""
    v, log_jacobian = transport.locate(u)
    standard = jnp.abs(v) / _SCALES[:, None]
    terms = -standard - 2.0 * jnp.log1p(jnp.exp(-standard)) - np.log(_SCALES)[:, None]
    logs = jnp.sum(terms, axis=1) - log_jacobian
    return jnp.where(jnp.isnan(logs), -jnp.inf, logs)


@compiled(0)
def _integrals(
    kernel: _Integrand, stacked: _Constants, cube: Array, keys: Array, z: Sample
) -> tuple[Array, Array]:
    return jax.lax.map(lambda one: kernel.log_integral(select(stacked), cube, *one), (keys, z))


class Integrator:
    """Integrals under the program's own prior. Searches start from the declared point `centre`."""

    def __init__(self, setting: Setting, centre: np.ndarray, upper: np.ndarray) -> None:
        family, self._generator = general.unfitted(setting), setting.generator
        assert isinstance(family.kernel, NutsKernel)
        self._kernel = kernel = family.kernel
        start, high = (
            np.asarray(kernel.unconstrain(jnp.asarray(t))) if t.size else t
            for t in (family.axes.working(centre), family.axes.working(upper))
        )
        reach = np.nan_to_num(np.abs(high - start), nan=1.0, posinf=1.0)
        self._constants = _Constants(
            **vars(family.constants) | {"start": start, "start_spread": reach}
        )

    def _run(self, z: Sample, power: float | None, batch: int) -> tuple[np.ndarray, np.ndarray]:
        starts = max(self._kernel.starts or 3, 0 if power is None else _DATA_STARTS)
        changes = {"size": z.y.shape[1], "starts": starts}
        # The guide stands in for a sample's density, and knows nothing of a tempered likelihood.
        changes["normal_guide"] = self._kernel.normal_guide and power is None
        kernel = _Integrand(**vars(self._kernel) | changes, tempered=power is not None)
        count = _SAMPLE_POINTS
        if kernel.tempered:
            count = max(
                count, min(_DATA_POINTS, 1 << (2**28 // kernel.evaluation_cost).bit_length())
            )
        width = max(len(kernel.arrangement), 1)
        cube = even_points(count, width, self._generator)[: count // REPLICATES]
        stacked = jax.device_put(stack([replace(self._constants, power=power or 0.0)]))
        parts = []
        for start in range(0, len(z.y), batch):
            chosen = np.minimum(np.arange(start, start + batch), len(z.y) - 1)
            keys = self._generator.integers(2**64, size=batch, dtype=np.uint64)
            parts.append(
                _integrals(kernel, stacked, cube, keys, Sample(z.y[chosen], z.rows[chosen]))
            )
        values, errors = (
            np.concatenate(batches)[: len(z.y)] for batches in zip(*parts, strict=True)
        )
        return values, errors

    def log_marginals(self, z: Sample) -> tuple[np.ndarray, np.ndarray]:
        return self._run(z, None, _SAMPLES_AT_ONCE)

    def log_tempered(self, power: float) -> tuple[float, float]:
        values, errors = self._run(Sample(np.ones((1, 1)), np.zeros((1, 1), np.int32)), power, 1)
        return float(values[0]), float(errors[0])
