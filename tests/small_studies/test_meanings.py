"""Orders, post hoc tests, rivals and estimates mean what they say."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import groups_with
from numpyro import sample
from scipy import stats

import jaxintegral as ji

ORDER = "a < b < c < d"


def groups(means, n=12):
    return ji.from_summary(n=n, mean=dict(zip("abcdef", means, strict=False)), sd=1.0)


def assert_rises_from_1_to_24(results):
    found = np.array([result.log_bayes_factor(ORDER, "unconstrained") for result in results])
    errors = 4 * np.array([np.hypot(*result.mcse) for result in results])
    assert abs(found[0]) < errors[0] + 0.1 and abs(found[-1] - np.log(24)) < errors[-1] + 0.1
    assert np.all(np.diff(found) > -np.hypot(errors[1:], errors[:-1]))


@pytest.mark.parametrize("n", [3, 12])
def test_a_clearer_order_has_more_evidence(n):
    frames = [groups(step * np.arange(4.0), n) for step in (0.0, 0.3, 1.0, 5.0, 50.0)]
    assert_rises_from_1_to_24([ji.hypotheses("y ~ group", frame, [ORDER]) for frame in frames])


@pytest.mark.slow
def test_so_it_has_for_counts_beside_a_covariate():
    x, code = np.tile(np.linspace(-1.0, 1.0, 15), 4), np.repeat(np.arange(4), 15)
    frame, results = pd.DataFrame({"x": x, "g": np.array(list("abcd"))[code]}), []
    for step in (0.0, 0.1, 0.4):
        frame["y"] = np.round(np.exp(2.0 + 0.3 * x + step * code))
        results.append(ji.hypotheses("y ~ g + x", frame, [ORDER], family="poisson", tol=0.04))
    assert_rises_from_1_to_24(results)


def test_a_contrary_order_loses_and_moves_no_other_factor():
    frame, null = groups([0.6, 0.4, 0.2, 0.0]), "a = b = c = d"
    alone, beside = (ji.hypotheses("y ~ group", frame, each) for each in ([null], [null, ORDER]))
    gap = beside.log_bayes_factor(null, "unconstrained")
    gap -= alone.log_bayes_factor(null, "unconstrained")
    assert abs(gap) < 4 * np.linalg.norm([*alone.mcse, *beside.mcse[[null, "unconstrained"]]])
    assert beside.bayes_factor(ORDER, "unconstrained") < 0.2


def test_identical_means_do_not_differ_because_others_do():
    result = ji.post_hoc("y ~ group", groups([0.0, 0.0, 3.0, 6.0], 20))
    assert result.pairs["bayes_factor"].iloc[0] < 0.4


def test_an_interaction_leaves_the_factor_of_marginal_means():
    frame = groups([0.0, 0.5, 1.0], 16).assign(h=np.tile(list("pqrs"), 12))
    plain, crossed = (
        ji.hypotheses(f"y ~ group {sign} h", frame, ["a = b = c"], tol=0.02) for sign in "+*"
    )
    gap = np.diff(plain.log_evidence) - np.diff(crossed.log_evidence)
    assert abs(gap) < 4 * np.linalg.norm([*plain.mcse, *crossed.mcse])
    assert "without 'group:h'" in " ".join(str(crossed).split())


def common(y, g):
    sample("y", dist.Normal(sample("mu", ji.Flat()), sample("sigma", ji.LogFlat())), obs=y)


def free(y, g):
    means = sample("mu", ji.Flat().expand([g.max() + 1]))
    sample("y", dist.Normal(means[g], sample("sigma", ji.LogFlat())), obs=y)


def assert_moves_little(pair, third, data):
    """Another parent takes a share of each prior's mass, so the factor may move by up to 2."""
    two, three = (ji.compare(models, data, tol=0.03) for models in (pair, [*pair, third]))
    names = [model.__name__ for model in pair]
    assert abs(two.log_bayes_factor(*names) - three.log_bayes_factor(*names)) < np.log(2)


def test_a_proper_model_that_nobody_believes_leaves_two_others():
    def absurd(y, g):
        sample("y", dist.Normal(0.0, 1.0), obs=y)

    assert_moves_little([common, free], absurd, groups_with([20] * 3, [100.0, 100.4, 100.8]))


