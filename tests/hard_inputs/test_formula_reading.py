"""Formulas, frames and hypotheses that could be read in two ways."""

import numpy as np
import pandas as pd
import pytest

import jaxintegral as ji
from jaxintegral._analyses import formulas, frames
from jaxintegral._analyses.effects import code_effects


def groups(levels, means, unit=1.0, rows=8):
    noise = np.random.default_rng(0).normal(size=(len(levels), rows))
    y = np.ravel(np.c_[means] + noise - noise.mean(axis=1, keepdims=True))
    return pd.DataFrame({"y": unit * y, "g": pd.Categorical(np.repeat(levels, rows))})


@pytest.mark.parametrize(
    ("levels", "text", "spelled"),
    [
        (["placebo", "10", "20"], "placebo < (10, 20)", "placebo < (g[10], g[20])"),
        (["placebo", "10", "20"], "placebo<10", "placebo < g[10]"),
        (["0", "1-2", "3+"], "0 < 1-2 = 3+", "g[0] < 1-2 = 3+"),
        (["a", "-1", "1"], "a < -1", "a < g[-1]"),
    ],
)
def test_a_level_that_looks_like_a_number_needs_its_spelling(levels, text, spelled):
    frame = groups(levels, [0.0, 3.0, 3.0])
    with pytest.raises(ji.ModelError, match=r"could be a level or a number. Write g\[-?\d+\]"):
        ji.hypotheses("y ~ g", frame, text)
    assert ji.hypotheses("y ~ g", frame, spelled, tol=0.1).probabilities.idxmax() == spelled


@pytest.mark.parametrize("text", ["g[2] - g[1] = 0", "(g[0] + g[1]) / 2 = g[2]", "g[1] = 2 * 1"])
def test_a_number_stays_one_where_no_level_could_stand(text):
    assert text in ji.hypotheses("y ~ g", groups([0, 1, 2], [0, 3, 3]), text, tol=0.1).mcse


@pytest.mark.slow
@pytest.mark.parametrize("text", ["a < b < c & c - a > {4}", "{0.999999} < b - a < {1.000001}"])
def test_a_hypothesis_means_the_same_in_any_units(text):
    found = []
    for unit in (1.0, 1e-10, 1e10):
        scaled = text.replace("{", "").replace("}", f" * {unit}")
        frame = groups(list("abc"), [0.0, 1.0, 2.0], unit)
        result = ji.hypotheses("y ~ g", frame, {"h": scaled}, tol=0.03)
        found.append(result.log_bayes_factor("h", "unconstrained"))
    assert np.ptp(found) < 4 * np.sqrt(2) * np.hypot(*result.mcse)


@pytest.mark.parametrize(
    ("samples", "end", "cause"), [(1, 1e-15, "null=0"), (2, 1e-15, "null=0"), (2, 1e6, "units")]
)
def test_an_interval_null_out_of_all_proportion(samples, end, cause):
    x = np.random.default_rng(0).normal(size=(samples, 20))
    with pytest.raises(ji.DataError, match=cause):
        ji.ttest(*x, null=(-end, end))
    assert not ji.ttest(*(x * end), null=(-end, end), tol=0.1).warnings


def test_a_bound_out_of_all_proportion():
    with pytest.raises(ji.DataError, match="units"):
        ji.hypotheses("y ~ g", groups(list("ab"), [0, 1]), "a > 1e300")


def test_an_unordered_categorical_is_no_ordinal_response():
    x = np.linspace(-3, 3, 60)
    labels = np.array(["low", "middle", "high"])
    y = labels[np.digitize(x + np.random.default_rng(0).logistic(size=60), [-1, 1])]
    frame = {"y": pd.Categorical(y, ["middle", "low", "high"]), "x": x}
    with pytest.raises(ji.DataError, match="ordered=True"):
        ji.compare_formulas(["y ~ 1", "y ~ x"], frame, family="ordinal")
    frame["y"] = pd.Categorical(y, labels, ordered=True)
    parsed = formulas.parse("y ~ x", frame)
    assert frames.read_variables(parsed, frame, "ordinal", False).response.categories == (*labels,)


@pytest.mark.parametrize(
    ("term", "pivot"), [("(0 + x | g)", 0.0), ("(x || g)", 0.0), ("(x | g)", 3.0)]
)
def test_random_slopes_pivot_at_zero_unless_the_origin_is_immaterial(term, pivot):
    frame = groups(list("abcd"), np.zeros(4), rows=5).assign(x=np.tile(np.arange(1.0, 6.0), 4))
    parsed = formulas.parse(f"y ~ x + {term}", frame)
    z = code_effects(parsed, frames.read_variables(parsed, frame, "normal", False))[-1].z[:, -1]
    assert np.allclose(np.polyval(np.polyfit(z, frame["x"], 1), 0.0), pivot)


