"""Inputs that break other Bayes factor software. Each stands for a kind of fault."""

import functools
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import (
    ANOVA,
    DOSES,
    HALD,
    SIGNS,
    assert_agrees,
    assert_same,
    case,
    count_models,
    glm_models,
    groups_with,
    logistic,
    sample_with,
)
from scipy import special

import jaxintegral as ji

ONE_WAY = {"equal": "1", "different": "g"}
GROUPS = pd.DataFrame(groups_with([10] * 3, [0, 0, 1]))
WHOLE = np.array([3.0, -1, 4, 1, -5, 9, 2, 6, -5, 3, 5, -8, 9, 7, 0])
SEPARATED = DOSES | {"y": (DOSES["x"] > 6).astype(int)}
ROUGH = {"tol": 0.03}


def assert_identical(first, second):
    np.testing.assert_allclose(first.log_evidence, second.log_evidence, rtol=1e-12)


def test_groups_far_apart():
    result = ji.anova("y ~ g", case("anova/far_apart")[1])
    assert_agrees(result, "anova/far_apart", ONE_WAY)
    assert np.isfinite(result.log_bayes_factor("g", "1"))
    assert result.bayes_factor("g", "1") == np.inf
    assert re.search(r"is\s+1\.\de\+319", repr(result))
    assert not re.search(r"\b(nan|inf)\b", repr(result))


def test_data_far_on_the_wrong_side():
    assert_agrees(ji.ttest(sample_with(200, -3.0), directional=True), "normal/wrong_side")


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e8)])
def test_extreme_units_of_the_response(factor, shift):
    moved, jacobian = GROUPS.assign(y=GROUPS["y"] * factor + shift), -np.log(factor)
    assert_same(ji.anova("y ~ g", moved, seed=1), ji.anova("y ~ g", GROUPS), 30 * jacobian)
    assert_same(ji.compare(ANOVA, moved, seed=1), ji.compare(ANOVA, GROUPS), 30 * jacobian)
    cement = HALD.assign(y=HALD["y"] * factor + shift)
    select = functools.partial(ji.select_variables, "y ~ x1 + x3")
    assert_same(select(cement, seed=1), select(HALD), 13 * jacobian)


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 2000.0), (60, 1.7e9)])
def test_a_predictor_in_other_units_or_a_calendar_year(factor, shift):
    select = functools.partial(ji.select_variables, "y ~ x1 + x3")
    assert_same(select(HALD.assign(x1=HALD["x1"] * factor + shift), seed=1), select(HALD))
    doses = DOSES | {"x": DOSES["x"] * factor + shift}
    assert_agrees(ji.select_variables("y ~ x", doses, family="binomial"), "regression/logistic")


@pytest.mark.parametrize(
    "levels",
    [
        pd.Categorical(GROUPS["g"], categories=[7, 2, 1, 0]),
        GROUPS["g"].map({0: "z", 1: "a", 2: "m"}),
        GROUPS["g"].map({0: "10", 1: "2", 2: "1"}),
        GROUPS["g"] * -50 + 7,
        GROUPS["g"].astype("Int8"),
        GROUPS["g"] / 2,
    ],
)
def test_levels_in_any_form_and_shuffled_rows(levels):
    frame = GROUPS.assign(g=levels).sample(frac=1, random_state=0)
    assert_agrees(ji.anova("y ~ g", frame, **ROUGH), "anova/0.05/1", ONE_WAY)


def test_boolean_levels():
    frame = case("anova/far_apart")[1]
    result = ji.anova("y ~ g", frame | {"g": frame["g"] == 0}, **ROUGH)
    assert_agrees(result, "anova/far_apart", ONE_WAY)


def test_groups_of_one_four_and_sixty():
    assert_agrees(ji.anova("y ~ g", case("anova/unbalanced")[1]), "anova/unbalanced", ONE_WAY)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ji.anova("y ~ g", {"y": WHOLE[:6], "g": range(6)}), "6 rows are too few"),
        (lambda: ji.compare(ANOVA, {"y": WHOLE[:6], "g": range(6)}), "6 rows are too few"),
        (lambda: ji.ttest([2.5] * 10), "constant"),
        (lambda: ji.ttest([2.5] * 5, [1.5] * 5), "constant"),
        (lambda: ji.ttest(WHOLE / 7 + 0.1, WHOLE / 7, paired=True), "x - y is constant"),
        (lambda: ji.anova("y ~ g", GROUPS.assign(y=2.5)), "constant"),
        (lambda: ji.anova("y ~ g", GROUPS.assign(y=GROUPS["g"] / 3)), "fits the data exactly"),
        (lambda: ji.select_distribution([2.5] * 10), "constant"),
        (lambda: ji.compare(SIGNS, {"y": [2.5] * 10}), "constant"),
        (lambda: ji.ttest([]), "empty"),
        (lambda: ji.ttest(WHOLE, [None, np.nan]), "y is empty: all 2 rows have a missing"),
        (lambda: ji.anova("y ~ g", GROUPS[:0]), "empty"),
        (lambda: ji.select_distribution([]), "empty"),
        (lambda: ji.compare(SIGNS, {"y": []}), "empty"),
        (lambda: ji.ttest([1.0], [2.0]), "too few for three parameters"),
        (lambda: ji.select_variables("y ~ x1", HALD[:2]), "2 rows are too few"),
        (lambda: ji.compare(ANOVA, {"y": [1.0, 2.0], "g": [0, 1]}), "too few for 3 parameters"),
    ],
)
def test_too_little_information(call, cause):
    with pytest.raises(ji.DataError, match=cause):
        call()


