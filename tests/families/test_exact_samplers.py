"""Each exact kernel against its posterior, found on a grid from SciPy's densities."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.distributions import constraints
from scipy import special, stats
from stages import family_of

import jaxintegral as ji
from jaxintegral._families.base import Sample
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import split
from jaxintegral._staging.compiling import compiled

DRAWS = 40_000
LEVELS = np.array([0.001, 0.025, 0.25, 0.5, 0.75, 0.975, 0.999])
REAL = np.array([0.3, -0.9, 1.4, 0.8, 2.1, 0.1])
POSITIVE = np.array([0.3, 0.9, 1.4, 0.8, 2.1, 0.1])
COUNTS = np.array([0, 3, 1, 0, 2, 4])
X = np.array([0.5, 1.0, 1.5, 2.0, 3.0, 4.0])
INF = np.inf


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


@compiled(0)
def _run(kernel, stacked, z):
    c, keys = select(stacked), split(np.uint64(5), DRAWS)
    trained = jax.vmap(lambda key: kernel.train(c, key, z).t)(keys)
    joint, log_weights = jax.vmap(lambda key: kernel.draw_posterior(c, key, z))(keys)
    some = joint[:4]
    densities = jax.vmap(lambda t: kernel.log_training_density(c, t, z))(some)
    likelihoods = jax.vmap(lambda t: kernel.log_likelihood(c, t))(some)
    return trained, joint, log_weights, kernel.log_training_marginal(c, z), densities, likelihoods


def cells(low, high, centre, width, count):
    """Edges that crowd at a centre and reach far into any tail."""
    ends = np.arcsinh(np.clip((np.array([low, high]) - centre) / width, -1e7, 1e7))
    return centre + width * np.sinh(np.linspace(*ends, count + 1))


class Grid:
    """A density over the working coordinates, by the midpoint rule.

    The draws only say where to crowd the cells, which cover the support far beyond them.
    """

    def __init__(self, family, log_density, draws):
        box = family.axes.working_box(family.model.low, family.model.high)
        quartiles = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        count = 20_000 if draws.shape[1] == 1 else 500
        places = zip(*box, quartiles[1], (quartiles[2] - quartiles[0]) / 4, strict=True)
        self.edges = [cells(*place, count) for place in places]
        t = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in self.edges), indexing="ij"), -1)
        with np.errstate(all="ignore"):
            logs = log_density(t) + sum(np.ix_(*(np.log(np.diff(e)) for e in self.edges)))
        logs = np.where(np.isfinite(logs), logs, -INF)
        self.log_integral = special.logsumexp(logs)
        self.mass = np.exp(logs - self.log_integral)

    def quantiles(self):
        found = []
        for axis, edges in enumerate(self.edges):
            margin = np.moveaxis(self.mass, axis, 0).reshape(edges.size - 1, -1).sum(axis=1)
            found.append(np.interp(LEVELS, np.append(0, margin.cumsum()), edges))
        return np.column_stack(found)

    def assert_law_of(self, draws, weights, error=0.0):
        below = draws[:, None] < self.quantiles()
        shares = np.tensordot(weights / weights.sum(), below, 1)
        size = 1 / (np.sum(weights**2) / weights.sum() ** 2 + error**2)
        errors = np.sqrt(LEVELS * (1 - LEVELS) / size)[:, None]
        assert np.all(np.abs(shares - LEVELS[:, None]) < 4.5 * errors), shares


def check(program, y, log_row, log_prior, z, rows, log_trial=None):
    """`log_row(y, row, *sites)` and `log_prior(rows, *sites)` restate the model for SciPy.

    `log_trial` stands for `log_row` in a training sample, where that holds single trials.
    """
    family = family_of(program, {"y": y})
    table = getattr(family.constants, "table", getattr(family.constants, "design", [0]))
    distinct = np.array(rows) * (len(table) > 1)
    with jax.enable_x64(True):
        z_sample = Sample(np.array(z, float), distinct.astype(np.int32))
        found = jax.device_get(_run(family.kernel, stack([family.constants]), z_sample))
    trained, joint, log_weights, log_marginal, densities, likelihoods = found

    def fit(t, values, rows, log_row=log_row):
        sites = np.moveaxis(family.axes.declared(t), -1, 0)
        return sum(log_row(value, row, *sites) for value, row in zip(values, rows, strict=True))

    def prior(t, rows):
        sites = np.moveaxis(family.axes.declared(t), -1, 0)
        return log_prior(list(rows), *sites) + family.axes.log_slopes(t).sum(axis=-1)

    def training(t):
        return fit(t, z, rows, log_trial or log_row) + prior(t, rows)

    every = range(len(y))
    np.testing.assert_allclose(likelihoods, fit(joint[:4], y, every), rtol=1e-7)
    given_z = Grid(family, training, trained)
    given_z.assert_law_of(trained, np.ones(DRAWS))
    expected = training(joint[:4]) - given_z.log_integral
    np.testing.assert_allclose(densities - log_marginal, expected, atol=2e-3)

    # Where the posterior has no closed form, a pool of weighted points stands for it.
    pooled = family.posterior
    error = 0.0 if pooled is None else np.sqrt(2 / pooled.ess)
    given_both = Grid(family, lambda t: training(t) + fit(t, y, every), joint)
    weights = np.exp(log_weights - log_weights.max())
    given_both.assert_law_of(joint, weights, error)
    evidence = special.logsumexp(log_weights) - np.log(DRAWS) - log_marginal
    expected = given_both.log_integral - given_z.log_integral
    assert evidence == pytest.approx(expected, abs=2e-3 + 4 * error)

    around = family.quantiles(np.linspace(0.1, 0.9, 9))
    given_data = Grid(family, lambda t: fit(t, y, every) + prior(t, every), around)
    expected = given_data.quantiles()[1:-1]
    gaps = (family.quantiles(LEVELS[1:-1]) - expected) / (expected[-1] - expected[0])
    assert np.abs(gaps).max() < 2e-3 + 4 * error


def two_sites(law, first, second):
    return lambda y: sample("y", law(sample("a", first), sample("b", second)), obs=y)


def one_site(law, prior):
    return lambda y: sample("y", law(sample("a", prior)), obs=y)


def power(exponent, low=0.0, high=None):
    support = ji.Flat(low, high).support
    return ji.Improper(support, lambda x: exponent * jnp.log(x))


def normal_log_density(y, mean, sd):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    ("mean", "scale", "exponent"),
    [
        ((None, None), (0.0, None), -1),
        ((0.0, None), (0.0, None), -1),
        ((None, -300.0), (0.0, None), -1),
        ((0.5, 0.7), (0.0, None), -1),
        ((None, None), (0.0, None), -2.5),
        ((40.0, None), (0.0, None), -2),
        ((None, None), (0.0, 0.05), -1),
        ((None, None), (2.0, 30.0), 0),
    ],
    ids=str,
)
def test_normal_mean_and_scale(mean, scale, exponent):
    check(
        two_sites(lambda a, b: dist.Normal(a * X, b), ji.Flat(*mean), power(exponent, *scale)),
        REAL,
        lambda y, row, a, b: normal_log_density(y, a * X[row], b),
        lambda rows, a, b: exponent * np.log(b),
        z=[-1.0, 1.5],
        rows=[1, 4],
    )


@pytest.mark.parametrize("slope", [(None, None), (25.0, None), *slow((0.5, 0.6))], ids=str)
def test_regression_with_known_scales(slope):
    check(
        two_sites(lambda a, b: dist.Normal(a + b * X, X[::-1]), ji.Flat(), ji.Flat(*slope)),
        REAL,
        lambda y, row, a, b: normal_log_density(y, a + b * X[row], X[::-1][row]),
        lambda rows, a, b: 0.0,
        z=[-1.0, 1.5],
        rows=[1, 4],
    )


def test_lognormal_with_a_conjugate_proper_mean():
    def program(y):
        variance = sample("variance", ji.LogFlat())
        mean = sample("mean", dist.Normal(1.0, 2.0 * jnp.sqrt(variance)))
        sample("y", dist.LogNormal(mean, jnp.sqrt(variance)), obs=y)

    check(
        program,
        POSITIVE,
        lambda y, row, v, m: normal_log_density(np.log(y), m, np.sqrt(v)) - np.log(y),
        lambda rows, v, m: normal_log_density(m, 1.0, 2.0 * np.sqrt(v)) - np.log(v),
        z=[0.4],
        rows=[0],
    )


RATES = {
    "exponential": (
        lambda m: dist.Exponential(X / m), -1, POSITIVE, 0.7,
        lambda y, row, m: stats.expon.logpdf(y, scale=m / X[row]),
    ),
    "gamma": (
        lambda r: dist.Gamma(X, r), -1, POSITIVE, 0.7,
        lambda y, row, r: stats.gamma.logpdf(y, X[row], scale=1 / r),
    ),
    "poisson": (
        lambda r: dist.Poisson(X * r), -0.5, COUNTS, 0,
        lambda y, row, r: stats.poisson.logpmf(y, X[row] * r),
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    "bounds", [(0.0, None), (2e3, None), *slow((0.0, 1e-3), (1.0, 2.0))], ids=str
)
@pytest.mark.parametrize("name", RATES)
def test_rates(name, bounds):
    law, exponent, y, z, log_row = RATES[name]
    program = one_site(law, power(exponent, *bounds))
    check(program, y, log_row, lambda rows, a: exponent * np.log(a), [z], [2])


def test_a_floor_makes_a_log_flat_poisson_rate_proper():
    law, _, y, z, log_row = RATES["poisson"]
    check(one_site(law, ji.LogFlat(low=1e-9)), y, log_row, lambda rows, a: -np.log(a), [z], [2])


CHANCES = {
    "bernoulli": (dist.Bernoulli, -0.5, COUNTS % 2, stats.bernoulli.logpmf),
    "binomial": (
        lambda p: dist.Binomial(5, p), 0, COUNTS, lambda y, p: stats.binom.logpmf(y, 5, p)
    ),
    "geometric": (dist.Geometric, -1, COUNTS, lambda y, p: stats.geom.logpmf(y + 1, p)),
    "negative binomial": (
        lambda p: dist.NegativeBinomialProbs(3, 1 - p), -1, COUNTS,
        lambda y, p: stats.nbinom.logpmf(y, 3, p),
    ),
}  # fmt: skip


@pytest.mark.parametrize("bounds", [(0.0, 1.0), *slow((0.0, 1e-5), (0.999, 1.0))], ids=str)
@pytest.mark.parametrize("name", CHANCES)
def test_probabilities(name, bounds):
    law, exponent, y, log_mass = CHANCES[name]

    def log_prior(p, xp=jnp):
        return exponent * xp.log(p) - 0.5 * xp.log1p(-p)

    program = one_site(law, ji.Improper(constraints.interval(*bounds), log_prior))
    trial = (lambda y, row, p: stats.bernoulli.logpmf(y, p)) if name == "binomial" else None
    restated = lambda y, row, p: log_mass(y, p), lambda rows, p: log_prior(p, np)
    check(program, y, *restated, [1], [0], trial)


@pytest.mark.slow
def test_two_groups_of_counts():
    check(
        two_sites(
            lambda a, b: dist.Poisson(X * jnp.where(X < 2, a, b)), power(-0.5), power(0, 3.0)
        ),
        COUNTS,
        lambda y, row, a, b: stats.poisson.logpmf(y, X[row] * (a if X[row] < 2 else b)),
        lambda rows, a, b: -0.5 * np.log(a),
        z=[2, 0],
        rows=[0, 5],
    )


LOCATION_SCALE = {
    "laplace": (dist.Laplace, ji.Flat(), lambda y, a, b: -np.abs(y - a) / b - np.log(2 * b)),
    "gumbel": (dist.Gumbel, ji.Flat(), stats.gumbel_r.logpdf),
    "student": (
        lambda a, b: dist.StudentT(3, a, b), ji.Flat(), lambda y, a, b: stats.t.logpdf(y, 3, a, b)
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ["gumbel", *slow("laplace", "student")])
def test_location_and_scale(name):
    law, location, log_density = LOCATION_SCALE[name]
    check(
        two_sites(law, location, ji.LogFlat()),
        POSITIVE,
        lambda y, row, a, b: log_density(y, a, b),
        lambda rows, a, b: -np.log(b),
        z=[1.2, 0.5],
        rows=[0, 0],
    )


def test_weibull():
    def log_row(y, row, scale, shape):
        standard = shape * np.log(y / scale)
        return np.log(shape / y) + standard - np.exp(standard)

    # Close responses keep the scale, whose logarithm has Cauchy-like tails, within float64.
    program = two_sites(dist.Weibull, ji.LogFlat(), ji.LogFlat())
    check(program, POSITIVE, log_row, lambda rows, a, b: -np.log(a) - np.log(b), [1, 1.05], [0, 0])


# The law, the distribution whose CDF inverts the link, and the number of trials.
LINKS = {
    "logit": (lambda eta: dist.Binomial(4, logits=eta), stats.logistic, 4),
    "probit": (lambda eta: dist.Bernoulli(jax.scipy.special.ndtr(eta)), stats.norm, 1),
    "cloglog": (lambda eta: dist.Binomial(4, -jnp.expm1(-jnp.exp(eta))), stats.gumbel_l, 4),
    "log": (lambda eta: dist.Poisson(jnp.exp(eta)), None, None),
}


@pytest.mark.parametrize("link", ["logit", "log", *slow("probit", "cloglog")])
def test_regressions_under_jeffreys_prior(link):
    law, error, trials = LINKS[link]
    offset = 0.1 * X**2

    def logs(row, a, b):
        eta = offset[row] + a + b * X[row]
        if error is None:
            return eta, -np.exp(eta), eta
        log_p, log_q = error.logcdf(eta), error.logsf(eta)
        return log_p, log_q, 2 * error.logpdf(eta) - log_p - log_q

    def log_row(y, row, a, b, trials=trials):
        log_p, log_q, _ = logs(row, a, b)
        if error is None:
            return y * log_p + log_q - special.gammaln(y + 1)
        return y * log_p + (trials - y) * log_q + np.log(special.comb(trials, y))

    def log_prior(rows, a, b):
        weights = {row: np.exp(logs(row, a, b)[2]) for row in rows}
        pairs = ((i, j) for i in rows for j in rows if i < j)  # the Cauchy-Binet formula
        return np.log(sum(weights[i] * weights[j] * (X[i] - X[j]) ** 2 for i, j in pairs)) / 2

    program = ji.jeffreys(two_sites(lambda a, b: law(offset + a + b * X), ji.Flat(), ji.Flat()))
    y, trial = COUNTS % 2 if trials == 1 else COUNTS, functools.partial(log_row, trials=1)
    check(program, y, log_row, log_prior, [0, 1], [1, 4], trial)
