"""What a box around the data decides: the two warnings, the gain, and `copies=[names]`."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import ANOVA, assert_agrees, dataset, free_mean, groups_with, printed, standard
from scipy import special, stats

import jaxintegral as ji


def weight_gains():
    frame = dataset("anorexia")
    return frame.assign(y=frame["Postwt"] - frame["Prewt"], g=frame["Treat"].factorize()[0])


def test_the_smallest_copy_alone_agrees_with_the_reference():
    result = ji.compare(ANOVA, weight_gains()[["y", "g"]], copies=["equal"])
    assert_agrees(result, "copies/smallest")
    assert "a compact copy of 'equal' only" in printed(result)
    assert result.diagnostics.loc["different", "own_box_gain"] == 0
    from_formula = ji.anova("y ~ Treat", weight_gains(), copies=["1"])
    assert_agrees(from_formula, "copies/smallest", {"equal": "1", "different": "Treat"})


@pytest.mark.parametrize(
    ("copies", "message"),
    [(["same"], "the models are 'equal', 'different'"), ([], "a list"), ("equal", "a list")],
)
def test_faulty_copies_are_refused(copies, message):
    with pytest.raises(ValueError, match=message):
        ji.compare(ANOVA, groups_with([5, 5], [0, 1]), copies=copies)


def test_the_gain_of_a_mean_against_a_proper_null_is_known():
    """Without its copy the mean's prior is N(0, 2), since the null's sample then comes last."""
    y = np.array([2.1, 3.3, 2.4, 3.0])
    result = ji.compare([standard, free_mean], {"y": y}, copies="always", tol=0.003)
    without = result.log_evidence["free_mean"] - result.diagnostics["own_box_gain"]["free_mean"]
    expected = stats.multivariate_normal(np.zeros(4), np.eye(4) + 2).logpdf(y)
    # The gain has about the error of the evidence, from half its draws.
    assert abs(without - expected) < 4 * 2 * result.mcse["free_mean"]


@pytest.mark.parametrize("groups", [3, 9])
def test_every_estimator_of_an_anova_finds_one_gain(groups):
    data = groups_with([5] * groups, np.linspace(0, 1.5, groups))
    chain = ji.compare(ANOVA, data, estimator="conditional", sampler={"equal": "auto"})
    masked = ji.anova("y ~ g", data, seed=1, copies="always")
    gains = [own.diagnostics["own_box_gain"].to_numpy() for own in (chain, masked)]
    assert np.all(np.abs(np.subtract(*gains)) < 4 * 2 * np.hypot(chain.mcse.values, masked.mcse))


def tanks(surv, density, kind):
    if kind == "pooled":
        logits = numpyro.sample("m", dist.Normal(0, 1.5))
    elif kind == "free":
        logits = numpyro.sample("a", dist.Normal(0, 1.5).expand([len(surv)]))
    else:
        law = dist.Normal(
            numpyro.sample("m", dist.Normal(0, 1.5)), numpyro.sample("s", dist.Exponential(1))
        )
        logits = numpyro.sample("a", law.expand([len(surv)]))
    numpyro.sample("surv", dist.Binomial(density, logits=logits), obs=surv)


def frogs(*kinds, wrap=ji.default_priors):
    models = {kind: wrap(functools.partial(tanks, kind=kind)) for kind in kinds}
    return ji.compare(models, dataset("reedfrogs"), tol=0.1)


@pytest.mark.slow
def test_free_logits_against_random_ones_are_hard_to_tell_apart():
    assert "hard to tell apart" in " ".join(str(frogs("free", "random")).split())


@pytest.mark.slow
def test_the_two_questions_that_the_data_can_answer():
    assert frogs("pooled", "random").log_bayes_factor("random", "pooled") > 50
    result = frogs("free", "random", wrap=lambda model: model)
    frame, logits = dataset("reedfrogs"), np.linspace(-12, 14, 800)
    fits = stats.binom.pmf(*frame[["surv", "density"]].T.values[:, :, None], special.expit(logits))
    free = np.log(fits @ stats.norm.pdf(logits, 0, 1.5) * np.diff(logits)[0]).sum()
    assert abs(result.log_evidence["free"] - free) < 4 * result.mcse["free"]
    assert result.log_bayes_factor("random", "free") == pytest.approx(
        11.9, abs=0.05 + 4 * np.hypot(*result.mcse)
    )


@pytest.mark.slow
def test_free_means_against_random_ones_warn_if_they_get_a_copy_and_the_remedy_works():
    generator = np.random.default_rng(0)
    g = np.arange(40) // 5
    frame = {"g": g, "y": generator.normal(generator.normal(0, 3, 8)[g])}
    formulas = {"free": "y ~ C(g)", "random": "y ~ (1 | g)"}
    with pytest.warns(ji.AccuracyWarning, match="Leave `copies` and `constrain` out"):
        result = ji.compare_formulas(formulas, frame, tol=0.05, copies="always")
    fairer = ji.compare_formulas(formulas, frame, tol=0.1)
    assert not fairer.warnings and fairer.log_bayes_factor("free", "random") < 2.5
    assert fairer.log_bayes_factor("free", "random") < result.log_bayes_factor("free", "random") - 5