def dropping(count, analysis, *arguments, **options):
    with pytest.warns(UserWarning, match=f"Dropped {count} of") as caught:
        result = analysis(*arguments, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.rows_dropped == count and f"{count} dropped" in repr(result)
    return result


@pytest.mark.parametrize("hole", [np.nan, None, pd.NA])
def test_missing_values_are_dropped_for_every_model(hole):
    x, y = [hole, *WHOLE, 1.0], [0.0, *np.zeros(15), hole]
    assert_identical(dropping(2, ji.ttest, x, y, paired=True, **ROUGH), ji.ttest(WHOLE, **ROUGH))
    frame = {"y": [*GROUPS["y"], hole, 1.0], "g": [*GROUPS["g"].map(str), "1", hole]}
    result = dropping(2, ji.anova, "y ~ g", frame, **ROUGH)
    assert result.rows_used == 30
    assert_identical(result, ji.anova("y ~ g", GROUPS, **ROUGH))
    frame = {name: [*HALD[name], hole if name == "x3" else 1.0] for name in HALD}
    select = functools.partial(ji.select_variables, "y ~ x1 + x3")
    assert_identical(dropping(1, select, frame), select(HALD))
    with pytest.raises(ji.DataError, match="row 0"):
        ji.compare(SIGNS, {"y": x})


def test_missing_values_in_independent_samples_and_counts():
    x, y = [*sample_with(80, 0.0), None], np.ma.masked_equal([-99, *sample_with(80, 200.0)], -99)
    names = {"equal": "zero", "different": "nonzero"}
    assert_agrees(dropping(2, ji.ttest, x, y, **ROUGH), "anova/far_apart", names)
    counts = pl.Series([*ji.datasets.madison().tolist(), None])
    assert_agrees(dropping(1, ji.select_distribution, counts), "madison/0.05")


def spoilt(frame, column, value):
    """Row 4 gets the value. Row 1 is dropped as incomplete, which must not move the numbering."""
    values = {name: list(frame[name]) for name in frame}
    values[column][4], values["y"][1] = value, None
    return values


poisson = functools.partial(ji.select_variables, "y ~ x", family="poisson")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ji.ttest(WHOLE, spoilt(HALD, "y", np.inf)["y"]), "y is infinite"),
        (lambda: ji.anova("y ~ g", spoilt(GROUPS, "y", -np.inf)), "'y' is infinite"),
        (lambda: ji.select_variables("y ~ x1", spoilt(HALD, "x1", np.inf)), "'x1' is infinite"),
        (lambda: ji.compare(SIGNS, {"y": [1, 2, 3, 4, np.inf]}), "'y'.* infinite"),
        (lambda: poisson(spoilt(DOSES, "y", -1)), "'y' is negative or fractional"),
        (lambda: poisson(spoilt(DOSES, "y", 1.5)), "'y' is negative or fractional"),
        (lambda: ji.select_distribution([1, 2, 3, 4, -1], "counts"), "y is negative"),
        (lambda: ji.compare(count_models([1]), {"y": [1, 2, 3, 4, 0.5]}), "'y'.* outside"),
        (lambda: ji.ttest(spoilt(HALD, "y", "1,5")["y"]), "x holds text"),
        (lambda: ji.anova("y ~ g", spoilt(GROUPS, "y", "1,5")), "'y' holds text"),
        (lambda: ji.select_variables("y ~ x1", spoilt(HALD, "x1", "1,5")), "'x1' holds text"),
        (lambda: ji.compare(SIGNS, {"y": ["1", "2", "3", "4", "1,5"]}), "'y'.* text"),
    ],
)
def test_a_bad_value_is_named_with_its_column_and_row(call, message):
    with pytest.raises(ji.DataError, match=rf"{message}.*row 4\b"):
        call()


@pytest.mark.parametrize("analysis", [ji.anova, ji.select_variables])
@pytest.mark.parametrize(("form", "message"), [("{},5", "holds text"), ("id{}", "300 levels")])
def test_text_never_becomes_hundreds_of_levels(analysis, form, message):
    frame = {"y": sample_with(900, 0.0), "x": [form.format(row % 300) for row in range(900)]}
    with pytest.raises(ji.DataError, match=f"'x' .*{message}"):
        analysis("y ~ x", frame)


