"""Tests of proportions and of contingency tables."""

import functools
import itertools
import pickle

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import assert_same, dataset
from scipy import integrate, special, stats

import jaxintegral as ji


def log_beta(a):
    return special.gammaln(a).sum(axis=-1) - special.gammaln(a.sum(axis=-1))


def log_orders(counts):
    return special.gammaln(counts.sum(axis=-1) + 1.0) - special.gammaln(counts + 1.0).sum(axis=-1)


def log_independence(tables):
    """The probability of each table under Dirichlet(1/2) margins."""
    margins = tables.sum(axis=-1), tables.sum(axis=-2)
    gains = sum(log_beta(own + 0.5) - log_beta(0.0 * own + 0.5) for own in margins)
    return log_orders(tables.reshape(*tables.shape[:-2], -1)) + gains


def every_training_table(table):
    """All of them, flat, and the log of each one's term in the evidence for dependence."""
    x, cells = table.ravel(), table.size
    trials = itertools.combinations_with_replacement(range(cells), cells - 1)
    z = np.array([np.bincount(own, minlength=cells) for own in trials])
    given = log_orders(x) + log_beta(0.5 + z + x) - log_beta(0.5 + z)
    return z, given + log_independence(z.reshape(-1, *table.shape))


def assert_near(result, name, expected):
    assert abs(result.log_evidence[name] - expected) <= 4 * result.mcse[name] + 1e-8, result


@pytest.mark.parametrize(
    "table",
    [
        [[30, 10], [15, 25]],
        [[0, 7], [9, 0]],
        [[0, 1], [4, 1]],
        [[1, 0], [0, 1]],
        [[510_000, 490_000], [495_000, 505_000]],
        pytest.param([[12, 0, 3], [2, 8, 41]], marks=pytest.mark.slow),
        pytest.param([[20, 1, 0], [3, 15, 2], [0, 4, 9]], marks=pytest.mark.slow),
    ],
)
def test_a_table_agrees_with_the_sum_over_all_training_tables(table):
    result, table = ji.contingency(table, tol=0.003), np.array(table)
    assert_near(result, "independent", log_independence(table))
    assert_near(result, "dependent", special.logsumexp(every_training_table(table)[1]))
    assert result.samplers["dependent"].startswith("exact") and result.mcse["independent"] == 0


def test_the_draws_of_a_table_have_their_exact_means():
    table = np.array([[6, 1], [0, 3]])
    result, (z, terms) = ji.contingency(table), every_training_table(table)
    laws = {
        "prior": (0.5 + z, np.exp(log_independence(z.reshape(-1, 2, 2)))),
        "posterior": (0.5 + z + table.ravel(), special.softmax(terms)),
    }
    for kind, (a, weights) in laws.items():
        cells, total = getattr(result, kind)("dependent")["cells"], a[0].sum()
        diagonal = cells[:, 0] * cells[:, 3]
        moments = np.column_stack([a / total, a[:, 0] * a[:, 3] / total / (total + 1)])
        drawn = np.column_stack([cells, diagonal])
        assert np.all(np.abs(drawn.mean(0) - weights @ moments) < 4 * stats.sem(drawn)), kind
    first = result.posterior("independent")["rows"][:, 0]
    assert stats.kstest(first, stats.beta(7.5, 3.5).cdf).pvalue > 1e-3


def test_the_chain_gives_the_same_evidence():
    table = [[5, 1], [2, 6]]
    assert_same(ji.contingency(table), ji.contingency(table, estimator="monte_carlo"))


def test_the_evidence_for_independence_grows_as_the_root_of_the_counts():
    shape = np.outer([1, 2], [2, 3])
    results = [ji.contingency(shape * 10**power) for power in (2, 4, 6, 8)]
    factors = [result.log_bayes_factor("independent", "dependent") for result in results]
    errors = np.array([result.mcse["dependent"] for result in results])
    assert np.all(np.abs(np.diff(factors) - np.log(10)) < 4 * np.hypot(errors[1:], errors[:-1]))


@pytest.mark.slow
def test_a_real_table_transposed_and_relabelled():
    quine = dataset("quine")
    table = pd.crosstab(quine["Lrn"], quine["Age"])
    result = ji.contingency(table)
    assert_same(result, ji.contingency(table.T, seed=1))
    assert_same(result, ji.contingency(table.iloc[::-1, [2, 0, 3, 1]].reset_index(), seed=2))
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert own.to_xarray("dependent")["cells_dim_0"].values[1] == "AL, F1"
    assert result.averaged_posterior("cells").sum(axis=1) == pytest.approx(1.0)


