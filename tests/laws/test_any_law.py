"""Ordinal, gated, multivariate and home-made rows, and effects under laws of every kind."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from any_law import case, centred, codes, intercepts, pairs, variants
from cases import assert_agrees, assert_same, dataset
from jax.scipy.special import expit, ndtr
from numpyro import sample
from one_of_each import BINARY, COUNTS, GROUP, REAL, X, line
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._inputs.options import Options
from jaxintegral._laws.beta_binomial import BetaBinomial
from jaxintegral._laws.ordinal import Ordinal
from jaxintegral._problem.problem import build_problem
from jaxintegral._reading.reader import Reader

slow = pytest.mark.slow


def needs_no_inner_run(result):
    return not any(text.startswith("nuts") for text in result.samplers.values())


@slow
@pytest.mark.parametrize(
    "name",
    [
        "vectors/trend",
        "vectors/correlation",
        "vectors/partial",
        "laws/ordinal",
        "laws/inflated",
        "laws/counts_with_effects",
        "laws/student_with_effects",
    ],
)
def test_the_references_from_programs_with_ordinary_priors(name):
    result = ji.compare(*case(name), tol=0.03)
    assert_agrees(result, name)
    assert needs_no_inner_run(result)


@pytest.mark.parametrize("trials", [1, 7, 31, 32, 60, 5000])
def test_the_information_of_a_beta_binomial_row(trials):
    grid = np.meshgrid([0.05, 1.0, 8.0, 300.0, 1e5], [-8.0, -3.0, 0.0, 1.5, 6.0])
    precision, logit = (part.reshape(-1, 1) for part in grid)
    a, b, y = (
        precision * special.expit(logit),
        precision * special.expit(-logit),
        np.arange(trials + 1),
    )
    scores = special.psi(a + y) - special.psi(a) - special.psi(b + trials - y) + special.psi(b)
    expected = np.sum(
        stats.betabinom.pmf(y, trials, a, b) * (a * b / precision * scores) ** 2, axis=1
    )
    law = BetaBinomial("beta-binomial")
    with jax.enable_x64(True):
        found = jax.jit(law.log_information)((1.0 * trials, precision[:, 0], logit[:, 0]))
        log_prob = jax.jit(law.log_prob)(1.0 * y, (1.0 * trials, precision, logit))
        joint = jax.vmap(BetaBinomial(law.name, known_precision=False).root_information)
        summed = jax.jit(joint)((np.full(25, 1.0 * trials), precision[:, 0], logit[:, 0]))[:, 0, 2]
    np.testing.assert_allclose(found, np.log(expected), atol=0.005)
    np.testing.assert_allclose(summed, np.sqrt(expected), rtol=1e-6 if trials < 32 else 0.0025)
    np.testing.assert_allclose(log_prob, stats.betabinom.logpmf(y, trials, a, b), atol=1e-6)


def test_the_information_of_an_ordinal_row():
    law, cutpoints = Ordinal("ordinal", 4), np.array([-1.0, 0.2, 3.0])
    for predictor in (-9.0, 0.0, 2.5, 12.0):
        below = special.expit(cutpoints - predictor)
        chances, slopes = (
            np.diff(below, prepend=0, append=1),
            np.diff(below * (1 - below), prepend=0, append=0),
        )
        with jax.enable_x64(True):
            parameters = tuple(jnp.append(cutpoints, predictor))
            found = np.exp(law.log_information(parameters))
            root = np.asarray(law.root_information(parameters))
            log_prob = law.log_prob(jnp.arange(4.0), parameters)
        np.testing.assert_allclose([found, root[:, -1] @ root[:, -1]], np.sum(slopes**2 / chances))
        np.testing.assert_allclose(log_prob, np.log(chances), atol=1e-9)


def regressions(law, wrap=lambda program: program):
    def program(y, slope):
        sample("y", law(line() if slope else sample("a", ji.Flat()) + 0.0 * X), obs=y)

    return {k: wrap(functools.partial(program, slope=k == "line")) for k in ("level", "line")}


@functools.cache
def logistic():
    return ji.compare(regressions(dist.BernoulliLogits, ji.jeffreys), {"y": BINARY}, tol=0.02)


class Coin(dist.BernoulliLogits):
    """A subclass has no name, whatever its density."""


@slow
@pytest.mark.parametrize(
    "law",
    [
        lambda eta: dist.OrderedLogistic(eta, np.zeros(1)),
        lambda eta: dist.Categorical(logits=jnp.stack([0.0 * eta, eta], axis=-1)),
        Coin,
    ],
    ids=["ordinal", "categorical", "home-made"],
)
def test_two_categories_are_the_logistic_regression(law):
    result = ji.compare(regressions(law, ji.jeffreys), {"y": BINARY}, tol=0.02)
    assert_same(result, logistic())
    assert needs_no_inner_run(result)


class OwnGamma(dist.Distribution):
    arg_constraints = {"shape_": dist.constraints.positive, "mu": dist.constraints.positive}  # noqa: RUF012
    support = dist.constraints.positive

    def __init__(self, mu, shape_):
        self.mu, self.shape_ = mu, shape_
        super().__init__(jnp.shape(mu))

    def sample(self, key, sample_shape=()):
        standard = jax.random.gamma(key, self.shape_, sample_shape + self.batch_shape)
        return standard * self.mu / self.shape_

    def log_prob(self, y):
        return dist.Gamma(self.shape_, self.shape_ / self.mu).log_prob(y)


def own_beta(mean, precision):
    return type("Own", (dist.Beta,), {})(mean * precision, (1 - mean) * precision)


@slow
def test_a_users_own_law_agrees_with_the_named_one():
    def compare(law):
        def rows(eta):
            return law(expit(eta), sample("precision", dist.LogNormal(2.0, 0.5)))

        return ji.compare(regressions(rows), {"y": special.expit(REAL - 1)}, tol=0.03)

    own = compare(own_beta)
    assert_same(own, compare(dist.BetaProportion))
    assert own.samplers["line"].startswith("resampling: Own rows")


@slow
def test_a_row_with_several_peaks_is_left_to_nuts():
    def program(y, power):
        sample("y", dist.Normal(sample("a", ji.Flat()) ** power), obs=y)

    models = {str(power): functools.partial(program, power=power) for power in (2, 3)}
    with jax.enable_x64(True):
        problem = build_problem(models, {"y": REAL}, Options(tol=0.1), np.random.default_rng(0))
    assert [m.describe().partition(":")[0] for m in problem.members] == ["nuts", "resampling"]


def test_default_priors_find_the_mean_of_a_users_own_law():
    @ji.default_priors
    def program(y):
        mean = jnp.exp(sample("a", dist.Normal()) + sample("b", dist.Normal()) * X)
        sample("y", OwnGamma(mean, sample("k", dist.LogNormal())), obs=y)

    with jax.enable_x64(True):
        trace = Reader("m", program, {"y": np.exp(REAL)}).first_trace()
    assert [site.name for site in trace.latents if site.improper] == ["a", "b"]


@slow
def test_beta_binomial_rows_agree_with_inner_nuts():
    def compare(**options):
        def program(y, correlated):
            mean = expit(sample("a", ji.Flat()))
            precision = sample("precision", dist.LogNormal(1.0, 0.7)) if correlated else 20.0
            sample("y", dist.BetaBinomial(mean * precision, (1 - mean) * precision, 7), obs=y)

        models = {str(k): ji.jeffreys(functools.partial(program, correlated=k)) for k in (0, 1)}
        return ji.compare(models, {"y": COUNTS}, **options)

    result = compare(tol=0.02)
    assert needs_no_inner_run(result)
    assert_same(result, compare(sampler={"1": "nuts"}, num_draws=400))


@slow
def test_a_matrix_of_responses_is_its_entries():
    def program(y, columns, flat):
        mean = sample("mean", ji.Flat().expand([columns])) * jnp.ones(3)
        law = dist.Normal(jnp.tile(mean, 4) if flat else mean, sample("sigma", ji.LogFlat()))
        sample("y", law, obs=y.ravel() if flat else y)

    def compare(flat):
        models = {str(k): functools.partial(program, columns=k, flat=flat) for k in (1, 3)}
        return ji.compare(models, {"y": REAL.reshape(4, 3)}, tol=0.02)

    assert_same(compare(False), compare(True))


@slow
def test_a_correlation_may_be_spelled_by_its_cholesky_factor():
    @ji.default_priors
    def by_factor(y):
        mean = sample("mean", dist.Normal(0.0, 100.0).expand([2]))
        sigma = sample("sigma", dist.Exponential(0.1).expand([2]))
        root = sigma[:, None] * sample("L", dist.LKJCholesky(2))
        sample("y", dist.MultivariateNormal(mean, scale_tril=root), obs=y)

    data = {"y": dataset("trees")[["Girth", "Height"]].to_numpy()}
    models = variants(pairs, "ends", zero=None, free=(-1.0, 1.0))
    result = ji.compare(models | {"free": by_factor}, data, tol=0.03)
    assert_same(result, ji.compare(models, data, tol=0.03))
    assert "depends on the written prior of 'L" in " ".join(result.notes)


def test_an_improper_correlation_is_refused_by_name():
    def program(y):
        rho = sample("rho", ji.Flat(-1.0, 1.0))
        covariance = jnp.array([[1.0, rho], [rho, 1.0]])
        sample("y", dist.MultivariateNormal(sample("mean", ji.Flat()), covariance), obs=y)

    with pytest.raises(ji.ModelError, match=r"no correlation.*prior of rho proper"):
        ji.compare({"a": program, "b": program}, {"y": REAL.reshape(6, 2)})


POSITIVE, LATE = np.exp(REAL / 2), X > 0.4
BOUNDS = np.column_stack([np.floor(REAL), np.floor(REAL) + (X > -0.5)])
WRITTEN = {
    "probit": (lambda eta: dist.Bernoulli(ndtr(eta)), BINARY),
    "ordinal": (lambda eta: dist.OrderedLogistic(eta, np.array([-0.5, 0.8])), COUNTS % 3),
    "beta-binomial": (
        lambda eta: dist.BetaBinomial(4 * expit(eta), 4 * expit(-eta), 7 + GROUP), COUNTS
    ),
    "inflated": (lambda eta: dist.ZeroInflatedPoisson(0.2 + 0.1 * X, jnp.exp(eta)), COUNTS),
    "hurdle": (lambda eta: dist.HurdlePoisson(0.3, jnp.exp(eta)), COUNTS),
    "student": (lambda eta: dist.StudentT(3.0, eta, 0.7), REAL),
    "censored weibull": (
        lambda eta: dist.RightCensoredDistribution(dist.Weibull(jnp.exp(eta), 1.5), LATE), POSITIVE
    ),
    "censored gamma": (
        lambda eta: dist.LeftCensoredDistribution(dist.Gamma(2.0, jnp.exp(-eta)), LATE), POSITIVE
    ),
    "intervals": (
        lambda eta: dist.IntervalCensoredDistribution(dist.Normal(eta, 0.8), X > 9, X > 9), BOUNDS
    ),
}  # fmt: skip


@slow
@pytest.mark.parametrize("name", WRITTEN)
def test_effects_are_integrated_under_the_law_as_written(name):
    law, y = WRITTEN[name]

    def program(y):
        sample("y", law(sample("a", ji.Flat()) + intercepts(GROUP)), obs=y)

    model = ji.jeffreys(program) if y.dtype.kind == "i" else program
    with jax.enable_x64(True):
        problem = build_problem({"m": model}, {"y": y}, Options(tol=0.1), np.random.default_rng(0))
        family = problem.members[0].family
        found = family.log_likelihood(family.axes.working(np.array([[0.4, 0.3]])))[0]
        z = np.linspace(-6.0, 6.0, 401)
        rows = jax.jit(jax.vmap(lambda eta: law(eta + 0.0 * X).log_prob(y)))(
            0.4 + np.sqrt(3 / 7) * z
        )
    by_group = np.asarray(rows).reshape(-1, 4, 3).sum(axis=2) + stats.norm.logpdf(z)[:, None]
    expected = np.sum(special.logsumexp(by_group, axis=0) + np.log(z[1] - z[0]))
    assert found == pytest.approx(expected, abs=0.005)
    assert not family.posterior.doubts


@slow
def test_turtles_with_clutch_effects_need_no_inner_run():
    def program(y, x, clutch, effects):
        eta = sample("a", dist.Normal(0.0, 3.0)) + sample("b", dist.Normal(0.0, 3.0)) * x
        sample("y", dist.Bernoulli(ndtr(eta + (intercepts(clutch) if effects else 0.0))), obs=y)

    frame = dataset("turtles")
    data = {"y": frame["y"], "x": centred(frame["x"]), "clutch": codes(frame["clutch"])}
    result = ji.compare(variants(program, "effects", plain=False, clutches=True), data, tol=0.03)
    assert result.samplers["clutches"].startswith("exact")
    # The share's prior is that of the published comparison, where the factor is 1.273.
    assert 0.5 < result.bayes_factor("plain", "clutches") < 3.0
