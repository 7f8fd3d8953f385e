"""Run the stages before the chain on their own, which compiles very little."""

import jax
import numpy as np

from jaxintegral._design.plan import plan_design
from jaxintegral._families.base import Sample, Setting
from jaxintegral._families.choose import recognised_family
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.batches import batched
from jaxintegral._problem.problem import build_problem, read_probes


def probe_of(program, data):
    with jax.enable_x64(True):
        return read_probes({"m": program}, data)[0][0]


def setting_of(program, data, rivals=(), size=None):
    """The rivals only add to the rows that count as distinct."""
    programs = {"m": program} | {f"rival {k}": rival for k, rival in enumerate(rivals)}
    with jax.enable_x64(True):
        (probe, *_), distinct = read_probes(programs, data)
        design = plan_design(probe, distinct, size)
    return Setting(probe, distinct, design, 2**14, np.random.default_rng(0))


def family_of(program, data, size=None):
    """The exact family, or None where NUTS would be used."""
    with jax.enable_x64(True):
        return recognised_family(setting_of(program, data, size=size))


def trained(models, data, y, rows):
    """The first model's family, and a draw for each training sample."""
    generator = np.random.default_rng(1)
    family = build_problem(models, data, Options(), generator).members[0].family
    keys = generator.integers(2**64, size=len(y), dtype=np.uint64)
    found = batched(family.kernel.train, family.constants)(keys, Sample(y, rows))
    return family, found
