"""Models without a closed form, each against an independent computation.

Against a point null the chain has two nodes, so the evidence is E[mN(x, z) / mN(z)] with z from the
null. The tests compute that with NumPy.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import (
    DOSES,
    LOGNORMAL,
    SIGNS,
    assert_same,
    case,
    count_models,
    free_mean,
    glm_models,
    groups_with,
    logistic,
    normal_mean,
    sample_with,
    standard,
    zero,
)
from numpyro.distributions import constraints
from oracles import FALSE_ALARM, assert_matches, joined, log_marginal_of_normal
from scipy import stats

import jaxintegral as ji
from jaxintegral._chain.health import Health
from jaxintegral._families.base import Sample
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.batches import batched
from jaxintegral._problem.problem import build_problem

slow = pytest.mark.slow


@slow
def test_inner_draws_have_the_exact_law_at_every_scale():
    generator, count = np.random.default_rng(0), 20_000
    scales = 10 ** generator.uniform(-6, 6, (count, 1))
    y = scales * (generator.normal(size=(count, 2)) + 3 * generator.normal(size=(count, 1)))
    keys = generator.integers(2**64, size=count, dtype=np.uint64)
    with jax.enable_x64(True):
        models, data = {"free": normal_mean, "zero": zero}, {"y": ji.datasets.normal_sample()}
        problem = build_problem(models, data, Options(sampler={"free": "nuts"}), generator)
        family = problem.members[0].family
        train = batched(family.kernel.train, family.constants)
        trained = train(keys, Sample(y, np.zeros((count, 2), np.int32)))
    mu, sigma = family.axes.declared(trained.t).T
    gap = np.abs(y[:, 0] - y[:, 1])
    for levels in (
        stats.chi2(1).cdf(gap**2 / 2 / sigma**2),
        stats.cauchy.cdf(mu, y.mean(axis=1), gap / 2),
    ):
        assert stats.kstest(levels, "uniform").pvalue > 0.01
        assert 0.04 < np.mean(levels < 0.05) < 0.06 and 0.04 < np.mean(levels > 0.95) < 0.06
    ratios = np.exp(-trained.log_marginal) / (2 * gap)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@slow
def test_counts_agree_with_the_exact_samplers():
    models, data = count_models([2]), {"y": np.array([0, 3, 1, 0, 6, 2, 0, 1, 4, 0])}
    nuts = ji.compare(models, data, sampler="nuts", tol=0.02)
    exact = ji.compare(models, data, tol=0.005)
    assert_same(nuts, exact)
    for draws in ("prior", "posterior"):
        samples = (getattr(r, draws)("poisson", 1500)["rate"] for r in (nuts, exact))
        assert stats.ks_2samp(*samples).pvalue > FALSE_ALARM


@slow
def test_poisson_regression_agrees_between_the_routes():
    models = glm_models(lambda eta: dist.Poisson(jnp.exp(eta)))
    data = {"x": np.arange(8.0), "y": np.array([1, 0, 2, 1, 4, 2, 6, 5])}
    exact = ji.compare(models, data, estimator="monte_carlo")
    nuts = ji.compare(models, data, sampler="nuts", tol=0.02)
    assert exact.samplers["x"].startswith("exact") and nuts.samplers["x"].startswith("nuts")
    assert_same(exact, nuts)


@slow
def test_a_proper_mean_with_an_improper_scale():
    def mixed(y):
        mu = numpyro.sample("mu", dist.Normal(3.0, 1.0))
        numpyro.sample("y", dist.Normal(mu, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    def log_marginal(y):
        # With sigma integrated out, mu is a Student variable around the sample mean.
        n, levels = y.shape[1], (np.arange(4000) + 0.5) / 4000
        mu = y.mean(axis=1)[:, None] + stats.sem(y, axis=1)[:, None] * stats.t(n - 1).ppf(levels)
        return log_marginal_of_normal(y) + np.log(stats.norm.pdf(mu, 3.0).mean(axis=1))

    x, z = sample_with(8, 1.0), np.random.default_rng(0).normal(size=(8000, 2))
    result = ji.compare([standard, mixed], {"y": x}, tol=0.02)
    assert_matches(result, "mixed", log_marginal(joined(x, z)) - log_marginal(z))


@slow
@pytest.mark.parametrize("kind", ["ordered", "positive"])
def test_order_constraints(kind):
    def constrained(y, g):
        ordered = dist.ImproperUniform(constraints.ordered_vector, (), (2,))
        mu = numpyro.sample("mu", ordered if kind == "ordered" else ji.Flat(low=0.0).expand([2]))
        numpyro.sample("y", dist.Normal(mu[g], 1.0), obs=y)

    def log_marginal(first, second):
        n, means = first.shape[1], (first.mean(axis=1), second.mean(axis=1))
        free = (
            -(n - 1) * np.log(2 * np.pi)
            - np.log(n)
            - n * (first.var(axis=1) + second.var(axis=1)) / 2
        )
        if kind == "ordered":
            return free + stats.norm.logcdf((means[1] - means[0]) * np.sqrt(n / 2))
        return free + stats.norm.logcdf(np.sqrt(n) * np.array(means)).sum(axis=0)

    data, z = groups_with([6, 6], [0.1, 0.7]), np.random.default_rng(0).normal(size=(2, 100_000, 1))
    result = ji.compare([standard, constrained], data, tol=0.02)
    both = map(joined, data["y"].reshape(2, 6), z)
    assert_matches(result, "constrained", log_marginal(*both) - log_marginal(*z))
    mu = result.posterior("constrained", 200)["mu"]
    assert np.all(np.diff(mu) > 0 if kind == "ordered" else mu > 0)


@slow
def test_an_order_and_its_reverse_are_even_on_symmetric_data():
    def trend(y, g, sign):
        mu = numpyro.sample("mu", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
        numpyro.sample("y", dist.Normal(mu[(sign * g) % 3 - 1], 1.0), obs=y)

    data = groups_with([6, 6], [0.0, 0.0])
    models = {"up": functools.partial(trend, sign=1), "down": functools.partial(trend, sign=-1)}
    result = ji.compare(models, data | {"g": data["g"] + 1}, tol=0.02)
    assert abs(result.log_bayes_factor("up", "down")) < 4 * np.hypot(*result.mcse)


@pytest.mark.parametrize("source", ["named", pytest.param("inverse cdf", marks=slow)])
def test_a_source_simulates_within_the_targets_support(source):
    class Subclass(dist.Normal):
        """Not known by name, so NumPyro's own CDF and inverse CDF are used."""

    def null(y):
        numpyro.sample("y", (dist.Normal if source == "named" else Subclass)(0.5, 1.0), obs=y)

    x = ji.datasets.exponential_sample()
    z = stats.truncnorm(-0.5, np.inf, 0.5).rvs((200_000, 2), random_state=0)
    result = ji.compare({"null": null, "lognormal": LOGNORMAL}, {"y": x})
    log_weights = log_marginal_of_normal(np.log(joined(x, z))) - log_marginal_of_normal(np.log(z))
    assert_matches(result, "lognormal", log_weights - np.log(x).sum())
    assert result.diagnostics.loc["lognormal", "overflow"] == 0


