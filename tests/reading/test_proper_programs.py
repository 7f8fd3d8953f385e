"""Where every model is proper any program will do, and its evidence is the ordinary integral."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import integrate, special, stats

import jaxintegral as ji

Y = np.random.default_rng(11).normal(0.5, size=12)
SEEN = np.arange(12) % 4 > 0
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
WALK = np.minimum.outer(np.arange(1, 13), np.arange(1, 13))


def mean():
    return sample("mu", dist.Normal())


def normal_evidence(covariance, y=Y):
    """Of normal values about a common standard normal mean."""
    return stats.multivariate_normal(cov=covariance + 1.0).logpdf(y)


def assert_evidences(cases, data):
    result = ji.compare({name: program for name, (program, _) in cases.items()}, data, tol=0.02)
    for name, (_, expected) in cases.items():
        assert abs(result.log_evidence[name] - expected) < 4 * result.mcse[name] + 1e-6, name
    return result


def plain(y):
    sample("y", dist.Normal(mean()), obs=y)


def pairs(y):
    sample("y", dist.MultivariateNormal(mean() * jnp.ones(2), COVARIANCE), obs=y.reshape(6, 2))


def matrix(y):
    mu = mean()
    with numpyro.plate("rows", 3, dim=-2), numpyro.plate("columns", 4):
        sample("y", dist.Normal(mu), obs=y.reshape(4, 3).T)


def in_a_factor(y):
    factor("fit", dist.Normal(mean()).log_prob(y).sum())


def state_space(y):
    def step(state, value):
        state = sample("state", dist.Normal(state, 0.5))
        sample("y", dist.Normal(state), obs=value)
        return state, None

    scan(step, mean(), y)


PLAIN = plain, normal_evidence(np.eye(12))


def test_multivariate_rows_matrices_and_factors():
    cases = {
        "pairs": (pairs, normal_evidence(np.kron(np.eye(6), COVARIANCE))),
        "matrix": (matrix, PLAIN[1]),
        "factor": (in_a_factor, PLAIN[1]),
        "walk": (
            lambda y: sample("y", dist.GaussianRandomWalk(1.0, 12), obs=y),
            stats.multivariate_normal(cov=WALK).logpdf(Y),
        ),
    }
    result = assert_evidences(cases, {"y": Y})
    assert "'factor' takes 'fit' as likelihood" in " ".join(str(result).split())
    draws = result.posterior("matrix", 2000)["mu"]
    assert abs(draws.mean() - Y.sum() / 13) < 6 / np.sqrt(13 * 2000)
    assert stats.kstest(result.prior("pairs", 2000)["mu"], "norm").pvalue > 0.001


@pytest.mark.slow
def test_states_inside_scan_and_errors_as_the_response():
    def moving_average(y):
        mu = mean()
        errors = scan(lambda last, value: (value - mu - 0.4 * last,) * 2, 0.0, y)[1]
        sample("errors", dist.Normal(), obs=errors)

    root = np.eye(12) + 0.4 * np.eye(12, k=-1)
    cases = {
        "states": (state_space, normal_evidence(np.eye(12) + 0.25 * WALK)),
        "moving average": (moving_average, normal_evidence(root @ root.T)),
    }
    result = assert_evidences(cases, {"y": Y})
    assert stats.kstest(result.prior("states", 2000)["state"][:, -1] / 2, "norm").pvalue > 0.001


@pytest.mark.slow
def test_masks_may_hide_missing_values():
    def by_handler(y):
        mu = mean()
        with handlers.mask(mask=~np.isnan(y)):
            sample("y", dist.Normal(mu), obs=y)

    def imputed(y):
        sample("y", dist.Normal(mean()).expand([12]), obs=y, obs_mask=~np.isnan(y))

    programs = by_handler, imputed, lambda y: plain(y[~np.isnan(y)])
    expected = normal_evidence(np.eye(9), Y[SEEN])
    cases = {program.__name__: (program, expected) for program in programs}
    assert_evidences(cases, {"y": np.where(SEEN, Y, np.nan)})


@pytest.mark.slow
def test_rows_of_counts():
    counts = np.array([[3, 1, 4], [1, 5, 2], [2, 6, 0]])

    def shared(y):
        sample("y", dist.Multinomial(8, sample("p", dist.Dirichlet(jnp.ones(3)))), obs=y)

    def apart(y):
        sample("y", dist.DirichletMultinomial(jnp.ones(3), 8), obs=y)

    ways = stats.multinomial(8, np.ones(3) / 3).logpmf(counts).sum() + 24 * np.log(3)
    integral = special.gammaln(counts.sum(axis=0) + 1).sum() - special.gammaln(27) + np.log(2)
    cases = {"shared": (shared, ways + integral), "apart": (apart, -3 * np.log(45))}
    assert_evidences(cases, {"y": counts})


@pytest.mark.slow
def test_a_support_may_move_with_another_site():
    def nested(y):
        top = sample("top", dist.Uniform(0.0, 2.0))
        sample("y", dist.Normal(sample("mu", dist.Uniform(0.0, top))), obs=y)

    def density(mu):  # the prior of mu is log(2 / mu) / 2
        return np.exp(stats.norm.logpdf(Y - mu).sum()) * np.log(2 / mu) / 2

    expected = np.log(integrate.quad(density, 0, 2, epsabs=0)[0])
    result = assert_evidences({"nested": (nested, expected), "plain": PLAIN}, {"y": Y})
    draws = result.posterior("nested")
    assert np.all((draws["mu"] > 0) & (draws["mu"] < draws["top"]))


@pytest.mark.slow
def test_rows_of_no_exposure():
    def program(shape, y, hours):
        sample("y", dist.Poisson(sample("rate", dist.Gamma(shape, 1.0)) * hours), obs=y)

    # Three events in two hours; the other row is certain.
    cases = {
        f"shape {k}": (functools.partial(program, k), stats.nbinom(k, 1 / 3).logpmf(3))
        for k in (1.0, 4.0)
    }
    assert_evidences(cases, {"y": [3, 0], "hours": [2.0, 0.0]})


def tilted(y):
    mu = mean()
    factor("tilt", -mu)
    sample("y", dist.Normal(mu), obs=y)


REFUSED = {
    "fewer values": (lambda y: plain(y[2:]), "2 of its 12 values"),
    "transformed values": (lambda y: plain(np.exp(y)), "same data"),
    "a mask": (lambda y: sample("y", dist.Normal(mean()).mask(SEEN), obs=y), "3 of its 12"),
    "a factor of other data": (lambda x: in_a_factor(x), "the data in 'y'"),
    "censored values": (
        lambda y: sample("y", dist.RightCensoredDistribution(dist.Normal(mean()), SEEN), obs=y),
        "probability and a density",
    ),
    "a column against a row": (
        lambda y: sample("y", dist.Normal(mean() * y[:, None]), obs=y), r"shape \(12, 1\)"
    ),
    "outside the support": (lambda y: sample("y", dist.Exponential(), obs=y), "outside the supp"),
    "a stray code": (
        lambda y: sample("y", dist.Normal((mean() * jnp.ones(2))[np.arange(12) % 3]), obs=y),
        "code 2",
    ),
    "a missing covariate": (lambda y, gap: sample("y", dist.Normal(mean() * gap), obs=y), "'gap'"),
    "a missing response": (lambda gap: plain(gap), "missing"),
    "a prior in a factor": (tilted, "'tilt' reads no data"),
}  # fmt: skip


@pytest.mark.parametrize("fault", REFUSED)
def test_what_is_still_refused(fault):
    program, cause = REFUSED[fault]
    data = {"y": Y, "x": Y[::-1] ** 2, "gap": np.where(SEEN, Y, np.nan)}
    with pytest.raises(ValueError, match=cause):
        ji.compare({"pairs": pairs, "other": program}, data)
