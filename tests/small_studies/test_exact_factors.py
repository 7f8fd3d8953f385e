"""The exact factor of crowded normal linear models, through every route."""

import runpy
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import REFERENCE, dataset
from numpyro import sample
from scipy import stats

import jaxintegral as ji

TRIPLES = ji.from_summary(n=[3, 3], t=4.6)
CASES = {
    "nested/triples": (TRIPLES, "group", "1"),
    "nested/dyestuff": (dataset("Dyestuff").rename(columns={"Yield": "y"}), "Batch", "1"),
    "nested/hald": (dataset("hald"), "x1 + x2 + x4", "x1 + x2"),
    "nested/two_a_cell": (dataset("two_a_cell"), "a + b + a:b", "a + b"),
}


def assert_agrees(name, found, error):
    expected = REFERENCE[name]
    combined = np.hypot(error, expected["mcse"]) + 2e-5  # the reference has four decimals
    assert abs(found - expected["log_bayes_factor"]) < 4 * combined


def assert_result_agrees(name, result, larger, smaller):
    error = np.hypot(result.mcse[larger], result.mcse[smaller])
    assert_agrees(name, result.log_bayes_factor(larger, smaller), error)


def program(frame, terms):
    if "a:b" in terms:
        frame, terms = frame.assign(cell=frame["a"] + frame["b"]), "cell"
    columns = frame[[term for term in terms.split(" + ") if term != "1"]].assign(one=1.0)
    x = pd.get_dummies(columns, drop_first=True).to_numpy(float)

    def linear(y):
        mean = x @ sample("beta", ji.Flat().expand([x.shape[1]]))
        sample("y", dist.Normal(mean, sample("sigma", ji.LogFlat())), obs=y)

    return linear


def programs(name):
    frame, larger, smaller = CASES[name]
    models = {"larger": program(frame, larger), "smaller": program(frame, smaller)}
    return models, frame["y"].to_numpy(float)


@pytest.mark.parametrize("name", CASES)
def test_programs(name):
    models, y = programs(name)
    result = ji.compare(models, {"y": y}, tol=0.02)
    assert_result_agrees(name, result, "larger", "smaller")
    assert "exact solution for nested" in " ".join(str(result).split())


@pytest.mark.parametrize("name", CASES)
def test_a_batch_in_any_units(name):
    models, y = programs(name)
    batch = ji.compare_many(models, {"y": np.array([y, 7.0 - 0.01 * y])}, over="y", tol=0.03)
    for _, row in batch.log_evidence.iterrows():
        assert_agrees(name, row["larger"] - row["smaller"], batch.mcse["larger"].max())


@pytest.mark.parametrize("name", CASES)
def test_formulas(name):
    frame, *terms = CASES[name]
    formulas = [f"y ~ {each}" for each in terms]
    assert_result_agrees(name, ji.compare_formulas(formulas, frame, tol=0.02), *formulas)


@pytest.mark.quick
def test_the_t_test():
    result = ji.ttest(TRIPLES["y"][:3], TRIPLES["y"][3:])
    assert_agrees("nested/triples", np.ptp(result.log_evidence), 0.0)


def test_anova_and_selection():
    for name, call, formula in [
        ("nested/dyestuff", ji.anova, "y ~ Batch"),
        ("nested/two_a_cell", ji.anova, "y ~ a * b"),
        ("nested/hald", ji.select_variables, "y ~ ."),
    ]:
        frame, larger, smaller = CASES[name]
        assert_result_agrees(name, call(formula, frame, tol=0.02), larger, smaller)


def test_a_design_analysis():
    plan = ji.design_analysis(
        lambda frame: ji.compare_formulas(["y ~ 1", "y ~ group"], frame),
        lambda generator, n: TRIPLES.assign(y=TRIPLES["y"] + generator.normal()),
        [3],
        truth="y ~ group",
        studies=3,
    )
    for found in plan.log_bayes_factors.to_numpy().ravel():
        assert_agrees("nested/triples", found, 0.0)


def test_an_explicit_option_gives_the_chain_alone():
    result = ji.ttest(TRIPLES["y"][:3], TRIPLES["y"][3:], copies="always", tol=0.03)
    assert np.ptp(result.log_evidence) > 3.0 and "exact solution" not in str(result)


def test_an_interaction_of_noise_is_no_evidence():
    """The chain gave 50 to a 4 x 5 interaction with two rows a cell, at p = 0.12."""
    frame = pd.DataFrame({"a": list("pqrs") * 10, "b": np.repeat(list("vwxyz"), 8)})
    frame["y"] = np.random.default_rng(0).normal(size=40)
    cells = frame.groupby(["a", "b"])["y"].transform("mean")
    additive = sum(frame.groupby(k)["y"].transform("mean") for k in "ab") - frame["y"].mean()
    rest, interaction = frame["y"] - cells, cells - additive
    df = 12, 20
    wanted = stats.f.isf(0.12, *df) * df[0] / df[1] * np.sum(rest**2) / np.sum(interaction**2)
    frame["y"] = additive + rest + np.sqrt(wanted) * interaction
    assert ji.anova("y ~ a * b", frame, tol=0.05).bayes_factor("a + b + a:b", "a + b") < 1


@pytest.mark.parametrize(("design", "law"), [(0, "normal"), (1, "normal"), (1, "poisson")])
def test_null_studies_with_two_rows_a_cell_keep_the_bound(design, law):
    study, nulls = runpy.run_path(Path(__file__).parents[2] / "benchmarks/error_rates.py"), 600
    found = study["cell"](study["DESIGNS"][design], 2, law, nulls)["jaxintegral"]
    for threshold, bound in ((10, 0.05), (100, 0.01)):
        assert found[f"above {threshold}"] < bound + 2 * np.sqrt(bound / nulls)
    assert found["above 3"] > 0 and not found["refused"]
