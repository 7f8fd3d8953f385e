"""What cannot be compared is refused, with the cause, before the chain is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import exponential_mean, location_scale, normal_mean, poisson, zero
from numpyro import handlers, sample
from numpyro.distributions import constraints
from scipy import stats
from stages import family_of

import jaxintegral as ji
from jaxintegral._effects.reading import read_model

Y = np.random.default_rng(3).normal(size=10)
COUNTS = np.array([0, 3, 1, 2, 5, 0, 1, 1, 4, 2])
G = np.arange(10) % 2


@pytest.fixture(autouse=True)
def no_chain(monkeypatch):
    def reached(*arguments):
        raise AssertionError("The comparison was accepted.")

    monkeypatch.setattr("jaxintegral._compare.estimate", reached)


def mu(*shape):
    return sample("mu", ji.Flat().expand(shape))


def observe(mean, y, **keywords):
    sample("y", dist.Normal(mean, sample("sigma", ji.LogFlat())), obs=y, **keywords)


def within(handler):
    def program(y):
        mean = mu()
        with handler():
            sample("y", dist.Normal(mean, 1.0), obs=y)

    return program


def with_factor(term):
    def program(y):
        mean = mu()
        numpyro.factor("extra", term(mean, y))
        observe(mean, y)

    return program


def uniform(y):
    sample("y", dist.Uniform(sample("a", ji.Flat(high=-9)), sample("b", ji.Flat(low=9))), obs=y)


def varying_scale(y):
    b = sample("b", ji.Flat().expand([2]))
    sample("y", dist.Normal(0.0, jnp.exp(b[0] + b[1] * np.arange(10))), obs=y)


def host_callback(y):
    shape = jax.ShapeDtypeStruct((), jnp.float64)
    observe(jax.pure_callback(np.sin, shape, mu()), y)


LATER = "own or later responses"
PROGRAMS = {
    "not a function": (3, "must be a function"),
    "nothing observed": (lambda y: mu(), "no observed site"),
    "response misnamed": (lambda z=None: observe(mu(), z), "no observed site"),
    "only a factor": (lambda y: numpyro.factor("l", -jnp.sum((y - mu()) ** 2)), "`factor`"),
    "factor of the response": (with_factor(lambda m, y: -jnp.sum((y - m) ** 2)), "'extra'"),
    "factor of a statistic": (with_factor(lambda m, y: m * y.mean()), "'extra'"),
    "factor of a closed-over response": (with_factor(lambda m, y: m * jnp.sum(Y * m)), "'extra'"),
    "lead": (lambda y: observe(mu() * y[1:], y[:-1]), LATER),
    "lag that wraps round": (lambda y: observe(mu() * jnp.roll(y, 3), jnp.asarray(y)), LATER),
    "closed-over lead": (lambda: observe(mu() * Y[1:], Y[:-1]), LATER),
    "running mean": (lambda y: observe(mu() * np.cumsum(y), y), LATER),
    "plug-in scale": (lambda y: sample("y", dist.Normal(mu(), y.std()), obs=y), "computed from"),
    "shares of a whole": (
        lambda y: sample("y", dist.Dirichlet(np.ones(10)), obs=y**2 / np.sum(y**2)), "ties several"
    ),
    "a transposed matrix": (lambda y: observe(mu(2, 5), y.reshape(5, 2)), r"shape \(5, 2\)"),
    "wrong length": (lambda y: observe(mu(3), y), r"shape \(3,\)"),
    "discrete latent": (lambda y: observe(sample("k", dist.Bernoulli(0.5)), y), "'k'.*discrete"),
    "point mass": (lambda y: observe(sample("m", dist.Delta(1.0)), y), "Use the value"),
    "mask handler": (within(lambda: handlers.mask(mask=G > 0)), "mask"),
    "masked law": (lambda y: sample("y", dist.Normal(mu()).mask(G > 0), obs=y), "mask"),
    "obs_mask": (lambda y: observe(mu(), y, obs_mask=G > 0), "mask"),
    "masked prior": (lambda y: observe(sample("m", dist.Normal().mask(G > 0)), y), "mask"),
    "scale handler": (within(lambda: handlers.scale(scale=2.0)), "scale"),
    "subsampling": (within(lambda: numpyro.plate("rows", 20, subsample_size=10)), "subsampl"),
    "a class as the prior": (lambda y: observe(sample("m", ji.Flat), y), "must be called"),
    "param": (lambda y: observe(numpyro.param("m", 0.0), y), "no prior"),
    "repeated name": (lambda y: observe(mu() + mu(), y), "two sites"),
    "observed improper": (handlers.condition(normal_mean, {"mu": 0.0}), "substitute"),
    "response moves": (lambda y: observe(0.0, y - mu()), "computed from a parameter"),
    "support moves": (lambda y: observe(sample("b", ji.Flat(low=mu())), y), "another site"),
    "Python branch": (lambda y: observe(1.0 if mu() > 0 else 0.0, y), "control flow"),
    "own error": (lambda y: {}["absent"], "KeyError"),
    "callback": (host_callback, "callback"),
    "reversed bounds": (lambda y: normal_mean(y, 1.0, 0.0), "low < high"),
    "other values": (lambda y: observe(0.0, y + G), "different values in rows 1, 3"),
    "fewer rows": (lambda y: observe(0.0, y[1:]), "10 and 9 rows|9 and 10 rows"),
    "collinear": (lambda y: observe(mu(2).sum(), y), r"mu\[0\], mu\[1\] apart"),
    "a code beyond the end": (lambda y: observe(mu(2)[np.arange(10) % 3], y), "code 2 .* of 2"),
    "codes from 1": (lambda y: observe(mu(2)[jnp.asarray(G) + 1], y), "Codes start at 0"),
    "a code for missing": (lambda y: observe(mu(2)[np.arange(10) % 3 - 1], y), "codes -1 and 1"),
    "a second code beyond": (lambda y: observe(mu(2, 2)[G, np.arange(10) % 3], y), "code 2 "),
    "an index beyond the end": (lambda y: observe((b := mu(2))[0] + b[2] * G, y), "index 2 is"),
    "empty group": (lambda y: observe(mu(3)[G], y), r"depends directly on mu\[2\]"),
    "unknown ends": (uniform, "support of the response moves"),
    "varying scale": (varying_scale, "scale varies"),
    "scale on the whole line": (
        lambda y: sample("y", dist.Normal(0.0, sample("s", ji.Flat())), obs=y), "not valid"
    ),
    "second scale on the whole line": (
        lambda y: sample("y", dist.Normal(mu(), sample("s", ji.Flat())), obs=y), "not valid"
    ),
    "closed-over gap": (lambda y: observe(mu() * np.where(G, np.nan, 1), y), "missing"),
    "jeffreys with nothing flat": (ji.jeffreys(zero), "no flat site"),
}  # fmt: skip


@pytest.mark.parametrize("fault", PROGRAMS)
def test_faulty_programs(fault):
    program, cause = PROGRAMS[fault]
    with pytest.raises(ji.ModelError, match=cause) as raised:
        ji.compare({"faulty": program, "zero": zero}, {"y": Y})
    assert "'faulty'" in str(raised.value)


def with_value(value, y=Y):
    return np.where(np.arange(10) == 4, value, y)


def line(y, x):
    observe(mu() * x, y)


def binomial(y):
    sample("y", dist.Binomial(4, sample("p", ji.Flat(0, 1))), obs=y)


def cauchy(y):
    location_scale(y, dist.Cauchy)


DATA = {
    "not a mapping": (normal_mean, Y, "must map"),
    "absent entry": (line, {"y": Y}, "argument 'x'"),
    "NaN": (normal_mean, {"y": with_value(np.nan)}, "'y'.*row 4"),
    "infinity": (normal_mean, {"y": with_value(np.inf)}, "row 4"),
    "None": (normal_mean, {"y": [1.0, None, 2.0]}, "row 1"),
    "pandas NA": (poisson, pd.DataFrame({"y": [1, pd.NA, 2]}, dtype="Int64"), "row 1"),
    "masked array": (normal_mean, {"y": np.ma.masked_array(Y, np.arange(10) == 4)}, "row 4"),
    "NaN covariate": (line, {"y": Y, "x": with_value(np.nan)}, "'x'.*row 4"),
    "NaN in a frame": (
        lambda y, x: observe(x @ mu(1), y), {"y": Y, "x": pd.DataFrame(with_value(np.nan))}, "row 4"
    ),
    "empty": (normal_mean, {"y": []}, "empty"),
    "empty under a plate": (lambda y: numpyro.plate("rows", len(y)), {"y": []}, "empty"),
    "text": (normal_mean, {"y": ["1.5", "n/a"]}, "text.*n/a"),
    "negative lifetime": (exponential_mean, {"y": with_value(-1.0, Y**2)}, "support.*row 4"),
    "zero under a lognormal": (
        lambda y: location_scale(y, dist.LogNormal), {"y": with_value(0.0, Y**2)}, "support.*row 4"
    ),
    "fractional count": (poisson, {"y": with_value(1.5, COUNTS)}, "support.*row 4"),
    "negative count": (poisson, {"y": with_value(-1, COUNTS)}, "support.*row 4"),
    "more successes than trials": (binomial, {"y": COUNTS}, "support.*row 4"),
    "constant": (normal_mean, {"y": np.full(10, 0.1)}, "improper.*constant"),
    "exact line": (line, {"y": 0.3 * Y, "x": Y}, "improper.*exactly"),
    "one row": (normal_mean, {"y": [1.0]}, "improper.*too few"),
    "all zero": (exponential_mean, {"y": np.zeros(10)}, "improper"),
    "mostly tied": (cauchy, {"y": np.maximum(Y, np.sort(Y)[6])}, "improper.*7 of the 10"),
}  # fmt: skip


@pytest.mark.parametrize("fault", DATA)
def test_faulty_data(fault):
    program, data, cause = DATA[fault]
    with pytest.raises(ji.DataError, match=cause):
        ji.compare({"first": program, "second": program}, data)


def test_discrete_against_continuous():
    with pytest.raises(ji.ModelError, match="discrete and the other continuous"):
        ji.compare([poisson, zero], {"y": COUNTS})


@pytest.mark.parametrize(
    ("law", "prior"),
    [
        (dist.Poisson, ji.LogFlat()),
        (lambda eta: dist.Poisson(jnp.exp(eta)), ji.Flat()),
        (lambda eta: dist.Bernoulli(logits=eta), ji.Flat()),
        (dist.Bernoulli, ji.Improper(constraints.unit_interval, lambda p: -jnp.log(p * (1 - p)))),
    ],
)
def test_priors_that_an_extreme_count_leaves_improper(law, prior):
    def program(y):
        sample("y", law(sample("site", prior)), obs=y)

    with pytest.raises(ji.ModelError, match=r"training posterior of site is improper.*jeffreys"):
        ji.compare([program, poisson], {"y": G})


@pytest.mark.parametrize(
    ("models", "cause"),
    [
        ({}, "at least two"),
        ([zero], "at least two"),
        (zero, "at least two"),
        ([zero, zero], "named 'zero'"),
        ("zero", "must map names"),
    ],
)
def test_faulty_sets_of_models(models, cause):
    with pytest.raises(ji.ModelError, match=cause):
        ji.compare(models, {"y": Y})


OPTIONS = {
    "seed": [1.5, "1", None, np.zeros(2)],
    "alpha": [0, 1, np.nan, "0.05"],
    "tol": [0, -1, np.inf, None],
    "num_draws": [0, 2.5, True],
    "max_draws": [1, "many"],
    "estimator": ["exact", None],
    "copies": ["never", True],
    "progress": ["yes", np.ones(2)],
    "constrain": [(1, 0), (0, np.inf), 3, "yes"],
    "devices": [0, 10**6, [], "cpu"],
    "sampler": ["gibbs", 3, {"zero": "gibbs"}, {"absent": "nuts"}],
    "prior_probs": [[1], [1, -1], [0, 0], [1, np.nan], {"zero": 1}, {"absent": 1}, "equal"],
    "compact_sets": [
        (0, 1),
        {"zero": (0, 1)},
        {"absent": {}},
        {"zero": {"absent": (0, 1)}},
        {"zero": {"sigma": (2, 1)}},
        {"zero": {"sigma": (0, 1)}},
    ],
}


@pytest.mark.parametrize(("name", "value"), [(k, v) for k in OPTIONS for v in OPTIONS[k]])
def test_faulty_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        ji.compare([zero, normal_mean], {"y": Y}, **{name: value})


def test_a_factor_that_reads_other_data_is_refused():
    def censored(y, limits):
        rate = numpyro.sample("rate", ji.LogFlat())
        numpyro.factor("survived", jnp.sum(-rate * limits))
        numpyro.sample("y", dist.Exponential(rate), obs=y)

    data = {"y": Y**2, "limits": np.array([3.0, 4.0, 4.5])}
    with jax.enable_x64(True), pytest.raises(ji.ModelError, match=r"'survived' reads.*'limits'"):
        read_model("censored", censored, data)


THREE = np.arange(10) % 3


@pytest.mark.quick
@pytest.mark.parametrize(
    "mean",
    [
        lambda mu: mu[G - 1],
        lambda mu: mu[-1] + mu[0] * G,
        lambda mu: jnp.where(THREE < 2, mu[THREE], 0.0),
        lambda mu: mu[THREE - 1] * (THREE > 0),
        lambda mu: jnp.append(mu, 0.0)[THREE - 1],
        lambda mu: mu.at[THREE].get(mode="clip"),
        lambda mu: mu[jnp.argsort(mu)][G],
    ],
)
def test_deliberate_and_masked_indices_are_accepted(mean):
    with jax.enable_x64(True):
        assert read_model("m", lambda y: observe(mean(mu(2)), y), {"y": Y}).size == 3


@pytest.mark.quick
@pytest.mark.parametrize("codes", [THREE, THREE - 1])
def test_stray_codes_are_refused_under_an_unnamed_law(codes):
    def program(y):
        sample("y", dist.SoftLaplace(mu(2)[codes], 1.0), obs=y)

    with jax.enable_x64(True), pytest.raises(ji.ModelError, match="the code"):
        read_model("m", program, {"y": Y})


def test_censoring_by_a_factor_is_shown_the_spelling_that_works():
    def by_factor(t, censored):
        rate = sample("rate", ji.LogFlat())
        numpyro.factor("survived", -rate * t[censored].sum())
        sample("t", dist.Exponential(rate), obs=t[~censored])

    def as_shown(t, censored):
        law = dist.Exponential(sample("rate", ji.LogFlat()))
        sample("t", dist.RightCensoredDistribution(law, censored), obs=t)

    data = {"t": Y**2, "censored": G > 0}
    with pytest.raises(ji.ModelError, match=r"RightCensoredDistribution\(law, censored\), obs=t"):
        ji.compare([by_factor, as_shown], data)
    family = family_of(as_shown, data)
    median = family.axes.declared(family.quantiles(np.array([0.5])))
    np.testing.assert_allclose(median, stats.gamma(5, scale=1 / np.sum(Y**2)).median(), rtol=0.01)
