"""The rival methods, against the paper's figures and against independent computations."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import (
    ANOVA,
    DOSES,
    EXPONENTIAL,
    HALD,
    SIGNS,
    case,
    count_models,
    exponential_mean,
    groups_with,
    normal_mean,
    regression,
    sample_with,
    standard,
    unit_mean,
    zero,
)
from oracles import assert_factor, log_linear, ones
from scipy import integrate, optimize, special, stats

import jaxintegral as ji
from jaxintegral import rivals

DIFFERENCES, LIFETIMES = ji.datasets.normal_sample(), ji.datasets.exponential_sample()
NESTED = {"zero": zero, "free": normal_mean}


def shifted(y, spread):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0.0, spread)), 1.0), obs=y)


@functools.cache
def compared(name):
    return ji.compare(*case(name))


@pytest.mark.quick
def test_the_values_of_section_4():
    chosen = ["integral", "fractional", "median_intrinsic"]
    found = rivals.table(compared("normal/0.05"), reference="positive", methods=chosen)
    np.testing.assert_allclose(found.probabilities["fractional"], [0.407, 0.529, 0.064], atol=5e-4)
    median = found.probabilities["median_intrinsic"]
    np.testing.assert_allclose(median, [0.280, 0.634, 0.085], atol=5e-4)
    assert found.notes["fractional"] == "b = 2/15"
    assert found.notes["median_intrinsic"] == "reference 'positive'; all 105 subsets of 2 rows"
    assert not found.probability_mcse[chosen[1:]].to_numpy().any()

    summary = compared("normal/0.05").summary().loc[list(SIGNS)]
    np.testing.assert_allclose(found.probabilities["integral"], summary["probability"])
    np.testing.assert_allclose(found.probability_mcse["integral"], summary["probability_mcse"])
    np.testing.assert_allclose(
        found.log_bayes_factor_mcse["integral"], summary["log_bayes_factor_mcse"]
    )
    other = rivals.table(compared("normal/0.05"), reference="zero", methods="median_intrinsic")
    assert np.abs(other.probabilities["median_intrinsic"] - median).max() > 0.005


@pytest.mark.quick
def test_the_cut_intrinsic_prior_of_example_1():
    def side(low, high, prior):
        def joint(mean):
            return np.exp(stats.expon.logpdf(LIFETIMES, scale=mean).sum() + 10) * prior(mean)

        return np.log(integrate.quad(joint, low, high)[0])

    def cut(mean):
        return (1 + mean) ** -2.0

    def trained(mean, marginal):
        """The posterior given one response z, averaged over z from the unit exponential."""
        return integrate.quad(
            lambda z: np.exp(-z - z / mean) / mean**2 / marginal(z), 0, 600 * min(mean, 1)
        )[0]

    found = rivals.table(compared("exponential/0.05"), base=unit_mean, reference=exponential_mean)
    expected = side(0, 1, cut) - side(1, np.inf, cut)
    assert np.exp(expected) == pytest.approx(7.63, abs=0.005)
    assert_factor(found, "intrinsic_prior", "below", "above", expected)
    assert "cut to the range" in found.notes["intrinsic_prior"]

    below = side(0.05, 1, lambda mean: trained(mean, lambda z: np.exp(-z) / z))
    above = side(1, 20, lambda mean: trained(mean, lambda z: -np.expm1(-z) / z))
    assert_factor(found, "expected_posterior", "below", "above", below - above)

    # Against the unrestricted model, a side's factor is the posterior probability of that side.
    whole, each = stats.gamma.sf(LIFETIMES.sum(), LIFETIMES.size), np.exp(-LIFETIMES).mean()
    odds = special.logit(whole) - special.logit(each)
    assert_factor(found, "arithmetic_intrinsic", "below", "above", odds)
    part = stats.gamma.sf(LIFETIMES.mean(), 1)
    assert_factor(found, "fractional", "below", "above", special.logit(whole) - special.logit(part))


@pytest.mark.slow
def test_a_cut_prior_is_normalised_on_its_range():
    def beyond(y):
        exponential_mean(y, low=3.0)

    result = ji.compare({"unit": unit_mean, "beyond": beyond}, {"y": 3 * LIFETIMES})
    found = rivals.table(
        result, base="unit", reference=exponential_mean, methods=["intrinsic_prior"]
    )

    def joint(mean):  # 1 / (1 + mean)^2 has a quarter of its mass beyond 3
        fit = stats.expon.logpdf(3 * LIFETIMES, scale=mean) - stats.expon.logpdf(3 * LIFETIMES)
        return np.exp(fit.sum()) * 4 / (1 + mean) ** 2

    expected = np.log(integrate.quad(joint, 3, np.inf)[0])
    assert_factor(found, "intrinsic_prior", "beyond", "unit", expected)


def test_every_method_on_a_normal_mean():
    y, n = DIFFERENCES, DIFFERENCES.size
    found = rivals.table(ji.compare(NESTED, {"y": y}, prior_probs=[3, 1]))

    def log_factor(y, power=1.0):
        rows = y.shape[-1]
        return log_linear(y, ones(rows), power) - log_linear(y, ones(rows, 0), power)

    pairs = -log_factor(np.array(list(itertools.combinations(y, 2))))
    gain = n / 2 * np.log(np.mean(y**2) / y.var())
    expected = {
        "fractional": log_factor(y) - log_factor(y, 2 / n),
        "arithmetic_intrinsic": log_factor(y) + np.log(np.exp(pairs).mean()),
        "median_intrinsic": log_factor(y) + np.median(pairs),
        "akaike": gain - 1,
        "bic": gain - np.log(n) / 2,
    }
    for method, value in expected.items():
        assert_factor(found, method, "free", "zero", value)
        odds = special.logit(found.probabilities.loc["free", method])
        assert odds == pytest.approx(value - np.log(3), abs=1e-5)

    # The defining integral over z, in polar coordinates, where m_zero(z) = 1 / (2 pi r^2).
    angles, logs = np.meshgrid((np.arange(400) + 0.5) * np.pi / 200, np.arange(-12, 6, 0.05))
    z = np.exp(logs)[..., None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    both = np.concatenate([np.broadcast_to(y, (*logs.shape, n)), z], axis=-1)
    terms = log_linear(both, ones(n + 2)) - log_linear(z, ones(2))
    value = special.logsumexp(terms) + np.log(0.05 / 400) - log_linear(y, ones(n, 0))
    for method in ("intrinsic_prior", "expected_posterior"):
        assert_factor(found, method, "free", "zero", value, 1e-4)


@functools.cache
def three_groups():
    data = groups_with([10] * 3, [0, 0, 1.0])
    return ji.compare(ANOVA, data), data["y"], np.eye(3)[data["g"]]


def test_subsets_must_meet_every_group_and_their_errors_are_honest():
    result, y, design = three_groups()
    subsets = np.array(list(itertools.combinations(range(30), 4)))
    subsets = subsets[design[subsets].any(axis=1).all(axis=1)]
    ratios = log_linear(y[subsets], ones(4)) - log_linear(y[subsets], design[subsets])
    whole = log_linear(y, design) - log_linear(y, ones(30))
    expected = {
        "arithmetic_intrinsic": whole + np.log(np.exp(ratios).mean()),
        "median_intrinsic": whole + np.median(ratios),
    }
    found = rivals.table(result, methods=expected)
    assert "all 13,500 subsets of 4 rows" in found.notes["median_intrinsic"]
    for method, value in expected.items():
        assert_factor(found, method, "different", "equal", value)

    method = "median_intrinsic"
    scores = []
    for seed in range(20):
        found = rivals.table(result, methods=method, num_samples=1024, seed=seed)
        gap = found.log_bayes_factor("different", "equal")[method] - expected[method]
        scores.append(gap / found.log_bayes_factor_mcse[method].max())
    assert "drawn at random" in found.notes[method]
    assert stats.chi2.ppf(0.0005, 20) < np.sum(np.square(scores)) < stats.chi2.ppf(0.9995, 20)


def test_the_intrinsic_prior_of_group_means():
    """The base's improper prior is integrated on a grid, with one set of standard errors."""
    result, y, design = three_groups()
    generator, parts = np.random.default_rng(0), []
    mus, logs = np.meshgrid(np.arange(-9, 9.5, 0.25), np.arange(-9, 3, 0.3))
    for _ in range(300):
        groups = np.eye(3)[[0, 1, 2, generator.integers(3)]]
        scales = np.exp(logs + generator.uniform(0, 0.3))
        z = mus[..., None] + scales[..., None] * generator.normal(size=(*mus.shape, 4))
        both = np.concatenate([np.broadcast_to(y, (*mus.shape, 30)), z], axis=-1)
        terms = log_linear(both, np.vstack([design, groups])) - log_linear(z, groups)
        parts.append(np.exp(terms - log_linear(y, ones(30))).sum() * 0.25 * 0.3)
    found = rivals.table(result, methods="intrinsic_prior")
    error = stats.sem(parts) / np.mean(parts)
    assert_factor(found, "intrinsic_prior", "different", "equal", np.log(np.mean(parts)), error)


