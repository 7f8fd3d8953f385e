"""Does James Madison's use of the word "may" follow a Poisson law, or a negative binomial?"""

import functools

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import jaxintegral as ji


def poisson(counts):
    jeffreys = ji.Improper(constraints.positive, lambda rate: -0.5 * jnp.log(rate))
    rate = numpyro.sample("rate", jeffreys)
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def negative_binomial(counts, size):
    jeffreys = ji.Improper(constraints.unit_interval, lambda p: -jnp.log(p) - 0.5 * jnp.log1p(-p))
    theta = numpyro.sample("theta", jeffreys)
    numpyro.sample("counts", dist.NegativeBinomialProbs(size, 1 - theta), obs=counts)


models = {"poisson": poisson}
for size in range(1, 15):
    models[f"negative_binomial_{size}"] = functools.partial(negative_binomial, size=size)

result = ji.compare(models, {"counts": ji.datasets.madison()})
print(result)
