"""Frames as people have them: sloppy labels, dates, other libraries, counts of trials."""

import datetime
import functools
import re

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import DOSES, HALD, assert_agrees, assert_same, dataset, sample_with

import jaxintegral as ji
from jaxintegral._analyses import dispersion, formulas, frames, tables
from jaxintegral._analyses.coding import code
from jaxintegral._problem.misleading import overdispersion_doubts

pytestmark = pytest.mark.filterwarnings("error")  # so no warning of another library leaks

QUINE, CBPP = dataset("quine"), dataset("cbpp")
Y = sample_with(12, 0.0)
ROUGH = {"tol": 0.05}


def coded(text, frame, family="normal", all_factors=False, **named):
    formula = formulas.parse(text, tables.column_names(frame), **named)
    return code(formula, frames.read_variables(formula, frame, family, all_factors), family)


def printed(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("wrap", [list, pd.Categorical, pd.Series, pl.Series, pa.array])
def test_a_blank_label_is_missing_and_lookalikes_are_named(wrap):
    frame = {"y": Y, "g": wrap(["Ctrl "] * 3 + ["ctrl"] * 3 + ["drug"] * 4 + ["", " "])}
    with pytest.warns(UserWarning) as caught:
        result = ji.anova("y ~ g", frame, **ROUGH)
    dropped, alike = (str(own.message) for own in caught)
    assert "Dropped 2 of 12" in dropped and "'g'" in alike and "'Ctrl ', 'ctrl'." in alike
    assert re.search(r"Levels of 'g': '(Ctrl |ctrl)', '(Ctrl |ctrl)', 'drug'\.", printed(result))


@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == 1)"])
@pytest.mark.parametrize("one", [1, 1.0])
def test_a_number_beside_its_text_is_named(term, one):
    with pytest.warns(UserWarning, match=r"case, spaces or type: 1(\.0)?, '1'"):
        coded(f"y ~ {term}", {"y": Y, "g": [one, "1", 2] * 4}, all_factors=True)


@pytest.mark.parametrize("codes", [(0, 1), (1, 2), (-1, 1), (0.5, -0.5), (True, False), (1, 2, 3)])
def test_codes_passed_as_a_sample_in_either_place(codes):
    y, group = sample_with(18, 5.0), np.resize(codes, 18)
    with pytest.warns(UserWarning, match="x holds only .* first sample .*`anova`"):
        ji.ttest(group, y, **ROUGH)
    with pytest.warns(UserWarning, match="y holds only .* second sample .*`anova`"):
        ji.ttest(y, group, paired=True, **ROUGH)


def test_ratings_are_not_taken_for_codes():
    assert ji.ttest([1, 2, 3] * 6, [2, 3, 4, 5, 3, 4] * 3, **ROUGH).rows_used == 36
    assert ji.ttest([0, 1] * 9, [1, 1, 0] * 6, **ROUGH).rows_used == 36


@pytest.mark.parametrize("wrap", [np.asarray, pl.Series, pd.Categorical])
def test_a_response_of_two_labels(wrap):
    frame = DOSES | {"y": wrap(np.where(DOSES["y"], "Yes", "No"))}
    result = ji.select_variables("y ~ x", frame, family="binomial")
    assert_agrees(result, "regression/logistic")
    assert "where 'Yes' is a success" in printed(result)
    np.testing.assert_array_equal(result.data["y"], DOSES["y"])


def test_a_declared_order_chooses_the_success():
    labels = np.where(DOSES["y"], "case", "control")
    for declared in (
        pd.Categorical(labels, ["control", "case"]),
        pl.Series(labels, dtype=pl.Enum(["control", "case"])),
    ):
        np.testing.assert_array_equal(
            coded("y ~ x", DOSES | {"y": declared}, "binomial").y, DOSES["y"]
        )


