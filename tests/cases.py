"""Programs and data for the reference cases, written as a user would write them.

`data/README.md` gives the source of the reference values and of each data set.
"""

import functools
import itertools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

import jaxintegral as ji

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())


def dataset(name):
    return pd.read_csv(DATA / f"{name}.csv")


HALD = dataset("hald")


def sample_with(size, mean, sd=1.0):
    """Values with exactly this mean and sample standard deviation."""
    if size == 1:
        return np.array([float(mean)])
    values = np.random.default_rng(size).normal(size=size)
    return mean + sd * (values - values.mean()) / values.std(ddof=1)


def groups_with(sizes, means, sds=None):
    sds = sds or [1.0] * len(sizes)
    y = np.concatenate([sample_with(*group) for group in zip(sizes, means, sds, strict=True)])
    return {"y": y, "g": np.repeat(np.arange(len(sizes)), sizes)}


def assert_agrees(result, case, names=None):
    """Every log evidence is within four combined standard errors of the reference."""
    reference = REFERENCE[case]
    for name, expected in reference["log_evidence"].items():
        ours = (names or {}).get(name, name)
        error = np.hypot(result.mcse[ours], reference["mcse"][name])
        assert abs(result.log_evidence[ours] - expected) < 4 * error, (case, name, result)


def assert_same(first, second, shift=0.0):
    """Two results agree within four combined standard errors."""
    for name in first.log_evidence.index:
        error = np.hypot(first.mcse[name], second.mcse[name])
        gap = first.log_evidence[name] - second.log_evidence[name] - shift
        assert abs(gap) <= 4 * error + 1e-9, (name, first, second)


def exponential_mean(y, low=None, high=None):
    mean = numpyro.sample("mean", ji.LogFlat(low, high))
    numpyro.sample("y", dist.Exponential(1 / mean), obs=y)


def standard(y):
    numpyro.sample("y", dist.Normal(0.0, 1.0), obs=y)


def free_mean(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", ji.Flat()), 1.0), obs=y)


def unit_mean(y):
    numpyro.sample("y", dist.Exponential(1.0), obs=y)


def zero(y):
    sigma = numpyro.sample("sigma", ji.LogFlat())
    numpyro.sample("y", dist.Normal(0.0, sigma), obs=y)


def normal_mean(y, low=None, high=None):
    mu = numpyro.sample("mu", ji.Flat(low, high))
    sigma = numpyro.sample("sigma", ji.LogFlat())
    numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


def group_means(y, g):
    with numpyro.plate("groups", len(np.unique(g))):
        mu = numpyro.sample("mu", ji.Flat())
    sigma = numpyro.sample("sigma", ji.LogFlat())
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mu[g], sigma), obs=y)


def poisson(y):
    rate = numpyro.sample("rate", ji.Improper(constraints.positive, lambda r: -0.5 * jnp.log(r)))
    numpyro.sample("y", dist.Poisson(rate), obs=y)


def negative_binomial(y, size):
    prior = ji.Improper(constraints.unit_interval, lambda p: -jnp.log(p) - 0.5 * jnp.log1p(-p))
    theta = numpyro.sample("theta", prior)
    numpyro.sample("y", dist.NegativeBinomialProbs(size, 1 - theta), obs=y)


def count_models(sizes):
    rivals = {f"negative_binomial_{r}": functools.partial(negative_binomial, size=r) for r in sizes}
    return {"poisson": poisson} | rivals


def location_scale(y, law):
    location = numpyro.sample("location", ji.Flat())
    scale = numpyro.sample("scale", ji.LogFlat())
    numpyro.sample("y", law(location, scale), obs=y)


def two_positive(y, law):
    first = numpyro.sample("first", ji.LogFlat())
    second = numpyro.sample("second", ji.LogFlat())
    numpyro.sample("y", law(first, second), obs=y)


def regression(y, x, columns):
    mean = numpyro.sample("intercept", ji.Flat())
    if columns:
        chosen = x[:, list(columns)]
        mean += (chosen - chosen.mean(axis=0)) @ numpyro.sample(
            "beta", ji.Flat().expand([len(columns)])
        )
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)


