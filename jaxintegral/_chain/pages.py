"""Take one page for each device from its request to the ends of its paths.

All the work is on the device. The host reads which kernel each chunk needs, and calls its program.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._chain.orderings import WORD, Nodes, Paths, Request, backward_paths
from jaxintegral._chain.placement import Placement
from jaxintegral._chain.scan import KernelConstants, Stacks, Store, draw_rows, read_ends, take_steps
from jaxintegral._chain.schedule import Contents, Kinds, Page, pack
from jaxintegral._chain.step_table import StepTable
from jaxintegral._design.schemes import Scheme
from jaxintegral._numerics.slots import Numbers
from jaxintegral._staging.settings import engine_settings

Order = tuple[object, ...]  # what a page is to hold: `Paths`, or a request for its planner
_BLOCK = 4  # chunks of the queue that grow at once
_WIDENINGS = (1, 4, 16, 64)
_WIDTH_STEP = 8  # so that one more parameter in one model seldom changes the others' programs


def page_shape(table: StepTable, length: float, platform: str, steps: float) -> tuple[int, int]:
    """Chunks and lanes. A CPU wants a chunk in its cache; a GPU as wide as `steps` can fill."""
    numbers = table.size * max(table.width, 1)
    lanes = 64 if table.monitored else 512 if numbers <= 16 else 128
    # Every level of a path leaves a partly filled chunk for each kind of step.
    partial = 8 * length * max(table.kinds_in_a_level, 1)
    chunks = max(256 if platform == "cpu" else 128, 1 << int(np.ceil(np.log2(partial))))
    if platform != "cpu":  # by few factors, as each shape compiles anew
        lanes *= max(factor for factor in _WIDENINGS if factor <= max(steps / (partial * lanes), 1))
    return min(chunks, max(2**23 // (lanes * table.size), int(32 * length))), lanes


def plan(
    shape: tuple[int, int], words: int, nodes: Nodes, kinds: Kinds, key: Array, request: Request
) -> tuple[Page, Contents]:
    chunks, lanes = shape
    paths = backward_paths(chunks * lanes, _BLOCK * lanes, words, nodes, key, request)
    return pack(chunks, lanes, kinds, paths)


def _prepare(
    schemes: tuple[Scheme, ...],
    size: int,
    columns: tuple[tuple[str, int], ...],
    constants: Stacks,
    key: Array,
    page: Page,
) -> tuple[Array, Store]:
    store = {name: jnp.zeros((page.slots.size, width)) for name, width in columns}
    return draw_rows(schemes, size, constants, key, page), store


def _runs(contents: Sequence[Contents]) -> list[tuple[int, np.ndarray]]:
    """In order, each kernel that some level needs, with its span of chunks on each device."""
    spans: dict[tuple[int, int], np.ndarray] = {}
    for device, (levels, kernels) in enumerate(contents):
        starts = np.flatnonzero(np.diff(levels, prepend=-1) | np.diff(kernels, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], levels.size], strict=False):
            if kernels[start] >= 0:
                blank = np.zeros((len(contents), 2), np.int32)
                by_device = spans.setdefault((-levels[start], kernels[start]), blank)
                by_device[device] = start, stop
    return [(kernel, spans[level, kernel]) for level, kernel in sorted(spans)]


@dataclass(frozen=True)
class Finished:
    """A page that has run. It used no chunk if its paths did not fit."""

    used: int
    ends: dict[str, np.ndarray]


class Pages:
    """The programs of a chain, with its constants on the devices."""

    _planner: Callable[..., tuple[Page, Contents]] = staticmethod(plan)
    _reader: Callable[..., dict[str, Array]] = staticmethod(read_ends)

    def __init__(
        self,
        table: StepTable,
        nodes: Nodes,
        shape: tuple[int, int],
        place: Placement,
        quick: bool,
        constants: list[KernelConstants] | None = None,
    ) -> None:
        """`constants` are on the devices already, and stand in for the table's."""
        self._place, self._monitored, self.capacity = place, table.monitored, shape[0] * shape[1]
        self._nodes, self._kinds, self._schemes, key = place.shared(
            (nodes, table.kinds, table.scheme_constants, np.uint64(0))
        )
        self._constants = constants or place.shared(table.constants)
        columns = [("y", table.size), ("values", 2)] + [("health", 5)] * table.monitored
        if table.parameters:
            columns.append(("laws", table.size * table.parameters))
        if table.output == "draws":
            width = -(-table.width // _WIDTH_STEP) * _WIDTH_STEP
            columns += [("t", width), ("posterior", width)]
        request, span = place.per_device(
            [(self._blank_order(), np.zeros(2, np.int32))] * len(place.devices)
        )

        self._shape, words = shape, -(-int(nodes.count) // WORD)
        shared = self._nodes, self._kinds, key
        self._plan = place.program(
            self._planner, (shape, words), shared, (request,), gathered=(False, True)
        )
        page = self._plan.outputs[0]
        static = table.schemes, table.size, tuple(columns)
        self._prepare = place.program(_prepare, static, (self._schemes, key), (page,), quick=quick)
        rows, store = self._prepare.outputs
        per_device = page, rows, span, store
        self._kernels = [
            place.program(
                take_steps, (layout,), (c, key), per_device, updates_last=True, quick=quick
            )
            for layout, c in zip(table.layouts, self._constants, strict=True)
        ]
        self._read = place.program(
            self._reader, (table.wanted,), (), (page, rows, store), gathered=True, quick=quick
        )

    def wait(self) -> None:
        """Until every program is compiled."""
        for program in (self._plan, self._prepare, *self._kernels, self._read):
            program.wait()

    def request(self, first: int, slots: np.ndarray, parents: Numbers = -1) -> Request:
        return Request.padded(self.capacity // 2, first, slots, parents)

    def _blank_order(self) -> Order:
        return self.request(0, np.zeros(0, np.int32))

    def run(
        self, key: Array | np.uint64, orders: Sequence[Order], stopped: threading.Event
    ) -> list[Finished]:
        """Paths that are given need no drawing. Any thread may call this."""
        place = self._place
        with engine_settings():
            placed = place.per_device(orders)
            if not isinstance(placed, Paths):
                page, contents = self._plan(self._nodes, self._kinds, key, placed)
            else:
                kinds = (self._kinds,)
                packing = place.program(pack, self._shape, kinds, (placed,), gathered=(False, True))
                page, contents = packing(*kinds, placed)
            rows, store = self._prepare(self._schemes, key, page)
            contents = place.read(contents)
            for kernel, spans in _runs(contents):
                if self._monitored:  # such runs are long, and once queued they cannot be stopped
                    jax.block_until_ready(store)
                if stopped.is_set():
                    return []
                constants, span = self._constants[kernel], place.per_device(list(spans))
                store = self._kernels[kernel](constants, key, page, rows, span, store)
            ends = place.read(self._read(page, rows, store))
        return [
            Finished(int(np.count_nonzero(listing.kernels >= 0)), page_ends)
            for listing, page_ends in zip(contents, ends, strict=True)
        ]
