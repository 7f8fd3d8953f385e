"""Pharmacology, ecology, genetics and medicine."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import sigmoid
from jax.scipy.stats import norm
from numpyro import deterministic, plate, sample
from scipy.special import expit


def pharmacokinetics(rng):
    """Does an oral dose reach one compartment at once, or by first-order absorption?"""

    def bolus(hours, dose, conc):
        clearance = sample("CL", dist.LogNormal(jnp.log(3.0), 0.5))
        volume = sample("V", dist.LogNormal(jnp.log(30.0), 0.5))
        sigma = sample("sigma", dist.HalfNormal(0.5))
        log_conc = jnp.log(dose / volume) - clearance / volume * hours
        sample("conc", dist.LogNormal(log_conc, sigma), obs=conc)

    def absorption(hours, dose, conc):
        clearance = sample("CL", dist.LogNormal(jnp.log(3.0), 0.5))
        volume = sample("V", dist.LogNormal(jnp.log(30.0), 0.5))
        ke = deterministic("ke", clearance / volume)
        ka = ke + sample("ka_excess", dist.LogNormal(0.0, 0.7))
        sigma = sample("sigma", dist.HalfNormal(0.5))
        curve = dose / volume * ka / (ka - ke) * (jnp.exp(-ke * hours) - jnp.exp(-ka * hours))
        sample("conc", dist.LogNormal(jnp.log(curve), sigma), obs=conc)

    hours = np.tile([0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24], 2)
    conc = 11 * (np.exp(-0.1 * hours) - np.exp(-1.5 * hours)) * rng.lognormal(0, 0.15, 20)
    return [bolus, absorption], {"hours": hours, "dose": 320.0, "conc": conc}


def bioassay(rng):
    """Logit or probit mortality, and Abbott's correction for natural deaths."""

    def line(dose):
        return sample("a", dist.Normal(0, 5)) + sample("b", dist.Normal(0, 5)) * jnp.log(dose)

    def logit(dose, exposed, dead):
        sample("dead", dist.Binomial(exposed, logits=line(dose)), obs=dead)

    def probit(dose, exposed, dead):
        sample("dead", dist.Binomial(exposed, probs=norm.cdf(line(dose))), obs=dead)

    def abbott(dose, exposed, dead):
        natural = sample("natural", dist.Beta(1, 9))
        p = natural + (1 - natural) * sigmoid(line(dose))
        sample("dead", dist.Binomial(exposed, p), obs=dead)

    dose = 2.0 ** np.arange(-4, 4)
    dead = rng.binomial(30, 0.1 + 0.9 * expit(1.5 * np.log(dose)))
    return [logit, probit, abbott], {"dose": dose, "exposed": np.full(8, 30), "dead": dead}


def occupancy(rng):
    """Does forest cover predict the presence of a species that is detected imperfectly?"""

    def model(forest, detections, habitat):
        logit_psi = sample("b0", dist.Normal(0, 1.5))
        if habitat:
            logit_psi += sample("b_forest", dist.Normal(0, 1.5)) * forest
        p = sample("p", dist.Uniform(0, 1))
        with plate("sites", len(forest)):
            z = sample("z", dist.Bernoulli(logits=logit_psi), infer={"enumerate": "parallel"})
            sample("detections", dist.Binomial(4, z * p), obs=detections)

    forest = rng.normal(size=60)
    detections = rng.binomial(4, 0.5 * rng.binomial(1, expit(0.3 + forest)))
    models = {"constant": partial(model, habitat=False), "forest": partial(model, habitat=True)}
    return models, {"forest": forest, "detections": detections}


def allometry(rng):
    """Does metabolic rate scale with mass to the power 2/3, 3/4 or something else?"""

    def power_law(mass, rate, exponent=None):
        a = sample("a", dist.LogNormal(0, 2))
        b = sample("b", dist.Normal(0.7, 0.3)) if exponent is None else exponent
        sigma = sample("sigma", dist.Exponential(1))
        sample("rate", dist.LogNormal(jnp.log(a * mass**b), sigma), obs=rate)

    mass = rng.lognormal(1, 2, 35)
    models = {
        "rubner": partial(power_law, exponent=2 / 3),
        "kleiber": partial(power_law, exponent=3 / 4),
        "free": power_law,
    }
    return models, {"mass": mass, "rate": 3.4 * mass**0.74 * rng.lognormal(0, 0.3, 35)}


def hardy_weinberg(rng):
    """Are the genotypes of four populations in equilibrium, or inbred?"""

    def model(genotypes, inbred):
        f = sample("F", dist.Beta(1, 4)) if inbred else 0.0
        with plate("populations", genotypes.shape[0]):
            p = sample("p", dist.Beta(1, 1))
            q = 1 - p
            probs = jnp.stack([p**2 + f * p * q, 2 * p * q * (1 - f), q**2 + f * p * q], -1)
            sample("genotypes", dist.Multinomial(80, probs), obs=genotypes)

    models = {"equilibrium": partial(model, inbred=False), "inbred": partial(model, inbred=True)}
    return models, {"genotypes": rng.multinomial(80, [0.19, 0.42, 0.39], size=4)}


def meta_analysis(rng):
    """No effect, a common one, or effects that vary between trials with known errors?"""

    def null(se, estimate):
        sample("estimate", dist.Normal(0, se), obs=estimate)

    def fixed(se, estimate):
        sample("estimate", dist.Normal(sample("mu", dist.Normal(0, 1)), se), obs=estimate)

    def random(se, estimate):
        mu = sample("mu", dist.Normal(0, 1))
        tau = sample("tau", dist.HalfNormal(0.5))
        with plate("trials", len(se)):
            theta = sample("theta", dist.Normal(mu, tau))
            sample("estimate", dist.Normal(theta, se), obs=estimate)

    se = rng.uniform(0.1, 0.4, 14)
    return [null, fixed, random], {"se": se, "estimate": rng.normal(-0.3, np.hypot(se, 0.2))}


CASES = [pharmacokinetics, bioassay, occupancy, allometry, hardy_weinberg, meta_analysis]
