"""Laws for the linear predictors of training rows.

A linear constraint on several predictors is met by tilting their guides, as in a saddlepoint
approximation.
"""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._numerics import variates
from jaxintegral._numerics.slots import Numbers


class Guide(Protocol):
    """A normalised law for each row's predictor. It is a pytree."""

    def log_density(self, t: Array) -> Array: ...

    def draw(self, keys: Array) -> Array: ...

    def moments(self) -> tuple[Array, Array]:
        """Roughly the mean and the variance."""

    def tilted(self, tilt: Array) -> Self:
        """The law times exp(tilt * t)."""

    def strain(self, tilt: Array) -> Array:
        """A tilt, as a share of the largest one that leaves a law."""

    def leaks(self) -> Numbers:
        """Whether the density that it stands for has mass beyond its reach."""


def _remainder(x: Array) -> Array:
    """log Gamma(x) less x (log x - 1), whose terms would cancel badly where x is large."""
    shift = jnp.where(x < 4.0, 4.0, 0.0)  # up to where Stirling's series has eight digits
    inverse = 1.0 / (x + shift)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    skipped = jnp.where(x < 4.0, x * (x + 1.0) * (x + 2.0) * (x + 3.0) * inverse**4, 1.0)
    logs = jnp.log(skipped / jnp.sqrt(inverse)) + x * jnp.log(x * inverse) * (x < 4.0)
    return 0.5 * np.log(2 * np.pi) + series - shift - logs


def trigamma(x: Array) -> Array:
    """To eight digits, by six steps of the recurrence and the asymptotic series."""
    far = 1.0 / (x + 6.0)
    series = far * (1 + far * (1 / 2 + far * (1 / 6 - far**2 * (1 / 30 - far**2 / 42))))
    return series + sum(1.0 / (x + k) ** 2 for k in range(6))


def _rough_digamma(x: Array) -> Array:
    return jnp.log(x + 0.5) - 1.0 / x


def _rough_trigamma(x: Array) -> Array:
    return 1.0 / (x + 0.5) + 1.0 / x**2


class GammaGuide(NamedTuple):
    """The logarithm of a gamma variable with shape a and rate b."""

    a: Numbers
    b: Numbers

    def log_density(self, t: Array) -> Array:
        gap = t + jnp.log(self.b) - jnp.log(self.a)
        return self.a * (gap - jnp.expm1(gap)) - _remainder(self.a)

    def draw(self, keys: Array) -> Array:
        return variates.log_gamma(keys, self.a) - jnp.log(self.b)

    def moments(self) -> tuple[Array, Array]:
        return _rough_digamma(self.a) - jnp.log(self.b), _rough_trigamma(self.a)

    def tilted(self, tilt: Array) -> "GammaGuide":
        return GammaGuide(self.a + tilt, self.b)

    def strain(self, tilt: Array) -> Array:
        return -tilt / self.a

    def leaks(self) -> Numbers:
        return False


class BetaGuide(NamedTuple):
    """The logit of a Beta(a, b) variable."""

    a: Numbers
    b: Numbers

    def log_density(self, t: Array) -> Array:
        a, b, shared = self.a, self.b, jnp.log1p(jnp.exp(-jnp.abs(t)))
        first = jnp.log1p(b / a) - shared - jax.nn.relu(-t)
        second = jnp.log1p(a / b) - shared - jax.nn.relu(t)
        return a * first + b * second + _remainder(a + b) - _remainder(a) - _remainder(b)

    def draw(self, keys: Array) -> Array:
        return variates.logit_beta(keys, self.a, self.b)

    def moments(self) -> tuple[Array, Array]:
        mean = _rough_digamma(self.a) - _rough_digamma(self.b)
        return mean, _rough_trigamma(self.a) + _rough_trigamma(self.b)

    def tilted(self, tilt: Array) -> "BetaGuide":
        return BetaGuide(self.a + tilt, self.b - tilt)

    def strain(self, tilt: Array) -> Array:
        return jnp.maximum(-tilt / self.a, tilt / self.b)

    def leaks(self) -> Numbers:
        return False


class Stretched(NamedTuple):
    """centre + scale * u, where u follows another guide."""

    base: Guide
    centre: Numbers
    scale: Numbers

    def log_density(self, t: Array) -> Array:
        return self.base.log_density((t - self.centre) / self.scale) - jnp.log(self.scale)

    def draw(self, keys: Array) -> Array:
        return self.centre + self.scale * self.base.draw(keys)

    def moments(self) -> tuple[Array, Array]:
        mean, variance = self.base.moments()
        return self.centre + self.scale * mean, self.scale**2 * variance

    def tilted(self, tilt: Array) -> "Stretched":
        return self._replace(base=self.base.tilted(tilt * self.scale))

    def strain(self, tilt: Array) -> Array:
        return self.base.strain(tilt * self.scale)

    def leaks(self) -> Numbers:
        return self.base.leaks()


def meeting(guide: Guide, normal: Array, level: Array) -> Guide:
    """The guides, tilted by a few Newton steps so that `normal @ predictors` is near `level`."""

    def step(_: int, guide: Guide) -> Guide:
        mean, variance = guide.moments()
        tilt = normal * (level - jnp.sum(normal * mean)) / jnp.sum(normal**2 * variance)
        return guide.tilted(tilt / jnp.maximum(jnp.max(guide.strain(tilt)) / 0.7, 1.0))

    return jax.lax.fori_loop(0, 2, step, guide)
