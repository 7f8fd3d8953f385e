"""Insurance, finance and demography."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax


def claim_counts(rng):
    """Are motor claims overdispersed, given the years insured and the rating factors?"""

    def expected(factors, exposure):
        base = numpyro.sample("base", dist.Gamma(1.0, 5.0))
        with numpyro.plate("factors", factors.shape[1]):
            log_relativity = numpyro.sample("log_relativity", dist.Normal(0.0, 1.0))
        return exposure * base * jnp.exp(factors @ log_relativity)

    def poisson(factors, exposure, claims):
        numpyro.sample("claims", dist.Poisson(expected(factors, exposure)), obs=claims)

    def overdispersed(factors, exposure, claims):
        size = numpyro.sample("size", dist.Gamma(2.0, 0.2))
        law = dist.GammaPoisson(size, size / expected(factors, exposure))
        numpyro.sample("claims", law, obs=claims)

    factors, exposure = rng.binomial(1, 0.4, (70, 2)).astype(float), rng.uniform(5, 40, 70)
    claims = rng.poisson(0.1 * exposure * np.exp(factors @ [0.5, -0.3]) * rng.gamma(5, 0.2, 70))
    return [poisson, overdispersed], {"factors": factors, "exposure": exposure, "claims": claims}


def large_losses(rng):
    """Do losses above a retention of one million follow a Pareto or a truncated lognormal?"""

    def pareto(loss):
        numpyro.sample("loss", dist.Pareto(1.0, numpyro.sample("tail", dist.Gamma(2, 1))), obs=loss)

    def lognormal(loss):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        sigma = numpyro.sample("sigma", dist.HalfNormal(2))
        log_loss = dist.TruncatedNormal(mu, sigma, low=0.0)
        law = dist.TransformedDistribution(log_loss, dist.transforms.ExpTransform())
        numpyro.sample("loss", law, obs=loss)

    return [pareto, lognormal], {"loss": 1 + rng.pareto(1.8, 60)}


def volatility(rng):
    """Constant volatility of daily returns, or GARCH(1, 1)?"""

    def constant(returns):
        mu = numpyro.sample("mu", dist.Normal(0, 1))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(1))
        numpyro.sample("returns", dist.Normal(mu, sigma), obs=returns)

    def garch(returns):
        mu = numpyro.sample("mu", dist.Normal(0, 1))
        omega = numpyro.sample("omega", dist.HalfNormal(1))
        alpha = numpyro.sample("alpha", dist.Uniform(0, 1))
        beta = numpyro.sample("beta", dist.Uniform(0, 1 - alpha))

        def step(variance, today):
            return omega + alpha * (today - mu) ** 2 + beta * variance, variance

        _, variances = lax.scan(step, 1.0, returns)
        numpyro.sample("returns", dist.Normal(mu, jnp.sqrt(variances)), obs=returns)

    returns, variance = [], 1.0
    for shock in rng.normal(size=150):
        returns.append(variance**0.5 * shock)
        variance = 0.15 + 0.25 * returns[-1] ** 2 + 0.6 * variance
    return [constant, garch], {"returns": np.array(returns)}


def mortality(rng):
    """Gompertz's law, or Makeham's with a hazard that does not depend on age?"""

    def table(age, years, deaths, makeham):
        level = numpyro.sample("level", dist.Normal(-5, 3))
        ageing = numpyro.sample("ageing", dist.Normal(0.1, 0.05))
        hazard = jnp.exp(level + ageing * (age - 60))
        if makeham:
            hazard += numpyro.sample("accidents", dist.Exponential(500))
        numpyro.sample("deaths", dist.Poisson(years * hazard), obs=deaths)

    age = np.arange(30, 90, 2)
    years = np.linspace(3000, 300, 30)
    deaths = rng.poisson(years * (0.001 + np.exp(-4.8 + 0.1 * (age - 60))))
    models = {"gompertz": partial(table, makeham=False), "makeham": partial(table, makeham=True)}
    return models, {"age": age, "years": years, "deaths": deaths}


CASES = [claim_counts, large_losses, volatility, mortality]
