"""Inclusion Bayes factors, and estimates in the user's units."""

import functools

import numpy as np
import pandas as pd
import pytest
from cases import dataset
from scipy import special, stats

import jaxintegral as ji

GENERATOR = np.random.default_rng(0)
CELLS = pd.DataFrame({"a": list("pq") * 60, "b": list("uuvvww") * 20})
CELLS["y"] = 100 + 30 * (CELLS["a"] == "q") + GENERATOR.normal(size=120)


@functools.cache
def two_way():
    return ji.anova("y ~ a * b", CELLS)


def test_inclusion_factors_follow_from_the_table_and_stay_finite():
    evidence, result = two_way().log_evidence, two_way()
    every, matched = (result.inclusion_bayes_factors(matched) for matched in (False, True))
    assert result.inclusion["a"] == pytest.approx(1.0, abs=1e-12)
    held = result.terms["a"]
    sides = [special.logsumexp(evidence[side]) - np.log(side.sum()) for side in (held, ~held)]
    assert every.loc["a", "log_bayes_factor"] == pytest.approx(sides[0] - sides[1])
    assert every.loc["a", "prior"] == pytest.approx(3 / 5)
    assert matched.loc["a:b", "log_bayes_factor"] == pytest.approx(
        result.log_bayes_factor("b * a", "y ~ b + a")
    )
    assert (every["mcse"] < 0.2).all()
    assert "among matched models" in repr(result)


def test_differences_under_the_larger_model_are_about_those_of_least_squares():
    row = two_way().differences("a", model="a * b").loc["p - q"]
    means, residuals = CELLS.groupby("a")["y"].mean(), CELLS.groupby(["a", "b"])["y"].var()
    error = np.sqrt(residuals.mean() * 2 / 60)
    ends = means["p"] - means["q"] + error * stats.t(114).ppf([0.5, 0.025, 0.975])
    assert np.abs(row.to_numpy()[:3] - ends).max() < 0.3 * error
    assert two_way().means("a:b").index[1] == "p:v"
    averaged = two_way().differences("b", averaged=True)
    assert (averaged["lower"] <= 0).all() and (averaged["upper"] >= 0).all()


def test_an_interval_for_the_mean_is_that_of_its_cell():
    rows = {"a": ["q"], "b": ["u"]}
    mean, response = (two_way().predict(rows, interval=k).iloc[0] for k in ("mean", "response"))
    assert response["lower"] < mean["lower"] < mean["upper"] < response["upper"]
    assert np.allclose(mean[:3], two_way().means("a:b", averaged=True).loc["q:u"][:3])


def test_they_are_saved(tmp_path):
    two_way().save(tmp_path / "result")
    saved = ji.load(tmp_path / "result")
    assert saved.inclusion_bayes_factors(True).equals(two_way().inclusion_bayes_factors(True))
    assert saved.means("a:b").equals(two_way().means("a:b"))
    assert saved.means("a", model="a").equals(two_way().means("a", model="a"))
    assert saved.bayes_factor("b * a", "a") == two_way().bayes_factor("a + b + a:b", "a")


def test_a_term_that_is_no_factor_is_refused():
    with pytest.raises(ji.ModelError, match="The factors are 'a', 'b'"):
        two_way().means("c")


@pytest.mark.slow
@pytest.mark.parametrize("terms", [8, 18])
def test_inclusion_factors_among_many_models_agree_with_the_inclusion_probabilities(terms):
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(generator.normal(size=(100, terms))).add_prefix("x")
    frame["y"] = 3 * frame["x0"] + 0.3 * frame["x1"] + generator.normal(size=100)
    result = ji.select_variables("y ~ .", frame, tol=0.01)
    table = result.inclusion_bayes_factors()
    assert 50 < table.loc["x0", "log_bayes_factor"] < 200
    p = table["posterior"]
    errors = np.hypot(p * (1 - p) * table["mcse"], result.inclusion_mcse)
    assert ((p - result.inclusion).abs() <= 4 * errors + 1e-9).all()


@pytest.mark.slow
def test_rate_ratios_and_the_coefficients_of_formulas():
    generator = np.random.default_rng(2)
    frame = pd.DataFrame({"g": list("ab") * 200, "y": generator.poisson([2.0, 3.0] * 200)})
    result = ji.compare_formulas(["y ~ 1", "y ~ g"], frame, family="poisson", tol=0.05)
    row, rates = result.differences("g").iloc[0], frame.groupby("g")["y"].mean()
    error = np.sqrt((1 / frame.groupby("g")["y"].sum()).sum())
    assert abs(np.log(row["rate_ratio"] * rates.iloc[1] / rates.iloc[0])) < 0.3 * error
    assert result.coefficients["mean"].iloc[1:].abs().tolist() == pytest.approx(
        [abs(np.log(row["rate_ratio"])) / 2] * 2,
        abs=0.1 * error,  # a mean against a median
    )


@pytest.mark.slow
def test_means_of_repeated_measures_hold_the_spread_of_the_subjects():
    frame = dataset("Machines")
    result = ji.anova("score ~ Machine", frame, subject="Worker", tol=0.05)
    cells = frame.pivot_table("score", "Worker", "Machine")
    means, gaps = result.means("Machine"), result.differences("Machine")
    assert (means["mean"] - cells.mean()).abs().max() < 1.0
    assert (means["upper"] - means["lower"]).min() > 4 * cells.sem().min()
    assert gaps.loc["A - C", "upper"] < 0
