"""Allocation of draws among many models, and model-averaged coefficients."""

import types

import numpy as np
import pandas as pd
import pytest
from cases import groups_with
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._analyses import formulas, subsets
from jaxintegral._analyses.allocation import ProbabilityTolerance, event_errors
from jaxintegral._evidence.estimators import mean_of_weights, model_probabilities


def regression_frame(slopes, rows, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, len(slopes))) + np.arange(len(slopes))
    return pd.DataFrame(x).add_prefix("x").assign(y=x @ slopes + generator.normal(size=rows))


def assert_standard(scores):
    """Scores by (seed, term) have mean 0 and variance 1. Terms may depend on each other."""
    seeds = len(scores)
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(seeds)
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], seeds) / seeds
    assert low < np.mean(scores**2) < high


class KnownEvidence:
    """64 models whose weights are lognormal around known evidences, more skewed with each term."""

    def __init__(self, budget=10**8):
        holds = subsets._space(formulas.parse("y ~ a + b + c + d + e + f", []), ()).listed()
        self.sizes, self.holds = holds.sum(axis=1), holds
        log_fits = holds @ [9.0, 3.0, 2.0, 1.0, 0.5, 0.0]
        self.log_evidence = log_fits - 1.5 * self.sizes + 0.3 * np.sin(np.arange(64.0) ** 2)
        self.goal = ProbabilityTolerance(0.01, budget, np.zeros(64), holds, log_fits)
        family = types.SimpleNamespace(posterior=None)
        self.problem = types.SimpleNamespace(
            members=[
                types.SimpleNamespace(family=family, model=types.SimpleNamespace(size=size))
                for size in self.sizes
            ]
        )

    def run(self, seed):
        generator, spreads = np.random.default_rng(seed), np.sqrt(1.0 + 0.6 * self.sizes)
        wanted, values = np.full(64, 64), [np.zeros(0)] * 64
        while np.any(wanted > list(map(len, values))):
            values = [
                np.append(own, generator.normal(mean - sd**2 / 2, sd, count - own.size))
                for own, count, mean, sd in zip(
                    values, wanted, self.log_evidence, spreads, strict=True
                )
            ]
            estimates = list(map(mean_of_weights, values))
            wanted = self.goal.wanted(self.problem, estimates)
        return estimates


def test_allocation_is_unbiased_and_its_errors_are_true():
    known, scores = KnownEvidence(), []
    truth = special.softmax(known.log_evidence)
    for seed in range(40):
        estimates = known.run(seed)
        p = model_probabilities(estimates, np.zeros(64))
        errors = event_errors(p, np.array([e.error for e in estimates]), known.holds)
        assert errors.max() <= 0.01 and not known.goal.doubts(known.problem, estimates)
        scores.append(((p - truth) @ known.holds / errors)[1:])  # the first is nearly certain
    assert_standard(np.array(scores))
    draws = np.array([e.draws for e in estimates])
    assert draws[truth < 1e-4].sum() < 0.05 * draws.sum()


def test_a_spent_budget_is_a_doubt():
    known = KnownEvidence(budget=1000)
    ((model, doubt),) = known.goal.doubts(known.problem, known.run(0))
    assert model is None and "budget ran out" in doubt


SIX = regression_frame([1.0, 0.6, 0.3, 0.0, 0.0, 0.0], 30)


@pytest.fixture(scope="module")
def many():
    return ji.select_variables("y ~ .", SIX)


def test_many_models_meet_tol_without_a_warning(many):
    assert len(many.models) == 64 and not many.warnings
    assert max(many.inclusion_mcse.max(), many.summary()["probability_mcse"].max()) <= 0.01
    assert many.summary()["supported"].head(10).all()
    assert "54 more models" in repr(many)


def test_a_noisy_evidence_does_not_pass_as_trustworthy(many):
    summary = many.summary()
    noisy = summary.index[~summary["supported"]][0]
    assert "too few draws for their own evidence" in " ".join(repr(many).split())
    with pytest.warns(ji.AccuracyWarning, match="too few effective draws"):
        many.bayes_factor(summary.index[0], noisy)
    assert many.bayes_factor(*summary.index[:2]) >= 1.0


