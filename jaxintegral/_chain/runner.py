"""Draw from the integral priors of one or more comparisons, on one device or many."""

import collections
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jaxintegral._chain.health import Health
from jaxintegral._chain.orderings import Nodes, Paths, Request, forward_sweeps, paths_within
from jaxintegral._chain.pages import Finished, Order, Pages, page_shape
from jaxintegral._chain.placement import Placement, submit
from jaxintegral._chain.step_table import StepTable
from jaxintegral._numerics.slots import lookup
from jaxintegral._problem.problem import Problem

CONSTRAINED_DEPTH = 48  # steps after which a chain without anchors counts as stationary
_FIRST_FILL, _FILL = 0.65, 0.9
_FEWEST_CHUNKS = 24  # that are worth a page of their own
_MOST_THREADS = 4
_MOST_QUICK_STEPS = 10**6  # of narrow models
_NARROW = 16  # numbers in the design of a sample


class Chain:
    """The problems must compare the same programs, so that they share their orderings' law."""

    _draws_in_an_order = 1  # the least that `_collect` hands to a page

    def __init__(
        self,
        problems: Sequence[Problem],
        output: str,
        devices: Sequence[jax.Device],
        pivots: list[np.ndarray] | None = None,
        earlier_draws: int = 0,
    ) -> None:
        """After the `earlier_draws` of their evidence, it takes the programs that those did."""
        self.members = [member for problem in problems for member in problem.members]
        self.output, self.place, self._pivots = output, Placement(devices), pivots
        self._models, owners = len(problems[0].members), problems[0].owners
        self._steps = 2 * owners + (np.arange(owners.size) >= self._models)  # see `StepTable`
        self._opens = np.array([[bool(m.design), False] for m in self.members]).ravel()
        self._anchors = np.count_nonzero(problems[0].is_anchor)
        self.seconds = 0.0  # that the latest draws took, without compiling
        self.depth = -1 if self._anchors else CONSTRAINED_DEPTH
        self._length: float = 1 + (owners.size / self._anchors if self._anchors else self.depth)
        self._steps_asked: float = earlier_draws * self._length
        self.load()

    def load(self) -> None:
        """Take up the members' current constants, and start the health anew."""
        self.health = Health(len(self.members))
        self.step_table = StepTable(self.members, self.output, self._pivots)
        self._shape = 0, 0
        self._size_pages(self._steps_asked)

    def _size_pages(self, steps: float) -> None:
        """For a round of so many steps. Pages only grow, so that few shapes are compiled."""
        devices = self.place.devices
        shape = page_shape(self.step_table, self._length, devices[0].platform, steps / len(devices))
        if shape[1] > self._shape[1]:
            self._shape = shape
            self._page_size = max(int(_FIRST_FILL * np.prod(shape) / self._steps_in_an_order), 1)
            self._pages: dict[tuple[int, bool], Pages] = {}

    @property
    def _steps_in_an_order(self) -> float:
        return self._length * self._draws_in_an_order

    def _nodes(self) -> Nodes:
        count, models, depth = map(np.int32, (self._steps.size, self._models, self.depth))
        return Nodes(count, models, lookup(self._steps), lookup(self._opens), depth)

    def draw(
        self,
        counts: np.ndarray,
        generator: np.random.Generator,
        advance: Callable[[int], None] = lambda _: None,
        parents: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Independent draws: `counts[s]` for slot s, end to end in the order of the slots.

        `parents` fixes the node before each draw; only models that are trained have one.
        """
        slots = np.repeat(np.arange(counts.size, dtype=np.int32), counts)

        def order(pages: Pages, part: slice) -> Request:
            return pages.request(part.start, slots[part], -1 if parents is None else parents[part])

        return self._collect(slots.size, order, generator, advance)

    def trajectory(
        self, slot: int, count: int, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """One model's draws in `count` successive sweeps of a single chain, which has anchors."""
        steps = self._steps[forward_sweeps(self._steps.size, count + 1, generator).ravel()]
        places = np.flatnonzero(steps == 2 * slot)[1:]  # the first sweep only supplies an anchor

        def order(pages: Pages, part: slice) -> Paths:
            return paths_within(steps, places[part], self._opens, pages.capacity)

        return self._collect(count, order, generator, lambda _: None)

    def _current_pages(self, steps: float = 0.0) -> Pages:
        """Compiled without optimisation while the run is too short to repay it.

        Where every posterior has a closed form, the chain is most of a later call's time.
        """
        self._size_pages(steps)
        table = self.step_table
        work = max(table.size * table.width / _NARROW, 1) * max(table.size / 4, 1)
        short = self._steps_asked * work < _MOST_QUICK_STEPS
        quick = short and not table.monitored and any(m.family.posterior for m in self.members)
        if (self.depth, quick) not in self._pages:
            pages = Pages(table, self._nodes(), self._shape, self.place, quick)
            self._pages[self.depth, quick] = pages
        return self._pages[self.depth, quick]

    def _collect(
        self,
        total: int,
        order: Callable[[Pages, slice], Order],
        generator: np.random.Generator,
        advance: Callable[[int], None],
    ) -> dict[str, np.ndarray]:
        """Run pages side by side. How the paths are shared among them changes no draw."""
        steps = total * self._steps_in_an_order
        self._steps_asked += steps
        pages, devices = self._current_pages(steps), len(self.place.devices)
        pages.wait()
        started = time.perf_counter()
        key = self.place.shared(generator.integers(2**64, dtype=np.uint64))
        # One program keeps one core busy. A mesh must get its programs in one order.
        threads = min(os.cpu_count() or 1, _MOST_THREADS) if devices == 1 else 1
        fewest = int(_FEWEST_CHUNKS * self._shape[1] / self._steps_in_an_order) * (devices == 1)
        even_share = max(-(-total // (threads * devices)), fewest, 1)
        waiting = collections.deque([slice(0, total)])
        collected: dict[str, np.ndarray] = {}
        running: collections.deque[tuple[list[slice], Future[list[Finished]]]] = collections.deque()
        pool, stopped = ThreadPoolExecutor(threads), threading.Event()

        def next_part() -> slice:
            if not waiting:
                return slice(0, 0)
            rest = waiting.popleft()
            stop = min(rest.start + min(self._page_size, even_share), rest.stop)
            if stop < rest.stop:
                waiting.appendleft(slice(stop, rest.stop))
            return slice(rest.start, stop)

        try:
            while waiting or running:
                while waiting and len(running) <= threads:
                    parts = [next_part() for _ in range(devices)]
                    orders = [order(pages, part) for part in parts]
                    running.append((parts, submit(pool, pages.run, key, orders, stopped)))
                parts, future = running.popleft()
                for part, page in zip(parts, future.result(), strict=True):
                    if not (count := part.stop - part.start):
                        continue
                    self._resize(count, page.used)
                    if page.used:
                        self._keep(page, part, total, collected)
                        advance(count)
                    else:  # the same paths again, so that none is dropped for being long
                        waiting.appendleft(part)
        finally:
            stopped.set()
            pool.shutdown(wait=False, cancel_futures=True)
        self.seconds = time.perf_counter() - started
        return collected

    def _resize(self, count: int, used: int) -> None:
        """Learn how many paths a page can hold."""
        chunks, lanes = self._shape
        if not used and count == 1:
            raise OverflowError("A path is longer than a page.")
        if not used:
            self._page_size = min(self._page_size, count // 2)
        elif count >= self._page_size:
            size = int(count * min(_FILL * chunks / used, 1.5))
            self._page_size = min(max(size, 1), chunks * lanes // (2 * self._draws_in_an_order))

    def _keep(
        self, page: Finished, part: slice, total: int, collected: dict[str, np.ndarray]
    ) -> None:
        for name, values in page.ends.items():
            if name == "health":
                counted = values[values[:, 0] > 0]
                self.health.add(counted[:, 1].astype(int), counted[:, 2:])
                continue
            values = values[:, : self.step_table.width] if name in ("t", "posterior") else values
            if name not in collected:
                collected[name] = np.empty((total, *values.shape[1:]), values.dtype)
            collected[name][part] = values[: part.stop - part.start]
