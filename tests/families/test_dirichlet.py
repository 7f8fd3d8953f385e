"""Users' own categorical and multinomial programs."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_same
from numpyro.distributions import constraints
from scipy import special, stats

import jaxintegral as ji

COUNTS = np.array([[9, 4, 0], [3, 6, 5]])
ROWS = {
    "y": np.repeat(np.tile(np.arange(3), 2), COUNTS.ravel()),
    "g": np.repeat(np.arange(2), COUNTS.sum(axis=1)),
}


def log_orders(counts):
    return np.sum(special.gammaln(counts.sum(-1) + 1)) - np.sum(special.gammaln(counts + 1))


def observe(y, p):
    """Counts, with one sample in each row, or single trials."""
    law = dist.Multinomial(y.sum(axis=-1), p) if y.ndim == 2 else dist.Categorical(p)
    numpyro.sample("y", law, obs=y)


def simplex(power=-0.5):
    return ji.Improper(constraints.simplex, lambda p: power * jnp.log(p), event_shape=(3,))


def shared(y, power=-0.5):
    observe(y, numpyro.sample("p", simplex(power)))


def by_group(y, g):
    with numpyro.plate("groups", 2):
        p = numpyro.sample("p", simplex())
    observe(y, p[g])


def fair(y):
    observe(y, jnp.ones(3) / 3)


def hardy_weinberg(y):
    p = numpyro.sample("p", dist.Beta(2.0, 1.0))
    observe(y, jnp.stack([p**2, 2 * p * (1 - p), (1 - p) ** 2]))


@ji.jeffreys
def by_logits(y, g):
    logits = jnp.pad(numpyro.sample("logits", ji.Flat().expand([2, 2])), ((0, 0), (1, 0)))
    observe(y, jax.nn.softmax(logits)[g])


def tables(trials):
    return np.array([z for z in itertools.product(range(trials + 1), repeat=3) if sum(z) == trials])


def given(x, z):
    return stats.dirichlet_multinomial.pmf(x, z + 0.5, x.sum())


def assert_near(result, name, evidence):
    assert abs(result.log_evidence[name] - np.log(evidence)) < 4 * result.mcse[name] + 1e-9, result


def test_proper_models_have_exact_evidences_and_share_the_training():
    x, z = COUNTS[1], tables(2)
    result = ji.compare([fair, hardy_weinberg, shared], {"y": x[None]})

    def equilibrium(x):
        alleles = 2 * x[0] + x[1], 2 * x[2] + x[1]
        gain = special.beta(2 + alleles[0], 1 + alleles[1]) / special.beta(2, 1)
        return np.exp(log_orders(x)) * 2.0 ** x[1] * gain

    assert_near(result, "fair", stats.multinomial.pmf(x, x.sum(), [1 / 3] * 3))
    assert_near(result, "hardy_weinberg", equilibrium(x))
    chances = (stats.multinomial.pmf(z, 2, [1 / 3] * 3) + list(map(equilibrium, z))) / 2
    assert_near(result, "shared", chances @ given(x, z))
    assert result.mcse["hardy_weinberg"] == 0


def test_groups_are_trained_on_two_trials_each():
    result, z = ji.compare([fair, by_group], {"y": COUNTS, "g": np.arange(2)}), tables(2)
    chances = stats.multinomial.pmf(z, 2, [1 / 3] * 3)
    assert_near(result, "by_group", np.prod([chances @ given(x, z) for x in COUNTS]))
    assert result.samplers["by_group"].startswith("exact")


def test_counts_and_single_trials_give_the_same_factor_with_copies():
    counts = ji.compare([shared, by_group], {"y": COUNTS, "g": np.arange(2)})
    assert_same(counts, ji.compare([shared, by_group], ROWS, seed=1), log_orders(COUNTS))


@pytest.mark.slow
def test_a_multinomial_logit_under_jeffreys_prior_is_the_same_model():
    data = {"y": COUNTS, "g": np.arange(2)}
    general = ji.compare({"fair": fair, "free": by_logits}, data, tol=0.03)
    assert general.samplers["free"].startswith("exact: multinomial regression")
    assert_same(general, ji.compare({"fair": fair, "free": by_group}, data))


def test_jeffreys_prior_on_a_flat_simplex_is_recognised():
    @ji.jeffreys
    def flat(y):
        observe(y, numpyro.sample("p", dist.ImproperUniform(constraints.simplex, (), (3,))))

    result, z = ji.compare([fair, flat], {"y": COUNTS[1:]}), tables(2)
    assert result.samplers["flat"].startswith("exact")
    assert_near(result, "flat", stats.multinomial.pmf(z, 2, [1 / 3] * 3) @ given(COUNTS[1], z))


@pytest.mark.slow
def test_a_program_that_differs_near_an_edge_is_not_taken_for_dirichlet():
    def floored(y):
        p = jnp.maximum(numpyro.sample("p", dist.Dirichlet(np.ones(3))), 1e-3)
        observe(y, p / p.sum())

    assert "exact" not in ji.compare([fair, floored], {"y": COUNTS[1:]}).samplers["floored"]


def test_what_cannot_be_counted_or_trained_is_refused():
    def one_trial(y):
        numpyro.sample("y", dist.Multinomial(probs=jnp.ones(3) / 3), obs=y)

    def poisson(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", ji.LogFlat())), obs=y.ravel())

    with pytest.raises(ji.DataError, match="do not add up to `total_count`"):
        ji.compare([one_trial, shared], {"y": COUNTS})
    with pytest.raises(ji.ModelError, match="improper when a category is empty"):
        ji.compare({"fair": fair, "free": functools.partial(shared, power=-1.0)}, {"y": COUNTS})
    with pytest.raises(ji.ModelError, match="multinomial"):
        ji.compare([fair, poisson], {"y": COUNTS})
