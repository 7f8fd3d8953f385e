"""The compiled chain: one `lax.scan` over chunks of lanes that all take the same kind of step.

A step gets a parameter, from an anchor or by training on its parent's sample. It then simulates a
sample for the next model, or ends its path with a weight. The kind of step is one number for the
whole chunk, so `lax.switch` runs one branch only, and lanes still follow independent orderings.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxintegral._families.base import Kernel, Sample, Trained
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._numerics.compiling import compiled, compiler_options
from jaxintegral._numerics.slots import Numbers, Table, record, select
from jaxintegral._numerics.streams import fold


class Page(NamedTuple):
    """Chunks of steps. A parent is a step of an earlier chunk, numbered across the page."""

    kinds: Any  # (chunk, 3): the source, the scheme and the action
    slots: Any  # (chunk, lane): the model that takes the step
    targets: Any  # the model for which it simulates
    parents: Any
    seeds: Any  # with `key`, fixes each step's randomness
    key: Any


@record
class Stacks:
    """The constants of parts that compile alike, and each model's place in its stack."""

    stacks: list[Any]
    places: Numbers


@record
class ChainConstants:
    kernels: Stacks
    samplers: Stacks
    schemes: Stacks
    windows: Table | None  # the range of the responses that each model can train on
    pivots: Numbers  # where Chib's identity is taken


@dataclass(frozen=True)
class Layout:
    """All that the compiled chain depends on, other than the shapes of its constants.

    A source is ("train", kernel), ("prior", kernel), ("copy", sampler) or ("none", 0). An action is
    ("simulate", kernel, whether it truncates) or ("finish", kernel, False).
    """

    kernels: tuple[Kernel, ...]
    samplers: tuple[Any, ...]
    schemes: tuple[Any, ...]
    sources: tuple[tuple[str, int], ...]
    actions: tuple[tuple[str, int, bool], ...]
    output: str  # an estimator's name, "draws", or "both" draws and conditional weights

    @property
    def width(self) -> int:
        return max(kernel.width for kernel in self.kernels)

    @property
    def size(self) -> int:
        return max((scheme.size for scheme in self.schemes), default=1)

    @property
    def monitored(self) -> bool:
        return any(kind == "train" and not self.kernels[k].exact for kind, k in self.sources)

    @property
    def weighs(self) -> bool:
        return self.output != "draws"

    @property
    def keeps_draws(self) -> bool:
        return self.output in ("draws", "both")


def _widen(values: Array, width: int, fill: Any = 0) -> Array:
    return jnp.pad(values, ((0, 0), (0, width - values.shape[1])), constant_values=fill)


def _cut(z: Sample, size: int) -> Sample:
    return Sample(z.y[:, :size], z.rows[:, :size])


def _lost(z: Sample) -> Array:
    """The lanes whose sample descends from an overflow."""
    return jnp.any(z.present & ~jnp.isfinite(z.y), axis=1)


class _Step:
    """The branches of one step, for one chunk."""

    def __init__(
        self, layout: Layout, constants: ChainConstants, slots: Array, targets: Array, keys: Array
    ):
        self.layout, self.constants = layout, constants
        self.slots, self.targets, self.keys = slots, targets, keys

    def _over_lanes(
        self, group: str, index: int, method: Callable[..., Any], *arguments: Any, cost: int = 0
    ) -> Any:
        """Apply `method(c, ...)` in each lane, with the constants of the lane's own model."""
        stacked = getattr(self.constants, group).stacks[index]
        places = getattr(self.constants, group).places[
            self.targets if group == "schemes" else self.slots
        ]
        if group == "kernels" and self.layout.kernels[index].one_slot_at_a_time:
            return map_lanes(
                functools.partial(method, select(stacked, places[0])), cost, *arguments
            )
        return map_lanes(
            lambda p, *rest: method(select(stacked, p), *rest), cost, places, *arguments
        )

    def source(self, kind: str, index: int, z: Sample) -> Trained:
        layout, keys, zeros = self.layout, fold(self.keys, 0), jnp.zeros(self.keys.shape)
        if kind == "train":
            kernel = layout.kernels[index]
            found = self._over_lanes("kernels", index, kernel.train, keys, _cut(z, kernel.size))
            lost = _lost(z)
            rest = (jnp.where(lost, 0.0, part) for part in found[1:])
            return Trained(_widen(jnp.where(lost[:, None], jnp.nan, found.t), layout.width), *rest)
        if kind == "copy":
            t = self._over_lanes("samplers", index, layout.samplers[index].draw, keys)
        elif kind == "prior":
            t = self._over_lanes("kernels", index, layout.kernels[index].draw_prior, keys)  # type: ignore[attr-defined]
        else:
            t = zeros[:, None][:, :0]
        return Trained(_widen(t, layout.width), zeros, zeros, zeros, zeros)

    def rows(self, index: int | None, z: Sample) -> Array:
        if index is None:
            return z.rows
        drawn = self._over_lanes(
            "schemes", index, self.layout.schemes[index].draw, fold(self.keys, 1)
        )
        return _widen(drawn.astype(jnp.int32), self.layout.size, -1)

    def action(self, kind: str, index: int, truncates: bool, z: Sample, trained: Trained) -> Any:
        kernel, keys = self.layout.kernels[index], fold(self.keys, 2)
        t = trained.t[:, : kernel.width]
        if kind == "finish":
            return z.y, jnp.stack(self._finish(index, keys, t, _cut(z, kernel.size), trained))
        arguments = [keys, t, z.rows]
        if truncates:
            windows = self.constants.windows
            assert windows is not None
            ends = jax.vmap(lambda slot, rows: select(windows, slot)[rows])(self.targets, z.rows)
            arguments.append((ends[..., 0], ends[..., 1]))
        y = self._over_lanes("kernels", index, kernel.simulate, *arguments)
        y = jnp.where(jnp.isfinite(t).all(axis=1, keepdims=True), y, jnp.nan)
        return jnp.where(z.present, y, 0.0), jnp.zeros((2, len(keys)))

    def _finish(
        self, index: int, keys: Array, t: Array, z: Sample, trained: Trained
    ) -> list[Array]:
        """The log weight, NaN after an overflow, and a second value that depends on the output."""
        kernel, output = self.layout.kernels[index], self.layout.output
        zeros = jnp.zeros(keys.shape)

        def call(method: Any, *arguments: Any, cost: int = 0) -> Array:
            return self._over_lanes("kernels", index, method, *arguments, cost=cost)

        if output == "monte_carlo":
            fit = call(kernel.log_likelihood, t, cost=kernel.cost)
            return [jnp.where(jnp.isfinite(t).all(axis=1), fit, jnp.nan), zeros]
        if not kernel.size:  # a proper model, of which only draws are wanted
            return [zeros, zeros]
        marginal = trained.log_marginal
        if kernel.exact:
            marginal = call(kernel.estimate_log_marginal, fold(self.keys, 3), z)
        marginal = jnp.where(_lost(z), jnp.nan, marginal)
        weight = (
            call(kernel.log_joint_marginal, keys, z) - marginal if self.layout.weighs else zeros
        )
        if output == "chib":
            pivots = self.constants.pivots[self.slots, : kernel.width]
            density = call(kernel.estimate_training_density, fold(self.keys, 4), pivots, z)
            return [weight, density - marginal]
        return [weight, marginal if self.layout.keeps_draws else zeros]


