"""Run the stages before the chain on their own, which compiles very little."""

import jax
import numpy as np

from jaxintegral._design.plan import plan_design
from jaxintegral._families.base import Setting
from jaxintegral._families.choose import _exact_family
from jaxintegral._problem import read_probes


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
        return _exact_family(setting_of(program, data, size=size))
