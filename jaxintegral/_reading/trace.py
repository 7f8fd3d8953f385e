"""What one run of a program showed: a jaxpr, with its variables sorted by their meaning."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxintegral._reading.responses import Block
from jaxintegral._staging.staged import Piece, ancestry, cut

KEY_WORDS = jax.ShapeDtypeStruct((2,), jnp.uint32)


@dataclass
class Latent:
    """A latent site as the program declared it."""

    name: str
    shape: tuple[int, ...]
    improper: bool
    joint_support: Any  # the constraint, where it ties elements together
    looped: bool  # whether it is sampled inside `scan` or `cond`
    ends: tuple[Any, Any] = (-np.inf, np.inf)  # set once the trace is settled

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Trace:
    """What one run of a program showed. `outputs` holds jaxpr variables, by meaning."""

    name: str
    latents: list[Latent] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    law: Any = None
    jeffreys: bool = False
    notes: tuple[str, ...] = ()
    with_priors: bool = True  # False where only the rows and the factors will be looked at
    concrete: dict[Any, Any] = field(default_factory=dict)
    outputs: dict[Any, Any] = field(default_factory=dict)
    closed: Any = None
    decided: dict[str, Any] = field(default_factory=dict)  # see `Run`

    def piece(self, outputs: Sequence[Any], *extra_inputs: str) -> Piece:
        """The named outputs as a function of the latent sites, then of any extra inputs."""
        inputs = [("site", latent.name) for latent in self.latents] + list(extra_inputs)
        return cut(self.closed, *([self.outputs[k] for k in keys] for keys in (inputs, outputs)))

    def uses(self, outputs: Sequence[Any]) -> list[bool]:
        """For each latent site, whether the named outputs are computed from it."""
        sites = [self.outputs["site", latent.name] for latent in self.latents]
        needed = ancestry(self.closed, sites, [self.outputs[key] for key in outputs])[1]
        return [site in needed for site in sites]

    def keys(self, kind: str) -> list[Any]:
        return [key for key in self.outputs if key[0] == kind]

    def deterministic_shapes(self) -> dict[str, tuple[int, ...]]:
        return {key[1]: self.outputs[key].aval.shape for key in self.keys("deterministic")}

    def fixed(self, key: Any) -> np.ndarray | None:
        """The value of an output, or None if it depends on a latent site."""
        if key in self.concrete:
            return np.asarray(self.concrete[key])
        if any(self.uses([key])):
            return None
        return cut(self.closed, [], [self.outputs[key]]).evaluate()[0]