def test_tied_rows_are_not_training_samples():
    y = np.round(DIFFERENCES) * 0.1 + 0.3
    found = rivals.table(ji.compare(NESTED, {"y": y}), methods="arithmetic_intrinsic")
    pairs = np.array([pair for pair in itertools.combinations(y, 2) if pair[0] != pair[1]])
    note = found.notes["arithmetic_intrinsic"]
    assert f"all {len(pairs)} subsets" in note
    assert f"{105 - len(pairs)} more leave a posterior improper" in note
    ratios = log_linear(pairs, ones(2, 0)) - log_linear(pairs, ones(2))
    expected = log_linear(y, ones(15)) - log_linear(y, ones(15, 0)) + np.log(np.exp(ratios).mean())
    assert_factor(found, "arithmetic_intrinsic", "free", "zero", expected)


def test_the_largest_likelihood_may_lie_on_an_edge():
    found = rivals.table(compared("normal/0.05"), methods=["akaike", "bic"])
    assert_factor(found, "akaike", "zero", "positive", 1.0)
    assert_factor(found, "bic", "zero", "positive", np.log(15) / 2)


@pytest.mark.slow
def test_counts():
    y = ji.datasets.madison()
    result = ji.compare(count_models([1, 2]), {"y": y})
    found = rivals.table(result, methods=["akaike", "fractional"])
    poisson = stats.poisson.logpmf(y, y.mean()).sum()
    for size in (1, 2):
        fit = stats.nbinom.logpmf(y, size, size / (size + y.mean())).sum()
        assert_factor(found, "akaike", f"negative_binomial_{size}", "poisson", fit - poisson)

    def log_factor(b):
        total, rows = b * y.sum(), b * y.size
        first = special.gammaln(total + 0.5) - (total + 0.5) * np.log(rows)
        return special.betaln(rows, total + 0.5) - first + b * special.gammaln(y + 1).sum()

    expected = log_factor(1.0) - log_factor(1 / y.size)
    assert_factor(found, "fractional", "negative_binomial_1", "poisson", expected)


