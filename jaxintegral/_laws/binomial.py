"""The binomial law, and the Bernoulli."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import betaln, gammaln
from scipy import special

from jaxintegral._laws.base import Law, Parameters
from jaxintegral._laws.exponential_family import Canonical, log_chances, logit_of
from jaxintegral._laws.guides import BetaGuide, Guide
from jaxintegral._laws.links import CLOGLOG, LOGIT, PROBIT, Link
from jaxintegral._laws.registry import Reading, register
from jaxintegral._laws.roles import Roles, of_probability
from jaxintegral._numerics import variates
from jaxintegral._numerics.slots import Numbers
from jaxintegral._numerics.streams import uniform


@dataclass(frozen=True)
class OfTrials(Law):
    """A law of the successes among some trials, whose number is its first parameter."""

    one_trial: bool = False  # whether a training row is one of a row's trials

    is_logit: ClassVar[bool] = True
    has_trials: ClassVar[bool] = True

    @property
    def trains_on_trials(self) -> bool:
        return self.one_trial

    def with_one_trial(self) -> Law:
        return replace(self, one_trial=True)

    def trials(self, y: np.ndarray, trials: np.ndarray | None) -> Sequence[np.ndarray]:
        if not self.one_trial or trials is None:
            return super().trials(y, trials)
        rows, responses = np.repeat(np.arange(y.size), 2), np.tile([1.0, 0.0], y.size)
        return rows, responses, np.column_stack([y, trials - y]).ravel()

    def in_training(self, parameters: Parameters) -> Parameters:
        count, *others = parameters
        return (jnp.minimum(count, 1.0) if self.one_trial else count), *others


@dataclass(frozen=True)
class Binomial(OfTrials, Canonical):
    """Binomial, with the Bernoulli as a case. Parameters: number of trials, logit."""

    links: ClassVar[tuple[Link, ...]] = (LOGIT, PROBIT, CLOGLOG)
    splits: ClassVar[bool] = True

    @property
    def _is_binary(self) -> bool:
        return self.name == "bernoulli" or self.one_trial

    def joined(self, other: Law) -> Law | None:
        return super().joined(other) or (Binomial("binomial") if other.splits else None)

    def roles(self, parameters: Parameters) -> Roles:
        return of_probability(parameters[1])

    def predictor(self, parameters: Parameters) -> tuple[Numbers, Numbers]:
        return parameters[1], np.pi / np.sqrt(3.0)

    def statistics(self, y: Numbers, known: Numbers, exposure: Numbers) -> tuple[Numbers, Numbers]:
        return y, known - y

    def least_statistics(self, known: np.ndarray, tiny: np.ndarray) -> tuple[Numbers, Numbers]:
        return 0.0 * tiny, 0.0 * tiny

    def _log_base_terms(self, y: np.ndarray, known: Numbers, log_exposure: Numbers) -> np.ndarray:
        return -special.betaln(y + 1.0, known - y + 1.0) - np.log1p(known)

    def log_prob(self, y: Array, parameters: Parameters) -> Array:
        count, logit = parameters
        chances = log_chances(y, count - y, logit)
        if self.name == "bernoulli":
            return chances
        return chances + gammaln(count + 1.0) - gammaln(y + 1.0) - gammaln(count - y + 1.0)

    def draw(self, key: Array, parameters: Parameters) -> Array:
        count, logit = parameters
        if self._is_binary:
            success = uniform(key) < jax.nn.sigmoid(logit)
            return jnp.where(jnp.isnan(logit), jnp.nan, count * success)
        return variates.binomial(key, count, logit)

    def nodes(self, key: Array, parameters: Parameters) -> tuple[Array, Array]:
        if not self._is_binary:
            return super().nodes(key, parameters)
        (count, logit), success = parameters, np.arange(2.0)[:, None]
        return count * success, log_chances(success, 1.0 - success, logit)

    def root_information(self, parameters: Parameters) -> Array:
        count, logit = parameters
        root = lax.stop_gradient(jnp.sqrt(count)) * jnp.exp(log_chances(0.5, 0.5, logit))
        return jnp.array([[0.0, root]])

    def log_information(self, parameters: Parameters) -> Array:
        return jnp.log(parameters[0]) + log_chances(1.0, 1.0, parameters[1])

    def typical(self, y: Array, parameters: Parameters) -> Array:
        return jnp.log((y + 0.5) / (parameters[0] - y + 0.5))

    def guide(self, y: Array, parameters: Parameters, jeffreys: bool) -> Guide:
        return BetaGuide(y + 0.5, parameters[0] - y + 0.5)

    def log_row_density(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        # Less the factors that depend on the response and its trials alone.
        return log_chances(y + 0.5, parameters[0] - y + 0.5, parameters[1])

    def log_row_marginal(self, y: Array, parameters: Parameters, jeffreys: bool) -> Array:
        return betaln(y + 0.5, parameters[0] - y + 0.5)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.maximum(eta, 0.0) + np.log(1.0 + np.exp(-np.abs(eta)))

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        p, tail = special.expit(eta), np.exp(-np.abs(eta))
        variance = tail / (1.0 + tail) ** 2
        return p, variance, variance * (1.0 - 2.0 * p)

    def log_variance(self, eta: np.ndarray) -> np.ndarray:
        return eta - 2.0 * self.cumulant(eta)

    def empirical(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.log((totals + 0.5) / (sizes - totals + 0.5))


@register(dist.BernoulliProbs, dist.BernoulliLogits, dist.BinomialProbs, dist.BinomialLogits)
def _read(d: dist.Distribution) -> Reading:
    by_logits = type(d) in (dist.BernoulliLogits, dist.BinomialLogits)
    logit = d.logits if by_logits else logit_of(d.probs)
    if type(d) in (dist.BernoulliProbs, dist.BernoulliLogits):
        return Binomial("bernoulli"), (1.0, logit)
    return Binomial("binomial"), (d.total_count, logit)
