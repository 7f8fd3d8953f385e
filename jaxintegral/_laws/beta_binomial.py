"""Successes in trials that share a chance, which has a beta law."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.binomial import OfTrials
from jaxintegral._laws.exponential_family import log_chances
from jaxintegral._laws.guides import BetaGuide, Guide
from jaxintegral._laws.links import LOGIT, Link
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import Roles, of_probability
from jaxintegral._numerics import variates
from jaxintegral._numerics.gamma_functions import log_gamma_and_slope
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import fold
from jaxintegral._staging.compiling import compiled
from jaxintegral._staging.settings import engine_settings

_LARGEST_PRECISION = 1e9  # beyond it the law is the binomial, and gamma functions lose their digits
_AT_EACH_END = 4  # counts that are always taken singly, since the mass may pile up there
_LEGENDRE = np.polynomial.legendre.leggauss(24)
_NODES = 2 * _AT_EACH_END + _LEGENDRE[0].size
_DEVIATIONS, _VARIANCES = 5.0, 8.0  # of the response's logit; its wide laws have exponential tails
_TRIALS = np.unique(np.round(np.append(np.arange(1.0, 12.0), 12.0 * 1.5 ** np.arange(24))))
_STEP = 0.25
_LOG_PRECISIONS, _LOGITS = np.arange(-7.0, 17.0, _STEP), np.arange(0.0, 14.0, _STEP)


def _shapes(parameters: Parameters) -> tuple[Array, Array]:
    precision = jnp.minimum(parameters[1], _LARGEST_PRECISION)
    return precision * jax.nn.sigmoid(parameters[2]), precision * jax.nn.sigmoid(-parameters[2])


def _worth(parameters: Parameters) -> Array:
    """Of one trial, in independent ones."""
    trials, precision = parameters[0], jnp.minimum(parameters[1], _LARGEST_PRECISION)
    return (precision + 1.0) / (precision + trials)


def _log_ways(shape: Array, count: Array) -> tuple[Array, Array]:
    """log of Gamma(shape + count) / (Gamma(shape) count!), and its slope in the shape."""
    top, top_slope = log_gamma_and_slope(shape + count)
    bottom, bottom_slope = log_gamma_and_slope(shape)
    return top - bottom - log_gamma_and_slope(count + 1.0)[0], top_slope - bottom_slope


def _nodes(parameters: Parameters) -> tuple[Array, Array]:
    """Responses and their widths, along a new last axis.

    A few trials are enumerated. Otherwise the mass is smooth between the ends, and is integrated
    in the logit of the response.
    """
    trials, worth = parameters[0][..., None], (parameters[0] * _worth(parameters))[..., None]
    logit = parameters[2][..., None]
    variance = sum(1.0 / (worth * jax.nn.sigmoid(sign * logit)) for sign in (1, -1))
    reach = _DEVIATIONS * jnp.sqrt(variance) + _VARIANCES * variance
    edge = jnp.log(jnp.maximum(trials, _NODES) / (_AT_EACH_END - 0.5) - 1.0)
    low, high = (jnp.clip(logit + sign * reach, -edge, edge) for sign in (-1, 1))
    shares = jax.nn.sigmoid(low + (high - low) * (_LEGENDRE[0] + 1.0) / 2)
    widths = trials * shares * (1.0 - shares) * (high - low) * _LEGENDRE[1] / 2
    ends = np.arange(_AT_EACH_END) + 0.0 * trials
    spaced = jnp.concatenate([ends, trials - ends, trials * shares], axis=-1)
    widths = jnp.concatenate([jnp.ones_like(ends), jnp.ones_like(ends), widths], axis=-1)
    few, each = trials < _NODES, np.arange(_NODES)
    return jnp.where(few, jnp.minimum(each, trials), spaced), jnp.where(few, each <= trials, widths)


def _scores(parameters: Parameters) -> tuple[Array, Array, Array]:
    """At the nodes: their masses, and the scores of the precision and of the logit."""
    parameters = tuple(jnp.broadcast_arrays(*parameters))
    y, widths = lax.stop_gradient(_nodes(parameters))
    trials, (a, b) = parameters[0][..., None], (part[..., None] for part in _shapes(parameters))
    (first, of_a), (second, of_b) = _log_ways(a, y), _log_ways(b, trials - y)
    both, of_both = _log_ways(a + b, trials)
    masses = widths * jnp.exp(first + second - both)
    return masses, (a * of_a + b * of_b) / (a + b) - of_both, a * b / (a + b) * (of_a - of_b)


def _log_rough_information(parameters: Parameters) -> Array:
    """About the logit, from the mean and the variance alone."""
    return jnp.log(parameters[0] * _worth(parameters)) + log_chances(1.0, 1.0, parameters[2])


@compiled()
def _log_excess(parameters: Parameters) -> Array:
    masses, _, of_logit = _scores(parameters)
    return jnp.log(jnp.sum(masses * of_logit**2, axis=-1)) - _log_rough_information(parameters)


@functools.cache
def _excess_table() -> np.ndarray:
    """What the rough information lacks. It is smooth, and levels off beyond the table."""
    grid = np.meshgrid(_TRIALS, np.exp(_LOG_PRECISIONS), _LOGITS, indexing="ij")
    with jax.core.eval_context(), engine_settings():
        return np.asarray(_log_excess(tuple(grid)))


@dataclass(frozen=True)
class BetaBinomial(OfTrials):
    """Parameters: the number of trials, the precision a + b, and the logit of the mean chance."""

    known_precision: bool = True

    discrete: ClassVar[bool] = True
    links: ClassVar[tuple[Link, ...]] = (LOGIT,)
    dispersion: ClassVar[int] = 1
    derived: ClassVar[bool] = True

    def given(self, moving: Callable[[int], bool]) -> Law:
        return replace(self, known_precision=not moving(1))

    def roles(self, parameters: Parameters) -> Roles:
        return of_probability(parameters[2], jnp.log(parameters[1]))

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        return parameters[2], np.pi / np.sqrt(3.0)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        trials, (a, b) = parameters[0], _shapes(parameters)
        inside = (y >= 0) & (y <= trials)
        y = jnp.clip(y, 0.0, trials)
        ways = _log_ways(a, y)[0] + _log_ways(b, trials - y)[0] - _log_ways(a + b, trials)[0]
        return jnp.where(inside, ways, -jnp.inf)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        logit = variates.logit_beta(fold(key, 0), *_shapes(parameters))
        return variates.binomial(fold(key, 1), parameters[0], logit)

    def root_information(self, parameters: Parameters) -> Array:
        if self.known_precision:
            return jnp.array([[0.0, 0.0, jnp.exp(self.log_information(parameters) / 2)]])
        masses, of_precision, of_logit = _scores(parameters)
        logit_root = jnp.sqrt(jnp.sum(masses * of_logit**2))
        shared = jnp.sum(masses * of_precision * of_logit) / logit_root
        left = jnp.sum(masses * (of_precision - shared * of_logit / logit_root) ** 2)
        return jnp.array([[0.0, shared, logit_root], [0.0, jnp.sqrt(left + 1e-300), 0.0]])

    def log_information(self, parameters: Parameters) -> Array:
        """From a table, to half a percent: a sum at every row would take most of a fit."""
        trials, precision, logit = jnp.broadcast_arrays(*parameters)
        places = [
            jnp.interp(
                jnp.log(lax.stop_gradient(trials)), np.log(_TRIALS), np.arange(_TRIALS.size)
            ),
            (jnp.log(precision) - _LOG_PRECISIONS[0]) / _STEP,
            jnp.abs(logit) / _STEP,
        ]
        table = _excess_table()
        places = [jnp.clip(x, 0, n - 1) for x, n in zip(places, table.shape, strict=True)]
        excess = map_coordinates(table, places, order=1, mode="nearest")
        return _log_rough_information((lax.stop_gradient(trials), precision, logit)) + excess

    def typical(self, y: Array, parameters: Parameters) -> Array:
        return jnp.log((y + 0.5) / (parameters[0] - y + 0.5))

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        worth = _worth(parameters)

        def exponent(count: Array) -> Array:
            # However small the precision, the first success counts in full.
            return 0.5 + 0.8 * (jnp.minimum(count, 1.0) + worth * jax.nn.relu(count - 1.0))

        return BetaGuide(exponent(y), exponent(parameters[0] - y))


@register(dist.BetaBinomial)
def _read(d: dist.Distribution) -> Reading:
    a, b = d.concentration1, d.concentration0
    return BetaBinomial("beta-binomial"), (d.total_count, a + b, jnp.log(a) - jnp.log(b))
