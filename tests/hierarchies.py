"""Programs with latent effects, written by hand as a user would, for the references."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from cases import dataset
from everyday import pair
from numpyro.infer.reparam import LocScaleReparam

import jaxintegral as ji

SCHOOLS = {
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "se": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}


def codes(*columns):
    return pd.MultiIndex.from_arrays(columns).factorize()[0]


def relative(name, sigma):
    share = numpyro.sample(f"{name}_share", dist.Uniform(0, 1))
    return sigma * jnp.sqrt(share / (1 - share))


def effects(name, groups, tau, spelling="non-centred", loc=0.0):
    """One effect for each row."""
    with numpyro.plate(f"{name}_groups", groups.max() + 1):
        if spelling == "non-centred":
            return loc + tau * numpyro.sample(name, dist.Normal(0, 1))[groups]
        config = {name: LocScaleReparam(0.0)} if spelling == "reparam" else {}
        with numpyro.handlers.reparam(config=config):
            return numpyro.sample(name, dist.Normal(loc, tau))[groups]


def dyestuff(y, batch, grouped, spelling, flat):
    mean, sigma = numpyro.sample("mu", ji.Flat()), numpyro.sample("sigma", ji.LogFlat())
    if grouped:
        tau = numpyro.sample("tau", ji.Flat(low=0)) if flat else relative("batch", sigma)
        mean = effects("batch", batch, tau, spelling, mean)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def schools(y, se, grouped, spelling):
    mean = numpyro.sample("mu", ji.Flat())
    if grouped:
        tau = numpyro.sample("tau", ji.Flat(low=0))
        mean = effects("theta", np.arange(len(y)), tau, spelling, mean)
    numpyro.sample("y", dist.Normal(mean, se), obs=y)


def machines(y, worker, machine, different, spelling):
    mean = numpyro.sample("mu", ji.Flat().expand([3 if different else 1]))[machine * different]
    sigma = numpyro.sample("sigma", ji.LogFlat())
    mean += effects("worker", worker, relative("worker", sigma), spelling)
    mean += effects("cell", 3 * worker + machine, relative("cell", sigma), spelling)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def sleepstudy(y, days, subject, slopes, spelling):
    sigma, x = numpyro.sample("sigma", ji.LogFlat()), days - days.mean()
    a, b = numpyro.sample("a", ji.Flat()), numpyro.sample("b", ji.Flat())
    mean = effects("level", subject, relative("level", sigma), spelling, a) + b * x
    if slopes:
        mean += effects("slope", subject, relative("slope", sigma), spelling) * x / x.std(ddof=1)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def free_scale(y, days, subject, slope, spelling):
    tau = numpyro.sample("tau", dist.HalfNormal(5))
    mean = effects("level", subject, tau, spelling, numpyro.sample("a", ji.Flat()))
    mean += numpyro.sample("b", ji.Flat()) * (days - days.mean()) if slope else 0.0
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y / 10)


def cbpp(k, n, herd, period, different, spelling):
    logit = numpyro.sample("logit", ji.Flat().expand([4 if different else 1]))[period * different]
    logit += effects("herd", herd, numpyro.sample("tau", dist.HalfNormal(1)), spelling)
    numpyro.sample("k", dist.Binomial(n, logits=logit), obs=k)


def sleep_data():
    frame = dataset("sleepstudy")
    return {
        "y": frame.Reaction,
        "days": frame.Days.to_numpy(float),
        "subject": codes(frame.Subject),
    }


def case(name, spelling="non-centred"):
    """The models and the data."""

    def models(program, keyword, names, **settings):
        return pair(functools.partial(program, spelling=spelling, **settings), keyword, names)

    match name.removeprefix("effects/"):
        case "dyestuff" | "dyestuff_flat":
            frame = dataset("Dyestuff")
            both = models(dyestuff, "grouped", ["pooled", "batches"], flat=name.endswith("flat"))
            return both, {"y": frame.Yield, "batch": codes(frame.Batch)}
        case "schools":
            return models(schools, "grouped", ["pooled", "schools"]), SCHOOLS
        case "machines":
            frame = dataset("Machines")
            data = {
                "y": frame.score,
                "worker": codes(frame.Worker),
                "machine": codes(frame.Machine),
            }
            return models(machines, "different", ["equal", "different"]), data
        case "sleepstudy":
            return models(sleepstudy, "slopes", ["intercepts", "slopes"]), sleep_data()
        case "free_scale":
            return models(free_scale, "slope", ["1", "x"]), sleep_data()
        case "cbpp":
            frame = dataset("cbpp")
            data = {"k": frame.incidence, "n": frame["size"], "herd": codes(frame.herd)}
            both = models(cbpp, "different", ["equal", "different"])
            return {k: ji.jeffreys(v) for k, v in both.items()}, data | {
                "period": codes(frame.period)
            }
    raise KeyError(name)
