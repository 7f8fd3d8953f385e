"""Pairs of programs with ordinary priors, and data simulated from either of a pair in NumPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import special, stats

import jaxintegral as ji

SLOPE, GATE, PHI = 0.75, 0.3, 0.5
TRIALS, CONCENTRATION, SHAPE, FREEDOM = 10, 5.0, 2.0, 4.0


class Pair(NamedTuple):
    program: Callable  # of the data and `larger`, which picks the second model
    simulate: Callable  # of a generator, the number of rows and `larger`
    names: tuple[str, str]
    sizes: tuple[int, int] = (24, 240)

    def models(self):
        return {
            name: ji.default_priors(functools.partial(self.program, larger=bool(larger)))
            for larger, name in enumerate(self.names)
        }


def gate():
    return sample("gate", dist.Uniform(0.0, 1.0))


def ordinal(eta):
    gap = sample("gap", dist.Exponential(0.5))
    return dist.OrderedLogistic(eta, jnp.stack([-gap / 2, gap / 2]))


def categorical(eta):
    return dist.Categorical(logits=jnp.pad(eta, ((0, 0), (1, 0))))


def beta_binomial(eta):
    total = sample("concentration", dist.Gamma(2.0, 0.2))
    return dist.BetaBinomial(total / (1 + jnp.exp(-eta)), total / (1 + jnp.exp(eta)), TRIALS)


def inflated(eta):
    return dist.ZeroInflatedPoisson(gate(), jnp.exp(eta))


def hurdle(eta):
    return dist.HurdlePoisson(gate(), jnp.exp(eta))


def student(eta):
    return dist.StudentT(FREEDOM, eta, sample("sigma", dist.HalfNormal(5.0)))


def gamma(eta):
    shape = sample("shape", dist.Gamma(2.0, 0.5))
    return dist.Gamma(shape, shape * jnp.exp(-eta))


def probit(eta):
    return dist.Bernoulli(dist.Normal().cdf(eta))


def draw_ordinal(generator, eta):
    return np.digitize(generator.logistic(eta), [-0.7, 0.7])


def draw_categorical(generator, eta):
    return generator.gumbel(np.outer(eta, [0.0, 1.0, -1.0])).argmax(axis=1)


def draw_beta_binomial(generator, eta):
    p = generator.beta(CONCENTRATION * special.expit(eta), CONCENTRATION * special.expit(-eta))
    return generator.binomial(TRIALS, p)


def draw_inflated(generator, eta, gate=GATE):
    return generator.poisson(2 * np.exp(eta)) * (generator.random(eta.size) >= gate)


def draw_hurdle(generator, eta):
    rate = 2 * np.exp(eta)
    positive = stats.poisson.ppf(generator.uniform(np.exp(-rate), 1.0), rate).astype(int)
    return positive * (generator.random(eta.size) >= GATE)


def draw_student(generator, eta):
    return eta + generator.standard_t(FREEDOM, eta.size)


def draw_gamma(generator, eta):
    return generator.gamma(SHAPE, np.exp(eta) / SHAPE)


def draw_probit(generator, eta):
    return (generator.normal(eta) > 0).astype(int)


def slope(law, draw, shape=()):
    def program(y, x, larger):
        eta = sample("a", dist.Normal(0.0, 10.0).expand(shape)) + np.zeros((len(x), *shape))
        if larger:
            eta = eta + jnp.tensordot(x, sample("b", dist.Normal(0.0, 10.0).expand(shape)), 0)
        sample("y", law(eta), obs=y)

    def simulate(generator, n, larger):
        x = np.resize([-1.0, -1 / 3, 1 / 3, 1.0], n)
        return {"y": draw(generator, SLOPE * larger * x), "x": x}

    return Pair(program, simulate, ("constant", "slope"))


def counts(y, larger):
    eta = sample("a", dist.Normal(0.0, 10.0))
    sample("y", inflated(eta) if larger else dist.Poisson(jnp.exp(eta)), obs=y)


def draw_counts(generator, n, larger):
    return {"y": draw_inflated(generator, np.zeros(n), GATE * larger)}


def autoregressive(phi, n):
    return phi ** np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / (1 - phi**2)


def series(y, larger):
    mean = sample("level", dist.Normal(0.0, 10.0)) * jnp.ones(len(y))
    sigma = sample("sigma", dist.HalfNormal(5.0))
    if larger:
        covariance = sigma**2 * autoregressive(sample("phi", dist.Uniform(-1.0, 1.0)), len(y))
        sample("y", dist.MultivariateNormal(mean, covariance), obs=y)
    else:
        sample("y", dist.Normal(mean, sigma), obs=y)


def draw_series(generator, n, larger):
    return {"y": np.linalg.cholesky(autoregressive(PHI * larger, n)) @ generator.normal(size=n)}


PAIRS = {
    "ordinal": slope(ordinal, draw_ordinal),
    "categorical": slope(categorical, draw_categorical, (2,)),
    "beta_binomial": slope(beta_binomial, draw_beta_binomial),
    "inflated": slope(inflated, draw_inflated),
    "hurdle": slope(hurdle, draw_hurdle),
    "student": slope(student, draw_student),
    "gamma": slope(gamma, draw_gamma),
    "probit": slope(probit, draw_probit),
    "gate": Pair(counts, draw_counts, ("poisson", "inflated")),
    "autoregressive": Pair(series, draw_series, ("independent", "autoregressive"), (16, 64)),
}
