"""Regressions with a dispersion on real data, written as NumPyro's users write them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from cases import dataset

import jaxintegral as ji


def predictor(x, columns):
    intercept = numpyro.sample("intercept", ji.Flat())
    if not columns:
        return intercept
    return intercept + x[:, :columns] @ numpyro.sample("slopes", ji.Flat().expand([columns]))


def gamma(y, x, columns, prior=None):
    mean = jnp.exp(predictor(x, columns))
    shape = numpyro.sample("shape", prior or ji.LogFlat())
    numpyro.sample("y", dist.Gamma(shape, shape / mean), obs=y)


def beta(y, x, columns, prior=None):
    mean = jax.nn.sigmoid(predictor(x, columns))
    precision = numpyro.sample("precision", prior or ji.LogFlat())
    numpyro.sample("y", dist.Beta(mean * precision, (1 - mean) * precision), obs=y)


def negative_binomial(y, x, columns, prior=None):
    mean = jnp.exp(predictor(x, columns))
    size = numpyro.sample("size", prior or ji.Flat(low=0.0))
    numpyro.sample("y", dist.NegativeBinomial2(mean, size), obs=y)


def nested(program, columns=(1, 2), **fixed):
    wrap = ji.jeffreys if program is negative_binomial else lambda model: model
    pairs = zip(("small", "large"), columns, strict=True)
    return {name: wrap(functools.partial(program, columns=k, **fixed)) for name, k in pairs}


def trees():
    frame = dataset("trees")
    return {"y": frame["Volume"].to_numpy(), "x": np.log(frame[["Girth", "Height"]].to_numpy())}


def food():
    frame = dataset("FoodExpenditure")
    share = frame["food"] / frame["income"]
    return {"y": share.to_numpy(), "x": frame[["income", "persons"]].to_numpy(float)}


def quine():
    frame = dataset("quine")
    x = np.column_stack([frame["Eth"] == "N", frame["Sex"] == "M"])
    return {"y": frame["Days"].to_numpy(), "x": x.astype(float)}
