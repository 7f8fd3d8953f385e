"""The choices behind the rival methods: subsets, ties, the reference and the cut."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import normal_mean, standard, unit_mean
from oracles import FALSE_ALARM, assert_factor, log_linear, ones
from scipy import special, stats

import jaxintegral as ji
from jaxintegral import rivals
from jaxintegral._rivals.partial_factors import intrinsic_factor
from jaxintegral._rivals.subsets import Subsets, _uniform_subsets

INTRINSIC = ["arithmetic_intrinsic", "median_intrinsic"]


def test_random_subsets_are_uniform():
    subsets = np.sort(_uniform_subsets(7, 4, 35_000, np.random.default_rng(0)), axis=1)
    kinds, counts = np.unique(subsets, axis=0, return_counts=True)
    assert kinds.tolist() == list(map(list, itertools.combinations(range(7), 4)))
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


@pytest.mark.slow
def test_subsets_of_most_of_the_rows_stay_uniform():
    """Ten rows drawn from 18 with replacement would nearly always repeat one."""
    generator, group = np.random.default_rng(0), np.repeat([0, 1, 2], [2, 4, 12])
    x = np.column_stack([np.eye(3)[group], generator.normal(size=(18, 6))])
    y = x[:, 3] + generator.normal(size=18)

    def linear(y):
        mean = x @ numpyro.sample("beta", ji.Flat().expand([9]))
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    result = ji.compare([normal_mean, linear], {"y": y}, tol=0.05)
    found = rivals.table(result, methods="median_intrinsic")
    rows = np.array(list(itertools.combinations(range(18), 10)))
    rows = rows[np.eye(3)[group[rows]].any(axis=1).all(axis=1)]
    median = np.median(log_linear(y[rows], ones(10)) - log_linear(y[rows], x[rows]))
    expected = log_linear(y, x) - log_linear(y, ones(18)) + median
    assert "drawn at random" in found.notes["median_intrinsic"]
    assert_factor(found, "median_intrinsic", "linear", "normal_mean", expected)


@pytest.mark.parametrize("level", [1.0, 1000.0])
def test_differences_that_are_tied_but_for_rounding(level):
    differences = np.array([0.1, 0.1, 0.1, 0.3, 0.3, 0.1, -0.2, 0.3, 0.1, 0.4])
    before = np.round(level * np.random.default_rng(0).uniform(1, 9, 10), 1)
    paired = ji.ttest(np.round(before + differences, 1), before, paired=True)
    ours, exact = (rivals.table(r, methods=INTRINSIC) for r in (paired, ji.ttest(differences)))
    assert ours.notes == exact.notes
    np.testing.assert_allclose(ours.log_bayes_factors, exact.log_bayes_factors, atol=1e-8)


def test_a_bound_under_another_name_does_not_contain_a_free_mean():
    def located(y, name, low=None):
        numpyro.sample("y", dist.Normal(numpyro.sample(name, ji.Flat(low)), 1.0), obs=y)

    models = {
        "standard": standard,
        "positive": functools.partial(located, name="delta", low=0.0),
        "free": functools.partial(located, name="mu"),
    }
    result = ji.compare(models, {"y": [0.2, 1.5, -0.9, 2.2, 1.1, 0.4, 1.9, 0.7]})
    assert "reference 'free'" in rivals.table(result, methods=INTRINSIC).notes[INTRINSIC[0]]
    forced = rivals.table(result, reference="positive", methods=INTRINSIC)
    assert "does not contain 'free'" in forced.notes["arithmetic_intrinsic"]


def test_a_model_with_another_default_prior_is_not_cut_from_the_reference():
    def rate(y, prior):
        numpyro.sample("y", dist.Exponential(numpyro.sample("rate", prior)), obs=y)

    y = np.array([0.9, 2.5, 0.3, 4.1, 1.7, 0.6])
    models = {"unit": unit_mean, "low": functools.partial(rate, prior=ji.Flat(0.0, 1.0))}
    reference = functools.partial(rate, prior=ji.LogFlat())
    found = rivals.table(
        ji.compare(models, {"y": y}), reference=reference, methods="intrinsic_prior"
    )

    def marginal(count, total):
        return special.gammainc(count + 1, total) * special.gamma(count + 1) / total ** (count + 1)

    z = stats.expon.ppf((np.arange(100_000) + 0.5) / 100_000)
    expected = np.log(np.mean(marginal(7, y.sum() + z) / marginal(1, z))) + y.sum()
    assert "cut" not in found.notes["intrinsic_prior"]
    assert_factor(found, "intrinsic_prior", "low", "unit", expected)


@pytest.mark.slow
def test_the_errors_of_numerical_intrinsic_factors_are_honest():
    """The 225 subsets are of four kinds, and Jeffreys' prior is a beta in each group."""
    x, y = np.repeat([0.0, 1.0], 15), np.repeat([1, 0, 1, 0], [3, 12, 11, 4])

    def log_beta(values):
        return special.betaln(np.sum(values) + 0.5, np.size(values) - np.sum(values) + 0.5)

    def log_factor(first, second):
        return log_beta(first) + log_beta(second) - log_beta(np.append(first, second))

    ratios = -np.array([log_factor(*pair) for pair in itertools.product(y[:15], y[15:])])
    averages = [np.log(np.exp(ratios).mean()), np.median(ratios)]
    expected = log_factor(y[:15], y[15:]) + np.array(averages)
    squares = 0.0
    for seed in range(20):
        # The marginal of all the data comes from the comparison, so that needs a new seed too.
        result = ji.select_variables(
            "y ~ x", {"x": x, "y": y}, family="binomial", tol=0.05, seed=seed
        )
        found = rivals.table(result, methods=INTRINSIC, seed=seed)
        gaps = found.log_bayes_factor("x", "1")[INTRINSIC] - expected
        squares += (gaps / found.log_bayes_factor_mcse[INTRINSIC].max()) ** 2
    assert (squares < stats.chi2.isf(FALSE_ALARM, 20)).all()


@pytest.mark.parametrize("median", [False, True])
def test_subsets_that_share_an_integral_share_its_error(median):
    models = [SimpleNamespace(name=name, whole=(0.0, 0.0)) for name in "ab"]
    integrals, exact = np.repeat([0, 1, 2], 100), np.array([[0.0, -1.0], [0.0, 0.0], [0.0, 1.0]])
    expected = 0.0 if median else -np.log(np.exp(exact[:, 1]).mean())
    generator, scores = np.random.default_rng(0), []
    for _ in range(400):
        values = generator.normal(exact, 0.01)[integrals]
        subsets = Subsets(values, np.full(values.shape, 0.01), integrals, True, "", [])
        column = intrinsic_factor(models, subsets, 0, median)
        scores.append((column.values[1] - expected) / column.errors[1])
    low, high = stats.chi2.interval(1 - FALSE_ALARM, 400)
    assert low < np.sum(np.square(scores)) < high
