"""Exact training where the response, or its logarithm, is offset + X beta + sigma e.

The prior is flat in beta and in log sigma, and the errors e have any law that the proper sites
govern. A sample has as many rows as there are improper coordinates, so one simulation of e leaves
linear equations for them. Their solution is a posterior draw if sigma comes out positive, and

    mN(z) = P(sigma is positive) / |det [X, z - offset]|,    or 1 / |det X| with no sigma.

Sets of rows that share no direction of the mean may each have a sigma, and a column of their own in
that determinant.
"""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxintegral._families.base import Proposer, Sample, Trained
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._families.scaled_proposal import ScaledProposal
from jaxintegral._numerics import linalg
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold

_MOST_ATTEMPTS = 1000
_SUCCESSES = 2  # awaited for an estimate of 1 / P, whose relative variance is (1 - P) / this

# What turns errors that give a negative sigma into errors that give a positive one.
Remedy = Literal["negate", "swap", "redraw"]


@record
class PivotalConstants(ProgramConstants):
    table: Table  # by distinct row: offset + X beta at `centre`, then X
    members: Table  # by distinct row, 1 for its sigma
    centre: Numbers  # a point near the data, at which errors are simulated without losing digits
    gains: Numbers  # each log sigma over its working coordinate


@dataclass(frozen=True)
class PivotalKernel(ProgramKernel):
    """The working coordinates are the program's."""

    shifts: tuple[int, ...]  # the coordinates of beta
    scales: tuple[int, ...]  # the coordinate of each sigma
    on_log_scale: bool
    remedy: Remedy
    conditional: bool  # whether the prior of a proper site reads an improper one

    exact = True

    @property
    def keeps_proper_priors(self) -> bool:
        """A redraw favours those proper sites under which sigma tends to come out positive."""
        return not self._redraws

    @property
    def _redraws(self) -> bool:
        return bool(self.scales) and self.remedy == "redraw"

    def _by_scale(self, c: PivotalConstants, z: Sample, terms: Array) -> Array:
        return jnp.sum(c.members[z.rows] * terms[:, None], axis=0)

    def _straight(self, y: Array) -> Array:
        return jnp.log(y) if self.on_log_scale else y

    def _errors(self, c: PivotalConstants, key: Array, rows: Array) -> tuple[Array, Array]:
        """Fresh proper sites beside the centre's improper ones, and sigma e at that point."""
        t = self.with_proper_drawn(c, fold(key, 0), c.centre)
        return t, self._straight(self.simulate(c, fold(key, 1), t, rows)) - c.table[rows][:, 0]

    def _equations(self, c: PivotalConstants, z: Sample) -> tuple[Array, Array]:
        table = c.table[z.rows]
        return self._straight(z.y) - table[:, 0], table[:, 1:]

    def _await(
        self, c: PivotalConstants, key: Array, z: Sample, successes: int
    ) -> tuple[Array, Array, Array]:
        """Attempts until so many give a positive sigma: their number, and the last one's errors."""
        residuals = linalg.least_squares(*self._equations(c, z))[1]

        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, positives, _, _ = state
            t, errors = self._errors(c, fold(key, count), z.rows)
            positive = jnp.all(self._by_scale(c, z, residuals * errors) > 0)
            return count + 1, positives + positive, t, errors

        def unfinished(state: tuple[Array, ...]) -> Array:
            return (state[1] < successes) & (state[0] < _MOST_ATTEMPTS) & solvable

        solvable = jnp.all(self._by_scale(c, z, residuals**2) > 0)
        start: tuple[Array, ...] = jnp.int32(0), jnp.int32(0), c.centre, residuals
        count, positives, t, errors = lax.while_loop(unfinished, attempt, start)
        return count, t, jnp.where(positives == successes, errors, jnp.nan)

    def train(self, c: PivotalConstants, key: Array, z: Sample) -> Trained:
        response, design = self._equations(c, z)
        if self._redraws:
            count, t, errors = self._await(c, key, z, 1)
            key = fold(key, count - 1)
        else:
            t, errors = self._errors(c, key, z.rows)
        if self.scales:
            residuals, members = linalg.least_squares(response, design)[1], c.members[z.rows]
            if self.remedy == "swap":
                errors = jnp.where(jnp.sum(residuals * errors) > 0, errors, errors[::-1])
            # Any stretch that is still negative negates the errors of its rows.
            stretches = self._by_scale(c, z, residuals**2) / self._by_scale(
                c, z, residuals * errors
            )
            t = t.at[np.array(self.scales)].add(jnp.log(jnp.abs(stretches)) / c.gains)
            errors *= jnp.sum(members * stretches, axis=1)
        t = t.at[np.array(self.shifts, int)].add(linalg.least_squares(response - errors, design)[0])
        return Trained(self.with_proper_drawn(c, fold(key, 0), t) if self.conditional else t)

    def can_propose(self, c: PivotalConstants, region: Region) -> bool:
        on_shifts = not np.delete(region.matrix, self.shifts, axis=1).any()
        located = self.law.has_scale and self.law.on_log_scale == self.on_log_scale
        return on_shifts and located and len(self.scales) < 2 and not self.conditional

    def proposer(self, c: PivotalConstants, z: Sample, region: Region) -> Proposer:
        def table_at(t: Array) -> Array:
            location, log_scale = self.parameters(c, t, z.rows)[:2]
            table = jnp.column_stack([self._straight(z.y) - location, c.table[z.rows][:, 1:]])
            return table * jnp.exp(-log_scale).reshape(-1, 1)

        scale = self.scales[0] if self.scales else None
        proposal = ScaledProposal(region, np.array(self.shifts), scale, c.gains.sum(), table_at)

        def propose(key: Array) -> tuple[Array, Array]:
            t = self.with_proper_drawn(c, fold(key, 0), c.centre)
            t, log_density = proposal.draw(fold(key, 1), t, proposal.cut_at(t))
            return t, self.log_training_density(c, t, z) - self.log_proper_prior(c, t) - log_density

        return propose

    def log_training_density(self, c: ProgramConstants, t: Array, z: Sample) -> Array:
        terms = self.functions.log_prob(
            c.program, self.declared(c, t)[0], z.y, c.distinct_rows[z.rows]
        )
        return jnp.sum(terms) + self.log_proper_prior(c, t)

    def log_training_marginal(self, c: PivotalConstants, z: Sample) -> Array:
        """log mN(z), where each sigma has even odds of coming out positive."""
        response, design = self._equations(c, z)
        log_jacobian = -jnp.sum(jnp.log(z.y)) if self.on_log_scale else 0.0
        lower = linalg.triangle(jnp.column_stack([c.members[z.rows] * response[:, None], design]))
        return log_jacobian - linalg.log_diagonal(lower) - jnp.sum(jnp.log(2.0 * jnp.abs(c.gains)))

    def estimate_log_marginal(self, c: PivotalConstants, key: Array, z: Sample) -> Array:
        even = self.log_training_marginal(c, z)
        if not self._redraws:
            return even
        count, _, errors = self._await(c, key, z, _SUCCESSES)
        log_odds = jnp.log(2.0 ** len(self.scales) * _SUCCESSES / count)
        return jnp.where(jnp.isnan(errors[0]), jnp.nan, even + log_odds)

    def for_size(self, size: int) -> "PivotalKernel | None":
        closed = not self._redraws and len(self.scales) < 2  # several need their own rows
        return self if closed and size == self.size == self.width else None
