"""Train any kernel within a region: exactly, by resampling its proposals, or by rejection."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxintegral._families.base import Sample, Trained, Unseen
from jaxintegral._families.wrapping import Wrapped, WrappingKernel
from jaxintegral._numerics.axes import unlink
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._numerics.resampling import resampled
from jaxintegral._numerics.slots import Numbers, record
from jaxintegral._numerics.streams import fold, until_accepted

Method = Literal["exact", "resampling", "rejection"]
ROUNDS = 4
_DRAWS_FOR_A_MASS = 4
_PARTICLES, _FEW_CONSTRAINTS = 8, 3


@record
class Within:
    """Where `links` has the kind, shift and gain of some axes, the region is in their values."""

    region: Region
    links: tuple[Numbers, Numbers, Numbers] | None
    rounds: Numbers

    def holds(self, t: Array) -> Array:
        if self.links is not None:
            kind, shift, gain = self.links
            t = unlink(kind, (t - shift) / gain, jnp)[0]
        return self.region.holds(t)


@dataclass(frozen=True)
class ScoredKernel(WrappingKernel[Any]):
    """The base kernel in all but its pool, which holds the posterior within a region."""

    @property
    def pool_draws(self) -> int:
        return self.base.pool_draws

    @property
    def averages(self) -> bool:
        return self.base.averages

    def log_averaged_density(self, c: Wrapped, key: Array, t: Array, z: Unseen) -> Array:
        return self.base.log_averaged_density(c.base, key, t, z)

    def estimate_training_density(self, c: Wrapped, key: Array, t: Array, z: Sample) -> Array:
        return self.base.estimate_training_density(c.base, key, t, z)

    def log_pooled_density(self, c: Wrapped, key: Array, t: Array, z: Sample) -> Array:
        return self.base.log_pooled_density(c.base, key, t, z)


@dataclass(frozen=True)
class RestrictedKernel(ScoredKernel):
    """Its densities are those of the base kernel, and so hold within the region only."""

    constraints: int
    method: Method

    averages = False  # the mass within the region differs for each sample

    @property
    def exact(self) -> bool:
        return self.method == "exact"

    @property
    def keeps_proper_priors(self) -> bool:
        return self.exact and self.base.keeps_proper_priors

    def lengthened(self, c: Wrapped[Within]) -> Wrapped[Within] | None:
        if self.method != "resampling":
            return super().lengthened(c)
        return replace(c, added=replace(c.added, rounds=2 * c.added.rounds))

    def estimate_log_marginal(self, c: Wrapped[Within], key: Array, z: Sample) -> Array:
        log_mass = self.base.train_within(c.base, key, z, c.added.region, _DRAWS_FOR_A_MASS)[1]
        return self.base.log_training_marginal(c.base, z) + log_mass

    def _by_resampling(self, c: Wrapped[Within], key: Array, z: Sample) -> Trained:
        propose = self.base.proposer(c.base, z, c.added.region)

        def within(key: Array) -> tuple[Array, Array]:
            t, log_weight = propose(key)
            return t, jnp.where(c.added.holds(t), log_weight, -jnp.inf)

        count = _PARTICLES * (1 if self.constraints <= _FEW_CONSTRAINTS else 3)
        t, log_mean, drift = resampled(key, within, count, c.added.rounds)
        return Trained(t, log_mean, drift=jnp.where(jnp.isfinite(drift), drift, 0.0))

    def _by_rejection(self, c: Wrapped[Within], key: Array, z: Sample) -> Trained:
        train = jax.jit(lambda key: self.base.train(c.base, key, z))

        def propose(key: Array) -> tuple[Array, Array]:
            t = train(key).t
            return t, c.added.holds(t)

        t, tries = until_accepted(
            fold(key, 0), propose, _DRAWS_FOR_A_MASS if self.base.exact else 1
        )
        if self.base.exact:
            whole = Trained(t, self.base.estimate_log_marginal(c.base, fold(key, 1), z))
        else:
            whole = train(fold(key, 1))
        return whole._replace(t=t, log_marginal=whole.log_marginal - jnp.log(tries))

    def train(self, c: Wrapped[Within], key: Array, z: Sample) -> Trained:
        if self.exact:
            return Trained(self.base.train_within(c.base, key, z, c.added.region, 1)[0])
        draw = self._by_resampling if self.method == "resampling" else self._by_rejection
        trained = draw(c, key, z)
        worked = jnp.isfinite(trained.log_marginal)
        # A response that was rounded onto a bound is an overflow, and no fault of this run.
        usable = jnp.all(self.law.usable(z.y) | ~z.present)
        return trained._replace(
            t=jnp.where(worked, trained.t, jnp.nan),
            log_marginal=jnp.where(worked, trained.log_marginal, jnp.nan),
            failed=jnp.maximum(trained.failed, 1.0 * (usable & ~worked)),
        )
