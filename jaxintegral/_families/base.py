"""The one extension point: a family of training posteriors.

A `Family` lives on the host and holds one model's constants. Its `Kernel` is the compiled part: it
is hashable, holds no data, and is shared by models that differ only in constants.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._design.plan import Design
from jaxintegral._families.refitting import DataSet, Refit
from jaxintegral._laws.base import Law, Parameters, Window
from jaxintegral._numerics import variates
from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.collinearity import variance_inflation
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, index_below, split, until_accepted
from jaxintegral._posterior.importance import Posterior
from jaxintegral._reading.model import Model
from jaxintegral._reading.probing import Probe
from jaxintegral._reading.rows import RowClasses
from jaxintegral._reading.structure import Linear, find_linear

C = TypeVar("C")  # a family's record of constants
_WORTH_COMPILING = 2**20  # numbers read; NumPy is through fewer before XLA has compiled


class Sample(NamedTuple):
    """A training sample: responses, and their distinct rows. A row of -1 is absent."""

    y: Numbers
    rows: Numbers

    @property
    def present(self) -> Numbers:
        return self.rows >= 0


class Trained(NamedTuple):
    """A draw from a training posterior. Only a sampler that is not exact fills in the rest."""

    t: Numbers
    log_marginal: Numbers = 0.0  # its negative exponential is unbiased for 1 / mN(z)
    divergent: Numbers = 0.0  # the share of transitions that diverged
    drift: Numbers = 0.0  # has mean zero if the run was long enough
    failed: Numbers = 0.0  # 1 if the posterior could not be located or the run did not move

    def blank_unless(self, worked: Array) -> "Trained":
        """Without a draw if the run did not work, and then without a drift to be averaged."""
        return self._replace(
            t=jnp.where(worked, self.t, jnp.nan),
            log_marginal=jnp.where(worked, self.log_marginal, jnp.nan),
            drift=jnp.where(worked, self.drift, 0.0),
        )


class Unseen(NamedTuple):
    """A training sample whose responses are yet to be drawn, and are independent."""

    laws: Parameters  # of each row, under the model that would simulate it
    rows: Numbers

    @property
    def present(self) -> Numbers:
        return self.rows >= 0


Proposer = Callable[[Array], tuple[Array, Array]]  # from a key to a point and its log weight


@record
class PosteriorPool:
    """Equally weighted points that stand for the default posterior given the data."""

    points: Table
    log_prior: Table
    size: Numbers
    log_marginal: Numbers


@dataclass(frozen=True)
class Kernel(Generic[C]):
    """Pure functions for one lane. `t` is the parameter in the family's working coordinates.

    `c` is one model's record of constants, which only its family reads.

    `log_training_density` and both marginals may leave out one common factor that depends on the
    training sample alone. Kernels that differ only in the three sizes are merged, and their
    constants are padded with zeros.
    """

    width: int  # coordinates of t
    size: int  # most rows of a training sample
    cost: int  # numbers that one evaluation of the likelihood reads
    law: Law

    @property
    def costly(self) -> bool:
        """Whether a draw takes so long that the budget is cut."""
        return False

    @property
    def one_slot_at_a_time(self) -> bool:
        """Whether its constants are too large to gather in each lane."""
        return False

    @property
    def exact(self) -> bool:
        """Whether `train` needs no inner run, and `estimate_log_marginal` exists."""
        return True

    @property
    def averages(self) -> bool:
        """Whether it has `log_averaged_density`."""
        return False

    @property
    def step_cost(self) -> int:
        """The numbers that one lane holds in a step, where they are too many for all at once."""
        return 0

    @property
    def pool_draws(self) -> int:
        """The points of the posterior pool that each training sample reweights."""
        return 8

    @property
    def keeps_proper_priors(self) -> bool:
        """Whether `train` draws the proper sites from their prior as it was written."""
        return False

    @property
    def may_loop(self) -> bool:
        """Whether it runs a user's sampler with a loop, which gives NaN if that does not end."""
        return False

    @property
    def refits(self) -> bool:
        """Whether it has `refitted`."""
        return False

    def refitted(self, c: C, key: Array, data: DataSet, count: int) -> Refit:
        """For other responses, with `count` points for whatever has no closed form."""
        raise NotImplementedError

    def parameters(self, c: C, t: Array, rows: Array) -> Parameters:
        """The parameters of `law` on some distinct rows."""
        raise NotImplementedError

    def row_laws(self, c: C, key: Array, t: Array, rows: Array) -> Parameters:
        """The same, given the fresh effects that `simulate` would draw."""
        return self.parameters(c, t, rows)

    def simulate(
        self, c: C, key: Array, t: Array, rows: Array, window: Window | None = None
    ) -> Array:
        """Responses for some distinct rows, conditional on lying in `window` if there is one."""
        return self.law.simulate(split(key, rows.size), self.parameters(c, t, rows), window)

    def train(self, c: C, key: Array, z: Sample) -> Trained:
        """A draw from the default posterior given z."""
        raise NotImplementedError

    def lengthened(self, c: C) -> C | None:
        """The constants for inner runs of twice the length, if it has any."""
        return None

    def can_restrict(self, c: C, region: Region) -> bool:
        """On the host: whether `train_within` is quick for this region, wherever a sample lies."""
        return False

    def train_within(
        self, c: C, key: Array, z: Sample, region: Region, draws: int
    ) -> tuple[Array, Array]:
        """A draw given z and the region, and an estimate of the region's log posterior mass.

        The negative exponential of that is unbiased. More `draws` make it more precise.
        """

        def propose(key: Array) -> tuple[Array, Array]:
            t = self.train(c, key, z).t
            return t, region.holds(t)

        t, tries = until_accepted(key, propose, draws)
        return t, -jnp.log(tries)

    def can_propose(self, c: C, region: Region) -> bool:
        """On the host: whether it has a `proposer` for this region."""
        return False

    def proposer(self, c: C, z: Sample, region: Region) -> Proposer:
        """Points, mostly within the region, with weights for the training density."""
        raise NotImplementedError

    def log_likelihood(self, c: C, t: Array) -> Array:
        """log f(x | t) for the real data, with every constant."""
        raise NotImplementedError

    def log_training_density(self, c: C, t: Array, z: Sample) -> Array:
        """log f(z | t) + log prior(t)."""
        raise NotImplementedError

    def estimate_training_density(self, c: C, key: Array, t: Array, z: Sample) -> Array:
        """The same, or the logarithm of an unbiased estimate of it."""
        return self.log_training_density(c, t, z)

    def log_pooled_density(self, c: C, key: Array, t: Array, z: Sample) -> Array:
        """That estimate, less the terms of the prior that `Family.log_pooled_prior` leaves out."""
        return self.log_training_density(c, t, z)

    def log_training_marginal(self, c: C, z: Sample) -> Array:
        """log mN(z), the integral of the training density."""
        raise NotImplementedError

    def estimate_log_marginal(self, c: C, key: Array, z: Sample) -> Array:
        """log mN(z), or an estimate of it whose negative exponential is unbiased."""
        return self.log_training_marginal(c, z)

    def for_size(self, size: int) -> "Kernel[C] | None":
        """The kernel for any sample of `size` rows, if mN of such samples has a closed form."""
        return None

    def log_joint_marginal(self, c: C, key: Array, z: Sample) -> Array:
        """log mN(x, z), or the logarithm of an unbiased estimate of it."""
        return self.draw_posterior(c, key, z)[1]

    def draw_posterior(self, c: C, key: Array, z: Sample) -> tuple[Array, Array]:
        """A draw given both x and z, properly weighted by the estimate of log mN(x, z) beside it.

        This default reweights a few draws from a pool that stands for the posterior given x.
        """
        return self._from_pool(c, key, lambda key, t: self.log_pooled_density(c, key, t, z))

    def log_averaged_density(self, c: C, key: Array, t: Array, z: Unseen) -> Array:
        """The log of an unbiased estimate of the mean of the pooled density over mN(z).

        The mean is over the responses. Taken row by row, its variance no longer multiplies up.
        """
        raise NotImplementedError

    def log_unpooled_prior(self, c: C, t: Array) -> Numbers:
        """The terms of the prior that `log_pooled_density` leaves out."""
        return 0.0

    def draw_averaged(self, c: C, key: Array, z: Unseen) -> tuple[Array, Array]:
        """Like `draw_posterior`, weighted by the mean of mN(x, z) / mN(z) over the responses."""
        return self._from_pool(c, key, lambda key, t: self.log_averaged_density(c, key, t, z))

    def _from_pool(
        self, c: C, key: Array, log_density: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        pool: PosteriorPool = c.pool  # type: ignore[attr-defined]
        chosen = index_below(split(fold(key, 0), self.pool_draws), pool.size)
        points, keys = pool.points[chosen], split(fold(key, 2), self.pool_draws)
        terms = jax.vmap(log_density)(keys, points)
        terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms) - pool.log_prior[chosen]
        log_mean = jax.nn.logsumexp(terms) - np.log(self.pool_draws)
        return points[variates.categorical(fold(key, 1), terms)], pool.log_marginal + log_mean


