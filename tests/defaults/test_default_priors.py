"""`default_priors` replaces the priors of linear sites and of the noise scale, and no others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import assert_same, dataset
from jax.scipy.special import expit, ndtr
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import interpolate, stats

import jaxintegral as ji
from jaxintegral import default_priors
from jaxintegral._reading.reader import Reader

RANDOM = np.random.default_rng(2)
G = np.arange(24) % 6
X = RANDOM.uniform(0.5, 2.0, 24)
INCOME = 4e4 * X
Y = RANDOM.gamma(4.0, X / 4)
COUNTS = RANDOM.poisson(3 * X)
BINARY = COUNTS % 2


def normal(name, *shape, scale=10.0):
    return sample(name, dist.Normal(0.0, scale).expand(shape))


def positive(name, *shape):
    return sample(name, dist.HalfCauchy(2.5).expand(shape))


def line(x=X):
    return normal("a") + normal("b") * x


def observe(mean, scale=None):
    sample("y", dist.Normal(mean, positive("sigma") if scale is None else scale), obs=Y)


def rows(law, y=Y):
    sample("y", law, obs=y)


def centred():
    mu, tau = normal("mu"), positive("tau")
    with numpyro.plate("groups", 6):
        effects = sample("effects", dist.Normal(mu, tau))
    observe(effects[G] + normal("b") * X)


def saturating(half_point):
    observe(normal("top", 6)[G] * X / (half_point + X))


def nested():
    outer = sample("outer", dist.Normal(normal("mu"), positive("omega")).expand([3]))
    observe(sample("inner", dist.Laplace(outer[np.arange(6) // 2], positive("tau")))[G])


def correlated(centre):
    root = positive("tau", 2)[:, None] * sample("L", dist.LKJCholesky(2, 2.0))
    mu = normal("mu", 2)
    if centre:
        effects = sample("z", dist.MultivariateNormal(mu, scale_tril=root).expand([6]))
    else:
        effects = mu + normal("z", 6, 2) @ root.T
    observe(effects[G, 0] + effects[G, 1] * X)


def conjugate():
    sigma = sample("precision", dist.Gamma(2.0, 1.0)) ** -0.5
    observe(normal("mu", 6, scale=sigma)[G], sigma)


def share_of_the_noise():
    sigma, share = positive("sigma"), sample("share", dist.Uniform())
    observe(normal("mu") + sigma * jnp.sqrt(share / (1 - share)) * normal("z", 6)[G], sigma)


def autoregression():
    a, b, sigma = normal("a"), normal("b"), positive("sigma")
    scan(lambda last, y: (sample("y", dist.Normal(a + b * last, sigma), obs=y), None), Y[0], Y[1:])


def gamma():
    shape = positive("shape")
    rows(dist.Gamma(shape, shape / jnp.exp(line(INCOME))))


def added_kernel():
    kernel = positive("eta") * jnp.exp(-(np.subtract.outer(X, X) ** 2))
    rows(dist.MultivariateNormal(normal("mu"), kernel + positive("sigma") ** 2 * np.eye(24)))


# Each program, the sites that become flat or Jeffreys', and those that get 1/sigma.
PROGRAMS = {
    "a line": (lambda: observe(line(INCOME)), "a b", "sigma"),
    "a bounded scale": (lambda: observe(line(), sample("s", dist.Uniform(0, 5e3))), "a b", "s"),
    "a bounded slope": (lambda: observe(normal("a") + positive("b") * X), "a", "sigma"),
    "a vector prior": (
        lambda: observe(jnp.polyval(sample("b", dist.MultivariateNormal(0, jnp.eye(3))), X)),
        "b", "sigma",
    ),
    "a shrinkage prior": (
        lambda: observe(jnp.polyval(normal("b", 3, scale=positive("tau")), X)), "b", "sigma"
    ),
    "a conjugate prior": (conjugate, "mu", "precision"),
    "own scales": (lambda: observe(normal("mu"), positive("s", 6)[G]), "mu", "s"),
    "a varying scale": (lambda: observe(normal("mu"), jnp.exp(line())), "mu", "a"),
    "a ratio of scales": (
        lambda: observe(0.0, positive("ratio") ** (G > 2) * positive("s")), "", "s"
    ),
    "a known scale": (lambda: observe(normal("mu"), X), "mu", ""),
    "student": (lambda: rows(dist.StudentT(positive("df"), line(), positive("s"))), "a b", "s"),
    "skewed": (
        lambda: rows(dist.AsymmetricLaplace(line(), positive("s"), positive("k"))), "a b", "s"
    ),
    "censored": (
        lambda: rows(dist.RightCensoredDistribution(dist.LogNormal(line(), positive("s")), G > 3)),
        "a b", "s",
    ),
    "a curve": (lambda: saturating(sample("k", dist.Uniform(0.5, 2.0))), "top", "sigma"),
    "one that can vanish": (lambda: saturating(positive("k")), "", "sigma"),
    "an exponent": (lambda: observe(normal("a") + X ** normal("b")), "a", "sigma"),
    "a product": (lambda: observe(normal("c") + normal("d") * line()), "c", "sigma"),
    "centred": (centred, "mu b", "sigma"),
    "decentred": (handlers.reparam(centred, {"effects": LocScaleReparam(0)}), "mu b", "sigma"),
    "non-centred": (lambda: observe(line() + positive("tau") * normal("z", 6)[G]), "a b", "sigma"),
    "nested": (nested, "mu", "sigma"),
    "correlated": (lambda: correlated(False), "mu", "sigma"),
    "correlated and centred": (lambda: correlated(True), "mu", "sigma"),
    "a share of the noise": (share_of_the_noise, "mu", "sigma"),
    "scan": (autoregression, "a b", "sigma"),
    "gamma": (gamma, "a b", ""),
    "a rate": (lambda: rows(dist.Exponential(positive("rate"))), "", "rate"),
    "weibull": (lambda: rows(dist.Weibull(jnp.exp(line()), jnp.exp(normal("k")))), "a b", ""),
    "beta": (lambda: rows(dist.BetaProportion(expit(line()), positive("phi")), Y / 9), "a b", ""),
    "logit": (lambda: rows(dist.Bernoulli(expit(line(INCOME))), BINARY), "a b", ""),
    "probit": (lambda: rows(dist.Bernoulli(ndtr(line())), BINARY), "a b", ""),
    "cloglog": (lambda: rows(dist.Bernoulli(-jnp.expm1(-jnp.exp(line()))), BINARY), "a b", ""),
    "categories": (
        lambda: rows(dist.Categorical(logits=jnp.outer(X, jnp.append(0, normal("b", 2)))), G % 3),
        "b", "",
    ),
    "dispersed counts": (
        lambda: rows(dist.NegativeBinomial2(jnp.exp(line()), positive("k")), COUNTS), "a b", ""
    ),
    "a rate of counts": (lambda: rows(dist.Poisson(positive("r", 6)[G] * X), COUNTS), "r", ""),
    "a chance": (lambda: rows(dist.Bernoulli(sample("p", dist.Uniform())), BINARY), "p", ""),
    "chances": (
        lambda: rows(dist.Categorical(sample("p", dist.Dirichlet(np.ones(3)))), G % 3), "p", ""
    ),
    "a gate": (
        lambda: rows(dist.ZeroInflatedPoisson(sample("g", dist.Uniform()), positive("r")), COUNTS),
        "r", "",
    ),
    "a growth factor": (lambda: observe(positive("growth") * X), "", "sigma"),
    "an effect for each row": (
        lambda: observe(normal("mu") + normal("z", 24, scale=positive("t"))), "mu", ""
    ),
    "an added kernel": (added_kernel, "mu", ""),
    "counts with effects": (
        lambda: rows(dist.Poisson(jnp.exp(line() + positive("t") * normal("z", 6)[G])), COUNTS),
        "a b", "",
    ),
}  # fmt: skip


def choice_for(program, **options):
    with jax.enable_x64(True):
        trace = Reader("m", default_priors(program, **options), {}).first_trace()
    choice = trace.decided["default_priors"]
    scales = choice.scales + choice.log_scales
    improper = {x.name.removesuffix("_base") for x in trace.latents if x.improper}
    assert improper == {*choice.coefficients, *scales}
    assert trace.jeffreys == trace.blocks[0].discrete
    return " ".join(choice.coefficients), " ".join(scales)


SLOW = ("correlated", "correlated and centred", "nested", "decentred", "censored", "beta")


@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=pytest.mark.slow) if k in SLOW else k for k in PROGRAMS]
)
def test_which_sites_are_replaced(case):
    program, *expected = PROGRAMS[case]
    assert choice_for(program) == tuple(expected)


def test_sites_can_be_kept():
    assert choice_for(lambda: observe(line()), keep=["b", "sigma"]) == ("a", "")
    assert choice_for(lambda: observe(line()), keep="sigma") == ("a b", "")
    with pytest.raises(ji.ModelError, match=r"keep names \['c'\], but the sites are"):
        choice_for(lambda: observe(line()), keep=["c"])
    with pytest.raises(ji.ModelError, match="names of sites"):
        default_priors(observe, keep=3)


def test_a_bounded_coefficient_can_be_named():
    def program():
        observe(normal("a") + positive("b") * X)

    assert choice_for(program, replace="b") == ("a b", "sigma")
    with jax.enable_x64(True):
        trace = Reader("m", default_priors(program, replace=["b"]), {}).first_trace()
    assert trace.latents[1].ends == (0.0, np.inf)
    with pytest.raises(ji.ModelError, match=r"replace names \['c'\], but the sites are"):
        choice_for(program, replace=["c"])
    with pytest.raises(ji.ModelError, match="both name 'b'"):
        default_priors(program, keep="b", replace="b")


def bounded_slope():
    observe(positive("b") * X, 1.0)


def test_nothing_to_replace_is_an_error_only_if_it_holds_for_all():
    with pytest.raises(ji.ModelError, match=r"no prior to replace.*in `replace`"):
        ji.compare({k: default_priors(bounded_slope) for k in "ab"}, {})
    models = {"a": default_priors(bounded_slope), "b": default_priors(bounded_slope, replace="b")}
    notes = " ".join(ji.compare(models, {}, tol=0.05).notes)
    assert "In 'a', default_priors found no prior to replace" in notes


def zero_sum(name, size):
    return sample(name, dist.ZeroSumNormal(1.0, (size,)))


def hinge():
    knot = sample("knot", dist.Normal(5e4, 5e3))
    observe(line(INCOME) + normal("c") * jnp.maximum(INCOME - knot, 0))


def scale_among_coefficients():
    b = normal("b", 3)
    observe(b[0] + b[1] * X, jnp.exp(b[2]))


def in_plates():
    with numpyro.plate("actors", 6):
        a = normal("a")
    with numpyro.plate("treatments", 2):
        b = normal("b")
    observe(a[G] + b[np.arange(24) // 12])


SPLINES = interpolate.BSpline.design_matrix(X, np.r_[[0.5] * 3, 1.2, [2.0] * 3], 2).toarray()
REDUNDANT = {
    "two factors": (in_plates, ["b[1]"], 7),
    "a full basis": (lambda: observe(normal("a") + SPLINES @ normal("w", 4)), ["w[3]"], 4),
    "a whole site": (lambda: observe(normal("a", 6)[G] + normal("b") * (G > 2)), ["b"], 6),
    "units far apart": (lambda: observe(np.c_[1e9 * X, 1e-9 * G] @ normal("b", 2)), [], 2),
    "a hinge, whose bend can vanish": (hinge, [], 2),
    "a scale among the coefficients": (scale_among_coefficients, [], 3),
    "a sum of zero": (lambda: observe(normal("a") + zero_sum("b", 6)[G]), [], 6),
    "rates": (lambda: rows(dist.Poisson(positive("a") * positive("b", 6)[G]), COUNTS), ["b[5]"], 6),
}  # fmt: skip


@pytest.mark.parametrize("case", REDUNDANT)
def test_redundant_elements_are_fixed_and_listed(case):
    program, fixed, count = REDUNDANT[case]
    with jax.enable_x64(True):
        trace = Reader("m", default_priors(program), {}).first_trace()
    assert list(trace.decided["default_priors"].fixed) == fixed
    assert sum(x.size for x in trace.latents if x.improper and x.name != "sigma") == count
    assert all(f"It fixed {label!r} at zero" in trace.notes[0] for label in fixed)


@pytest.mark.slow
def test_a_redundant_coding_is_the_plain_one():
    def compare(mean):
        programs = {"one": lambda: observe(normal("a")), "many": lambda: observe(mean())}
        return ji.compare({k: default_priors(m) for k, m in programs.items()}, {}, tol=0.02)

    result = compare(lambda: normal("a") + normal("b", 6)[G])
    assert_same(result, compare(lambda: normal("a") + jnp.append(normal("b", 5), 0.0)[G]))
    assert not result.posterior("many", 50)["b"][:, 5].any()
    summing = compare(lambda: normal("a") + zero_sum("b", 6)[G])
    np.testing.assert_allclose(summing.posterior("many", 50)["b"].sum(axis=1), 0.0, atol=1e-9)


@pytest.mark.slow
def test_the_spelling_of_a_rates_prior_changes_nothing():
    def compare(prior):
        def program(groups):
            rows(dist.Poisson(sample("rate", prior.expand([groups]))[G % groups]), COUNTS)

        models = {str(k): default_priors(functools.partial(program, k)) for k in (1, 2)}
        return ji.compare(models, {}, tol=0.05)

    first, second = compare(dist.Gamma(2.0, 1.0)), compare(dist.LogNormal(0.0, 100.0))
    assert first.log_evidence.tolist() == second.log_evidence.tolist()
    assert first.samplers["2"].startswith("exact")


def regression(columns, y, law, coefficient, scale):
    design = np.column_stack([np.ones(len(y)), *columns])
    predictor = design @ sample("b", coefficient.expand([design.shape[1]]))
    sample("y", law(predictor, *([sample("sigma", scale)] if scale else [])), obs=y)


KIDS, PIMA = dataset("kidiq"), dataset("Pima")[:60]


@pytest.mark.parametrize(
    ("columns", "y", "law"),
    [
        ([KIDS["mom_iq"], KIDS["mom_hs"]], KIDS["kid_score"], dist.Normal),
        pytest.param(
            [PIMA["glu"] - 120, PIMA["bmi"] - 32],
            PIMA["type"] == "Yes",
            dist.BernoulliLogits,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_result_is_that_of_the_written_out_model_however_wide_the_priors(columns, y, law):
    continuous = law is dist.Normal

    def compare(wrap, coefficient, scale):
        priors = {"law": law, "coefficient": coefficient, "scale": scale if continuous else None}
        models = {k: wrap(functools.partial(regression, columns[:k], **priors)) for k in (1, 2)}
        return ji.compare({f"m{k}": m for k, m in models.items()}, {"y": y}, tol=0.05)

    expected = compare((lambda m: m) if continuous else ji.jeffreys, ji.Flat(), ji.LogFlat())
    for width in (1.0, 100.0):
        result = compare(default_priors, dist.Normal(0, 10 * width), dist.Uniform(0, 50 * width))
        assert result.log_evidence.tolist() == expected.log_evidence.tolist()
    replaced = (
        "a flat prior to 'b' and the prior 1/sigma to 'sigma'." if continuous else "Jeffreys'"
    )
    assert f"In 'm2', default_priors gave {replaced}" in " ".join(str(result).split())


@pytest.mark.slow
@pytest.mark.parametrize("jit_model_args", [False, True])
def test_it_runs_in_numpyro(jit_model_args):
    @default_priors
    def program(x, y=None):
        mean = normal("b", scale=0.01) * x
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(0.01))), obs=y)

    options = {"progress_bar": False, "jit_model_args": jit_model_args}
    mcmc = MCMC(NUTS(program), num_warmup=300, num_samples=2000, **options)
    mcmc.run(jax.random.key(0), X, y=Y)
    (slope,), (squares,), *_ = np.linalg.lstsq(X[:, None], Y)
    posterior = stats.t(23, slope, np.sqrt(squares / 23 / (X @ X)))
    levels = posterior.cdf(np.asarray(mcmc.get_samples()["b"]))
    error = np.sqrt(1 / 12 / numpyro.diagnostics.effective_sample_size(levels[None]))
    assert abs(levels.mean() - 0.5) < 4 * error
    assert Predictive(program, mcmc.get_samples())(jax.random.key(1), X)["y"].shape == (2000, 24)


def test_numpyro_sees_jeffreys_prior_under_a_discrete_law():
    program = default_priors(lambda y: rows(dist.Poisson(jnp.exp(normal("a"))), y))
    found = jax.jit(lambda a: log_density(program, (COUNTS,), {}, {"a": a})[0])(1.5)
    expected = stats.poisson(np.exp(1.5)).logpmf(COUNTS).sum() + (np.log(24) + 1.5) / 2
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_refusal_says_how_to_undo_a_replacement():
    def losses(y):
        mean, scale = sample("mean", dist.Normal()), sample("scale", dist.HalfNormal())
        sample("y", dist.TruncatedNormal(mean, scale, low=0.0), obs=y)

    models, data = dict.fromkeys("ab", ji.default_priors(losses)), {"y": np.abs(Y)}
    with pytest.raises(ji.ModelError, match=r"improper on any data.*programs without it"):
        ji.compare(models, data)
    assert ji.compare(dict.fromkeys("ab", losses), data, tol=0.1).mcse.max() < 0.1