def scan_page(layout: Layout, constants: ChainConstants, page: Page) -> dict[str, Array]:
    """Every step's outputs, in the order of the page."""
    chunks, lanes = page.slots.shape
    size, scheme_choices = layout.size, [None, *range(len(layout.schemes))]
    has_parent = np.array([kind in ("train", "none") for kind, _ in layout.sources])

    def blank(count: int) -> Sample:
        return Sample(jnp.zeros((count, size)), jnp.zeros((count, size), jnp.int32))

    def fetch(store: Sample, parents: Array) -> Sample:
        where = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return Sample(*(part.at[parents].get(**where) for part in store))

    def take_step(store: Sample, chunk: Any) -> tuple[Sample, dict[str, Array]]:
        number, (source, scheme, action), slots, targets, parents, seeds = chunk
        needed = jnp.asarray(has_parent)[source] & (action > 0)
        z = lax.cond(needed, fetch, lambda *_: blank(lanes), store, parents)
        step = _Step(layout, constants, slots, targets, fold(page.key, seeds))
        sources = [functools.partial(step.source, *kind) for kind in layout.sources]
        schemes = [functools.partial(step.rows, choice) for choice in scheme_choices]
        actions = [functools.partial(step.action, *kind) for kind in layout.actions]
        trained, rows = lax.switch(source, sources, z), lax.switch(scheme, schemes, z)
        idle = [lambda z, _: (z.y, jnp.zeros((2, lanes)))]
        y, values = lax.switch(action, idle + actions, Sample(z.y, rows), trained)

        outputs = {"weight": values[0]} if layout.weighs else {}
        if layout.output == "chib":
            outputs["density"] = values[1]
        if layout.keeps_draws:
            outputs |= {"t": trained.t, "y": y, "rows": rows, "log_marginal": values[1]}
        if layout.monitored:
            outputs["health"] = jnp.stack(trained[2:], axis=1)
        stored = (
            lax.dynamic_update_slice_in_dim(
                old, new, number * lanes, 0, allow_negative_indices=False
            )
            for old, new in zip(store, (y, rows), strict=True)
        )
        return Sample(*stored), outputs

    outputs = lax.scan(take_step, blank(chunks * lanes), (jnp.arange(chunks), *page[:-1]))[1]
    return {name: part.reshape(chunks * lanes, *part.shape[2:]) for name, part in outputs.items()}


run_page = compiled(0)(scan_page)


@functools.lru_cache(maxsize=32)
def sharded_runner(layout: Layout, mesh: Any, quick: bool) -> Callable[..., Any]:
    """Like `run_page`, for one page on each device of a mesh. Every process gets every result."""

    def run_own(constants: ChainConstants, pages: Page) -> Any:
        outputs = scan_page(layout, constants, jax.tree.map(lambda part: part[0], pages))
        return jax.tree.map(lambda part: part[None], outputs)

    whole, split = PartitionSpec(), PartitionSpec("pages")
    mapped = jax.shard_map(
        run_own, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(
        mapped, out_shardings=NamedSharding(mesh, whole), compiler_options=compiler_options(quick)
    )