def test_constrained_samples_reach_the_stationary_law():
    """Two copies of one model, so that a plain loop is the whole chain."""
    x, generator = sample_with(6, 0.5), np.random.default_rng(0)
    result = ji.compare({"a": free_mean, "b": free_mean}, {"y": x}, constrain=(-2.0, 2.5))
    z = np.zeros(20_000)
    for _ in range(60):
        mu = z + generator.normal(size=z.size)
        z = stats.truncnorm(-2 - mu, 2.5 - mu, mu).rvs(random_state=generator)
    given = stats.multivariate_normal(np.zeros(6), np.eye(6) + 1.0)
    assert_matches(result, "a", given.logpdf(x - z[:, None]))
    assert result.compact_sets == {} and "constrained to [-2, 2.5]" in " ".join(str(result).split())


def test_a_constraint_too_wide_to_mix_warns():
    with pytest.warns(ji.AccuracyWarning, match="stationary law"):
        ji.compare(
            {"a": free_mean, "b": free_mean},
            {"y": sample_with(6, 0.5)},
            constrain=(-1e3, 1e3),
            tol=0.02,
        )


def _mean_sampler(spread):
    def draw(key, y, rows):
        return {"mu": y.mean() + spread * jax.random.normal(key) / np.sqrt(y.size)}

    return draw


