"""Group the models of a chain by what they compile to, and stack their constants."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxintegral._chain.scan import KernelConstants, Layout, Stacks
from jaxintegral._chain.schedule import Kinds
from jaxintegral._numerics.slots import Table, lookup, stack
from jaxintegral._problem.problem import Member

_SIZES = ("width", "size", "cost")
_FEWEST_AVERAGED = 10  # rows of a training sample


class _Groups:
    """Static parts that differ at most in their sizes, each merged into one of the largest size."""

    def __init__(self, parts: Sequence[Any], constants: Sequence[object]) -> None:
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
        self.constants = Stacks(stacks, lookup(places))


def _sources_and_actions(
    member: Member, sampler: int, output: str, simulate: str | None
) -> list[tuple[tuple[str, int], str]]:
    """Of a model at the end of a path, of the model elsewhere, and of its copy.

    A step that is never taken repeats another, so that it adds no branch.
    """
    source = "train" if member.design else "prior", 0
    drawn = output in ("monte_carlo", "draws") or not member.exact
    ending = source if drawn else ("none", 0), "finish"
    if simulate is None:
        return [ending] * 3
    return [ending, (source, simulate), (("copy", sampler) if member.copy else source, simulate)]


def _passed_on(members: list[Member]) -> int:
    """The parameters of each row's law, if some model should average over its responses.

    A weight's variance grows exponentially with the rows, and is harmless while they are few.
    """
    model, kernels = members[0].model, [member.family.kernel for member in members]
    if not any(kernel.averages and kernel.size >= _FEWEST_AVERAGED for kernel in kernels):
        return 0
    if any(member.truncates or member.model.law != model.law for member in members):
        return 0
    pieces = (function for name, function, _ in model.functions.pieces if name == "parameters")
    return sum(len(function.output_shapes) for function in pieces)


class StepTable:
    """The layouts and constants of a chain's programs, and the kind of each step that it can take.

    A slot is a model's place in `members`. Step 2 s is model s, and step 2 s + 1 is its copy.
    """

    def __init__(
        self, members: list[Member], output: str, pivots: list[np.ndarray] | None = None
    ) -> None:
        self.monitored = not all(member.exact for member in members)
        # A pool's weight comes with its draw, so one program gives both, and compiles once.
        pooled = self.monitored or all(m.family.posterior for m in members if m.design)
        self.wanted, self.output = output, "draws" if pooled and output == "conditional" else output
        self.parameters = _passed_on(members) if output in ("conditional", "draws") else 0
        kernels = _Groups([m.family.kernel for m in members], [m.family.constants for m in members])
        designs = [member.design for member in members]
        schemes = _Groups([d and d.scheme for d in designs], [d and d.constants for d in designs])
        self.kernels, self.schemes = kernels.merged, schemes.merged
        # By slot: its kernel, and its copy's place among that kernel's samplers, or -1.
        self.kernel_of, self.sampler_of = kernels.group, np.full(len(members), -1)
        self.scheme_constants = schemes.constants
        self.width = max(kernel.width for kernel in self.kernels)
        self.size = max((scheme.size for scheme in self.schemes), default=1)

        self.layouts: list[Layout] = []
        self.constants: list[KernelConstants] = []
        # The kernel, source and action of each model's three steps, and its slot if it must be
        # alone in its chunk.
        self._steps = np.zeros((len(members), 3, 4), np.int32)
        for number in range(len(self.kernels)):
            self._add_kernel(number, members, kernels, pivots)
        distinct, kinds = np.unique(self._steps.reshape(-1, 4), axis=0, return_inverse=True)
        choices = len(self.schemes) + 1
        kinds = kinds.reshape(-1, 3) * choices
        self.kinds = Kinds(
            lookup(np.repeat(kinds[:, 0], 2)),
            lookup(kinds[:, 1:].ravel()),
            lookup(schemes.group + 1),
            lookup([[*kind[:3], scheme] for kind in distinct for scheme in range(choices)]),
        )
        self.kinds_in_a_level = np.unique(kinds[:, 1:]).size * len(self.schemes)

    def _add_kernel(
        self, number: int, members: list[Member], kernels: _Groups, pivots: list[np.ndarray] | None
    ) -> None:
        kernel, slots = self.kernels[number], np.flatnonzero(kernels.group == number).tolist()
        copies = [
            m.copy if k == number else None for m, k in zip(members, kernels.group, strict=True)
        ]
        samplers = _Groups([c and c.sampler for c in copies], [c and c.constants for c in copies])
        truncates = any(members[slot].truncates for slot in slots)
        simulate = ("truncate" if truncates else "simulate") if self.schemes else None
        sources = {("none", 0): 0} if self.output == "draws" else {}
        actions: dict[str, int] = {}
        for slot in slots:
            sampler = int(samplers.group[slot])
            self.sampler_of[slot] = sampler if members[slot].copy else -1
            steps = _sources_and_actions(members[slot], sampler, self.wanted, simulate)
            for role, (source, action) in enumerate(steps):
                self._steps[slot, role] = (
                    number,
                    sources.setdefault(source, len(sources)),
                    actions.setdefault(action, len(actions)),
                    slot if kernel.one_slot_at_a_time else -1,
                )
        self.layouts.append(
            Layout(
                kernel,
                samplers.merged,
                tuple(sources),
                tuple(actions),
                self.output,
                self.parameters,
            )
        )
        windows = None
        if truncates:
            longest = max(len(member.window) for member in members)
            windows = stack([Table(np.resize(m.window, (longest, 2))) for m in members])
        self.constants.append(
            KernelConstants(
                Stacks([kernels.constants.stacks[number]], kernels.constants.places),
                samplers.constants,
                windows,
                None if pivots is None else stack(pivots)[:, : kernel.width],
            )
        )
