"""Forward sweeps beside backward paths, on Section 4: python benchmarks/forward_sweeps.py

The sweeps use the package's own kernels, in a `lax.scan` over lanes that each have their own
ordering. So every step runs every kernel. Their error is the spread between the lanes.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from speed import case, later_call, show

import jaxintegral as ji
from jaxintegral._chain.step_table import StepTable
from jaxintegral._families.base import Sample
from jaxintegral._numerics.slots import pick, select
from jaxintegral._numerics.streams import fold, index_below, split, uniform
from jaxintegral._staging.compiling import compiler_options

DRAWS, LANES, MODELS, WIDTH = 500_000, 512, 3, 2
THREADS = min(os.cpu_count(), 4)


def step(table, sizes, state, visit):
    (t, before), (node, key) = state, visit
    model, kernels = (
        node % MODELS,
        list(enumerate(zip(table.layouts, table.constants, strict=True))),
    )
    rows = jnp.where(np.arange(WIDTH) < pick(sizes, model), 0, -1)

    def own(stacks, slot):
        return select(jax.device_put(stacks.stacks[0]), pick(stacks.places, slot))

    y, drawn, weight = jnp.zeros(WIDTH), jnp.zeros(WIDTH), 0.0
    for number, (layout, c) in kernels:
        kernel, constants = layout.kernel, own(c.kernels, before % MODELS)
        simulated = kernel.simulate(constants, fold(key, 0), t[: kernel.width], rows)
        y = jnp.where(pick(table.kernel_of, before % MODELS) == number, simulated, y)
    for number, (layout, c) in kernels:
        kernel, constants = layout.kernel, own(c.kernels, model)
        z, chosen = Sample(y, rows), pick(table.kernel_of, model) == number
        trained = kernel.train(constants, fold(key, 1), z).t
        copied = layout.samplers[0].draw(own(c.samplers, model), fold(key, 2))
        new = jnp.pad(jnp.where(node < MODELS, trained, copied), (0, WIDTH - kernel.width))
        if table.output == "monte_carlo":
            fit = kernel.log_likelihood(constants, trained)
        else:
            fit = kernel.log_joint_marginal(constants, key, z)
            fit -= kernel.log_training_marginal(constants, z)
        drawn, weight = jnp.where(chosen, new, drawn), jnp.where(chosen, jnp.exp(fit), weight)
    return (drawn, node), jnp.nan_to_num(weight) * (node == np.arange(MODELS))


def lane(table, sizes, key):
    def sweep(state, key):
        places, nodes = uniform(split(fold(key, 0), 2 * MODELS)), np.arange(2 * MODELS)
        order = jnp.argmax(jnp.sum(places[:, None] > places, axis=1)[:, None] == nodes, axis=0)
        other = 1 + index_below(fold(key, 2), nodes.size - 1)
        swapped = order.at[0].set(order[other]).at[other].set(order[0])
        visits = jnp.where(order[0] == state[1], swapped, order), split(fold(key, 1), nodes.size)
        state, weights = jax.lax.scan(functools.partial(step, table, sizes), state, visits)
        return state, weights.sum(axis=0)

    start = jnp.zeros(WIDTH), jnp.int64(MODELS + 1)
    return jax.lax.scan(sweep, start, split(key, 1 + DRAWS // (THREADS * LANES)))[1][1:].mean(
        axis=0
    )


def compare(estimator):
    def by_paths():
        return ji.compare(*case("normal/0.05"), estimator=estimator, num_draws=DRAWS)

    members = (result := by_paths())._engine.problem.members
    sizes = np.array([member.family.kernel.size for member in members])
    lanes = jax.vmap(functools.partial(lane, StepTable(members, estimator), sizes))
    program = jax.jit(lambda key: lanes(split(key, LANES)), compiler_options=compiler_options())

    def by_sweeps():
        with ThreadPoolExecutor(THREADS) as pool:
            keys = np.arange(THREADS, dtype=np.uint64)
            return np.concatenate(list(pool.map(lambda key: np.asarray(program(key)), keys)))

    means = by_sweeps()
    errors = means.std(axis=0) / means.mean(axis=0) / np.sqrt(len(means))
    gaps = np.log(means.mean(axis=0)) - result.log_evidence
    assert np.all(np.abs(gaps) < 5 * np.hypot(errors, result.mcse))
    show(f"{estimator}: sweeps / paths", later_call(by_sweeps), later_call(by_paths))
    print(f"  ratio of their errors: {np.mean(errors / result.mcse):.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare("monte_carlo")
    compare("conditional")
