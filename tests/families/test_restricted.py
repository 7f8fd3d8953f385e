"""Bounds on coefficients. The contract test checks the draws; this, the evidence and the limits."""

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from cases import assert_same
from numpyro import sample
from one_of_each import BINARY, REAL, X, line, model_and_data, scale
from stages import family_of

import jaxintegral as ji


def level(y):
    sample("y", dist.Normal(sample("a", ji.Flat()), scale()), obs=y)


@pytest.mark.slow
def test_a_second_bound_that_is_far_away_changes_nothing():
    def rising(low):
        return lambda y: sample("y", dist.Normal(line(ji.Flat(low), ji.Flat(0.0)), scale()), obs=y)

    one, two = (
        ji.compare({"level": level, "rising": rising(low)}, {"y": REAL}, tol=0.02, copies="always")
        for low in (None, -1e9)
    )
    assert "with bounds on 'a', 'b'" in two.samplers["rising"]
    assert_same(one, two)


@pytest.mark.slow
@pytest.mark.parametrize("copies", ["auto", "always"])
def test_two_bounds_that_the_data_contradict_give_a_finite_factor(copies):
    models = {"level": level, "both": model_and_data("restricted line")[0]}
    result = ji.compare(models, {"y": REAL / 10 - 5 - 3 * X}, tol=0.05, copies=copies)
    assert -100 < result.log_bayes_factor("both", "level") < -5


@pytest.mark.parametrize(("low", "offset"), [(2.0, 0.0), (0.0, 30.0)])
def test_rejection_is_not_tried_where_the_region_can_lie_far_from_a_sample(low, offset):
    @ji.jeffreys
    def model(y):
        sample("y", dist.Bernoulli(logits=line(slope=ji.Flat(low)) + offset * jnp.array(X)), obs=y)

    assert family_of(model, {"y": BINARY}).kernel.method == "resampling"
