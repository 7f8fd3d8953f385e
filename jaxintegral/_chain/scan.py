"""The compiled chain: loops over chunks of lanes that all take the same kind of step.

A step gets a parameter, from an anchor or by training on its parent's sample. It then simulates a
sample for the next model, or ends its path with a weight. The kind of step is one number for the
whole chunk, so `lax.switch` runs one branch only, and lanes still follow independent orderings.
Each kernel has a program of its own, which a change to another model leaves as it is.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._chain.schedule import Page
from jaxintegral._design.schemes import Scheme
from jaxintegral._families.base import Kernel, Sample, Trained, Unseen
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._numerics.slots import Numbers, Table, pick, record, select
from jaxintegral._numerics.streams import fold
from jaxintegral._problem.compact import Pool, TiltedBox

Output = TypeVar("Output")
Store = dict[str, Array]  # what each step of a page leaves, by place


@record
class Stacks:
    """The constants of parts that compile alike, and each model's place in its stack."""

    stacks: list[object]  # records, which only their own parts read
    places: Numbers


@record
class KernelConstants:
    kernels: Stacks
    samplers: Stacks
    windows: Table | None  # the range of the responses that each model can train on
    pivots: Numbers  # where Chib's identity is taken


@dataclass(frozen=True)
class Layout:
    """All that one kernel's program depends on, other than the shapes of its arguments.

    A source is ("train", 0), ("prior", 0), ("copy", sampler) or ("none", 0). An action is
    "simulate", "truncate", which simulates within the next model's window, or "finish".
    """

    kernel: Kernel
    samplers: tuple[TiltedBox | Pool, ...]
    sources: tuple[tuple[str, int], ...]
    actions: tuple[str, ...]
    output: str  # an estimator's name; or "draws", of the prior and of the weighted posterior
    parameters: int  # of each row's law, if weights are averaged over the last responses; else 0


def _widen(values: Array, width: int, fill: int = 0) -> Array:
    return jnp.pad(values, ((0, 0), (0, width - values.shape[1])), constant_values=fill)


def _sample(parent: Store, size: int) -> Sample:
    return Sample(parent["y"][:, :size], parent["rows"][:, :size])


def _lost(z: Sample) -> Array:
    """The lanes whose sample descends from an overflow."""
    return jnp.any(z.present & ~jnp.isfinite(z.y), axis=1)


def _over_lanes(
    stacks: Stacks,
    index: int,
    slots: Array,
    method: Callable[..., Output],
    *arguments: object,
    cost: int = 0,
) -> Output:
    """Apply `method(c, ...)` in each lane, with the constants of the lane's own model."""
    stacked, places = stacks.stacks[index], pick(stacks.places, slots)
    return map_lanes(lambda p, *rest: method(select(stacked, p), *rest), cost, places, *arguments)


@dataclass(frozen=True)
class _Step:
    """The branches of one step, for one chunk."""

    layout: Layout
    constants: KernelConstants
    slots: Array
    targets: Array
    keys: Array

    def _call(self, method: Callable[..., Output], *arguments: object, cost: int = 0) -> Output:
        kernels, cost = self.constants.kernels, cost or self.layout.kernel.step_cost
        if self.layout.kernel.one_slot_at_a_time:
            c = select(kernels.stacks[0], kernels.places[self.slots[0]])
            return map_lanes(functools.partial(method, c), cost, *arguments)
        return _over_lanes(kernels, 0, self.slots, method, *arguments, cost=cost)

    def source(self, kind: str, index: int, parent: Store) -> Trained:
        kernel, keys, zeros = self.layout.kernel, fold(self.keys, 0), jnp.zeros(self.keys.shape)
        if kind == "train":
            z = _sample(parent, kernel.size)
            trained, lost = self._call(kernel.train, keys, z), _lost(z)
            rest = (jnp.where(lost, 0.0, part) for part in trained[1:])
            return Trained(
                _widen(jnp.where(lost[:, None], jnp.nan, trained.t), kernel.width), *rest
            )
        if kind == "copy":
            draw = self.layout.samplers[index].draw
            t = _over_lanes(self.constants.samplers, index, self.slots, draw, keys)
        elif kind == "prior":
            t = self._call(kernel.draw_prior, keys)  # type: ignore[attr-defined]
        else:
            t = zeros[:, None][:, :0]
        return Trained(_widen(t, kernel.width), zeros, zeros, zeros, zeros)

    def action(
        self, kind: str, blank: Store, parent: Store, rows: Array, trained: Trained
    ) -> Store:
        """`parent` left the sample that the step was trained on; `rows` are those of the next."""
        if kind == "finish":
            written = self._finish(parent, trained) | {"y": parent["y"]}
        else:
            written = self._simulate(kind, rows, trained.t)
        return {k: _widen(written.get(k, zeros), zeros.shape[1]) for k, zeros in blank.items()}

    def _simulate(self, kind: str, rows: Array, t: Array) -> Store:
        kernel, keys = self.layout.kernel, fold(self.keys, 2)
        arguments: list[Array | tuple[Array, Array]] = [keys, t, rows]
        if kind == "truncate":
            windows = self.constants.windows
            assert windows is not None
            ends = jax.vmap(lambda slot, lane_rows: select(windows, slot)[lane_rows])(
                self.targets, rows
            )
            arguments.append((ends[..., 0], ends[..., 1]))
        y = self._call(kernel.simulate, *arguments)
        y = jnp.where(jnp.isfinite(t).all(axis=1, keepdims=True), y, jnp.nan)
        written = {"y": jnp.where(rows >= 0, y, 0.0)}
        if self.layout.parameters:
            laws = self._call(kernel.row_laws, keys, t, rows)
            columns = (jnp.broadcast_to(part.reshape(len(rows), -1), rows.shape) for part in laws)
            written["laws"] = jnp.hstack(list(columns))
        return written

    def _finish(self, parent: Store, trained: Trained) -> Store:
        """The log weight, NaN after an overflow, and what else the output asks for."""
        kernel, output, call = self.layout.kernel, self.layout.output, self._call
        keys, z = fold(self.keys, 2), _sample(parent, kernel.size)
        if output == "monte_carlo":
            fit = call(kernel.log_likelihood, trained.t, cost=kernel.cost)
            return {"values": jnp.where(jnp.isfinite(trained.t).all(axis=1), fit, jnp.nan)[:, None]}
        if not kernel.size:  # a proper model, of which only draws are wanted
            return {}
        marginal = trained.log_marginal
        if kernel.exact:
            marginal = call(kernel.estimate_log_marginal, fold(self.keys, 3), z)
        marginal = jnp.where(_lost(z), jnp.nan, marginal)
        if self.layout.parameters and kernel.averages:
            laws = jnp.split(parent["laws"], self.layout.parameters, axis=1)
            unseen = Unseen(tuple(part[:, : kernel.size] for part in laws), z.rows)
            t, weight = call(kernel.draw_averaged, keys, unseen)
            weight = jnp.where(_lost(z), jnp.nan, weight)
        elif output == "draws":
            t, log_joint = call(kernel.draw_posterior, keys, z)
            weight = log_joint - marginal
        else:
            weight = call(kernel.log_joint_marginal, keys, z) - marginal
        if output == "draws":
            return {"values": jnp.stack([weight, marginal], axis=1), "posterior": t}
        if output == "chib":
            pivots = self.constants.pivots[self.slots]
            density = call(kernel.estimate_training_density, fold(self.keys, 4), pivots, z)
            return {"values": jnp.stack([weight, density - marginal], axis=1)}
        return {"values": weight[:, None]}


