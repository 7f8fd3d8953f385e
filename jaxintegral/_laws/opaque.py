"""A law without a name, which is known only through NumPyro's own methods."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxintegral._laws.base import Law, Parameters, ProgramAt
from jaxintegral._numerics.expectation import (
    COUNT_NODES,
    count_nodes,
    interval_nodes,
    root_information,
    with_moments,
)
from jaxintegral._numerics.streams import as_jax_key, first_accepted, fold, uniform


@dataclass(frozen=True)
class Opaque(Law):
    """Its one parameter is the number of the row, and `on_rows` ties it to a program."""

    program: ProgramAt | None = field(default=None, compare=False)
    terms: int = COUNT_NODES  # of a sum over counts

    has_parameters: ClassVar[bool] = False
    predictor_place: ClassVar[int] = 0

    def on_rows(self, program: ProgramAt, rows: Array | None) -> tuple[Law, Parameters]:
        assert rows is not None
        return replace(self, program=program), (rows,)

    def on_support(self, length: float) -> Law:
        return replace(self, terms=int(min(length + 1, COUNT_NODES))) if self.discrete else self

    def _call(self, piece: str, row: Array, *extra: Array) -> list[Array]:
        assert self.program is not None
        return [part.reshape(()) for part in self.program(piece, *extra, rows=row[None])]

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        return jax.vmap(lambda row, value: self._call("log_prob", row, value)[0])(parameters[0], y)

    def _draw_one(self, key: Array, row: Array) -> Array:
        y = self._call("sample", row, jax.random.key_data(as_jax_key(key)))[0]
        # NumPyro's counts saturate at the largest integer, which is an overflow.
        return jnp.where(self.discrete & (y >= 2.0**31 - 1), jnp.nan, y)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        return jax.vmap(self._draw_one)(key, parameters[0])

    def _draw_one_between(self, key: Array, row: Array, low: Array, high: Array) -> Array:
        def propose(key: Array) -> tuple[Array, Array]:
            y = self._draw_one(key, row)
            return y, (low <= y) & (y <= high)

        assert self.program is not None
        if self.discrete or not (self.program.has("cdf") and self.program.has("icdf")):
            return first_accepted(key, propose, skip=self.program.lost)
        floor, ceiling = self._call("support", row)
        start = jnp.where(low > floor, self._call("cdf", row, low)[0], 0.0)
        stop = jnp.where(high < ceiling, self._call("cdf", row, high)[0], 1.0)
        y = self._call("icdf", row, start + (stop - start) * uniform(fold(key, 0)))[0]
        return jnp.where((low <= y) & (y <= high), y, jnp.nan)

    def draw_between(self, key: Array, parameters: Parameters, low: Array, high: Array) -> Array:
        return jax.vmap(self._draw_one_between)(key, parameters[0], low, high)

    def _quadrature(self, row: Array) -> tuple[Array, Array]:
        """Responses that stand for one row's law, and their masses."""
        mean, variance = self._call("mean", row)[0], self._call("variance", row)[0]
        support = lax.stop_gradient(self._call("support", row))
        summary = with_moments(mean, jnp.sqrt(variance), *support)

        def log_density(nodes: Array) -> Array:
            return self.log_prob(nodes, (jnp.full(nodes.shape, row),))

        if self.discrete:
            nodes, width = count_nodes(*summary, self.terms)
        else:
            nodes, width = interval_nodes(lambda y: lax.stop_gradient(log_density(y)), *summary)
        return nodes, width * jnp.exp(log_density(nodes))

    def root_information_about(
        self, row_at: Callable[[Array], tuple[Law, Parameters]], point: Array
    ) -> Array:
        law, (rows,) = row_at(point)
        assert isinstance(law, Opaque)

        def log_prob(point: Array, nodes: Array) -> Array:
            return row_at(point)[0].log_prob(nodes, (jnp.full(nodes.shape, rows[0]),))

        return root_information(log_prob, point, *law._quadrature(rows[0]))


@dataclass(frozen=True)
class OpaqueCounts(Opaque):
    discrete: ClassVar[bool] = True


def opaque(name: str, discrete: bool) -> Law:
    return OpaqueCounts(name) if discrete else Opaque(name)