@pytest.mark.slow
def test_a_sparse_table_of_ten_by_ten():
    table = np.random.default_rng(0).poisson(0.5 + 3 * np.eye(10))
    assert_same(ji.contingency(table), ji.contingency(table.T[::-1], seed=1))


@pytest.mark.slow
def test_a_diagonal_of_ten_counts_near_a_billion():
    """Only diagonal training tables matter, and their sum is a convolution."""
    x, z = 10.0**9 + 10**7 * np.arange(10), np.arange(100)
    sums = np.where(z == 0, 0.0, -np.inf)
    for count in x:
        terms = np.cumsum(np.log(np.r_[1.0, (count + 0.5 + z) * (0.5 + z) / (1.0 + z)]))
        sums = np.array([special.logsumexp(sums[: n + 1] + terms[n::-1]) for n in z])
    constant = np.sum(np.log((1.0 + z) * (50.0 + z) / (5.0 + z) ** 2 / (x.sum() + 50.0 + z))[:99])
    default = log_orders(x) + log_beta(0.5 + np.diag(x).ravel()) - log_beta(np.full(100, 0.5))
    result = ji.contingency(np.diag(x))
    assert_near(result, "dependent", default + constant + sums[99])
    cells = result.posterior("dependent", 200)["cells"]
    assert np.all(np.abs(cells.mean(axis=0)[::11] - x / x.sum()) < 4 * stats.sem(cells)[::11])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.crosstab([0, 0, 1, 1], [0, 1, 1, 1], margins=True), "'All' of table is the sum"),
        ([[0.4, 0.1], [0.2, 0.3]], "fractional.*not proportions or percentages"),
        ([[4, -1], [2, 3]], "negative in row 0, column 1"),
        ([[4, None], [2, 3]], "missing in row 0, column 1"),
        (np.ma.masked_equal([[4, 1], [2, 3]], 1), "missing in row 0, column 1"),
        ([[0, 0], [0, 0]], "adds up to 0"),
        ([[4, 1], [2]], "rows and columns"),
        ([4, 1, 2], "rows and columns"),
        ([[4, 1, 2]], "at least two rows"),
        (np.ones((21, 20)), "420 cells"),
        (pd.DataFrame({"a": list("xxy"), "b": list("uvv")}), "crosstab"),
    ],
)
def test_what_is_no_table_of_counts_is_refused(table, message):
    with pytest.raises(ji.DataError, match=message):
        ji.contingency(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        pytest.param([[3, 1], [2, 5], [5, 6]], "last row .* is the sum", marks=pytest.mark.slow),
        ([[30, 70], [45, 55]], "each row adds up to 100"),
        ([[33.0, 17.0], [12.0, 39.0]], "the whole adds up to 100"),
    ],
)
def test_likely_margins_and_percentages_are_pointed_out(table, message):
    with pytest.warns(UserWarning, match=message) as caught:
        result = ji.contingency(table)
    assert str(caught[0].message) in result.notes


@ji.jeffreys
def bernoulli(y, g, groups=1, low=0.0, high=1.0):
    p = numpyro.sample("p", ji.Flat(low, high).expand([groups]))
    numpyro.sample("y", dist.Bernoulli(p[g % groups]), obs=y)


def test_proportions_agree_with_the_same_trials_as_rows():
    k, n = np.array([0, 9, 14]), np.array([5, 30, 20])
    y = np.concatenate([np.arange(trials) < own for own, trials in zip(k, n, strict=True)])
    models = {"equal": bernoulli, "different": functools.partial(bernoulli, groups=3)}
    rows = ji.compare(models, {"y": y, "g": np.repeat(np.arange(3), n)}, seed=1)
    groups = pd.Series(k, list("abc"))
    counts = ji.proportions(groups, pd.Series(n, list("abc"))[::-1])
    assert_same(counts, rows, np.log(special.comb(n, k)).sum())
    assert counts.to_xarray("different")["p_dim_0"].values.tolist() == list("abc")