def two_samples(a, b, shifted):
    mu = numpyro.sample("mu", ji.Flat())
    other = numpyro.sample("other", ji.Flat()) if shifted else mu
    numpyro.sample("a", dist.Normal(mu, numpyro.sample("s1", ji.LogFlat())), obs=a)
    numpyro.sample("b", dist.Normal(other, numpyro.sample("s2", ji.LogFlat())), obs=b)


def glm(y, x, law, slope):
    eta = numpyro.sample("intercept", ji.Flat())
    if slope:
        eta += numpyro.sample("slope", ji.Flat()) * (x - x.mean())
    numpyro.sample("y", law(eta), obs=y)


def glm_models(law, wrap=ji.jeffreys):
    return {name: wrap(functools.partial(glm, law=law, slope=name == "x")) for name in ("1", "x")}


def logistic(eta):
    return dist.Bernoulli(logits=eta)


EXPONENTIAL = {
    "below": functools.partial(exponential_mean, high=1.0),
    "above": functools.partial(exponential_mean, low=1.0),
}
SIGNS = {
    "negative": functools.partial(normal_mean, high=0.0),
    "zero": zero,
    "positive": functools.partial(normal_mean, low=0.0),
}
ANOVA = {"equal": normal_mean, "different": group_means}
LOGNORMAL = functools.partial(location_scale, law=dist.LogNormal)
ANOVA_DATA = {
    "large": ([1000] * 3, [0, 0, 0.1]),
    "far_apart": ([80, 80], [0, 200]),
    "unbalanced": ([1, 4, 60], [1, 0.5, 0]),
    "10_groups": ([10] * 10, np.linspace(0, 1, 10)),
    "20_groups": ([10] * 20, np.linspace(0, 1, 20)),
}
DOSES = {"x": np.arange(1.0, 13.0), "y": np.array([0, 0, 1, 0, 0, 1, 0, 1, 1, 1, 0, 1])}


def case(name):
    """The models and the data of a reference case."""
    lifetimes, differences = ji.datasets.exponential_sample(), ji.datasets.normal_sample()
    match name.split("/"):
        case ["exponential", _]:
            return EXPONENTIAL, {"y": lifetimes}
        case ["normal", "large"]:
            return SIGNS, {"y": sample_with(100_000, 0.003)}
        case ["normal", "wrong_side"]:
            return SIGNS, {"y": sample_with(200, -3.0)}
        case ["normal", _]:
            return SIGNS, {"y": differences}
        case ["anova", _, third]:
            return ANOVA, groups_with([10] * 3, [0, 0, float(third)])
        case ["anova", kind]:
            return ANOVA, groups_with(*ANOVA_DATA[kind])
        case ["madison", _]:
            return count_models(range(1, 15)), {"y": ji.datasets.madison()}
        case ["shapes", "differences"]:
            laws = {"normal": dist.Normal, "laplace": dist.Laplace, "cauchy": dist.Cauchy}
            return {k: functools.partial(location_scale, law=v) for k, v in laws.items()}, {
                "y": differences
            }
        case ["shapes", kind]:
            rival, law = ("gamma", dist.Gamma) if kind == "gamma" else ("weibull", dist.Weibull)
            return {rival: functools.partial(two_positive, law=law), "lognormal": LOGNORMAL}, {
                "y": lifetimes
            }
        case ["regression", "hald"]:
            subsets = [c for size in range(5) for c in itertools.combinations(range(4), size)]
            models = {
                " + ".join(f"x{k + 1}" for k in c) or "1": functools.partial(regression, columns=c)
                for c in subsets
            }
            return models, {"y": HALD["y"], "x": HALD.drop(columns="y").to_numpy(float)}
        case ["regression", "logistic"]:
            return glm_models(logistic), DOSES
        case ["ttest", "unequal"]:
            models = {
                k: functools.partial(two_samples, shifted=k != "zero") for k in ("zero", "nonzero")
            }
            return models, {"a": sample_with(12, 0.0), "b": sample_with(8, 2.4, 3.0)}
    raise KeyError(name)


def printed(result):
    """On one line, so that a test need not know where the text wraps."""
    return " ".join(str(result).split())
