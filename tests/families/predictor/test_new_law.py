"""A law that registers itself gets the general trainer. Its -log y is exponential: a check."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from power_law import Power

import jaxintegral as ji

X, GROUP = np.linspace(-1.0, 1.0, 24), np.arange(24) % 6
TIMES = np.random.default_rng(0).exponential(np.exp(-2.0 - 0.6 * X - 0.3 * (GROUP - 2.5)))


def regression(y, law, sloped, grouped):
    predictor = sample("a", ji.Flat()) + (sample("b", ji.Flat()) * X if sloped else 0.0)
    if grouped:
        predictor += sample("u", dist.Normal(0, sample("tau", dist.HalfNormal())).expand([6]))[
            GROUP
        ]
    sample("y", law(jnp.exp(predictor)), obs=y)


@pytest.mark.parametrize("grouped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_new_law_is_trained_without_nuts(grouped):
    def compare(law, y, seed):
        program = functools.partial(regression, law=law, grouped=grouped)
        models = {
            name: functools.partial(program, sloped=name == "line") for name in ("level", "line")
        }
        return ji.compare(models, {"y": y}, tol=0.03, seed=seed)

    new, known = compare(Power, np.exp(-TIMES), 0), compare(dist.Exponential, TIMES, 1)
    assert all(text.startswith("resampling: power") for text in new.samplers.values())
    gaps = new.log_evidence - TIMES.sum() - known.log_evidence
    assert np.all(np.abs(gaps) < 4 * np.hypot(new.mcse, known.mcse)), gaps


def test_the_manual_shows_that_file():
    tests = Path(__file__).parents[2]
    assert (tests / "power_law.py").read_text() in (
        tests.parent / "docs/architecture.md"
    ).read_text()
