"""Comparisons as textbooks write them, with ordinary priors for `default_priors` to replace."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from any_law import centred, codes
from cases import dataset
from jax.scipy.special import expit
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan


def either(program, keyword):
    return {
        "without": functools.partial(program, **{keyword: False}),
        "with": functools.partial(program, **{keyword: True}),
    }


def saturating(rate, conc, treated, differs):
    top = sample("top", dist.Normal(200.0, 100.0))
    if differs:
        top = top + sample("gain", dist.Normal(0.0, 50.0)) * treated
    half = sample("half", dist.LogNormal(-2.0, 1.0))
    sigma = sample("sigma", dist.HalfNormal(20.0))
    sample("rate", dist.Normal(top * conc / (half + conc), sigma), obs=rate)


def michaelis_menten():
    frame = dataset("Puromycin")
    treated = 1.0 * (frame["state"] == "treated").to_numpy()
    data = {"rate": frame["rate"].to_numpy(), "conc": frame["conc"].to_numpy(), "treated": treated}
    return either(saturating, "differs"), data


def growing(after, before, treated, differs):
    factor = sample("factor", dist.LogNormal(0.0, 0.25))
    if differs:
        factor = factor + sample("gain", dist.Normal(0.0, 0.5)) * treated
    sample("after", dist.Normal(before * factor, sample("sigma", dist.Exponential(1.0))), obs=after)


def growth():
    generator = np.random.default_rng(0)
    before, treated = generator.normal(10.0, 2.0, 100), np.arange(100) % 2
    after = before * (1.4 + 0.08 * treated) + generator.normal(0.0, 1.5, 100)
    return either(growing, "differs"), {"after": after, "before": before, "treated": treated}


def level(y, t, trend):
    mean = sample("start", dist.Normal(580.0, 10.0))
    if trend:
        mean = mean + sample("slope", dist.Normal(0.0, 1.0)) * t
    tau = sample("tau", dist.HalfNormal(1.0))

    def step(state, _):
        state = sample("state", dist.Normal(state, tau))
        return state, state

    states = scan(step, 0.0, None, length=len(y))[1]
    sample("y", dist.Normal(mean + states, sample("sigma", dist.HalfNormal(1.0))), obs=y)


def local_level():
    frame = dataset("LakeHuron")[:40]
    return either(level, "trend"), {"y": frame["value"].to_numpy(), "t": centred(frame["time"])}


def neighbours(tools, population, distances, spatial):
    eta = sample("a", dist.Normal(3.0, 1.0)) + sample("b", dist.Normal(0.0, 1.0)) * population
    if spatial:
        height, decay = sample("height", dist.Exponential(2.0)), sample("r", dist.Exponential(0.5))
        covariance = height * jnp.exp(-decay * distances**2) + 0.01 * jnp.eye(len(tools))
        eta = eta + sample("u", dist.MultivariateNormal(0.0, covariance))
    sample("tools", dist.Poisson(jnp.exp(eta)), obs=tools)


def latent_process():
    frame = dataset("islands")
    data = {
        "tools": frame["tools"].to_numpy(),
        "population": centred(np.log(frame["population"])),
        "distances": frame.iloc[:, -10:].to_numpy(),
    }
    return either(neighbours, "spatial"), data


def smooth(y, x, wiggles):
    mean = sample("a", dist.Normal(0.0, 10.0)) + sample("b", dist.Normal(0.0, 10.0)) * x
    covariance = sample("sigma", dist.HalfNormal(20.0)) ** 2 * jnp.eye(len(x))
    if wiggles:
        height, length = sample("height", dist.HalfNormal(20.0)), sample("l", dist.LogNormal(1.5))
        covariance += height**2 * jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2)
    sample("y", dist.MultivariateNormal(mean, covariance), obs=y)


def marginal_process():
    frame = dataset("cars")
    return either(smooth, "wiggles"), {"y": frame["dist"].to_numpy(), "x": centred(frame["speed"])}


def pulls(y, actor, treatment, treated):
    eta = sample("a", dist.Normal(0.0, 1.5).expand([actor.max() + 1]))[actor]
    if treated:
        eta = eta + sample("b", dist.Normal(0.0, 0.5).expand([treatment.max() + 1]))[treatment]
    sample("y", dist.Bernoulli(logits=eta), obs=y)


def two_indices():
    generator = np.random.default_rng(0)
    actor, treatment = np.arange(504) // 72, np.arange(504) % 4
    chances = expit(generator.normal(0.0, 1.0, 7)[actor] + 0.3 * treatment - 0.5)
    y = generator.binomial(1, np.asarray(chances))
    return either(pulls, "treated"), {"y": y, "actor": actor, "treatment": treatment}


def survivors(y, trials, tank, free):
    count = tank.max() + 1 if free else 1
    logits = sample("a", dist.Normal(0.0, 1.5).expand([count]))
    sample("y", dist.Binomial(trials, logits=logits[tank % count]), obs=y)


def free_logits():
    generator = np.random.default_rng(0)
    y = generator.binomial(20, np.asarray(expit(generator.normal(0.5, 1.0, 96))))
    return either(survivors, "free"), {"y": y, "trials": np.full(96, 20), "tank": np.arange(96)}


def ratings(y, x, rater, item, slope):
    mean = sample("a", dist.Normal(0.0, 5.0))
    if slope:
        mean = mean + sample("b", dist.Normal(0.0, 1.0)) * x
    for name, group in {"rater": rater, "item": item}.items():
        tau = sample(f"tau_{name}", dist.HalfNormal(1.0))
        with plate(f"{name}s", group.max() + 1):
            mean = mean + tau * sample(f"z_{name}", dist.Normal())[group]
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(1.0))), obs=y)


def crossed(size=300):
    generator = np.random.default_rng(0)
    rater, item = (generator.permutation(np.arange(10 * size) % size) for _ in range(2))
    x, noise = generator.normal(size=(2, 10 * size))
    effects = generator.normal(0.0, 0.7, (2, size))
    y = 0.05 * x + effects[0, rater] + effects[1, item] + noise
    return either(ratings, "slope"), {"y": y, "x": x, "rater": rater, "item": item}


def choices(y, x, slope):
    logits = sample("a", dist.Normal(0.0, 2.0).expand([2])) * jnp.ones((len(y), 1))
    if slope:
        logits = logits + sample("b", dist.Normal(0.0, 1.0).expand([2])) * x[:, None]
    sample("y", dist.Categorical(logits=jnp.pad(logits, ((0, 0), (1, 0)))), obs=y)


def categorical():
    frame = dataset("Arthritis").fillna("None")
    return either(choices, "slope"), {"y": codes(frame["Improved"]), "x": centred(frame["Age"])}


def herds(y, trials, period, slope):
    eta = sample("a", dist.Normal(0.0, 2.0))
    if slope:
        eta = eta + sample("b", dist.Normal(0.0, 1.0)) * period
    precision = 2.0 + sample("precision", dist.Exponential(0.1))
    law = dist.BetaBinomial(precision * expit(eta), precision * expit(-eta), trials)
    sample("y", law, obs=y)


def beta_binomial():
    frame = dataset("cbpp")
    data = {"y": frame["incidence"].to_numpy(), "trials": frame["size"].to_numpy()}
    return either(herds, "slope"), data | {"period": centred(frame["period"])}


def papers(y, mentor, slope):
    eta = sample("a", dist.Normal(0.0, 2.0))
    if slope:
        eta = eta + sample("b", dist.Normal(0.0, 1.0)) * mentor
    sample("y", dist.HurdlePoisson(sample("gate", dist.Beta(2.0, 2.0)), jnp.exp(eta)), obs=y)


def hurdle():
    frame = dataset("bioChemists")
    mentor = centred(np.log1p(frame["ment"]))
    return either(papers, "slope"), {"y": frame["art"].to_numpy(), "mentor": mentor}


def zero_sum_means(y, g, differ):
    mean = sample("a", dist.Normal(0.0, 10.0))
    if differ:
        mean = mean + sample("b", dist.ZeroSumNormal(5.0, (g.max() + 1,)))[g]
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(10.0))), obs=y)


def zero_sum():
    frame = dataset("anorexia")
    y = (frame["Postwt"] - frame["Prewt"]).to_numpy()
    return either(zero_sum_means, "differ"), {"y": y, "g": codes(frame["Treat"])}


CASES = {
    case.__name__: case
    for case in (
        two_indices,
        zero_sum,
        categorical,
        beta_binomial,
        hurdle,
        marginal_process,
        latent_process,
        local_level,
        michaelis_menten,
        growth,
        free_logits,
        crossed,
    )
}
