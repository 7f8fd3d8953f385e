"""The densities and informations of single rows, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxintegral._families.dispersion.rows import BetaRows, GammaRows, NegativeBinomialRows

SHAPES, PREDICTORS = np.meshgrid(10.0 ** np.arange(-4, 6.1, 0.5), np.linspace(-6, 6, 7))
MEANS = special.expit(PREDICTORS)


@pytest.mark.parametrize(
    ("rows", "y", "law"),
    [
        (GammaRows(), 2.5, stats.gamma(SHAPES, scale=np.exp(-PREDICTORS)).logpdf),
        (BetaRows(), 0.3, stats.beta(SHAPES * MEANS, SHAPES * (1 - MEANS)).logpdf),
        (NegativeBinomialRows(), 0.0, stats.nbinom(SHAPES, 1 - MEANS).logpmf),
        (NegativeBinomialRows(), 17.0, stats.nbinom(SHAPES, 1 - MEANS).logpmf),
    ],
)
def test_densities(rows, y, law):
    with jax.enable_x64(True):
        found = jax.jit(rows.log_prob)(y, SHAPES, PREDICTORS)
    np.testing.assert_allclose(found, law(y), rtol=1e-8, atol=1e-6)


def test_information_about_a_negative_binomial_size():
    sizes, means = (a.ravel() for a in np.meshgrid([0.01, 0.5, 8.0, 300.0, 1e4], [1e-3, 0.4, 60.0]))
    y = np.arange(200_000.0)[:, None]
    scores = np.cumsum(1 / (sizes + y), axis=0) - 1 / (sizes + y) - np.log1p(means / sizes)
    scores += (means - y) / (sizes + means)
    masses = stats.nbinom.pmf(y, sizes, sizes / (sizes + means))
    with jax.enable_x64(True):
        found = jax.jit(NegativeBinomialRows().log_shape_information)(sizes, np.log(means / sizes))
    np.testing.assert_allclose(found, np.log(np.sum(masses * (sizes * scores) ** 2, 0)), atol=2e-3)
