"""One model's integrals under its default prior, all with the constant that the program gives it.

A prior that depends on the design is taken on all rows throughout, so that its constant cancels.
"""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from jaxintegral._design.schemes import Scheme
from jaxintegral._families import program
from jaxintegral._families.base import Family, Sample, Setting
from jaxintegral._numerics.batches import batched
from jaxintegral._numerics.slots import select, stack
from jaxintegral._problem.problem import Member, Problem
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.probing import Probe, spanned
from jaxintegral._rivals import closed
from jaxintegral._rivals.observations import ObservationRuns
from jaxintegral._staging.compiling import compiled

if TYPE_CHECKING:
    from jaxintegral._rivals.numeric import Integrator

_FULL_RANK = 1e-8
_ROWS_AT_ONCE = 1024


@compiled(0)
def _draw_rows(scheme: Scheme, stacked: object, keys: Array) -> Array:
    return jax.vmap(functools.partial(scheme.draw, select(stacked)))(keys)


@dataclass(frozen=True)
class _Rows:
    """A program's densities, in the form that `batched` takes."""

    functions: Functions
    cost: int = 0

    def log_prob(self, c: Constants, x: Array, y: Array, rows: Array) -> Array:
        return self.functions.log_prob(c, x, y, rows)


class Marginals:
    """Closed forms where the family has them, and numerical integrals elsewhere."""

    def __init__(self, member: Member, problem: Problem, generator: np.random.Generator) -> None:
        self.family, self.model, self.design = member.family, member.model, member.design
        self.name, self.distinct, self.generator = member.model.name, problem.distinct, generator
        self.size = member.design.scheme.size if member.design else 0

    def _keys(self, count: int) -> np.ndarray:
        return self.generator.integers(2**64, size=count, dtype=np.uint64)

    @functools.cached_property
    def landmarks(self) -> np.ndarray:
        """In working coordinates: a central point of the posterior, a lower and a higher one."""
        posterior = self.family.posterior
        if not self.model.size:
            return np.zeros((3, 0))
        if posterior is not None and any(site.joint_support for site in self.model.sites):
            return self.generator.permutation(posterior.resample(self.generator, 64))[:3]
        return self.family.quantiles(np.array([0.5, 0.16, 0.84]))

    @functools.cached_property
    def observations(self) -> ObservationRuns:
        return ObservationRuns.of(self.model)

    @functools.cached_property
    def dimension(self) -> int:
        """The number of free parameters, of which a simplex has one fewer than it has elements."""
        return sum(
            math.prod(
                biject_to(s.joint_support).inverse_shape(s.shape) if s.joint_support else s.shape
            )
            for s in self.model.sites
        )

    @property
    def _setting(self) -> Setting:
        return Setting(self.probe, self.distinct, self.design, 0, self.generator)

    def as_program(self) -> Family:
        """The model through its own densities, whatever its family."""
        return program.unfitted(self._setting)

    @functools.cached_property
    def probe(self) -> Probe:
        return Probe(self.model)

    @functools.cached_property
    def _integrator(self) -> "Integrator":
        from jaxintegral._rivals.numeric import Integrator  # imports Optax, which is slow

        return Integrator(self._setting, *self.family.axes.declared(self.landmarks[[0, 2]]))

    @functools.cached_property
    def _excess(self) -> float:
        """The logarithm of the family's prior over the program's."""
        if type(self.family).log_prior is Family.log_prior:
            return 0.0
        centre = self.landmarks[:1]
        return float((self.family.log_prior(centre) - Family.log_prior(self.family, centre))[0])

    def is_closed(self, size: int) -> bool:
        return not self.model.size or closed.covers(self.family, size)

    @functools.cached_property
    def whole(self) -> tuple[float, float]:
        """log mN(x) and its error."""
        if (posterior := self.family.posterior) is None:
            return closed.log_tempered(self.family, 1.0) - self._excess, 0.0
        return posterior.log_marginal - self._excess, posterior.error

    def tempered(self, power: float) -> tuple[float, float]:
        """The log integral of the prior times a power of the likelihood, and its error."""
        if not power:  # asked only of proper priors
            return 0.0, 0.0
        if not self.model.size:
            return power * self.whole[0], 0.0
        if closed.is_conjugate(self.family):
            return closed.log_tempered(self.family, power) - self._excess, 0.0
        return self._integrator.log_tempered(power)

    def of(self, z: Sample) -> tuple[np.ndarray, np.ndarray]:
        """log mN of each sample and its error. It is not finite where the posterior is improper."""
        if closed.covers(self.family, z.y.shape[1]):
            logs = closed.log_marginals(self.family, self.landmarks[0], z) - self._excess
            return logs, np.zeros(len(logs))
        return self._integrator.log_marginals(z)

    def identifies(self, rows: np.ndarray) -> np.ndarray:
        """Which sets of distinct rows have scores of full rank in the improper parameters."""
        width, classes = int(self.model.improper.sum()), self.probe.classes
        if not width or classes.first.size == 1:
            return np.sum(rows >= 0, axis=1) >= min(width, self.size)
        slopes = self.probe.slopes[..., self.model.improper]
        slopes = slopes @ spanned(slopes.reshape(-1, width))[0]
        if rows.shape[1] < slopes.shape[2]:
            return np.zeros(len(rows), bool)
        mixtures = np.random.default_rng(0).normal(size=(rows.shape[1], slopes.shape[1]))
        scores = np.einsum("srkw,rk->srw", slopes[classes.of(self.distinct.first[rows])], mixtures)
        singular = np.linalg.svd(scores * (rows >= 0)[..., None], compute_uv=False)
        return singular[:, -1] > _FULL_RANK * singular[:, 0]

    def draw_rows(self, count: int) -> np.ndarray:
        """The distinct rows of training samples, by the model's own design."""
        assert self.design is not None
        stacked = stack([self.design.constants])
        parts = [
            _draw_rows(self.design.scheme, stacked, self._keys(_ROWS_AT_ONCE))
            for _ in range(0, count, _ROWS_AT_ONCE)
        ]
        return np.concatenate(parts)[:count].astype(np.int32)

    def predict(self, rows: np.ndarray) -> tuple[np.ndarray, Sample]:
        """Sites from the default posterior given the data, and their responses on those rows."""
        family, count = self.family, len(rows)
        if family.posterior is None:
            t = closed.draw_posterior(family, self._keys(count))
        else:
            t = self.generator.permutation(family.posterior.resample(self.generator, count))
        y = batched(family.kernel.simulate, family.constants)(self._keys(count), t, rows)
        return family.axes.declared(t), Sample(np.where(rows >= 0, y, y[:, :1]), rows)

    def log_density(self, x: np.ndarray, z: Sample) -> np.ndarray:
        """log f(z | x) for each pair of sites and sample."""
        pieces = "parameters", "log_prob"
        rows = _Rows(self.model.functions.only(*pieces))
        terms = batched(rows.log_prob, self.model.constants_for(*pieces), rows.cost)(
            x, z.y, self.distinct.first[z.rows]
        )
        return np.where(z.present, terms, 0.0).sum(axis=1)