def test_counts_of_trials_equal_one_row_for_each_trial():
    counts = pd.DataFrame({"dose": [1.0, 2.0, 4.0, 8.0], "k": [2, 3, 9, 4], "n": [9, 12, 20, 6]})
    rows = counts.loc[counts.index.repeat(counts["n"])]
    rows = rows.assign(k=rows.groupby(level=0).cumcount() < rows["k"])
    select = functools.partial(ji.select_variables, family="binomial")
    single = select("k ~ dose", rows, seed=1)
    for result in select("k ~ .", counts, trials="n"), select("cbind(k, n - k) ~ dose", counts):
        gap = result.log_bayes_factor("dose", "1") - single.log_bayes_factor("dose", "1")
        assert abs(gap) < 4 * np.linalg.norm([*result.mcse, *single.mcse])
        assert "in 47 trials" in printed(result)


def test_an_exposure_is_an_offset_of_its_logarithm():
    t = np.resize([1, 1, 3], 12)
    frame = DOSES | {"y": np.random.default_rng(0).poisson(t * np.exp(0.1 * DOSES["x"])), "t": t}
    result = ji.select_variables("y ~ .", frame, family="poisson", exposure="t")
    offset = ji.select_variables("y ~ . + offset(log(t))", frame, family="poisson")
    pd.testing.assert_series_equal(result.log_evidence, offset.log_evidence)

    def by_hand(y, x, t, slope):
        predictor = numpyro.sample("a", ji.Flat())
        if slope:
            predictor += numpyro.sample("b", ji.Flat()) * (x - x.mean())
        numpyro.sample("y", dist.Poisson(t * np.e**predictor), obs=y)

    models = {n: ji.jeffreys(functools.partial(by_hand, slope=n == "x")) for n in ("1", "x")}
    assert_same(result, ji.compare(models, frame, seed=1))


@pytest.mark.parametrize(
    ("text", "keywords", "error", "message"),
    [
        ("I(word == 'yes') ~ x", {}, ji.DataError, "constant: every trial is a failure"),
        ("same ~ x", {}, ji.DataError, "constant: every row is 'No'"),
        ("three ~ x", {}, ji.DataError, "labels 'a', 'b', 'c', not two"),
        ("I(n) ~ x", {"trials": "n"}, ji.DataError, "every trial is a success"),
        ("k ~ x", {}, ji.DataError, "neither 0 nor 1 .*trials="),
        ("n ~ x", {"trials": "k"}, ji.DataError, "gives no trial in rows 0, 3"),
        ("x ~ k", {"trials": "n"}, ji.DataError, "exceeds the trials in rows 4, 5"),
        ("I(k / n) ~ x", {"trials": "n"}, ji.DataError, "multiply a proportion"),
        ("cbind(k, 1 - k) ~ x", {}, ji.DataError, "negative or fractional in rows 2, 5"),
        ("cbind(k, n, x) ~ x", {}, ji.ModelError, "but gives 3"),
        ("cbind(k, n - k) ~ x", {"trials": "n"}, ji.ModelError, "Use one"),
        ("cbind(k, n - k) ~ x", {"family": "normal"}, ji.ModelError, "needs family='binomial'"),
        ("k ~ x", {"trials": "m"}, ji.DataError, "trials names 'm', but the columns"),
        ("k ~ x", {"trials": [4] * 12}, ji.DataError, "name of a column, but is a list"),
        ("k ~ x", {"exposure": "n"}, ji.ModelError, "needs family='poisson'"),
        ("k ~ x + offset(n)", {"family": "normal"}, ji.ModelError, "Subtract an offset"),
        ("k ~ x:offset(n)", {"family": "poisson"}, ji.ModelError, "inside another term"),
        ("n ~ x", {"family": "poisson", "exposure": "k"}, ji.DataError, "not positive in rows 0"),
        ("n ~ x + offset(log(k))", {"family": "poisson"}, ji.DataError, "infinite in rows 0"),
        ("I(0 * k) ~ x", {"family": "poisson"}, ji.DataError, "every count is 0"),
        ("word ~ x", {"family": "normal"}, ji.DataError, "family='binomial'"),
        ("word ~ lists", {}, ji.DataError, "'lists' holds lists"),
        ("word ~ log(three)", {}, ji.ModelError, "cannot be evaluated"),
    ],
)
def test_a_faulty_response_is_refused(text, keywords, error, message):
    frame = pd.DataFrame({"x": DOSES["x"], "k": [0, 1, 2] * 4, "n": 4, "lists": [[1, 2]] * 12})
    frame = frame.assign(word=["Yes", "No"] * 6, same="No", three=list("abc") * 4)
    with pytest.raises(error, match=message):
        ji.select_variables(text, frame, **{"family": "binomial"} | keywords)


