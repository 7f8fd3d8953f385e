"""Regressions as they are written every day, for the references that need nuisance sites."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from cases import dataset

import jaxintegral as ji


def cars():
    frame = dataset("cars")
    return {"y": frame["dist"].to_numpy(float), "x": (frame.speed - frame.speed.mean()).to_numpy()}


def line(x):
    return numpyro.sample("a", ji.Flat()) + numpyro.sample("b", ji.Flat()) * x


def normal(y, x):
    numpyro.sample("y", dist.Normal(line(x), numpyro.sample("sigma", ji.LogFlat())), obs=y)


def student(y, x):
    mean, sigma = line(x), numpyro.sample("sigma", ji.LogFlat())
    numpyro.sample("y", dist.StudentT(numpyro.sample("df", dist.Gamma(2, 0.1)), mean, sigma), obs=y)


def widening(y, x):
    mean, sigma = line(x), numpyro.sample("sigma", ji.LogFlat())
    c = numpyro.sample("c", dist.Normal(0, 1))
    numpyro.sample("y", dist.Normal(mean, sigma * jnp.exp(c * x / x.std(ddof=1))), obs=y)


def half_cauchy(y, x, slope):
    mean = line(x) if slope else numpyro.sample("a", ji.Flat())
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfCauchy(10))), obs=y)


def flat_scale(y, free):
    mean = numpyro.sample("mu", ji.Flat()) if free else 0.0
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.Flat(low=0))), obs=y)


def gehan():
    frame = dataset("gehan")
    treated = (frame.treat == "6-MP").to_numpy(float)
    return {"y": frame.time.to_numpy(float), "censored": frame.cens.to_numpy() == 0, "x": treated}


def weibull(y, censored):
    law = dist.Weibull(numpyro.sample("scale", ji.LogFlat()), numpyro.sample("k", ji.LogFlat()))
    numpyro.sample("y", dist.RightCensoredDistribution(law, censored), obs=y)


def lognormal(y, censored):
    law = dist.LogNormal(numpyro.sample("mu", ji.Flat()), numpyro.sample("sigma", ji.LogFlat()))
    with numpyro.plate("patients", len(y)):
        numpyro.sample("y", dist.RightCensoredDistribution(law, censored), obs=y)


def kidiq(kid_score, mom_hs, mom_iq, product):
    design = np.column_stack([np.ones(len(mom_iq)), mom_hs, mom_iq, mom_hs * mom_iq])
    design = design if product else design[:, :3]
    beta = numpyro.sample("beta", ji.Flat().expand([design.shape[1]]))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("kid_score", dist.Normal(design @ beta, sigma), obs=kid_score)


def pair(program, keyword, names):
    return {name: functools.partial(program, **{keyword: k}) for k, name in enumerate(names)}


def case(name):
    """The models and the data."""
    match name:
        case "nuisance/errors":
            return {"normal": normal, "student": student, "widening": widening}, cars()
        case "nuisance/proper_scale":
            return pair(half_cauchy, "slope", ["1", "x"]), cars()
        case "nuisance/flat_scale":
            return pair(flat_scale, "free", ["zero", "nonzero"]), {"y": ji.datasets.normal_sample()}
        case "censored/gehan":
            return {"weibull": weibull, "lognormal": lognormal}, gehan()
        case "kidiq":
            return pair(kidiq, "product", ["additive", "product"]), dataset("kidiq")
    raise KeyError(name)
