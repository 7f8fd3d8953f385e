"""Many data sets in one call: agreement with separate calls, errors, and what falls out."""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import ANOVA, DATA, REFERENCE, SIGNS, case, count_models
from numpyro import sample
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._chain import placement

X = np.linspace(-1.0, 1.0, 30)
SAMPLES = np.random.default_rng(0).normal(0.3, 1.0, (12, 20))


def mean(y, free, law=dist.Normal):
    centre = sample("mu", ji.Flat()) if free else 0.0
    sample("y", law(centre, sample("sigma", ji.LogFlat())), obs=y)


def regression(y, x, law, free):
    eta = sample("a", ji.Flat()) + (sample("b", ji.Flat()) * x if free else 0.0 * x)
    sample("y", law(eta), obs=y)


def unit_scale(y, free):
    sample("y", dist.Normal(sample("mu", ji.Flat()) if free else 0.0, 1.0), obs=y)


def pair(program, wrap=lambda model: model, **fixed):
    names = {"zero": False, "free": True}
    return {k: wrap(functools.partial(program, free=free, **fixed)) for k, free in names.items()}


def counts(law):
    return pair(regression, ji.jeffreys, law=law)


def ordinary_priors(y, x, free):
    eta = sample("a", dist.Normal(0, 5)) + (sample("b", dist.Normal(0, 5)) * x if free else 0.0)
    sample("y", dist.Normal(eta, sample("sigma", dist.HalfNormal(5.0))), obs=y)


def family(name, generator, count=8):
    """The models, the data and the entries that vary."""
    effects, scales = (
        generator.normal(0.0, 0.7, (count, 1)),
        10.0 ** generator.normal(size=(count, 1)),
    )
    noise, eta = (
        generator.normal(size=(count, X.size)),
        effects * X + generator.normal(size=(count, 1)),
    )
    match name:
        case "mean":
            return pair(mean), {"y": scales * (effects + noise)}
        case "signs":
            return SIGNS, {"y": scales * (effects + noise)}
        case "lognormal":
            return pair(mean, law=dist.LogNormal), {"y": np.exp(effects + noise)}
        case "known":
            return pair(unit_scale), {"y": effects + noise}
        case "anova":
            return ANOVA, {
                "y": 100 + scales * (eta + noise),
                "g": np.repeat([0, 1, 2], [5, 10, 15]),
            }
        case "default_priors":
            return pair(ordinary_priors, ji.default_priors), {"y": eta + noise, "x": X}
        case "two_samples":
            return ji.ttest(*noise[:2], tol=0.1).models, {"x": noise[:, :12], "y": eta + noise}
        case "conjugate":
            return count_models([1, 3]), {"y": generator.poisson(np.exp(eta))}
        case "proportions":
            data = {"successes": generator.binomial([20, 50], 0.3, (count, 2)), "trials": [20, 50]}
            return ji.proportions([1, 2], [20, 50], tol=0.1).models, data
        case "poisson":
            y = generator.poisson(5 * np.exp(eta))
            return counts(lambda eta: dist.Poisson(jnp.exp(eta))), {"y": y, "x": X}
        case "logistic":
            y = generator.random(eta.shape) < special.expit(eta)
            return counts(lambda eta: dist.Bernoulli(logits=eta)), {"y": 1 * y, "x": X}
        case "probit":
            y = generator.binomial(5, special.ndtr(eta / 2))
            return counts(lambda eta: dist.Binomial(5, dist.Normal().cdf(eta))), {"y": y, "x": X}


def assert_agrees_with_separate_calls(result, models, data, over, tol):
    sets = [data | {name: data[name][k] for name in over} for k in range(len(result))]
    apart = ji.compare_many(models, sets, tol=tol, seed=1)
    gaps = result.log_evidence - np.array([each.log_evidence for each in apart])
    errors = np.hypot(result.mcse, np.array([each.mcse for each in apart])) + 1e-9
    assert (gaps.abs() < 4 * errors).all(axis=None)
    assert abs((gaps / errors).mean(axis=None)) < 4 / np.sqrt(gaps.size)


