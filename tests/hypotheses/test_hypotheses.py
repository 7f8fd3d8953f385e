"""Rival hypotheses on a formula: references, invariances, and sets far from the data."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE, assert_agrees, assert_same, case, dataset

import jaxintegral as ji

ANOREXIA = dataset("anorexia").eval("gain = Postwt - Prewt")
ORDERS = ["Cont = CBT = FT", "Cont < CBT < FT", "Cont = CBT < FT"]


@functools.cache
def orders():
    return ji.hypotheses("gain ~ Treat", ANOREXIA, ORDERS)


def test_an_order_has_its_share_of_the_posterior_over_a_sixth():
    mu, draws = orders().posterior("unconstrained", 20_000)["mu"], 20_000
    share = np.mean(np.all(np.diff(mu[:, np.argsort(mu.mean(axis=0))]) > 0, axis=1))
    names = ["Cont < CBT < FT", "unconstrained"]
    error = np.linalg.norm([*orders().mcse[names], np.sqrt((1 - share) / share / draws)])
    assert abs(orders().log_bayes_factor(*names) - np.log(6 * share)) < 4 * error


def test_draws_obey_their_hypothesis():
    means = orders().means("Treat", model="Cont = CBT < FT")["mean"]
    assert means["Cont"] == pytest.approx(means["CBT"])
    gaps = orders().differences("Treat", model="Cont < CBT < FT")
    assert gaps.loc["CBT - Cont", "lower"] > 0 > gaps.loc["CBT - FT", "upper"]


@pytest.mark.slow
def test_the_order_of_constraints_the_labels_and_the_units_change_nothing():
    labels = ANOREXIA["Treat"].map({"Cont": "z 1", "CBT": "m", "FT": "a"})
    frame = pd.DataFrame({"y": 1e6 * ANOREXIA["gain"] + 3e7, "g": labels})[::-1]
    texts = ["a = m & g[z 1] = a", "a > m & a > z 1 & m > `z 1`", "m < a & m = z 1"]
    other = ji.hypotheses("y ~ g", frame, dict(zip(ORDERS, texts, strict=True)))
    assert_same(orders(), other, len(frame) * np.log(1e6))


@pytest.mark.slow
def test_the_intervals_of_a_t_test_agree_with_the_reference():
    frame, name = ANOREXIA.query("Treat != 'FT'"), "hypotheses/equivalence"
    texts = list(REFERENCE[name]["log_evidence"])
    x, y = (frame["gain"][frame["Treat"] == arm] for arm in ("CBT", "Cont"))
    names = dict(zip(texts, ["below", "within", "above"], strict=True))
    assert_agrees(ji.ttest(x, y, null=(-5, 5)), name, names)


@pytest.mark.slow
def test_a_clearly_positive_slope_gets_twice_the_evidence():
    texts = ["Girth > 0", "Girth > 0 & Height = 0", "Height = 0"]
    result = ji.hypotheses("Volume ~ Girth + Height", dataset("trees"), texts)
    for pair in (["Girth > 0", "unconstrained"], texts[1:]):
        assert abs(result.log_bayes_factor(*pair) - np.log(2)) < 4 * np.hypot(*result.mcse[pair])


@pytest.mark.slow
def test_the_two_signs_of_a_mean_average_to_the_free_model():
    result = ji.hypotheses("y ~ 1", case("normal/0.05")[1], ["mean < 0", "mean = 0", "mean > 0"])
    signs = sum(result.bayes_factor(sign, "unconstrained") for sign in ("mean < 0", "mean > 0"))
    assert abs(np.log(signs / 2)) < 4 * np.hypot(*result.mcse[["mean < 0", "unconstrained"]])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_contradiction_by_fifty_standard_errors_gets_a_finite_factor(family):
    generator, g = np.random.default_rng(0), np.repeat(list("abc"), 50)
    if family == "normal":
        y = generator.normal(np.repeat([20.0, 10.0, 0.0], 50))
    else:
        y = generator.poisson(np.repeat([320.0, 160.0, 50.0], 50))
    texts = ["a < b < c", "a = b = c"]
    result = ji.hypotheses("y ~ g", {"y": y, "g": g}, texts, family=family, tol=0.05)
    assert -1e5 < result.log_bayes_factor("a < b < c", "unconstrained") < -100
    # The nearest point of the order has equal means, so it loses to those only by its priors.
    assert -25 < result.log_bayes_factor("a < b < c", "a = b = c") < 0


@pytest.mark.slow
@pytest.mark.parametrize("text", ["a < b < c < d < e < f < g < h < i", "(a, b) < (f, g, h, i)"])
def test_eight_inequalities_that_clearly_hold_beat_the_free_model(text):
    frame = ji.from_summary(n=10, mean=dict(zip("abcdefghi", range(9), strict=True)), sd=0.5)
    result = ji.hypotheses("y ~ group", frame, [text], tol=0.1)
    orderings = math.factorial(9) if "," not in text else math.comb(6, 2)
    gap = result.log_bayes_factor(text, "unconstrained") - np.log(orderings)
    assert abs(gap) < 4 * np.hypot(*result.mcse)


@pytest.mark.slow
def test_a_bound_on_log_odds_equals_the_directional_test_of_proportions():
    frame = {"k": [12, 21], "n": [40, 40], "g": ["a", "b"]}
    texts = {"less": "a < b", "equal": "a = b", "greater": "a > b"}
    options = {"family": "binomial", "trials": "n", "unconstrained": False, "tol": 0.02}
    result = ji.hypotheses("k ~ g", frame, texts, **options)
    assert result.probabilities["less"] > result.probabilities["equal"] > 0.1
    assert result.probabilities["greater"] < 0.05
    ratio = result.differences("g", model="less").loc["a - b"]
    assert ratio["odds_ratio_lower"] < (12 / 28) / (21 / 19) < ratio["odds_ratio_upper"] < 1


@pytest.mark.slow
def test_equalities_among_subjects_give_the_repeated_measures_anova():
    frame, options = dataset("Machines"), {"subject": "Worker", "tol": 0.03}
    ours = ji.hypotheses("score ~ Machine", frame, ["A = B = C"], **options)
    anova = ji.anova("score ~ Machine", frame, **options)
    gaps = ours.log_evidence[["A = B = C", "unconstrained"]] - anova.log_evidence.to_numpy()
    assert np.all(np.abs(gaps) < 4 * np.hypot(ours.mcse.max(), anova.mcse.max()))


@pytest.mark.slow
def test_cells_beside_a_covariate():
    frame = dataset("Arthritis")
    texts = ["Treatment[Treated]:Sex[Female] > Treatment[Placebo]:Sex[Female]", "Treated = Placebo"]
    frame["better"] = frame["Improved"].notna()
    formula = "better ~ Treatment * Sex + Age"
    result = ji.hypotheses(formula, frame, texts, family="binomial", tol=0.05)
    assert list(result.summary().index) == [texts[0], "unconstrained", texts[1]]
