"""Counts of trials give the Bayes factors of the same trials as rows."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_same
from scipy import special

import jaxintegral as ji


def chance(k, n, g, groups, prior=ji.Flat(0, 1)):  # noqa: B008
    p = numpyro.sample("p", prior.expand([groups]))[g % groups]
    numpyro.sample("k", dist.Bernoulli(p) if n is None else dist.Binomial(n, p), obs=k)


def dose(k, n, g, slope):
    eta = numpyro.sample("a", ji.Flat()) + (numpyro.sample("b", ji.Flat()) * g if slope else 0.0)
    law = dist.Bernoulli(logits=eta) if n is None else dist.Binomial(n, logits=eta)
    numpyro.sample("k", law, obs=k)


GROUPS = {"equal": functools.partial(chance, groups=1), "two": functools.partial(chance, groups=2)}
DOSES = {k: ji.jeffreys(functools.partial(dose, slope=k == "x")) for k in ("1", "x")}


def as_rows(k, n, g):
    trials = [np.arange(total) < count for count, total in zip(k, n, strict=True)]
    return {"k": np.concatenate(trials).astype(int), "n": None, "g": np.repeat(g, n)}


@pytest.mark.parametrize(
    ("k", "n", "factor"), [([30_000, 30_000], 100_000, 170.0), ([300, 335], 1000, 4.2)]
)
def test_two_groups_of_counts(k, n, factor):
    result = ji.compare(GROUPS, {"k": np.array(k), "n": n, "g": np.arange(2)})
    rounding = 0.012  # of the two digits given
    error = np.hypot(*result.mcse)
    assert abs(result.log_bayes_factor("equal", "two") - np.log(factor)) < 4 * error + rounding


@pytest.mark.parametrize(
    ("models", "g"),
    [(GROUPS, [0, 0, 1, 1, 1]), (DOSES, [-1.0, 0.0, 0.0, 5.0, 1.5])],
    ids=["groups", "doses"],
)
def test_counts_agree_with_one_row_for_each_trial(models, g):
    """Unequal numbers of trials make no row distinct, and a row of no trials is no row."""
    counts = {"k": np.array([2, 9, 1, 0, 21]), "n": np.array([12, 25, 3, 0, 30]), "g": np.array(g)}
    k, n = counts["k"], counts["n"]
    orders = np.sum(special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1))
    assert_same(ji.compare(models, counts), ji.compare(models, as_rows(**counts), seed=1), orders)


def test_a_beta_binomial_hands_on_single_trials():
    def dispersed(k, n):
        numpyro.sample("k", dist.BetaBinomial(2.0, 3.0, n), obs=k)

    k, n = np.array([1, 4, 2, 3]), 6
    result = ji.compare(
        {"equal": GROUPS["equal"], "dispersed": dispersed}, {"k": k, "n": n, "g": np.zeros(4, int)}
    )
    z, anchor = np.arange(2), np.array([3 / 5, 2 / 5])
    fits = special.beta(k.sum() + z + 1, 4 * n - k.sum() - z + 2) / special.beta(z + 1, 2 - z)
    expected = np.log(special.comb(n, k).prod() * anchor @ fits)
    assert abs(result.log_evidence["equal"] - expected) < 4 * result.mcse["equal"]