SLOW = "signs lognormal known anova default_priors two_samples proportions poisson logistic probit"


@pytest.mark.parametrize(
    "name", ["mean", "conjugate", *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW.split())]
)
def test_each_family_agrees_with_separate_calls(name):
    models, data = family(name, np.random.default_rng(0))
    over = [key for key, value in data.items() if np.ndim(value) == 2]
    result = ji.compare_many(models, data, over=over, tol=0.02)
    assert not result.notes
    assert (result.mcse <= np.where(result.probabilities < 0.001, 0.2, 0.02)).all(axis=None)
    assert_agrees_with_separate_calls(result, models, data, over, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["anova/0.05/1", "exponential/0.05"])
def test_two_errors_cover_the_reference_over_a_thousand_copies(name):
    models, data = case(name)
    copies = data | {"y": np.tile(data["y"], (1000, 1))}
    result = ji.compare_many(models, copies, over=["y"], tol=0.03)
    reference = pd.DataFrame({key: REFERENCE[name][key] for key in ("log_evidence", "mcse")})
    errors = np.sqrt(result.mcse**2 + reference["mcse"] ** 2)
    covered = (result.log_evidence - reference["log_evidence"]).abs() < 2 * errors
    assert not result.notes
    assert 0.93 <= covered.mean(axis=None) <= 0.97


@functools.cache
def genes():
    y = pd.DataFrame(SAMPLES, [f"gene {k}" for k in range(12)])
    y.iloc[1], y.iloc[4, 3] = 2.0, np.nan
    y.iloc[7] = 1e3 + 1e-9 * y.iloc[7]
    with pytest.warns(ji.AccuracyWarning, match="Of 12 data sets, 2 failed"):
        return ji.compare_many(pair(mean), {"y": y}, over="y", tol=0.02)


def test_a_data_set_that_fails_has_its_reason_and_the_rest_stand():
    result = genes()
    assert "fits the data exactly" in result.failures["gene 1"]
    assert "missing (NaN) or infinite in row 3" in result.failures["gene 4"]
    for frame in (result.log_evidence, result.mcse, result.probabilities):
        assert frame.index[frame.isna().any(axis=1)].equals(result.failures.index)
    assert result.log_bayes_factor("free", "zero")["gene 7"] > 400
    with pytest.raises(ji.DataError, match="fits the data exactly"):
        result[1]


def test_an_item_is_a_whole_comparison_with_the_same_numbers():
    one = genes()["gene 2"]
    assert one.log_evidence.tolist() == genes().log_evidence.iloc[2].tolist()
    assert one.mcse.tolist() == pytest.approx(genes().mcse.iloc[2].tolist())
    assert one.compact_sets["free"]["mu"] == pytest.approx(
        stats.ttest_1samp(SAMPLES[2], 0).confidence_interval()
    )
    assert repr(genes()[-10]) == repr(one)


def test_it_saves_loads_and_pickles(tmp_path):
    genes().save(tmp_path / "genes")
    for saved in (ji.load(tmp_path / "genes"), pickle.loads(pickle.dumps(genes()))):
        for name in ("log_evidence", "mcse", "probabilities", "failures", "doubts"):
            assert getattr(saved, name).equals(getattr(genes(), name))
        assert repr(saved) == repr(genes())
        assert saved[2].summary().equals(genes()[2].summary())
        with pytest.raises(ValueError, match="Run the comparison again"):
            saved[2].posterior("free")


def test_a_file_of_many_data_sets_from_version_0_2_opens():
    saved = ji.load(DATA / "many_version_1.zip")
    # The warnings have moved to the top since that release.
    then = Path(DATA / "many_version_1.txt").read_text()
    assert set(then.splitlines()) <= set(repr(saved).splitlines())
    assert saved["gene 2"].probabilities.tolist() == pytest.approx(saved.probabilities.iloc[2])


