"""A user's own program under a hypothesis."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import assert_same, dataset
from numpyro import deterministic, sample
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxintegral as ji

FRAME = dataset("anorexia")
DATA = {
    "y": (FRAME["Postwt"] - FRAME["Prewt"]).to_numpy(),
    "g": FRAME["Treat"].map({"Cont": 0, "CBT": 1, "FT": 2}).to_numpy(),
}
TEXTS = {
    "Cont = CBT = FT": "mu[0] = mu[1] = mu[2]",
    "Cont < CBT < FT": "mu[0] < mu[1] < mu[2]",
    "Cont = CBT < FT": "mu[0] = mu[1] < mu[2]",
}


def ordinary(y, g):
    mu = sample("mu", dist.Normal(0.0, 10.0).expand([3]))
    deterministic("gap", mu[2] - mu[0])
    deterministic("ratio", mu[2] / mu[0])
    sample("y", dist.Normal(mu[g], sample("sigma", dist.HalfNormal(10.0))), obs=y)


MEANS = ji.default_priors(ordinary)


@pytest.mark.slow
def test_restricted_programs_agree_with_the_formula():
    models = {name: ji.restrict(MEANS, text) for name, text in TEXTS.items()}
    result = ji.compare(models | {"unconstrained": MEANS}, DATA)
    frame = {"y": DATA["y"], "g": np.array(["Cont", "CBT", "FT"])[DATA["g"]]}
    assert_same(result, ji.hypotheses("y ~ g", frame, list(TEXTS), seed=1))
    for mu in (draw("Cont = CBT < FT")["mu"].T for draw in (result.prior, result.posterior)):
        assert np.all((mu[0] == mu[1]) & (mu[1] < mu[2]))
    assert set(result.compact_sets["Cont = CBT < FT"]) == {"mu", "sigma"}


@pytest.mark.slow
def test_it_runs_in_numpyro_and_draws_from_the_cut_posterior():
    def known_scale(y):
        sample("y", dist.Normal(sample("mu", ji.Flat().expand([3])), 1.0), obs=y)

    model = ji.restrict(known_scale, "mu[0] = mu[1] < mu[2]")
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), y=np.array([1.0, 2.0, 0.5]))
    mu = np.asarray(mcmc.get_samples()["mu"])
    assert np.array_equal(mu[:, 0], mu[:, 1])
    gap, spread = mu[:, 2] - mu[:, 0], np.sqrt(1.5)
    law = stats.truncnorm(1.0 / spread, np.inf, -1.0, spread)
    assert abs(gap.mean() - law.mean()) < 4 * law.std() / np.sqrt(effective_sample_size(gap[None]))


@pytest.mark.parametrize(
    ("model", "text", "cause"),
    [
        (MEANS, "mu[3] > 0", r"shape is \(3,\)"),
        (MEANS, "nu > 0", "unknown name 'nu'"),
        (MEANS, "ratio > 1", "not linear"),
        (MEANS, "gap > 0 & mu[0] > mu[2]", "empty set"),
        (MEANS, "sigma < 0", "empty set"),
        (ordinary, "mu[0] < mu[1]", "default_priors"),
        (ji.restrict(MEANS, "mu[0] > 0"), "mu[1] > 0", "Join the two"),
    ],
)
def test_refusals(model, text, cause):
    with pytest.raises(ji.ModelError, match=cause):
        ji.compare({"cut": ji.restrict(model, text), "free": MEANS}, DATA)
