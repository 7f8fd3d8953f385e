"""The evidence of one model, and a user's own fit as a start and a check."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray
from numpyro import sample
from numpyro.infer import MCMC, NUTS
from one_of_each import REAL
from scipy import stats

import jaxintegral as ji

DATA = {"y": REAL}
EXACT = stats.multivariate_normal(cov=np.eye(12) + 4.0).logpdf(REAL)
DRAWS = np.random.default_rng(0).normal(REAL.sum() / 12.25, 12.25**-0.5, (2, 200))


def level(y):
    sample("y", dist.Normal(sample("mu", dist.Normal(0.0, 2.0)), 1.0), obs=y)


def flat(y):
    sample("y", dist.Normal(sample("mu", ji.Flat()), 1.0), obs=y)


def test_the_evidence_of_one_model_names_its_method_and_its_check():
    found = ji.evidence(level, DATA)
    assert abs(found.log_evidence - EXACT) < 4 * found.mcse <= 0.04
    assert abs(found.cross_check - EXACT) < 4 * found.cross_check_mcse
    assert "by importance sampling. Bridge sampling gives" in " ".join(repr(found).split())
    with pytest.raises(ji.ModelError, match=r"improper prior on 'mu'.*ji\.compare"):
        ji.evidence(flat, DATA)


def test_a_fit_may_be_samples_or_arviz_data():
    posterior = xarray.Dataset({"mu": (("chain", "draw"), DRAWS)})
    for fit in (
        {"mu": DRAWS.ravel()},
        posterior,
        xarray.DataTree.from_dict({"posterior": posterior}),
    ):
        found = ji.evidence(level, DATA, fit=fit)
        assert abs(found.log_evidence - EXACT) < 4 * found.mcse


@pytest.mark.slow
def test_a_comparison_takes_an_mcmc_and_reports_its_integrator():
    mcmc = MCMC(NUTS(level), num_warmup=100, num_samples=200, progress_bar=False)
    with pytest.raises(ji.DataError, match="Call its `run`"):
        ji.evidence(level, DATA, fit=mcmc)
    mcmc.run(jax.random.key(0), **DATA)
    result = ji.compare([level, flat], DATA, fits={"level": mcmc, "flat": mcmc})
    assert abs(result.log_evidence["level"] - EXACT) < 4 * result.mcse["level"]
    assert "by importance sampling; bridge sampling differs by" in result.samplers["level"]


def test_draws_from_elsewhere_warn_and_bias_nothing():
    with pytest.warns(ji.AccuracyWarning, match="draws of mu lie outside its posterior"):
        found = ji.evidence(level, DATA, fit={"mu": DRAWS + 5.0})
    assert abs(found.log_evidence - EXACT) < 4 * found.mcse


@pytest.mark.slow
def test_a_fit_leads_to_a_mode_that_no_other_start_finds():
    def needle(y):
        x = sample("x", dist.Normal(0.0, 1.0).expand([3]))
        bump = jax.numpy.exp(-jax.numpy.sum((x - 1.5) ** 2) / 2e-3)
        sample("y", dist.Normal(10.0 * bump, 1.0), obs=y)

    radii = np.linspace(0.0, 0.3, 30001)
    likelihood = stats.norm.pdf(10.0, 10.0 * np.exp(-(radii**2) / 2e-3))
    shell = stats.ncx2.pdf(radii**2, 3, 3 * 1.5**2) * 2 * radii
    fit = {"x": 1.5 + 0.01 * np.random.default_rng(0).normal(size=(50, 3))}
    found = ji.evidence(needle, {"y": 10.0}, fit=fit)
    assert (
        abs(found.log_evidence - np.log(np.trapezoid(likelihood * shell, radii))) < 4 * found.mcse
    )


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (DRAWS, "must be a NumPyro MCMC"),
        ({"other": DRAWS}, "has draws of 'other', but the model's sites are 'mu'"),
        ({"mu": np.zeros((2, 3, 4))}, r"the shape \(2, 3, 4\)"),
        ({"mu": [0.0, np.nan]}, "missing draws"),
    ],
)
def test_faulty_fits(fit, message):
    with pytest.raises(ji.DataError, match=message):
        ji.evidence(level, DATA, fit=fit)


def test_fits_must_name_models_of_one_data_set():
    with pytest.raises(ValueError, match=r"fits names \['other'\]"):
        ji.compare([level, flat], DATA, fits={"other": {"mu": DRAWS}})
    with pytest.raises(ValueError, match="one data set"):
        ji.compare_many([level, flat], [DATA, DATA], fits={"level": {"mu": DRAWS}})
