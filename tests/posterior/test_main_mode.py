"""Posteriors whose main mode is not the first that a fit finds."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import standard
from oracles import assert_evidence
from scipy import special, stats

import jaxintegral as ji

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
LEVERAGE = "covariates of row 0 lie so far.*leverage"


def with_a_far_row(family, far):
    """Row 0 has a response that the slope of the others predicts well."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=200)
    if family == "binomial":
        y = generator.binomial(1, special.expit(x))
        x[0], y[0] = far, 1
    else:
        y = generator.poisson(np.exp(x))
        x[0], y[0] = -far, 0
    return {"x": x, "y": y, "g": np.arange(200) % 10}


def assert_slope_of_the_other_rows(slopes, data, family):
    """The slope's draws lie where a grid puts the likelihood of the other rows."""
    a, b = np.linspace(-1, 1, 81)[:, None, None], np.linspace(0, 2.5, 251)
    eta = a + b[:, None] * data["x"][1:]
    cumulant = np.logaddexp(0, eta) if family == "binomial" else np.exp(eta)
    weights = special.softmax(np.sum(data["y"][1:] * eta - cumulant, axis=2)).sum(axis=0)
    low, high = np.interp([0.25, 0.75], np.cumsum(weights), b)
    assert low < np.median(slopes) < high and np.quantile(slopes, 0.05) > 0.2


@pytest.mark.parametrize(
    ("family", "far"),
    [("binomial", 9999), slow("binomial", 999), slow("binomial", 99), slow("poisson", 9999)],
)
def test_a_far_covariate_leaves_the_slope_to_the_other_rows(family, far):
    data = with_a_far_row(family, far)
    with pytest.warns(ji.AccuracyWarning, match=LEVERAGE):
        result = ji.select_variables("y ~ x", data, family=family, tol=0.05)
    assert result.log_bayes_factor("x", "1") > 5
    assert_slope_of_the_other_rows(result.coefficient_draws(1000)["x"], data, family)


def written(y, x, slope):
    eta = numpyro.sample("a", dist.Normal(0, 5))
    if slope:
        eta += numpyro.sample("b", dist.Normal(0, 5)) * x
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["default_priors", "formulas", "effects"])
def test_a_far_covariate_by_every_route(route):
    data = with_a_far_row("binomial", 9999)
    with pytest.warns(ji.AccuracyWarning, match=LEVERAGE):
        if route == "default_priors":
            programs = {"1": functools.partial(written, slope=False)}
            programs["x"] = functools.partial(written, slope=True)
            models = {name: ji.default_priors(own) for name, own in programs.items()}
            result = ji.compare(models, {name: data[name] for name in "xy"}, tol=0.05)
        else:
            random = " + (1 | g)" * (route == "effects")
            formulas = {name: f"y ~ {name}{random}" for name in "1x"}
            result = ji.compare_formulas(formulas, data, family="binomial", tol=0.05)
    assert result.log_bayes_factor("x", "1") > 5
    slopes = result.posterior("x", 1000)["b" if route == "default_priors" else "beta"]
    assert_slope_of_the_other_rows(slopes, data, "binomial")


def test_the_result_without_the_far_row_is_silent():
    data = {name: own[1:] for name, own in with_a_far_row("binomial", 9999).items()}
    assert not ji.select_variables("y ~ x", data, family="binomial", tol=0.05).warnings


def wave(y, t):
    numpyro.sample(
        "y", dist.Normal(jnp.sin(numpyro.sample("w", dist.Uniform(0, 20)) * t), 0.7), obs=y
    )


@pytest.mark.parametrize(
    ("span", "amplitude", "seed"),
    [
        (1000, 1, 0),
        *(slow(span, 1, seed) for span in (300, 1000) for seed in (1, 2, 3)),
        slow(1000, 0, 4),
    ],
)
def test_a_frequency_among_thousands_of_modes(span, amplitude, seed):
    generator = np.random.default_rng(seed)
    t = generator.uniform(0, span, 60)
    y = generator.normal(amplitude * np.sin(7.3 * t), 0.7)
    result = ji.compare([wave, standard], {"y": y, "t": t}, seed=seed)
    w = (np.arange(400_000) + 0.5) / 20_000
    fits = sum(
        stats.norm.logpdf(value, np.sin(w * time), 0.7) for value, time in zip(y, t, strict=True)
    )
    assert_evidence(result, "wave", special.logsumexp(fits) - np.log(w.size))


def periodic(y, t):
    phase = 2 * jnp.pi * t / numpyro.sample("period", dist.LogUniform(0.5, 100.0))
    a, b, level = (numpyro.sample(name, dist.Normal()) for name in ("a", "b", "level"))
    mean = level + a * jnp.sin(phase) + b * jnp.cos(phase)
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal())), obs=y)


def periodic_evidence(y, t):
    """The amplitudes and the level integrate out; a grid does the frequency and the scale."""
    w, step = np.linspace(2 * np.pi / 100, 4 * np.pi, 60_000, retstep=True)
    design = np.stack(
        [np.sin(w[:, None] * t), np.cos(w[:, None] * t), np.ones((w.size, t.size))], 1
    )
    values, vectors = np.linalg.eigh(design @ design.transpose(0, 2, 1))
    along, sigmas = np.einsum("wij,wi->wj", vectors, design @ y), np.arange(0.3, 2.0, 0.02)
    by_scale = []
    for sigma in sigmas:
        squares = (y @ y - np.sum(along**2 / (values + sigma**2), axis=1)) / sigma**2
        volume = y.size * np.log(2 * np.pi * sigma**2) + np.log1p(values / sigma**2).sum(axis=1)
        by_scale.append(special.logsumexp(-(squares + volume) / 2, b=step / (w * np.log(200))))
    return special.logsumexp(by_scale, b=0.02 * stats.halfnorm.pdf(sigmas))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_period_beside_amplitudes_a_level_and_a_scale(seed):
    generator = np.random.default_rng(seed)
    t = generator.uniform(0, 300, 60)
    y = generator.normal(0.3 + np.sin(2 * np.pi * t / 3.7 + 1), 0.6)
    result = ji.compare([periodic, standard], {"y": y, "t": t}, seed=seed)
    assert_evidence(result, "periodic", periodic_evidence(y, t))
