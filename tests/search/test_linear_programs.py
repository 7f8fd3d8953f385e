"""Normal linear programs of many coefficients, whose training responses are integrated out."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import REFERENCE, case

import jaxintegral as ji


def linear(columns, offset=0.0):
    def program(y, x):
        beta = numpyro.sample("beta", ji.Flat().expand([len(columns)]))
        mean = offset * x[:, -1] + x[:, columns] @ beta
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", ji.LogFlat())), obs=y)

    return program


def test_twenty_groups_match_the_reference_from_few_draws():
    result, reference = ji.compare(*case("anova/20_groups")), REFERENCE["anova/20_groups"]
    for name, expected in reference["log_evidence"].items():
        error = np.hypot(result.mcse[name], reference["mcse"][name])
        assert abs(result.log_evidence[name] - expected) < 4 * error
    assert result.mcse["different"] < 0.02 and result.diagnostics["draws"].max() < 50_000


@pytest.mark.slow
@pytest.mark.parametrize(("first", "offset"), [(0, 0.0), (1, 0.0), (0, 0.5)])
def test_models_that_are_not_nested_agree_with_drawn_responses(first, offset):
    """With a constant column or without; a model with an offset leaves the responses drawn."""
    generator = np.random.default_rng(0)
    x = np.column_stack([np.ones(60), generator.normal(size=(60, 10))])
    data = {"x": x, "y": x[:, 1:4] @ [0.5, 0.3, 0.3] + 0.3 + generator.normal(size=60)}
    models = {
        "large": linear(list(range(first, first + 8))),
        "other": linear([first, 2, 9], offset),
        "small": linear([first, 3]),
    }
    ours = ji.compare(models, data, tol=0.02)
    drawn = ji.compare(models, data, num_draws=200_000, seed=1)
    gaps = np.abs(ours.log_evidence - drawn.log_evidence)
    assert np.all(gaps < 4 * np.hypot(ours.mcse, drawn.mcse))
