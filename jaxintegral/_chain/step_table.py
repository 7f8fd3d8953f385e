"""Group the models of a chain by what they compile to, and stack their constants."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxintegral._chain.scan import ChainConstants, Layout, Stacks
from jaxintegral._numerics.slots import Table, stack
from jaxintegral._problem.problem import Member

_SIZES = ("width", "size", "cost")


class _Groups:
    """Static parts that differ at most in their sizes, each merged into one of the largest size."""

    def __init__(self, parts: Sequence[Any], constants: Sequence[Any]) -> None:
        self.group, places = np.zeros((2, len(parts)), np.int32)
        members: dict[Hashable, list[int]] = {}
        for slot, part in enumerate(parts):
            if part is not None:
                padded = not getattr(part, "one_slot_at_a_time", False)
                blank = {name: 0 for name in _SIZES if hasattr(part, name) and padded}
                members.setdefault(dataclasses.replace(part, **blank), []).append(slot)
        merged: list[Any] = []
        for number, (key, slots) in enumerate(members.items()):
            self.group[slots], places[slots] = number, np.arange(len(slots))
            sizes = {n: max(getattr(parts[s], n) for s in slots) for n in _SIZES if hasattr(key, n)}
            merged.append(dataclasses.replace(key, **sizes))  # type: ignore[type-var]
        self.merged = tuple(merged)
        stacks = [stack([constants[slot] for slot in slots]) for slots in members.values()]
        self.constants = Stacks(stacks, places)


class StepTable:
    """The layout and constants of a chain, and the kind of each step that it can take.

    A slot is a model's place in `members`. Step 2 s is model s, and step 2 s + 1 is its copy.
    """

    def __init__(self, members: list[Member], output: str, pivots: Any = None) -> None:
        kernels = _Groups([m.family.kernel for m in members], [m.family.constants for m in members])
        # NUTS is so slow to compile that one program gives both the weights and the draws.
        if output in ("conditional", "draws") and not all(member.exact for member in members):
            output = "both"
        copies, designs = [m.copy for m in members], [m.design for m in members]
        samplers = _Groups([c and c.sampler for c in copies], [c and c.constants for c in copies])
        schemes = _Groups([d and d.scheme for d in designs], [d and d.constants for d in designs])
        sources: dict[Any, int] = {("none", 0): 0}
        actions: dict[Any, int] = {}
        truncating = {
            k for k, m in zip(kernels.group.tolist(), members, strict=True) if m.truncates
        }

        def kinds(source: Any, action: Any) -> tuple[int, int]:
            return sources.setdefault(source, len(sources)), actions.setdefault(
                action, len(actions) + 1
            )

        # For each step, its (source, action) in the middle of a path and at the end of one.
        self.passing, self.ending = np.zeros((2, 2 * len(members), 2), np.int32)
        for slot, (member, k) in enumerate(zip(members, kernels.group.tolist(), strict=True)):
            own = "train" if member.design else "prior", k
            simulate = "simulate", k, k in truncating
            if designs.count(None) < len(members):
                self.passing[2 * slot] = kinds(own, simulate)
            if member.copy:
                self.passing[2 * slot + 1] = kinds(("copy", int(samplers.group[slot])), simulate)
            drawn = output in ("monte_carlo", "draws", "both") or not member.exact
            self.ending[2 * slot] = kinds(own if drawn else ("none", 0), ("finish", k, False))
        self.scheme = schemes.group + 1
        self.alone = np.array([m.family.kernel.one_slot_at_a_time for m in members])
        self.layout = Layout(
            kernels.merged, samplers.merged, schemes.merged, tuple(sources), tuple(actions), output
        )
        windows = None
        if truncating:
            longest = max(len(member.window) for member in members)
            windows = stack([Table(np.resize(m.window, (longest, 2))) for m in members])
        self.constants = ChainConstants(
            kernels.constants,
            samplers.constants,
            schemes.constants,
            windows,
            None if pivots is None else stack(pivots),
        )
