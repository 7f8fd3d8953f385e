"""The note on a box that is much wider than its posterior."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import dataset

import jaxintegral as ji
from jaxintegral._numerics.collinearity import design_inflation, variance_inflation


def trend(level, year, degree):
    beta = numpyro.sample("beta", ji.Flat().expand([degree + 1]))
    mean = year[:, None] ** np.arange(degree + 1) @ beta
    numpyro.sample("level", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=level)


def test_calendar_years_get_the_note_and_centred_years_do_not():
    year, level = dataset("LakeHuron").to_numpy(float).T
    models = {
        "line": functools.partial(trend, degree=1),
        "curve": functools.partial(trend, degree=2),
    }
    raw = ji.compare(models, {"level": level, "year": year}, tol=0.05)
    text = " ".join(str(raw).split())
    assert "The box of 'curve', 'line' is much wider" in text and "'beta[1]'" in text
    assert "'sigma'" not in text and "Centre the covariates" in text
    assert "wider" not in str(ji.compare(models, {"level": level, "year": year - year.mean()}))


def test_inflation_is_one_over_what_a_regression_on_the_others_leaves():
    generator = np.random.default_rng(0)
    points = generator.normal(size=(200, 3)) @ np.array([[1, 0, 50], [0, 1e6, 1], [0, 0, 0.1]])
    centred = points - points.mean(axis=0)
    left = np.linalg.lstsq(centred[:, 1:], centred[:, 0])[1][0] / np.sum(centred[:, 0] ** 2)
    assert design_inflation(centred)[0] == pytest.approx(1 / left)
    assert variance_inflation(points, np.full(200, 0.005))[0] == pytest.approx(1 / left)