def test_overdispersed_counts_warn():
    frame = QUINE.assign(coin=np.random.default_rng(0).integers(2, size=len(QUINE)))
    with pytest.warns(ji.AccuracyWarning, match="overdispersed.*negative_binomial"):
        result = ji.select_variables("Days ~ coin", frame, family="poisson", **ROUGH)
    assert "overdispersed" in result.warnings[-1] and "overdispersed" in printed(result)


def test_a_table_of_counts_warns_that_training_rivals_the_data():
    frame = {"n": [5100, 4900, 4950, 5050], "a": list("ppqq"), "b": list("uvuv")}
    with pytest.warns(ji.AccuracyWarning, match="as informative as the data"):
        ji.select_variables("n ~ a * b", frame, family="poisson", keep=["a", "b"], **ROUGH)


def is_doubted(*codings):
    programs = {k: coding.program(coding.every_term) for k, coding in enumerate(codings)}
    return bool(overdispersion_doubts(programs, codings[-1].data))


def simulated_counts(family, mean, spread, seed):
    generator = np.random.default_rng(seed)
    x, noise = generator.normal(size=(2, 60))
    rate = mean * np.exp(0.7 * x + spread * noise)
    if family == "poisson":
        return coded("y ~ x", {"y": generator.poisson(rate), "x": x}, family)
    n = generator.integers(1, 40, size=60)
    frame = {"y": generator.binomial(n, rate / (rate + 10)), "x": x, "n": n}
    return coded("y ~ x", frame, family, trials="n")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_check_of_dispersion_keeps_its_level_and_has_power(family, monkeypatch):
    assert all(is_doubted(simulated_counts(family, 10.0, 0.8, seed)) for seed in range(5))
    monkeypatch.setattr(dispersion, "_LEVEL", 0.1)
    monkeypatch.setattr(dispersion, "_LEAST_RATIO", 0.0)
    for mean in (0.3, 30.0):
        alarms = [is_doubted(simulated_counts(family, mean, 0.0, seed)) for seed in range(60)]
        assert np.mean(alarms) < 0.1 + 3 * np.sqrt(0.1 * 0.9 / 60)


def test_groups_that_explain_the_spread_leave_no_doubt():
    generator = np.random.default_rng(0)
    g, x = np.repeat(np.arange(20), 4), generator.normal(size=80)
    frame = {"y": generator.poisson(np.exp(generator.normal(3, 1, 20))[g]), "x": x, "g": g}
    pooled, grouped = (coded(text, frame, "poisson") for text in ("y ~ x", "y ~ x + (1 | g)"))
    assert is_doubted(pooled) and not is_doubted(pooled, grouped)


@pytest.mark.parametrize(
    "convert",
    [pa.table, pl.LazyFrame, lambda columns: pd.DataFrame(columns).to_records(index=False)],
    ids=["pyarrow", "lazy", "records"],
)
def test_frames_of_other_libraries(convert):
    plain = {name: list(QUINE[name]) for name in QUINE}
    found, expected = (coded("Days ~ .", frame) for frame in (convert(plain), plain))
    np.testing.assert_array_equal(found.x, expected.x)
    np.testing.assert_array_equal(found.y, expected.y)


@pytest.mark.parametrize(
    "convert", [pa.array, lambda y: pa.table({"y": y})["y"], lambda y: pl.LazyFrame({"y": y})]
)
def test_samples_of_other_libraries(convert):
    np.testing.assert_array_equal(ji.ttest(convert(Y), **ROUGH).data["y"], Y)
    with pytest.raises(ji.DataError, match=r"has the columns 'a', 'b'\.$"):
        ji.ttest(pa.table({"a": Y, "b": Y}))