@dataclass(frozen=True)
class Setting:
    """What a family is given to work with."""

    probe: Probe
    distinct: RowClasses  # the distinct rows of the whole comparison
    design: Design | None  # None for a proper model
    effort: int  # the number of points for anything that has no closed form
    generator: np.random.Generator
    tol: float = 0.01
    given_draws: np.ndarray | None = None  # declared points of a user's fit; NaN where it has none

    @functools.cached_property
    def linear(self) -> Linear | None:
        """The law's parameters as linear functions of the sites, if they are."""
        return find_linear(self.probe)

    @property
    def model(self) -> Model:
        return self.probe.model

    @property
    def size(self) -> int:
        return 0 if self.design is None else self.design.scheme.size

    @property
    def points(self) -> int:
        """`effort`, less where the rows are so many that the posterior is nearly normal."""
        affordable = max(2048, 2**28 // self.model.y.size)
        return min(self.effort, 1 << (affordable.bit_length() - 1))

    def on_distinct(self, by_class: np.ndarray) -> np.ndarray:
        """A table over the model's own classes of rows, spread over the distinct rows."""
        if len(by_class) == self.distinct.first.size:
            return by_class
        return by_class[self.probe.classes.of(self.distinct.first)]


@dataclass
class Family:
    """One model with its sampler, and its default posterior given the data."""

    model: Model
    axes: Axes
    kernel: Kernel
    constants: Any  # the kernel's record
    description: str
    posterior: Posterior | None = None  # weighted draws, where there is no closed form
    fitted_as_written: bool = False  # whether those know of censoring and gates
    # Whether the program agrees with the family at some working points, if that can be in doubt.
    holds_at: Callable[[np.ndarray], bool] | None = None

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        """The default prior's log density in working coordinates, at many points."""
        return self.model.log_prior(self.axes.declared(t)) + self.axes.log_slopes(t).sum(axis=-1)

    def log_pooled_prior(self, t: np.ndarray) -> np.ndarray:
        """The same, less any terms that no training sample changes."""
        return self.log_prior(t)

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        """log f(x | t) for the real data, at many points."""
        cost = self.kernel.cost if len(t) * self.kernel.cost > _WORTH_COMPILING else None
        return batched(self.kernel.log_likelihood, self.constants, cost)(t)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Marginal posterior quantiles in working coordinates, as (level, coordinate)."""
        assert self.posterior is not None
        return self.posterior.quantiles(levels)

    def posterior_points(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Equally weighted working points of the default posterior."""
        if self.posterior is not None:
            return generator.permutation(self.posterior.resample(generator, count))
        shape = count, self.kernel.size
        nothing = Sample(np.ones(shape), np.full(shape, -1))
        keys = generator.integers(2**64, size=count, dtype=np.uint64)
        return batched(self.kernel.draw_posterior, self.constants)(keys, nothing)[0]

    @property
    def unrestricted(self) -> "Family":
        return self

    def variance_inflation(self) -> np.ndarray:
        """By working coordinate, its posterior variance over that given all the others."""
        if self.posterior is None:
            return np.ones(self.model.size)
        return variance_inflation(self.posterior.points, self.posterior.weights)

    def adopt(self, posterior: Posterior, generator: np.random.Generator, size: int) -> None:
        """Take weighted draws as the posterior, and give the kernel its pool."""
        self.posterior = posterior
        points = posterior.resample(generator, size)
        tables = Table(points), Table(self.log_pooled_prior(points))
        pool = PosteriorPool(*tables, np.int32(size), posterior.log_marginal)
        self.constants = replace(self.constants, pool=pool)

    def named(
        self, points: np.ndarray, given_data: bool, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Declared draws as {site: array}, with any latent effects drawn to go with them."""
        return self.model.named(points)

    def lengthen_inner_runs(self) -> bool:
        """Double the steps of each inner run, and say whether the family has any."""
        longer = self.kernel.lengthened(self.constants)
        self.constants = longer or self.constants
        return longer is not None

    def why_training_fails(self) -> str:
        """The likely cause and its remedy, should many training posteriors defeat the sampler."""
        return "they may be improper (see `ji.jeffreys` and `ji.TrainingSampler`)"

    def tempered(self, power: float) -> object:
        """The constants for a power of the likelihood, or None if its integral then diverges.

        Only a family whose `posterior` is a closed form has them.
        """
        raise NotImplementedError


class FlatPriorFamily(Family):
    """A family whose prior is flat in the working coordinates."""

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        return np.zeros(len(t))
