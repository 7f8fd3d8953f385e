"""One small model for each way of training, with its data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

import jaxintegral as ji

X = np.linspace(-1.0, 1.0, 12)
GROUP, HALF = np.arange(12) // 3, np.arange(12) // 6
REAL = np.array([0.3, -0.9, 0.4, 1.8, 2.1, 1.1, -0.2, 0.5, 0.9, 2.6, 1.4, 3.3])
POSITIVE = np.exp(REAL / 2)
COUNTS = np.array([0, 3, 1, 0, 2, 4, 1, 2, 6, 3, 2, 7])
BINARY = (REAL > 0.7).astype(int) ^ (np.arange(12) == 1)
FREE, ABOVE_ZERO = ji.Flat(), ji.Flat(low=0.0)
ON_THE_SIMPLEX = ji.Improper(dist.constraints.simplex, lambda p: -jnp.log(p) / 2, event_shape=(3,))


def line(intercept=FREE, slope=FREE):
    return sample("a", intercept) + sample("b", slope) * X


def scale():
    return sample("sigma", ji.LogFlat())


def effects(prior=None):
    tau = sample("tau", prior or dist.HalfNormal(1.0))
    return tau * sample("z", dist.Normal().expand([4]))[GROUP]


def walk():
    return sample("u", dist.GaussianRandomWalk(sample("tau", dist.HalfNormal(0.3)), 12))


def scales():
    return sample("sigma", ji.LogFlat().expand([2]))[HALF]


def gamma(prior):
    shape = sample("shape", prior)
    return dist.Gamma(shape, shape / jnp.exp(line()))


def beta():
    precision, mean = sample("precision", dist.LogNormal(2.0, 0.5)), jax.nn.sigmoid(line())
    return dist.Beta(mean * precision, (1 - mean) * precision)


def negative_binomial():
    return dist.NegativeBinomial2(jnp.exp(line()), sample("size", dist.LogNormal(1.0, 1.0)))


def ordinal():
    prior = dist.TransformedDistribution(
        dist.Normal(0, 0.5).expand([2]), dist.transforms.OrderedTransform()
    )
    return dist.OrderedLogistic(line(), sample("cutpoints", prior))


def beta_binomial():
    precision, mean = sample("precision", dist.LogNormal(1.0, 0.5)), jax.nn.sigmoid(line())
    return dist.BetaBinomial(mean * precision, (1 - mean) * precision, 8)


def categorical():
    logits = line(FREE.expand([2, 1]), FREE.expand([2, 1]))
    return dist.Categorical(logits=jnp.insert(logits.T, 0, 0.0, axis=1))


# The law of the rows, the responses, and whether the coefficients have Jeffreys' prior.
CASES = {
    "normal": (lambda: dist.Normal(line(), scale()), REAL, False),
    "normal, one bound": (lambda: dist.Normal(line(slope=ABOVE_ZERO), scale()), REAL, False),
    "conjugate": (lambda: dist.Poisson(sample("rate", ABOVE_ZERO)), COUNTS, True),
    "dirichlet": (
        lambda: dist.Categorical(sample("p", ON_THE_SIMPLEX)),
        COUNTS % 3,
        False,
    ),
    "own scales": (lambda: dist.Normal(sample("mu", FREE), scales()), REAL, False),
    "pivotal": (lambda: dist.Logistic(line(), scale()), REAL, False),
    "censored": (
        lambda: dist.RightCensoredDistribution(dist.LogNormal(line(), scale()), X > 0.7),
        POSITIVE,
        False,
    ),
    "logistic": (lambda: dist.Bernoulli(logits=line()), BINARY, True),
    "probit": (lambda: dist.Bernoulli(jax.scipy.special.ndtr(line())), BINARY, True),
    "gamma": (lambda: gamma(dist.LogNormal(1.0, 0.5)), POSITIVE, False),
    "gamma, improper shape": (lambda: gamma(ji.LogFlat()), POSITIVE, False),
    "beta": (beta, POSITIVE / 7, False),
    "negative binomial": (negative_binomial, COUNTS, True),
    "counts with effects": (lambda: dist.Poisson(jnp.exp(line() + effects())), COUNTS, True),
    "normal with effects": (lambda: dist.Normal(line() + effects(), scale()), REAL, False),
    "normal with a flat scale of effects": (
        lambda: dist.Normal(sample("a", FREE) + effects(ABOVE_ZERO), scale()),
        REAL,
        False,
    ),
    "counts with a process": (lambda: dist.Poisson(jnp.exp(line() + walk())), COUNTS, True),
    "student with effects": (lambda: dist.StudentT(4.0, line() + effects(), scale()), REAL, False),
    "skewed with effects": (lambda: dist.Gumbel(line() + effects(), scale()), REAL, False),
    "two scales": (
        lambda: dist.Logistic(sample("mu", FREE.expand([2]))[HALF], scales()),
        REAL,
        False,
    ),
    "ordinal": (ordinal, COUNTS % 3, True),
    "beta-binomial": (beta_binomial, COUNTS, True),
    "categorical": (categorical, COUNTS % 3, True),
    "single index": (
        lambda: dist.Bernoulli(0.5 + jnp.arctan(jnp.sinh(line())) / np.pi),
        BINARY,
        True,
    ),
    "curve": (
        lambda: dist.Normal(sample("a", FREE) + jnp.exp(sample("b", dist.Normal()) * X), scale()),
        REAL,
        False,
    ),
    "restricted means": (
        lambda: dist.Normal(sample("a", FREE) + sample("b", ABOVE_ZERO) * HALF, scales()),
        REAL,
        False,
    ),
    "restricted line": (lambda: dist.Normal(line(ABOVE_ZERO, ABOVE_ZERO), scale()), REAL, False),
    "restricted chances": (lambda: dist.Bernoulli(logits=line(slope=ABOVE_ZERO)), BINARY, True),
}


def _observe(y, law):
    sample("y", law(), obs=y)


def model_and_data(name):
    law, y, jeffreys = CASES[name]
    program = functools.partial(_observe, law=law)
    return ji.jeffreys(program) if jeffreys else program, {"y": y}
