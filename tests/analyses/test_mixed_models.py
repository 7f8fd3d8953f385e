"""Formulas with random terms, against the reference values and against each other."""

import numpy as np
import pandas as pd
import pytest
from cases import HALD, assert_agrees, assert_same, dataset, printed

import jaxintegral as ji

MACHINES, SLEEP = dataset("Machines"), dataset("sleepstudy")


def test_every_subset_as_a_formula_is_variable_selection():
    subsets = ji.select_variables("y ~ x1 + x3", HALD)
    listed = ji.compare_formulas({name: f"y ~ {name}" for name in subsets.models}, HALD, seed=1)
    assert_same(subsets, listed)
    assert list(listed.to_xarray("x3", num_draws=10)["beta_dim_0"].values) == ["x3"]


@pytest.mark.slow
def test_a_random_term_is_tested_by_two_formulas():
    formulas = {"pooled": "Yield ~ 1", "batches": "Yield ~ (1 | Batch)"}
    result = ji.compare_formulas(formulas, dataset("Dyestuff"))
    assert_agrees(result, "effects/dyestuff")
    effects = result.to_xarray("batches", num_draws=500)["effect(1|Batch)"]
    means = effects.mean(["chain", "draw"]).to_series()
    assert (means.idxmin(), means.idxmax()) == ("F", "E")


@pytest.mark.slow
def test_nested_terms_match_the_reference():
    result = ji.anova("score ~ Machine + (1 | Worker/Machine)", MACHINES)
    assert_agrees(result, "effects/machines", {"equal": "1", "different": "Machine"})


def test_repeated_measures_estimate_and_predict():
    result = ji.anova("score ~ Machine", MACHINES, subject="Worker", tol=0.03)
    assert printed(result).startswith("Design, by 'Worker': 6 subjects; within subjects: 'Machine'")
    assert "Every model holds (1 | Worker) + (1 | Worker:Machine)" in printed(result)
    assert "training changes" not in printed(result)
    # In a balanced design the coefficients are the machines' means less the grand mean.
    table, means = result.coefficients, MACHINES.groupby("Machine")["score"].mean()
    for machine, mean in (means - means.mean()).items():
        row = table.loc[f"Machine[{machine}]"]
        assert abs(row["mean"] - mean) < 0.5 * row["sd"]
    # A prediction for a known worker holds that worker's effects.
    cells = MACHINES.groupby(["Worker", "Machine"], as_index=False)["score"].mean()
    predicted = result.predict(cells)
    assert ((predicted["lower"] < cells["score"]) & (cells["score"] < predicted["upper"])).all()
    assert (predicted["upper"] - predicted["lower"]).max() < cells["score"].std()


@pytest.mark.slow
def test_random_slopes_match_the_reference():
    terms = {"intercepts": "(1 | Subject)", "slopes": "(Days || Subject)"}
    formulas = {name: f"Reaction ~ Days + {term}" for name, term in terms.items()}
    assert_agrees(
        ji.compare_formulas(formulas, SLEEP.eval("Days = Days - 4.5")), "effects/sleepstudy"
    )


@pytest.mark.slow
def test_a_correlation_of_effects_is_found():
    formulas = [f"Reaction ~ Days + (Days {bar} Subject)" for bar in ("||", "|")]
    result = ji.compare_formulas(formulas, SLEEP.eval("Days = Days - 4.5"), tol=0.03)
    # At the middle day the subjects' own least-squares levels and slopes correlate at 0.66.
    assert result.bayes_factor(formulas[1], formulas[0]) > 3
    assert np.quantile(result.posterior(formulas[1])["rho(1,Days|Subject)"], 0.05) > 0


@pytest.mark.slow
def test_a_mixed_design_with_missing_cells_ignores_labels_and_order():
    generator = np.random.default_rng(0)
    s, time = np.divmod(np.arange(60), 3)
    y = generator.normal(generator.normal(size=20)[s] + time)
    frame = pd.DataFrame({"s": s, "time": time, "arm": s < 8, "y": y}).sample(50, random_state=0)
    result = ji.anova("y ~ arm * time", frame, subject="s", tol=0.03)
    assert "between subjects: 'arm'" in printed(result)
    assert result.inclusion["time"] > 0.95 and result.inclusion["arm:time"] < 0.5
    other = frame.assign(s=frame["s"].map("id{}".format), time=-frame["time"])[::-1]
    assert_same(result, ji.anova("y ~ arm * time", other, subject="s", tol=0.03, seed=1))


@pytest.mark.slow
def test_an_effect_for_each_row_is_the_remedy_for_overdispersed_counts_in_groups():
    generator = np.random.default_rng(0)
    x, g = generator.normal(size=40), np.arange(40) // 5
    y = generator.poisson(np.exp(generator.normal(3.0, 0.5, 8)[g] + generator.normal(0, 0.6, 40)))
    frame = {"y": y, "x": x, "g": g, "row": range(40)}
    with pytest.warns(ji.AccuracyWarning, match=r"overdispersed.*\(1 \| row\)"):
        ji.select_variables("y ~ x + (1 | g)", frame, family="poisson", tol=0.05)
    result = ji.select_variables("y ~ x + (1 | g) + (1 | row)", frame, family="poisson", tol=0.05)
    assert result.bayes_factor("1", "x") > 1


@pytest.mark.slow
def test_an_effect_for_each_row_is_the_remedy_for_overdispersed_trials():
    generator = np.random.default_rng(0)
    x, p = generator.normal(size=30), generator.beta(2, 2, size=30)
    frame = pd.DataFrame({"k": generator.binomial(50, p), "n": 50, "x": x, "row": range(30)})
    keywords = {"family": "binomial", "trials": "n", "tol": 0.05}
    with pytest.warns(ji.AccuracyWarning, match=r"overdispersed.*\(1 \| row\)"):
        ji.select_variables("k ~ x", frame, **keywords)
    assert ji.select_variables("k ~ x + (1 | row)", frame, **keywords).bayes_factor("1", "x") > 1
