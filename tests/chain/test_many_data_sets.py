"""`compare_many` gives what each data set gives alone, and reads a program once for each shape."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import ANOVA, EXPONENTIAL, assert_same, groups_with

import jaxintegral as ji
from jaxintegral._effects.reading import reader_for_many
from jaxintegral._problem.problem import read_probes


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


def regression(y, x, g, column, runs):
    runs.append(None)
    mean = numpyro.sample("a", ji.Flat().expand([2]))[g]
    mean += numpyro.sample("b", dist.Normal(0.0, 1.0 / x.std())) * column(x)
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)


def data_sets(count):
    generator, g = np.random.default_rng(0), np.arange(12) % 2
    return [
        {"x": x, "y": y, "g": generator.permutation(g)}
        for x, y in generator.normal(size=(count, 2, 12))
    ]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("column", "once"), [(lambda x: x - x.mean(), True), (lambda x: x - np.median(x), False)]
)
def test_a_program_runs_once_for_each_shape_unless_it_needs_the_values(column, once):
    runs, counts, read = [], [], reader_for_many()
    program = functools.partial(regression, column=column, runs=runs)
    with jax.enable_x64(True):
        for data in data_sets(5):
            before = len(runs)
            shared = read_probes({"m": program}, data, read)[0][0]
            counts.append(len(runs) - before)
            alone = read_probes({"m": program}, data)[0][0]
            np.testing.assert_array_equal(shared.model.y, data["y"])
            np.testing.assert_allclose(shared.slopes, alone.slopes, atol=1e-14)
            found = [
                (
                    model.log_prior(alone.point[None])[0],
                    model.functions.call(
                        "draw_prior", model.constants, np.uint32([1, 2]), np.zeros(2), 1.0
                    )[1],
                )
                for model in (shared.model, alone.model)
            ]
            np.testing.assert_allclose(*found, rtol=1e-13)
    assert (not any(counts[2:])) == once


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
    program = functools.partial(regression, column=lambda x: x, runs=[])
    with pytest.raises(ValueError, match=f"Data set 2: .*{message}"):
        ji.compare_many({"a": program, "b": program}, [*good, last | change(last)])
