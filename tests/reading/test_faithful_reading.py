"""A program gives the result of its plain spelling, or is refused with the true cause."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_same, free_mean, normal_mean, standard, zero
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import ProjectedNormalReparam
from oracles import assert_evidence
from scipy import interpolate, special, stats

import jaxintegral as ji
from jaxintegral._evidence import loop
from jaxintegral._problem.problem import read_probes
from jaxintegral._staging import versions

Y = np.array([0.9, 1.4, 0.3, 1.1])
X = np.linspace(1.0, 4.0, 8)
LINE = {"x": X, "y": np.random.default_rng(0).normal(X)}


def under(prior):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("w", prior), 1.0), obs=y)

    return ji.compare([model, standard], {"y": Y})


def test_a_mixture_has_the_support_of_all_its_components():
    halves = 0.1, 3.0
    parts = [dist.Uniform(-half, half) for half in halves]
    prior = dist.MixtureGeneral(dist.Categorical(jnp.array([0.5, 0.5])), parts)
    grid = (np.arange(2000) + 0.5) / 1000 - 1
    fits = [stats.norm.pdf(Y[:, None], half * grid).prod(axis=0).mean() for half in halves]
    assert_evidence(under(prior), "model", np.log(np.mean(fits)))


def test_a_prior_with_an_atom_is_refused():
    with pytest.raises(ji.ModelError, match=r"'w'.*one value a probability"):
        under(dist.HurdleGamma(0.5, 2.0, 2.0))


def compare_means(mean, plain):
    def model(y, x, mean):
        numpyro.sample("y", dist.Normal(mean(numpyro.sample("b", dist.Normal()), x)), obs=y)

    models = {"odd": functools.partial(model, mean=mean)}
    result = ji.compare(models | {"plain": functools.partial(model, mean=plain)}, LINE)
    assert abs(result.log_bayes_factor("odd", "plain")) < 4 * np.hypot(*result.mcse)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("mean", "plain"),
    [
        (
            lambda b, x: b * jnp.asarray(x).at[4:].apply(jnp.log),
            lambda b, x: b * np.append(x[:4], np.log(x[4:])),
        ),
        (lambda b, x: b * x + jnp.max(jnp.zeros(0), initial=0.0), lambda b, x: b * x),
        (lambda b, x: b * x + jnp.max(b * x[:0], initial=0.0), lambda b, x: b * x),
    ],
    ids=["apply to data", "empty constant", "empty of a site"],
)
def test_an_odd_spelling_equals_the_plain_one(mean, plain):
    compare_means(mean, plain)


def test_an_operation_without_a_derivative_is_refused_and_the_remedy_works():
    def by_where(b, x):
        return jnp.where(np.arange(8) < 4, b * x, jnp.tanh(b * x))

    def by_a_loop(b, x):
        return jax.lax.while_loop(lambda value: value > 1, lambda value: value / 2, b) * x

    for mean in (lambda b, x: (b * x).at[4:].apply(jnp.tanh), by_a_loop):
        with pytest.raises(ji.ModelError, match=r"cannot differentiate.*jnp.where"):
            compare_means(mean, by_where)
    compare_means(lambda b, x: (b * x).at[4:].set(jnp.tanh(b * x[4:])), by_where)


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="this JAX has no mutable arrays")
def test_writes_to_a_reference_are_refused():
    def accumulated(b, x):
        total = jax.new_ref(jnp.zeros(8))
        total[...] += b * x
        return total[...]

    with pytest.raises(ji.ModelError, match="new_ref"):
        compare_means(accumulated, lambda b, x: b * x)


def test_a_program_that_changes_between_runs_is_caught_by_numpyros_own_density():
    runs = itertools.count()
    with pytest.raises(ji.ModelError, match=r"could not be read faithfully.*NumPyro gives"):
        compare_means(lambda b, x: b * x + next(runs), lambda b, x: b * x)


def test_the_callers_data_are_copied():
    def centring(y, x):
        x -= x.mean()
        mean = numpyro.sample("a", ji.Flat()) + numpyro.sample("b", ji.Flat()) * x
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    data = {name: values.copy() for name, values in LINE.items()}
    result = ji.compare([normal_mean, centring], data, tol=0.05)
    np.testing.assert_array_equal(data["x"], X)
    before = ji.rivals.table(result).log_bayes_factor("centring", "normal_mean")
    data["x"][:], data["y"][:] = 0.0, 1.0
    after = ji.rivals.table(result).log_bayes_factor("centring", "normal_mean")
    np.testing.assert_array_equal(after, before)


@pytest.mark.slow
def test_a_direction_is_refused_and_its_remedy_works():
    def direction(y):
        unit = numpyro.sample("unit", dist.ProjectedNormal(jnp.zeros(2)))
        numpyro.sample("y", dist.Normal(unit[0], 1.0), obs=y)

    with pytest.raises(ji.ModelError, match="ProjectedNormalReparam"):
        ji.compare([direction, standard], {"y": Y})
    mended = handlers.reparam(direction, {"unit": ProjectedNormalReparam()})
    result = ji.compare({"direction": mended, "standard": standard}, {"y": Y})
    cosines = np.cos(np.linspace(0, 2 * np.pi, 200, endpoint=False))
    expected = np.log(stats.norm.pdf(Y[:, None], cosines).prod(axis=0).mean())
    assert_evidence(result, "direction", expected)


def test_a_conditioned_program_keeps_its_default_priors():
    def generative():
        law = dist.Normal(numpyro.sample("mu", dist.Normal(0, 10)), 1.0)
        numpyro.sample("y", law.expand([4]))

    conditioned = handlers.condition(ji.default_priors(generative), {"y": Y})
    result = ji.compare({"standard": standard, "free_mean": conditioned}, {"y": Y})
    assert_same(result, ji.compare([standard, free_mean], {"y": Y}, seed=1))


@pytest.mark.slow
def test_a_scope_around_centred_effects_changes_nothing():
    def grouped(y, g, prefix):
        with handlers.scope(prefix=prefix) if prefix else handlers.Messenger():
            law = dist.Normal(
                numpyro.sample("m", ji.Flat()), numpyro.sample("s", dist.HalfNormal())
            )
            means = numpyro.sample("means", law.expand([6]))
        numpyro.sample("y", dist.Normal(means[g], numpyro.sample("sigma", ji.LogFlat())), obs=y)

    g = np.arange(30) // 5
    data = {"g": g, "y": np.random.default_rng(0).normal(0.4 * g)}
    results = [
        ji.compare(
            {"pooled": normal_mean, "grouped": functools.partial(grouped, prefix=prefix)},
            data,
            tol=0.03,
            seed=seed,
        )
        for seed, prefix in enumerate(["part", None])
    ]
    assert_same(*results)


def local_level(y, noise=None):
    step = numpyro.sample("step", dist.HalfNormal())
    sigma = numpyro.sample("sigma", noise or dist.HalfNormal())

    def transition(level, value):
        level = numpyro.sample("level", dist.Normal(level, step))
        return level, numpyro.sample("y", dist.Normal(level, sigma), obs=value)

    scan(transition, numpyro.sample("start", dist.Normal()), y)


@pytest.mark.slow
def test_a_local_level_is_refused_when_trained_and_right_when_proper():
    y = np.cumsum(np.random.default_rng(0).normal(size=12))
    with pytest.raises(ji.ModelError, match=r"'level'.*proper"):
        ji.compare({"level": lambda y: local_level(y, ji.LogFlat()), "zero": zero}, {"y": y})
    result = ji.compare([local_level, standard], {"y": y}, tol=0.03)
    scales, times = np.arange(0.01, 4, 0.02), np.arange(1, 13)
    covariance = scales[:, None, None, None] ** 2 * np.minimum.outer(times, times)
    covariance = 1 + covariance + scales[:, None, None] ** 2 * np.eye(12)
    squares = np.linalg.solve(covariance, y[:, None])[..., 0] @ y
    fits = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    prior = 0.02 * stats.halfnorm.pdf(scales)
    assert_evidence(result, "local_level", special.logsumexp(fits, b=np.outer(prior, prior)))


@pytest.mark.slow
@pytest.mark.parametrize("knots", [10, 15])
def test_a_spline_basis_whose_rows_are_often_nearly_singular(knots):
    def curve(y, basis):
        mean = basis @ numpyro.sample("w", dist.Normal(0, 10).expand([basis.shape[1]]))
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("s", dist.HalfNormal())), obs=y)

    x = np.linspace(0, 1, 100)
    places = np.r_[0, 0, 0, np.linspace(0, 1, knots), 1, 1, 1]
    data = {"basis": interpolate.BSpline.design_matrix(x, places, 3).toarray()}
    data["y"] = np.random.default_rng(0).normal(np.sin(9 * x), 0.3)
    models = {"curve": ji.default_priors(curve), "level": normal_mean}
    results = [ji.compare(models, data, tol=0.05, seed=seed) for seed in (0, 1)]
    assert_same(*results)
    assert results[0].log_bayes_factor("curve", "level") > 30


@pytest.mark.quick
@pytest.mark.parametrize(
    "law",
    [
        lambda eta: dist.SoftLaplace(eta, 1.0),
        lambda eta: dist.HalfNormal(jnp.exp(eta)),
        lambda eta: dist.TruncatedNormal(eta, 1.0, low=eta - 9.0),
        lambda eta: dist.OrderedLogistic(eta, jnp.array([-1.0, 1.0])),
    ],
    ids=["SoftLaplace", "HalfNormal", "TruncatedNormal", "OrderedLogistic"],
)
def test_laws_with_samplers_of_their_own_are_read(law):
    def model(y, x):
        eta = numpyro.sample("a", ji.Flat()) + numpyro.sample("b", ji.Flat()) * x
        numpyro.sample("y", law(eta), obs=y)

    y, point = np.array([1, 2, 1, 1, 2, 2, 1, 2]), np.array([0.3, 0.2])
    with jax.enable_x64(True):
        read = read_probes({"model": model}, {"y": y, "x": X})[0][0].model
        found = read.functions.row_log_likelihood(read.constants | {"y": read.y}, point)
        np.testing.assert_allclose(found, law(0.3 + 0.2 * X).log_prob(y), rtol=1e-9)


@pytest.mark.parametrize("fault", [KeyError("num_consts"), ValueError("too many values")])
def test_a_jax_newer_than_any_tested_is_named_when_reading_fails(fault, monkeypatch):
    def broken(*arguments, **keywords):
        raise fault

    monkeypatch.setattr(versions, "NEWEST_TESTED", (0, 1, 0))
    monkeypatch.setattr(jax, "make_jaxpr", broken)
    with pytest.raises(ji.ModelError, match=r"newer than any.*install 'jax<=0.1.0'"):
        compare_means(lambda b, x: b * x, lambda b, x: b + x)


def test_a_jax_newer_than_any_tested_is_not_blamed_for_a_bad_argument(monkeypatch):
    monkeypatch.setattr(versions, "NEWEST_TESTED", (0, 1, 0))
    with pytest.raises(ValueError, match=r"^constrain=.* excludes most of the data\.$"):
        ji.compare([zero, free_mean], {"y": Y}, constrain=(5.0, 9.0))


def test_a_jax_newer_than_any_tested_is_not_blamed_for_a_warning(monkeypatch):
    def noisy(y):
        warnings.warn("an old spelling", FutureWarning, stacklevel=1)
        free_mean(y)

    monkeypatch.setattr(versions, "NEWEST_TESTED", (0, 1, 0))
    monkeypatch.setattr(loop, "LONG_RUN", 1e-9)
    with warnings.catch_warnings(action="error"):
        with pytest.raises(UserWarning, match="will take about"):
            ji.compare([zero, free_mean], {"y": Y}, tol=1e-4)
        with pytest.raises((FutureWarning, ji.ModelError), match="an old spelling") as caught:
            ji.compare([zero, noisy], {"y": Y})
    assert "newer than any" not in str(caught.value)
