"""A model whose evidence is NaN leaves the others usable."""

import dataclasses
import pickle

import numpy as np
import pytest
from matplotlib import pyplot

import jaxintegral as ji
from jaxintegral import _compare
from jaxintegral._evidence.estimators import Estimate


def sign_test(failing=()):
    """The paper's three models, with the estimates of some replaced by what a failure gives."""

    def estimate(*arguments, real=_compare.estimate):
        (outcome,) = real(*arguments)
        for slot in failing:
            outcome.estimates[slot] = Estimate(np.nan, set_up=np.nan)
        doubts = [(None, "a posterior could not be integrated")] * bool(failing)
        return [dataclasses.replace(outcome, doubts=doubts)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_compare, "estimate", estimate)
        return ji.ttest(ji.datasets.normal_sample(), directional=True)


@pytest.fixture(scope="module")
def result():
    with pytest.warns(ji.AccuracyWarning, match="could not be integrated"):
        return sign_test([0])


def test_the_other_rows_stand(result):
    factor = sign_test().bayes_factor("zero", "positive")
    assert result.bayes_factor("zero", "positive") == factor
    assert result.probabilities["zero"] == pytest.approx(factor / (1 + factor))
    summary = result.summary()
    assert list(summary.index) == ["zero", "positive", "negative"]
    assert summary.iloc[:2].notna().all(axis=None) and summary.iloc[2].isna().all()
    text = " ".join(str(result).split())
    assert "negative failed" in text and "among the other models" in text and "nan" not in text
    with pytest.warns(ji.AccuracyWarning, match="is NaN: the evidence of 'negative'"):
        assert np.isnan(result.bayes_factor("negative", "zero"))


def test_draws_plots_and_pickles_leave_it_out(result):
    mu, p = result.averaged_posterior("mu", absent=0.0), result.probabilities["positive"]
    assert mu.min() == 0 and abs(np.mean(mu > 0) - p) < 4 * np.sqrt(p * (1 - p) / mu.size)
    with pytest.raises(ValueError, match="'negative' failed"):
        result.posterior("negative")
    assert ji.plot.probabilities(result).get_yticklabels()[0].get_text() == "zero"
    pyplot.close("all")
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_rival_methods_compare_the_others(result):
    with pytest.warns(ji.AccuracyWarning):
        found = ji.rivals.table(result, methods=["integral", "bic"]).probabilities
    assert found.loc["negative"].isna().all()
    assert found.sum().tolist() == pytest.approx([1, 1])
    with pytest.raises(ValueError, match="cannot be the reference"):
        ji.rivals.table(result, reference="negative")


@pytest.mark.parametrize(
    ("failing", "verdict"), [([0, 1], "Only the evidence of 'positive'"), ([0, 1, 2], "No model's")]
)
def test_no_verdict_without_two_models(failing, verdict):
    with pytest.warns(ji.AccuracyWarning):
        assert f"\n{verdict}" in str(sign_test(failing))
