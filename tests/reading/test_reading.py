"""A program means what it means in NumPyro, however it is spelled and whatever holds its data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.util import log_density
from scipy import stats
from stages import family_of, probe_of, setting_of

import jaxintegral as ji
from jaxintegral._inputs.frames import as_days
from jaxintegral._inputs.options import named_models

RANDOM = np.random.default_rng(8)
G = np.array([0, 1, 2, 0, 1, 2, 0, 0, 1, 2, 0, 1])
X = RANDOM.normal(size=12)
Y = G + 0.5 * X + RANDOM.normal(size=12)
LEVELS = np.array([0.1, 0.9])


def flat(name, *shape):
    return numpyro.sample(name, ji.Flat().expand(shape))


def observe(mean, y):
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)


def assert_least_squares(program, data, design, y=Y):
    """The coefficients, which are declared first, have the Student posterior of this design."""
    family = family_of(program, data)
    fit, (squares,), rank, _ = np.linalg.lstsq(design, y, rcond=1e-30)
    spread = np.sqrt(squares / (len(y) - rank) * np.diag(np.linalg.inv(design.T @ design)))
    expected = fit + spread * stats.t(len(y) - rank).ppf(LEVELS)[:, None]
    found = family.axes.declared(family.quantiles(LEVELS))
    np.testing.assert_allclose(found[:, :rank], expected, rtol=1e-5)
    assert family.model.y.size == len(y)
    assert probe_of(program, data).classes.first.size == len(np.unique(design, axis=0))


def plates(y, g):
    with numpyro.plate("groups", len(np.unique(g))):
        mu = numpyro.sample("mu", ji.Flat())
    sigma = numpyro.sample("sigma", ji.LogFlat())
    with numpyro.plate("rows", len(y)) as rows:
        numpyro.sample("y", dist.Normal(mu[g[rows]], sigma), obs=y[rows])


def plate_of_traced_size(y, g):
    with numpyro.plate("groups", jnp.max(g) + 1):
        mu = numpyro.sample("mu", ji.Flat())
    observe(mu[g], y)


def one_site_for_each_group(y, g):
    mu, sigma = flat("mu", 3), numpyro.sample("sigma", ji.LogFlat())
    for k in range(3):
        numpyro.sample(f"y{k}", dist.Normal(mu[k], sigma), obs=y[g == k])


def one_site_for_each_row(y, g):
    mu, sigma = flat("mu", 3), numpyro.sample("sigma", ji.LogFlat())
    for row, (value, k) in enumerate(zip(y, g, strict=True)):
        numpyro.sample(f"y{row}", dist.Normal(mu[k], sigma), obs=value)


def as_one_event(y, g):
    mu = numpyro.sample("mu", ji.Flat().expand([3]).to_event(1))
    sigma = numpyro.sample("sigma", ji.LogFlat())
    numpyro.sample("y", dist.Normal(mu[g], sigma).to_event(1), obs=y)


def conditioned(y, g):
    with handlers.condition(data={"y": y}):
        observe(flat("mu", 3)[g], None)


GROUP_MEANS = {
    "plates": plates,
    "traced plate size": plate_of_traced_size,
    "site for each group": one_site_for_each_group,
    "site for each row": one_site_for_each_row,
    "one event": as_one_event,
    "condition": conditioned,
    "jnp.unique": lambda y, g: observe(flat("mu", len(jnp.unique(g)))[g], y),
    "traced shape": lambda y, g: observe(flat("mu", 3) @ jnp.eye(jnp.max(g) + 1)[g].T, y),
    "one hot": lambda y, g: observe(jax.nn.one_hot(g, 3) @ flat("mu", 3), y),
    "scalars": lambda y, g: observe(jnp.stack([flat(f"mu{k}") for k in range(3)])[g], y),
    "select": lambda y, g: observe(jnp.select([g == k for k in range(3)], flat("mu", 3)), y),
    "vmap": lambda y, g: observe(jax.vmap(flat("mu", 3).take)(g), jnp.asarray(y)),
    "matrix site": lambda y, g: observe(flat("mu", 3, 1)[g, 0], y),
    "sample_shape": lambda y, g: observe(numpyro.sample("mu", ji.Flat(), sample_shape=(3,))[g], y),
    "ImproperUniform": lambda y, g: observe(
        numpyro.sample("mu", dist.ImproperUniform(constraints.real_vector, (), (3,)))[g], y
    ),
    "mask": lambda y, g: observe(numpyro.sample("mu", dist.Normal().expand([3]).mask(False))[g], y),
    "deterministic": lambda y, g: observe(numpyro.deterministic("mean", flat("mu", 3)[g]), y),
    "JAX's own methods": lambda y, g: observe(flat("mu", 3)[g.at[0].set(0)], y),
    "closed over": lambda: observe(flat("mu", 3)[G], Y),
    "keywords": lambda **data: observe(flat("mu", 3)[data["g"]], data["y"]),
    "defaults": lambda g, y=None, count=3: observe(flat("mu", count)[g], y),
    "partial": functools.partial(lambda count, y, g: observe(flat("mu", count)[g], y), 3, g=G),
    "scope": handlers.scope(lambda y, g: observe(flat("mu", 3)[g], y), "inner"),
}


@pytest.mark.parametrize("spelling", GROUP_MEANS)
def test_spellings_of_group_means(spelling):
    assert_least_squares(GROUP_MEANS[spelling], {"y": Y, "g": G}, np.eye(3)[G])


def line(y, x):
    observe(flat("a") + flat("b") * x, y)


TABLE, DESIGN = np.column_stack([X, Y]), np.column_stack([np.ones(12), X])
HOLDERS = {
    "lists": {"x": X.tolist(), "y": tuple(Y)},
    "pandas": pd.DataFrame({"x": X, "y": Y, "unused": np.nan}, index=np.arange(12)[::-1]),
    "pandas from a matrix": pd.DataFrame(TABLE, columns=["x", "y"], copy=False),
    "nullable": pd.DataFrame({"x": X, "y": Y}).astype("Float64"),
    "polars": pl.DataFrame({"x": X, "y": Y}),
    "lazy polars": pl.LazyFrame({"x": X, "y": Y}),
    "arrow table": pa.table({"x": X, "y": Y, "unused": [None] * 12}),
    "arrow batch": pa.record_batch({"x": X, "y": Y}),
    "arrow arrays": {"x": pa.array(X), "y": pa.chunked_array([Y[:5], Y[5:]])},
    "records": np.rec.fromarrays([X, Y], names="x,y"),
    "columns of one matrix": {"x": TABLE[:, 0], "y": TABLE[:, 1]},
    "column vector": {"x": X, "y": Y[:, None]},
    "two column vectors": {"x": X[:, None], "y": Y[:, None]},
    "float32": {"x": jnp.asarray(X), "y": Y.astype(np.float32)},
    "objects": {"x": X.astype(object), "y": pd.Series(Y, dtype=object)},
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_holders_of_data(holder):
    assert_least_squares(line, HOLDERS[holder], DESIGN)


@pytest.mark.parametrize(
    ("program", "entry"),
    [
        (lambda d: line(d[:, 1], d[:, 0]), TABLE),
        (lambda d: line(jnp.asarray(d)[:, 1], d[:, 0]), TABLE),
        (lambda d: line(d["y"], d["x"]), {"x": X.tolist(), "y": Y}),
        (lambda d: line(d["y"].to_numpy(), d["x"].to_numpy()), HOLDERS["pandas from a matrix"]),
        (lambda d: observe(d @ flat("b", 2), Y), pd.DataFrame(DESIGN)),
        (lambda d: observe(d @ flat("b", 2), Y), pl.LazyFrame(DESIGN)),
        (lambda d: observe(d @ flat("b", 2), Y), pa.table(list(DESIGN.T), ["one", "x"])),
        (lambda d: observe(jnp.einsum("j,ij", flat("b", 2), d), Y), DESIGN),
    ],
)
def test_entries_that_hold_several_columns(program, entry):
    assert_least_squares(program, {"d": entry}, DESIGN)


DAYS = np.datetime64("2020-02-20") + np.arange(12) ** 2
DATES = {
    "numpy": DAYS,
    "objects": DAYS.tolist(),
    "pandas": pd.Series(DAYS),
    "time zone": pd.Series(DAYS).dt.tz_localize("UTC"),
    "polars": pl.Series(DAYS),
    "arrow": pa.array(DAYS),
    "durations": DAYS - np.datetime64("1970-01-01"),
}


@pytest.mark.parametrize("holder", DATES)
def test_dates_are_called_dates_and_the_remedy_works(holder):
    with pytest.raises(ji.DataError, match="'x' holds dates"):
        probe_of(line, {"y": Y, "x": DATES[holder]})

    def in_days(y, t):
        line(y, np.array((pd.Series(t) - t.min()) / pd.Timedelta(days=1), float))

    design = np.column_stack([np.ones(12), np.arange(12) ** 2])
    assert_least_squares(in_days, {"y": Y, "t": DATES[holder]}, design)
    assert as_days(DATES[holder]).tolist() == DAYS.astype(int).tolist()


def test_text_labels_reach_the_program():
    def program(y, label):
        names, codes = np.unique(label, return_inverse=True)
        observe(flat("mu", len(names))[codes], y)

    frame = pd.DataFrame({"y": Y, "label": pd.Categorical(np.array(list("abc"))[G])})
    assert_least_squares(program, frame, np.eye(3)[G])


def test_substitute_fixes_a_parameter():
    null = handlers.substitute(line, {"b": 0.0})
    assert_least_squares(null, {"y": Y, "x": X}, DESIGN[:, :1])


def test_trials_may_be_successes_plus_failures():
    def program(y, failures):
        numpyro.sample("y", dist.Binomial(y + failures, numpyro.sample("p", ji.Flat(0, 1))), obs=y)

    family = family_of(program, {"y": G, "failures": G[::-1] + 1})
    expected = stats.beta(G.sum() + 1, G.sum() + 13).ppf(LEVELS)
    found = family.axes.declared(family.quantiles(LEVELS))[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "mean",
    [
        lambda b, x: b[0] + b[1] * (x - x.mean()) / x.std(),
        lambda b, x: b[0] + b[1] * (x - jnp.mean(x)) / jnp.std(x),
        lambda b, x: b[G % 2] * x - jnp.mean(b[G % 2] * x),
        lambda b, x: jnp.cumsum(b[0] * x) + b[1] * jnp.arange(len(x)),
        lambda b, x: jnp.column_stack([x, x**2]) @ b,
        lambda b, x: b @ jnp.stack([x, x**2]),
        lambda b, x: jnp.sum(x[:, None] ** np.arange(2) * b, axis=1),
        lambda b, x: jnp.outer(x, x * b[0]) @ x + b[1],
        lambda b, x: jax.jit(jnp.polyval)(b, x),
        lambda b, x: jnp.where(x > 0, jax.nn.softplus(b[0] * x), jnp.sort(b[1] * x)),
        lambda b, x: jnp.concatenate([b[0] * x[:5], jnp.repeat(b[1], 7)]),
    ],
)
def test_a_few_rows_keep_the_meaning_that_they_have_in_the_whole_data(mean):
    model = probe_of(lambda y, x: observe(mean(flat("b", 2), x), y), {"y": Y, "x": X}).model
    point, rows = np.array([0.3, -1.2, 2.0]), np.array([7, 0, 7])
    with jax.enable_x64(True):
        found = jax.jit(model.functions.parameters)(model.constants, point, rows)[0]
        expected = jax.jit(lambda b: mean(b, X)[rows])(point[:2])
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_changed_closed_over_value_or_new_data_never_meets_a_stale_program():
    state = {"x": X.copy(), "unit": 1.0, "power": 1}

    def program(y):
        line(y, jnp.asarray(state["x"]) ** state["power"] * state["unit"])

    def check(y=Y):
        column = state["x"] ** state["power"] * state["unit"]
        assert_least_squares(program, {"y": y}, np.column_stack([np.ones(12), column]), y)
        return probe_of(program, {"y": y}).model.functions

    first = check()
    state["unit"] = 3.0
    assert check() == first  # the same compiled code, with other constants
    state["x"][:4] += 1.0
    assert check(Y[::-1] ** 2) == first
    state["power"] = 3
    assert check() != first


@pytest.mark.parametrize("closed_over", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_arrays_that_were_used_in_32_bits_before_and_after(closed_over):
    data = {"y": Y.copy(), "g": G.copy(), "x": X.copy()}

    def program(y, g, x):
        observe(flat("mu", 3)[g] + flat("b") * x, y)

    def in_32_bits():
        sites = {"mu": np.zeros(3), "b": 1.0, "sigma": 1.0}
        density = jax.jit(lambda sites: log_density(program, (), data, sites)[0])
        np.testing.assert_allclose(density(sites), stats.norm.logpdf(Y - X).sum(), rtol=1e-5)
        return density

    kept_alive = in_32_bits()
    ours = (lambda: program(**data)) if closed_over else program
    assert_least_squares(ours, data, np.column_stack([np.eye(3)[G], X]))
    in_32_bits()
    del kept_alive


def test_sites_supports_and_propriety():
    def program(y):
        a = numpyro.sample("a", ji.Flat(low=[0.0, 1.0], high=5.0))
        b = numpyro.sample("b", dist.Normal())
        c = numpyro.sample("c", dist.HalfNormal())
        numpyro.factor("tilt", -c)
        numpyro.deterministic("total", a.sum() + b)
        numpyro.sample("y", dist.Normal(a[G % 2] + b * X, c), obs=y)

    model = probe_of(program, {"y": Y}).model
    assert model.labels == ["a[0]", "a[1]", "b", "c"]
    assert model.improper.tolist() == [True, True, False, True]
    assert model.low.tolist() == [0, 1, -np.inf, 0]
    assert model.high.tolist() == [5, 5, np.inf, np.inf]
    points = np.array([[1.0, 2.0, 0.5, 3.0]])
    with jax.enable_x64(True):
        assert model.named(points)["total"].tolist() == [3.5]
        expected = stats.norm.logpdf(0.5) + stats.halfnorm.logpdf(3.0) - 3.0
        np.testing.assert_allclose(model.log_prior(points), [expected])


@pytest.mark.parametrize(
    ("law", "y", "expected"),
    [
        (dist.HalfNormal, Y**2, lambda s: stats.halfnorm(scale=s)),
        (lambda s: dist.Beta(s, 1 + G), stats.norm.cdf(X), lambda s: stats.beta(s, 1 + G)),
        (lambda s: dist.Weibull(s, 1.5), Y**2, lambda s: stats.weibull_min(1.5, scale=s)),
        (dist.Chi2, Y**2, stats.chi2),
        (lambda s: dist.BetaBinomial(s, 2.0, 4), G, lambda s: stats.betabinom(4, s, 2.0)),
        (lambda s: dist.GammaPoisson(s, 2.0), G, lambda s: stats.nbinom(s, 2 / 3)),
        (lambda s: dist.NegativeBinomialLogits(s, 0.0), G, lambda s: stats.nbinom(s, 0.5)),
    ],
)
def test_the_likelihood_keeps_every_constant(law, y, expected):
    def program(y):
        numpyro.sample("y", law(numpyro.sample("s", ji.LogFlat())), obs=y)

    model, frozen = probe_of(program, {"y": y}).model, expected(1.7)
    with jax.enable_x64(True):
        constants = model.constants | {"y": model.y}
        found = jax.jit(model.functions.row_log_likelihood)(constants, np.array([1.7]))
    density = frozen.logpmf if model.functions.discrete else frozen.logpdf
    np.testing.assert_allclose(found, density(y), rtol=1e-6)


def test_rows_are_distinct_if_any_model_tells_them_apart():
    rivals = [lambda y: observe(flat("mu", 3)[G], y), lambda y: line(y, X > 0)]
    setting = setting_of(lambda y: observe(flat("mu"), y), {"y": Y}, rivals)
    assert setting.probe.classes.first.size == 1
    assert setting.distinct.labels.tolist() == pd.factorize(2 * G + (X > 0))[0].tolist()


@pytest.mark.parametrize("levels", [4, 700, 10**9])
def test_many_rows(levels):
    generator = np.random.default_rng(levels)
    x = np.column_stack([np.ones(6000), generator.integers(levels, size=6000), np.zeros(6000)])
    x[1234, 2] = 1e-6  # one row alone informs the last coefficient
    y = generator.normal(size=6000)
    assert_least_squares(lambda y, x: observe(x @ flat("b", 3), y), {"y": y, "x": x}, x, y)


def test_a_sequence_of_programs_takes_their_names():
    fixed = [functools.partial(line, x=value) for value in (1, 2)]
    names = list(named_models([plates, fixed[0], ji.jeffreys(fixed[1])]))
    assert names == ["plates", "line(x=1)", "line(x=2)"]
