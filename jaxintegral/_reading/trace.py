"""What one run of a program showed: its values, labelled by their meaning."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.constraints import Constraint

from jaxintegral._laws.base import Law
from jaxintegral._laws.opaque import Opaque
from jaxintegral._numerics.slots import Numbers
from jaxintegral._reading.distributions import Ends
from jaxintegral._reading.hypothesis import Hypothesis
from jaxintegral._reading.responses import Block
from jaxintegral._staging.labelled import Labelled
from jaxintegral._staging.staged import Piece

KEY_WORDS = jax.ShapeDtypeStruct((2,), jnp.uint32)
Key = tuple[Any, ...]  # a kind of value, then a site or a place, as in ("prior", "mu")
Outputs = dict[Key, Numbers]


@dataclass
class Latent:
    """A latent site as the program declared it."""

    name: str
    shape: tuple[int, ...]
    improper: bool
    joint_support: Constraint | None  # the constraint, where it ties elements together
    looped: bool  # whether it is sampled inside `scan` or `cond`
    ends: Ends = (-np.inf, np.inf)  # set once the trace is settled
    unmasked: bool = False  # whether it is declared with `.mask(False)`, and was read with its law
    plated: bool = False  # whether it has an element for each unit of a plate

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Trace:
    """What one run of a program showed."""

    name: str
    latents: list[Latent] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    law: Law = field(default_factory=lambda: Opaque("unread"))
    jeffreys: bool = False
    notes: tuple[str, ...] = ()
    kept: tuple[str, ...] | None = None  # under `default_priors`, the sites that stay as written
    hypothesis: Hypothesis | None = None
    own_laws: list[str] = field(default_factory=list)  # sites with a distribution of the user's
    redundant: int = 0  # under `default_priors`, the elements that were fixed at zero
    with_priors: bool = True  # False where only the rows and the factors will be looked at
    concrete: Outputs = field(default_factory=dict)
    outputs: Labelled[Key] = field(init=False)
    decided: dict[str, Any] = field(default_factory=dict)  # see `Run`

    @property
    def _sites(self) -> list[Key]:
        return [("site", latent.name) for latent in self.latents]

    def piece(self, outputs: Sequence[Key], *extra_inputs: str) -> Piece:
        """The named outputs as a function of the latent sites, then of any extra inputs."""
        return self.outputs.piece(self._sites + [(name,) for name in extra_inputs], outputs)

    def uses(self, outputs: Sequence[Key]) -> list[bool]:
        """For each latent site, whether the named outputs are computed from it."""
        return self.outputs.uses(self._sites, outputs)

    def keys(self, kind: str) -> list[Key]:
        return [key for key in self.outputs if key[0] == kind]

    def deterministic_shapes(self) -> dict[str, tuple[int, ...]]:
        return {key[1]: self.outputs.shape(key) for key in self.keys("deterministic")}

    def fixed(self, key: Key) -> np.ndarray | None:
        """The value of an output, or None if it depends on a latent site."""
        if key in self.concrete:
            return np.asarray(self.concrete[key])
        if any(self.uses([key])):
            return None
        return self.outputs.piece([], [key]).evaluate()[0]
