"""The law of the sweeps, forwards as defined and backwards from one model to its last anchor.

Nodes are models and copies. The chain forgets its past at an anchor, which is a copy or a proper
model. So the path back to the last anchor gives one independent draw of a model's integral prior,
at a cost that grows with the nodes for each anchor; with copies those are two.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._numerics.slots import Numbers, pick, record
from jaxintegral._numerics.streams import fold, index_below

WORD = 32  # nodes in each word of a set
_LEVEL_BITS = 16
_PLACE_STREAM, _NODE_STREAM = 5, 6  # the lower ones belong to the step itself


@record
class Nodes:
    """The nodes of one comparison. Further data sets repeat them; see `StepTable` for steps."""

    count: Numbers
    models: Numbers
    steps: Numbers  # that each node takes, for the first data set
    opens: Numbers  # for each step, whether it has a parent
    depth: Numbers  # the level at which a chain without anchors starts from a copy, or -1


class Request(NamedTuple):
    """The paths that one page is to hold."""

    slots: Numbers  # where each ends
    parents: Numbers  # the node before that, or -1 to draw it
    span: Numbers  # the number of the first path among all of its round, and how many there are

    @classmethod
    def padded(cls, room: int, first: int, slots: np.ndarray, parents: Numbers = -1) -> "Request":
        table = np.zeros((2, room), np.int32)
        table[0, : len(slots)], table[1, : len(slots)] = slots, parents
        return cls(table[0], table[1], np.array([first, len(slots)], np.int64))


class Paths(NamedTuple):
    """The steps of some paths. Their last steps come first, in order, and are at level 0."""

    steps: Numbers
    targets: Numbers  # the slot of the step that follows
    levels: Numbers
    parents: Numbers  # the entry of the step before
    seeds: Numbers
    size: Numbers  # (1,): the entries in use, which exceeds their number if the paths do not fit


def path_number(seeds: Array) -> Array:
    """Of the steps that `backward_paths` drew, among all the paths of their round."""
    return (seeds >> _LEVEL_BITS).astype(jnp.int64)


def _starts(words: int) -> np.ndarray:
    return WORD * np.arange(words, dtype=np.int32)[:, None]


def _only(node: Array, words: int) -> Array:
    """The set of one node, as bits."""
    place = node - _starts(words)
    return (place >= 0) << jnp.maximum(place, 0)  # a shift beyond the word leaves nothing


def _nth_outside(excluded: Array, rank: Array) -> Array:
    """Counting from 0, the node of this rank among those that are not excluded."""
    starts = _starts(len(excluded))

    def skip(state: tuple[Array, Array]) -> tuple[Array, Array]:
        up_to = (1 << jnp.clip(state[0] + 1 - starts, 0, WORD)) - 1
        node = rank + lax.population_count(excluded & up_to).sum(axis=0, dtype=jnp.int32)
        return node, jnp.any(node != state[0])

    return lax.while_loop(lambda state: state[1], skip, (rank, jnp.bool_(True)))[0]


def backward_paths(
    capacity: int, block: int, words: int, nodes: Nodes, key: Array, request: Request
) -> Paths:
    """Draw the paths on the device. Each depends on `key` and on its own number alone.

    A queue holds the steps. Each pass takes a block from its head, and appends the parents of
    those that need one, so the work follows the number of steps, however deep a path goes.
    """
    first, count = request.span

    def seeds(path: Array, level: Array) -> Array:
        return (((first + path) << _LEVEL_BITS) + level).astype(jnp.uint64)

    def uniform_below(bound: Array, stream: int, path: Array, level: Array) -> Array:
        return index_below(fold(fold(key, seeds(path, level)), stream), bound)

    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        head, size, queue, parents = state
        entries, lane = (
            lax.dynamic_slice_in_dim(queue, head, block, 1),
            jnp.arange(block, dtype="i4"),
        )
        opens = (head + lane < size) & (pick(nodes.opens, entries[0]) > 0)
        ranks = jnp.cumsum(opens, dtype=jnp.int32)
        chosen = jnp.zeros_like(lane).at[jnp.where(opens, ranks - 1, block)].set(lane, mode="drop")
        entries = pick(entries, (slice(None), chosen))
        (step, _, level, path, left), excluded = entries[:5], entries[5:]

        slot = step >> 1
        model = lax.rem(slot, nodes.models)
        # `left` is the number of places before this one in its sweep.
        left = jnp.where(level, left, uniform_below(nodes.count, _PLACE_STREAM, path, level))
        excluded = jnp.where(level, excluded, _only(model, words))
        free = nodes.count - lax.population_count(excluded).sum(axis=0)
        node = _nth_outside(excluded, uniform_below(free, _NODE_STREAM, path, level))
        given = jnp.where(level, -1, request.parents.at[path].get(mode="clip"))
        node = jnp.where(given < 0, node, given)
        # Across the start of a sweep, only the neighbouring node is ruled out.
        excluded = jnp.where(left > 1, excluded, 0) | _only(node, words)
        left = jnp.where(left, left, nodes.count) - 1
        before = 2 * (slot - model) + pick(nodes.steps, node)
        before += level + 1 == nodes.depth

        appended = jnp.vstack([before, slot, level + 1, path, left, excluded])
        return (
            jnp.minimum(head + block, size),
            size + ranks[-1],
            lax.dynamic_update_slice_in_dim(queue, appended, size, 1),
            lax.dynamic_update_slice_in_dim(parents, opens * (size + ranks - 1), head, 0),
        )

    length = capacity + block
    slots, zeros = jnp.pad(request.slots, (0, length - len(request.slots))), jnp.zeros(length, "i4")
    queue = jnp.stack([2 * slots, slots, zeros, jnp.arange(length, dtype="i4")])
    head, size = jnp.int32(0), jnp.int32(count)
    queue = jnp.pad(queue, ((0, 1 + words), (0, 0)))
    start: tuple[Array, ...] = head, size, queue, zeros
    _, size, queue, parents = lax.while_loop(
        lambda state: (state[0] < state[1]) & (state[1] <= capacity), extend, start
    )
    step, target, level, path = queue[:4, :capacity]
    return Paths(step, target, level, parents[:capacity], seeds(path, level), size[None])


def forward_sweeps(nodes: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """Uniform orderings, each of which does not begin where the one before it ended."""
    sweeps = generator.permuted(np.tile(np.arange(nodes), (count, 1)), axis=1)
    swaps = generator.integers(1, nodes, count)
    for sweep, before, other in zip(sweeps[1:], sweeps, swaps, strict=False):
        if sweep[0] == before[-1]:  # a uniform swap leaves the ordering uniform among those allowed
            sweep[[0, other]] = sweep[[other, 0]]
    return sweeps


def paths_within(steps: np.ndarray, places: np.ndarray, opens: np.ndarray, capacity: int) -> Paths:
    """The paths that end at `places` of one realised sequence of steps.

    They overlap. A step's seed is its place in the sequence, so they agree where they do.
    """
    levels = [places]
    while (opening := places[opens[steps[places]]]).size:
        places = opening - 1
        levels.append(places)
    places = np.concatenate(levels)
    level = np.repeat(np.arange(len(levels)), [at_level.size for at_level in levels])
    has_parent = opens[steps[places]]
    parents = has_parent * (levels[0].size + np.cumsum(has_parent) - 1)
    fields = steps[places], steps[places + (level > 0)] // 2, level, parents
    return Paths._make(
        [
            *(np.resize(field, capacity).astype(np.int32) for field in fields),
            np.resize(places, capacity).astype(np.uint64),
            np.array([places.size], np.int32),
        ]
    )
