"""Sites that a box cannot hold as they are declared, rewritten on the whole line.

These are a simplex or a correlation matrix in a trained model, and a site whose bounds move with
another. The site `w` becomes a deterministic function of a real site `w_base`, under the same law.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import StickBreakingTransform, Transform, biject_to
from numpyro.infer.reparam import Reparam

from jaxintegral._reading import supports
from jaxintegral._reading.distributions import base_support
from jaxintegral._reading.priors import Flat

SUFFIX = "_base"


class _StickBreaking(StickBreakingTransform):
    """NumPyro's transform in logarithms, since 1 - sum loses a tiny rest of the stick."""

    @staticmethod
    def _offsets(count: int) -> np.ndarray:
        return np.log(count - np.arange(count))

    def _logarithms(self, x: Array) -> tuple[Array, Array]:
        """Of every cell, and of the share that each break leaves."""
        x = x - self._offsets(x.shape[-1])
        taken, left = jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x)
        whole = jnp.zeros((*x.shape[:-1], 1))
        lengths = jnp.concatenate([whole, jnp.cumsum(left, axis=-1)], axis=-1)
        return lengths + jnp.concatenate([taken, whole], axis=-1), left

    def __call__(self, x: Array) -> Array:
        return jnp.exp(self._logarithms(x)[0])

    def _inverse(self, y: Array) -> Array:
        y = jnp.maximum(y, np.finfo(float).tiny)
        later = jnp.cumsum(y[..., :0:-1], axis=-1)[..., ::-1]
        return jnp.log(y[..., :-1]) - jnp.log(later) + self._offsets(later.shape[-1])

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        cells, left = self._logarithms(x)
        return jnp.sum(cells[..., :-1] + left, axis=-1)


class _Preimage(dist.Distribution):
    """The law of u, where `transform(u)` follows `base_dist`."""

    pytree_data_fields = ("base_dist", "transform")

    def __init__(self, base_dist: dist.Distribution, transform: Transform) -> None:
        self.base_dist, self.transform = base_dist, transform
        shape, batch = transform.inverse_shape(base_dist.shape()), len(base_dist.batch_shape)
        super().__init__(shape[:batch], shape[batch:])

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.transform.inv(self.base_dist.sample(key, sample_shape))

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        image = self.transform(value)
        log_slopes = self.transform.log_abs_det_jacobian(value, image)
        within_event = range(self.transform.domain.event_dim - self.event_dim, 0)
        return self.base_dist.log_prob(image) + jnp.sum(log_slopes, tuple(within_event))


@dataclass(frozen=True)
class Unconstrained(Reparam):
    """How to rewrite one site."""

    below: bool = False  # which ends of an interval are finite; a joint support needs neither
    above: bool = False
    jeffreys: bool = False  # that prior is the same in any coordinates, so the site stays flat

    def _support(self, law: dist.Distribution) -> constraints.Constraint:
        if not (self.below or self.above):
            return base_support(law.support)
        low, high = supports.ends(law)
        if self.below and self.above:
            return constraints.interval(low, high)
        return constraints.greater_than(low) if self.below else constraints.less_than(high)

    def __call__(
        self, name: str, fn: dist.Distribution, obs: Array | None
    ) -> tuple[dist.Distribution | None, Array]:
        if obs is not None:  # inside `scan` the value is already in use
            return fn, obs
        support = self._support(fn)
        simplex = isinstance(support, type(constraints.simplex))
        transform = _StickBreaking() if simplex else biject_to(support)
        law: dist.Distribution = _Preimage(fn, transform)
        if self.jeffreys:
            law = Flat().expand(law.shape()).to_event(law.event_dim)
        return None, transform(numpyro.sample(name + SUFFIX, law))
