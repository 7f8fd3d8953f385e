"""A model's densities and simulator, as pure functions of constants and a flat parameter vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._numerics import linalg
from jaxintegral._numerics.expectation import count_nodes, interval_nodes, root_information
from jaxintegral._numerics.laws import Law, Parameters
from jaxintegral._numerics.streams import as_jax_key, first_accepted, fold, split, uniform
from jaxintegral._staging.staged import Piece, Staged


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
    law: Law | None
    discrete: bool
    pieces: tuple[tuple[str, Staged, int], ...]  # name, function, number of constants
    jeffreys: tuple[int, ...] = ()  # the coordinates that have Jeffreys' prior

    def has(self, name: str) -> bool:
        return any(name == known for known, _, _ in self.pieces)

    def only(self, *names: str) -> "Functions":
        """The same without other pieces, which then play no part in the compilation cache."""
        kept = tuple(piece for piece in self.pieces if piece[0] in names)
        return Functions(self.shapes, self.law, self.discrete, kept, self.jeffreys)

    def call(self, name: str, c: Any, *inputs: Any, rows: Any = None) -> list[Array]:
        function, count = next(piece[1:] for piece in self.pieces if piece[0] == name)
        constants = [c[f"{name}/{index}"] for index in range(count)]
        if rows is None:
            return function(constants, *inputs)
        return function.on_rows(rows, constants, *inputs)

    def sites(self, x: Any) -> list[Any]:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        return [
            x[..., start:stop].reshape(x.shape[:-1] + shape)
            for start, stop, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]

    def parameters(self, c: Any, x: Array, rows: Any = None) -> Parameters:
        """The parameters of a named law on training rows; a scalar stands for every row."""
        assert self.law is not None
        return self.law.in_training(tuple(self.call("parameters", c, *self.sites(x), rows=rows)))

    def _for_row(self, name: str, c: Any, x: Array, row: Array, *extra: Any) -> Array:
        return self.call(name, c, *self.sites(x), *extra, rows=row[None])[0].reshape(())

    def log_prob(self, c: Any, x: Array, y: Array, rows: Array) -> Array:
        """The log density of each of the responses `y` on its row."""
        if self.law is not None:
            return self.law.log_prob(y, self.parameters(c, x, rows))
        return jax.vmap(lambda row, value: self._for_row("log_prob", c, x, row, value))(rows, y)

    def row_log_likelihood(self, c: Any, x: Array) -> Array:
        """The log density of each row of the data."""
        if self.law is None or self.has("row_log_likelihood"):
            return self.call("row_log_likelihood", c, *self.sites(x))[0]
        return self.law.log_prob(c["y"], tuple(self.call("parameters", c, *self.sites(x))))

    def simulate(self, c: Any, key: Array, x: Array, rows: Array, window: Any = None) -> Array:
        """Responses for some rows, conditional on lying in `window` if one is given."""
        keys = split(key, rows.size)
        if self.law is not None:
            parameters = self.parameters(c, x, rows)
            if window is None:
                return self.law.draw(keys, parameters)
            return self.law.draw_between(keys, parameters, *window)

        def draw(key: Array, row: Array) -> Array:
            y = self._for_row("sample", c, x, row, jax.random.key_data(as_jax_key(key)))
            # NumPyro's counts saturate at the largest integer, which is an overflow.
            return jnp.where(self.discrete & (y >= 2.0**31 - 1), jnp.nan, y)

        def draw_between(key: Array, row: Array, low: Array, high: Array) -> Array:
            def propose(key: Array) -> tuple[Array, Array]:
                y = draw(key, row)
                return y, (low <= y) & (y <= high)

            if self.discrete or not (self.has("cdf") and self.has("icdf")):
                return first_accepted(key, propose, skip=jnp.isnan(x).any())
            floor, ceiling = self._support(c, x, row)
            start = jnp.where(low > floor, self._for_row("cdf", c, x, row, low), 0.0)
            stop = jnp.where(high < ceiling, self._for_row("cdf", c, x, row, high), 1.0)
            y = self._for_row("icdf", c, x, row, start + (stop - start) * uniform(fold(key, 0)))
            return jnp.where((low <= y) & (y <= high), y, jnp.nan)

        if window is None:
            return jax.vmap(draw)(keys, rows)
        return jax.vmap(draw_between)(keys, rows, *window)

    def _support(self, c: Any, x: Array, row: Array) -> tuple[Array, Array]:
        floor, ceiling = self.call("support", c, *self.sites(x), rows=row[None])
        return floor.reshape(()), ceiling.reshape(())

    def log_prior(self, c: Any, x: Array, rows: Any = None, counts: Any = None) -> Array:
        """The default prior. Jeffreys' is taken on the given rows, or else on all of them."""
        declared = sum(self.call("prior", c, *self.sites(x)), jnp.zeros(()))
        if not self.jeffreys:
            return declared
        if rows is None:
            rows, counts = c["distinct_rows"], c["distinct_counts"]
        chosen = np.array(self.jeffreys)

        def root(row: Array) -> Array:
            def parameters(part: Array) -> tuple[Array, Array]:
                own = self.parameters(c, x.at[chosen].set(part), row[None])
                stacked = jnp.stack([value.reshape(()) for value in own])
                return stacked, stacked

            def log_prob(part: Array, nodes: Array) -> Array:
                return self.log_prob(c, x.at[chosen].set(part), nodes, jnp.full(nodes.shape, row))

            if self.law is None:
                return root_information(log_prob, x[chosen], *self._nodes(c, x, row))
            jacobian, own = jax.jacfwd(parameters, has_aux=True)(x[chosen])
            return self.law.root_information(tuple(own)) @ jacobian

        return declared + log_root_determinant(jax.vmap(root)(rows), counts)

    def _nodes(self, c: Any, x: Array, row: Array) -> tuple[Array, Array]:
        mean = self._for_row("mean", c, x, row)
        deviation = jnp.sqrt(self._for_row("variance", c, x, row))
        summary = with_moments(mean, deviation, *self._support(c, lax.stop_gradient(x), row))

        def log_density(nodes: Array, x: Array = x) -> Array:
            return self.log_prob(c, x, nodes, jnp.full(nodes.shape, row))

        if self.discrete:
            nodes, width = count_nodes(*summary)
        else:
            nodes, width = interval_nodes(lambda y: log_density(y, lax.stop_gradient(x)), *summary)
        return nodes, width * jnp.exp(log_density(nodes))


def with_moments(mean: Any, deviation: Any, low: Any, high: Any) -> tuple[Array, Array, Any, Any]:
    """Categories have no moments, so their nodes must span the whole support."""
    lacking = jnp.isnan(mean) & jnp.isfinite(high - low)
    return jnp.where(lacking, low, mean), jnp.where(lacking, high - low, deviation), low, high


def log_root_determinant(roots: Array, counts: Array) -> Array:
    """Half the log determinant of the information of rows that each occur `counts` times."""
    stacked = (jnp.sqrt(counts)[:, None, None] * roots).reshape(-1, roots.shape[-1])
    return linalg.log_diagonal(linalg.triangle(stacked))