def test_the_table_says_why_a_method_is_undefined():
    found = rivals.table(compared("exponential/0.05"))
    assert "no model contains all the others" in found.notes["arithmetic_intrinsic"]
    assert "pass base" in found.notes["intrinsic_prior"]
    undefined = [method for method, note in found.notes.items() if note.startswith("undefined")]
    assert list(found.probabilities.columns[found.probabilities.isna().all()]) == undefined
    assert len(undefined) == 3
    assert "pass base" in " ".join(repr(found).split())
    assert found._repr_html_().count(">undefined</td>") == 3 * 3  # two models and their factor

    def note(method, result=None, **keywords):
        found = rivals.table(result or compared("normal/0.05"), methods=method, **keywords)
        return found.notes[method]

    assert "pass reference" in note("median_intrinsic")
    assert "does not contain 'negative'" in note("arithmetic_intrinsic", reference="positive")
    assert "not nested in 'negative', 'zero'" in note("intrinsic_prior", base="positive")
    assert "more improper parameters than 'zero'" in note("expected_posterior", base="positive")
    assert "less than a minimal training sample" in note("fractional", fraction=0.1)
    mixed = ji.compare({"unit": unit_mean} | EXPONENTIAL, {"y": LIFETIMES})
    assert "does not cancel" in note("expected_posterior", mixed, base="below")
    assert "allow different responses" in note("expected_posterior", mixed, base=standard)
    pair = ji.compare(NESTED, {"y": DIFFERENCES[:2]})
    assert "leaves none" in note("fractional", pair)
    assert "leaves none" in note("median_intrinsic", pair)


