"""Formulas and tables that could be read as something else than was meant."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from cases import assert_same

import jaxintegral as ji
from jaxintegral._analyses import formulas

X, ERRORS, OTHERS = np.random.default_rng(0).normal(size=(3, 40))
NOISE = pd.DataFrame({"x": X, "y": np.exp(ERRORS)})


@pytest.mark.parametrize(
    ("response", "column"),
    [("log(`Sepal.Length`)", "Sepal.Length"), ("scale(log(y))", "y"), ("log(Q)", "Q")],
)
def test_a_dot_leaves_out_the_column_of_the_response(response, column):
    result = ji.select_variables(f"{response} ~ .", NOISE.rename(columns={"y": column}))
    assert list(result.inclusion.index) == ["x"]


@pytest.mark.parametrize("text", ["y ~ .", "y ~ x + `1`"])
def test_a_column_named_like_the_intercept_is_refused_and_a_prefix_mends_it(text):
    frame = NOISE.assign(**{"1": np.log(NOISE["y"])})
    with pytest.raises(ji.ModelError, match=r"column named '1'.*add_prefix"):
        ji.select_variables(text, frame)
    assert ji.select_variables("xy ~ .", frame.add_prefix("x")).inclusion["x1"] > 0.99


@pytest.mark.parametrize("holder", ["table", "pandas"])
def test_an_ordered_dictionary_declares_the_success(holder):
    codes = (NOISE["x"] + OTHERS > 0).to_numpy(np.int8)
    levels = pa.DictionaryArray.from_arrays(codes, ["low", "high"], ordered=True)
    frame = pa.table({"x": NOISE["x"], "y": levels})
    if holder == "pandas":
        frame = frame.to_pandas(types_mapper=pd.ArrowDtype)
    result = ji.select_variables("y ~ x", frame, family="binomial", tol=0.05)
    assert result.coefficients.loc["x", "mean"] > 0


def test_individuals_taken_for_counts_are_refused_and_a_crosstab_mends_it():
    a = np.arange(100) % 2
    raw = pd.DataFrame({"a": a, "b": np.where(np.arange(100) < 5, 1 - a, a)})
    with pytest.raises(ji.DataError, match="crosstab"):
        ji.contingency(raw)
    with warnings.catch_warnings(action="error"):
        result = ji.contingency(pd.crosstab(raw["a"], raw["b"]))
    assert result.bayes_factor("dependent", "independent") > 1e15


def test_cells_beside_their_counts_are_refused_and_a_crosstab_mends_it():
    long = pd.DataFrame({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2], "Count": [45, 5, 6, 44]})
    with pytest.raises(ji.DataError, match=r"'Count' looks like the counts.*crosstab"):
        ji.contingency(long)
    with warnings.catch_warnings(action="error"):
        table = pd.crosstab(long["a"], long["b"], values=long["Count"], aggfunc="sum")
        assert_same(ji.contingency(table), ji.contingency([[45, 5], [6, 44]], seed=1))


def test_a_natural_spline_is_its_span_beside_the_intercept():
    frame = NOISE.assign(y=np.sin(2 * NOISE["x"]) + 0.1 * np.log(NOISE["y"]))
    result = ji.select_variables("y ~ cr(x, df=4)", frame, tol=0.05)
    assert result.inclusion.iloc[0] > 0.99 and len(result.coefficients) == 4


def test_hashed_levels_are_a_factor():
    frame = NOISE.assign(g=[f"level {k % 20}" for k in range(40)])
    result = ji.select_variables("y ~ hashed(g, levels=7)", frame, tol=0.05)
    assert result.inclusion.iloc[0] < 0.5


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (" * ".join(f"x{k}" for k in range(20)), r"thousands of terms.*\*\*2"),
        ("poly(x0, 5000)", "about 5,000 columns"),
    ],
)
def test_an_absurd_formula_is_refused_before_it_is_built(right, message):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(6000, 21))).add_prefix("x")
    formulas.parse("x0 ~ x1", list(frame))  # so that formulaic's import is not counted
    tracemalloc.start()
    try:
        with pytest.raises(ji.ModelError, match=message):
            ji.select_variables(f"x20 ~ {right}", frame)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
