"""Default options against a separate implementation, and against the published tables."""

import numpy as np
import pytest
from cases import REFERENCE, assert_agrees, case

import jaxintegral as ji

# The other references are tested beside their features.
TEXTBOOK = ("exponential", "normal", "anova", "madison", "shapes", "regression", "ttest")
NOT_EXACT = ("shapes/gamma",)
SLOW = CROWDED = ("regression/hald",)
QUICK = ("exponential/0.05", "normal/0.05", "anova/0.05/1", "madison/0.05", "shapes/lifetimes")


def _marked(name):
    marks = [pytest.mark.slow] * (name in SLOW) + [pytest.mark.quick] * (name in QUICK)
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize(
    "name", [_marked(n) for n in REFERENCE if n.startswith(TEXTBOOK) and n not in NOT_EXACT]
)
def test_exact_samplers_agree_with_the_reference(name):
    chain_alone = {"copies": "always"} if name in CROWDED else {}
    result = ji.compare(*case(name), alpha=REFERENCE[name]["alpha"], **chain_alone)
    assert_agrees(result, name)
    assert all(text.startswith("exact") for text in result.samplers.values())
    assert (result.mcse <= np.where(result.probabilities < 0.001, 0.1, 0.01)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "exponential/0.001",
        "normal/0.05",
        "anova/unbalanced",
        "shapes/differences",
        "shapes/lifetimes",
    ],
)
def test_agreement_holds_at_five_times_the_precision(name):
    assert_agrees(ji.compare(*case(name), alpha=REFERENCE[name]["alpha"], tol=0.002), name)


@pytest.mark.parametrize("estimator", ["monte_carlo", "chib"])
@pytest.mark.parametrize("name", ["exponential/0.05", "anova/0.05/1", "shapes/lifetimes"])
def test_the_published_estimators_agree_too(name, estimator):
    assert_agrees(ji.compare(*case(name), estimator=estimator, tol=0.02), name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "shapes/gamma",
        "exponential/0.05",
        "normal/0.05",
        "anova/0.05/1",
        "normal/large",
        "ttest/unequal",
    ],
)
def test_nuts_agrees_with_the_reference(name):
    result = ji.compare(*case(name), sampler="nuts", tol=0.02)
    assert_agrees(result, name)
    kinds = {text.partition(":")[0] for text in result.samplers.values()}
    assert kinds == {"nuts"}
    assert result.diagnostics["r_hat"].max() < 1.05
