"""Hold the draws of a user's own distribution against its density.

Training samples come from `sample` and are scored by `log_prob`. A subclass that overrides one and
inherits the other would get a Bayes factor that belongs to neither.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import special

from jaxintegral._reading.censoring import training_law
from jaxintegral._reading.distributions import is_improper, parts, unwrap
from jaxintegral._staging.loops import with_bounded_loops
from jaxintegral._staging.staged import stage

_DRAWS, _BINS = 4096, 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_LEVEL = 1e-6  # of the chi-squared test; the key is fixed, so a verdict never varies


def is_users_own(distribution: dist.Distribution) -> bool:
    """Whether it holds single numbers, and has a part that is neither NumPyro's nor ours."""
    modules = (type(part).__module__.partition(".")[0] for part in parts(distribution))
    foreign = not set(modules) <= {"numpyro", "jaxintegral"}
    return foreign and not (unwrap(distribution).event_shape or is_improper(distribution))


def _shares_and_masses(law: dist.Distribution) -> tuple[Array, Array]:
    """For bins of the first element's values: the share of draws in each, and its mass."""

    def density(points: Array) -> Array:
        one = lambda y: jnp.ravel(law.log_prob(jnp.full(law.shape(), y)))[0]  # noqa: E731
        return jnp.exp(jax.lax.map(one, points.ravel())).reshape(points.shape)

    keys = jax.random.split(jax.random.key(0), _DRAWS)
    draws = jnp.sort(jax.lax.map(lambda key: jnp.ravel(law.sample(key))[0], keys))
    if law.support.is_discrete:  # each of the values that were drawn most often
        values, counts = jnp.unique(draws, return_counts=True, size=_DRAWS)
        counts, places = jax.lax.top_k(counts, _BINS)
        return counts / _DRAWS, jnp.where(counts > _BINS, density(values[places]), jnp.nan)
    # Narrow cells between order statistics follow even a heavy tail. The outer bins are left out.
    edges = draws[:: _DRAWS // _BINS**2]
    halves = jnp.diff(edges)[:, None] / 2
    cells = (halves * density(edges[:-1, None] + halves * (1.0 + _NODES))) @ _WEIGHTS
    masses = cells[_BINS // 2 : 1 - _BINS // 2].reshape(-1, _BINS).sum(axis=1)
    return jnp.full(masses.shape, 1.0 / _BINS), masses


def draws_follow_density(distribution: dist.Distribution) -> bool:
    """True too if it has no `sample`, which whoever needs one refuses."""
    law = training_law(unwrap(distribution))
    try:
        shares, masses = np.array(
            with_bounded_loops(stage(lambda: [*_shares_and_masses(law)])).evaluate()
        )
    except NotImplementedError:
        return True
    terms = _DRAWS * (shares - masses) ** 2 / np.maximum(shares, 1.0 / _DRAWS)
    usable = np.isfinite(terms)
    return not special.chdtrc(usable.sum(), terms[usable].sum()) < _LEVEL
