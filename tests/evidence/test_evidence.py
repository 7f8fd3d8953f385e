"""Errors that are true, warnings when they are not, and the integral posterior."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import (
    REFERENCE,
    SIGNS,
    assert_same,
    case,
    count_models,
    free_mean,
    sample_with,
    standard,
)
from oracles import FALSE_ALARM
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._evidence.metropolis import independence_chain
from jaxintegral._numerics.weights import pareto_shape

Y = sample_with(12, 0.4)
# Under the integral prior N(0, 2).
POSTERIOR = stats.norm(Y.sum() / 12.5, 12.5**-0.5)


@pytest.fixture(scope="module")
def known():
    return ji.compare([standard, free_mean], {"y": Y})


@pytest.mark.parametrize("estimator", ["conditional", "monte_carlo", "chib"])
@pytest.mark.parametrize("name", ["exponential/0.05", "anova/0.05/1"])
def test_the_stated_error_is_the_spread_over_repeats(name, estimator):
    models, data = case(name)
    draws = 80_000 if name.startswith("anova") and estimator == "monte_carlo" else 6000
    runs = [
        ji.compare(models, data, estimator=estimator, num_draws=draws, seed=s) for s in range(30)
    ]
    reference = REFERENCE[name]
    scores = [
        (run.log_evidence[model] - value) / np.hypot(run.mcse[model], reference["mcse"][model])
        for run in runs
        for model, value in reference["log_evidence"].items()
    ]
    tail = stats.chi2(len(scores)).cdf(np.sum(np.square(scores)))
    assert FALSE_ALARM < tail < 1 - FALSE_ALARM


def test_equation_1_warns_on_large_samples():
    with pytest.warns(ji.AccuracyWarning, match="'different'.*effective sample size"):
        result = ji.compare(*case("anova/large"), estimator="monte_carlo")
    assert "Warning: Model 'different'" in str(result)


@pytest.mark.parametrize("estimator", ["conditional", "monte_carlo", "chib"])
def test_a_spent_budget_warns(estimator):
    with pytest.warns(ji.AccuracyWarning, match="budget of 5,000 draws ran out"):
        result = ji.compare(
            *case("exponential/0.05"), estimator=estimator, tol=1e-4, max_draws=5000
        )
    assert (result.diagnostics["draws"] == 5000).all()


@pytest.mark.parametrize("estimator", ["conditional", "monte_carlo", "chib"])
def test_too_few_draws_warn(estimator):
    with pytest.warns(ji.AccuracyWarning, match="cannot support the stated error"):
        ji.compare(*case("anova/0.05/1"), estimator=estimator, num_draws=50)


def test_draws_go_to_the_models_that_need_them():
    result = ji.compare(*case("normal/wrong_side"), tol=0.005)
    draws = result.diagnostics["draws"]
    assert draws["negative"] > 5 * draws["zero"]
    assert result.mcse["negative"] <= 0.005 < result.mcse["zero"] <= 0.05


def test_chib_reports_its_acceptance_rate():
    rates = ji.compare(*case("exponential/0.05"), estimator="chib").diagnostics["acceptance"]
    assert rates.between(0.3, 1).all()


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_the_tail_check_finds_the_pareto_shape(shape):
    weights = stats.genpareto(shape).rvs(200_000, random_state=0)
    assert abs(pareto_shape(weights) - shape) < 4 * (1 + shape) / np.sqrt(3 * np.sqrt(weights.size))


def test_the_metropolis_chain_has_the_weighted_law():
    generator = np.random.default_rng(0)
    proposals = generator.normal(0, 2, 400_000)
    states = independence_chain(
        stats.norm.logpdf(proposals, 1) - stats.norm.logpdf(proposals, 0, 2), generator
    )
    assert stats.kstest(proposals[states[::20]], stats.norm(1).cdf).pvalue > FALSE_ALARM


@pytest.mark.quick
def test_posterior_draws_match_the_closed_form(known):
    draws = known.posterior("free_mean", 30_000)["mu"]
    assert draws.shape == (30_000,)
    assert stats.kstest(draws, POSTERIOR.cdf).pvalue > FALSE_ALARM
    assert known.posterior("standard", 5) == {}


def test_densities_match_the_closed_form(known):
    mu, draws = np.linspace(-2, 2, 9), 100_000
    # Each term is N(mu; z, 1) for a standard normal z, whose second moment is known too.
    prior = stats.norm(0, np.sqrt(2)).pdf(mu)
    error = np.sqrt((stats.norm(0, np.sqrt(1.5)).pdf(mu) / np.sqrt(4 * np.pi) - prior**2) / draws)
    assert np.all(np.abs(known.prior_density("free_mean", {"mu": mu}, draws) - prior) < 4 * error)
    ratio = known.posterior_density("free_mean", {"mu": mu}, draws) / POSTERIOR.pdf(mu)
    assert np.all(np.abs(ratio - 1) < 4 * (error / prior + error[5] / prior[5]))


def test_a_density_is_in_declared_coordinates_and_zero_outside_the_support():
    result = ji.compare(*case("exponential/0.05"))
    mean = np.linspace(0.2, 0.9, 201)
    mass = np.trapezoid(result.prior_density("below", {"mean": mean}, 40_000), mean)
    draws = result.prior("below", 40_000)["mean"]
    assert abs(mass - np.mean((draws > 0.2) & (draws < 0.9))) < 4 * np.sqrt(2 * 0.25 / 40_000)
    assert result.prior_density("below", {"mean": [-1.0, 1.5]}).tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"each site.*\['mean'\]"):
        result.prior_density("below", {"rate": 1.0})


def test_averaged_draws_mix_the_models_by_probability(known):
    draws, share = (
        known.averaged_posterior("mu", 20_000, absent=0.0),
        known.probabilities["standard"],
    )
    assert abs(np.mean(draws == 0) - share) < 4 * np.sqrt(share * (1 - share) / draws.size)
    assert stats.kstest(draws[draws != 0], POSTERIOR.cdf).pvalue > FALSE_ALARM
    with pytest.raises(ValueError, match=r"\['standard'\] lack the site 'mu'"):
        known.averaged_posterior("mu")
    with pytest.raises(ValueError, match="in no model"):
        known.averaged_posterior("nu")


@pytest.mark.slow
def test_proper_models_get_their_ordinary_evidence():
    def categories(y):
        numpyro.sample(
            "y", dist.Categorical(numpyro.sample("p", dist.Dirichlet(np.ones(3)))), obs=y
        )

    def counts(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=y)

    y = np.repeat([0, 1, 2], [9, 5, 2])
    exact = {
        "categories": special.gammaln([10, 6, 3]).sum() + np.log(2) - special.gammaln(19),
        "counts": special.gammaln(11) - 11 * np.log(17) - special.gammaln(y + 1).sum(),
    }
    for estimator in ("auto", "monte_carlo"):
        result = ji.compare([categories, counts], {"y": y}, estimator=estimator)
        for name, value in exact.items():
            error = result.mcse[name]  # zero where the evidence has a closed form
            assert error < 0.01
            assert result.log_evidence[name] == pytest.approx(value, rel=1e-13, abs=4 * error)
    rates = result.posterior("counts", 2000)["rate"]
    assert stats.kstest(rates, stats.gamma(11, scale=1 / 17).cdf).pvalue > FALSE_ALARM
    shares = result.prior("categories", 2000)["p"]
    assert stats.kstest(shares[:, 0], stats.beta(1, 2).cdf).pvalue > FALSE_ALARM


def test_compact_sets_are_the_posterior_quantiles_or_the_users():
    y = ji.datasets.normal_sample()
    models = {"zero": SIGNS["zero"], "free": functools.partial(SIGNS["positive"].func)}
    result = ji.compare(models, {"y": y}, alpha=0.1)
    exact = stats.t(14, y.mean(), stats.sem(y)).interval(0.9)
    assert result.compact_sets["free"]["mu"] == pytest.approx(exact)
    again = ji.compare(models, {"y": y}, compact_sets=result.compact_sets, seed=1)
    assert_same(result, again)
    wide = ji.compare(models, {"y": y}, compact_sets={"free": {"mu": (-500, 500)}})
    assert wide.compact_sets["free"]["mu"] == (-500, 500)
    assert result.log_evidence["free"] - wide.log_evidence["free"] > 0.3


def test_a_users_set_may_touch_the_support_only_where_the_prior_is_integrable():
    models, data = count_models([1]), {"y": ji.datasets.madison()}
    touching = ji.compare(models, data, compact_sets={"poisson": {"rate": (0, 2)}})
    assert_same(
        touching, ji.compare(models, data, compact_sets={"poisson": {"rate": (1e-9, 2)}}, seed=1)
    )
    for sets, message in [
        ({"negative_binomial_1": {"theta": (0, 0.5)}}, "infinite mass"),
        ({"poisson": {"rate": (2, 1)}}, "low < high"),
        ({"poisson": {"rate": (1, np.inf)}}, "finite"),
        ({"poisson": {"mean": (1, 2)}}, r"sites are \['rate'\]"),
    ]:
        with pytest.raises(ji.ModelError, match=message):
            ji.compare(models, data, compact_sets=sets)


def test_options_without_effect_are_reported():
    with pytest.warns(UserWarning, match="alpha had no effect.*'standard'"):
        ji.compare([standard, free_mean], {"y": Y}, alpha=0.01)
    result = ji.compare([standard, free_mean], {"y": Y}, alpha=0.01, copies="always")
    assert list(result.compact_sets) == ["free_mean"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_million_rows_take_under_two_gigabytes():
    script = """
