"""Pack paths into pages of a fixed shape, so that any number of draws compiles once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxintegral._chain.scan import Page
from jaxintegral._chain.step_table import StepTable


@dataclass(frozen=True)
class Paths:
    """Steps by level, as in `backward_paths`, with a seed for each."""

    steps: list[np.ndarray]
    seeds: list[np.ndarray]
    opens: np.ndarray  # for each kind of step, whether it has a parent

    def split(self, count: int) -> tuple["Paths", "Paths"]:
        """The first `count` paths, and the rest."""
        halves: list[tuple[list[np.ndarray], list[np.ndarray]]] = [([], []), ([], [])]
        for steps, seeds in zip(self.steps, self.seeds, strict=True):
            for half, part in zip(halves, (slice(count), slice(count, None)), strict=True):
                if steps[part].size:
                    half[0].append(steps[part])
                    half[1].append(seeds[part])
            count = int(np.count_nonzero(self.opens[steps[:count]]))
        return Paths(*halves[0], self.opens), Paths(*halves[1], self.opens)


@dataclass(frozen=True)
class Packed:
    """A page, and where in it each path ends."""

    page: Page
    ends: np.ndarray
    trained: np.ndarray  # the places of steps that train, without the padding


class Scheduler:
    """Sorts each level's steps by kind, deepest level first, so that parents come first."""

    def __init__(self, step_table: StepTable, chunks: int, lanes: int) -> None:
        self.chunks, self.lanes, self.monitored = chunks, lanes, step_table.layout.monitored
        slot = np.arange(len(step_table.passing)) // 2
        # Steps of a model that must be alone in its chunk form their own kind.
        alone = np.where(step_table.alone[slot], slot, -1)
        table = np.column_stack(
            [np.concatenate([step_table.passing, step_table.ending]), np.tile(alone, 2)]
        )
        self._kinds, codes = np.unique(table, axis=0, return_inverse=True)
        self._schemes = len(step_table.layout.schemes) + 1
        narrow = np.uint8 if len(self._kinds) * self._schemes < 256 else np.uint32
        self._passing, self._ending = (codes.reshape(2, -1) * self._schemes).astype(narrow)
        self._scheme = step_table.scheme[slot].astype(narrow)

    def pages(self, paths: Paths, key: np.uint64) -> Iterator[Packed]:
        """Pages that hold the paths in order. None is dropped for being long."""
        if (packed := self._pack(paths, key)) is not None:
            yield packed
            return
        if paths.steps[0].size == 1:
            raise OverflowError("A path is longer than a page.")
        for half in paths.split(paths.steps[0].size // 2):
            yield from self.pages(half, key)

    def _pack(self, paths: Paths, key: np.uint64) -> Packed | None:
        lanes, capacity = self.lanes, self.chunks * self.lanes
        kinds = np.zeros((self.chunks, 3), np.int32)
        slots, targets, parents = np.zeros((3, capacity), np.int32)
        seeds, trained = np.zeros(capacity, np.uint32), [np.zeros(0, np.int32)]
        opened = [np.flatnonzero(paths.opens[steps]) for steps in paths.steps]
        filled, places = 0, np.zeros(0, np.int32)
        for level in reversed(range(len(paths.steps))):
            steps = paths.steps[level]
            children = paths.steps[level - 1][opened[level - 1]] if level else steps
            codes = self._passing[steps] + self._scheme[children] if level else self._ending[steps]
            own_parents = np.zeros(steps.size, np.int32)
            own_parents[opened[level]] = places
            order = np.argsort(codes, kind="stable")
            counts = np.bincount(codes)
            places, done = np.empty(steps.size, np.int32), 0
            for code in np.flatnonzero(counts):
                chosen = order[done : done + counts[code]]
                done += counts[code]
                last, stop = filled + chosen.size, filled + -(-chosen.size // lanes) * lanes
                if stop > capacity:
                    return None
                source, action, _ = self._kinds[code // self._schemes]
                kinds[filled // lanes : stop // lanes] = source, code % self._schemes, action
                columns = (
                    steps[chosen] >> 1,
                    children[chosen] >> 1,
                    own_parents[chosen],
                    paths.seeds[level][chosen],
                )
                for field, values in zip((slots, targets, parents, seeds), columns, strict=True):
                    field[filled:last] = values
                    field[last:stop] = values[-1]  # spare lanes repeat a step that is valid
                places[chosen] = np.arange(filled, last, dtype=np.int32)
                filled = stop
            if self.monitored:
                trained.append(places[opened[level]])
        fields = (field.reshape(self.chunks, lanes) for field in (slots, targets, parents, seeds))
        return Packed(Page(kinds, *fields, key), places, np.concatenate(trained))  # type: ignore[call-arg]
