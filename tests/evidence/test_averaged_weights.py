"""Weights that are averaged over the last training responses, as those of large models are."""

import any_law
import hierarchies
import numpy as np
import pytest
from cases import assert_agrees, dataset
from ordinary_programs import free_logits
from scipy import stats

import jaxintegral as ji
from jaxintegral._chain import step_table

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name", ["effects/machines", "effects/cbpp", "laws/inflated", "laws/ordinal"]
)
def test_small_models_keep_their_reference(name, monkeypatch):
    monkeypatch.setattr(step_table, "_FEWEST_AVERAGED", 1)
    result = ji.compare(*(any_law if name.startswith("laws") else hierarchies).case(name), tol=0.02)
    assert step_table.StepTable(result._engine.problem.members, "conditional").parameters
    assert_agrees(result, name)


def test_ninety_six_logits_have_the_evidence_of_the_sum_over_their_parents():
    """With one copy, the parent is a common chance, and each group's trial can be summed out."""
    models, data = free_logits()
    models = {name: ji.default_priors(model) for name, model in models.items()}
    result = ji.compare(models, data, tol=0.02, copies=["without"])
    low, high = 1 / (1 + np.exp(-np.ravel(result.compact_sets["without"]["a"])))
    generator, count = np.random.default_rng(0), 8000
    y = data["y"][:, None]
    after = stats.betabinom.pmf(y, 20, [0.5, 1.5], [1.5, 0.5])  # a failure, or a success

    def mean_given(p):
        return np.prod(after[:, :1] * (1 - p) + after[:, 1:] * p, axis=0)

    ends = stats.beta.cdf([low, high], 0.5, 0.5)
    from_the_copy = stats.beta.ppf(generator.uniform(*ends, count), 0.5, 0.5)
    common = result.prior("without", count)["a"].ravel()
    weights = (mean_given(from_the_copy) + mean_given(1 / (1 + np.exp(-common)))) / 2
    error = np.hypot(result.mcse["with"], stats.sem(weights) / weights.mean())
    assert abs(result.log_evidence["with"] - np.log(weights.mean())) < 4 * error


def test_thirty_three_coefficients_beside_effects_need_no_warning():
    frame = dataset("BodyWeight")
    result = ji.anova("weight ~ Diet * Time", frame, subject="Rat", tol=0.05)
    assert result.best_model == "Diet + Time + Diet:Time"
    assert result.diagnostics["draws"].max() < 50_000
