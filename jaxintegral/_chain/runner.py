"""Draw from the integral priors of one or more comparisons, on one device or many."""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxintegral._chain.health import Health
from jaxintegral._chain.orderings import backward_paths, forward_sweeps, paths_within
from jaxintegral._chain.scan import run_page, sharded_runner
from jaxintegral._chain.schedule import Packed, Paths, Scheduler
from jaxintegral._chain.step_table import StepTable
from jaxintegral._problem.problem import Problem

CONSTRAINED_DEPTH = 48  # steps after which a chain without anchors counts as stationary
_PAGES_IN_FLIGHT = 2
_FILL = 0.9
_MOST_QUICK_STEPS = 10**6  # of narrow models
_NARROW = 16  # numbers in the design of a sample


def _page_shape(step_table: StepTable, depth: float, platform: str) -> tuple[int, int]:
    """Chunks and lanes. A CPU wants a chunk in its cache; a GPU wants it as wide as can be."""
    layout = step_table.layout
    numbers = layout.size * max(layout.width, 1)
    lanes = 64 if layout.monitored else 512 if numbers <= 16 else 128
    if platform != "cpu":
        lanes *= 64
    # Every level of a path leaves a partly filled chunk for each kind of step.
    kinds = len(layout.sources) * len(layout.schemes) + int(step_table.alone.sum())
    chunks = max(256, 1 << int(np.ceil(np.log2(8 * depth * max(kinds, 1)))))
    return min(chunks, max(2**23 // (lanes * layout.size), int(32 * depth))), lanes


class Chain:
    """The problems must compare the same programs, so that they share their orderings' law."""

    def __init__(
        self, problems: Sequence[Problem], output: str, devices: Sequence[Any], pivots: Any = None
    ) -> None:
        self.members = [member for problem in problems for member in problem.members]
        self.output, self._devices, self._pivots = output, devices, pivots
        self._models, owners = len(problems[0].members), problems[0].owners
        self._steps = 2 * owners + (np.arange(owners.size) >= self._models)  # see `StepTable`
        self._opens = np.array([[bool(m.design), False] for m in self.members]).ravel()
        self._is_anchor = problems[0].is_anchor
        self._steps_asked = 0.0
        self.depth = -1 if self._is_anchor.any() else CONSTRAINED_DEPTH
        self.load()

    def load(self) -> None:
        """Put the members' current constants on the devices, and start the health anew."""
        self.health = Health(len(self.members))
        self.step_table = StepTable(self.members, self.output, self._pivots)
        anchors = np.count_nonzero(self._is_anchor)
        self._length = 1 + (self._is_anchor.size / anchors if anchors else self.depth)
        shape = _page_shape(self.step_table, self._length, self._devices[0].platform)
        self._scheduler = Scheduler(self.step_table, *shape)
        if len(self._devices) == 1:
            self._constants = jax.device_put(self.step_table.constants, self._devices[0])
        else:
            self._mesh = Mesh(np.array(self._devices), ("pages",))
            self._constants = self._place(self.step_table.constants, PartitionSpec())

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self._mesh, spec)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), tree
        )

    def draw(
        self,
        counts: np.ndarray,
        generator: np.random.Generator,
        advance: Callable[[int], Any] = lambda _: None,
        parents: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Independent draws: `counts[s]` for slot s, end to end in the order of the slots.

        `parents` fixes the node before each draw; only models that are trained have one.
        """
        slots = np.repeat(np.arange(counts.size, dtype=np.int32), counts)
        self._steps_asked += slots.size * self._length
        return self._collect(self.pages(slots, generator, parents), advance)

    def _paths(self, slots: np.ndarray, generator: np.random.Generator, parents: Any) -> Paths:
        several = len(self.members) > self._models
        own = slots % self._models if several else slots
        base, steps = 2 * (slots - own), []
        for nodes in backward_paths(own, self._is_anchor, generator, self.depth, parents):
            steps.append(self._steps.take(nodes))
            if several:
                steps[-1] += base
                base = base[~self._is_anchor[nodes]]
        if self.depth >= 0:
            steps[-1] += 1  # a chain without anchors starts from a copy, and forgets it
        ends = np.cumsum([0, *map(len, steps)])
        seeds = [np.arange(*pair, dtype=np.uint32) for pair in itertools.pairwise(ends)]
        return Paths(steps, seeds, self._opens)

    def pages(
        self, slots: np.ndarray, generator: np.random.Generator, parents: np.ndarray | None = None
    ) -> Iterator[Packed]:
        """Pages with one path for each entry of `slots`. Each tells how many the next can hold."""
        chunks, start = self._scheduler.chunks, 0
        count = int(0.65 * chunks * self._scheduler.lanes / self._length)
        while start < slots.size:
            part = slice(start, start + count)
            start += count
            paths = self._paths(slots[part], generator, None if parents is None else parents[part])
            used = 0
            for packed in self._scheduler.pages(paths, generator.integers(2**64, dtype=np.uint64)):
                used += int(np.count_nonzero(packed.page.kinds[:, 2]))
                yield packed
            count = max(int(count * min(_FILL * chunks / used, 1.5)), 1)

    def trajectory(
        self, slot: int, count: int, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """One model's draws in `count` successive sweeps of a single chain, which has anchors."""
        sweeps = forward_sweeps(self._is_anchor.size, count + 1, generator)
        sequence = sweeps.ravel()
        self._steps_asked += count * self._length
        places = np.flatnonzero(sequence == slot)[1:]  # the first sweep only supplies an anchor
        # Paths overlap; a step's seed is its place in the sequence, so they agree where they do.
        levels = paths_within(sequence, places, self._is_anchor)
        paths = Paths([self._steps[sequence[level]] for level in levels], levels, self._opens)
        pages = self._scheduler.pages(paths, generator.integers(2**64, dtype=np.uint64))
        return self._collect(pages, lambda _: None)

    @property
    def _quick(self) -> bool:
        """Whether the run is too short to repay an optimised program.

        Where every posterior has a closed form, the chain is most of a later call's time.
        """
        layout = self.step_table.layout
        short = self._steps_asked * max(layout.size * layout.width / _NARROW, 1) < _MOST_QUICK_STEPS
        return short and not layout.monitored and any(m.family.posterior for m in self.members)

    def _launch(self, batch: list[Packed]) -> Any:
        if len(self._devices) == 1:
            return run_page(
                self.step_table.layout, self._constants, batch[0].page, quick=self._quick
            )
        idle = batch[0].page._replace(kinds=np.zeros_like(batch[0].page.kinds))
        pages = [packed.page for packed in batch] + [idle] * (len(self._devices) - len(batch))
        stacked = self._place(
            jax.tree.map(lambda *parts: np.stack(parts), *pages), PartitionSpec("pages")
        )
        return sharded_runner(self.step_table.layout, self._mesh, self._quick)(
            self._constants, stacked
        )

    def _collect(
        self, pages: Iterator[Packed], advance: Callable[[int], Any]
    ) -> dict[str, np.ndarray]:
        """Run pages while the host packs the next ones, and keep only the ends of the paths."""
        running: collections.deque[Any] = collections.deque()
        found: dict[str, list[np.ndarray]] = collections.defaultdict(list)

        def finish_oldest() -> None:
            batch, outputs = running.popleft()
            outputs = {name: np.asarray(values) for name, values in outputs.items()}
            for number, packed in enumerate(batch):
                own = {k: v[number] if len(self._devices) > 1 else v for k, v in outputs.items()}
                if (health := own.pop("health", None)) is not None:
                    self.health.add(
                        packed.page.slots.ravel()[packed.trained], health[packed.trained]
                    )
                for name, values in own.items():
                    found[name].append(values.take(packed.ends, axis=0))
                advance(packed.ends.size)

        while batch := list(itertools.islice(pages, len(self._devices))):
            running.append((batch, self._launch(batch)))
            if len(running) > _PAGES_IN_FLIGHT:
                finish_oldest()
        while running:
            finish_oldest()
        return {name: np.concatenate(parts) for name, parts in found.items()}
