"""`compare_many` gives what each data set gives alone."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import ANOVA, EXPONENTIAL, assert_same, groups_with

import jaxintegral as ji


def test_many_data_sets_give_what_each_gives_alone():
    datasets = [
        groups_with([10] * 3, [0, 0, 1]),
        groups_with([4, 9], [0, 30]),
        groups_with([6] * 3, [5] * 3),
        groups_with([10] * 3, [2, 1, 2]),
    ]
    for together, data in zip(ji.compare_many(ANOVA, datasets, seed=1), datasets, strict=True):
        assert_same(together, ji.compare(ANOVA, data))


def test_a_faulty_data_set_is_named():
    with pytest.raises(ji.DataError, match=r"Data set 1: .*support"):
        ji.compare_many(EXPONENTIAL, [{"y": [1.0, 2.0]}, {"y": [1.0, -2.0]}])
    with pytest.raises(ji.DataError, match="sequence of data sets"):
        ji.compare_many(EXPONENTIAL, {"y": [1.0, 2.0]})
    with pytest.raises(TypeError, match="'tolerance'"):
        ji.compare_many(EXPONENTIAL, [{"y": [1.0, 2.0]}], tolerance=0.1)


def regression(y, x, g, column):
    mean = numpyro.sample("a", ji.Flat().expand([2]))[g]
    mean += numpyro.sample("b", dist.Normal(0.0, 1.0 / x.std())) * column(x)
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)


def data_sets(count):
    generator, g = np.random.default_rng(0), np.arange(12) % 2
    return [
        {"x": x, "y": y, "g": generator.permutation(g)}
        for x, y in generator.normal(size=(count, 2, 12))
    ]


def squared_in_place(x):
    values = x.copy()
    view = values[:]
    view **= 2
    return values


def sorted_in_place(x):
    values = x.copy()
    values.sort()
    return values


@pytest.mark.quick
@pytest.mark.parametrize(
    ("column", "plain"),
    [
        (squared_in_place, np.square),
        (sorted_in_place, np.sort),
        (lambda x: x**2 if isinstance(x, np.ndarray) else x, np.square),
    ],
)
def test_a_program_that_tells_numpy_from_jax_is_read_alike_on_every_data_set(column, plain):
    def curve(y, x, column):
        mean = numpyro.sample("b", ji.Flat()) * column(x)
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    def models(column):
        columns = {"curve": column, "line": lambda x: x}
        return {name: functools.partial(curve, column=own) for name, own in columns.items()}

    datasets = [data | {"y": data["y"] + 2 * plain(data["x"])} for data in data_sets(3)]
    together = ji.compare_many(models(column), datasets, tol=0.03)
    for result, data in zip(together, datasets, strict=True):
        assert_same(result, ji.compare(models(plain), data, tol=0.03, seed=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: {"g": 2 * data["g"]}, "code 2 indexes an array of 2"),
        (lambda data: {"x": data["y"].copy()}, "their own or later responses"),
        (lambda data: {"x": np.r_[np.nan, data["x"][1:]]}, "missing"),
    ],
)
def test_a_later_data_set_is_checked_like_the_first(change, message):
    *good, last = data_sets(3)
    program = functools.partial(regression, column=lambda x: x)
    with pytest.raises(ValueError, match=f"Data set 2: .*{message}"):
        ji.compare_many({"a": program, "b": program}, [*good, last | change(last)])