def test_too_few_samples_raise_a_warning():
    with pytest.warns(ji.AccuracyWarning, match="raise num_samples"):
        found = rivals.table(compared("normal/0.05"), methods="intrinsic_prior", num_samples=4)
    assert "Warning: intrinsic_prior" in repr(found)


def test_the_seed_fixes_the_table():
    def values(seed):
        keywords = {"methods": "intrinsic_prior", "num_samples": 2000, "seed": seed}
        return rivals.table(compared("normal/0.05"), **keywords).probabilities

    assert values(1).equals(values(1))
    assert not values(1).equals(values(2))


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"methods": ["dic"]}, ValueError, "methods must be some of"),
        ({"methods": []}, ValueError, "methods must be some of"),
        ({"fraction": 1.5}, ValueError, "fraction must be between"),
        ({"num_samples": 0.5}, ValueError, "num_samples must be"),
        ({"reference": "none"}, KeyError, "no model 'none'"),
        ({"base": lambda x: None}, ji.DataError, "takes the argument 'x'"),
    ],
)
def test_bad_arguments(keywords, error, text):
    with pytest.raises(error, match=text):
        rivals.table(compared("normal/0.05"), **keywords)


def test_models_are_not_a_result():
    with pytest.raises(TypeError, match="Call `compare` first"):
        rivals.table(SIGNS)


def log_location_scale(law, y, power):
    """By a grid over the log scale and the location in units of the scale."""
    logs, steps = np.meshgrid(np.arange(-3, 16, 0.02), np.arange(-30, 30, 0.02))
    fits = sum(law.logpdf((value - np.median(y)) / np.exp(logs) - steps) - logs for value in y)
    return special.logsumexp(power * fits + logs) + 2 * np.log(0.02)


@pytest.mark.slow
def test_a_fraction_without_a_closed_form():
    found = rivals.table(compared("shapes/differences"), methods=["fractional", "akaike"])
    normal = log_linear(DIFFERENCES, ones(15)) - log_linear(DIFFERENCES, ones(15), 2 / 15)
    for name, law in {"laplace": stats.laplace, "cauchy": stats.cauchy}.items():
        whole, part = (log_location_scale(law, DIFFERENCES, power) for power in (1.0, 2 / 15))
        assert_factor(found, "fractional", name, "normal", whole - part - normal, 1e-3)
        fit = law.logpdf(DIFFERENCES, *law.fit(DIFFERENCES)).sum()
        fit -= stats.norm.logpdf(DIFFERENCES, *stats.norm.fit(DIFFERENCES)).sum()
        assert_factor(found, "akaike", name, "normal", fit, 1e-4)