CONTAINERS = {
    "list": lambda values: values.tolist(),
    "tuple": tuple,
    "integers": lambda values: values.astype(np.int16),
    "float32": lambda values: values.astype(np.float32),
    "jax": jnp.asarray,
    "column": lambda values: values[:, None],
    "shuffled index": lambda values: pd.Series(values, np.roll(np.arange(15), int(values[0]))),
    "Int64": lambda values: pd.Series(values, dtype="Int64"),
    "Float32": lambda values: pd.Series(values, dtype="Float32"),
    "polars": pl.Series,
}


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_any_container_is_a_float64_array(wrap):
    other = WHOLE[::-1] ** 2
    paired = functools.partial(ji.ttest, paired=True, **ROUGH)
    assert_identical(paired(wrap(WHOLE), wrap(other)), paired(WHOLE, other))
    select = functools.partial(ji.select_variables, "y ~ x")
    assert_identical(select({"y": wrap(WHOLE), "x": wrap(other)}), select({"y": WHOLE, "x": other}))
    compare = functools.partial(ji.compare, SIGNS, **ROUGH)
    assert_identical(compare({"y": wrap(WHOLE)}), compare({"y": WHOLE}))


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["2", "unused", "0", "1"])])
def test_a_polars_frame(dtype):
    levels = pl.Series(list(map(str, GROUPS["g"])), dtype=dtype)
    frame = pl.DataFrame({"y": GROUPS["y"].to_numpy(), "g": levels})
    assert_identical(ji.anova("y ~ g", frame, **ROUGH), ji.anova("y ~ g", GROUPS, **ROUGH))


@pytest.mark.parametrize("name", ["body mass", "Sepal.Length", "año", "<b>x</b>"])
def test_awkward_column_names(name):
    frame = HALD.rename(columns={"x1": name, "y": "heat, cal"})
    result = ji.select_variables(f"`heat, cal` ~ `{name}` + x3", frame)
    assert list(result.inclusion.index) == [name, "x3"] and name in result.models
    assert_identical(result, ji.select_variables("y ~ x1 + x3", HALD))
    assert "<b>" not in result._repr_html_()


def test_a_model_name_stays_text_in_html():
    models = dict(zip(["<b>x</b>", "b", "c"], SIGNS.values(), strict=True))
    page = ji.compare(models, {"y": WHOLE}, **ROUGH)._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "<b>" not in page


def test_collinear_columns_are_named():
    with pytest.raises(ji.DataError, match=r"\['x1', 'x2', 'x3'\] are collinear"):
        ji.select_variables("y ~ .", HALD.assign(x3=HALD["x1"] + HALD["x2"]))


def test_more_predictors_than_rows():
    with pytest.raises(ji.DataError, match=r"3 rows are too few .*'x1', 'x2', 'x3', 'x4'"):
        ji.select_variables("y ~ .", HALD[:3])


def test_separation_has_an_answer_under_jeffreys_prior():
    result = ji.select_variables("y ~ x", SEPARATED, family="binomial")
    assert np.isfinite(result.log_evidence).all() and result.probabilities["x"] > 0.9
    assert_same(result, ji.compare(glm_models(logistic), SEPARATED, seed=1))


@pytest.mark.slow
def test_separation_is_refused_under_a_flat_prior():
    with pytest.raises(ji.ModelError, match=r"separat|improper"):
        ji.compare(glm_models(logistic, wrap=lambda model: model), SEPARATED)


def test_counts_that_are_all_zero():
    result = ji.select_distribution([0] * 262, ["poisson", "negative_binomial_1"], tol=0.003)
    # The conditional weight is largest for the training sample 0. Two parents in three are copies,
    # whose boxes lie so near zero that they give that sample 99 times in 100.
    most = np.array([-0.5 * np.log(263), special.betaln(263, 0.5) - special.betaln(1, 0.5)])
    assert np.all(result.log_evidence < most + 4 * result.mcse)
    assert np.all(result.log_evidence > most + np.log(0.99 * 2 / 3) - 4 * result.mcse)


def test_counts_near_a_billion():
    counts = np.random.default_rng(0).poisson(1e9, 262)
    result = ji.select_distribution(counts, ["poisson", "negative_binomial_1"])
    assert result.probabilities["poisson"] == 1.0
    # Everything is normal here. Only Poisson's own copy, one parent in three, puts prior mass near
    # the mean: with the variance of two counts, plus that of the box.
    mean, box = counts.mean(), special.ndtri(0.975) ** 2 / 3
    fit = np.sum(-0.5 * np.log(2 * np.pi * mean) - 0.5 * (counts - mean) ** 2 / mean)
    expected = fit - np.log(3) - 0.5 * np.log(1 + 2 * 262 + box)
    assert abs(result.log_evidence["poisson"] - expected) < 4 * result.mcse["poisson"]


def test_forty_predictors_are_refused_before_any_model_is_traced():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 41))).add_prefix("x")
    with pytest.raises(
        ji.ModelError, match=r"sampler.*1.1e.12 models, and the limit is 4,096.*keep="
    ):
        ji.select_variables("x0 ~ .", frame, sampler="nuts")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_values_that_hardly_vary_do_not_wait_for_a_hopeless_family():
    """At a shape near 10,000 a gamma law is a lognormal one."""
    result = ji.select_distribution(36.8 + 0.35 * np.random.default_rng(0).normal(size=100))
    assert result.probabilities[["gamma", "lognormal"]].between(0.45, 0.55).all()
    assert result.diagnostics["draws"].idxmin() == "exponential"
