"""The four analyses, against the reference values and against programs written by hand."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import (
    ANOVA_DATA,
    DOSES,
    HALD,
    REFERENCE,
    assert_agrees,
    assert_same,
    case,
    glm_models,
    groups_with,
    sample_with,
)

import jaxintegral as ji

ONE_WAY = {"equal": "1", "different": "g"}
FIRST, SECOND = sample_with(12, 0.0), sample_with(8, 0.9)


@pytest.fixture(scope="module")
def hald():
    return ji.select_variables("y ~ x1 + x2 + x3 + x4", HALD, copies="always")


@pytest.mark.quick
def test_directional_ttest_matches_the_reference():
    result = ji.ttest(ji.datasets.normal_sample(), directional=True)
    assert list(result.models) == ["negative", "zero", "positive"]
    assert_agrees(result, "normal/0.05")


def test_pairs_and_null_give_the_test_of_the_differences():
    differences, before = ji.datasets.normal_sample(), sample_with(15, 20.0, 5.0)
    result = ji.ttest(before + differences + 3.0, before, paired=True, null=3.0, directional=True)
    assert_agrees(result, "normal/0.05")


def test_two_samples_are_a_one_way_anova_of_two_groups():
    result = ji.ttest(sample_with(80, 7.0), sample_with(80, 200.0), null=7.0)
    assert list(result.models) == ["zero", "nonzero"]
    assert_agrees(result, "anova/far_apart", {"equal": "zero", "different": "nonzero"})


def test_the_direction_is_that_of_x_minus_y_minus_null():
    assert ji.ttest(FIRST, SECOND, null=1.0, directional=True).probabilities["negative"] > 0.95
    result = ji.ttest(FIRST, SECOND, null=-3.0, directional=True)
    assert result.probabilities["positive"] > 0.95
    low, high = result.compact_sets["positive"]["delta"]
    assert (low + high) / 2 == pytest.approx(0.0 - 0.9, abs=0.01)


@pytest.mark.parametrize("null", [100.0, -1e8])
def test_sites_keep_the_units_of_the_data_whatever_the_null(null):
    one, two = ji.ttest(SECOND + null, null=null), ji.ttest(SECOND + null, FIRST, null=null)
    assert_same(one, ji.ttest(SECOND, seed=1))
    assert_same(two, ji.ttest(SECOND, FIRST, seed=1))
    for result, site in ((one, "mu"), (two, "delta")):
        low, high = np.quantile(result.posterior("nonzero")[site], [0.25, 0.75])
        assert low < null + 0.9 < high
    for samples in ([SECOND], [SECOND, FIRST]):
        moved = ji.ttest(samples[0] + null, *samples[1:], null=null, directional=True)
        assert moved.samplers["positive"].startswith("exact")
        assert_same(moved, ji.ttest(*samples, directional=True, seed=1))
    text = " ".join(str(two).split())
    assert f"of 8 and 12 values with equal variances, against the null value {null:.0f}." in text


def test_likely_slips_are_pointed_out():
    y, treated = sample_with(10, 5.0), np.arange(10) % 2 == 1
    with pytest.warns(UserWarning, match="read as a second sample"):
        ji.ttest(y, treated, tol=0.1)
    with pytest.warns(UserWarning, match="family='binomial'"):
        ji.select_variables("treated ~ y", {"y": y, "treated": treated}, tol=0.1)


def test_unequal_variances_match_the_reference():
    _, data = case("ttest/unequal")
    assert_agrees(ji.ttest(data["a"], data["b"], equal_var=False), "ttest/unequal")


@pytest.mark.slow
def test_swapping_samples_of_unequal_variance_swaps_the_direction():
    _, data = case("ttest/unequal")
    first, second = (
        ji.ttest(data[x], data[y], equal_var=False, directional=True, tol=0.03, seed=seed)
        for seed, (x, y) in enumerate(["ab", "ba"])
    )
    assert first.probabilities.idxmax() == "negative"
    gaps = first.log_evidence.to_numpy() - second.log_evidence.to_numpy()[::-1]
    assert np.all(np.abs(gaps) < 4 * np.hypot(first.mcse.to_numpy(), second.mcse.to_numpy()[::-1]))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * name.endswith(("_groups", "large")))
        for name in REFERENCE
        if name.startswith("anova/") and name.split("/")[1] not in ("far_apart", "unbalanced")
    ],
)
def test_one_way_anova_matches_the_reference(name):
    tol = 0.01 if name.split("/")[1] in ANOVA_DATA else 0.02
    result = ji.anova("y ~ g", case(name)[1], alpha=REFERENCE[name]["alpha"], tol=tol)
    assert_agrees(result, name, ONE_WAY)


def test_two_way_anova_equals_programs_written_by_hand():
    a, b = np.repeat([-1, -1, 1, 1], [3, 5, 6, 8]), np.repeat([-1, 1, -1, 1], [3, 5, 6, 8])
    y = 0.6 * a + sample_with(22, 0.0)
    result = ji.anova("y ~ a * b", {"y": y, "a": a, "b": b}, tol=0.02)

    def by_hand(y, columns):
        x = np.column_stack([np.ones(22), *columns])
        mean = x @ numpyro.sample("beta", ji.Flat().expand([x.shape[1]]))
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    designs = {"1": [], "a": [a], "b": [b], "a + b": [a, b], "a + b + a:b": [a, b, a * b]}
    models = {name: functools.partial(by_hand, columns=own) for name, own in designs.items()}
    assert list(result.models) == list(designs)
    assert_same(result, ji.compare(models, {"y": y}, tol=0.02, seed=1))
    assert result.inclusion["a:b"] == pytest.approx(result.probabilities["a + b + a:b"])


def test_hald_matches_the_reference(hald):
    assert_agrees(hald, "regression/hald")
    assert hald.diagnostics["supported"].all()
    assert max(hald.inclusion_mcse.max(), hald.summary()["probability_mcse"].max()) <= 0.01
    evidence = np.exp(pd.Series(REFERENCE["regression/hald"]["log_evidence"]))
    expected = evidence / evidence.sum()
    for term, found in hald.inclusion.items():
        # The reference's own error is about a third of ours.
        error = hald.inclusion_mcse[term] * np.hypot(1.0, 1 / 3)
        assert abs(found - expected[expected.index.str.contains(term)].sum()) < 4 * error


def test_the_summary_tells_the_whole_story(hald):
    text = " ".join(repr(hald).split())
    for part in ("best model is 'x1 + x2'", "Jeffreys' scale", "13 used, 0 dropped", "+-"):
        assert part in text
    assert "Normal linear models of 'y'" in text
    assert (
        f"smallest model, '1', it is {hald.bayes_factor('x1 + x2', '1'):.1e}".replace("+0", "+")
        in text
    )
    assert f"x3 0.500 {hald.inclusion['x3']:.3f} +- {hald.inclusion_mcse['x3']:.3f}" in text
    assert "posterior inclusion" in hald._repr_html_()


def test_the_programs_and_data_on_a_result_can_be_run_again(hald):
    assert_same(hald, ji.compare(hald.models, hald.data, tol=0.05, seed=1, copies="always"))


def test_logistic_regression_matches_the_reference():
    assert_agrees(ji.select_variables("y ~ x", DOSES, family="binomial"), "regression/logistic")


def test_poisson_regression_equals_programs_written_by_hand():
    data = DOSES | {"y": np.array([1, 0, 2, 1, 3, 1, 2, 5, 2, 4, 3, 6])}
    models = glm_models(lambda eta: dist.Poisson(np.e**eta))
    result = ji.select_variables("y ~ x", data, family="poisson")
    assert_same(result, ji.compare(models, data, seed=1))


def test_counts_match_the_reference():
    result = ji.select_distribution(ji.datasets.madison())
    assert list(result.models) == list(REFERENCE["madison/0.05"]["log_evidence"])
    assert_agrees(result, "madison/0.05")


def test_chosen_families_match_the_reference():
    lifetimes = ji.select_distribution(ji.datasets.exponential_sample(), ["weibull", "lognormal"])
    assert_agrees(lifetimes, "shapes/lifetimes")


@pytest.mark.slow
def test_real_and_gamma_families_match_the_reference():
    real = ji.select_distribution(ji.datasets.normal_sample(), ["normal", "laplace", "cauchy"])
    assert_agrees(real, "shapes/differences")
    positive = ji.select_distribution(ji.datasets.exponential_sample(), ["gamma", "lognormal"])
    assert_agrees(positive, "shapes/gamma")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "arguments", "names"),
    [
        ("lognormal", (), ["exponential", "weibull", "lognormal", "gamma"]),
        ("normal", (0.0, 1.0), ["normal", "logistic", "laplace", "student"]),
    ],
)
def test_the_default_families_follow_the_data(truth, arguments, names):
    y = getattr(np.random.default_rng(0), truth)(*arguments, size=1000)
    result = ji.select_distribution(y, tol=0.03)
    assert list(result.models) == names
    assert result.probabilities.idxmax() == truth


THREE_GROUPS = groups_with([10] * 3, [0, 0, 1])
select = functools.partial(ji.select_variables, "y ~ x1 + x2", HALD)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ji.ttest(FIRST, paired=True), ValueError, "needs the second sample"),
        (lambda: ji.ttest(FIRST, equal_var=False), ValueError, "two independent samples"),
        (lambda: ji.ttest("y ~ g", HALD), ji.DataError, "use `anova`"),
        (lambda: ji.ttest(FIRST, list("ab" * 6)), ji.DataError, "group labels"),
        (lambda: ji.ttest(FIRST, alternative="less"), TypeError, "'directional'"),
        (lambda: ji.ttest(FIRST, null=np.nan), ValueError, "null must be a finite"),
        (lambda: ji.ttest(FIRST, directional="less"), ValueError, "directional must be True"),
        (lambda: ji.ttest(FIRST, rscale=1), TypeError, "Unknown keyword 'rscale'"),
        (lambda: ji.ttest(FIRST, SECOND, paired=True), ji.DataError, "12 values and y has 8"),
        (lambda: ji.ttest(FIRST, 0.5), ji.DataError, "pass null=0.5"),
        (lambda: ji.ttest(np.ones((4, 2))), ji.DataError, r"shape \(4, 2\)"),
        (lambda: ji.ttest(FIRST, [1.0], equal_var=False), ji.DataError, "y has one value"),
        (lambda: ji.anova("y ~ h", THREE_GROUPS), ji.DataError, "names 'h', but the columns"),
        (lambda: ji.anova("y ~ g", np.ones((3, 2))), ji.DataError, "frame must be"),
        (lambda: ji.anova(HALD, "y ~ g"), ji.DataError, "frame must be"),
        (lambda: ji.anova("y ~ g", {"y": FIRST, "g": [1, 2]}), ji.DataError, "equally long"),
        (lambda: ji.anova("y ~ g", {"y": FIRST, "g": [1] * 12}), ji.DataError, "single level"),
        (lambda: select(family="gaussian"), ValueError, "family must be one of"),
        (lambda: select(family="binomial"), ji.DataError, "'y' is neither 0 nor 1 in rows 0, 1"),
        (lambda: select(keep=["x3"]), ji.ModelError, "keep names 'x3'"),
        (lambda: select(keep=["x1", "x2"]), ji.ModelError, "nothing to compare"),
        (lambda: select(model_prior=(0, 1)), ValueError, "model_prior must be"),
        (lambda: select(model_prior=(1, 1), prior_probs=[1] * 4), ValueError, "only one"),
        (lambda: select(prior_probs={"x9": 1}), ValueError, "prior_probs names"),
        (lambda: ji.select_distribution(FIRST, ["normal", "pareto"]), ji.ModelError, "'pareto'"),
        (lambda: ji.select_distribution(FIRST, ["normal"]), ji.ModelError, "at least two"),
        (lambda: ji.select_distribution(FIRST, [dist.Normal]), ji.ModelError, "must be names"),
        (lambda: ji.select_distribution([1, 2], ["counts", "real"]), ji.ModelError, "discrete"),
        (lambda: ji.select_distribution([1, 0, 2], "positive"), ji.DataError, "positive in row 1"),
    ],
)
def test_a_faulty_call_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
