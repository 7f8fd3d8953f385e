"""Nothing waits for ever: time limits, the forecast, and samplers that never end."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import HALD, assert_agrees, assert_same, case, free_mean, poisson
from oracles import assert_evidence
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._evidence import loop

ANALYSES = {
    "chain": lambda **options: ji.compare(*case("normal/0.05"), **options),
    "search": lambda **options: ji.select_variables("y ~ .", HALD, copies="always", **options),
    "table": lambda **options: ji.contingency([[12, 5, 3], [4, 9, 8]], **options),
}


def exact_factors(**options):
    return ji.select_variables("y ~ .", HALD, **options)


@pytest.mark.parametrize("analysis", [*ANALYSES.values(), exact_factors], ids=[*ANALYSES, "exact"])
def test_a_time_limit_gives_what_there_is_with_its_true_error(analysis):
    with pytest.warns(ji.AccuracyWarning, match=r"stopped at time_limit=1e-06.*raise time_limit"):
        cut = analysis(time_limit=1e-6, tol=1e-4)
    assert cut.mcse.max() > 1e-3
    assert_same(cut, analysis(seed=1, time_limit=1e6))


def test_a_limit_that_is_not_reached_changes_nothing():
    limited = ANALYSES["chain"](time_limit=1e6)
    assert_agrees(limited, "normal/0.05")
    np.testing.assert_array_equal(limited.log_evidence, ANALYSES["chain"]().log_evidence)


@pytest.mark.parametrize("limit", [0, -1.0, "10", True])
def test_a_faulty_limit_is_refused(limit):
    with pytest.raises(ValueError, match="time_limit"):
        ANALYSES["chain"](time_limit=limit)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_long_run_is_foretold_after_its_first_round(name, monkeypatch):
    monkeypatch.setattr(loop, "LONG_RUN", 1e-9)
    message = r"will take about \d+ \w+ more, mostly for .*time_limit="
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=message):
        ANALYSES[name](tol=1e-4)


class Endless(dist.Normal):
    """Its sampler waits for a draw that never comes, if its mean is over 2."""

    def sample(self, key, sample_shape=()):
        draw = super().sample(key, sample_shape)
        return jax.lax.while_loop(lambda _: jnp.any(self.loc > 2), lambda own: own + 0.0, draw)


@pytest.mark.slow
def test_a_sampler_that_never_ends_is_cut_off_and_reported():
    def waiting(y):
        numpyro.sample("y", Endless(numpyro.sample("mu", dist.Normal()), 1.0), obs=y)

    with pytest.warns(ji.AccuracyWarning, match="draws were lost|never"):
        ji.compare([waiting, free_mean], {"y": [0.3, -0.4, 0.8, 0.1]}, tol=0.005)


@pytest.mark.slow
def test_a_hurdle_with_a_vague_rate_finishes():
    def hurdle(y):
        gate, log_rate = (
            numpyro.sample("gate", dist.Uniform()),
            numpyro.sample("a", dist.Normal(0, 10)),
        )
        numpyro.sample("y", dist.HurdlePoisson(gate, jnp.exp(log_rate)), obs=y)

    y = np.array([0, 3, 0, 0, 4, 2, 0, 5, 1, 3])
    result = ji.compare([hurdle, poisson], {"y": y}, tol=0.05)
    log_rate = np.arange(-6.0, 4.0, 0.01)
    rate, positive = np.exp(log_rate), y[y > 0, None]
    fits = (stats.poisson.pmf(positive, rate) / -np.expm1(-rate)).prod(axis=0)
    expected = special.betaln(5, 7) + np.log(0.01 * fits @ stats.norm.pdf(log_rate, 0, 10))
    assert_evidence(result, "hurdle", expected)