@pytest.mark.slow
def test_logistic_regression_by_numerical_integration():
    x, y = DOSES["x"] - DOSES["x"].mean(), DOSES["y"]
    a, b = np.meshgrid(np.arange(-60, 60, 0.2), np.arange(-40, 40, 0.04))
    eta = a[..., None] + b[..., None] * x
    rows = -np.logaddexp(0, np.where(y, -eta, eta))
    w = special.expit(eta) * special.expit(-eta)
    prior = 0.5 * np.log(
        np.einsum("...i,ij,...j", w, np.subtract.outer(x, x) ** 2, w, optimize=True)
    )

    def log_factor(chosen, power=1.0):
        slope = special.logsumexp(power * rows[..., chosen].sum(axis=-1) + prior)
        successes = y[chosen].sum()
        failures = len(chosen) - successes
        return slope - special.betaln(power * successes + 0.5, power * failures + 0.5)

    every, pairs = list(range(12)), map(list, itertools.combinations(range(12), 2))
    ratios = -np.array([log_factor(pair) for pair in pairs])
    expected = {
        "fractional": log_factor(every) - log_factor(every, 2 / 12),
        "arithmetic_intrinsic": log_factor(every) + np.log(np.exp(ratios).mean()),
    }
    found = rivals.table(compared("regression/logistic"), methods=[*expected, "akaike"])
    for method, value in expected.items():
        assert_factor(found, method, "x", "1", value, 1e-3)
    best = optimize.minimize(
        lambda p: np.logaddexp(0, (1 - 2 * y) * (p[0] + p[1] * x)).sum(), [0, 0]
    )
    assert_factor(found, "akaike", "x", "1", 12 * np.log(2) - best.fun - 1)


@pytest.mark.slow
def test_numerical_integration_agrees_with_the_closed_forms():
    def disguised(y):
        mu, sigma = numpyro.sample("mu", ji.Flat()), numpyro.sample("sigma", ji.LogFlat())
        numpyro.factor("constant", jnp.asarray(3.0))
        numpyro.sample("y", dist.Normal(mu, sigma), obs=y)

    data = {"y": DIFFERENCES}
    exact = rivals.table(ji.compare(NESTED, data))
    models = {"zero": zero, "free": disguised}
    found = rivals.table(ji.compare(models, data, sampler={"free": "nuts"}, tol=0.05))
    for method in list(exact.notes)[1:]:
        value, error = exact.log_bayes_factor("free", "zero"), exact.log_bayes_factor_mcse.max()
        assert_factor(found, method, "free", "zero", value[method], error[method] + 1e-5)


@pytest.mark.slow
def test_a_fraction_that_starves_a_small_sample_is_undefined():
    result = ji.ttest(sample_with(40, 0.0), sample_with(5, 1.0), equal_var=False, tol=0.05)
    assert "improper" in rivals.table(result, methods="fractional").notes["fractional"]
    found = rivals.table(result, methods="fractional", fraction=0.5)
    assert found.probabilities["fractional"].sum() == pytest.approx(1.0)


@pytest.mark.slow
def test_regression():
    x, y = HALD.drop(columns="y").to_numpy(float), HALD["y"].to_numpy()
    columns = {"two": (0, 1), "three": (0, 1, 3)}
    models = {name: functools.partial(regression, columns=own) for name, own in columns.items()}
    found = rivals.table(ji.compare(models, {"x": x, "y": y}))
    two, three = (np.column_stack([ones(13), x[:, own]]) for own in columns.values())
    subsets = np.array(list(itertools.combinations(range(13), 5)))
    ratios = log_linear(y[subsets], two[subsets]) - log_linear(y[subsets], three[subsets])
    whole = log_linear(y, three) - log_linear(y, two)
    part = log_linear(y, three, 5 / 13) - log_linear(y, two, 5 / 13)
    assert_factor(found, "fractional", "three", "two", whole - part)
    assert_factor(found, "median_intrinsic", "three", "two", whole + np.median(ratios))
    assert found.notes["intrinsic_prior"] == "base 'two'"


def test_proper_models_keep_their_priors():
    y = DIFFERENCES / 3
    result = ji.compare(
        {"null": standard, "near": functools.partial(shifted, spread=0.5)}, {"y": y}
    )
    found = rivals.table(result)
    expected = stats.norm.logpdf(y.mean(), scale=np.sqrt([1 / 15 + 0.25, 1 / 15])) @ [1, -1]
    for method in list(found.notes)[:6]:
        assert_factor(found, method, "near", "null", expected)
    assert_factor(found, "akaike", "near", "null", 15 * y.mean() ** 2 / 2 - 1)