@pytest.mark.parametrize(("k", "n", "null"), [(0, 1, 0.5), (7, 7, 0.9), (300_020_000, 10**9, 0.3)])
def test_one_proportion_has_its_closed_form(k, n, null):
    result = ji.proportions(k, n, null=null)
    terms = [stats.betabinom.logpmf(k, n, 0.5 + z, 1.5 - z) for z in (0, 1)]
    expected = special.logsumexp(terms, b=[1 - null, null]) - stats.binom.logpmf(k, n, null)
    found = result.log_bayes_factor("different", "equal")
    assert abs(found - expected) < 4 * result.mcse["different"] + 1e-4


def test_one_proportion_by_direction():
    """Each side is trained on one trial, whose chance of success solves a linear equation."""
    result, sides = ji.proportions(3, 20, null=0.3, directional=True), [(0, 0.3), (0.3, 1)]

    def mean(function, side, z):
        law = stats.beta(0.5 + z, 1.5 - z)
        return integrate.quad(lambda p: function(p) * law.pdf(p), *side)[0] / np.diff(law.cdf(side))

    means = np.array([[mean(lambda p: p, side, z)[0] for z in (0, 1)] for side in sides])
    # Half of the trials come from the null, and half from the other side.
    slopes = np.diag(np.diff(means)[:, 0])[::-1] / 2
    chances = np.linalg.solve(np.eye(2) - slopes, (0.3 + means[::-1, 0]) / 2)
    for name, side, chance in zip(("less", "greater"), sides, chances, strict=True):
        given = [mean(lambda p: stats.binom.pmf(3, 20, p), side, z)[0] for z in (0, 1)]
        assert_near(result, name, np.log(np.dot([1 - chance, chance], given)))


@pytest.mark.slow
def test_two_proportions_by_direction_mirror_each_other():
    result = ji.proportions([4, 11], [20, 25], directional=True)
    mirrored = ji.proportions([11, 4], [25, 20], directional=True, seed=1)
    assert result.probabilities.idxmax() == "less" and result.samplers["less"].startswith("exact")
    for name, other in zip(("less", "equal", "greater"), ("greater", "equal", "less"), strict=True):
        gap = result.log_evidence[name] - mirrored.log_evidence[other]
        assert abs(gap) < 4 * np.hypot(result.mcse[name], mirrored.mcse[other])
    assert np.all(np.diff(result.posterior("less", 500)["p"]) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["conditional", "monte_carlo"])
def test_ordered_chances_agree_with_a_sum_over_a_grid(estimator):
    @ji.jeffreys
    def rising(k, n):
        slope = numpyro.sample("slope", ji.Flat(high=0.0))
        logits = 1.0 + 2.0 * numpyro.sample("level", ji.Flat()) + slope * np.array([5.0, 2.0])
        numpyro.sample("k", dist.Binomial(n, logits=logits), obs=k)

    def fixed(k, n):
        numpyro.sample("k", dist.Binomial(n, np.array([0.8, 0.4])), obs=k)

    k, n = np.array([2, 5]), np.array([9, 8])
    result = ji.compare([fixed, rising], {"k": k, "n": n}, estimator=estimator)
    # Jeffreys' prior is flat in the angle.
    p, expected = np.sin((np.arange(1000) + 0.5) * np.pi / 2000) ** 2, 0.0
    ordered = (np.sign(p - p[:, None]) + 1) / 2
    fit = np.outer(*stats.binom.pmf(k[:, None], n[:, None], p))
    for z in itertools.product((0, 1), repeat=2):
        trained = ordered * np.outer(*(stats.bernoulli.pmf(own, p) for own in z))
        expected += stats.bernoulli.pmf(z, [0.8, 0.4]).prod() * np.average(fit, weights=trained)
    assert result.samplers["rising"].startswith("exact")
    assert_near(result, "rising", np.log(expected))


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((12, 10), {}, "more successes than trials"),
        ((0.3, 10), {}, "not proportions or percentages"),
        (([3, 0], [10, 0]), {}, "no trials in row 1"),
        (([3, np.nan], 10), {}, "missing in row 1"),
        (([3, 4, 5], [10, 10]), {}, "3 counts of successes and 2 of trials"),
        (([], []), {}, "0 counts"),
        (([0, 1, 1, 0], 1), {}, "single outcomes"),
        ((3, 10), {"null": 1.0}, "null must be a probability"),
        (([3, 4], 10), {"null": 0.3}, "null is for one group"),
        (([3, 4, 5], 10), {"directional": True}, "one group or two"),
    ],
)
def test_bad_proportions_are_refused(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        ji.proportions(*arguments, **keywords)
