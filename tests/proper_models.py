"""Proper models of real data, written as NumPyro's users write them."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from cases import dataset

SCHOOLS = {
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}


def schools(y, sigma, centred=True):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(y)):
        if centred:
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
        else:
            theta = mu + tau * numpyro.sample("z", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def pooled_schools(y, sigma):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 5)), sigma), obs=y)


def sleep_data():
    frame = dataset("sleepstudy")
    subject = np.unique(frame["Subject"], return_inverse=True)[1]
    return {"y": frame["Reaction"].to_numpy(), "days": frame["Days"].to_numpy(), "g": subject}


def sleep(y, days, g, correlated=True):
    intercept = numpyro.sample("intercept", dist.Normal(250, 100))
    slope = numpyro.sample("slope", dist.Normal(0, 20))
    sigma = numpyro.sample("sigma", dist.HalfNormal(50))
    tau = numpyro.sample("tau", dist.HalfNormal(50).expand([2]))
    root = numpyro.sample("root", dist.LKJCholesky(2, 2.0)) if correlated else jnp.eye(2)
    z = numpyro.sample("z", dist.Normal(0, 1).expand([18, 2]))
    effects = z @ (tau[:, None] * root).T
    mean = intercept + effects[g, 0] + (slope + effects[g, 1]) * days
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def mixture(y, components=2, ordered=False):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(components)))
    prior = dist.Normal(70, 20).expand([components])
    if ordered:
        prior = dist.TransformedDistribution(
            dist.Normal(
                jnp.array([60.0] + [2.0] * (components - 1)),
                jnp.array([20.0] + [1.0] * (components - 1)),
            ),
            dist.transforms.OrderedTransform(),
        )
    means = numpyro.sample("means", prior)
    scales = numpyro.sample("scales", dist.HalfNormal(20).expand([components]))
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, scales))
    numpyro.sample("y", law, obs=y)


def pima_data(columns):
    frame = dataset("Pima")
    x = frame[columns]
    return {
        "y": (frame["type"] == "Yes").to_numpy(float),
        "x": ((x - x.mean()) / x.std()).to_numpy(),
    }


def logistic(y, x):
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=intercept + x @ beta), obs=y)


def islands_data():
    frame = dataset("islands")
    data = {name: frame[name].to_numpy() for name in ("tools", "population")}
    return data | {"distances": frame.filter(regex=r"^d\d").to_numpy()}


def islands(tools, population, distances, process):
    a, b, c = (numpyro.sample(name, dist.Exponential(1.0)) for name in "abc")
    rate = a * population**b / c
    if process:
        height = numpyro.sample("height", dist.Exponential(2.0))
        decay = numpyro.sample("decay", dist.Exponential(0.5))
        covariance = height * jnp.exp(-decay * distances**2) + 0.01 * jnp.eye(len(tools))
        rate *= jnp.exp(numpyro.sample("u", dist.MultivariateNormal(0.0, covariance)))
    numpyro.sample("tools", dist.Poisson(rate), obs=tools)


ISLANDS = {
    "process": functools.partial(islands, process=True),
    "plain": functools.partial(islands, process=False),
}
