"""The law of the real rows as a function of their predictor: with its link, censoring and gate."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.links import Link

# How a row is censored. Both flags together mean that it lies outside its interval.
EXACT, LEFT, RIGHT = 0, 1, 2


def _log_difference(larger: Array, smaller: Array) -> Array:
    return larger + jnp.log(-jnp.expm1(smaller - larger))


@dataclass(frozen=True)
class AsWritten:
    """Its columns are the response, the law's parameters with the predictor, and two marks.

    A censored row is marked by its flag and the width of its interval, and a gated one by the
    chance of the gate and whether that is a hurdle. Other rows have no marks.
    """

    law: Law
    link: Link
    censored: bool
    gated: bool

    def separate(self, columns: Parameters) -> tuple[Array, Parameters, Parameters]:
        end = len(columns) - 2 * (self.censored or self.gated)
        return columns[0], columns[1:end], columns[end:]

    def log_prob(self, y: Array, parameters: Parameters, marks: Parameters) -> Array:
        law = self.law
        parameters = law.with_predictor(
            parameters, self.link.parameter(parameters[law.predictor_place])
        )
        exact = law.log_prob(y, parameters)
        if self.censored:
            return self._censored(exact, y, parameters, *marks)
        if not self.gated:
            return exact
        gate, hurdle = marks
        log_zero = law.log_prob(0.0 * y, parameters)
        counted = jnp.log1p(-gate) + exact - jnp.log(-jnp.expm1(jnp.where(hurdle, log_zero, -1e3)))
        at_zero = jnp.logaddexp(jnp.log(gate), jnp.where(hurdle, -1e300, counted))
        return jnp.where(y == 0, at_zero, counted)

    def _censored(
        self, exact: Array, y: Array, parameters: Parameters, flag: Array, width: Array
    ) -> Array:
        below_low, above_low = self.law.log_tails(y - width / 2, parameters)
        below_high, above_high = self.law.log_tails(y + width / 2, parameters)
        # In the tail where both masses are small. The other rows must keep finite derivatives.
        upper = above_low < below_high
        larger = jnp.where(upper, above_low, below_high)
        smaller = jnp.where(width > 0, jnp.where(upper, above_high, below_low), larger - 1.0)
        return jnp.select(
            [flag == LEFT, flag == RIGHT, flag != EXACT, width > 0],
            [
                below_high,
                above_low,
                jnp.logaddexp(below_low, above_high),
                _log_difference(larger, smaller),
            ],
            exact,
        )
