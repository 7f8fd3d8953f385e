"""Programs for one device, or for a mesh in which each device takes a page of its own.

An array is *shared* by all devices, or each has its *own* part, end to end along the first axis.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxintegral._staging.compiling import compiler_options, kept_program
from jaxintegral._staging.lapack import without_deadlock

T = TypeVar("T")
Tree = TypeVar("Tree")  # a pytree of arrays, which keeps its structure wherever it is placed
_SHARED, _OWN = PartitionSpec(), PartitionSpec("pages")


def submit(pool: ThreadPoolExecutor, function: Callable[..., T], *arguments: object) -> Future[T]:
    """Once the main thread has ended, pools take no work, and the caller's thread must do it."""
    try:
        return pool.submit(function, *arguments)
    except RuntimeError:
        done: Future[T] = Future()
    done.set_result(function(*arguments))
    return done


class Program:
    """A function that compiles in the background, while the next is traced."""

    def __init__(self, name: str, lowered: jax.stages.Lowered) -> None:
        self.name, self.outputs = name, lowered.out_info
        pool = ThreadPoolExecutor(1)
        self._compiled = submit(pool, lowered.compile)
        pool.shutdown(wait=False)

    def wait(self) -> None:
        self._compiled.result()

    def __call__(self, *arguments: object) -> Any:
        return self._compiled.result()(*arguments)


class Placement:
    def __init__(self, devices: Sequence[jax.Device]) -> None:
        self.devices = tuple(devices)
        self._mesh = Mesh(np.array(devices), ("pages",)) if len(devices) > 1 else None

    def _sharding(self, spec: PartitionSpec) -> jax.sharding.Sharding:
        if self._mesh is None:  # the one spelling that all our releases of JAX share
            return jax.device_put(np.int32(0), self.devices[0]).sharding
        return NamedSharding(self._mesh, spec)

    def _place(self, tree: Tree, spec: PartitionSpec) -> Tree:
        sharding = self._sharding(spec)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__),
            jax.tree.map(np.asarray, tree),
        )

    def shared(self, tree: Tree) -> Tree:
        if self._mesh is None:
            return jax.device_put(tree, self.devices[0])
        return self._place(tree, _SHARED)

    def per_device(self, trees: Sequence[Tree]) -> Tree:
        """One tree for each device."""
        if self._mesh is None:
            return trees[0]
        return self._place(jax.tree.map(lambda *parts: np.concatenate(parts), *trees), _OWN)

    def read(self, tree: Tree) -> list[Tree]:
        """Each device's part of an output that was gathered."""
        tree, count = jax.tree.map(np.asarray, tree), len(self.devices)
        return [
            jax.tree.map(lambda a, k=k: a.reshape(count, -1, *a.shape[1:])[k], tree)
            for k in range(count)
        ]

    def program(
        self,
        function: Callable[..., object],
        static: tuple[Hashable, ...],
        shared: tuple[object, ...],
        per_device: tuple[object, ...],
        *,
        gathered: bool | tuple[bool, ...] = False,
        updates_last: bool = False,
        quick: bool = False,
    ) -> Program:
        """`function(*static, *shared, *per_device)`, for arguments of these shapes.

        Every process gets all of the outputs that are `gathered`, a prefix of their tree.
        """
        specs = (_SHARED,) * len(shared) + (_OWN,) * len(per_device)
        leaves, structure = jax.tree.flatten((*shared, *per_device))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)

        def describe(spec: PartitionSpec, tree: object) -> object:
            sharding = self._sharding(spec)
            return jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree
            )

        def build() -> Program:
            bound: Any = functools.partial(function, *static)
            bound.__name__ = function.__name__
            if self._mesh is not None:
                bound = jax.shard_map(
                    bound, mesh=self._mesh, in_specs=specs, out_specs=_OWN, check_vma=False
                )
            jit = functools.partial(
                jax.jit,
                out_shardings=jax.tree.map(
                    lambda whole: self._sharding(_SHARED if whole else _OWN), gathered
                ),
                donate_argnums=(len(specs) - 1,) if updates_last else (),
                compiler_options=compiler_options(quick),
            )
            examples = list(map(describe, specs, (*shared, *per_device)))
            lowered = without_deadlock(jit, self.devices[0].platform, bound, *examples).lower(
                *examples
            )
            return Program(function.__name__, lowered)

        key = function, static, structure, shapes, self.devices, quick
        return kept_program(key, build)
