"""The fits and the copies of a batch of data sets, on the devices."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._chain.runner import Chain
from jaxintegral._chain.scan import KernelConstants, Layout, Stacks
from jaxintegral._evidence.set_up import Roughness, combined_errors
from jaxintegral._families.refitting import DataSet
from jaxintegral._inputs.options import Options
from jaxintegral._many.boxes import copy_on
from jaxintegral._many.template import Template
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._numerics.lattice import even_points
from jaxintegral._numerics.slots import Numbers, lookup, select, stack
from jaxintegral._numerics.streams import fold
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._staging.compiling import compiled

_NUMBERS_IN_A_BATCH, _LARGEST_BATCH, _SMALLEST_BATCH = 2**24, 1024, 8
_LEAST_EFFECTIVE_SHARE = 1 / 8


class _Figures(NamedTuple):
    """What the host reads of a fit."""

    ends: Numbers
    sound: Numbers
    roughness: Roughness


def refit_batch(
    layout: Layout,
    samplers: tuple[int, ...],
    stacked: object,
    like: DataSet,
    cube: Array,
    key: Array,
    y: Array,
    numbers: Array,
) -> tuple[dict[str, object], list[object], _Figures]:
    """For the models of one kernel, each of whose copies has one of the layout's samplers, or -1.

    Every output has a first axis of slots: those models for each data set in turn.
    """
    count, cost = len(cube), 16 * like.distinct.shape[1]
    owners = [np.flatnonzero(np.equal(samplers, k)) for k in range(len(layout.samplers))]

    def one_model(place: Array, key: Array, y: Array) -> tuple[object, list[object], _Figures]:
        data, key = select(like, place)._replace(y=y), fold(key, place)
        fit = layout.kernel.refitted(select(stacked, place), fold(key, 0), data, count)
        copies = [copy_on(sampler, fit, fold(key, 1), cube, cost) for sampler in layout.samplers]
        share = jnp.array([*(share for _, share in copies), 1.0])[jnp.array(samplers)[place]]
        sound = fit.sound & jnp.isfinite(fit.ends).all() & (share > _LEAST_EFFECTIVE_SHARE)
        roughness = Roughness(fit.error, fit.pool_ess, fit.box_ess, share * count)
        return fit.changes, [copy for copy, _ in copies], _Figures(fit.ends, sound, roughness)

    def one_data_set(y: Array, number: Array) -> tuple[object, list[object], _Figures]:
        by_model = jax.vmap(one_model, (0, None, None))
        changes, copies, figures = by_model(jnp.arange(len(samplers)), fold(key, number), y)
        pairs = zip(copies, owners, strict=True)
        return changes, [jax.tree.map(lambda a, k=k: a[k], copy) for copy, k in pairs], figures

    cost_of_all = len(samplers) * layout.kernel.width * (y.shape[1] + count * cost // 16)
    outputs = map_lanes(one_data_set, cost_of_all, y, numbers)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), outputs)


@compiled(0)
def _log_likelihoods(functions: Functions, constants: Constants, y: Array) -> Array:
    def total(y: Array) -> Array:
        return functions.row_log_likelihood({**constants, "y": y}, jnp.zeros(0)).sum()

    return jax.vmap(total)(y)


@dataclass(frozen=True)
class Batch:
    """Arrays are by data set, and then by model."""

    constants: list[KernelConstants]
    sound: np.ndarray
    set_up: np.ndarray  # errors
    known: np.ndarray  # the log evidence of a model without parameters


def _for_each_data_set(stacks: Stacks, groups: np.ndarray, count: int) -> np.ndarray:
    """The places of all slots, in stacks that hold the models of each data set in turn."""
    strides = np.sum(groups[:, None] == groups, axis=1)
    return lookup((np.arange(count)[:, None] * strides + stacks.places[: groups.size]).ravel())


class SetUp:
    def __init__(
        self, template: Template, chain: Chain, options: Options, generator: np.random.Generator
    ) -> None:
        self._template, self._table, self._place = template, chain.step_table, chain.place
        self._members, self._count = template.problem.members, options.effort
        self._levels = np.array([options.alpha / 2, 1.0 - options.alpha / 2])
        self._inputs = {
            number: self._place.shared(self._inputs_of(number, generator))
            for number, kernel in enumerate(self._table.kernels)
            if kernel.refits
        }
        self._first_constants = self._place.shared(self._table.constants)

    def _slots(self, number: int) -> list[int]:
        return np.flatnonzero(self._table.kernel_of == number).tolist()

    def _inputs_of(self, number: int, generator: np.random.Generator) -> tuple[object, ...]:
        distinct, rows = self._template.problem.distinct, np.arange(self._template.y.shape[1])
        like = [
            DataSet(
                np.zeros(0),
                distinct.of(rows),
                np.arange(distinct.first.size),
                np.ones(rows.size) * (1.0 if m.model.trials is None else m.model.trials),
                self._levels,
                m.family.quantiles(self._levels),
            )
            for m in (self._members[slot] for slot in self._slots(number))
        ]
        cube = even_points(self._count, self._table.kernels[number].width, generator)
        key = generator.integers(2**64, dtype=np.uint64)
        return self._table.constants[number].kernels.stacks[0], stack(like), cube, key

    @functools.cached_property
    def size(self) -> int:
        """The data sets in a batch. It is one of a few, since each compiles anew."""
        total, rows = self._template.y.shape
        pools = sum(
            self._count * (m.model.size + 1) * (bool(m.family.posterior) + m.copy.is_pooled)
            for m in self._members
            if m.copy
        )
        pools += sum(self._count * m.model.size for m in self._members if m.family.posterior)
        fitting = 1 << (max(_NUMBERS_IN_A_BATCH // (rows + pools), 1).bit_length() - 1)
        enough = _SMALLEST_BATCH * 4 ** int(np.ceil(np.log(max(total / 8, 1)) / np.log(4)))
        return max(min(fitting, enough, _LARGEST_BATCH), _SMALLEST_BATCH)

    def __call__(self, numbers: np.ndarray) -> Batch:
        devices, table = len(self._place.devices), self._table
        padded = np.resize(numbers, -(-self.size // devices) * devices)
        parts = [(self._template.y[part], part) for part in np.split(padded, devices)]
        own, count = self._place.per_device(parts), padded.size
        programs = {}
        for number, shared in self._inputs.items():
            static = table.layouts[number], tuple(table.sampler_of[self._slots(number)].tolist())
            programs[number] = self._place.program(refit_batch, static, shared, own, gathered=True)
        started = {k: program(*self._inputs[k], *own) for k, program in programs.items()}
        constants, figures = [], {}
        for number, (old, first) in enumerate(
            zip(table.constants, self._first_constants, strict=True)
        ):
            stacks, copies = first.kernels.stacks, first.samplers.stacks
            if number in started:
                changes, copies, of_kernel = started[number]
                stacks = [replace(stacks[0], **changes)]  # type: ignore[type-var]
                slots = self._slots(number)
                of_kernel = jax.tree.map(np.asarray, of_kernel)
                for place, slot in enumerate(slots):
                    rows = np.arange(numbers.size) * len(slots) + place
                    figures[slot] = jax.tree.map(lambda a, rows=rows: a[rows], of_kernel)
            by_copy = np.where(table.kernel_of == number, table.sampler_of, -1)
            places = self._place.shared(
                [
                    _for_each_data_set(old.kernels, table.kernel_of, count),
                    _for_each_data_set(old.samplers, by_copy, count),
                ]
            )
            kernels, samplers = Stacks(stacks, places[0]), Stacks(copies, places[1])
            constants.append(replace(first, kernels=kernels, samplers=samplers))
        return self._judged(constants, figures, self._template.y[padded], numbers.size)

    def _judged(
        self, constants: list[KernelConstants], fits: dict[int, _Figures], y: np.ndarray, count: int
    ) -> Batch:
        known, rough = np.zeros((count, len(self._members))), []
        sound = np.all([np.ones(count, bool), *(fit.sound for fit in fits.values())], axis=0)
        for slot, member in enumerate(self._members):
            model, family = member.model, member.family
            if slot not in fits:
                known[:, slot] = _log_likelihoods(model.functions, model.constants, y)[:count]
                rough.append(Roughness())
                continue
            exact_copy = member.copy is None or np.isinf(member.copy.ess)
            rough.append(
                fits[slot].roughness._replace(**{"copy_ess": np.inf} if exact_copy else {})
            )
            # A program may agree with its family far and wide, yet differ where a posterior lies.
            ends = fits[slot].ends[sound, :, : model.size].reshape(-1, model.size)
            assert family.holds_at is not None
            sound &= not ends.size or family.holds_at(ends)
        errors = [np.broadcast_to(error, count) for error in combined_errors(self._members, rough)]
        return Batch(constants, sound & np.isfinite(known).all(1), np.column_stack(errors), known)
