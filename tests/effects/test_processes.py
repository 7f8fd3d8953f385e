"""Latent Gaussian processes, states in `scan`, and large crossed terms."""

import functools

import hierarchies
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import assert_agrees
from numpyro import sample
from numpyro.contrib.control_flow import scan
from one_of_each import COUNTS, REAL, X
from ordinary_programs import crossed
from scipy import stats

import jaxintegral as ji
from jaxintegral._effects import processes
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import build_problem, read_probes

slow = pytest.mark.slow
STEPS = np.minimum.outer(np.arange(1, 13), np.arange(1, 13))


def family_of(program, data):
    problem = build_problem({"m": program}, data, Options(tol=0.1), np.random.default_rng(0))
    return problem.members[0].family


def log_likelihood(family, **values):
    x = np.array([[values[site.name] for site in family.model.sites]])
    return family.log_likelihood(family.axes.working(x))[0]


def in_a_scan(tau):
    return scan(lambda x, _: (sample("u", dist.Normal(x, tau)),) * 2, 0.0, None, length=12)[1]


WALKS = {
    "scan": in_a_scan,
    "sums": lambda tau: tau * jnp.cumsum(sample("u", dist.Normal().expand([12]))),
    "walk": lambda tau: sample("u", dist.GaussianRandomWalk(tau, 12)),
    "covariance": lambda tau: sample("u", dist.MultivariateNormal(0.0, tau**2 * STEPS)),
}


def local_level(y, walk, noise=None, spread=None):
    mean = sample("a", ji.Flat()) + walk(sample("tau", spread or dist.HalfNormal(1.0)))
    sample("y", dist.Normal(mean, sample("sigma", noise or dist.HalfNormal(1.0))), obs=y)


@pytest.mark.parametrize("spelling", ["scan", *(pytest.param(k, marks=slow) for k in [*WALKS][1:])])
def test_every_spelling_of_a_walk_has_its_covariance_and_a_group_for_each_state(spelling):
    with jax.enable_x64(True):
        family = family_of(functools.partial(local_level, walk=WALKS[spelling]), {"y": REAL})
        found = log_likelihood(family, a=0.4, tau=0.7, sigma=0.3)
    law = stats.multivariate_normal(np.full(12, 0.4), 0.49 * STEPS + 0.09 * np.eye(12))
    assert found == pytest.approx(law.logpdf(REAL))
    assert family.model.effects.groups.ravel().tolist() == list(range(12))


@slow
@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_process_under_counts_is_integrated_in_any_units(unit):
    """In large units, an ordinary length makes it look like independent effects."""
    gaps = unit * np.subtract.outer(X[:5], X[:5])

    def covariance(length):
        return 0.5 * jnp.exp(-0.5 * (gaps / length) ** 2) + 0.01 * np.eye(5)

    @ji.jeffreys
    def program(y):
        length = sample("length", dist.LogNormal(np.log(unit), 0.5))
        u = sample(
            "u", dist.MultivariateNormal(0.0, sample("h", dist.LogNormal()) * covariance(length))
        )
        sample("y", dist.Poisson(jnp.exp(sample("a", ji.Flat()) + u)), obs=y)

    with jax.enable_x64(True):
        family = family_of(program, {"y": COUNTS[:5]})
        found = np.exp([log_likelihood(family, a=0.2, length=0.6 * unit, h=1.0) for _ in range(40)])
        u = np.random.default_rng(0).multivariate_normal(
            np.zeros(5), covariance(0.6 * unit), 200_000
        )
    masses = np.exp(stats.poisson.logpmf(COUNTS[:5], np.exp(0.2 + u)).sum(axis=1))
    assert abs(found.mean() - masses.mean()) < 4 * np.hypot(stats.sem(found), stats.sem(masses))


@slow
@pytest.mark.parametrize("name", ["machines", "cbpp"])
def test_ordinary_effects_that_are_read_as_processes_keep_their_reference(name, monkeypatch):
    monkeypatch.setattr(processes, "_is_tangled", lambda *_: True)
    result = ji.compare(*hierarchies.case(name), tol=0.02)
    assert all(member.model.has_process for member in result._engine.problem.members)
    assert_agrees(result, f"effects/{name}")


@slow
def test_states_are_drawn_under_their_own_name_around_the_smoothed_level():
    models = {
        name: functools.partial(local_level, walk=in_a_scan, noise=dist.HalfNormal(scale))
        for name, scale in {"narrow": 1.0, "wide": 2.0}.items()
    }
    draws = ji.compare(models, {"y": REAL}, tol=0.05).posterior("narrow")
    assert set(draws) == {"a", "tau", "sigma", "u"}
    prior = draws["tau"][:, None, None] ** 2 * STEPS
    total = prior + draws["sigma"][:, None, None] ** 2 * np.eye(12)
    smoothed = (prior @ np.linalg.solve(total, (REAL - draws["a"][:, None])[..., None]))[..., 0]
    gaps = draws["u"] - smoothed
    assert np.all(np.abs(gaps.mean(axis=0)) < 4 * stats.sem(gaps))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": ji.LogFlat()}, "can fit every row.*sigma.*proper prior"),
        ({"spread": ji.Flat(low=0.0)}, "tau governs a latent process.*proper prior"),
    ],
)
def test_the_scales_beside_a_process_must_be_proper(settings, message):
    program = functools.partial(local_level, walk=WALKS["sums"], **settings)
    with jax.enable_x64(True), pytest.raises(ji.ModelError, match=message):
        family_of(program, {"y": REAL})


def test_a_process_that_is_too_long_is_refused_and_its_covariance_is_not():
    y, steps = np.random.default_rng(0).normal(size=300), np.minimum.outer(*[np.arange(300.0)] * 2)

    def latent(y):
        local_level(y, lambda tau: sample("u", dist.GaussianRandomWalk(tau, 300)))

    def integrated(y):
        covariance = sample("tau", dist.HalfNormal()) ** 2 * steps + np.eye(300)
        sample("y", dist.MultivariateNormal(sample("a", ji.Flat()), covariance), obs=y)

    with jax.enable_x64(True):
        with pytest.raises(ji.ModelError, match=r"300 elements are too many.*MultivariateNormal"):
            read_probes({"m": latent}, {"y": y})
        assert read_probes({"m": integrated}, {"y": y})[0][0].model.tied


@slow
def test_large_crossed_terms_have_the_likelihood_of_their_covariance():
    models, data = crossed(30)
    data = {name: values[:250] for name, values in data.items()}  # so that they are unbalanced
    with jax.enable_x64(True):
        family = family_of(ji.default_priors(models["with"]), data)
        found = log_likelihood(family, a=0.1, b=0.2, tau_rater=0.5, tau_item=2.0, sigma=0.9)
    assert type(family.likelihood._patterns[0]).__name__ == "Crossed"
    rater, item = (np.equal.outer(data[name], data[name]) for name in ("rater", "item"))
    law = stats.multivariate_normal(
        0.1 + 0.2 * data["x"], rater / 4 + 4 * item + 0.81 * np.eye(250)
    )
    assert found == pytest.approx(law.logpdf(data["y"]))
