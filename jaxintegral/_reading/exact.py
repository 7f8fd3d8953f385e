"""Stand-ins for NumPyro's distributions whose densities are wrong somewhere.

NumPyro takes tails as 1 - cdf and clips them, scores an interval whose ends are `isclose` as a
point, and leaves the anchor out of the Jacobian of `SimplexToOrderedTransform`. Every site passes
through `exact` as it is recorded, so all routes and the check against NumPyro get the same density.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms
from numpyro.distributions.util import validate_sample

from jaxintegral._laws.as_written import LEFT, RIGHT, log_censored
from jaxintegral._laws.registry import Reading, named_law
from jaxintegral._reading.distributions import TRUNCATED, bounds, unwrap


def _base(distribution: dist.Distribution) -> Reading:
    reading = named_law(unwrap(distribution.base_dist))
    assert reading is not None
    return reading


def _one_tail(self: dist.Distribution, value: Array, side: int) -> Array:
    law, parameters = _base(self)
    tail = law.log_tails(value, parameters)[side]
    return jnp.where(self.censored, tail, self.base_dist.log_prob(value))


class LeftCensoredDistribution(dist.LeftCensoredDistribution):
    @validate_sample
    def log_prob(self, value: Array) -> Array:
        return _one_tail(self, value, 0)


class RightCensoredDistribution(dist.RightCensoredDistribution):
    @validate_sample
    def log_prob(self, value: Array) -> Array:
        return _one_tail(self, value, 1)


class IntervalCensoredDistribution(dist.IntervalCensoredDistribution):
    def log_prob(self, value: Array) -> Array:
        flag = LEFT * self.left_censored + RIGHT * self.right_censored
        low = jnp.where(flag == LEFT, value[..., 1], value[..., 0])  # an open end may be infinite
        high = jnp.where(flag == RIGHT, value[..., 0], value[..., 1])
        law, parameters = _base(self)
        return log_censored(law, parameters, law.log_prob(high, parameters), low, high, flag)


def _truncated_log_prob(self: dist.Distribution, value: Array) -> Array:
    (law, parameters), (low, high) = _base(self), bounds(self.support)
    open_low, open_high = jnp.isinf(low), jnp.isinf(high)
    low = jnp.where(open_low, jnp.where(open_high, 0.0, high), low)
    high = jnp.where(open_high, low, high)
    mass = log_censored(
        law, parameters, jnp.zeros(()), low, high, LEFT * open_low + RIGHT * open_high
    )
    return law.log_prob(value, parameters) - jnp.where(open_low & open_high, 0.0, mass)


def _truncated_sample(self: dist.Distribution, key: Array, sample_shape: tuple = ()) -> Array:
    (law, parameters), shape = _base(self), self.shape(sample_shape)
    *flat, low, high = (
        jnp.broadcast_to(part, shape).ravel().astype(float)
        for part in (*parameters, *bounds(self.support))
    )
    keys = jax.random.bits(key, low.shape, jnp.uint64)
    return law.draw_between(keys, tuple(flat), low, high).reshape(shape)


def _truncated(kind: type) -> type:
    methods = {"log_prob": validate_sample(_truncated_log_prob), "sample": _truncated_sample}
    return type(kind.__name__, (kind,), methods | {"__module__": __name__})


class SimplexToOrderedTransform(transforms.SimplexToOrderedTransform):
    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return super().log_abs_det_jacobian(x, y - jnp.expand_dims(self.anchor_point, -1))


CENSORED = LeftCensoredDistribution, RightCensoredDistribution, IntervalCensoredDistribution
_STAND_INS = {
    kind.__base__: kind
    for kind in (*CENSORED, *map(_truncated, TRUNCATED), SimplexToOrderedTransform)
}


def exact(part: Any) -> Any:
    """A distribution with the stand-ins in their places at any depth; itself if it needs none."""
    if type(part) in (list, tuple):
        items = list(map(exact, part))
        return part if all(map(operator.is_, items, part)) else type(part)(items)
    if not isinstance(part, dist.Distribution | transforms.Transform):
        return part
    # A transform's inverse points back at it.
    inner = {name: value for name, value in vars(part).items() if name != "_inv"}
    changed = {name: new for name, old in inner.items() if (new := exact(old)) is not old}
    kind = _STAND_INS.get(type(part))
    if kind and isinstance(part, dist.Distribution):
        reading = named_law(unwrap(part.base_dist))
        kind = kind if reading and reading[0].has_tails else None
    if not (kind or changed):
        return part
    twin: Any = object.__new__(kind or type(part))
    vars(twin).update(inner | changed)
    return twin
