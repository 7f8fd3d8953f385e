"""A model's densities and simulator, as pure functions of constants and a flat parameter vector."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._laws.base import Law, Parameters, Window
from jaxintegral._numerics import linalg
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import split
from jaxintegral._staging.staged import Piece, Staged

Constants = Mapping[str, Numbers]


def constants_of(pieces: Mapping[str, Piece]) -> dict[str, np.ndarray]:
    """The constants of named pieces, under the keys at which `Functions` looks for them."""
    return {
        f"{name}/{index}": constant
        for name, piece in pieces.items()
        for index, constant in enumerate(piece.constants)
    }


@dataclass(frozen=True)
class Functions:
    """Hashable, and equal for models that differ only in constants.

    In every method `c` gives the constants by name, `x` is the declared sites laid end to end, and
    `rows` indexes the rows of the data.
    """

    shapes: tuple[tuple[int, ...], ...]
    law: Law
    pieces: tuple[tuple[str, Staged, int], ...]  # name, function, number of constants
    jeffreys: tuple[int, ...] = ()  # the coordinates that have Jeffreys' prior

    @property
    def discrete(self) -> bool:
        return self.law.discrete

    def has(self, name: str) -> bool:
        return any(name == known for known, _, _ in self.pieces)

    def only(self, *names: str) -> "Functions":
        """The same without other pieces, which then play no part in the compilation cache."""
        kept = tuple(piece for piece in self.pieces if piece[0] in names)
        return Functions(self.shapes, self.law, kept, self.jeffreys)

    def call(
        self, name: str, c: Constants, *inputs: Numbers, rows: Numbers | None = None
    ) -> list[Array]:
        function, count = next(piece[1:] for piece in self.pieces if piece[0] == name)
        constants = [c[f"{name}/{index}"] for index in range(count)]
        if rows is None:
            return function(constants, *inputs)
        return function.on_rows(rows, constants, *inputs)

    def sites(self, x: Numbers) -> list[Numbers]:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        return [
            x[..., start:stop].reshape(x.shape[:-1] + shape)
            for start, stop, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]

    def on_rows(self, c: Constants, x: Array, rows: Array | None) -> tuple[Law, Parameters]:
        """The training law of some rows, or of all, and its parameters; a scalar serves all."""
        return self.law.on_rows(_At(self, c, x), rows)

    def parameters(self, c: Constants, x: Array, rows: Array | None = None) -> Parameters:
        return self.on_rows(c, x, rows)[1]

    def log_prob(self, c: Constants, x: Array, y: Array, rows: Array) -> Array:
        """The log density of each of the responses `y` on its row."""
        law, parameters = self.on_rows(c, x, rows)
        return law.log_prob(y, parameters)

    def row_log_likelihood(self, c: Constants, x: Array) -> Array:
        """The log density of each row of the data."""
        if self.has("row_log_likelihood"):
            return self.call("row_log_likelihood", c, *self.sites(x))[0]
        return self.law.log_prob(c["y"], tuple(self.call("parameters", c, *self.sites(x))))

    def simulate(
        self, c: Constants, key: Array, x: Array, rows: Array, window: Window | None = None
    ) -> Array:
        """Responses for some rows, conditional on lying in `window` if one is given."""
        law, parameters = self.on_rows(c, x, rows)
        return law.simulate(split(key, rows.size), parameters, window)

    def log_prior(
        self, c: Constants, x: Array, rows: Array | None = None, counts: Array | None = None
    ) -> Array:
        """The default prior. Jeffreys' is taken on the given rows, or else on all of them."""
        declared = sum(self.call("prior", c, *self.sites(x)), jnp.zeros(()))
        if not self.jeffreys:
            return declared
        if rows is None or counts is None:
            rows, counts = c["distinct_rows"], c["distinct_counts"]
        chosen = np.array(self.jeffreys)

        def root(row: Array) -> Array:
            def row_at(part: Array) -> tuple[Law, Parameters]:
                return self.on_rows(c, x.at[chosen].set(part), row[None])

            return self.law.root_information_about(row_at, x[chosen])

        return declared + log_root_determinant(jax.vmap(root)(rows), counts)


@dataclass(frozen=True)
class _At:
    """A `ProgramAt`."""

    functions: Functions
    constants: Constants
    x: Array

    @property
    def lost(self) -> Array:
        return jnp.isnan(self.x).any()

    def has(self, piece: str) -> bool:
        return self.functions.has(piece)

    def __call__(self, piece: str, *extra: Array, rows: Array | None) -> list[Array]:
        sites = self.functions.sites(self.x)
        return self.functions.call(piece, self.constants, *sites, *extra, rows=rows)


def log_root_determinant(roots: Array, counts: Array) -> Array:
    """Half the log determinant of the information of rows that each occur `counts` times."""
    stacked = (jnp.sqrt(counts)[:, None, None] * roots).reshape(-1, roots.shape[-1])
    return linalg.log_diagonal(linalg.triangle(stacked))
