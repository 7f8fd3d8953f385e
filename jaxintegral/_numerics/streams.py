"""Counter-based random streams: one 64-bit word is the whole state of a lane.

The hash is the SplitMix64 finaliser (Steele, Lea and Flood, 2014). On a CPU it costs a twentieth
of JAX's Threefry and compiles several times faster. Every function works elementwise on keys.
"""

import functools
from collections.abc import Callable

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_GROUP = 8
_EXPONENT_OF_ONE = np.uint64(0x3FF0000000000000)


@jax.jit
def fold(key: Array | np.ndarray | np.uint64, index: ArrayLike) -> Array:
    """The child of `key` that has the number `index`."""
    word = key + _GOLDEN * (jnp.asarray(index).astype(jnp.uint64) + np.uint64(1))
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def split(key: Array | np.ndarray | np.uint64, count: int) -> Array:
    """A vector of children of one key."""
    return fold(key, np.arange(count))


def uniform(key: Array) -> Array:
    """The key read as a number strictly between 0 and 1. A key that is read has no children."""
    between_one_and_two = lax.bitcast_convert_type((key >> 12) | _EXPONENT_OF_ONE, jnp.float64)
    return jnp.maximum(between_one_and_two - 1.0, 2.0**-53)


def index_below(key: Array, count: ArrayLike) -> Array:
    """A uniform integer in [0, count)."""
    return (uniform(key) * count).astype(jnp.int32)


def as_jax_key(key: Array) -> Array:
    """The same state as a key for `jax.random` and NumPyro."""
    words = jnp.stack([key >> 32, key], axis=-1).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def first_accepted(
    key: Array,
    propose: Callable[[Array], tuple[Array, Array]],
    skip: ArrayLike = False,
    limit: int = 1000,
) -> Array:
    """Rejection sampling. The result is NaN where `skip` is set or `limit` proposals fail."""

    def unfinished(state: tuple[Array, Array]) -> Array:
        attempt, value = state
        return (attempt < limit) & jnp.any(jnp.isnan(value) & ~jnp.asarray(skip))

    def attempt_once(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, value = state
        candidate, accepted = propose(fold(key, attempt))
        return attempt + 1, jnp.where(jnp.isnan(value) & accepted, candidate, value)

    start = jnp.int32(0), jnp.full(jnp.shape(key), jnp.nan)
    return jnp.where(skip, jnp.nan, lax.while_loop(unfinished, attempt_once, start)[1])


def until_accepted(
    key: Array, propose: Callable[[Array], tuple[Array, Array]], wanted: int, limit: int = 4096
) -> tuple[Array, Array]:
    """Rejection sampling of one vector: the last of `wanted` draws, and the mean tries for each.

    Both are NaN once a proposal is, or after `limit` tries for each.
    """

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        tries, accepted, value = state
        return (accepted < wanted) & (tries < limit * wanted) & ~jnp.isnan(value).any()

    def attempt_once(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, accepted = propose(fold(key, state[0]))
        return state[0] + 1, state[1] + accepted, value

    nothing = jnp.zeros(jax.eval_shape(propose, key)[0].shape)
    start = jnp.int32(0), jnp.int32(0), nothing
    tries, accepted, value = lax.while_loop(unfinished, attempt_once, start)
    lost = accepted < wanted
    return jnp.where(lost, jnp.nan, value), jnp.where(lost, jnp.nan, 1.0 * tries / wanted)


def across_lanes(function: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise function that sees all its elements as one vector, even under `vmap`."""

    @jax.custom_batching.custom_vmap
    def flat(*arrays: Array) -> Array:
        return function(*(array.ravel() for array in arrays)).reshape(arrays[0].shape)

    @flat.def_vmap
    def _(count: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, mapped, strict=True)
        full = [a if is_mapped else lax.broadcast(a, (count,)) for a, is_mapped in pairs]
        return flat(*full), True

    @functools.wraps(function)
    def broadcasting(key: Array, *parameters: ArrayLike) -> Array:
        return flat(*jnp.broadcast_arrays(key, *(jnp.asarray(p, float) for p in parameters)))

    return jax.jit(broadcasting)


def retry_few(
    propose: Callable[[Array, Array], tuple[Array, Array]],
    key: Array,
    parameter: Array,
    value: Array,
    pending: Array,
) -> Array:
    """Rejection sampling for the pending elements of a vector, when those are few.

    Each pass serves one element of each group, so it costs a fraction of a pass over them all.
    An element's draw depends on its own key alone, which common random numbers rely on.
    """
    size, places = key.size, np.arange(_GROUP)[:, None]
    key, parameter, value, pending = (
        jnp.pad(part, (0, -size % _GROUP)).reshape(_GROUP, -1)
        for part in (key, parameter, value, pending)
    )

    def attempt_once(state: tuple[Array, ...]) -> tuple[Array, ...]:
        passes, value, pending, attempt = state
        last = jnp.max(jnp.where(pending, places, 0), axis=0, keepdims=True)
        served_key, served_parameter = (
            jnp.take_along_axis(part, last, 0, mode="clip") for part in (key, parameter)
        )
        candidate, accepted = propose(fold(served_key, attempt), served_parameter)
        done = pending & (places == last) & accepted
        attempt = jnp.where(accepted, 0, attempt + 1)
        return passes + 1, jnp.where(done, candidate, value), pending & ~done, attempt

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < 100 * _GROUP) & jnp.any(state[2])

    attempts = jnp.zeros((1, key.shape[1]), jnp.int32)  # of the element that each group serves
    start: tuple[Array, ...] = jnp.int32(0), jnp.where(pending, jnp.nan, value), pending, attempts
    return lax.while_loop(unfinished, attempt_once, start)[1].ravel()[:size]
