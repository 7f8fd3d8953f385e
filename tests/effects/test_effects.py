"""Comparisons of hand-written programs with latent effects."""

import functools

import hierarchies
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_agrees, assert_same
from scipy import integrate, stats

import jaxintegral as ji

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def compared(name, spelling):
    return ji.compare(*hierarchies.case(name, spelling))


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        ("dyestuff", "centred"),
        slow("dyestuff", "non-centred"),
        slow("dyestuff_flat", "reparam"),
        slow("schools", "centred"),
        slow("machines", "non-centred"),
        slow("sleepstudy", "centred"),
        slow("free_scale", "non-centred"),
        slow("cbpp", "non-centred"),
    ],
)
def test_references(name, spelling):
    assert_agrees(compared(name, spelling), f"effects/{name}")


def test_draws_hold_the_effects_under_their_own_name():
    """Given the other sites, a batch's mean is the shrunken mean of its five rows."""
    result, count = compared("dyestuff", "centred"), 4000
    draws, y = result.posterior("batches", count), np.reshape(result.data["y"], (6, 5))
    assert set(draws) == {"mu", "sigma", "batch_share", "batch"}
    share, mu, sigma = (draws[name][:, None] for name in ("batch_share", "mu", "sigma"))
    precision = 5 + (1 - share) / share
    standard = (
        (draws["batch"] - mu - 5 * (y.mean(axis=1) - mu) / precision) * precision**0.5 / sigma
    )
    assert np.all(np.abs(standard.mean(axis=0)) < 4 / np.sqrt(count))
    assert np.all(np.abs(standard.var(axis=0) - 1) < 4 * np.sqrt(2 / count))


@pytest.mark.slow
def test_chib_agrees():
    for name in ("schools", "cbpp"):
        chib = ji.compare(*hierarchies.case(name), estimator="chib", tol=0.03)
        assert_agrees(chib, f"effects/{name}")


@pytest.mark.slow
def test_poisson_rows_against_quadrature():
    """Anchored by Poisson(2), the prior of the intercept is a log-gamma less a fresh effect."""
    y, g = np.array([0, 3, 1, 4, 6, 2, 1, 1]), np.repeat(np.arange(4), 2)

    def anchor(y):
        numpyro.sample("y", dist.Poisson(2.0), obs=y)

    def mixed(y, g):
        log_rate = numpyro.sample("a", ji.Flat())
        tau = numpyro.sample("tau", dist.Uniform(0.2, 1.0))
        with numpyro.plate("groups", 4):
            rate = numpyro.sample("rate", dist.LogNormal(log_rate, tau))
        numpyro.sample("y", dist.Poisson(rate[g]), obs=y)

    result = ji.compare({"anchor": anchor, "mixed": ji.jeffreys(mixed)}, {"y": y, "g": g})
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    a, tau, z = np.linspace(-5, 5, 201), np.linspace(0.2, 1, 21), np.arange(16)
    eta, weights = a[:, None, None] + tau[:, None] * nodes, weights / weights.sum()
    trained = stats.loggamma.pdf(eta[..., None], z + 0.5) @ stats.poisson.pmf(z, 2.0) @ weights
    rows = stats.poisson.pmf(y, np.exp(eta)[..., None]).reshape(*eta.shape, 4, 2).prod(axis=-1)
    density = trained * (weights @ rows).prod(axis=-1) / 0.8
    expected = np.log(integrate.simpson(integrate.simpson(density, x=tau), x=a))
    assert abs(result.log_evidence["mixed"] - expected) < 4 * result.mcse["mixed"]


def slopes(y, days, subject, spelling):
    """Correlated intercepts and slopes, with the usual weakly informative priors."""
    x = np.column_stack([np.ones(days.size), days - days.mean()])
    beta = numpyro.sample("beta", dist.Normal(np.array([250.0, 0.0]), np.array([100.0, 20.0])))
    tau = numpyro.sample("tau", dist.HalfNormal(np.array([50.0, 10.0])))
    root = tau[:, None] * numpyro.sample("L", dist.LKJCholesky(2, 2.0))
    with numpyro.plate("subjects", 18):
        if spelling == "centred":
            own = numpyro.sample("b", dist.MultivariateNormal(beta, scale_tril=root))
        else:
            own = beta + numpyro.sample("z", dist.Normal().expand([2]).to_event(1)) @ root.T
    sigma = numpyro.sample("sigma", dist.HalfNormal(50))
    numpyro.sample("y", dist.Normal((own[subject] * x).sum(axis=1), sigma), obs=y)


@pytest.mark.slow
def test_correlated_effects_under_default_priors_agree_between_spellings():
    intercepts = hierarchies.case("sleepstudy")[0]["intercepts"]
    first, second = (
        ji.compare(
            {"1": intercepts, "x": ji.default_priors(functools.partial(slopes, spelling=spelling))},
            hierarchies.sleep_data(),
            tol=0.02,
            seed=seed,
        )
        for seed, spelling in enumerate(["centred", "non-centred"])
    )
    assert first.samplers["x"].startswith("exact: normal mixed model")
    assert_same(first, second)
