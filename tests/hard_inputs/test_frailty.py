"""Many skewed effects under a vague prior on their precision."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import dataset
from numpyro import sample

import jaxintegral as ji


@pytest.mark.slow
def test_kidney_with_a_frailty_for_each_patient():
    """The value is that of a separate NumPy implementation."""
    frame = dataset("kidney")
    diseases = [frame["disease"] == k for k in (1, 2, 3)]
    x = np.column_stack([np.ones(len(frame)), frame["age"], frame["sex"], *diseases])
    patient, censored = frame["patient"].to_numpy(), frame["censored"].to_numpy() > 0

    def frailty(time):
        eta = x @ sample("b", dist.Normal(0.0, 100.0).expand([6]))
        shape = sample("shape", dist.Gamma(1.0, 0.001))
        precision = sample("precision", dist.Gamma(0.001, 0.001))
        with numpyro.plate("patients", 38):
            eta += sample("u", dist.Normal(0.0, precision**-0.5))[patient]
        law = dist.Weibull(jnp.exp(-eta / shape), shape)
        sample("time", dist.RightCensoredDistribution(law, censored), obs=time)

    found = ji.evidence(frailty, {"time": 1.0 * frame["time"].to_numpy()}, tol=0.03)
    assert abs(found.log_evidence + 380.607) < 3 * found.mcse
