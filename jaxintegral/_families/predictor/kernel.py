"""What all laws of the rows share. The working coordinates are v, and then the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.base import Kernel, PosteriorPool, Sample
from jaxintegral._laws.base import Parameters, Window
from jaxintegral._laws.links import Link
from jaxintegral._numerics import variates
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import as_jax_key, fold, split
from jaxintegral._predictor.governing import Parts, Priors
from jaxintegral._reading.functions import Functions


@record
class RealRows:
    """The data of a model without effects, as runs of equal training rows."""

    rows: Table  # distinct ones
    runs: Table  # the response and the length of each
    log_constant: Numbers


@record
class PredictorConstants:
    """Tables are by distinct row, and named as in `Predictor` and `Effects`."""

    program: dict[str, Numbers]
    offset: Table
    shape_offset: Table
    shape_gain: Table
    design: Table
    known_design: Table
    elements: Table
    weights: Table
    sources: Table | None  # of a process
    active: Numbers  # the coefficients that are not padding
    base: Numbers  # a value of v
    proposal: dict[str, Numbers]  # for v; each kernel says what it holds
    rounds: Numbers  # of resampling
    data: RealRows | None
    pool: PosteriorPool | None = None  # its log prior is the improper part alone


class RowTables(NamedTuple):
    """The tables on a few rows. An absent row has no design and no effects."""

    offset: Array
    shape_offset: Array
    shape_gain: Array
    design: Array
    known_design: Array
    elements: Array
    weights: Array
    sources: Array | None

    @classmethod
    def of(cls, c: PredictorConstants, rows: Array) -> "RowTables":
        present = (rows >= 0)[:, None]
        return cls(
            c.offset[rows],
            c.shape_offset[rows],
            c.shape_gain[rows],
            c.design[rows] * present,
            c.known_design[rows],
            c.elements[rows],
            c.weights[rows] * present[:, None],
            None if c.sources is None else c.sources[rows],
        )

    def loadings(self, factors: Array) -> Array:
        if self.sources is None:
            return jnp.sum(self.weights * factors, axis=2)
        return self.weights[:, 0] * factors.reshape(-1, self.elements.shape[1])[self.sources]

    def known(self, parts: Parts) -> Array:
        """The predictor without the improper coefficients and the effects."""
        return self.offset + jnp.sum(self.known_design * parts.known, axis=1)

    def mean(self, parts: Parts, beta: Array) -> Array:
        return self.known(parts) + jnp.sum(self.design * beta, axis=1)

    def effects(self, key: Array, factors: Array) -> Numbers:
        """Fresh effects. Each is drawn from its own number, so the rows of a group share it."""
        if not self.elements.size:
            return 0.0
        standard = variates.normal(fold(key, self.elements + 1))
        return jnp.sum(self.loadings(factors) * standard, axis=1)

    def mean_over_effects(
        self, key: Array, factors: Array, log_density: Callable[[Array], Array], mean: Array
    ) -> Array:
        """The log of an unbiased estimate of a density of the predictors, over fresh effects."""
        effects = self.effects(key, factors)
        mirrored = jax.vmap(log_density)(jnp.stack([mean + effects, mean - effects]))
        return jax.nn.logsumexp(mirrored) - np.log(2.0)

    def covariance(self, factors: Array) -> Array:
        loadings = self.loadings(factors)
        shared = self.elements[:, None] == self.elements
        return jnp.sum(shared * loadings[:, None] * loadings, axis=2)


@dataclass(frozen=True)
class PredictorKernel(Kernel[PredictorConstants]):
    """A subclass trains, and gives `log_pooled_density`."""

    link: Link
    functions: Functions
    moving: tuple[int, ...]  # as in `Governing`
    lengths: tuple[int, ...]  # of v, the terms and the factors, which padding must not change
    has_process: bool

    @property
    def step_cost(self) -> int:
        return 16 * self.lengths[2] * self.has_process

    @property
    def keeps_proper_priors(self) -> bool:
        return self.exact

    @property
    def has_effects(self) -> bool:
        return self.lengths[1] > 0

    @property
    def pool_draws(self) -> int:
        return 4 if self.has_effects else 8

    def lengthened(self, c: PredictorConstants) -> PredictorConstants | None:
        return None if self.exact else replace(c, rounds=2 * c.rounds)

    def separate(self, t: Array) -> tuple[Array, Array]:
        return t[: self.lengths[0]], t[self.lengths[0] :]

    def parts(self, c: PredictorConstants, v: Array) -> Parts:
        return Parts(*self.functions.call("parts", c.program, v)) if v.size else Parts(v, v, v)

    def priors(self, c: PredictorConstants, v: Array) -> Priors:
        return Priors(*self.functions.call("priors", c.program, v)) if v.size else Priors(0.0, 0.0)

    def with_proper_drawn(self, c: PredictorConstants, key: Array, v: Array) -> Array:
        words = jax.random.key_data(as_jax_key(key))
        return self.functions.call("draw", c.program, words, v)[0] if v.size else v

    def shapes(self, rows: RowTables, parts: Parts) -> Parameters:
        """The law's parameters, of which the predictor is yet to be set."""
        columns = list(rows.shape_offset.T)
        for number, place in enumerate(self.moving):
            columns[place] += rows.shape_gain[:, place] * parts.shapes[number]
        return tuple(columns)

    def at(self, rows: RowTables, parts: Parts, predictor: Array) -> Parameters:
        return self.law.with_predictor(self.shapes(rows, parts), self.link.parameter(predictor))

    def parameters(self, c: PredictorConstants, t: Array, rows: Array) -> Parameters:
        """With the effects at zero."""
        (v, beta), tables = self.separate(t), RowTables.of(c, rows)
        parts = self.parts(c, v)
        return self.at(tables, parts, tables.mean(parts, beta))

    def row_laws(self, c: PredictorConstants, key: Array, t: Array, rows: Array) -> Parameters:
        (v, beta), tables = self.separate(t), RowTables.of(c, rows)
        parts = self.parts(c, v)
        predictor = tables.mean(parts, beta) + tables.effects(fold(key, 0), parts.factors)
        return self.at(tables, parts, predictor)

    def simulate(
        self, c: PredictorConstants, key: Array, t: Array, rows: Array, window: Window | None = None
    ) -> Array:
        keys = split(fold(key, 1), rows.size)
        return self.law.simulate(keys, self.row_laws(c, key, t, rows), window)

    def log_likelihood(self, c: PredictorConstants, t: Array) -> Array:
        assert c.data is not None
        y, lengths = c.data.runs.whole().T
        terms = self.law.log_prob(y, self.parameters(c, t, c.data.rows.whole()))
        return c.data.log_constant + jnp.sum(jnp.where(lengths > 0, lengths * terms, 0.0))

    def estimate_training_density(
        self, c: PredictorConstants, key: Array, t: Array, z: Sample
    ) -> Array:
        return self.log_pooled_density(c, key, t, z) + self.log_unpooled_prior(c, t)

    def log_unpooled_prior(self, c: PredictorConstants, t: Array) -> Numbers:
        return self.priors(c, self.separate(t)[0]).proper

    def log_training_density(self, c: PredictorConstants, t: Array, z: Sample) -> Array:
        assert not self.has_effects  # so nothing is drawn
        return self.estimate_training_density(c, jnp.asarray(np.uint64(0)), t, z)
