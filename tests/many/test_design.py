"""Design analysis, and the table of accumulating evidence."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxintegral as ji
from jaxintegral._many.design import DesignAnalysis
from jaxintegral._many.growing import Growth


def one_sample(generator, n):
    return {"y": generator.normal(0.5, 1.0, n)}


def t_test(data):
    return ji.ttest(data["y"])


def arms(generator, n):
    return pd.DataFrame({"arm": np.repeat(["a", "b"], n), "y": generator.normal(size=2 * n)})


@pytest.mark.slow
def test_the_chance_of_compelling_evidence_is_the_power_at_its_t_statistic():
    plan = ji.design_analysis(t_test, one_sample, [15, 40], truth="nonzero", studies=1000)
    for n, share in plan.fixed["compelling"].items():

        def excess(t, n=n):
            result = ji.ttest(ji.from_summary(n=n, t=t)["y"], num_draws=20_000)
            return result.log_bayes_factor("nonzero", "zero") - np.log(10.0)

        power = stats.nct(n - 1, 0.5 * np.sqrt(n)).sf(optimize.brentq(excess, 2.0, 5.0, xtol=0.01))
        assert abs(share - power) < 4 * np.sqrt(power * (1 - power) / 1000)
    # The later look holds the rows of the earlier one.
    assert plan.log_bayes_factors.corr().iloc[0, 1] > 0.4


@pytest.mark.slow
def test_models_and_their_analysis_give_one_plan():
    options = {"truth": "1", "studies": 20, "tol": 0.03}
    plan = ji.design_analysis(lambda f: ji.anova("y ~ arm", f), arms, [5, 20], **options)

    def coded(generator, n):
        y = arms(generator, n)["y"].to_numpy()
        return {"y": y, "group": np.repeat([0, 1], n), "levels": ["a", "b"]}

    models = ji.anova("y ~ arm", arms(np.random.default_rng(0), 5)).models
    own = ji.design_analysis(models, coded, [5, 20], **options)
    gaps = plan.log_bayes_factors - own.log_bayes_factors
    assert (gaps.abs() < 4 * 2 * 0.03).all(axis=None)


def test_the_tables_of_four_known_studies():
    factors = pd.DataFrame(np.log([[20, 1, 1], [1, 0.01, 20], [np.nan, 1, 20], [1, 1, 1]]))
    factors = factors.set_axis([10, 20, 40], axis=1)
    plan = DesignAnalysis(factors, 10.0, "a", None, [], [], factors)
    assert (4 * plan.fixed).to_numpy().tolist() == [[1, 3, 0], [0, 3, 1], [2, 2, 0]]
    expected = [[1, 3, 0, 40], [1, 2, 1, 70], [2, 1, 1, 110]]
    assert (4 * plan.sequential).to_numpy().tolist() == expected
    assert "27.5" in repr(plan)
    assert ji.plot.design(plan).lines[1].get_ydata().tolist() == [0.25, 0.25, 0.5]


def test_groups_grow_together_and_subjects_stay_whole():
    def repeated(generator, n):
        design = {"time": np.repeat([0, 1], 3 * n), "subject": np.tile(np.arange(n).repeat(3), 2)}
        return design | {"y": generator.normal(size=6 * n), "n": n}

    generator = np.random.default_rng(0)
    studies = {n: [repeated(generator, n) for _ in range(3)] for n in (4, 12)}
    whole, wanted, early = studies[12][0], studies[4][0], Growth(studies).earlier(4)[0]
    assert all(np.array_equal(early[name], wanted[name]) for name in ("time", "subject", "n"))
    assert np.array_equal(early["y"], whole["y"][whole["subject"] < 4])


def test_totals_cannot_be_cut():
    def totals(generator, n):
        return {"k": generator.binomial(n, 0.7), "n": n}

    plan = ji.design_analysis(
        lambda d: ji.proportions(d["k"], d["n"]), totals, [9, 99], truth="equal", studies=20
    )
    assert plan.fixed.loc[99, "misleading"] > plan.fixed.loc[9, "misleading"]
    with pytest.raises(ji.DataError, match="return one value for each unit"):
        _ = plan.sequential


@pytest.mark.slow
def test_single_outcomes_can_and_failures_are_counted():
    def outcomes(generator, n):
        return {"y": generator.random(n) < 0.9}

    def counted(data):
        return ji.proportions(data["y"].sum(), len(data["y"]))

    plan = ji.design_analysis(counted, outcomes, [5, 100], truth="different", studies=20)
    assert plan.fixed.loc[100, "compelling"] == 1
    with pytest.warns(ji.AccuracyWarning, match=r"At n = 5, \d+ studies failed.*constant"):
        plan = ji.design_analysis(t_test, outcomes, [5], truth="nonzero", studies=20)
    assert plan.log_bayes_factors.isna().mean()[5] <= plan.fixed.loc[5, "inconclusive"]


def test_the_table_of_accumulation_is_what_the_plot_draws():
    result = ji.ttest(ji.datasets.normal_sample())
    table = ji.accumulation(result, [1, 8, 15], against="zero").xs("nonzero", level="model")
    drawn = ji.plot.accumulation(result, [1, 8, 15], against="zero").lines[0].get_ydata()
    assert np.array_equal(table["log_bayes_factor"], drawn, equal_nan=True)
    assert table["trusted"].tolist() == [False, True, True]
    assert table.loc[15, "log_bayes_factor"] == result.log_bayes_factor("nonzero", "zero")
