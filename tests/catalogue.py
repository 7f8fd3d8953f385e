"""NumPyro's laws of one number and its common transforms, each with an evidence by quadrature.

A law serves as the prior of a normal mean, and as the law of responses, with one positive
parameter. The quadrature uses NumPyro's own masked densities and nothing of the package.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as d
from numpyro.distributions import constraints
from numpyro.distributions import transforms as t
from scipy import special

import jaxintegral as ji


def transformed(base, *transforms):
    return d.TransformedDistribution(base, list(transforms))


def mixed(*parts, **options):
    return d.MixtureGeneral(d.Categorical(np.array([0.3, 0.7])), list(parts), **options)


def share(s):
    return s / (1 + s)


CONTINUOUS = {
    "AsymmetricLaplace": lambda s: d.AsymmetricLaplace(0.2, s, 0.6),
    "AsymmetricLaplaceQuantile": lambda s: d.AsymmetricLaplaceQuantile(0.2, s, 0.3),
    "Beta": lambda s: d.Beta(s, 2.0),
    "BetaProportion": lambda s: d.BetaProportion(share(s), 4.0),
    "Cauchy": lambda s: d.Cauchy(0.2, s),
    "Chi2": lambda s: d.Chi2(2 * s),
    "Dagum": lambda s: d.Dagum(1.5, 2.0, s),
    "DoublyTruncatedPowerLaw": lambda s: d.DoublyTruncatedPowerLaw(-s, 0.5, 3.0),
    "Exponential": d.Exponential,
    "Gamma": lambda s: d.Gamma(s, 2.0),
    "Gompertz": lambda s: d.Gompertz(s, 0.7),
    "Gumbel": lambda s: d.Gumbel(0.2, s),
    "HalfCauchy": d.HalfCauchy,
    "HalfNormal": d.HalfNormal,
    "InverseGamma": lambda s: d.InverseGamma(3.0, s),
    "Kumaraswamy": lambda s: d.Kumaraswamy(s, 2.0),
    "Laplace": lambda s: d.Laplace(0.2, s),
    "Levy": lambda s: d.Levy(-0.5, s),
    "Logistic": lambda s: d.Logistic(0.2, s),
    "LogNormal": lambda s: d.LogNormal(0.2, s),
    "LogUniform": lambda s: d.LogUniform(0.1, 1 + s),
    "LowerTruncatedPowerLaw": lambda s: d.LowerTruncatedPowerLaw(-1 - s, 0.5),
    "Normal": lambda s: d.Normal(0.2, s),
    "Pareto": lambda s: d.Pareto(0.5, s),
    "Pareto with an unknown start": lambda s: d.Pareto(s, 3.0),
    "RelaxedBernoulli": lambda s: d.RelaxedBernoulli(1.5, logits=jnp.log(s)),
    "SoftLaplace": lambda s: d.SoftLaplace(0.2, s),
    "StudentT": lambda s: d.StudentT(s, 0.2, 1.0),
    "TruncatedCauchy": lambda s: d.TruncatedCauchy(0.2, s, high=0.5),
    "TruncatedGamma": lambda s: d.TruncatedGamma(2.0, s, low=0.3, high=2.0),
    "TruncatedNormal": lambda s: d.TruncatedNormal(0.2, s, low=-0.5),
    "TruncatedDistribution": lambda s: d.TruncatedDistribution(d.Logistic(0, s), low=0, high=2),
    "Uniform": lambda s: d.Uniform(-1.0, s),
    "VonMises": lambda s: d.VonMises(0.2, s),
    "Weibull": lambda s: d.Weibull(s, 1.5),
    "folded Student": lambda s: d.FoldedDistribution(d.StudentT(4.0, 0.5, s)),
    "folded gamma": lambda s: d.FoldedDistribution(d.Gamma(2.0, s)),
    "folded uniform": lambda s: d.FoldedDistribution(d.Uniform(-0.5, s)),
    "mixture of normals": lambda s: mixed(d.Normal(-1.0, s), d.Normal(1.0, 0.5)),
    "mixture of supports": lambda s: mixed(
        d.Normal(-1.0), d.Exponential(s, validate_args=True), support=constraints.real
    ),
    "shifted exponential": lambda s: transformed(d.Exponential(s), t.AffineTransform(1, 1)),
    "scaled exponential": lambda s: transformed(d.Exponential(), t.AffineTransform(0, s)),
    "mirrored gamma": lambda s: transformed(d.Gamma(2.0, s), t.AffineTransform(1, -jnp.ones(()))),
    "stretched beta": lambda s: transformed(d.Beta(s, 2.0), t.AffineTransform(-1, 3)),
    "scaled Student": lambda s: transformed(d.StudentT(4.0), t.AffineTransform(0.2, s)),
    "exponential of an exponential": lambda s: transformed(d.Exponential(s), t.ExpTransform()),
    "logarithm of a gamma": lambda s: transformed(d.Gamma(s, 1.0), t.ExpTransform().inv),
    "logit-normal": lambda s: transformed(d.Normal(0.2, s), t.SigmoidTransform()),
    "sigmoid of a half-normal": lambda s: transformed(d.HalfNormal(s), t.SigmoidTransform()),
    "softplus of a normal": lambda s: transformed(d.Normal(0.2, s), t.SoftplusTransform()),
    "root of a gamma": lambda s: transformed(d.Gamma(2.0, s), t.PowerTransform(0.5)),
    "inverse of a beta": lambda s: transformed(d.Beta(s, 2.0), t.PowerTransform(-1.0)),
    "shifted log-normal": lambda s: transformed(d.LogNormal(0, s), t.AffineTransform(-1, 1)),
    "square of a normal": lambda s: transformed(d.Normal(0.2, s), t.PowerTransform(2.0)),
    "square of a truncated normal": lambda s: transformed(
        d.TruncatedNormal(0.2, s, low=0.5), t.PowerTransform(2.0)
    ),
    "absolute normal": lambda s: transformed(d.Normal(0.2, s), t.AbsTransform()),
}
RESPONSES_ONLY = {
    "Bernoulli": lambda s: d.Bernoulli(share(s)),
    "BetaBinomial": lambda s: d.BetaBinomial(s, 2.0, 7),
    "BetaNegativeBinomial": lambda s: d.BetaNegativeBinomial(s, 4.0, 3.0),
    "Binomial": lambda s: d.Binomial(7, logits=jnp.log(s)),
    "Categorical": lambda s: d.Categorical(jnp.array([1.0, s, 2.0]) / (3 + s)),
    "DiscreteUniform": lambda s: d.DiscreteUniform(1, 6),
    "GammaPoisson": lambda s: d.GammaPoisson(s, 0.5),
    "Geometric": lambda s: d.Geometric(share(s)),
    "HurdleGamma": lambda s: d.HurdleGamma(0.3, 2.0, s),
    "HurdleLogNormal": lambda s: d.HurdleLogNormal(share(s), 0.2, 1.0),
    "HurdleNegativeBinomial2": lambda s: d.HurdleNegativeBinomial2(0.3, s, 2.0),
    "HurdlePoisson": lambda s: d.HurdlePoisson(0.3, s),
    "NegativeBinomial2": lambda s: d.NegativeBinomial2(3.0, s),
    "NegativeBinomialProbs": lambda s: d.NegativeBinomialProbs(3.0, share(s)),
    "OrderedLogistic": lambda s: d.OrderedLogistic(jnp.log(s), np.array([-1.0, 1.0])),
    "Poisson": d.Poisson,
    "ZeroInflatedNegativeBinomial2": lambda s: d.ZeroInflatedNegativeBinomial2(s, 2.0, gate=0.3),
    "ZeroInflatedPoisson": lambda s: d.ZeroInflatedPoisson(0.3, s),
    "shifted Poisson": lambda s: transformed(d.Poisson(s), t.AffineTransform(1, 1)),
}
LAWS = CONTINUOUS | RESPONSES_ONLY
CASES = [("prior", name) for name in CONTINUOUS] + [("response", name) for name in LAWS]
USUAL = 1.3  # the parameter of a prior, and that which simulates the responses


class Outcome(NamedTuple):
    found: float
    error: float  # of the estimate and of the quadrature together
    expected: float


def _quadrature(log_joint, reach):
    """The log integral by the midpoint rule, and its change from a grid of half as many points."""

    def on_grid(count):
        points = reach * (2 * (np.arange(count) + 0.5) / count - 1)
        values = np.nan_to_num(jax.jit(jax.vmap(log_joint))(points), nan=-np.inf, neginf=-np.inf)
        return special.logsumexp(values) + np.log(2 * reach / count)

    with jax.enable_x64(True):
        fine, coarse = on_grid(2**17), on_grid(2**16)
    return fine, abs(fine - coarse) + 1e-4


def evidence(role, name, seed=0):
    """The package's log evidence beside the quadrature's. A refusal is raised."""
    law = LAWS[name]
    if role == "prior":
        y = np.random.default_rng(seed).normal(0.3, size=6)

        def program(y):
            numpyro.sample("y", d.Normal(numpyro.sample("mu", law(USUAL))), obs=y)

        def rival(y):
            numpyro.sample("y", d.Normal(), obs=y)

        def log_joint(mu):
            return law(USUAL).log_prob(mu) + d.Normal(mu).log_prob(y).sum()

    else:
        with jax.enable_x64(True):
            y = np.asarray(jax.jit(lambda key: law(USUAL).sample(key, (8,)))(jax.random.key(seed)))

        def program(y):
            numpyro.sample("y", law(numpyro.sample("s", d.LogNormal(0.0, 0.5))), obs=y)

        def rival(y):
            numpyro.sample("y", law(USUAL), obs=y)

        def log_joint(u):
            return d.Normal(0.0, 0.5).log_prob(u) + law(jnp.exp(u)).log_prob(jnp.asarray(y)).sum()

    result = ji.compare([program, rival], {"y": y}, seed=seed)
    expected, error = _quadrature(log_joint, reach=4.0)
    return Outcome(
        result.log_evidence["program"], np.hypot(result.mcse["program"], error), expected
    )