def binomial_models():
    @ji.jeffreys
    def level(x, trials, y):
        sample("y", dist.Binomial(trials, logits=sample("b", ji.Flat())), obs=y)

    @ji.jeffreys
    def slope(x, trials, y):
        b = sample("b", ji.Flat().expand([2]))
        sample("y", dist.Binomial(trials, logits=b[0] + b[1] * x), obs=y)

    generator = np.random.default_rng(0)
    x, trials = generator.normal(size=30), generator.integers(50, 400, 30)
    return [level, slope], {"x": x, "trials": trials, "y": generator.binomial(trials, 0.3)}


def dispersed(prior):
    @ji.jeffreys
    def beta_binomial(x, trials, y):
        chance, precision = jax.nn.sigmoid(sample("b", ji.Flat())), sample("precision", prior)
        law = dist.BetaBinomial(chance * precision, (1 - chance) * precision, trials)
        sample("y", law, obs=y)

    return beta_binomial


@pytest.mark.slow
def test_so_does_a_beta_binomial_once_its_precision_has_a_proper_prior():
    pair, data = binomial_models()
    with pytest.raises(ji.ModelError, match="give the precision a proper prior"):
        ji.compare([*pair, dispersed(ji.LogFlat())], data)
    assert_moves_little(pair, dispersed(dist.LogNormal(4.0, 2.0)), data)


@pytest.mark.slow
def test_free_means_do_not_overwhelm_true_random_effects():
    def random(y, g):
        tau = sample("tau", dist.HalfNormal(2.0))
        with numpyro.plate("groups", g.max() + 1):
            effects = sample("u", dist.Normal(0.0, tau))
        mean = sample("mu", ji.Flat()) + effects[g]
        sample("y", dist.Normal(mean, sample("sigma", ji.LogFlat())), obs=y)

    generator, g = np.random.default_rng(1), np.repeat(np.arange(8), 8)
    y = 2.0 * generator.normal(size=8)[g] + generator.normal(size=g.size)
    result = ji.compare([free, random], {"y": y, "g": g}, tol=0.05)
    assert result.log_bayes_factor("free", "random") < 2.5
    assert "hard to tell apart" in " ".join(str(result).split())


def test_many_small_effects_do_not_lose_in_silence():
    means = dict(enumerate(0.11 * np.resize([-1.0, 1.0], 20)))
    frame = ji.from_summary(n=200, mean={f"g{k}": mean for k, mean in means.items()}, sd=1.0)
    result = ji.anova("y ~ group", frame, tol=0.05)
    assert result.bayes_factor("1", "group") > 3
    assert "likelihood-ratio test rejects" in " ".join(str(result).split())


@pytest.mark.parametrize("n", [3, 25])
def test_default_intervals_are_those_of_least_squares(n):
    frame = groups([0.0, 0.2, 0.5], n)
    half = stats.t.ppf(0.975, 3 * n - 3) / np.sqrt(n)
    for result in (
        ji.anova("y ~ group", frame, tol=0.05),
        ji.post_hoc("y ~ group", frame, tol=0.05),
        ji.hypotheses("y ~ group", frame, ["a < b < c"], tol=0.05),
    ):
        means = result.means("group").loc[list("abc")]
        assert np.allclose(means["lower"], np.array([0.0, 0.2, 0.5]) - half)
        assert np.allclose(means["upper"] - means["lower"], 2 * half)
        differences = result.differences("group")
        assert np.allclose(differences["upper"] - differences["lower"], 2 * np.sqrt(2) * half)


@pytest.mark.parametrize("margin", [0.2, 0.8])
def test_the_estimate_of_an_equivalence_test_ignores_its_margin(margin):
    frame = groups([0.3, 0.0], 20)
    x, y = frame["y"][:20], frame["y"][20:]
    found = ji.ttest(x, y, null=(-margin, margin), tol=0.05).estimates.iloc[0]
    assert np.allclose(found[["lower", "upper"]], stats.ttest_ind(x, y).confidence_interval())
