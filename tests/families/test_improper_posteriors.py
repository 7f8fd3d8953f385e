"""Everyday models whose default priors leave no posterior: the true cause, and a remedy."""

import functools

import everyday
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import dataset
from scipy import special, stats

import jaxintegral as ji

HEIGHTS = 150.0 + np.abs(np.random.default_rng(0).normal(18.0, 9.0, 40))


def truncated(y, mu, scale):
    mu = numpyro.sample("mu", mu) if isinstance(mu, dist.Distribution) else mu
    numpyro.sample("y", dist.TruncatedNormal(mu, numpyro.sample("s", scale), low=150.0), obs=y)


def heights(mu, scale):
    priors = {"fixed": 170.0, "free": mu}
    models = {k: functools.partial(truncated, mu=own, scale=scale) for k, own in priors.items()}
    return ji.compare(models, {"y": HEIGHTS})


def test_a_truncated_normal_with_a_flat_location():
    with pytest.raises(ji.ModelError, match=r"mu runs beyond the truncation and s grows.*proper"):
        heights(ji.Flat(), ji.LogFlat())


@pytest.mark.slow
def test_its_remedy_works():
    result = heights(dist.Normal(170.0, 20.0), dist.HalfNormal(20.0))
    mu, s = np.arange(60.0, 200.0, 0.25)[:, None], np.arange(2.0, 60.0, 0.1)
    fit = sum(stats.norm.logpdf(y, mu, s) for y in HEIGHTS) - 40 * stats.norm.logsf(150, mu, s)
    prior = stats.norm.logpdf(mu, 170, 20) + stats.halfnorm.logpdf(s, scale=20)
    expected = special.logsumexp(fit + prior) + np.log(0.25 * 0.1)
    assert abs(result.log_evidence["free"] - expected) < 4 * result.mcse["free"]


def saturating(y, x, state, separate, top, half, noise):
    top = numpyro.sample("top", top.expand([2]))
    half = numpyro.sample("half", half.expand([1 + separate]))[state * separate]
    law = dist.Normal(top[state] * x / (half + x), numpyro.sample("sigma", noise))
    numpyro.sample("y", law, obs=y)


@pytest.mark.slow
def test_michaelis_menten_curves_and_their_remedy():
    frame = dataset("Puromycin")
    y, x, state = frame.rate.to_numpy(), frame.conc.to_numpy(), (frame.state == "treated") * 1

    def compare(**priors):
        models = everyday.pair(functools.partial(saturating, **priors), "separate", ["one", "two"])
        return ji.compare(models, {"y": y, "x": x, "state": state})

    with pytest.raises(
        ji.ModelError, match=r"improper.*(top|half).*Give every site a proper prior"
    ):
        compare(top=ji.Flat(), half=ji.Flat(low=0.0), noise=ji.LogFlat())
    result = compare(
        top=dist.Normal(200.0, 100.0), half=dist.LogNormal(-2.0, 1.0), noise=dist.HalfNormal(30.0)
    )

    # Given the constant and the noise, each state's rows are jointly normal.
    log_half, sigma = np.arange(-5.0, -1.0, 0.02)[:, None], np.arange(4.0, 40.0, 0.1)
    by_state = []
    for own in (state == 0, state == 1):
        shape = x[own] / (np.exp(log_half) + x[own])
        rest = y[own] - 200.0 * shape
        pairs = (shape, shape), (shape, rest), (rest, rest)
        ss, sr, rr = (np.sum(a * b, axis=1, keepdims=True) for a, b in pairs)
        squares = (rr - 1e4 * sr**2 / (sigma**2 + 1e4 * ss)) / sigma**2
        log_volume = own.sum() * np.log(2 * np.pi * sigma**2) + np.log1p(1e4 * ss / sigma**2)
        by_state.append(-(squares + log_volume) / 2)
    prior = stats.norm.logpdf(log_half, -2.0) + np.log(0.02)
    expected = {
        "one": special.logsumexp(sum(by_state) + prior, axis=0),
        "two": sum(special.logsumexp(own + prior, axis=0) for own in by_state),
    }
    for name, given in expected.items():
        value = special.logsumexp(given + stats.halfnorm.logpdf(sigma, scale=30.0)) + np.log(0.1)
        assert abs(result.log_evidence[name] - value) < 4 * result.mcse[name]


@pytest.mark.slow
def test_zero_inflated_counts_with_proper_priors():
    def inflated(y):
        gate, log_rate = numpyro.sample("gate", dist.Uniform()), numpyro.sample("a", dist.Normal())
        numpyro.sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(log_rate)), obs=y)

    def plain(y):
        numpyro.sample("y", dist.Poisson(2.0), obs=y)

    y = np.array([0, 3, 0, 0, 4, 2, 0, 5, 1, 3])
    result = ji.compare([plain, inflated], {"y": y})
    gate, a = (np.arange(400)[:, None] + 0.5) / 400, np.arange(-3.0, 4.0, 0.01)
    rows = [gate * (k == 0) + (1 - gate) * stats.poisson.pmf(k, np.exp(a)) for k in y]
    expected = np.log(np.prod(rows, axis=0).mean(axis=0) @ stats.norm.pdf(a) * 0.01)
    assert abs(result.log_evidence["inflated"] - expected) < 4 * result.mcse["inflated"]
