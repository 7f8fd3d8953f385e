"""A result that is absurd fails or is refused, and a warning reaches everyone who reads it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from numpyro import sample

import jaxintegral as ji
from jaxintegral._defaults.replacing import describe
from jaxintegral._evidence.safety import checked
from jaxintegral._results.report import as_factor, with_interval
from jaxintegral._staging.compiling import default_platform

COARSE = jnp.asarray(1e6 + np.linspace(0, 1, 12), jnp.float32)
Y = np.random.default_rng(0).normal(size=12)


def level(y):
    sample("y", dist.Normal(sample("a", ji.Flat()), 1.0), obs=y)


def coarse(y):
    sample("y", dist.Normal(sample("a", ji.Flat()) + (COARSE - 1e6), 1.0), obs=y)


def test_a_warning_reaches_the_caller_the_printout_a_batch_and_the_file(tmp_path):
    with pytest.warns(ji.AccuracyWarning, match="32 bits") as caught:
        result = ji.compare([level, coarse], {"y": Y}, tol=0.1)
    result.save(tmp_path / "result.zip", top=0)
    for each in (result, ji.load(tmp_path / "result.zip")):
        assert len(caught) == len(each.warnings) == 1 and "32 bits" in each.warnings[0]
        assert repr(each).startswith("Do not trust this result.\nWarning: Model 'coarse' reads")
        assert "Jeffreys' scale" not in " ".join(repr(each).split())
    with pytest.warns(ji.AccuracyWarning, match="32 bits"):
        many = ji.compare_many([level, coarse], {"y": [Y, -Y]}, over=["y"], tol=0.1)
    assert len(many.doubts) == 2


def test_saving_in_threads_leaves_the_filters_of_warnings_alone(tmp_path):
    result, state = ji.ttest(Y, tol=0.1), (list(warnings.filters), warnings._showwarnmsg_impl)
    start = threading.Barrier(4)

    def save(number):
        start.wait()
        result.save(tmp_path / f"{number}.zip", num_draws=200)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(4)))
    assert (warnings.filters, warnings._showwarnmsg_impl) == state


def test_an_evidence_above_the_largest_likelihood_fails():
    frame = {"y": np.arange(12) % 3 == 0, "x": Y}
    engine = ji.compare_formulas(["y ~ 1", "y ~ x"], frame, family="binomial", tol=0.1)._engine
    first, second = engine.outcome.estimates
    inflated = replace(engine.outcome, estimates=[first, replace(second, log_evidence=0.0)])
    outcome = checked(engine.problem, inflated)
    assert outcome.estimates[0] == first and np.isnan(outcome.estimates[1].log_evidence)
    assert "above its largest log likelihood" in outcome.doubts[0][1]


@pytest.mark.slow
def test_a_group_of_zeros_under_zero_inflation_fails():
    y = np.append(np.random.default_rng(0).poisson(3.0, 40), np.zeros(20))
    frame = {"y": y, "g": np.repeat(list("abc"), 20), "merged": np.repeat(list("abb"), 20)}
    options = {"family": "zero_inflated_poisson", "tol": 0.1}
    with pytest.warns(ji.AccuracyWarning, match="end of floating point.*merge that group"):
        result = ji.compare_formulas(["y ~ 1", "y ~ g"], frame, **options)
    assert np.isnan(result.log_evidence["y ~ g"]) and "y ~ g" not in result.compact_sets
    assert not ji.compare_formulas(["y ~ 1", "y ~ merged"], frame, **options).warnings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_counts_in_three_wards(seed):
    ward, night = np.repeat(np.arange(3), 16), np.arange(48) % 2
    rates = np.exp(1.8 + 0.6 * night + np.array([-0.8, 0.1, 0.7])[ward])
    frame = {"y": np.random.default_rng(seed).poisson(rates), "shift": night, "ward": ward}
    result = ji.select_variables("y ~ shift + (1 | ward)", frame, family="poisson")
    assert result.inclusion["shift"] > 0.9


def rasch(y, group, differs, scale):
    with numpyro.plate("people", 24, dim=-2):
        ability = sample("z", dist.Normal(0.0, scale))
    if differs:
        ability = ability + sample("delta", dist.Normal(0.0, 5.0)) * group[:, None]
    with numpyro.plate("items", 12, dim=-1):
        difficulty = sample("difficulty", dist.Normal(0.0, 3.0))
    sample("y", dist.Bernoulli(logits=ability - difficulty), obs=y)


def rasch_models(scale=1.0, **wishes):
    return {
        name: ji.default_priors(lambda y, group, k=k: rasch(y, group, k, scale), **wishes)
        for k, name in enumerate(["same", "differ"])
    }


def rasch_data():
    generator, group = np.random.default_rng(0), np.arange(24) % 2
    logits = (2.0 * group + generator.normal(size=24))[:, None] - np.linspace(-0.5, 2.5, 12)
    return {"y": 1 * (generator.logistic(logits) > 0), "group": group}


@pytest.mark.slow
def test_abilities_stay_effects_under_default_priors():
    result = ji.compare(rasch_models(), rasch_data(), tol=0.1)
    assert result.bayes_factor("differ", "same") > 20
    assert all("left 'z' as written" in note for note in result.notes if "default_priors" in note)


@pytest.mark.slow
def test_default_priors_never_make_two_models_one():
    with pytest.raises(ji.ModelError, match=r"become one model.*`keep`"):
        ji.compare(rasch_models(1.5), rasch_data())
    kept = ji.compare(rasch_models(1.5, keep=["z"]), rasch_data(), tol=0.1)
    assert kept.bayes_factor("differ", "same") > 5


@pytest.mark.slow
def test_a_peak_in_noise_is_not_decisive():
    def curve(y, x, peak):
        mean = sample("a", dist.Normal(0.0, 5.0))
        if peak:
            height, place = sample("h", dist.Normal(0.0, 5.0)), sample("c", dist.Uniform(0, 10))
            mean = mean + height * jnp.exp(-((x - place) ** 2) / 0.5)
        sample("y", dist.Normal(mean, sample("s", dist.HalfNormal(2.0))), obs=y)

    written = {k: lambda y, x, k=k: curve(y, x, k == "peak") for k in ("flat", "peak")}
    data = {"y": np.random.default_rng(0).normal(size=40), "x": np.linspace(0, 10, 40)}
    result = ji.compare({k: ji.default_priors(m) for k, m in written.items()}, data, tol=0.05)
    usual = ji.compare(written, data, tol=0.05).log_bayes_factor("peak", "flat")
    assert abs(result.log_bayes_factor("peak", "flat") - usual) < np.log(3)
    assert "left 'h', 'c' as written" in " ".join(result.notes)


def test_a_fit_of_the_redundant_program_raises_no_false_alarm():
    i, j = np.arange(24) % 3, np.arange(24) % 2

    def additive(y):
        a, b = (sample(k, dist.Normal(0, 10).expand([n])) for k, n in {"a": 3, "b": 2}.items())
        sample("y", dist.Normal(a[i] + b[j], sample("s", dist.HalfNormal(1))), obs=y)

    # Under the written priors a and b share the level of 20 between them.
    generator = np.random.default_rng(0)
    fit = {"a": generator.normal(8, 4, (200, 3)), "s": np.full(200, 1.0)}
    models = {"level": level, "additive": ji.default_priors(additive)}
    data = {"y": generator.normal(20.0, 1.0, 24)}
    assert not ji.compare(models, data, fits={"additive": fit}, tol=0.1).warnings


def test_draws_that_arviz_has_extracted_are_a_fit():
    def model(y):
        sample("y", dist.Normal(sample("m", dist.Normal().expand([2])), 1.0), obs=y)

    draws = np.random.default_rng(0).normal(0.0, 0.7, (2, 100, 2))
    chains = xarray.Dataset({"m": (("chain", "draw", "m_dim_0"), draws)})
    extracted = chains.stack(sample=("chain", "draw"))  # as `az.extract` does
    for fit in (extracted, extracted["m"]):
        assert not ji.evidence(model, {"y": np.zeros(2)}, fit=fit).warnings


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((1003.5, 1002.4, 1004.7), "1003.5 (1002.4 to 1004.7)"),
        ((1.234, -0.1234, 2.346), "1.23 (-0.123 to 2.35)"),
        ((5200.0, 1100.0, 9300.0), "5200 (1100 to 9300)"),
    ],
)
def test_an_interval_is_printed_with_the_digits_that_it_needs(figures, text):
    assert with_interval(*figures) == text


def test_a_factor_is_never_printed_at_length():
    assert as_factor(-9e299) == "exp(-9e+299)"


def test_the_remedy_for_a_vague_prior_is_never_a_wrapper_that_is_there_already():
    x = np.linspace(-1.0, 1.0, 12)

    def level(y):
        sample("y", dist.Normal(sample("a", ji.Flat()), 1.0), obs=y)

    def line(width, y):
        mean = sample("a", ji.Flat()) + sample("b", dist.Normal(0.0, width)) * x
        sample("y", dist.Normal(mean, 1.0), obs=y)

    def compared(width):
        kept = ji.default_priors(lambda y: line(width, y), keep=["b"])
        return ji.compare({"level": level, "line": kept}, {"y": Y}, tol=0.1)

    with pytest.warns(ji.AccuracyWarning, match=r"rows \d\.?\d*e\+\d+ times as widely.*Narrow it"):
        vague = compared(1e5)
    assert "wrap" not in " ".join(vague.warnings)
    assert not compared(1.0).warnings


def test_a_message_lists_few_of_many_elements():
    fixed = tuple(f"b[{number}]" for number in range(1000))
    choice = SimpleNamespace(
        replaces=True,
        coefficients=("b",),
        scales=(),
        log_scales=(),
        kept=(),
        discrete=False,
        fixed=fixed,
    )
    assert len(describe("m", choice)) < 400


def test_the_guard_against_deadlock_asks_the_chosen_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert default_platform() == "gpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert default_platform() == "cpu"


@pytest.mark.slow
def test_a_clear_order_of_two_gamma_means_beside_a_covariate_gets_a_factor_of_two():
    generator, second = np.random.default_rng(0), np.arange(60) % 2
    x = generator.normal(size=60)
    y = generator.gamma(5.0, np.exp(0.8 * second + 0.3 * x) / 5.0)
    frame = {"y": y, "x": x, "g": np.array(["a", "b"])[second]}
    result = ji.hypotheses("y ~ g + x", frame, ["a < b"], family="gamma", tol=0.05)
    gap = result.log_bayes_factor("a < b", "unconstrained") - np.log(2)
    assert abs(gap) < 4 * np.hypot(*result.mcse)
