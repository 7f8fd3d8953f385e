"""The families of formulas beyond the normal, the logistic and the Poisson."""

import numpy as np
import pandas as pd
import pytest
from any_law import ARTHRITIS
from cases import assert_agrees, assert_same, dataset, printed

import jaxintegral as ji

slow = pytest.mark.slow


def levels(response, factor, rest=""):
    return {"equal": f"{response} ~ 1{rest}", "different": f"{response} ~ {factor}{rest}"}


@slow
def test_an_ordinal_formula_gives_the_reference_predicts_and_saves(tmp_path):
    formulas = levels("Improved", "Treatment")
    result = ji.compare_formulas(formulas, ARTHRITIS, family="ordinal", tol=0.03)
    assert_agrees(result, "laws/ordinal")
    assert "in the order 'None' < 'Some' < 'Marked'" in printed(result)
    shares = pd.crosstab(ARTHRITIS["Treatment"], ARTHRITIS["Improved"], normalize="index")
    chances = result.predict({"Treatment": shares.index.tolist()})
    assert list(chances) == ["None", "Some", "Marked", "mcse"]
    np.testing.assert_allclose(chances.iloc[:, :3], shares, atol=0.07)  # a share's standard error
    result.save(tmp_path / "result.zip", num_draws=100)
    loaded = ji.load(tmp_path / "result.zip")
    assert str(loaded) == str(result)
    assert loaded.posterior("different", 100)["cutpoints"].shape == (100, 2)


@slow
def test_extra_zeros_in_formulas_give_the_reference():
    families = {"poisson": "poisson", "inflated": "zero_inflated_poisson"}
    pairs = [(law, name) for law in families for name in levels("art", "fem")]
    result = ji.compare_formulas(
        {f"{law} {name}": levels("art", "fem")[name] for law, name in pairs},
        frame := dataset("bioChemists"),
        family={f"{law} {name}": families[law] for law, name in pairs},
        tol=0.03,
    )
    assert_agrees(result, "laws/inflated")
    means = frame.groupby("fem")["art"].agg(["mean", "sem"])
    predicted = result.predict({"fem": means.index.tolist()})["mean"].to_numpy()
    assert np.all(np.abs(predicted - means["mean"]) < means["sem"])


@slow
def test_negative_binomial_formulas_take_random_terms():
    formulas = levels("y", "trt", " + (1 | subject)")
    result = ji.compare_formulas(formulas, dataset("epil"), family="negative_binomial", tol=0.03)
    assert_agrees(result, "laws/counts_with_effects")


def simulated(family, size=150):
    """A frame whose predictor is 0.3 + 0.8 x, and the mean of the response where x is 1."""
    generator = np.random.default_rng(5)
    x, eta = generator.normal(size=size), np.empty(size + 1)
    eta[:] = 0.3 + 0.8 * np.append(x, 1.0)
    chance = 1 / (1 + np.exp(-eta))
    y, mean = {
        "student": (eta + generator.standard_t(4, eta.size), eta),
        "gamma": (generator.gamma(5.0, np.exp(eta) / 5.0), np.exp(eta)),
        "beta": (generator.beta(9 * chance, 9 * (1 - chance)), chance),
        "probit": (1 * (eta + generator.normal(size=eta.size) > 0), [0.8643]),
        "beta_binomial": (
            generator.binomial(9, generator.beta(4 * chance, 4 * (1 - chance))),
            9 * chance,
        ),
    }[family]
    return {"y": y[:-1], "x": x, "n": np.full(size, 9)}, mean[-1]


@slow
@pytest.mark.parametrize("family", ["student", "gamma", "beta", "probit", "beta_binomial"])
def test_each_family_finds_a_slope_and_predicts_its_mean(family):
    frame, mean = simulated(family)
    trials = {"trials": "n"} if family == "beta_binomial" else {}
    result = ji.select_variables("y ~ x", frame, family=family, tol=0.05, **trials)
    assert result.inclusion["x"] > 0.99
    assert not result.samplers["x"].startswith("nuts")
    slope = result.coefficients.loc["x"]
    assert abs(slope["mean"] - 0.8) < 4 * slope["sd"]
    predicted = result.predict({"x": [1.0], "n": [9]}).iloc[0]
    assert predicted["lower"] < mean < predicted["upper"]
    assert predicted["mean"] == pytest.approx(mean, rel=0.25)


@slow
def test_a_categorical_formula_ignores_its_labels():
    def compare(frame):
        return ji.select_variables("Improved ~ Age", frame, family="categorical", num_draws=8000)

    result = compare(ARTHRITIS)
    assert result.samplers["Age"].startswith("exact: categorical regression with 4 coefficients")
    relabelled = ARTHRITIS["Improved"].astype(str).map({"None": "z", "Some": "a", "Marked": "m"})
    assert_same(result, compare(ARTHRITIS.assign(Improved=relabelled)))
    assert result.coefficients.loc["Marked: Age", "mean"] > 0
    chances = result.predict({"Age": [30, 70]}).drop(columns="mcse")
    np.testing.assert_allclose(chances.sum(axis=1), 1.0)
    assert chances["None"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("label ~ x", "ordinal", "whose order is not known"),
        ("I(label.astype('category')) ~ x", "ordinal", "whose order is not known"),
        ("x ~ label", "ordinal", "12 categories in 12 rows"),
        ("x ~ label", "gamma", "is not positive"),
        ("I(x + 2) ~ label", "beta", "is not strictly between 0 and 1"),
        ("I(x > 0) ~ label", "beta_binomial", "needs several trials"),
        ("label ~ x + (1 | g)", "categorical", "one for each category"),
    ],
)
def test_responses_that_do_not_suit_the_family(formula, family, message):
    frame = {"x": np.linspace(-1, 1, 12), "label": list("abc") * 4, "g": np.arange(12) // 4}
    with pytest.raises(ValueError, match=message):
        ji.select_variables(formula, frame, family=family)
