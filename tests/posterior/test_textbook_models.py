"""Proper models from textbooks, with matrices in their priors or a published Bayes factor."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import dataset, standard
from jax.scipy import special as jax_special
from oracles import assert_evidence
from proper_models import ISLANDS, islands_data, sleep_data
from scipy import special, stats

import jaxintegral as ji


def turtles(y, x, clutch, effects):
    a, b = (numpyro.sample(name, dist.Normal(0, 10**0.5)) for name in "ab")
    eta = a + b * x
    if effects:
        # A uniform share gives the variance v the density (1 + v)^-2.
        share = numpyro.sample("share", dist.Uniform())
        z = numpyro.sample("z", dist.Normal().expand([clutch.max()]))
        eta += jnp.sqrt(share / (1 - share)) * z[clutch - 1]
    numpyro.sample("y", dist.Bernoulli(jax_special.ndtr(eta)), obs=y)


@pytest.mark.slow
def test_turtles_have_their_published_bayes_factor():
    models = {
        own: functools.partial(turtles, effects=own == "clutches") for own in ("none", "clutches")
    }
    result = ji.compare(models, dataset("turtles"))
    gap = result.log_bayes_factor("none", "clutches") - np.log(1.273)
    assert abs(gap) < 4 * np.hypot(*result.mcse)


@pytest.mark.slow
def test_a_gaussian_process_on_islands_finishes():
    result = ji.compare(ISLANDS, islands_data(), tol=0.03)
    # The values are known to two decimals, from runs with errors of about 0.01.
    assert_evidence(result, "process", -41.97, own_error=0.01)
    assert_evidence(result, "plain", -45.64, own_error=0.01)


def subjects(y, days, g, centred):
    mean = numpyro.sample("mean", dist.Normal(np.array([250.0, 0]), np.array([100.0, 20])))
    sigma = numpyro.sample("sigma", dist.HalfNormal(50))
    tau = numpyro.sample("tau", dist.HalfNormal(50).expand([2]))
    if centred:
        covariance = tau[:, None] * numpyro.sample("rho", dist.LKJ(2, 2.0)) * tau
        own = numpyro.sample("own", dist.MultivariateNormal(mean, covariance).expand([18]))
    else:
        root = tau[:, None] * numpyro.sample("root", dist.LKJCholesky(2, 2.0))
        own = mean + numpyro.sample("z", dist.Normal().expand([18, 2])) @ root.T
    numpyro.sample("y", dist.Normal(own[g, 0] + own[g, 1] * days, sigma), obs=y)


@pytest.mark.slow
def test_centred_correlated_effects_equal_standard_ones_without_a_warning():
    models = {centred: functools.partial(subjects, centred=centred) for centred in (True, False)}
    result = ji.compare(models, sleep_data(), tol=0.03)
    assert abs(result.log_bayes_factor(True, False)) < 4 * np.hypot(*result.mcse)


PAIRS = np.random.default_rng(0).normal(size=(12, 2)) @ [[1.0, 0.6], [0.0, 0.8]]


def vectors(y, law):
    matrix = numpyro.sample("matrix", law(4.0, jnp.eye(2)))
    kind = "precision_matrix" if law is dist.Wishart else "covariance_matrix"
    numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(2), **{kind: matrix}), obs=y)


@pytest.mark.slow
def test_wishart_priors_have_their_closed_form():
    laws = {"precision": dist.Wishart, "covariance": dist.InverseWishart}
    models = {name: functools.partial(vectors, law=law) for name, law in laws.items()}
    result = ji.compare(models, {"y": PAIRS})
    expected = special.multigammaln(8, 2) - special.multigammaln(2, 2) - 12 * np.log(np.pi)
    expected -= 8 * np.linalg.slogdet(np.eye(2) + PAIRS.T @ PAIRS)[1]
    for name in laws:
        assert_evidence(result, name, expected)


@pytest.mark.slow
@pytest.mark.parametrize("law", [dist.Wishart, dist.InverseWishart])
def test_a_wishart_prior_above_single_rows(law):
    def rows(y):
        matrix = numpyro.sample("matrix", law(4.0, jnp.eye(2)))
        numpyro.sample("y", dist.Normal(0, jnp.sqrt(matrix[0, 0])), obs=y)

    y, variance = PAIRS[:, 0], np.arange(0.005, 30, 0.01)
    prior = stats.chi2(4) if law is dist.Wishart else stats.invgamma(1.5, scale=0.5)
    fits = stats.norm.logpdf(y[:, None], 0, np.sqrt(variance)).sum(axis=0)
    expected = special.logsumexp(fits, b=0.01 * prior.pdf(variance))
    assert_evidence(ji.compare([rows, standard], {"y": y}), "rows", expected)
