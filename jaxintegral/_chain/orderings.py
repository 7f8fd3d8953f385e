"""The law of the sweeps, forwards as defined and backwards from one model to its last anchor.

Nodes are models and copies. The chain forgets its past at an anchor, which is a copy or a proper
model. So the path back to the last anchor gives one independent draw of a model's integral prior,
at a cost that grows with the nodes for each anchor; with copies those are two.
"""

import numpy as np


def forward_sweeps(nodes: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """Uniform orderings, each of which does not begin where the one before it ended."""
    sweeps = generator.permuted(np.tile(np.arange(nodes), (count, 1)), axis=1)
    swaps = generator.integers(1, nodes, count)
    for sweep, before, other in zip(sweeps[1:], sweeps, swaps, strict=False):
        if sweep[0] == before[-1]:  # a uniform swap leaves the ordering uniform among those allowed
            sweep[[0, other]] = sweep[[other, 0]]
    return sweeps


def backward_paths(
    targets: np.ndarray,
    is_anchor: np.ndarray,
    generator: np.random.Generator,
    depth: int = -1,
    parents: np.ndarray | None = None,
) -> list[np.ndarray]:
    """The nodes before each target, level by level.

    Level 0 is `targets`. Each further level has one entry for each entry of the level before that
    is not an anchor. Paths that are still open at level `depth` are left open. `parents` gives
    level 1, if it has been drawn already.
    """
    nodes = is_anchor.size
    levels = [targets]
    current = targets[~is_anchor[targets]].astype(np.int16 if nodes < 2**14 else np.int32)
    before = generator.integers(0, nodes, current.size, current.dtype)  # places left in the sweep
    seen = [current]  # this sweep's later nodes, sorted within each path; `nodes` is a blank
    while current.size and len(levels) - 1 != depth:
        # At the start of a sweep only the current node is ruled out, and a new sweep begins.
        fresh = before == 0
        seen = [np.where(fresh, nodes if k else current, s) for k, s in enumerate(seen)]
        taken = sum((s < nodes).astype(current.dtype) for s in seen)
        node = (generator.random(current.size) * (nodes - taken)).astype(current.dtype)
        for s in seen:
            node += node >= s
        if parents is not None and len(levels) == 1:
            node = parents.astype(current.dtype)
        levels.append(node)
        still = np.flatnonzero(~is_anchor[node])
        current, fresh = node[still], fresh[still]
        before = np.where(fresh, nodes, before[still]) - 1
        carried, merged = current, []
        for s in seen:
            s = np.where(fresh, nodes, s[still])
            merged.append(np.minimum(s, carried))
            carried = np.maximum(s, carried)
        seen = [*merged, carried] if np.any(carried < nodes) else merged
    return levels


def paths_within(
    sequence: np.ndarray, places: np.ndarray, is_anchor: np.ndarray
) -> list[np.ndarray]:
    """Like `backward_paths`, along one realised sequence; the levels hold places in it."""
    levels = [places]
    while (places := places[~is_anchor[sequence[places]]] - 1).size:
        levels.append(places)
    return levels
