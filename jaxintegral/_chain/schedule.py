"""Pack paths into a page of a fixed shape, so that any number of draws compiles once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxintegral._chain.orderings import Paths
from jaxintegral._numerics.slots import Numbers, pick, record

_ENTRY_BITS, _KIND_BITS = 28, 20


@record
class Kinds:
    """Steps of one kind run the same compiled branch. Kinds are in the order of their kernels."""

    ending: Numbers  # for each step, its kind at the end of a path
    passing: Numbers  # and elsewhere, once the scheme of the slot that follows is added
    scheme: Numbers  # for each slot
    branches: Numbers  # for each kind: its kernel, source, action and scheme


class Page(NamedTuple):
    """Chunks of steps of one kind each. A step's place is its number across the page."""

    branches: Numbers  # (chunk, 4)
    counts: Numbers  # (chunk,): the lanes in use; the others repeat the last of them
    slots: Numbers  # (chunk, lane): the model that takes the step
    targets: Numbers  # the model for which it simulates
    parents: Numbers  # a place in an earlier chunk
    seeds: Numbers  # with the round's key, fixes each step's randomness
    ends: Numbers  # (path,): the place of its last step


class Contents(NamedTuple):
    """The few numbers of a page that the host reads."""

    levels: Numbers  # of each chunk
    kernels: Numbers  # of each chunk; -1 if it is empty, as all are if the paths do not fit


def pack(chunks: int, lanes: int, kinds: Kinds, paths: Paths) -> tuple[Page, Contents]:
    """Sort the steps by level and kind, deepest level first, so that parents come first."""
    capacity, size, lane = chunks * lanes, paths.size[0], jnp.arange(lanes, dtype=jnp.int32)
    passing = pick(kinds.passing, paths.steps) + pick(kinds.scheme, paths.targets)
    kind = jnp.where(paths.levels, passing, pick(kinds.ending, paths.steps))
    # One array of integers sorts several times faster than pairs do.
    level_and_kind = kind - (jnp.int64(paths.levels) << _KIND_BITS)
    keys = (level_and_kind << _ENTRY_BITS) + jnp.arange(capacity)
    unused = jnp.iinfo(jnp.int64).max
    keys = lax.sort(jnp.where(jnp.arange(capacity) < size, keys, unused), is_stable=False)
    groups = jnp.pad(keys, (0, lanes), constant_values=unused) >> _ENTRY_BITS

    def cut(start: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        window = lax.dynamic_slice_in_dim(groups, start, lanes)
        count = jnp.sum((window == window[0]) & (start < size), dtype=jnp.int32)
        return start + count, (start, count)

    packed, (starts, counts) = lax.scan(cut, jnp.int32(0), length=chunks)
    counts = jnp.where(packed == size, counts, 0)
    sorted_places = jnp.maximum(starts[:, None] + jnp.minimum(lane, counts[:, None] - 1), 0)
    entries = pick(keys, sorted_places) & (2**_ENTRY_BITS - 1)
    entries = jnp.int32(jnp.minimum(entries, capacity - 1))
    used = jnp.where(lane < counts[:, None], entries, capacity).ravel()
    places = jnp.zeros(capacity, "i4").at[used].set(jnp.arange(capacity, dtype="i4"), mode="drop")
    branches = jnp.where(counts[:, None], pick(kinds.branches, pick(kind, entries[:, 0])), -1)
    page = Page(
        branches,
        counts,
        pick(paths.steps, entries) >> 1,
        pick(paths.targets, entries),
        places.at[pick(paths.parents, entries)].get(mode="clip"),
        pick(paths.seeds, entries),
        places[: capacity // 2],
    )
    return page, Contents(pick(paths.levels, entries[:, 0]), branches[:, 0])
