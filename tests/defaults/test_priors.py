"""The improper priors and Jeffreys' prior, in the engine and in NumPyro's own inference."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import normal_mean, sample_with
from numpyro import sample
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import integrate, special, stats
from stages import family_of, probe_of

import jaxintegral as ji
from jaxintegral._laws.gamma import Gamma
from jaxintegral._laws.location_scale import LocationScale

Y = sample_with(10, 0.4)
X = np.linspace(-1.0, 2.0, 10)
BINARY = (Y > 0).astype(int)


@pytest.mark.quick
def test_densities_and_supports():
    values = np.array([0.5, 2.0])
    assert ji.Flat().log_prob(values).tolist() == [0, 0]
    np.testing.assert_allclose(ji.LogFlat().log_prob(values), -np.log(values))
    np.testing.assert_allclose(ji.Improper(constraints.real, jnp.sin).log_prob(2.0), np.sin(2.0))
    assert ji.Flat(high=1).support(values).tolist() == [True, False]
    assert ji.LogFlat(1, 3).support(values).tolist() == [False, True]
    assert ji.Flat(-np.inf, np.inf).support is constraints.real
    assert ji.Flat(low=[0.0, 1.0]).expand([3, 2]).log_prob(2.0).shape == (3, 2)
    ordered = ji.Improper(constraints.ordered_vector, jnp.negative, event_shape=(2,))
    assert ordered.log_prob(values) == -2.5


def test_a_prior_passes_through_jit():
    density = jax.jit(lambda prior: prior.log_prob(2.0))
    assert density(ji.Improper(constraints.positive, jnp.square)) == 4.0
    assert density(ji.Flat(low=1.0)) == 0.0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ji.Flat(1, 1), "low < high"),
        (lambda: ji.Flat(low=np.nan), "low < high"),
        (lambda: ji.LogFlat(low=-1), "positive"),
        (lambda: ji.LogFlat(high=0), "low < high"),
        (lambda: ji.Improper((0, 1), jnp.log), "constraint"),
        (lambda: ji.Improper(constraints.real, 0.0), "function"),
        (lambda: ji.Improper(constraints.ordered_vector, jnp.sum), "event_shape"),
        (lambda: ji.jeffreys(ji.Flat), "program"),
        (lambda: ji.jeffreys(ji.Flat()), "program"),
    ],
)
def test_faulty_priors(make, cause):
    with pytest.raises(ji.ModelError, match=cause):
        make()


def test_an_improper_prior_cannot_be_sampled():
    with pytest.raises(NotImplementedError, match="improper"):
        ji.Flat().sample(jax.random.key(0))


def uniform(name, support):
    return sample(name, dist.ImproperUniform(support, (), ()))


def test_numpyro_spelling_gives_the_same_family():
    def spelled(y):
        mu, sigma = uniform("mu", constraints.positive), uniform("sigma", constraints.positive)
        numpyro.factor("prior", -jnp.log(sigma))
        sample("y", dist.Normal(mu, sigma), obs=y)

    ours = family_of(lambda y: normal_mean(y, low=0.0), {"y": Y})
    theirs = family_of(spelled, {"y": Y})
    assert (ours.kernel, ours.description) == (theirs.kernel, theirs.description)
    close = functools.partial(np.testing.assert_allclose, atol=1e-12)
    jax.tree.map(close, theirs.constants, ours.constants)


@pytest.mark.slow
def test_programs_run_unchanged_in_numpyro_mcmc():
    @ji.jeffreys
    def program(y, counts):
        with numpyro.plate("two", 2):
            mu = sample("mu", ji.Flat())
        sigma = sample("sigma", ji.LogFlat())
        rate = sample("rate", ji.Improper(constraints.positive, lambda r: -0.5 * jnp.log(r)))
        p = uniform("p", constraints.unit_interval)
        sample("y", dist.Normal(mu[BINARY.copy()], sigma), obs=y)
        sample("counts", dist.Poisson(rate), obs=counts)
        sample("coin", dist.Bernoulli(p), obs=np.zeros(3, int))

    mcmc = MCMC(NUTS(program), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), Y, np.array([0, 1, 0]))
    squares = sum(np.var(Y[k == BINARY]) * np.sum(k == BINARY) for k in (0, 1))
    # Jeffreys' prior for the two means adds the factor 1 / sigma^2.
    posteriors = {
        "sigma": lambda s: stats.invgamma(5, scale=squares / 2).cdf(s**2),
        "rate": stats.gamma(1.5, scale=1 / 3).cdf,
        "p": stats.beta(0.5, 3.5).cdf,
    }
    for name, cdf in posteriors.items():
        levels = cdf(np.asarray(mcmc.get_samples()[name]))
        error = np.sqrt(1 / 12 / numpyro.diagnostics.effective_sample_size(levels[None]))
        assert abs(levels.mean() - 0.5) < 4 * error, name


def logistic_root(a, b):
    p, design = special.expit(a + b * X), np.column_stack([np.ones(10), X])
    return np.sqrt(np.linalg.det(design.T * (p * (1 - p)) @ design))


def trigamma(x):
    return special.polygamma(1, x)


def beta_root(a, b):
    return np.sqrt(trigamma(a) * trigamma(b) - trigamma(a + b) * (trigamma(a) + trigamma(b)))


def student_root(df, scale):
    """Fonseca, Ferreira and Migon (2008), with a known location."""
    rest = trigamma(df / 2) - trigamma((df + 1) / 2) - 2 * (df + 3) / (df * (df + 1) ** 2)
    return np.sqrt(df / (df + 3) * rest) / scale


def negative_binomial_root(mean, size):
    y, law = np.arange(5000), stats.nbinom(size, size / (size + mean))
    about_size = np.sum(law.sf(y) / (size + y) ** 2) - mean / (size * (size + mean))
    return np.sqrt(about_size / law.var())


# The law, the responses and Jeffreys' density up to a constant, for two positive sites.
KNOWN = {
    "normal": (dist.Normal, Y, lambda m, s: s**-2),
    "cauchy": (dist.Cauchy, Y, lambda m, s: s**-2),
    "weibull": (dist.Weibull, Y**2, lambda scale, shape: 1 / scale),
    "gamma": (dist.Gamma, Y**2, lambda a, rate: np.sqrt(a * trigamma(a) - 1) / rate),
    "inverse gamma": (dist.InverseGamma, Y**2, lambda a, rate: np.sqrt(a * trigamma(a) - 1) / rate),
    "half-Cauchy": (
        lambda a, b: dist.HalfCauchy(1e6 * a * b**BINARY),
        Y**2,
        lambda a, b: 1 / a / b,
    ),
    "beta": (dist.Beta, special.expit(Y), beta_root),
    "student": (lambda df, s: dist.StudentT(df, 0.0, s), Y, student_root),
    "logistic regression": (lambda a, b: dist.Bernoulli(logits=a + b * X), BINARY, logistic_root),
    "negative binomial": (dist.NegativeBinomial2, BINARY, negative_binomial_root),
}


BY_QUADRATURE = ("inverse gamma", "half-Cauchy", "beta", "negative binomial")


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k in BY_QUADRATURE)) for k in KNOWN]
)
def test_jeffreys_prior_has_its_closed_form(name):
    law, y, density = KNOWN[name]

    @ji.jeffreys
    def program(y):
        sample("y", law(sample("a", ji.Flat(low=0)), sample("b", ji.Flat(low=0))), obs=y)

    def in_numpyro(point):
        trace = log_density(program, (y,), {}, {"a": point[0], "b": point[1]})[1]
        return trace["jeffreys"]["fn"].log_factor

    points = np.array([[1.0, 1.0], [0.6, 3.0], [4.0, 0.7], [9.0, 12.0]])
    expected = np.log([density(*point) for point in points])
    with jax.enable_x64(True):
        ours = probe_of(program, {"y": y}).model.log_prior(points)
        theirs = np.asarray(jax.jit(jax.vmap(in_numpyro))(points))
    assert np.ptp(ours - expected) < 2e-3
    np.testing.assert_allclose(theirs, ours, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "standard"),
    [
        ("normal", stats.norm),
        ("laplace", stats.laplace),
        ("logistic", stats.logistic),
        ("gumbel", stats.gumbel_r),
        ("weibull", stats.gumbel_l),
        ("cauchy", stats.cauchy),
        ("student", stats.t(4)),
    ],
)
def test_information_of_location_and_scale(name, standard):
    def products(level):
        e = standard.ppf(level)
        slope = (standard.logpdf(e + 1e-6) - standard.logpdf(e - 1e-6)) / 2e-6
        score = np.stack([-slope / 2.0, -1.0 - e * slope])
        return score[:, None] * score

    levels = np.linspace(0, 1, 400_001)[1:-1]
    with jax.enable_x64(True):
        root = np.asarray(LocationScale(name).root_information((7.0, np.log(2.0), 4.0)))
    expected = integrate.trapezoid(products(levels), levels)
    np.testing.assert_allclose((root.T @ root)[:2, :2], expected, atol=4e-3)


@pytest.mark.parametrize(
    ("law", "at", "switch"),
    [
        (LocationScale("student"), lambda df: (0.0, 0.0, df), 100.0),
        (Gamma("gamma"), lambda shape: (shape, 0.0), 1e3),
    ],
)
def test_series_for_the_information_join_the_exact_forms(law, at, switch):
    with jax.enable_x64(True):
        below, above = (law.root_information(at(switch + step)) for step in (-1e-9, 1e-9))
    np.testing.assert_allclose(below, above, rtol=1e-6)


@pytest.mark.slow
def test_jeffreys_beside_an_unknown_dispersion_runs_in_numpyro_mcmc():
    counts = np.array([0, 2, 1, 4, 0, 7, 3, 12, 5, 9])

    @ji.jeffreys
    def program(y):
        b, size = sample("b", ji.Flat().expand([2])), sample("size", dist.Gamma(2.0, 0.1))
        sample("y", dist.NegativeBinomial2(jnp.exp(b[0] + b[1] * X), size), obs=y)

    mcmc = MCMC(NUTS(program), num_warmup=20, num_samples=20, progress_bar=False)
    mcmc.run(jax.random.key(0), counts)
    point = {name: draws[-1] for name, draws in mcmc.get_samples().items()}
    design, size = np.column_stack([np.ones(10), X]), float(point["size"])
    mean = np.exp(design @ np.asarray(point["b"]))
    expected = (
        np.linalg.slogdet(design.T * (mean * size / (mean + size)) @ design)[1] / 2
        + stats.gamma(2.0, scale=10.0).logpdf(size)
        + stats.nbinom(size, size / (size + mean)).logpmf(counts).sum()
    )
    found = jax.jit(lambda point: log_density(program, (counts,), {}, point)[0])(point)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_jeffreys_for_ordered_categories_which_have_no_moments():
    cuts = np.array([-1.0, 0.5])

    @ji.jeffreys
    def program(y):
        sample("y", dist.OrderedLogistic(sample("b", ji.Flat()) * X, cuts), obs=y)

    y, below = np.arange(10) % 3, special.expit(cuts - 0.7 * X[:, None])
    chances = np.diff(below, prepend=0.0, append=1.0)
    slopes = X[:, None] * np.diff(below * (1 - below), prepend=0.0, append=0.0)
    expected = np.log(np.sum(slopes**2 / chances)) / 2
    with jax.enable_x64(True):
        ours = probe_of(program, {"y": y}).model.log_prior(np.array([[0.7]]))
    joint = jax.jit(lambda b: log_density(program, (y,), {}, {"b": b})[0])(0.7)
    found = ours[0], joint - np.log(chances[np.arange(10), y]).sum()
    np.testing.assert_allclose(found, expected, atol=1e-4)
