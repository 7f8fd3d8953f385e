"""Densities are NumPyro's own, masks included, and a site's bounds are its true support."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import standard
from catalogue import CASES, LAWS, evidence
from numpyro import factor, sample
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform
from scipy import stats
from stages import probe_of

import jaxintegral as ji
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import build_problem

Y = np.array([-0.3, 0.4, -0.8, 0.1, -0.5, 0.2])
G = np.array([0, 1, 2, 1, 1, 0])
REFUSED = {
    "square of a normal": "Truncate the base law",
    "absolute normal": "FoldedDistribution",
    "shifted Poisson": "probability that NumPyro treats as a density",
}


def with_prior(prior):
    return lambda y: sample("y", dist.Normal(sample("mu", prior())), obs=y)


def shifted(scale=1.0):
    return dist.TransformedDistribution(dist.Exponential(), AffineTransform(1.0, scale))


def test_a_transformed_prior_has_no_mass_outside_its_support():
    result = ji.compare({"shifted": with_prior(shifted), "standard": standard}, {"y": Y})
    assert abs(result.log_evidence["shifted"] + 12.155) < 4 * result.mcse["shifted"] + 5e-4
    assert result.posterior("shifted")["mu"].min() > 1


SAMPLE = np.random.default_rng(0).permutation([c for c in CASES if c[1] not in REFUSED]).tolist()


@pytest.mark.parametrize(
    ("role", "name"),
    [*SAMPLE[:2], *(pytest.param(*c, marks=pytest.mark.slow) for c in SAMPLE[2:12])],
)
def test_a_sample_of_the_catalogue_matches_quadrature(role, name):
    found, error, expected = evidence(role, name)
    assert abs(found - expected) < 4 * error


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("shifted exponential", 1, np.inf),
        ("mirrored gamma", -np.inf, 1),
        ("stretched beta", -1, 2),
        ("exponential of an exponential", 1, np.inf),
        ("logarithm of a gamma", -np.inf, np.inf),
        ("sigmoid of a half-normal", 0.5, 1),
        ("inverse of a beta", 1, np.inf),
        ("square of a truncated normal", 0.25, np.inf),
        ("folded uniform", 0, 2),
    ],
)
def test_the_bounds_of_a_site_are_its_true_support(name, low, high):
    model = probe_of(with_prior(lambda: LAWS[name](2.0)), {"y": Y}).model
    np.testing.assert_allclose([*model.low, *model.high], [low, high], atol=1e-15)


@pytest.mark.parametrize("name", REFUSED)
def test_transforms_that_give_no_density_are_refused(name):
    with pytest.raises(ji.ModelError, match=REFUSED[name]):
        probe_of(lambda y: sample("y", LAWS[name](1.0), obs=y), {"y": G + 1})
    with pytest.raises(ji.ModelError, match=REFUSED[name]):
        probe_of(with_prior(lambda: LAWS[name](1.0)), {"y": Y})


@pytest.mark.parametrize("prior", [dist.HalfNormal(), ji.LogFlat()])
def test_responses_outside_a_transformed_support(prior):
    def program(y):
        sample("y", shifted(sample("scale", prior)), obs=y)

    assert not probe_of(program, {"y": Y + 2}).model.moving_support
    with pytest.raises(ji.DataError, match=r"outside the support.*rows 0, 2, 4"):
        probe_of(program, {"y": Y + 1})


@pytest.mark.parametrize(
    "law",
    [
        lambda: dist.Categorical(probs=np.array([0.5, 1, 0.5])),
        lambda: dist.Categorical(probs=jnp.array([1, 2, 1]) / 2),
        lambda: dist.Categorical(probs=jnp.array([p := sample("p", dist.Beta(1, 1)), 1, p])),
        lambda: dist.Binomial(2, probs=1.5 * jnp.ones(6)),
    ],
)
def test_invalid_probabilities_are_refused(law):
    with pytest.raises(ji.ModelError, match="probs"):
        probe_of(lambda y: sample("y", law(), obs=y), {"y": G})


def test_a_factor_keeps_its_mask():
    def program(y):
        factor("prior", dist.Exponential().log_prob(mu := sample("mu", ji.Flat())))
        sample("y", dist.Normal(mu), obs=y)

    with jax.enable_x64(True):
        found = probe_of(program, {"y": Y}).model.log_prior(np.array([[-1.0], [2.0]]))
    assert found.tolist() == [-np.inf, -2.0]


def test_zeros_under_a_hurdle_are_not_compared_with_a_density():
    def hurdle(y):
        sample("y", dist.HurdleGamma(0.3, 2.0, 1.0), obs=y)

    with pytest.raises(ji.ModelError, match=r"hurdle.*probability and a density"):
        ji.compare([hurdle, standard], {"y": 1.5 * G})


@pytest.mark.slow
def test_a_simplex_beside_improper_sites_is_the_same_model_as_its_one_share():
    group = np.arange(20) % 2
    data = {"y": np.random.default_rng(1).normal(1.0, 1.0 + group)}

    def blend(weights):
        def program(y):
            scale = sample("sigma", ji.LogFlat()) * jnp.sqrt(weights())[group]
            sample("y", dist.Normal(sample("mu", ji.Flat()), scale), obs=y)

        return program

    models = {
        "simplex": blend(lambda: sample("w", dist.Dirichlet(jnp.array([2.0, 3.0])))),
        "share": blend(lambda: jnp.array([w := sample("w", dist.Beta(2.0, 3.0)), 1 - w])),
    }
    with jax.enable_x64(True):
        members = build_problem(models, data, Options(), np.random.default_rng(0)).members
    simplex, share = (member.family.posterior for member in members)
    assert abs(simplex.log_marginal - share.log_marginal) < 4 * np.hypot(simplex.error, share.error)
    assert members[0].model.labels == ["sigma", "w_base[0]", "mu"]
    assert members[0].copy is not None


def test_a_rewritten_simplex_keeps_its_law_down_to_tiny_cells():
    def program(y):
        prior = ji.Improper(constraints.simplex, lambda p: -jnp.log(p) / 2, event_shape=(3,))
        sample("y", dist.Categorical(sample("p", prior)), obs=y)

    model, free = probe_of(program, {"y": G}).model, np.array([[0.3, -1.0], [25.0, 2.0]])
    with jax.enable_x64(True):
        cells, found = model.named(free)["p"], model.log_prior(free)
    # Under Dirichlet(1/2) the two breaks are independent betas, whose logits are the site.
    logits = free - np.log([2.0, 1.0])
    taken, left = stats.logistic.logcdf(logits), stats.logistic.logsf(logits)
    np.testing.assert_allclose(found, (taken / 2 + left * [1.0, 0.5]).sum(axis=1), rtol=1e-12)
    np.testing.assert_allclose(np.log(cells[:, 2]), left.sum(axis=1), rtol=1e-12)
