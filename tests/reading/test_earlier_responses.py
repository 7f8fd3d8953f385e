"""A row's law may read earlier responses, which are then covariates, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import assert_agrees, dataset
from numpyro.contrib.control_flow import scan

import jaxintegral as ji
from jaxintegral._effects.reading import read_model

LEVEL = dataset("LakeHuron").iloc[:, -1].to_numpy()
CENTRES = LEVEL[1:-1].mean(), LEVEL[:-2].mean()
LAGGED = {"y": LEVEL[2:], "first": LEVEL[1:-1], "second": LEVEL[:-2]}  # views of one array


def law(order):
    """The law of a response, as a function of the two before it."""
    b = numpyro.sample("b", ji.Flat().expand([order + 1]))
    sigma = numpyro.sample("sigma", ji.LogFlat())
    return lambda *lags: dist.Normal(
        b[0] + sum(b[k + 1] * (lags[k] - CENTRES[k]) for k in range(order)), sigma
    )


def by_slices(order):
    return lambda level: numpyro.sample("y", law(order)(level[1:-1], level[:-2]), obs=level[2:])


def by_columns(order):
    return lambda y, first, second: numpyro.sample("y", law(order)(first, second), obs=y)


def by_scan(order):
    def program(level):
        given = law(order)

        def step(lags, y):
            return (numpyro.sample("y", given(*lags), obs=y), lags[0]), None

        scan(step, (level[1], level[0]), level[2:])

    return program


def by_conditioned_scan(order):
    def program(level):
        given = law(order)

        def step(carry, t):
            return carry, numpyro.sample("y", given(level[t - 1], level[t - 2]))

        with numpyro.handlers.condition(data={"y": level[2:]}):
            scan(step, None, jnp.arange(2, len(level)))

    return program


@pytest.mark.parametrize(
    ("spelling", "data"),
    [
        (by_slices, {"level": LEVEL}),
        (by_columns, LAGGED),
        (by_columns, pd.DataFrame(LAGGED)),
        (by_scan, {"level": LEVEL}),
        pytest.param(by_conditioned_scan, {"level": LEVEL}, marks=pytest.mark.slow),
    ],
)
def test_lake_huron(spelling, data):
    result = ji.compare({"ar1": spelling(1), "ar2": spelling(2)}, data)
    assert all(sampler.startswith("exact") for sampler in result.samplers.values())
    assert_agrees(result, "lags/huron")


def read(program, **data):
    with jax.enable_x64(True):
        return read_model("m", program, data)


def regression(columns):
    def program(y):
        x, response = columns(y)
        numpyro.sample("y", dist.Normal(numpyro.sample("b", ji.Flat()) * x), obs=response)

    return program


def by_panel(shift):
    return lambda y: (shift(y.reshape(7, 14)).ravel(), y.reshape(7, 14)[:, 1:].ravel())


EARLIER = {
    "all of the past": lambda y: (np.cumsum(y)[:-1], y[1:]),
    "a first lag of zero": lambda y: (jnp.append(0.0, y[:-1]), y),
    "a season": lambda y: (y[:-12], y[12:]),
    "differences": lambda y: (np.diff(y)[:-1], np.diff(y)[1:]),
    "logarithms": lambda y: (np.log(y[:-1]), np.log(y[1:])),
    "a baseline": lambda y: (y[0], y[1:]),
    "a reversed table": lambda y: (y[::-1][:-1], y[::-1][1:]),
    "a panel": by_panel(lambda table: table[:, :-1]),
}
LATER = {
    "its own": lambda y: (np.sqrt(y), y),
    "its own, at the largest": lambda y: (np.append(0, y[:-1]) + (y == y.max()), y),
    "a lag centred on its mean": lambda y: (y[:-1] - y[:-1].mean(), y[1:]),
    "a lag centred on its median": lambda y: (y[:-1] - np.median(y), y[1:]),
    "both neighbours": lambda y: (y[:-2] + y[2:], y[1:-1]),
    "the last": lambda y: (y[:-2] - y[-2], y[1:-1]),
    "a panel that wraps round": by_panel(lambda table: np.roll(table, 2, axis=1)[:, 1:]),
}


@pytest.mark.parametrize("case", EARLIER)
def test_earlier_responses_are_accepted(case):
    assert read(regression(EARLIER[case]), y=LEVEL).size == 1


@pytest.mark.parametrize("case", LATER)
def test_own_and_later_responses_are_refused(case):
    with pytest.raises(ji.ModelError, match="own or later responses"):
        read(regression(LATER[case]), y=LEVEL)


def test_a_scan_may_index_the_series_but_not_ahead():
    def program(y, lag):
        b = numpyro.sample("b", ji.Flat())

        def step(carry, t):
            return carry, numpyro.sample("y", dist.Normal(b * y[t - lag]), obs=y[t])

        scan(step, None, jnp.arange(1, len(y) - 1))

    assert read(program, y=LEVEL[:12], lag=1).size == 1
    with pytest.raises(ji.ModelError, match="own or later"):
        read(program, y=LEVEL[:12], lag=-1)


def test_a_column_of_later_responses_is_refused():
    def program(y, x):
        numpyro.sample("y", dist.Normal(numpyro.sample("b", ji.Flat()) * (x - 579)), obs=y)

    with pytest.raises(ji.ModelError, match="Put a time series in order"):
        read(program, y=LEVEL[1:][::-1].copy(), x=LEVEL[:-1][::-1].copy())


def test_trials_may_come_from_an_earlier_count_only():
    def chain(trials, successes):
        def program(y):
            p = numpyro.sample("p", ji.Flat(0, 1))
            numpyro.sample("y", dist.Binomial(y[trials] + 5, p), obs=y[successes])

        return program

    counts = np.array([0, 3, 1, 2, 5, 0, 1, 1, 4, 2])
    assert read(chain(np.s_[:-1], np.s_[1:]), y=counts).size == 1
    with pytest.raises(ji.ModelError, match="own or later"):
        read(chain(np.s_[1:], np.s_[:-1]), y=counts)
