"""The result and its table."""

import copy

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import EXPONENTIAL, case, zero

import jaxintegral as ji
from jaxintegral._results.report import as_factor, as_probability


@pytest.fixture(scope="module")
def result():
    return ji.compare(*case("exponential/0.05"))


@pytest.mark.quick
def test_members_are_consistent(result):
    assert isinstance(result.probabilities, pd.Series)
    log_factor = result.log_bayes_factor("below", "above")
    assert type(log_factor) is float
    assert log_factor == result.log_evidence["below"] - result.log_evidence["above"]
    assert result.bayes_factor("above", "below") == pytest.approx(np.exp(-log_factor))
    assert result.probabilities["below"] == pytest.approx(1 / (1 + np.exp(-log_factor)))
    with pytest.raises(KeyError, match=r"no model 'nope'.*'below'"):
        result.bayes_factor("below", "nope")
    with pytest.raises(ValueError, match="num_draws must be a positive integer"):
        result.prior("below", 0)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_its_programs(result, duplicate):
    twin = duplicate(result)
    assert repr(twin) == repr(result) and twin.models == result.models
    assert (twin.warnings is result.warnings) == (duplicate is copy.copy)


def test_the_summary_propagates_the_errors(result):
    summary, error = result.summary(), np.hypot(*result.mcse)
    assert list(summary.index) == ["below", "above"]
    assert summary["log_bayes_factor_mcse"].tolist() == pytest.approx([0, error])
    assert summary["probability_mcse"].tolist() == pytest.approx(
        [result.probabilities.prod() * error] * 2
    )


@pytest.mark.parametrize("prior", [{"above": 0.95, "below": 0.05}, [1, 19]])
def test_prior_probabilities_change_the_best_model_and_not_the_evidence(result, prior):
    tilted = ji.compare(*case("exponential/0.05"), prior_probs=prior)
    odds = tilted.probabilities["below"] / tilted.probabilities["above"]
    assert odds == pytest.approx(result.bayes_factor("below", "above") / 19)
    assert tilted.summary().index[0] == "above"


def test_the_table_reads_in_a_terminal(result):
    text = str(result)
    assert max(map(len, text.splitlines())) <= 100
    flowing = " ".join(text.split())
    for phrase in ("best model is 'below'", "substantial", "15 used, 0 dropped", "alpha = 0.05"):
        assert phrase in flowing


def test_names_stay_text_in_html():
    models = {"<b>x</b>": EXPONENTIAL["below"], "a & b": EXPONENTIAL["above"]}
    page = ji.compare(models, case("exponential/0.05")[1])._repr_html_()
    assert "<b>" not in page and "&lt;b&gt;x&lt;/b&gt;" in page and "a &amp; b" in page


@pytest.mark.parametrize(
    ("log_value", "text"),
    [
        (0.0, "1"),
        (np.log(8.976), "8.98"),
        (np.log(9999), "1.0e+4"),
        (-1000.0, "5.1e-435"),
        (-np.inf, "0"),
    ],
)
def test_bayes_factors_print_at_any_size(log_value, text):
    assert as_factor(log_value) == text


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1e-22, 1e-24, "< 0.001"),
        (1.0, 0.0, "> 0.999"),
        (1e-4, 0.002, "0.000 +- 0.002"),
        (0.3, 2e-4, "0.300 +- 0.001"),
        (0.3, 1e-12, "0.300 +- 0.000"),
    ],
)
def test_probabilities_print_no_false_precision(value, error, text):
    assert as_probability(value, error) == text


def test_the_table_says_when_a_proper_prior_is_trained():
    def mixed(y):
        sigma = numpyro.sample("sigma", ji.LogFlat())
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("mu", dist.Normal(0.0, sigma)), sigma), obs=y
        )

    text = " ".join(str(ji.compare([zero, mixed], {"y": [0.3, -0.4, 0.8, 0.1]})).split())
    assert "In 'mixed', training changes the proper prior of 'mu' too" in text


def test_the_data_sets_are_the_published_ones():
    assert ji.datasets.exponential_sample().mean() == pytest.approx(0.7, abs=5e-4)
    assert ji.datasets.normal_sample().shape == (15,)
    assert np.bincount(ji.datasets.madison()).tolist() == [156, 63, 29, 8, 4, 1, 1]
