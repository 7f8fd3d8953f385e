"""The NumPyro programs behind the analyses."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxintegral._defaults.jeffreys import jeffreys
from jaxintegral._defaults.wrapping import named_after
from jaxintegral._hypotheses.program import Restriction, TrainedSite
from jaxintegral._hypotheses.sets import LinearSet
from jaxintegral._inputs.options import Program
from jaxintegral._reading.priors import Flat, Improper, LogFlat


def bind(program: Program, *, use_jeffreys: bool = False, **fixed: object) -> Program:
    """One model from a program of this module, whose rows and codes need no checking."""
    bound: Any = functools.partial(program, **fixed)
    bound = jeffreys(bound) if use_jeffreys else bound
    bound._built_in = program, use_jeffreys, fixed
    return bound


def restricted(program: Program, restriction: Restriction) -> Program:
    """A program from `bind`, on a set of the values of its sites."""

    def wrapped(*args: object, **kwargs: object) -> object:
        return restriction.run(functools.partial(program, *args, **kwargs))

    bound: Any = named_after(program, wrapped)
    bound._built_in += tuple(part.tobytes() for part in vars(restriction.points).values())
    return bound


def by_difference(
    program: Program, sites: list[TrainedSite], null: tuple[float, float], reach: float = np.inf
) -> dict[str, Program]:
    """The models of an interval null, for the first of two elements less the second."""
    models = {}
    for name, (low, high) in around(null, -reach, reach).items():
        ends = np.array([[-np.inf if low == -reach else low], [np.inf if high == reach else high]])
        points = LinearSet(np.ones(2, bool), np.zeros(2), np.eye(2), np.array([[1.0, -1.0]]), *ends)
        models[name] = restricted(
            program, Restriction(sites, points, jeffreys=False, in_chain=True)
        )
    return models


def around(null: tuple[float, float], least: float, most: float) -> dict[str, tuple[float, float]]:
    """The ends of the models of an interval null. One that would be empty is left out."""
    ends = itertools.pairwise([least, *np.clip(null, least, most).tolist(), most])
    parts = dict(zip(("below", "within", "above"), ends, strict=True))
    return {name: (low, high) for name, (low, high) in parts.items() if low < high}


def known_mean(y: np.ndarray, mean: float) -> None:
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", LogFlat())), obs=y)


def free_mean(y: np.ndarray, low: float | None = None, high: float | None = None) -> None:
    mu = numpyro.sample("mu", Flat(low, high))
    numpyro.sample("y", dist.Normal(mu, numpyro.sample("sigma", LogFlat())), obs=y)


def two_samples(
    x: np.ndarray, y: np.ndarray, difference: str, null: float, equal_var: bool
) -> None:
    """`difference` is the sign of x - y - null: "zero", "nonzero", "negative" or "positive"."""
    if difference == "nonzero":
        mu_x, mu_y = numpyro.sample("mu_x", Flat()), numpyro.sample("mu_y", Flat())
        numpyro.deterministic("delta", mu_x - mu_y)
    else:
        # The mean of all rows, so that neither sample is the baseline.
        mu, share = numpyro.sample("mu", Flat()), len(x) / (len(x) + len(y))
        delta = null
        if difference != "zero":
            delta = numpyro.sample(
                "delta", Flat(high=null) if difference == "negative" else Flat(null)
            )
        mu_x, mu_y = mu + (1.0 - share) * delta, mu - share * delta
    if equal_var:
        sigma_x = sigma_y = numpyro.sample("sigma", LogFlat())
    else:
        sigma_x = numpyro.sample("sigma_x", LogFlat())
        sigma_y = numpyro.sample("sigma_y", LogFlat())
    numpyro.sample("x", dist.Normal(mu_x, sigma_x), obs=x)
    numpyro.sample("y", dist.Normal(mu_y, sigma_y), obs=y)


def poisson(y: np.ndarray) -> None:
    rate = numpyro.sample("rate", Improper(constraints.positive, lambda r: -0.5 * jnp.log(r)))
    numpyro.sample("y", dist.Poisson(rate), obs=y)


def negative_binomial(y: np.ndarray, size: int) -> None:
    """Failures before `size` successes, each of probability theta, under Jeffreys' prior."""
    prior = Improper(constraints.unit_interval, lambda p: -jnp.log(p) - 0.5 * jnp.log1p(-p))
    theta = numpyro.sample("theta", prior)
    numpyro.sample("y", dist.NegativeBinomialProbs(size, 1.0 - theta), obs=y)


def exponential(y: np.ndarray) -> None:
    numpyro.sample("y", dist.Exponential(numpyro.sample("rate", LogFlat())), obs=y)


def weibull(y: np.ndarray) -> None:
    scale, shape = numpyro.sample("scale", LogFlat()), numpyro.sample("shape", LogFlat())
    numpyro.sample("y", dist.Weibull(scale, shape), obs=y)


def gamma(y: np.ndarray) -> None:
    shape, rate = numpyro.sample("shape", LogFlat()), numpyro.sample("rate", LogFlat())
    numpyro.sample("y", dist.Gamma(shape, rate), obs=y)


def location_scale(y: np.ndarray, law: Callable[..., dist.Distribution]) -> None:
    location, scale = numpyro.sample("location", Flat()), numpyro.sample("scale", LogFlat())
    numpyro.sample("y", law(location, scale), obs=y)
