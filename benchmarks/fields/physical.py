"""Astronomy, hydrology, meteorology and engineering."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def radial_velocity(rng):
    """Does a star wobble at the period of a transiting candidate?"""

    def star(t, rv_err, rv, planet):
        velocity = numpyro.sample("gamma", dist.Normal(0.0, 50.0))
        jitter = numpyro.sample("jitter", dist.HalfNormal(5.0))
        if planet:
            amplitude = numpyro.sample("K", dist.HalfNormal(10.0))
            phase = numpyro.sample("phase", dist.Uniform(-jnp.pi, jnp.pi))
            velocity = velocity + amplitude * jnp.sin(2 * jnp.pi * t / 4.23 + phase)
        numpyro.sample("rv", dist.Normal(velocity, jnp.sqrt(rv_err**2 + jitter**2)), obs=rv)

    t, rv_err = np.sort(rng.uniform(0, 60, 30)), rng.uniform(1, 2.5, 30)
    rv = rng.normal(12 + 3 * np.sin(2 * np.pi * t / 4.23 + 0.6), np.hypot(rv_err, 1.5))
    models = {"quiet": partial(star, planet=False), "planet": partial(star, planet=True)}
    return models, {"t": t, "rv_err": rv_err, "rv": rv}


def spectral_line(rng):
    """Is there an iron line above the power law of an X-ray spectrum?"""

    def power_law(energy):
        log_norm = numpyro.sample("log_norm", dist.Normal(3.0, 2.0))
        index = numpyro.sample("index", dist.Normal(2.0, 1.0))
        return jnp.exp(log_norm) * energy**-index

    def continuum(energy, counts):
        numpyro.sample("counts", dist.Poisson(power_law(energy)), obs=counts)

    def emission(energy, counts):
        flux = numpyro.sample("flux", dist.Exponential(0.1))
        centre = numpyro.sample("centre", dist.Normal(6.4, 0.1))
        line = flux * jnp.exp(-0.5 * ((energy - centre) / 0.3) ** 2)
        numpyro.sample("counts", dist.Poisson(power_law(energy) + line), obs=counts)

    energy = np.linspace(2, 10, 40)
    counts = rng.poisson(120 * energy**-1.7 + 6 * np.exp(-0.5 * ((energy - 6.4) / 0.3) ** 2))
    return [continuum, emission], {"energy": energy, "counts": counts}


def floods(rng):
    """Are annual maximum flows Gumbel, Gumbel with a trend, or lognormal?"""

    def stationary(flow):
        loc = numpyro.sample("loc", dist.Normal(500, 300))
        scale = numpyro.sample("scale", dist.Gamma(2, 0.01))
        numpyro.sample("flow", dist.Gumbel(loc, scale), obs=flow)

    def trend(year, flow):
        beta = numpyro.sample("beta", dist.Normal(jnp.array([500, 0]), jnp.array([300, 50])))
        scale = numpyro.sample("scale", dist.Gamma(2, 0.01))
        decades = (year - year.mean()) / 10
        numpyro.sample("flow", dist.Gumbel(beta[0] + beta[1] * decades, scale), obs=flow)

    def lognormal(flow):
        mu = numpyro.sample("mu", dist.Normal(6, 2))
        variance = numpyro.sample("variance", dist.InverseGamma(2, 0.2))
        numpyro.sample("flow", dist.LogNormal(mu, variance**0.5), obs=flow)

    data = {"year": np.arange(1975, 2020), "flow": rng.gumbel(450, 120, 45)}
    return [stationary, trend, lognormal], data


def wind_direction(rng):
    """Does the wind veer with its speed?"""

    def model(speed, direction, veers):
        mu = numpyro.sample("mu", dist.VonMises(0.0, 0.1))
        kappa = numpyro.sample("kappa", dist.Gamma(2.0, 0.5))
        if veers:
            mu = mu + 2 * jnp.arctan(numpyro.sample("beta", dist.Normal(0, 1)) * speed)
        with numpyro.plate("days", len(direction)):
            numpyro.sample("direction", dist.VonMises(mu, kappa), obs=direction)

    speed = rng.normal(size=40)
    direction = rng.vonmises(0.8 + 2 * np.arctan(0.15 * speed), 4.0)
    models = {"steady": partial(model, veers=False), "veering": partial(model, veers=True)}
    return models, {"speed": speed, "direction": direction}


def accelerated_life(rng):
    """Arrhenius lifetimes in a test that stops at 3,000 hours: Weibull or lognormal?"""

    def log_life(kelvin):
        intercept = numpyro.sample("intercept", dist.Normal(8, 5))
        activation = numpyro.sample("activation", dist.Normal(0.6, 0.5))
        return intercept + activation * 11605 * (1 / kelvin - 1 / 400)

    def weibull(kelvin, running, hours):
        law = dist.Weibull(jnp.exp(log_life(kelvin)), numpyro.sample("shape", dist.Gamma(2, 1)))
        numpyro.sample("hours", dist.RightCensoredDistribution(law, running), obs=hours)

    def lognormal(kelvin, running, hours):
        law = dist.LogNormal(log_life(kelvin), numpyro.sample("sigma", dist.HalfNormal(2)))
        numpyro.sample("hours", dist.RightCensoredDistribution(law, running), obs=hours)

    kelvin = np.repeat([380.0, 400.0, 430.0], 12)
    life = np.exp(7.3 + 0.6 * 11605 * (1 / kelvin - 1 / 400)) * rng.weibull(2, 36)
    data = {"kelvin": kelvin, "running": life > 3000, "hours": np.minimum(life, 3000)}
    return [weibull, lognormal], data


CASES = [radial_velocity, spectral_line, floods, wind_direction, accelerated_life]