def draw_rows(
    schemes: tuple[Scheme, ...], size: int, constants: Stacks, key: Array, page: Page
) -> Array:
    """The rows of every sample that a page simulates, which no parameter affects."""

    def draw(index: int, targets: Array, seeds: Array) -> Array:
        keys = fold(fold(key, seeds), 1)
        rows = _over_lanes(constants, index, targets, schemes[index].draw, keys)
        return _widen(rows.astype(jnp.int32), size, -1)

    def take_chunk(_: None, chunk: tuple[Array, ...]) -> tuple[None, Array]:
        branches: list[Callable[[Array, Array], Array]] = [
            lambda targets, _: jnp.zeros((len(targets), size), jnp.int32)
        ]
        branches += [functools.partial(draw, index) for index in range(len(schemes))]
        return None, lax.switch(chunk[0], branches, *chunk[1:])

    rows = lax.scan(take_chunk, None, (page.branches[:, 3], page.targets, page.seeds))[1]
    return rows.reshape(-1, size)


def take_steps(
    layout: Layout,
    constants: KernelConstants,
    key: Array,
    page: Page,
    rows: Array,
    span: Array,
    store: Store,
) -> Store:
    """Run the chunks from `span[0]` up to `span[1]`, which must all be of this kernel."""
    lanes = page.slots.shape[1]
    has_parent = np.array([kind in ("train", "none") for kind, _ in layout.sources])

    def fetch(left: Store, parents: Array) -> Store:
        return {name: pick(values, parents) for name, values in left.items()}

    def zeros(left: Store, _: Array | None = None) -> Store:
        return {name: jnp.zeros_like(values[:lanes]) for name, values in left.items()}

    def take_chunk(number: Array, store: Store) -> Store:
        branches, count, slots, targets, parents, seeds = (pick(part, number) for part in page[:-1])
        trains = pick(has_parent, branches[1])
        left = {name: store[name] for name in ("y", "laws") if name in store} | {"rows": rows}
        parent = lax.cond(trains, fetch, zeros, left, parents)
        step = _Step(layout, constants, slots, targets, fold(key, seeds))
        blank = zeros({name: store[name] for name in store if name not in ("t", "health")})
        sources = [functools.partial(step.source, *kind) for kind in layout.sources]
        actions = [functools.partial(step.action, kind, blank) for kind in layout.actions]
        trained = lax.switch(branches[1], sources, parent)
        next_rows = lax.dynamic_slice_in_dim(rows, number * lanes, lanes)
        written = lax.switch(branches[2], actions, parent, next_rows, trained)
        if "t" in store:
            written["t"] = _widen(trained.t, store["t"].shape[1])
        if "health" in store:
            counted = trains & (jnp.arange(lanes) < count)
            written["health"] = jnp.stack([counted, slots, *trained[2:]], axis=1)
        return {
            name: lax.dynamic_update_slice_in_dim(
                old, written[name], number * lanes, 0, allow_negative_indices=False
            )
            for name, old in store.items()
        }

    return lax.fori_loop(span[0], span[1], take_chunk, store)


def read_ends(output: str, page: Page, rows: Array, store: Store) -> dict[str, Array]:
    """What the last step of each path left."""
    weight, second = pick(store["values"], page.ends).T
    ends = {"weight": weight}
    if output == "chib":
        ends["density"] = second
    if output == "draws":
        ends |= {name: pick(store[name], page.ends) for name in ("t", "posterior", "y")}
        ends |= {"rows": pick(rows, pick(page.parents.ravel(), page.ends)), "log_marginal": second}
    return ends | {name: store[name] for name in store.keys() & {"health"}}
