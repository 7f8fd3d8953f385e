"""Model-averaged prediction for new rows."""

import numpy as np
import pandas as pd
import pytest
from cases import dataset
from scipy import special, stats

import jaxintegral as ji


def draw_rows(count, family, generator):
    frame = pd.DataFrame(
        {
            "u": generator.normal(50.0, 10.0, count),
            "v": generator.normal(size=count),
            "g": generator.choice(list("abc"), count),
            "t": generator.integers(50, 200, count),
        }
    )
    predictor = 0.05 * (frame["u"] - 50.0) + 0.4 * (frame["g"] == "b")
    responses = {
        "normal": lambda: predictor + generator.normal(size=count),
        "binomial": lambda: generator.binomial(frame["t"], special.expit(predictor)),
        "poisson": lambda: generator.poisson(frame["t"] * np.exp(predictor)),
    }
    return frame.assign(y=responses[family]())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxintegral.AccuracyWarning")  # few draws, overdispersion
@pytest.mark.parametrize(
    ("family", "options"),
    [("normal", {}), ("binomial", {"trials": "t"}), ("poisson", {"exposure": "t"})],
)
def test_intervals_have_their_nominal_coverage(family, options):
    generator, inside, within = np.random.default_rng(0), [], []
    for _ in range(20):
        old, new = draw_rows(40, family, generator), draw_rows(300, family, generator)
        result = ji.select_variables("y ~ u + v + g", old, family=family, num_draws=500, **options)
        found = result.predict(new.drop(columns="y"), level=0.8, num_draws=1000)
        inside.append(((found["lower"] < new["y"]) & (new["y"] < found["upper"])).mean())
        within.append(new["y"].between(found["lower"], found["upper"]).mean())
    # An interval of counts holds at least its level with its ends, and at most that without.
    assert np.mean(inside) - 4 * stats.sem(inside) < 0.8 < np.mean(within) + 4 * stats.sem(within)


@pytest.fixture(scope="module")
def fitted():
    frame = draw_rows(60, "normal", np.random.default_rng(1))
    return frame, ji.select_variables("y ~ poly(u, 2) + v * g", frame)


def test_new_rows_are_coded_as_the_old_were(fitted):
    frame, result = fitted
    whole, some = result.predict(frame), result.predict(frame.iloc[[7, 3]].drop(columns="y"))
    assert list(some.index) == [7, 3] and list(some) == ["mean", "lower", "upper", "mcse"]
    pd.testing.assert_frame_equal(some, whole.iloc[[7, 3]])


def test_an_unseen_level_is_named(fitted):
    frame, result = fitted
    with pytest.raises(ji.DataError, match="'zebra'"):
        result.predict(frame.assign(g="zebra"))
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        result.predict(frame, level=95)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda cars: ji.select_variables("dist ~ speed", cars),
        lambda cars: ji.compare_formulas(["dist ~ 1", "dist ~ speed"], cars),
    ],
)
def test_a_certain_model_predicts_nearly_as_least_squares_does(analyse):
    cars = pd.DataFrame(dataset("cars"))
    found = analyse(cars).predict({"speed": [10.0, 20.0]})
    x, new = np.column_stack([np.ones(50), cars["speed"]]), np.array([[1, 10.0], [1, 20.0]])
    slopes, (squares,), *_ = np.linalg.lstsq(x, cars["dist"])
    errors = np.sqrt(squares / 48 * (1 + np.diag(new @ np.linalg.inv(x.T @ x) @ new.T)))
    reach = stats.t.ppf(0.975, 48) * errors
    # The integral prior holds three rows' worth of information beside the data's fifty.
    for column, expected in {"mean": 0.0, "lower": -reach, "upper": reach}.items():
        assert np.all(np.abs(found[column] - new @ slopes - expected) < 3 / 50 * reach)


def test_a_lone_factor_predicts_the_average_of_its_models():
    frame = pd.DataFrame({"g": list("ab") * 10, "y": np.sin(np.arange(20.0)) + [0, 0.6] * 10})
    result = ji.anova("y ~ g", frame)
    found, p = result.predict({"g": result.data["levels"]}), result.probabilities["g"]
    common, separate = (result.posterior(name)["mu"] for name in ("1", "g"))
    expected = (1 - p) * common.mean() + p * separate.mean(axis=0)
    errors = np.hypot(found["mcse"], separate.std(axis=0) / np.sqrt(2000))
    assert 0.1 < p < 0.9 and np.all(np.abs(found["mean"] - expected) < 4 * errors)
