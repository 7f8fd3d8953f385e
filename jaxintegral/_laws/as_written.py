"""The law of the real rows as a function of their predictor: with its link, censoring and gate."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.links import Link

# How a row is censored. Both flags together mean that it lies outside its interval.
EXACT, LEFT, RIGHT = 0, 1, 2
_NARROW = 1e-6  # a share of a tail below which the midpoint rule is closer than a difference


def log_mass_between(law: Law, parameters: Parameters, low: Array, high: Array) -> Array:
    """To full precision in either tail, and however narrow the interval. The ends are finite."""
    below_low, above_low = law.log_tails(low, parameters)
    below_high, above_high = law.log_tails(high, parameters)
    upper = above_low < below_high  # the tail in which both masses are small
    larger = jnp.where(upper, above_low, below_high)
    gap = jnp.where(upper, above_high, below_low) - larger
    # The branch that is not taken must keep finite derivatives too.
    narrow = gap > -_NARROW
    by_tails = larger + jnp.log(-jnp.expm1(jnp.where(narrow, -1.0, gap)))
    width = jnp.where(high > low, high - low, 1.0)
    return jnp.where(narrow, law.log_prob((low + high) / 2, parameters) + jnp.log(width), by_tails)


def log_censored(
    law: Law, parameters: Parameters, exact: Array, low: Array, high: Array, flag: Array
) -> Array:
    """Each row's log mass by its flag and its bounds, or its `exact` density if those are equal."""
    below_low, above_low = law.log_tails(low, parameters)
    below_high, above_high = law.log_tails(high, parameters)
    outside = jnp.logaddexp(below_low, above_high)
    return jnp.select(
        [flag == LEFT, flag == RIGHT, flag != EXACT, high > low],
        [below_high, above_low, outside, log_mass_between(law, parameters, low, high)],
        exact,
    )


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
            flag, width = marks
            return log_censored(law, parameters, exact, y - width / 2, y + width / 2, flag)
        if not self.gated:
            return exact
        gate, hurdle = marks
        log_zero = law.log_prob(0.0 * y, parameters)
        counted = jnp.log1p(-gate) + exact - jnp.log(-jnp.expm1(jnp.where(hurdle, log_zero, -1e3)))
        at_zero = jnp.logaddexp(jnp.log(gate), jnp.where(hurdle, -1e300, counted))
        return jnp.where(y == 0, at_zero, counted)