def floored(y, free):
    """The bound moves with the data, though no row's law does."""
    centre = sample("mu", ji.Flat(low=np.floor(y.min()))) if free else 0.0
    sample("y", dist.Normal(centre, sample("sigma", ji.LogFlat())), obs=y)


def logged(y, free):
    mean(np.log(np.abs(y)), free)


@pytest.mark.slow
@pytest.mark.parametrize("program", [floored, logged])
def test_programs_that_do_more_with_an_entry_are_read_one_by_one(program):
    result = ji.compare_many(pair(program), {"y": SAMPLES}, over=["y"], tol=0.05)
    assert "for more than its responses" in result.notes[0]
    assert_agrees_with_separate_calls(result, pair(program), {"y": SAMPLES}, ["y"], 0.05)


@pytest.mark.slow
def test_covariates_and_lengths_may_vary():
    models, data = family("default_priors", np.random.default_rng(1), 3)
    data = {
        "y": [y[:n] for y, n in zip(data["y"], (10, 20, 30), strict=True)],
        "x": [X[:10], X[:20], X],
    }
    result = ji.compare_many(models, data, over=["x", "y"], tol=0.05)
    assert result[1].rows_used == 20
    assert_agrees_with_separate_calls(result, models, data, ["x", "y"], 0.05)


def test_counts_outside_the_support_fail_alone():
    y = np.random.default_rng(0).poisson(2.0, (8, 30)).astype(float)
    y[2, 0], y[5, 1] = 0.5, -1.0
    with pytest.warns(ji.AccuracyWarning, match="2 failed"):
        result = ji.compare_many(count_models([1, 3]), {"y": y}, over=["y"], tol=0.02)
    assert result.failures.index.tolist() == [2, 5]


def test_a_budget_that_runs_out_is_a_doubt():
    with pytest.warns(ji.AccuracyWarning, match="12 should not be trusted"):
        result = ji.compare_many(pair(mean), {"y": SAMPLES}, over="y", tol=0.012, max_draws=1000)
    assert "raise max_draws or tol" in result.doubts[0]
    assert result[0].warnings


@pytest.mark.parametrize(
    ("data", "over", "cause"),
    [
        ({"y": SAMPLES}, ["z"], "over must list some entries"),
        ({"y": SAMPLES}, [], "over must list some entries"),
        ({"y": SAMPLES, "z": SAMPLES}, ["y", "z"], "no model takes"),
        ({"y": 3.0}, ["y"], "one first axis"),
        ([{"y": SAMPLES}], ["y"], "must map names"),
        ({"y": SAMPLES}, None, r"over=\['y'\]"),
        ({"y": np.ones((3, 5))}, ["y"], "No data set that was tried"),
    ],
)
def test_refusals(data, over, cause):
    with pytest.raises(ji.DataError, match=cause):
        ji.compare_many(pair(mean), data, over=over)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mean", "conjugate", "logistic"])
def test_every_program_lowers_for_cuda_without_a_call_to_the_host(name, monkeypatch):
    texts, program = {}, placement.Placement.program

    def export(place, function, static, shared, own, **options):
        if (function, static) not in texts:
            bound = jax.jit(functools.partial(function, *static))
            exported = jax.export.export(bound, platforms=["cuda"])(*shared, *own)
            texts[function, static] = exported.mlir_module()
        return program(place, function, static, shared, own, **options)

    monkeypatch.setattr(placement.Placement, "program", export)
    ji.compare_many(*family(name, np.random.default_rng(0)), over=["y"], tol=0.02)
    names = {function.__name__ for function, _ in texts}
    assert {"refit_batch", "_plan_bundles", "take_steps", "_sum_blocks"} < names
    assert not any("custom_call" in text or "callback" in text for text in texts.values())
