"""Censored rows train uncensored."""

import functools

import everyday
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_agrees, standard
from scipy import integrate, stats

import jaxintegral as ji

LOW = np.array([-np.inf, -0.5, 0.2, 1.0, 0.4, -1.0])
HIGH = np.array([-0.3, 0.5, 0.2, np.inf, 1.4, 0.0])
VALUES = np.array([0.3, -0.8, 1.2, 1.2, 0.1, 1.2])
SCHEMES = {
    "left": (VALUES, lambda law: dist.LeftCensoredDistribution(law, VALUES > 1)),
    "right": (VALUES, lambda law: dist.RightCensoredDistribution(law, VALUES > 1)),
    "interval": (
        np.column_stack([LOW, HIGH]),
        lambda law: dist.IntervalCensoredDistribution(law, np.isinf(LOW), np.isinf(HIGH)),
    ),
}


def shifted(y, censor, free):
    mu = numpyro.sample("mu", ji.Flat()) if free else 0.0
    numpyro.sample("y", censor(dist.Normal(mu, 1.0)), obs=y)


def likelihood(scheme, mu):
    law = stats.norm(mu)
    if scheme == "interval":
        return np.where(LOW == HIGH, law.pdf(LOW), law.cdf(HIGH) - law.cdf(LOW)).prod()
    tail = law.cdf if scheme == "left" else law.sf
    return np.where(VALUES > 1, tail(VALUES), law.pdf(VALUES)).prod()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_evidence_is_that_of_the_uncensored_prior(scheme):
    """Trained by the standard normal on one row, the prior of the mean is Normal(0, sqrt 2)."""
    y, censor = SCHEMES[scheme]
    models = everyday.pair(functools.partial(shifted, censor=censor), "free", ["zero", "free"])
    result = ji.compare(models, {"y": y})
    prior = stats.norm(0, np.sqrt(2)).pdf
    expected = integrate.quad(lambda mu: prior(mu) * likelihood(scheme, mu), -9, 9)[0]
    assert result.samplers["free"].startswith("exact")
    assert result.log_evidence["zero"] == pytest.approx(np.log(likelihood(scheme, 0.0)))
    assert abs(result.log_evidence["free"] - np.log(expected)) < 4 * result.mcse["free"]


def test_gehan():
    result = ji.compare(*everyday.case("censored/gehan"))
    assert all(text.startswith("exact") for text in result.samplers.values())
    assert_agrees(result, "censored/gehan")


@pytest.mark.slow
def test_exponential_regression_agrees_with_two_rates():
    """One is trained by the general exact sampler, and the other by the conjugate gamma."""

    def anchor(y, censored):
        numpyro.sample("y", dist.RightCensoredDistribution(dist.Exponential(0.06), censored), obs=y)

    def regression(y, censored, x):
        law = dist.Exponential(jnp.exp(everyday.line(x)))
        numpyro.sample("y", dist.RightCensoredDistribution(law, censored), obs=y)

    def rates(y, censored, x):
        law = dist.Exponential(numpyro.sample("rate", ji.LogFlat().expand([2]))[x.astype(int)])
        numpyro.sample("y", dist.RightCensoredDistribution(law, censored), obs=y)

    first, second = (
        ji.compare({"anchor": anchor, "free": model}, everyday.gehan())
        for model in (regression, rates)
    )
    assert "linear model" in first.samplers["free"]
    assert "gamma posterior" in second.samplers["free"]
    gap = first.log_evidence["free"] - second.log_evidence["free"]
    assert abs(gap) < 4 * np.hypot(first.mcse["free"], second.mcse["free"])


def test_models_must_censor_alike():
    free = functools.partial(shifted, censor=SCHEMES["right"][1], free=True)
    with pytest.raises(ji.ModelError, match="censor rows 2, 3, 5 differently"):
        ji.compare({"standard": standard, "free": free}, {"y": VALUES})


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.column_stack([HIGH, LOW])[[1, 2, 4]], "lower bound above the upper one in rows 0, 2"),
        (np.column_stack([LOW, HIGH]), "infinite bound in rows 0, 3. Flag an open end"),
        (VALUES, "needs two columns"),
    ],
)
def test_bad_intervals(y, message):
    censor = functools.partial(
        dist.IntervalCensoredDistribution, left_censored=False, right_censored=False
    )
    models = everyday.pair(functools.partial(shifted, censor=censor), "free", ["zero", "free"])
    with pytest.raises(ValueError, match=message):
        ji.compare(models, {"y": y})