def test_too_small_a_budget_warns():
    with pytest.warns(ji.AccuracyWarning, match="raise max_draws"):
        ji.select_variables("y ~ .", SIX, max_draws=64)


@pytest.mark.slow
def test_inclusion_errors_are_true_over_seeds():
    long = ji.select_variables("y ~ .", SIX, tol=0.002, seed=100)
    runs = [ji.select_variables("y ~ .", SIX, seed=seed) for seed in range(16)]
    scores = [
        (run.inclusion - long.inclusion) / np.hypot(run.inclusion_mcse, long.inclusion_mcse)
        for run in runs
    ]
    assert_standard(np.array(scores)[:, 1:])  # the first term is nearly certain


@pytest.mark.slow
def test_ten_predictors_meet_tol():
    result = ji.select_variables("y ~ .", regression_frame([1.0, 0.7, 0.4, *[0.0] * 7], 50))
    assert len(result.models) == 1024
    assert result.inclusion_mcse.max() <= 0.01
    assert result.inclusion["x0"] > 0.99


@pytest.mark.slow
def test_many_logistic_models_agree_with_a_plain_comparison():
    frame = regression_frame([1.0, 0.5, 0.0, 0.0, 0.0, 0.0], 80)
    result = ji.select_variables(
        "I(y > 0.5) ~ x0 + x1 + x2 + x3 + x4 + x5", frame, family="binomial"
    )
    plain = ji.compare(result.models, result.data, tol=0.03, seed=1)
    holds = np.array([[term in name for term in result.inclusion.index] for name in result.models])
    p = plain.probabilities.to_numpy()
    error = np.hypot(result.inclusion_mcse, event_errors(p, plain.mcse.to_numpy(), holds))
    assert np.all(np.abs(result.inclusion - p @ holds) < 4 * error)


def test_keep_and_the_beta_binomial_prior():
    result = ji.select_variables("y ~ x0 + x1 + x2", SIX, keep="x1", model_prior="beta-binomial")
    assert list(result.models) == ["x1", "x0 + x1", "x1 + x2", "x0 + x1 + x2"]
    expected = special.softmax(result.log_evidence.to_numpy() + np.log([2, 1, 1, 2]))
    np.testing.assert_allclose(result.probabilities, expected)
    assert result.inclusion["x1"] == pytest.approx(1.0)


def test_averaged_coefficients_agree_with_each_models_own_posterior():
    frame = SIX.assign(year=2000.0 + 10.0 * SIX["x1"])
    result = ji.select_variables("y ~ year", frame, prior_probs=[10, 1])
    p, table = result.probabilities["year"], result.coefficients
    assert 0.1 < p < 0.9
    null, full = result.posterior("1"), result.posterior("year")
    slope = full["beta"][:, 0]
    own = {
        "year": (0.0, slope),
        "Intercept": (null["intercept"], full["intercept"] - slope * frame["year"].mean()),
    }
    p_error = result.inclusion_mcse["year"]
    for name, (absent, present) in own.items():
        gap = present.mean() - np.mean(absent)
        errors = [table["mcse"][name], gap * p_error, present.std() / np.sqrt(present.size / 2)]
        assert abs(table["mean"][name] - np.mean(absent) - p * gap) < 4 * np.linalg.norm(errors)
    share = (result.coefficient_draws(4000, seed=1)["year"] != 0).mean()
    assert abs(share - p) < 4 * np.hypot(p_error, np.sqrt(p * (1 - p) / 2000))


def test_a_lone_factor_has_one_effect_for_each_level():
    frame = groups_with([10] * 3, [30.0, 10.0, 20.0])
    table = ji.anova("y ~ g", frame, tol=0.05).coefficients
    expected = pd.Series({"Intercept": 20.0, "g[0]": 10.0, "g[1]": -10.0, "g[2]": 0.0})
    # The integral prior is centred near the fit, so it hardly moves the means.
    assert ((table["mean"] - expected).abs() / table["sd"] < 0.5).all()