DAYS = HALD["x2"].to_numpy()
DATES = pd.Timestamp("2024-01-01") + pd.to_timedelta(DAYS, "D")


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.tz_localize("UTC"),
        DATES.to_period("D"),
        DATES - DATES[0],
        pl.Series(DATES.date),
    ],
    ids=["instants", "zoned", "periods", "durations", "polars"],
)
def test_dates_are_days(dates):
    for term in ("when", "I(when)"):
        found = coded(f"y ~ {term}", {"y": HALD["y"], "when": dates})
        np.testing.assert_allclose(found.x[:, 0], DAYS - DAYS.mean())


def test_dates_in_other_roles():
    frame = {"y": Y, "when": [datetime.date(2024, month, 1) for month in (1, 2, 3)] * 4}
    assert "In days: 'when'" in printed(ji.select_variables("y ~ when", frame, **ROUGH))
    assert len(ji.anova("y ~ when", frame, **ROUGH).data["levels"]) == 3
    later = coded("y ~ I(when > '2024-02-20')", {"y": HALD["y"], "when": DATES})
    np.testing.assert_allclose(later.x[:, 0], (DAYS > 50) - np.mean(DAYS > 50))
    with pytest.raises(ji.DataError, match="x holds dates"):
        ji.ttest(DATES)


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_a_thousand_levels_are_refused_at_the_stated_limit(term):
    frame = {"y": sample_with(5000, 0.0), "g": pd.Categorical(np.arange(5000) // 5)}
    with pytest.raises(ji.DataError, match="1,000 coefficients, and the limit is 256"):
        ji.anova(f"y ~ {term}", frame)


def test_new_rows_are_coded_as_the_old():
    frame = QUINE.assign(u=sample_with(146, 5.0), t=np.arange(1, 147), g=np.arange(146) % 7)
    text = "Days ~ Age * u + poly(t, 2) + C(Sex) + offset(log(t)) + (u | g)"
    coding, some = coded(text, frame, "poisson"), [100, 3, 50]
    rows = coding.new_rows(pl.from_pandas(frame.iloc[some].drop(columns="Days")))
    np.testing.assert_allclose(rows.x, coding.x[some], atol=1e-12)
    np.testing.assert_allclose(rows.offset, np.log(frame["t"][some]))
    np.testing.assert_allclose(rows.effects[0].z, coding.effects[0].z[some])
    np.testing.assert_array_equal(rows.effects[0].groups.codes, frame["g"][some])


def test_new_rows_have_their_own_trials():
    counts = coded("cbind(incidence, size - incidence) ~ period", CBPP, "binomial")
    np.testing.assert_array_equal(counts.new_rows(CBPP[:2]).trials, CBPP["size"][:2])
    assert counts.new_rows({"period": [1]}).trials is None


@pytest.mark.parametrize(
    ("text", "new", "error", "message"),
    [
        ("Age", {"Age": ["F0", "F9"]}, ji.DataError, r"'Age' has an unseen level in row 1 .*'F9'"),
        ("C(Age)", {"Age": ["F9"]}, ji.DataError, r"unseen level in row 0 .*'F9'"),
        ("u + (1 | Age)", {"Age": ["F9"], "u": [1]}, ji.DataError, "unseen level .*'F9'"),
        ("u + (1 | Age:Lrn)", {"Age": ["F3"], "Lrn": ["SL"], "u": [1]}, ji.DataError, "'F3:SL'"),
        ("u", {"u": [1.0, None]}, ji.DataError, "'u' is missing in row 1"),
        ("u", {"u": ["a"]}, ji.DataError, "'u' holds text"),
        ("u", {"v": [1.0]}, ji.DataError, "names 'u', but the columns are 'v'"),
        ("log(u)", {"u": [1.0, -1.0]}, ji.DataError, "undefined in row 1"),
        ("I(u - u.mean())", {"u": [1.0]}, ji.ModelError, "depends on the other rows"),
    ],
)
def test_faulty_new_rows_are_refused(text, new, error, message):
    coding = coded(f"Days ~ {text}", QUINE.assign(u=sample_with(146, 5.0)))
    with pytest.raises(error, match=message):
        coding.new_rows(new)