@pytest.mark.parametrize("draw", [None, _mean_sampler(1.0)])
@slow
def test_a_users_sampler_and_size(draw):
    y = sample_with(12, 0.4)
    sampler = {"free_mean": ji.TrainingSampler(draw, size=4)}
    result = ji.compare([standard, free_mean], {"y": y}, sampler=sampler)
    assert result.samplers["free_mean"].startswith("custom" if draw else "exact")
    exact = stats.multivariate_normal(np.zeros(12), np.eye(12) + 0.5).logpdf(
        y
    )  # the prior N(0, 2/4)
    assert abs(result.log_evidence["free_mean"] - exact) < 4 * result.mcse["free_mean"]


@slow
def test_a_users_sampler_is_checked():
    def compare(draw):
        sampler = {"free_mean": ji.TrainingSampler(draw, size=4)}
        return ji.compare([standard, free_mean], {"y": sample_with(12, 0.4)}, sampler=sampler)

    with pytest.warns(ji.AccuracyWarning, match="custom sampler does not match"):
        compare(_mean_sampler(1.5))
    with pytest.raises(ji.ModelError, match=r"must return a mapping.*'mu'"):
        compare(lambda key, y, rows: {"nu": 0.0})
    with pytest.raises(ji.ModelError, match=r"draw\(key, y, rows\)"):
        compare(lambda y: 0.0)
    with pytest.raises(ji.ModelError, match="positive integer size"):
        ji.TrainingSampler(size=0)


@pytest.mark.parametrize("law", [logistic, lambda eta: dist.Poisson(jnp.exp(eta))])
@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_improper_training_posteriors_are_named(law, sampler):
    models = dict(reversed(glm_models(law, wrap=lambda model: model).items()))
    with pytest.raises(ji.ModelError, match=r"training posterior is improper.*ji\.jeffreys"):
        ji.compare(models, DOSES, sampler=sampler)


@slow
def test_an_improper_posterior_is_caught_without_a_closed_form():
    with pytest.raises(ji.DataError, match="posterior given the data is improper"):
        ji.compare(case("shapes/gamma")[0], {"y": np.full(15, 2.5)})
    with pytest.raises(ji.DataError, match="posterior given the data is improper"):
        ji.compare({"free": normal_mean} | SIGNS, {"y": np.full(15, 2.5)}, sampler="nuts")


def test_the_health_of_inner_runs_raises_doubts():
    health, noise = Health(4), np.random.default_rng(0).normal(size=4000)
    for slot, (divergent, drift, failed) in enumerate(
        [(0, 0, 0), (0.3, 0, 0), (0, 0.3, 0), (0, 0, 1)]
    ):
        columns = np.full(4000, divergent), noise + drift, failed * (noise > 1.5)
        health.add(np.full(4000, slot), np.column_stack(columns))
    assert health.doubts(0, "") == []
    for slot, phrase in enumerate(["diverged", "too hard to sample", "could not be sampled"], 1):
        assert phrase in health.doubts(slot, "")[0]


@slow
def test_runs_that_keep_drifting_stop_early_and_warn():
    """Under flat priors this posterior has infinite mass where b is very negative."""
    x = np.linspace(1.5, 5.5, 12)

    def decay(y):
        mean = numpyro.sample("a", ji.Flat()) * jnp.exp(numpyro.sample("b", ji.Flat()) * x)
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    with pytest.warns(ji.AccuracyWarning, match=r"(?s)stopped short of tol.*may be improper"):
        result = ji.compare([zero, decay], {"y": 50 * np.exp(-0.3 * x) + sample_with(12, 0.0)})
    assert result.diagnostics["draws"].max() == 1024
