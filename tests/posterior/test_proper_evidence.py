"""The ordinary integral of a proper model, against published values and against quadrature."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import dataset, free_mean, sample_with, standard
from proper_models import (
    SCHOOLS,
    logistic,
    mixture,
    pima_data,
    pooled_schools,
    schools,
    sleep,
    sleep_data,
)
from scipy import integrate, special, stats

import jaxintegral as ji

slow = pytest.mark.slow
WAITING = {"y": dataset("faithful")["waiting"].to_numpy(float)}


def assert_evidence(result, name, expected, rounding=0.0):
    assert abs(result.log_evidence[name] - expected) < 4 * result.mcse[name] + rounding, result


def log_integral(log_integrand, *grids):
    values = log_integrand(*np.meshgrid(*grids, indexing="ij", sparse=True))
    return special.logsumexp(values) + sum(np.log(grid[1] - grid[0]) for grid in grids)


@pytest.mark.parametrize("seed", range(10))
def test_centred_eight_schools(seed):
    result = ji.compare([schools, pooled_schools], SCHOOLS, seed=seed)
    assert_evidence(result, "schools", -31.311, 0.0005)
    assert_evidence(result, "pooled_schools", -30.844, 0.0005)


def test_draws_reach_the_neck_of_the_funnel():
    def log_joint(mu, tau):
        spread = np.hypot(SCHOOLS["sigma"], tau[..., None])
        fit = stats.norm.logpdf(SCHOOLS["y"], mu[..., None], spread).sum(axis=-1)
        return fit + stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, scale=5)

    neck = log_integral(log_joint, np.linspace(-25, 30, 400), (np.arange(50) + 0.5) / 100)
    share = np.exp(neck + 31.311)
    tau = ji.compare([schools, pooled_schools], SCHOOLS).posterior("schools", 2000)["tau"]
    assert abs(np.mean(tau < 0.5) - share) < 4 * np.sqrt(2 * share * (1 - share) / 2000)


@slow
@pytest.mark.parametrize("seed", range(2))
def test_random_slopes(seed):
    models = {"correlated": sleep, "independent": functools.partial(sleep, correlated=False)}
    result = ji.compare(models, sleep_data(), seed=seed, tol=0.02)
    assert_evidence(result, "correlated", -889.51, 0.005)
    assert_evidence(result, "independent", -888.92, 0.005)


def one_normal(y):
    mean, scale = numpyro.sample("m", dist.Normal(70, 20)), numpyro.sample("s", dist.HalfNormal(20))
    numpyro.sample("y", dist.Normal(mean, scale), obs=y)


@slow
@pytest.mark.parametrize("seed", range(10))
def test_both_labellings_of_a_mixture_count(seed):
    result = ji.compare([mixture, one_normal], WAITING, seed=seed, tol=0.02)
    assert_evidence(result, "mixture", -1049.704, 0.0005)


@pytest.mark.parametrize(("extra", "expected"), [([], -257.233), (["age"], -259.858)])
def test_pima(extra, expected):
    def half(y):
        numpyro.sample("y", dist.Bernoulli(0.5), obs=y)

    result = ji.compare([logistic, half], pima_data(["npreg", "glu", "bmi", "ped", *extra]))
    assert_evidence(result, "logistic", expected, 0.001)


def clusters(y, count):
    means = numpyro.sample("means", dist.Normal(0.0, 30.0).expand([count]))
    parts = dist.Categorical(jnp.ones(count) / count)
    numpyro.sample("y", dist.MixtureSameFamily(parts, dist.Normal(means, 1.0)), obs=y)


@slow
def test_all_24_labellings_of_four_clusters_count():
    groups = [sample_with(10, mean) for mean in (-40.0, -10.0, 15.0, 45.0)]
    one_group = stats.multivariate_normal(np.zeros(10), np.eye(10) + 900.0)
    expected = np.log(24) - 40 * np.log(4) + sum(map(one_group.logpdf, groups))
    models = {"four": functools.partial(clusters, count=4), "standard": standard}
    for seed in range(3):
        result = ji.compare(models, {"y": np.concatenate(groups)}, seed=seed)
        assert_evidence(result, "four", expected)


@slow
def test_too_many_labellings_warn_and_an_order_mends_it():
    middle, spread = np.array([0.0, *[2.0] * 5]), np.array([30.0, *[1.0] * 5])

    def ordered(y):
        prior = dist.Normal(middle, spread)
        law = dist.TransformedDistribution(prior, dist.transforms.OrderedTransform())
        parts = dist.Categorical(jnp.ones(6) / 6)
        components = dist.Normal(numpyro.sample("means", law), 1.0)
        numpyro.sample("y", dist.MixtureSameFamily(parts, components), obs=y)

    centres = 12.0 * np.arange(6) - 30.0
    data = {"y": np.concatenate([sample_with(8, centre) for centre in centres])}
    models = {"six": functools.partial(clusters, count=6), "standard": standard}
    with pytest.warns(ji.AccuracyWarning, match="separate modes.*OrderedTransform"):
        ji.compare(models, data, tol=0.05)

    # The prior is on the first mean and the logarithms of the gaps.
    means = centres + np.random.default_rng(0).normal(size=(100_000, 6)) / np.sqrt(8)
    log_gaps = np.log(np.diff(means))
    log_prior = stats.norm.logpdf(np.column_stack([means[:, 0], log_gaps]), middle, spread).sum(
        axis=1
    )
    flat = stats.norm.logpdf(sample_with(8, 0.0)).sum() + np.log(2 * np.pi / 8) / 2
    expected = np.log(np.exp(log_prior - log_gaps.sum(axis=1)).mean()) + 6 * flat - 48 * np.log(6)
    for seed in range(3):
        result = ji.compare([ordered, standard], data, tol=0.05, seed=seed)
        assert_evidence(result, "ordered", expected)


def test_modes_that_are_no_copies_of_each_other():
    def squared(y):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("a", dist.Normal(1.0, 3.0)) ** 2, 1.0), obs=y
        )

    def log_joint(a):
        return stats.norm.logpdf(y, a[:, None] ** 2).sum(axis=1) + stats.norm.logpdf(a, 1, 3)

    y = sample_with(40, 9.0)
    for seed in range(5):
        result = ji.compare([squared, standard], {"y": y}, seed=seed)
        assert_evidence(result, "squared", log_integral(log_joint, np.linspace(-4, 4, 8001)))


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_curved_ridge(seed):
    def product(y):
        a, b = (numpyro.sample(name, dist.Normal(0.0, 3.0)) for name in "ab")
        numpyro.sample("y", dist.Normal(a * b, 1.0), obs=y)

    def log_joint(mean):
        prior = special.k0(mean / 9) / (9 * np.pi)
        return stats.norm.logpdf(y, mean[:, None]).sum(axis=1) + np.log(prior)

    y = sample_with(100, 2.0)
    result = ji.compare([product, standard], {"y": y}, tol=0.02, seed=seed)
    assert_evidence(result, "product", log_integral(log_joint, np.linspace(1, 3, 2001)))


@slow
def test_rounding_in_a_far_tail_is_not_taken_for_mass():
    """Batting averages. Above a concentration of 1e15 both densities are rounding noise."""
    hits = np.array([18, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])

    def batting(y, latent):
        mean = numpyro.sample("mean", dist.Uniform(0, 1))
        kappa = numpyro.sample("kappa", dist.Pareto(1.0, 1.5))
        a, b = mean * kappa, (1 - mean) * kappa
        if latent:
            law = dist.Binomial(45, numpyro.sample("phi", dist.Beta(a, b).expand([len(y)])))
        else:
            law = dist.BetaBinomial(a, b, 45)
        numpyro.sample("y", law, obs=y)

    def log_joint(mean, log_kappa):
        a, b = (share[..., None] * np.exp(log_kappa)[..., None] for share in (mean, 1 - mean))
        return stats.betabinom.logpmf(hits, 45, a, b).sum(axis=-1) + np.log(1.5) - 1.5 * log_kappa

    expected = log_integral(log_joint, np.linspace(0.1, 0.6, 200), (np.arange(300) + 0.5) / 20)
    models = {str(latent): functools.partial(batting, latent=latent) for latent in (True, False)}
    result = ji.compare(models, {"y": hits})
    for name in models:
        assert_evidence(result, name, expected)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_units_and_collinearity_do_not_matter(unit):
    def regression(y, x, unit):
        beta = numpyro.sample("beta", dist.Normal(0.0, 100.0 * unit).expand([4]))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5 * unit))
        numpyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)

    frame = dataset("kidiq")
    school, iq, y = (frame[k].to_numpy(float) for k in ("mom_hs", "mom_iq", "kid_score"))
    x = np.column_stack([np.ones(y.size), school, iq, school * iq])
    spreads, turn = np.linalg.eigh(1e4 * x @ x.T)

    def log_joint(sigma):
        fit = stats.norm.logpdf(y @ turn, 0, np.sqrt(spreads + sigma[:, None] ** 2)).sum(axis=1)
        return fit + stats.halfcauchy.logpdf(sigma, scale=2.5)

    result = ji.compare([regression, standard], {"y": unit * y, "x": x, "unit": np.array(unit)})
    expected = log_integral(log_joint, np.linspace(12, 26, 400)) - y.size * np.log(unit)
    assert_evidence(result, "regression", expected)


def test_a_mode_at_the_edge_of_a_moving_support():
    def uniform(y):
        numpyro.sample("y", dist.Uniform(0.0, numpyro.sample("b", dist.Exponential(0.5))), obs=y)

    y = np.random.default_rng(0).uniform(0, 2, 30)
    exact = integrate.quad(lambda b: (b / 2) ** -30 * stats.expon.pdf(b, scale=2), y.max(), 9)[0]
    assert_evidence(ji.compare([uniform, standard], {"y": y}), "uniform", np.log(exact / 2**30))


def rough(y):
    """Its density changes by thousands between points that nothing can tell apart."""
    a = numpyro.sample("a", dist.Normal(0.0, 1.0).expand([3]))
    jumps = jnp.sum(jnp.floor(1e6 * a) ** 2 % 1009)
    numpyro.sample("y", dist.Normal(jumps, 1.0), obs=y)


@slow
def test_a_failed_model_leaves_the_other_rows_usable():
    data = {"y": sample_with(12, 0.4)}
    with pytest.warns(ji.AccuracyWarning, match="'rough'.*could not be computed"):
        result = ji.compare([standard, free_mean, rough], data, tol=0.05)
    assert np.isnan(result.log_evidence["rough"])
    assert np.isfinite(result.log_evidence.drop("rough")).all()
    assert result.probabilities.sum() == pytest.approx(1.0)
