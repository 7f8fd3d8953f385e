"""The paths that the device draws, as tuples of nodes."""

import functools

import jax
import numpy as np

from jaxintegral._chain.orderings import WORD, Nodes, Request, backward_paths


def drawn_paths(is_anchor, count, generator, end=0):
    """Each node stands for a model of its own, which is proper if it is an anchor."""
    size, capacity = np.int32(is_anchor.size), 10 * count
    steps, opens = 2 * np.arange(size, dtype=np.int32), np.repeat(~is_anchor, 2)
    request = Request(*np.tile(np.int32([[end], [-1]]), count), np.array([0, count]))
    with jax.enable_x64(True):
        draw = jax.jit(functools.partial(backward_paths, capacity, 2048, -(-size // WORD)))
        key = generator.integers(2**64, dtype=np.uint64)
        found = draw(Nodes(size, size, steps, opens, np.int32(-1)), key, request)
    assert np.asarray(found.size) <= capacity
    nodes, parents = (np.asarray(found.steps) // 2).tolist(), np.asarray(found.parents).tolist()

    def walk(entry):
        yield nodes[entry]
        while not is_anchor[nodes[entry]]:
            entry = parents[entry]
            yield nodes[entry]

    return [tuple(walk(entry)) for entry in range(count)]
