"""Default marginals that an exact family has in closed form, under the family's own constant."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families.base import Family, Kernel, Sample
from jaxintegral._numerics.batches import batched

_NUDGE = 1e-12


@dataclass(frozen=True)
class _WholeIntegrals:
    """A kernel's integrals with nothing left out."""

    kernel: Kernel

    def log_marginal(self, c: object, t: Array, z: Sample) -> Array:
        """log mN(z) less the log prior at t. Any t restores the factor that the kernel omits."""
        kernel = self.kernel
        terms = kernel.law.log_prob(z.y, kernel.parameters(c, t, z.rows))
        omitted = jnp.sum(jnp.where(z.present, terms, 0.0)) - kernel.log_training_density(c, t, z)
        return kernel.log_training_marginal(c, z) + omitted

    def given_data(self, c: object, key: Array) -> tuple[Array, Array]:
        """A draw from the default posterior, and log mN(x)."""
        return self.kernel.draw_posterior(c, key, Sample(jnp.ones(1), jnp.full(1, -1, "int32")))


def is_conjugate(family: Family) -> bool:
    """Whether any number of rows, and any power of the likelihood, has a closed form."""
    return family.posterior is None


def covers(family: Family, size: int) -> bool:
    """Whether samples of `size` rows have a closed form."""
    return family.kernel.for_size(size) is not None


def _whole(family: Family, size: int) -> _WholeIntegrals:
    kernel = family.kernel.for_size(size)
    assert kernel is not None
    return _WholeIntegrals(kernel)


def draw_posterior(family: Family, keys: np.ndarray) -> np.ndarray:
    return batched(_whole(family, 1).given_data, family.constants, 0)(keys)[0]


def log_tempered(family: Family, power: float) -> float:
    """The log integral of the prior times a power of the likelihood; infinite if it diverges."""
    if (c := family.tempered(power)) is None:
        return np.inf
    return float(batched(_whole(family, 1).given_data, c, 0)(np.zeros(1, np.uint64))[1][0])


def log_marginals(family: Family, centre: np.ndarray, z: Sample) -> np.ndarray:
    """log mN of each sample, and infinity where the model fits it exactly."""
    method = batched(_whole(family, z.y.shape[1]).log_marginal, family.constants, 0)
    points = np.broadcast_to(centre, (len(z.y), centre.size))
    logs = method(points, z)
    if not family.model.functions.discrete:
        # Rounding leaves an exact fit a tiny residual, which a change in the last digits swamps.
        nudges = _NUDGE * np.random.default_rng(0).normal(size=z.y.shape[1])
        reach = np.abs(z.y) + (family.model.floor < 0).any() * np.abs(family.model.y).mean()
        with np.errstate(invalid="ignore"):
            moved = np.abs(method(points, Sample(z.y + nudges * reach, z.rows)) - logs)
        logs = np.where(moved < 1.0, logs, np.inf)
    return logs + family.log_prior(centre[None])[0]
