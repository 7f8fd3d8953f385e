"""Integration over many variances that the data can hardly tell from zero."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxintegral as ji
from jaxintegral._posterior.importance import Draws
from jaxintegral._posterior.on_the_host import adapted
from jaxintegral._posterior.proposals import Student


@pytest.mark.parametrize("seed", range(6))
def test_eight_long_tails_are_integrated_without_a_doubt(seed):
    """The logs of normal variances that are cut at zero, so the integral is known."""
    means, generator = np.linspace(0.0, 3.5, 8), np.random.default_rng(seed)

    def log_density(v):
        return np.sum(stats.norm.logpdf(np.exp(v), means) + v, axis=1)

    modes = (means + np.sqrt(means**2 + 4)) / 2
    near = Student(np.log(modes), np.diag(1 / np.sqrt(1 + modes**2)))
    with np.errstate(all="ignore"):
        found = Draws.of(adapted(log_density, [near], generator), 2**15, generator).posterior()
    assert abs(found.log_marginal - stats.norm.logcdf(means).sum()) < 4 * found.error
    assert found.ess > 0.3 * 2**15 and not found.doubts


@pytest.mark.slow
def test_three_factors_within_240_subjects_need_no_warning():
    generator = np.random.default_rng(0)
    cells = itertools.product(range(240), (-1, 1), (-1, 1), (-1, 1))
    frame = pd.DataFrame(cells, columns=list("sabc"))
    own = generator.normal([0.0, 0.2, 0.0, 0.0], [1.0, 0.3, 0.3, 0.3], (240, 4))
    frame["y"] = generator.normal(np.sum(own[frame["s"]] * frame.assign(s=1).to_numpy(), axis=1))
    result = ji.anova("y ~ a * b * c", frame, subject="s")
    assert len(result.models) == 19 and not result.warnings
    assert result.probabilities.idxmax() == "a"
