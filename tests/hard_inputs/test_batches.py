"""Many data sets and planned studies must give what separate calls would."""

import datetime

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample

import jaxintegral as ji

SAMPLES = np.random.default_rng(0).normal(np.linspace(0, 1, 9)[:, None], 1.0, (9, 15))


def t_tests(y, **options):
    return ji.compare_many(ji.ttest(SAMPLES[0]).models, {"y": y}, over=["y"], tol=0.05, **options)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_a_program_that_alters_its_response_is_not_batched(xp):
    def clipped(y):
        reach = 5 * xp.median(xp.abs(y - xp.median(y)))
        return xp.clip(y, xp.median(y) - reach, xp.median(y) + reach)

    def zero(y):
        sample("y", dist.Normal(0.0, sample("s", ji.LogFlat())), obs=clipped(y))

    def free(y):
        sample("y", dist.Normal(sample("m", ji.Flat()), sample("s", ji.LogFlat())), obs=clipped(y))

    y = np.linspace(-1, 1, 15) * np.linspace(1, 3, 9)[:, None] + np.linspace(0, 8, 9)[:, None]
    y[3, 0] = -6.5
    many = ji.compare_many([zero, free], {"y": y}, over=["y"], tol=0.05)
    alone = ji.compare([zero, free], {"y": y[3]}, tol=0.05)
    assert "read one by one" in many.notes[0]
    gaps = (many.log_evidence.loc[3] - alone.log_evidence) / np.hypot(many.mcse.loc[3], alone.mcse)
    assert gaps.abs().max() < 4


def overdispersed(generator, n):
    return {"y": generator.negative_binomial(1, 0.05, n), "g": np.arange(n) % 2}


def poisson(data):
    return ji.compare_formulas(["y ~ 1", "y ~ C(g)"], data, family="poisson", tol=0.1)


def test_overdispersion_is_reported_for_each_data_set():
    generator = np.random.default_rng(0)
    y = np.array([generator.poisson(20, 40), *(overdispersed(generator, 40)["y"] for _ in "ab")])
    first = poisson({"y": y[0], "g": np.arange(40) % 2})
    with pytest.warns(ji.AccuracyWarning, match="overdispersed"):
        many = ji.compare_many(first.models, first.data | {"y": y}, over=["y"], tol=0.1)
    assert list(many.doubts.index) == [1, 2] and not many.notes
    assert "overdispersed" in many[1].warnings[0]
    with pytest.warns(ji.AccuracyWarning, match="4 studies have a warning.*overdispersed"):
        ji.design_analysis(poisson, overdispersed, [40], truth="y ~ 1", studies=4)


def test_an_integer_label_is_never_taken_for_a_position():
    genes = t_tests(pd.DataFrame(SAMPLES, index=[3, 1, 0, 20, 4, 5, 6, 7, 2]))
    label = genes.bayes_factor("nonzero", "zero").idxmax()
    for key in (0, 2):
        with pytest.raises(KeyError, match=r"by_label\(.\)` or `by_position"):
            genes[key]
    assert genes.by_label(label).log_evidence.equals(genes.log_evidence.loc[label])
    assert genes[20].log_evidence.equals(genes.by_position(3).log_evidence)
    assert [each.rows_used for each in genes[:3]] == [15] * 3


def test_a_failed_data_set_has_a_result_that_says_so():
    with pytest.warns(ji.AccuracyWarning, match="1 failed"):
        genes = t_tests(np.vstack([SAMPLES[:2], np.full(15, np.nan)]))
    failed = list(genes)[2]
    assert failed.log_evidence.isna().all() and repr(failed).startswith("Do not trust")
    assert repr(genes).startswith("Of 3 data sets, 1 failed")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-28", periods=9),
        pd.date_range("2024-03-28", periods=9, tz="Europe/Madrid"),
        pd.period_range("2024-01", periods=9, freq="M"),
        pd.timedelta_range("1h", periods=9),
        pd.interval_range(0, 9),
        pd.Index([datetime.date(2024, 1, day) for day in range(1, 10)]),
    ],
    ids=["dates", "zoned", "periods", "durations", "intervals", "days"],
)
def test_labels_of_time_are_saved(index, tmp_path):
    result = t_tests(pd.DataFrame(SAMPLES, index))
    result.save(tmp_path / "many.zip")
    assert list(ji.load(tmp_path / "many.zip").log_evidence.index) == list(index)


def test_rows_that_never_came_in_have_no_accumulation():
    summary = ji.from_summary(n=[20, 20], t=0.0)
    results = [
        ji.proportions([12, 22], [40, 40]),
        ji.ttest(ji.from_summary(n=40, t=0.0)["y"]),
        ji.anova("y ~ group", summary),
    ]
    for result in results:
        with pytest.raises(ji.DataError, match="no first rows"):
            ji.accumulation(result)
    shuffled = ji.ttest(summary["y"].sample(frac=1, random_state=0))
    assert ji.accumulation(shuffled, [20])["log_bayes_factor"].max() < 1


def spaced(generator, n):
    x = np.linspace(0, 1, n)
    return {"x": x, "y": generator.normal(3 * x)}


def end_to_end(generator, n):
    return {"y": np.concatenate([generator.normal(0, 1, n), generator.normal(2, 1, n)])}


def with_total(generator, n):
    y = generator.random(n) < 0.9
    return {"y": y, "total": y.sum()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "analysis", "truth"),
    [
        (spaced, lambda data: ji.compare_formulas({"1": "y ~ 1", "x": "y ~ x"}, data), "x"),
        (end_to_end, lambda data: ji.ttest(*np.split(data["y"], 2)), "nonzero"),
        (with_total, lambda data: ji.proportions(data["total"], len(data["y"])), "different"),
    ],
    ids=["spaced", "end to end", "a total"],
)
def test_a_study_that_does_not_grow_by_rows(simulate, analysis, truth):
    alone, beside = (
        ji.design_analysis(analysis, simulate, sizes, truth=truth, studies=40, tol=0.1)
        for sizes in ([20], [20, 200])
    )
    gaps = alone.log_bayes_factors[20] - beside.log_bayes_factors[20]
    assert gaps.abs().max() < 1 and beside.fixed.loc[20, "compelling"] > 0.5
    with pytest.raises(ji.DataError, match="grow by rows"):
        _ = beside.sequential
    assert "no sequential design" in repr(beside)


@pytest.mark.parametrize("reads_baseline", [False, True])
def test_the_comparison_that_is_returned_is_the_one_scored(reads_baseline):
    def simulate(generator, n):
        return {"before": generator.normal(0, 1, n), "after": generator.normal(2, 1, n)}

    def analysis(data):
        baseline = ji.ttest(data["before"], tol=0.1)
        assert not reads_baseline or baseline.probabilities.sum() > 0.99
        return ji.ttest(data["after"])

    plan = ji.design_analysis(analysis, simulate, [20], truth="nonzero", studies=6)
    assert plan.fixed.loc[20, "compelling"] == 1
