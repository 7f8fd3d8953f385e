"""Discrete latent sites and imputed covariates, where every model is proper."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, plate, sample
from one_of_each import COUNTS, REAL, X
from scipy import integrate, special, stats

import jaxintegral as ji

ENUMERATED = {"enumerate": "parallel"}


def assert_evidence(program, data, expected):
    found = ji.evidence(program, data, tol=0.02)
    assert abs(found.log_evidence - expected) < 4 * found.mcse + 1e-9


def test_a_change_point_is_summed_out():
    def change(y):
        rates = sample("rates", dist.Gamma(2.0, 1.0).expand([2]))
        when = sample("when", dist.DiscreteUniform(1, 11), infer=ENUMERATED)
        rate = deterministic("rate", jnp.where(np.arange(12) < when, rates[0], rates[1]))
        sample("y", dist.Poisson(rate), obs=y)

    def stretch(y):
        total = special.gammaln(2.0 + y.sum()) - (2.0 + y.sum()) * np.log(1.0 + y.size)
        return total - special.gammaln(y + 1.0).sum()

    each = [stretch(COUNTS[:k]) + stretch(COUNTS[k:]) for k in range(1, 12)]
    assert_evidence(change, {"y": COUNTS}, special.logsumexp(each) - np.log(11))


def labelled(y, roll=0):
    share = sample("share", dist.Uniform())
    with plate("rows", len(y)):
        label = sample("label", dist.Bernoulli(share), infer=ENUMERATED)
        sample("y", dist.Normal(2.0 * jnp.roll(label, roll), 1.0), obs=y)


@pytest.mark.slow
def test_the_labels_of_a_mixture_are_summed_out():
    def likelihood(share):
        return np.prod(share * stats.norm.pdf(REAL, 2.0) + (1 - share) * stats.norm.pdf(REAL))

    assert_evidence(labelled, {"y": REAL}, np.log(integrate.quad(likelihood, 0, 1, epsabs=0)[0]))


@pytest.mark.slow
def test_what_cannot_be_summed_out_is_refused():
    def spike(y):
        wide = sample("wide", dist.Bernoulli(0.5))
        sample("y", dist.Normal(sample("mu", dist.Normal(0.0, 0.1 + wide))), obs=y)

    with pytest.raises(ji.ModelError, match="each term must read one element"):
        ji.evidence(labelled, {"y": REAL, "roll": 1})
    with pytest.raises(ji.ModelError, match="its prior depends on a discrete site"):
        ji.evidence(spike, {"y": REAL})


MISSING = np.isin(np.arange(12), [2, 7])


def by_a_mask(x, y):
    gaps = np.flatnonzero(np.isnan(x))
    imputed = sample("imputed", dist.Normal(0.0, 3.0).expand([gaps.size]).mask(False))
    x = sample("x", dist.Normal(), obs=jnp.asarray(x).at[gaps].set(imputed))
    sample("y", dist.Normal(sample("b", dist.Normal()) * x), obs=y)


def by_obs_mask(x, y):
    with plate("rows", len(x)):
        x = sample("x", dist.Normal(), obs=x, obs_mask=~np.isnan(x))
    sample("y", dist.Normal(sample("b", dist.Normal()) * x), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("program", [by_a_mask, by_obs_mask])
def test_a_missing_covariate_is_integrated_out(program):
    def joint(b):
        seen = stats.norm.pdf(REAL, b * X) * stats.norm.pdf(X)
        return (
            stats.norm.pdf(b)
            * np.where(MISSING, stats.norm.pdf(REAL, 0, np.hypot(1, b)), seen).prod()
        )

    expected = np.log(integrate.quad(joint, -8, 8, epsabs=0)[0])
    assert_evidence(program, {"x": np.where(MISSING, np.nan, X), "y": REAL}, expected)


def test_a_rival_must_observe_an_imputed_covariate_too():
    def without(y):
        sample("y", dist.Normal(), obs=y)

    with pytest.raises(ji.ModelError, match="observes 10 of its 22 values"):
        ji.compare([by_a_mask, without], {"x": np.where(MISSING, np.nan, X), "y": REAL})


def test_a_masked_parameter_is_no_imputed_value():
    def residuals(y):
        sample("e", dist.Normal(), obs=y - sample("mu", dist.Normal().mask(False)))

    with pytest.raises(ji.ModelError, match="computed from a parameter"):
        ji.evidence(residuals, {"y": REAL})
