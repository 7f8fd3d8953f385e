"""The chain for many data sets that differ only in their responses.

They share the law of their paths, so each path that is drawn serves a bundle of data sets, each
with random numbers of its own. The draws of one data set stay independent. A block is some paths
with one end and one parent, and the host reads only the sums of its weights.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._chain.orderings import Nodes, Request, path_number
from jaxintegral._chain.pages import Pages, plan
from jaxintegral._chain.runner import Chain
from jaxintegral._chain.scan import KernelConstants, Store
from jaxintegral._chain.schedule import Contents, Kinds, Page
from jaxintegral._numerics.slots import Numbers, pick
from jaxintegral._problem.problem import Problem

BUNDLE, BLOCK = 8, 32  # data sets and paths
SUMS = ("top", "first", "second", "fourth", "lost")  # of powers of the weights over the largest


class Blocks(NamedTuple):
    paths: Request
    bundles: Numbers  # (block, data set)


def _plan_bundles(
    shape: tuple[int, int], words: int, nodes: Nodes, kinds: Kinds, key: Array, blocks: Blocks
) -> tuple[Page, Contents]:
    chunks, lanes = shape
    page, contents = plan((chunks, lanes // BUNDLE), words, nodes, kinds, key, blocks.paths)
    block = (path_number(page.seeds) - blocks.paths.span[0]) // BLOCK
    slots = page.slots[..., None] + nodes.models * blocks.bundles.at[block].get(mode="clip")

    def apart(numbers: Array) -> Array:
        each = numbers[..., None] * BUNDLE + np.arange(BUNDLE, dtype=numbers.dtype)
        return each.reshape(*numbers.shape[:-1], -1)

    bundled = Page(
        page.branches,
        page.counts * BUNDLE,
        slots.reshape(chunks, lanes),
        jnp.repeat(page.targets, BUNDLE, axis=1),
        apart(page.parents),
        apart(page.seeds),
        apart(page.ends),
    )
    return bundled, contents


def _sum_blocks(output: str, page: Page, rows: Array, store: Store) -> dict[str, Array]:
    ends = page.ends[: page.ends.size // (BLOCK * BUNDLE) * BLOCK * BUNDLE]
    log_weights = pick(store["values"], (ends, 0)).reshape(-1, BLOCK, BUNDLE)
    kept = log_weights < jnp.inf
    top = jnp.max(jnp.where(kept, log_weights, -jnp.inf), axis=1, initial=-1e300)
    weights = jnp.where(kept, jnp.exp(log_weights - top[:, None]), 0.0)
    sums = (jnp.sum(terms, axis=1) for terms in (weights, weights**2, weights**4, 1.0 * ~kept))
    return dict(zip(SUMS, [top, *sums], strict=True))


class _BundledPages(Pages):
    _planner, _reader = staticmethod(_plan_bundles), staticmethod(_sum_blocks)

    def blocks(
        self, first: int, slots: np.ndarray, parents: np.ndarray, bundles: np.ndarray
    ) -> Blocks:
        room = self.capacity // (2 * BUNDLE)
        paths = Request.padded(room, first * BLOCK, slots.repeat(BLOCK), parents.repeat(BLOCK))
        return Blocks(paths, np.pad(bundles, ((0, room // BLOCK - len(bundles)), (0, 0))))

    def _blank_order(self) -> Blocks:
        nothing = np.zeros((0, BUNDLE), np.int32)
        return self.blocks(0, nothing[:, 0], nothing[:, 0], nothing)


class BundledChain(Chain):
    """One problem gives the programs and the paths; each batch of data sets gives constants."""

    _draws_in_an_order = BLOCK * BUNDLE

    def __init__(self, problem: Problem, devices: Sequence[jax.Device], draws: int) -> None:
        """It is planned for about so many draws in a batch."""
        super().__init__([problem], "conditional", devices, earlier_draws=draws)

    def take_up(self, constants: list[KernelConstants]) -> None:
        """Constants on the devices, whose slots are the models of each data set in turn."""
        self._batch = _BundledPages(
            self.step_table, self._nodes(), self._shape, self.place, False, constants
        )

    def _current_pages(self, steps: float = 0.0) -> Pages:
        return self._batch

    def sum_blocks(
        self,
        slots: np.ndarray,
        parents: np.ndarray,
        bundles: np.ndarray,
        generator: np.random.Generator,
        advance: Callable[[int], None],
    ) -> dict[str, np.ndarray]:
        """The `SUMS` by (block, data set), for each block's model, parent and bundle."""

        def order(_: Pages, part: slice) -> Blocks:
            return self._batch.blocks(part.start, slots[part], parents[part], bundles[part])

        return self._collect(slots.size, order, generator, advance)
