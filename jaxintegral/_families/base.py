"""The one extension point: a family of training posteriors.

A `Family` lives on the host and holds one model's constants. Its `Kernel` is the compiled part: it
is hashable, holds no data, and is shared by models that differ only in constants.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._design.plan import Design
from jaxintegral._numerics import variates
from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.collinearity import variance_inflation
from jaxintegral._numerics.laws import Law, Parameters
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, index_below, split
from jaxintegral._posterior.importance import Posterior
from jaxintegral._reading.model import Model
from jaxintegral._reading.probing import Probe
from jaxintegral._reading.rows import RowClasses

C = TypeVar("C")  # a family's record of constants
_POOL_DRAWS = 8


class Sample(NamedTuple):
    """A training sample: responses, and their distinct rows. A row of -1 is absent."""

    y: Any
    rows: Any

    @property
    def present(self) -> Any:
        return self.rows >= 0


class Trained(NamedTuple):
    """A draw from a training posterior. Only a sampler that is not exact fills in the rest."""

    t: Any
    log_marginal: Any = 0.0  # its negative exponential is unbiased for 1 / mN(z)
    divergent: Any = 0.0  # the share of transitions that diverged
    drift: Any = 0.0  # has mean zero if the run was long enough
    failed: Any = 0.0  # 1 if the posterior could not be located or the run did not move


@record
class PosteriorPool:
    """Equally weighted points that stand for the default posterior given the data."""

    points: Table
    log_prior: Table
    size: Numbers
    log_marginal: Numbers


def pool_variance(model: Model, ess: float) -> float:
    """A generous variance for standing a pool of effective size `ess` in for a density.

    An integral prior carries about the information of a training sample, so it changes little
    across a posterior or a box: by less than half its value, and less as the rows grow.
    """
    return min(0.25, 9.0 * model.size / model.y.size) / max(ess, 1.0)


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
    law: Law | None

    exact: ClassVar[bool] = True  # whether `estimate_log_marginal` exists
    costly: ClassVar[bool] = False  # whether a draw takes so long that the budget is cut
    one_slot_at_a_time: ClassVar[bool] = False  # for constants too large to gather in each lane

    @property
    def keeps_proper_priors(self) -> bool:
        """Whether `train` draws the proper sites from their prior as it was written."""
        return False

    @property
    def may_loop(self) -> bool:
        """Whether it runs a user's sampler with a loop, which gives NaN if that does not end."""
        return False

    def parameters(self, c: C, t: Array, rows: Array) -> Parameters:
        """The parameters of `law` on some distinct rows."""
        raise NotImplementedError

    def simulate(self, c: C, key: Array, t: Array, rows: Array, window: Any = None) -> Array:
        """Responses for some distinct rows, conditional on lying in `window` if there is one."""
        assert self.law is not None
        keys, parameters = split(key, rows.size), self.parameters(c, t, rows)
        if window is None:
            return self.law.draw(keys, parameters)
        return self.law.draw_between(keys, parameters, *window)

    def train(self, c: C, key: Array, z: Sample) -> Trained:
        """A draw from the default posterior given z."""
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
        pool: PosteriorPool = c.pool  # type: ignore[attr-defined]
        chosen = index_below(split(fold(key, 0), _POOL_DRAWS), pool.size)
        points = pool.points[chosen]
        terms = jax.vmap(lambda t: self.log_training_density(c, t, z))(points)
        terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms) - pool.log_prior[chosen]
        pick = variates.categorical(fold(key, 1), terms)
        return points[pick], pool.log_marginal + jax.nn.logsumexp(terms) - np.log(_POOL_DRAWS)


@dataclass(frozen=True)
class Setting:
    """What a family is given to work with."""

    probe: Probe
    distinct: RowClasses  # the distinct rows of the whole comparison
    design: Design | None  # None for a proper model
    effort: int  # the number of points for anything that has no closed form
    generator: np.random.Generator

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

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        """The default prior's log density in working coordinates, at many points."""
        return self.model.log_prior(self.axes.declared(t)) + self.axes.log_slopes(t).sum(axis=-1)

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        """log f(x | t) for the real data, at many points."""
        return batched(self.kernel, "log_likelihood", self.constants)(t)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Marginal posterior quantiles in working coordinates, as (level, coordinate)."""
        assert self.posterior is not None
        return self.posterior.quantiles(levels)

    def variance_inflation(self) -> np.ndarray:
        """By working coordinate, its posterior variance over that given all the others."""
        if self.posterior is None:
            return np.ones(self.model.size)
        return variance_inflation(self.posterior.points, self.posterior.weights)

    def adopt(self, posterior: Posterior, generator: np.random.Generator, size: int) -> None:
        """Take weighted draws as the posterior, and give the kernel its pool."""
        self.posterior = posterior
        points = posterior.resample(generator, size)
        tables = Table(points), Table(self.log_prior(points))
        pool = PosteriorPool(*tables, np.int32(size), posterior.log_marginal)
        self.constants = replace(self.constants, pool=pool)

    def named(
        self, points: np.ndarray, given_data: bool, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Declared draws as {site: array}, with any latent effects drawn to go with them."""
        return self.model.named(points)

    def lengthen_inner_runs(self) -> bool:
        """Double the steps of each inner run, and say whether the family has any."""
        return False

    def why_training_fails(self) -> str:
        """The likely cause and its remedy, should many training posteriors defeat the sampler."""
        return "they may be improper (see `ji.jeffreys` and `ji.TrainingSampler`)"

    def tempered(self, power: float) -> Any:
        """The constants for a power of the likelihood, or None if its integral then diverges.

        Only a family whose `posterior` is a closed form has them.
        """
        raise NotImplementedError


class FlatPriorFamily(Family):
    """A family whose prior is flat in the working coordinates."""

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        return np.zeros(len(t))