from cases import *
for estimator in ("auto", "chib"):
    ji.compare(ANOVA, groups_with([333_334] * 3, [0, 0, 0.002]), estimator=estimator)
ji.compare(SIGNS, {"y": sample_with(10**6, 0.001)}).posterior("positive")
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
    kilobytes = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1]
    )
    assert int(kilobytes) * 1024 < 2e9


def test_a_progress_bar_shows_when_asked_for_and_not_in_a_pipe(capsys):
    ji.compare(*case("exponential/0.05"))
    assert capsys.readouterr().err == ""
    ji.compare(*case("exponential/0.05"), progress=True)
    assert "prior draws: 100%" in capsys.readouterr().err


def test_a_rough_density_warns(known):
    with pytest.warns(ji.AccuracyWarning, match="effective training samples at 1 of the points"):
        known.prior_density("free_mean", {"mu": 9.0})


@pytest.mark.slow
def test_a_vague_prior_that_underflows_to_zero_still_anchors():
    def vague(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(0.001, 0.001))), obs=y)

    y, z = np.array([0, 1, 0, 2, 1, 0]), np.arange(200)
    result = ji.compare({"vague": vague} | count_models([]), {"y": y})
    log_ratios = (
        special.gammaln(z + 4.5) - (z + 4.5) * np.log(7) - special.gammaln(z + 0.5) - np.log(2)
    )
    exact = special.logsumexp(log_ratios + stats.nbinom(0.001, 0.001 / 1.001).logpmf(z))
    assert abs(result.log_evidence["poisson"] - exact) < 4 * result.mcse["poisson"]


def test_rows_without_trials_change_nothing():
    def share(y, trials, high=1.0):
        numpyro.sample("y", dist.Binomial(trials, numpyro.sample("p", ji.Flat(0.0, high))), obs=y)

    models = {"any": share, "low": functools.partial(share, high=0.5)}
    padded = ji.compare(models, {"y": [0, 1, 2, 0], "trials": [0, 3, 3, 3]})
    assert_same(padded, ji.compare(models, {"y": [1, 2, 0], "trials": [3, 3, 3]}, seed=1))


@pytest.mark.parametrize(
    ("constrain", "message"), [((-1.0, 0.9), "no room to vary"), ((5.0, 9.0), "excludes most")]
)
def test_a_useless_constraint_is_refused(constrain, message):
    with pytest.raises(ValueError, match=message):
        ji.compare(count_models([1]), {"y": ji.datasets.madison()}, constrain=constrain)
