"""Correlations, interval nulls, the estimates of a test, and data made from a summary."""

import numpy as np
import pytest
from cases import assert_agrees, assert_same, dataset
from scipy import stats

import jaxintegral as ji

TREES = dataset("trees")
X, Y = np.random.default_rng(0).normal([[0.0], [0.8]], 1.0, (2, 40))


@pytest.mark.slow
def test_a_correlation_agrees_with_the_reference_also_from_its_summary():
    x, y = TREES["Girth"], TREES["Height"]
    result = ji.correlation(x, y, directional=True)
    assert_agrees(result, "vectors/correlation")
    median, lower, upper = result.estimates.loc["correlation"].iloc[:3]
    assert 0 < lower < median < x.corr(y) < upper
    frame = ji.from_summary(n=31, r=x.corr(y), mean=[x.mean(), y.mean()], sd=[x.std(), y.std()])
    assert_agrees(ji.correlation(frame["x"], frame["y"], directional=True), "vectors/correlation")


@pytest.mark.slow
def test_a_partial_correlation_agrees_with_the_reference():
    options = {"given": TREES[["Girth"]], "directional": True, "tol": 0.02}
    assert_agrees(ji.correlation(TREES["Volume"], TREES["Height"], **options), "vectors/partial")


@pytest.mark.parametrize(
    ("y", "given", "cause"),
    [
        (Y[1:], None, "equally long"),
        (2 * X, None, "linear function"),
        (Y, X + Y, "linear function"),
        (np.ones(40), None, "constant"),
        (Y, "age", "covariates' values"),
    ],
)
def test_a_correlation_refuses(y, given, cause):
    with pytest.raises(ji.DataError, match=cause):
        ji.correlation(X, y, given=given)


def test_a_t_statistic_gives_the_factor_of_the_raw_data():
    frame = ji.from_summary(n=[40, 40], t=stats.ttest_ind(X, Y).statistic)
    summarised, raw = ji.ttest(frame["y"][:40], frame["y"][40:]), ji.ttest(X, Y)
    assert_same(raw, summarised, -80 * np.log(np.sqrt((X.var(ddof=1) + Y.var(ddof=1)) / 2)))


def test_a_summary_is_met_exactly():
    frame = ji.from_summary(n={"b": 3, "a": 7}, mean={"a": 1.0, "b": -2.0}, sd=[0.5, 4.0])
    table = frame.groupby("group", observed=True)["y"].agg(["size", "mean", "std"])
    assert np.allclose(table.loc[["b", "a"]], [[3, -2.0, 0.5], [7, 1.0, 4.0]])
    assert ji.from_summary(n=3, r=-0.3).corr().iloc[0, 1] == pytest.approx(-0.3)
    assert stats.ttest_1samp(ji.from_summary(n=9, t=2.5)["y"], 0).statistic == pytest.approx(2.5)


@pytest.mark.parametrize(
    "given",
    [
        {"n": 10, "mean": 1.0},
        {"n": 10.5, "t": 1.0},
        {"n": 10, "t": 1.0, "mean": 0.0},
        {"n": 10, "r": 1.0},
        {"n": [5, 5, 5], "t": 1.0},
        {"n": [5, 5], "mean": [1, 2, 3], "sd": 1},
        {"n": 5, "mean": 1, "sd": 0},
    ],
)
def test_a_faulty_summary_is_refused(given):
    with pytest.raises(ValueError, match=r"\b(n|t|r|sd)\b"):
        ji.from_summary(**given)


def test_the_printout_of_a_t_test_has_the_difference_and_its_size(tmp_path):
    result = ji.ttest(X, Y)
    difference, size = result.estimates.to_numpy()
    ends = stats.ttest_ind(X, Y).confidence_interval()
    assert np.allclose(difference[1:3], ends)
    assert size[1] < (X.mean() - Y.mean()) / np.sqrt((X.var() + Y.var()) / 2) < size[2] < 0
    assert f"difference x - y is {difference[0]:.3g}" in " ".join(repr(result).split())
    result.save(tmp_path / "result")
    assert ji.load(tmp_path / "result").estimates.equals(result.estimates)


@pytest.mark.slow
def test_one_infinite_end_tests_non_inferiority():
    result = ji.ttest(Y, X, paired=True, null=(-np.inf, -0.2), tol=0.05)
    assert result.summary().index.tolist() == ["above", "within"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("successes", "null", "best"),
    [(500, (0.45, 0.55), "within"), ([500, 505], (-0.1, 0.1), "within"), ([7, 3], (-0.1, 0.1), "")],
)
def test_interval_nulls_of_proportions(successes, null, best):
    result = ji.proportions(successes, 1000 if best else 10, null=null, tol=0.03)
    assert result.probabilities.idxmax() == (best or "above")
    p = result.posterior("within")["p"]
    value = p if p.ndim == 1 else p[:, 0] - p[:, 1]
    assert np.all((null[0] < value) & (value < null[1]))
