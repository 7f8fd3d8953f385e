"""Programs for the references of laws and of vectors, written with ordinary priors."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from cases import DATA, dataset
from numpyro import plate, sample

import jaxintegral as ji

ARTHRITIS = pd.read_csv(DATA / "Arthritis.csv", keep_default_na=False)
ARTHRITIS["Improved"] = pd.Categorical(ARTHRITIS["Improved"], ["None", "Some", "Marked"], True)


def codes(column):
    return pd.factorize(column)[0]


def by_level(g, different):
    if not different:
        return sample("eta", dist.Normal(0.0, 10.0))
    return sample("eta", dist.Normal(0.0, 10.0).expand([g.max() + 1]))[g]


def intercepts(subject, noise=1.0):
    share = sample("share", dist.Uniform(0.0, 1.0))
    with plate("subjects", subject.max() + 1):
        z = sample("z", dist.Normal())
    return noise * jnp.sqrt(share / (1.0 - share)) * z[subject]


def articles(y, g, different, inflated):
    rate = jnp.exp(by_level(g, different))
    law = dist.Poisson(rate)
    if inflated:
        law = dist.ZeroInflatedPoisson(sample("gate", dist.Uniform(0.0, 1.0)), rate)
    sample("y", law, obs=y)


def improvement(y, g, different):
    gap = sample("gap", dist.Exponential(0.5))
    cutpoints = jnp.stack([-gap / 2, gap / 2])
    sample("y", dist.OrderedLogistic(by_level(g, different), cutpoints), obs=y)


def seizures(y, g, subject, different):
    mean = jnp.exp(by_level(g, different) + intercepts(subject))
    dispersion = sample("dispersion", dist.Exponential(1.0))
    sample("y", dist.NegativeBinomial2(mean, 1.0 / dispersion), obs=y)


def reactions(y, x, subject, law):
    sigma = sample("sigma", dist.HalfNormal(50.0))
    b = sample("b", dist.Normal(0.0, 300.0).expand([2]))
    sample("y", law(b[0] + b[1] * x + intercepts(subject, sigma), sigma), obs=y)


def pairs(y, ends, given=None):
    mean = sample("mean", dist.Normal(0.0, 100.0).expand([2]))
    if given is not None:
        mean = mean + given[:, None] * sample("slope", dist.Normal(0.0, 10.0).expand([2]))
    sigma = sample("sigma", dist.HalfCauchy(10.0).expand([2]))
    rho = sample("rho", dist.Uniform(*ends)) if ends else 0.0
    covariance = jnp.outer(sigma, sigma) * jnp.array([[1.0, rho], [rho, 1.0]])
    sample("y", dist.MultivariateNormal(mean, covariance), obs=y)


def lake(y, year, trend):
    mean = sample("level", dist.Normal(580.0, 100.0)) * jnp.ones(len(y))
    if trend:
        mean = mean + sample("slope", dist.Normal(0.0, 1.0)) * year
    phi, sigma = sample("phi", dist.Uniform(-1.0, 1.0)), sample("sigma", dist.HalfNormal(5.0))
    lags = np.abs(np.subtract.outer(np.arange(len(y)), np.arange(len(y))))
    sample("y", dist.MultivariateNormal(mean, sigma**2 / (1 - phi**2) * phi**lags), obs=y)


def variants(program, keyword, **values):
    return {
        name: ji.default_priors(functools.partial(program, **{keyword: value}))
        for name, value in values.items()
    }


def centred(column):
    return (column - column.mean()).to_numpy()


def case(name):
    """The models and the data of a reference case."""
    levels = {"equal": False, "different": True}
    signs = variants(pairs, "ends", negative=(-1.0, 0.0), zero=None, positive=(0.0, 1.0))
    trees = dataset("trees")
    match name:
        case "laws/inflated":
            frame, models = dataset("bioChemists"), {}
            for law, inflated in {"poisson": False, "inflated": True}.items():
                program = functools.partial(articles, inflated=inflated)
                both = variants(program, "different", **levels)
                models |= {f"{law} {key}": model for key, model in both.items()}
            return models, {"y": frame["art"], "g": codes(frame["fem"])}
        case "laws/ordinal":
            data = {"y": ARTHRITIS["Improved"].cat.codes, "g": codes(ARTHRITIS["Treatment"])}
            return variants(improvement, "different", **levels), data
        case "laws/counts_with_effects":
            frame = dataset("epil")
            data = {"y": frame["y"], "g": codes(frame["trt"]), "subject": codes(frame["subject"])}
            return variants(seizures, "different", **levels), data
        case "laws/student_with_effects":
            frame, student = dataset("sleepstudy"), functools.partial(dist.StudentT, 4.0)
            data = {"y": frame["Reaction"], "x": centred(frame["Days"])}
            models = variants(reactions, "law", normal=dist.Normal, student=student)
            return models, data | {"subject": codes(frame["Subject"])}
        case "vectors/correlation":
            return signs, {"y": trees[["Girth", "Height"]].to_numpy()}
        case "vectors/partial":
            y = trees[["Volume", "Height"]].to_numpy()
            return signs, {"y": y, "given": centred(trees["Girth"])}
        case "vectors/trend":
            frame = dataset("LakeHuron")
            data = {"y": frame["value"], "year": centred(frame["time"])}
            return variants(lake, "trend", level=False, trend=True), data
    raise KeyError(name)
