"""The scale on which a site may be a linear coefficient: its own, or that of its link."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import special

from jaxintegral._numerics.slots import Numbers
from jaxintegral._reading.generic import onto_support
from jaxintegral._reading.priors import Flat, Improper, LogFlat
from jaxintegral._reading.trace import Latent


class Chart:
    """An unbounded site. `xp` is NumPy or JAX's."""

    is_link = False
    longest_step = np.inf  # that leaves a value its digits

    def linear(self, value: np.ndarray) -> np.ndarray:
        return value

    def value(self, linear: Numbers, xp: ModuleType = np) -> Numbers:
        return linear

    def basis(self, latent: Latent) -> np.ndarray:
        """Independent directions on the linear scale, as (element, direction)."""
        return np.eye(latent.size)

    def prior(self, shape: tuple[int, ...], jeffreys: bool) -> dist.Distribution | None:
        """Flat on the linear scale, or else marked for Jeffreys' prior. None if it has no such."""
        return Flat()


class _Log(Chart):
    is_link = True
    longest_step = 100.0

    def linear(self, value: np.ndarray) -> np.ndarray:
        return np.log(value)

    def value(self, linear: Numbers, xp: ModuleType = np) -> Numbers:
        return xp.exp(linear)

    def prior(self, shape: tuple[int, ...], jeffreys: bool) -> dist.Distribution | None:
        return Flat(low=0.0) if jeffreys else LogFlat()


def _flat_in_the_logit(chance: jax.Array) -> jax.Array:
    return -jnp.log(chance) - jnp.log1p(-chance)


class _Logit(Chart):
    is_link = True
    longest_step = 10.0

    def linear(self, value: np.ndarray) -> np.ndarray:
        return special.logit(value)

    def value(self, linear: Numbers, xp: ModuleType = np) -> Numbers:
        return special.expit(linear) if xp is np else jax.nn.sigmoid(linear)

    def prior(self, shape: tuple[int, ...], jeffreys: bool) -> dist.Distribution:
        if jeffreys:
            return Flat(0.0, 1.0)
        return Improper(constraints.unit_interval, _flat_in_the_logit)


class _Simplex(_Log):
    longest_step = 10.0

    def value(self, linear: Numbers, xp: ModuleType = np) -> Numbers:
        return special.softmax(linear, axis=-1) if xp is np else jax.nn.softmax(linear)

    def basis(self, latent: Latent) -> np.ndarray:
        return np.eye(latent.size)[:, np.arange(latent.size) % latent.shape[-1] > 0]

    def prior(self, shape: tuple[int, ...], jeffreys: bool) -> dist.Distribution | None:
        return dist.ImproperUniform(constraints.simplex, (), shape[-1:]) if jeffreys else None


class _ZeroSum(Chart):
    def basis(self, latent: Latent) -> np.ndarray:
        assert latent.joint_support is not None
        free = dist.biject_to(latent.joint_support).inverse_shape(latent.shape)
        units = np.eye(math.prod(free))
        return onto_support(latent.joint_support, units, latent.shape).reshape(len(units), -1).T

    def prior(self, shape: tuple[int, ...], jeffreys: bool) -> None:
        return None


PLAIN = Chart()


def chart_of(latent: Latent) -> Chart | None:
    """None for a site with bounds that no link removes."""
    if isinstance(latent.joint_support, constraints.zero_sum):
        return _ZeroSum()
    if latent.joint_support is not None:
        return _Simplex() if isinstance(latent.joint_support, type(constraints.simplex)) else None
    charts = {(-np.inf, np.inf): PLAIN, (0.0, np.inf): _Log(), (0.0, 1.0): _Logit()}
    low, high = (np.unique(end) for end in latent.ends)
    return charts.get((low[0], high[0])) if low.size == high.size == 1 else None
