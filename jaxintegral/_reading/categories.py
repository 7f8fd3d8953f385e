"""Categorical trials and multinomial counts. Each cell of a multinomial sample is read as a row."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxintegral._laws.categorical import LOG_SMALLEST, MOST_CATEGORIES, Categorical

_BY_LOGITS = (dist.CategoricalLogits, dist.MultinomialLogits)
_TRIALS = (dist.CategoricalProbs, dist.CategoricalLogits)
_COUNTS = (dist.MultinomialProbs, dist.MultinomialLogits)


def _law(distribution: dist.Distribution) -> Categorical | None:
    """Classes must match exactly: a subclass may have any density."""
    kind = type(distribution)
    if kind not in _TRIALS + _COUNTS:
        return None
    size = jnp.shape(distribution.logits if kind in _BY_LOGITS else distribution.probs)[-1]
    name = "multinomial" if kind in _COUNTS else "categorical"
    return Categorical(name, size, kind in _COUNTS) if 1 < size <= MOST_CATEGORIES else None


def holds_samples(distribution: dist.Distribution, shape: tuple[int, ...]) -> bool:
    """Whether a response of this shape is one multinomial sample, or one in each of its rows."""
    if (law := _law(distribution)) is None or not law.counted or len(shape) not in (1, 2):
        return False
    batch = math.prod(distribution.batch_shape)
    return shape[-1] == law.categories and batch in (1, math.prod(shape[:-1]))


def common_law(observed: Sequence[dist.Distribution]) -> Categorical | None:
    laws = set(map(_law, observed))
    return laws.pop() if len(laws) == 1 else None


def _log_chances(distribution: dist.Distribution) -> Array:
    """As (row or sample, category). One row stands for them all."""
    if type(distribution) in _BY_LOGITS:
        logs = jax.nn.log_softmax(jnp.asarray(distribution.logits, float))
    else:
        chances = jnp.asarray(distribution.probs, float)
        chances /= chances.sum(axis=-1, keepdims=True)
        logs = jnp.log(jnp.where(chances == 0, math.exp(LOG_SMALLEST), chances))
    return jnp.maximum(logs, LOG_SMALLEST).reshape(-1, logs.shape[-1])


def parameters(law: Categorical, distribution: dist.Distribution) -> tuple[Array, ...]:
    """Each category's log chance on every row of one observed site."""
    logs = _log_chances(distribution)
    if law.counted and len(logs) > 1:
        logs = jnp.repeat(logs, law.categories, axis=0)
    return tuple(logs[:, category] for category in range(law.categories))


def cell_log_likelihoods(
    law: Categorical, distribution: dist.Distribution, values: ArrayLike
) -> Array:
    """Terms that add up to the log probability of each multinomial sample."""
    counts = jnp.asarray(values, float).reshape(-1, law.categories)
    orders = gammaln(counts.sum(axis=1, keepdims=True) + 1.0) / law.categories
    return (counts * _log_chances(distribution) - gammaln(counts + 1.0) + orders).ravel()


def miscounted(law: Categorical, distribution: dist.Distribution, values: ArrayLike) -> Array:
    """Whether some sample does not have the number of trials that its law declares."""
    totals = jnp.asarray(values, float).reshape(-1, law.categories).sum(axis=1)
    return jnp.any(totals != jnp.ravel(distribution.total_count))
