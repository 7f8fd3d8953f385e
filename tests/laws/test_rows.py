"""The densities and informations of single rows, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxintegral._laws.beta import Beta
from jaxintegral._laws.gamma import Gamma
from jaxintegral._laws.negative_binomial import NegativeBinomial
from jaxintegral._laws.tabulated import Tabulated
from jaxintegral._numerics.streams import split

SHAPES, PREDICTORS = np.meshgrid(10.0 ** np.arange(-4, 6.1, 0.5), np.linspace(-6, 6, 7))
MEANS = special.expit(PREDICTORS)
COUNTS = NegativeBinomial("counts")


@pytest.mark.parametrize(
    ("law", "y", "expected"),
    [
        (Gamma("gamma"), 2.5, stats.gamma(SHAPES, scale=np.exp(-PREDICTORS)).logpdf),
        (Beta("beta"), 0.3, stats.beta(SHAPES * MEANS, SHAPES * (1 - MEANS)).logpdf),
        (COUNTS, 0.0, stats.nbinom(SHAPES, 1 - MEANS).logpmf),
        (COUNTS, 17.0, stats.nbinom(SHAPES, 1 - MEANS).logpmf),
    ],
)
def test_densities(law, y, expected):
    log_prior = np.log(SHAPES * MEANS) / 2 if law.discrete else 0.0
    with jax.enable_x64(True):
        found = jax.jit(law.log_row_density, static_argnums=2)(
            y, (SHAPES, PREDICTORS), law.discrete
        )
    np.testing.assert_allclose(np.asarray(found) - log_prior, expected(y), rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize(("precision", "logit"), [(0.4, 1.0), (9.0, -2.0), (3e6, 0.5)])
def test_information_about_a_beta_law(precision, logit):
    mean = special.expit(logit)
    shapes = precision * np.array([mean, 1 - mean])
    of_shapes = np.diag(special.polygamma(1, shapes)) - special.polygamma(1, precision)
    slope = precision * mean * (1 - mean)
    jacobian = np.array([[mean, slope], [1 - mean, -slope]])
    with jax.enable_x64(True):
        root = np.asarray(Beta("beta").root_information((precision, logit)))
    np.testing.assert_allclose(root.T @ root, jacobian.T @ of_shapes @ jacobian, rtol=1e-4)


@pytest.mark.parametrize("shape", [0.3, 2.0, 1e5])
def test_a_tabulated_guide_draws_from_its_density_and_is_close_to_its_target(shape):
    count, start = 20_000, np.log(shape) + 0.5

    @jax.jit
    def run(keys):
        guide = Tabulated.around(lambda t: shape * t - jnp.exp(t), jnp.full(count, start))
        draws = guide.draw(keys)
        return draws, guide.log_density(draws), guide.leaks()

    with jax.enable_x64(True):
        draws, log_density, leaks = map(np.asarray, run(split(np.uint64(0), count)))
    weights = np.exp(stats.loggamma.logpdf(draws, shape) - log_density)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
    assert weights.std() < 0.1 and not leaks.any()


def test_information_about_a_negative_binomial_size():
    sizes, means = (a.ravel() for a in np.meshgrid([0.01, 0.5, 8.0, 300.0, 1e4], [1e-3, 0.4, 60.0]))
    y = np.arange(200_000.0)[:, None]
    scores = np.cumsum(1 / (sizes + y), axis=0) - 1 / (sizes + y) - np.log1p(means / sizes)
    scores += (means - y) / (sizes + means)
    masses = stats.nbinom.pmf(y, sizes, sizes / (sizes + means))
    with jax.enable_x64(True):
        found = jax.jit(COUNTS.log_shape_information)((sizes, np.log(means / sizes)))
    np.testing.assert_allclose(found, np.log(np.sum(masses * (sizes * scores) ** 2, 0)), atol=2e-3)
