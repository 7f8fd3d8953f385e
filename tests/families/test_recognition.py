"""Exact families are found from the values of a program, however it is spelled, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import special, stats
from stages import family_of

import jaxintegral as ji

RANDOM = np.random.default_rng(5)
X = RANDOM.normal(size=12)
G = np.arange(12) % 3
EXPOSURE = RANDOM.uniform(0.5, 3.0, 12)
REAL = 1.0 + 0.5 * X + RANDOM.normal(size=12)
POSITIVE = RANDOM.gamma(2.0, size=12)
COUNTS = np.array([0, 3, 1, 2, 5, 0, 1, 1, 4, 2, 0, 3])
BINARY = (COUNTS > 1).astype(int)
LEVELS = np.array([0.025, 0.5, 0.975])
N, TOTAL = 12, COUNTS.sum()


def program(law, **priors):
    """Sites with these priors, or functions of the earlier sites, and rows from law(*sites)."""

    def model(y):
        values = []
        for name, prior in priors.items():
            own = prior if isinstance(prior, dist.Distribution) else prior(*values)
            values.append(numpyro.sample(name, own))
        numpyro.sample("y", law(*values), obs=y)

    return model


def power(exponent, support=constraints.positive):
    return ji.Improper(support, lambda x: exponent * jnp.log(x))


def beta_form(a, b, support=constraints.unit_interval):
    return ji.Improper(support, lambda p: (a - 1) * jnp.log(p) + (b - 1) * jnp.log1p(-p))


def quantiles(model, y):
    family = family_of(model, {"y": y})
    assert family is not None
    assert family.description.startswith("exact")
    return np.sort(family.axes.declared(family.quantiles(LEVELS)), axis=0)


SCALES = {
    "sd": (ji.LogFlat(), lambda s: s),
    "variance": (ji.LogFlat(), jnp.sqrt),
    "precision": (ji.LogFlat(), lambda s: s**-0.5),
    "log sd": (ji.Flat(), jnp.exp),
    "log variance": (ji.Flat(), lambda s: jnp.sqrt(jnp.exp(s))),
    "log precision": (ji.Flat(), lambda s: 1 / jnp.sqrt(jnp.exp(s))),
    "log10 sd": (ji.Flat(), lambda s: 10.0**s),
    "multiple": (power(-1.0), lambda s: 2.5 * s),
}


@pytest.mark.parametrize("spelling", SCALES)
def test_every_spelling_of_a_normal_scale(spelling):
    prior, to_sd = SCALES[spelling]
    found = quantiles(program(lambda m, s: dist.Normal(m, to_sd(s)), m=ji.Flat(), s=prior), REAL)
    mean = stats.t(N - 1, REAL.mean(), stats.sem(REAL))
    variance = stats.invgamma((N - 1) / 2, scale=N * REAL.var() / 2)
    np.testing.assert_allclose(found[:, 0], mean.ppf(LEVELS), rtol=1e-8)
    np.testing.assert_allclose(np.sort(to_sd(found[:, 1])) ** 2, variance.ppf(LEVELS), rtol=1e-5)


def gamma(a, b):
    return stats.gamma(a, scale=1 / b)


def same(x):
    return x


def reciprocal(x):
    return 1 / x


LIFETIME, EVENTS = gamma(N, POSITIVE.sum()), gamma(TOTAL + 0.5, N)
SUCCESS = stats.beta(BINARY.sum() + 0.5, N - BINARY.sum() + 0.5)
UNIT = ji.Flat(0.0, 1.0)
# The law, the prior, the data, a function of the site, and that function's posterior.
ONE_PARAMETER = {
    "exponential rate": (dist.Exponential, ji.LogFlat(), POSITIVE, same, LIFETIME),
    "exponential mean": (
        lambda m: dist.Exponential(1 / m), ji.LogFlat(), POSITIVE, reciprocal, LIFETIME
    ),
    "exponential log mean": (
        lambda m: dist.Exponential(jnp.exp(-m)), ji.Flat(), POSITIVE, lambda m: np.exp(-m), LIFETIME
    ),
    "exponential flat": (
        dist.Exponential, ji.Flat(low=0), POSITIVE, same, gamma(N + 1, POSITIVE.sum())
    ),
    "exponential exposure": (
        lambda r: dist.Exponential(r * EXPOSURE), ji.LogFlat(), POSITIVE, same,
        gamma(N, POSITIVE @ EXPOSURE),
    ),
    "gamma mean": (
        lambda m: dist.Gamma(3, 3 / m), ji.LogFlat(), POSITIVE, reciprocal,
        gamma(3 * N, 3 * POSITIVE.sum()),
    ),
    "gamma shapes": (
        lambda r: dist.Gamma(EXPOSURE, r), ji.LogFlat(), POSITIVE, same,
        gamma(EXPOSURE.sum(), POSITIVE.sum()),
    ),
    "poisson": (dist.Poisson, power(-0.5), COUNTS, same, EVENTS),
    "poisson root": (lambda s: dist.Poisson(s**2), ji.Flat(low=0), COUNTS, np.square, EVENTS),
    "poisson log": (
        lambda s: dist.Poisson(jnp.exp(s)), ji.Improper(constraints.real, lambda s: s / 2), COUNTS,
        np.exp, EVENTS,
    ),
    "poisson exposure": (
        lambda r: dist.Poisson(1e6 * EXPOSURE * r), power(-0.5), COUNTS, same,
        gamma(TOTAL + 0.5, 1e6 * EXPOSURE.sum()),
    ),
    "poisson gamma prior": (
        dist.Poisson, ji.Improper(constraints.positive, dist.Gamma(0.001, 0.001).log_prob), COUNTS,
        same, gamma(TOTAL + 0.001, N + 0.001),
    ),
    "bernoulli": (dist.Bernoulli, beta_form(0.5, 0.5), BINARY, same, SUCCESS),
    "bernoulli of booleans": (dist.Bernoulli, beta_form(0.5, 0.5), BINARY > 0, same, SUCCESS),
    "bernoulli logits": (
        lambda e: dist.Bernoulli(logits=e),
        ji.Improper(constraints.real, lambda e: e / 2 - jax.nn.softplus(e)),
        BINARY, special.expit, SUCCESS,
    ),
    "bernoulli odds": (
        lambda o: dist.Bernoulli(o / (1 + o)),
        ji.Improper(constraints.positive, lambda o: -jnp.log(o) / 2 - jnp.log1p(o)),
        BINARY, lambda o: o / (1 + o), SUCCESS,
    ),
    "binomial": (
        lambda p: dist.Binomial(5 + G, p), UNIT, COUNTS, same, stats.beta(TOTAL + 1, 73 - TOTAL)
    ),
    "binomial percent": (
        lambda p: dist.Binomial(6, p / 100), ji.Flat(0, 100), COUNTS, lambda p: p / 100,
        stats.beta(TOTAL + 1, 73 - TOTAL),
    ),
    "geometric": (dist.Geometric, beta_form(0, 0.5), COUNTS, same, stats.beta(N, TOTAL + 0.5)),
    "geometric logits": (
        lambda e: dist.Geometric(logits=e),
        ji.Improper(constraints.real, lambda e: -jax.nn.softplus(e) / 2),
        COUNTS, special.expit, stats.beta(N, TOTAL + 0.5),
    ),
    "negative binomial": (
        lambda p: dist.NegativeBinomialProbs(3, p), beta_form(0.5, 0), COUNTS, same,
        stats.beta(TOTAL + 0.5, 3 * N),
    ),
    "negative binomial mean": (
        lambda m: dist.NegativeBinomial2(m, 3.0),
        ji.Improper(constraints.positive, lambda m: -jnp.log(m * (m + 3)) / 2),
        COUNTS, lambda m: m / (m + 3), stats.beta(TOTAL + 0.5, 3 * N),
    ),
    "known scale": (
        lambda m: dist.Normal(m, EXPOSURE), ji.Flat(), REAL, same,
        stats.norm(np.average(REAL, weights=EXPOSURE**-2), np.sum(EXPOSURE**-2) ** -0.5),
    ),
    "lognormal median": (
        lambda m: dist.LogNormal(jnp.log(m), 1.0), ji.LogFlat(), POSITIVE, np.log,
        stats.norm(np.log(POSITIVE).mean(), N**-0.5),
    ),
}  # fmt: skip


@pytest.mark.parametrize("spelling", ONE_PARAMETER)
def test_one_parameter_families(spelling):
    law, prior, y, transform, posterior = ONE_PARAMETER[spelling]
    found = quantiles(program(law, site=prior), y)[:, 0]
    np.testing.assert_allclose(np.sort(transform(found)), posterior.ppf(LEVELS), rtol=2e-5)


UNDER_JEFFREYS = {
    "exponential mean": ji.Flat(low=0),
    "poisson": ji.Flat(low=0),
    "poisson log": ji.Flat(),
    "poisson exposure": ji.Flat(low=0),
    "gamma mean": ji.Flat(low=0),
    "bernoulli": UNIT,
    "bernoulli logits": ji.Flat(),
    "geometric": UNIT,
    "negative binomial": UNIT,
    "negative binomial mean": ji.Flat(low=0),
    "known scale": ji.Flat(),
}


@pytest.mark.parametrize("spelling", UNDER_JEFFREYS)
def test_jeffreys_prior_is_found_to_be_conjugate(spelling):
    law, _, y, transform, posterior = ONE_PARAMETER[spelling]
    found = quantiles(ji.jeffreys(program(law, site=UNDER_JEFFREYS[spelling])), y)[:, 0]
    np.testing.assert_allclose(np.sort(transform(found)), posterior.ppf(LEVELS), rtol=2e-5)


def test_joint_jeffreys_prior_of_a_regression_adds_degrees_of_freedom():
    sites = {"a": ji.Flat(), "b": ji.Flat(), "s": ji.Flat(low=0)}
    model = ji.jeffreys(program(lambda a, b, s: dist.Normal(a + b * X, s), **sites))
    squares = np.polyfit(X, REAL, 1, full=True)[1][0]
    expected = stats.invgamma(N / 2, scale=squares / 2).ppf(LEVELS)
    np.testing.assert_allclose(quantiles(model, REAL)[:, 2] ** 2, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("spelling", "prior", "low", "high"),
    [
        ("exponential rate", ji.LogFlat(low=0.6), 0.6, np.inf),
        ("exponential rate", ji.LogFlat(1e-9, 1e9), 1e-9, 1e9),
        ("exponential rate", ji.LogFlat(0.5, 0.501), 0.5, 0.501),
        ("poisson", power(-0.5, constraints.interval(0.0, 1.0)), 0.0, 1.0),
        ("poisson", power(-0.5, constraints.greater_than(3.0)), 3.0, np.inf),
        ("bernoulli", beta_form(0.5, 0.5, constraints.interval(0.5, 1.0)), 0.5, 1.0),
        ("binomial", ji.Flat(0.49, 0.51), 0.49, 0.51),
        ("known scale", ji.Flat(high=-0.5), -np.inf, -0.5),
    ],
)
def test_bounds_truncate_the_posterior(spelling, prior, low, high):
    law, _, y, _, posterior = ONE_PARAMETER[spelling]
    expected = posterior.ppf(posterior.cdf(low) * (1 - LEVELS) + posterior.cdf(high) * LEVELS)
    np.testing.assert_allclose(quantiles(program(law, site=prior), y)[:, 0], expected, rtol=2e-5)


def test_groups_may_mix_proper_and_improper_conjugate_priors():
    model = program(
        lambda a, b: dist.Poisson(jnp.where(G == 0, a, b)), a=power(-0.5), b=dist.Gamma(2.0, 3.0)
    )
    laws = gamma(COUNTS[G == 0].sum() + 0.5, 4), gamma(COUNTS[G > 0].sum() + 2, 11)
    expected = np.column_stack([law.ppf(LEVELS) for law in laws])
    np.testing.assert_allclose(quantiles(model, COUNTS), expected, rtol=2e-5)


@pytest.mark.parametrize(("unit", "g"), [(1.0, 12.0), (1e6, 12.0), (1e-6, 12.0), (1.0, 1e10)])
def test_g_prior_in_any_units(unit, g):
    x = unit * np.column_stack([X - X.mean(), G - 1.0])
    covariance = g * np.linalg.inv(x.T @ x)
    model = program(
        lambda a, s, b: dist.Normal(a + x @ b, s),
        a=ji.Flat(),
        s=ji.LogFlat(),
        b=lambda a, s: dist.MultivariateNormal(np.zeros(2), s**2 * covariance),
    )
    fit, shrink = np.linalg.lstsq(x, REAL)[0], g / (1 + g)
    squares = N * REAL.var() - shrink * np.sum((x @ fit) ** 2)
    spread = np.sqrt(squares / (N - 1) * np.diag(covariance) / (1 + g))
    expected = shrink * fit + spread * stats.t(N - 1).ppf(LEVELS)[:, None]
    np.testing.assert_allclose(quantiles(model, REAL)[:, 2:], expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [3.0, 0.001])
def test_normal_inverse_gamma_prior_beside_a_flat_intercept(shape):
    x = X - X.mean()
    model = program(
        lambda a, v, b: dist.Normal(a + b * x, jnp.sqrt(v)),
        a=ji.Flat(),
        v=dist.InverseGamma(shape, shape),
        b=lambda a, v: dist.Normal(2.0, jnp.sqrt(v / 4)),
    )
    squares = N * REAL.var() + 16 - (x @ REAL + 8) ** 2 / (x @ x + 4)
    expected = stats.invgamma(shape + (N - 1) / 2, scale=shape + squares / 2).ppf(LEVELS)
    np.testing.assert_allclose(quantiles(model, REAL)[:, 1], expected, rtol=1e-7)


@pytest.mark.parametrize(("centre", "spread"), [(0.0, 1.0), (0.0, 1e5), (300.0, 0.01)])
def test_normal_prior_under_a_known_scale(centre, spread):
    x = X - X.mean()
    model = program(
        lambda a, b: dist.Normal(a + b * x, 1.0), a=ji.Flat(), b=dist.Normal(centre, spread)
    )
    precision = x @ x + spread**-2
    expected = stats.norm((x @ REAL + centre / spread**2) / precision, precision**-0.5)
    np.testing.assert_allclose(quantiles(model, REAL)[:, 1], expected.ppf(LEVELS), rtol=1e-7)


@pytest.mark.parametrize(("unit", "shift"), [(1e-12, 0.0), (1e12, 0.0), (1.0, 1e8)])
def test_regression_in_any_units(unit, shift):
    sites = {"a": ji.Flat(), "b": ji.Flat(), "s": ji.LogFlat()}
    model = program(lambda a, b, s: dist.Normal(a + b * (X / unit + shift / 100), s), **sites)
    fit = stats.linregress(X, REAL)
    expected = stats.t(N - 2, fit.slope, fit.stderr).ppf(LEVELS) * unit**2
    np.testing.assert_allclose(quantiles(model, unit * REAL + shift)[:, 1], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("link", "law"),
    [
        ("logit", lambda eta: dist.Bernoulli(logits=eta)),
        ("logit", lambda eta: dist.Binomial(2 + G, jax.nn.sigmoid(eta))),
        ("probit", lambda eta: dist.Bernoulli(jax.scipy.stats.norm.cdf(eta))),
        ("probit", lambda eta: dist.Bernoulli(dist.Normal().cdf(eta))),
        ("cloglog", lambda eta: dist.Bernoulli(1 - jnp.exp(-jnp.exp(eta)))),
        ("cloglog", lambda eta: dist.Bernoulli(-jnp.expm1(-EXPOSURE * jnp.exp(eta)))),
        ("log", lambda eta: dist.Poisson(EXPOSURE * jnp.exp(eta))),
    ],
)
@pytest.mark.parametrize("x", [X, 5e4 + 1e4 * X], ids=["standard", "large"])
def test_links_of_regressions_under_jeffreys_prior(link, law, x):
    model = ji.jeffreys(program(lambda a, b: law(a + b * x), a=ji.Flat(), b=ji.Flat()))
    assert f"a {link} link" in family_of(model, {"y": BINARY}).description


@pytest.mark.parametrize(
    ("law", "location"),
    [
        (dist.Logistic, ji.Flat()),
        (lambda m, s: dist.StudentT(3, m, s), ji.Flat()),
        (dist.Weibull, ji.LogFlat()),
        (lambda rate, k: dist.Weibull(1 / rate, k), ji.LogFlat()),
    ],
)
def test_location_scale_families(law, location):
    family = family_of(program(law, m=location, s=ji.LogFlat()), {"y": POSITIVE})
    assert "free location and scale" in family.description


def on_positive(log_density):
    return ji.Improper(constraints.positive, log_density)


def on_line(log_density):
    return ji.Improper(constraints.real, log_density)


NEARLY_NORMAL = {
    "shifted scale prior": {"s": on_positive(lambda s: -jnp.log(s + 1e-7))},
    "slowly varying factor": {"s": on_positive(lambda s: -jnp.log(s) - 1e-5 * jnp.log1p(s))},
    "vague independent normal": {"m": dist.Normal(0.0, 1e6)},
    "vague Cauchy": {"m": dist.Cauchy(0.0, 1e5)},
    "tilted mean prior": {"m": on_line(lambda m: 1e-9 * m)},
    "hidden bound": {"m": on_line(lambda m: jnp.where(m > -1e4, 0.0, -jnp.inf))},
    "bump": {"m": on_line(lambda m: 0.01 * jnp.exp(-50 * (m - 1001.0) ** 2))},
    "tiny curvature": {"mean": lambda m: m + 1e-12 * m**2},
    "cap": {"mean": lambda m: jnp.minimum(m, 1e6)},
    "floor": {"mean": lambda m: jnp.maximum(m, -1e6)},
    "floor beside a log scale": {
        "mean": lambda m: jnp.maximum(m, -1e6), "s": ji.Flat(), "sd": jnp.exp
    },
    "soft saturation": {"mean": lambda m: 1e6 * jnp.tanh(m / 1e6)},
    "jitter": {"sd": lambda s: s + 1e-9},
    "softplus": {"s": ji.Flat(), "sd": jax.nn.softplus},
}  # fmt: skip


@pytest.mark.parametrize("change", NEARLY_NORMAL)
def test_nearly_conjugate_normal_models_are_not_taken_for_exact(change):
    parts = {"m": ji.Flat(), "s": ji.LogFlat(), "mean": same, "sd": same} | NEARLY_NORMAL[change]
    mean, sd = parts.pop("mean"), parts.pop("sd")
    model = program(lambda m, s: dist.Normal(mean(m), sd(s)), **parts)
    family = family_of(model, {"y": REAL + 1000.0})
    if change.startswith("vague"):  # a proper mean is resampled under its own prior
        assert family.description.startswith("resampling")
    else:
        assert family is None


@pytest.mark.parametrize("prior", [dist.HalfCauchy(1e4), dist.Gamma(1e-6, 1e-6)])
def test_a_vague_proper_scale_is_not_taken_for_the_improper_one(prior):
    family = family_of(program(dist.Normal, m=ji.Flat(), s=prior), {"y": REAL + 1000.0})
    assert family.kernel.size == 1 and not family.kernel.scales


class Tempered(dist.Poisson):
    def log_prob(self, value):
        return 1.001 * super().log_prob(value)


@pytest.mark.parametrize(
    ("law", "prior"),
    [
        (dist.Poisson, on_positive(lambda r: -0.5 * jnp.log(r + 1e-6))),
        (dist.Poisson, on_positive(lambda r: -0.5 * jnp.log(r) - 1e-12 * r**2)),
        (lambda r: dist.Poisson(r + 1e-8), power(-0.5)),
        (lambda r: dist.Poisson(r ** (1 + 1e-6 * G)), power(-0.5)),
        (Tempered, power(-0.5)),
        (lambda p: dist.Bernoulli(jnp.clip(p, 1e-6, 1 - 1e-6)), UNIT),
        (lambda p: dist.Bernoulli(0.999 * p), UNIT),
        (dist.Bernoulli, ji.Improper(constraints.unit_interval, lambda p: 1e-3 * p)),
        (lambda m: dist.NegativeBinomial2(m * EXPOSURE, 3.0), power(-0.5)),
    ],
)
def test_nearly_conjugate_count_models_are_not_taken_for_exact(law, prior):
    assert family_of(program(law, site=prior), {"y": BINARY}) is None