def test_slopes_through_the_origin_win_on_data_that_have_them():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(12), 6)
    x = np.tile(np.arange(5.0, 11.0), 12)
    frame = {"y": generator.normal(generator.normal(size=12)[g] * x, 0.5), "x": x, "g": g}
    result = ji.compare_formulas(["y ~ x + (0 + x | g)", "y ~ x + (1 | g)"], frame, tol=0.1)
    assert result.log_bayes_factor(*result.mcse.index) > 20


def test_a_coding_that_would_be_ignored_is_refused():
    frame = groups(["black", "white"], [0.0, 2.0])
    with pytest.raises(ji.ModelError, match=r"Write C\(g\).*differences"):
        ji.select_variables("y ~ C(g, contr.treatment('white'))", frame)
    assert ji.select_variables("y ~ C(g)", frame).differences("g").loc["black - white", "mean"] < -1


def test_a_main_effect_means_the_same_beside_an_interaction():
    frame = groups(["a", "b"], [0.0, 2.0], rows=30).assign(x=100.0 + np.tile(np.arange(30) / 15, 2))
    frame["y"] += frame["x"]
    table = ji.select_variables("y ~ g * x", frame).coefficients
    half = np.diff(frame.groupby("g")["y"].mean())[0] / 2
    assert abs(table.loc["g[b]", "mean"] - half) < 0.05 and table.loc["g[b]", "sd"] < 0.2


def test_numbered_blocks_are_a_factor_in_every_test_of_levels():
    frame = groups(["no", "yes"], [0.0, 1.0], rows=12).assign(block=np.tile(np.arange(1, 7), 4))
    text = "y ~ block + g"
    results = [
        ji.anova(text, frame, tol=0.1),
        ji.post_hoc(text, frame, tol=0.1),
        ji.hypotheses(text, frame, "no = yes", tol=0.1),
    ]
    (reading,) = {repr(result).partition("Levels of 'g'")[0] for result in results}
    assert reading.startswith("Normal linear models of 'y'. Levels of 'block': 1, 2, 3, 4, 5, 6.")
    for sloped in (ji.post_hoc(text, frame, covariates="block"), ji.select_variables(text, frame)):
        assert "Covariates: 'block'" in repr(sloped).partition("The best model")[0]


def test_subjects_lead_the_printout_of_every_call():
    frame = groups(["a", "b"], [0.0, 1.0], rows=8).assign(id=np.tile(np.arange(4), 4))
    assert repr(ji.post_hoc("y ~ g", frame, subject="id", tol=0.1)).startswith("Design, by 'id'")


def test_post_hoc_beside_a_numeric_interaction():
    frame = groups(list("abc"), [0.0, 0.0, 3.0], rows=12).assign(month=np.tile([0, 3, 6, 12], 9))
    pairs = ji.post_hoc("y ~ g * month", frame, covariates="month", tol=0.1).pairs
    assert pairs.loc[("a", "c"), "bayes_factor"] > 100


def test_a_correlations_summary_is_read_by_name():
    frame = ji.from_summary(n=10, r=0.5, mean={"y": 100, "x": 0}, sd={"x": 1, "y": 15})
    assert np.allclose([frame.mean(), frame.std()], [[0, 100], [1, 15]])
    with pytest.raises(ValueError, match="both x and y"):
        ji.from_summary(n=10, r=0.5, mean={"y": 100})


def test_a_column_named_like_the_intercept():
    frame = groups(["a", "b"], [0.0, 1.0]).assign(Intercept=np.arange(16.0))
    names = ji.select_variables("y ~ Intercept", frame).coefficients.index
    assert list(names) == ["(Intercept)", "Intercept"]


def test_an_empty_row_or_column_of_a_table_is_dropped():
    with pytest.warns(UserWarning, match="Dropped the empty row 1. Dropped the empty column 2"):
        padded = ji.contingency([[30, 10, 0], [0, 0, 0], [15, 25, 0]])
    assert padded.log_evidence.equals(ji.contingency([[30, 10], [15, 25]]).log_evidence)


def test_raw_columns_are_no_table():
    raw = pd.DataFrame(np.random.default_rng(0).integers(1, 3, (12, 2)), columns=["a", "b"])
    with pytest.raises(ji.DataError, match=r"look like individuals.*crosstab.*transposed"):
        ji.contingency(raw)
    for table in (pd.crosstab(raw["a"], raw["b"]), raw.T):
        assert not ji.contingency(table, tol=0.1).warnings
