"""Leapfrog trajectories of many chains, under mixture^(1 - power) * density^power.

On a CPU the host takes the steps, which spares every fit a compilation. Any other device takes
whole trajectories, since a trip to it costs more than a step.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._numerics import batches
from jaxintegral._numerics.slots import Numbers, select
from jaxintegral._posterior.density import Density
from jaxintegral._posterior.proposals import Mixture
from jaxintegral._posterior.target import FreeKernel
from jaxintegral._staging.compiling import compiled

Target = Callable[[Numbers], tuple[Numbers, Numbers]]  # the log density, and its gradient


class Chains(NamedTuple):
    points: Numbers
    momenta: Numbers
    steps: Numbers
    owners: Numbers  # the component whose root is each one's metric


class Ends(NamedTuple):
    points: Numbers
    momenta: Numbers
    before: Numbers  # the log density at each start
    after: Numbers


def _trajectories(
    target: Target,
    times_root: Callable[[Numbers, bool], Numbers],
    chains: Chains,
    repeat: Callable[[Callable[[tuple], tuple], tuple], tuple],
) -> Ends:
    def leap(state: tuple) -> tuple:
        points, momenta, _, force = state
        momenta = momenta + chains.steps / 2 * force
        points = points + chains.steps * times_root(momenta, False)
        values, gradients = target(points)
        force = times_root(gradients, True)
        return points, momenta + chains.steps / 2 * force, values, force

    before, gradients = target(chains.points)
    start = chains.points, chains.momenta, before, times_root(gradients, True)
    points, momenta, after, _ = repeat(leap, start)
    return Ends(points, momenta, before, after)


def _on_the_host(
    density: Density, mixture: Mixture, power: float, leaps: int, chains: Chains
) -> Ends:
    groups = [(chains.owners == k, mixture.components[k].root) for k in np.unique(chains.owners)]

    def target(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = density.with_gradient(points)
        if power == 1.0:
            return values, gradients
        base, slopes = mixture.with_gradient(points)
        return base + power * (values - base), slopes + power * (gradients - slopes)

    def times_root(vectors: np.ndarray, transposed: bool) -> np.ndarray:
        product = np.empty(vectors.shape)
        for members, root in groups:
            product[members] = vectors[members] @ (root if transposed else root.T)
        return product

    def repeat(leap: Callable[[tuple], tuple], state: tuple) -> tuple:
        return functools.reduce(lambda state, _: leap(state), range(leaps), state)

    return _trajectories(target, times_root, chains, repeat)


class _Laws(NamedTuple):
    """The components of a mixture, along the first axis."""

    centre: Numbers
    root: Numbers
    inverse: Numbers
    df: Numbers
    log_height: Numbers  # at the centre, with the component's share

    @classmethod
    def of(cls, mixture: Mixture) -> "_Laws":
        rows = [
            (law.centre, law.root, law.inverse, law.df, law.log_density(law.centre[None])[0])
            for law in mixture.components
        ]
        laws = cls._make(map(np.array, zip(*rows, strict=True)))
        return laws._replace(log_height=laws.log_height + np.log(mixture.shares))

    def log_density(self, t: Array) -> Array:
        squares = jnp.sum(jnp.einsum("kij,kj->ki", self.inverse, t - self.centre) ** 2, axis=1)
        falls = (self.df + t.size) / 2 * jnp.log1p(squares / self.df)
        return jax.nn.logsumexp(self.log_height - falls)


@compiled(0)
def _on_the_device(
    kernel: FreeKernel,
    stacked: object,
    fence: tuple[Array, Array],
    laws: _Laws,
    power: Array,
    leaps: Array,
    chains: Chains,
) -> Ends:
    def log_density(t: Array) -> Array:
        return power * kernel.log_joint(select(stacked), t) + (1.0 - power) * laws.log_density(t)

    def target(points: Array) -> tuple[Array, Array]:
        values, gradients = jax.vmap(jax.value_and_grad(log_density))(points)
        usable = jnp.all((fence[0] < points) & (points < fence[1]), axis=1) & jnp.isfinite(values)
        return jnp.where(usable, values, -jnp.inf), jnp.where(usable[:, None], gradients, jnp.nan)

    def times_root(vectors: Array, transposed: bool) -> Array:
        by_law = jnp.einsum("kji,cj->kci" if transposed else "kij,cj->kci", laws.root, vectors)
        return by_law[chains.owners, np.arange(len(vectors))]

    def repeat(leap: Callable[[tuple], tuple], state: tuple) -> tuple:
        return jax.lax.fori_loop(0, leaps, lambda _, state: leap(state), state)

    return _trajectories(target, times_root, chains, repeat)


def leapfrog(density: Density, mixture: Mixture, power: float, leaps: int, chains: Chains) -> Ends:
    if batches.widening() == 1:
        return _on_the_host(density, mixture, power, leaps, chains)
    fence = np.asarray(density.low), np.asarray(density.high)
    settings = _Laws.of(mixture), np.float64(power), np.int32(leaps)
    ends = _on_the_device(density.kernel, density.stacked, fence, *settings, chains)
    return jax.tree.map(np.asarray, ends)
