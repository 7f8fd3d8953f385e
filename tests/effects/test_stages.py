"""The stages of a model with effects on their own: its likelihood, design and refusals."""

import collections
import functools
import itertools

import hierarchies
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hierarchies import effects, relative
from oracles import FALSE_ALARM
from scipy import integrate, special, stats

import jaxintegral as ji
from jaxintegral._effects.reading import EffectsModel
from jaxintegral._numerics.slots import select, stack
from jaxintegral._posterior.mixed.linear import LinearLikelihood
from jaxintegral._posterior.mixed.quadrature import QuadratureLikelihood
from jaxintegral._predictor.plan import plan_with_effects
from jaxintegral._problem.problem import read_probes

RANDOM = np.random.default_rng(0)
DATA = {"g": RANDOM.integers(6, size=40), "h": RANDOM.integers(4, size=40)}
DATA |= {"x": RANDOM.normal(size=40), "y": RANDOM.normal(size=40) + DATA["g"] / 3}


@pytest.fixture(autouse=True)
def in_64_bits():
    with jax.enable_x64(True):
        yield


def planned(program, data):
    (probe,), distinct = read_probes({"m": program}, data)
    return plan_with_effects(probe, distinct)


def working(mixed, **sites):
    x = np.concatenate([np.ravel(sites[site.name]) for site in mixed.model.sites])
    return mixed.axes.working(x[None])


def same(codes):
    return codes[:, None] == codes


def crossed(y, g, h, x):
    sigma = numpyro.sample("sigma", ji.LogFlat())
    mean = effects("g", g, relative("g", sigma), "centred", numpyro.sample("a", ji.Flat()))
    mean += effects("h", h, numpyro.sample("tau", dist.HalfNormal(1)))
    mean += numpyro.sample("b", dist.Normal(0, 1)) * x
    numpyro.sample("y", dist.Normal(mean, sigma * (1 + h)), obs=y)


def test_crossed_effects_beside_a_proper_coefficient_and_known_weights():
    mixed, d = planned(crossed, DATA).predictor, DATA
    t = working(mixed, sigma=0.8, g_share=0.3, a=0.5, tau=1.7, b=-0.4)
    covariance = 0.64 * (np.diag((1.0 + d["h"]) ** 2) + 3 / 7 * same(d["g"])) + 1.7**2 * same(
        d["h"]
    )
    expected = stats.multivariate_normal(0.5 - 0.4 * d["x"], covariance).logpdf(d["y"])
    assert LinearLikelihood(mixed).log_likelihood(t) == pytest.approx(expected, abs=1e-8)


def correlated(y, g, x):
    tau, rho = (
        numpyro.sample("tau", ji.Flat(low=0).expand([2])),
        numpyro.sample("rho", dist.Uniform(-1, 1)),
    )
    covariance = jnp.outer(tau, tau) * jnp.array([[1, rho], [rho, 1]])
    beta = numpyro.sample("beta", ji.Flat().expand([2]))
    b = numpyro.sample("b", dist.MultivariateNormal(beta, covariance).expand([6]))
    sigma = numpyro.sample("sigma", ji.LogFlat())
    numpyro.sample("y", dist.LogNormal(b[g, 0] + b[g, 1] * x, sigma), obs=np.exp(y))


@pytest.mark.parametrize("balanced", [False, True])
def test_correlated_slopes_in_the_centred_spelling(balanced):
    d = DATA | ({"g": np.arange(40) % 6, "x": np.arange(40.0) // 6} if balanced else {})
    plan = planned(correlated, d)
    t = working(plan.predictor, tau=[0.7, 1.3], rho=-0.6, beta=[0.2, 0.1], sigma=0.9)
    z, inner = np.column_stack([np.ones(40), d["x"]]), np.array([[0.49, -0.546], [-0.546, 1.69]])
    law = stats.multivariate_normal(
        z @ [0.2, 0.1], 0.81 * np.eye(40) + z @ inner @ z.T * same(d["g"])
    )
    expected = law.logpdf(d["y"]) - d["y"].sum()
    assert LinearLikelihood(plan.predictor).log_likelihood(t) == pytest.approx(expected, abs=1e-8)
    assert plan.scheme.size == 2 + 2 * 2 + 1


@ji.jeffreys
def logistic(k, g, h, two):
    logit = numpyro.sample("a", ji.Flat()) + effects(
        "g", g, numpyro.sample("tau", dist.HalfNormal(1))
    )
    logit += effects("h", h, numpyro.sample("other", dist.HalfNormal(1))) if two else 0.0
    numpyro.sample("k", dist.Bernoulli(probs=jax.nn.sigmoid(logit)), obs=k)


def test_binary_rows_are_integrated_group_by_group():
    d = DATA | {"k": (DATA["y"] > 1) * 1, "two": False}
    mixed = planned(logistic, d).predictor
    likelihood, t = (
        QuadratureLikelihood(mixed, np.random.default_rng(0)),
        working(mixed, a=-0.3, tau=3.0),
    )
    likelihood.prepare(t)

    def density(z, k):
        return stats.norm.pdf(z) * stats.bernoulli.pmf(k, special.expit(3 * z - 0.3)).prod()

    groups = [integrate.quad(density, -9, 9, (d["k"][d["g"] == g],))[0] for g in range(6)]
    assert likelihood.log_likelihood(t) == pytest.approx(np.log(groups).sum(), abs=0.003)


def test_crossed_binary_rows_get_an_unbiased_estimate():
    d, count = DATA | {"k": (DATA["y"] > 1) * 1, "two": True}, 2000
    mixed = planned(logistic, d).predictor
    t = np.repeat(working(mixed, a=-0.3, tau=1.0, other=0.5), count, axis=0)
    found = np.exp(QuadratureLikelihood(mixed, np.random.default_rng(0)).log_likelihood(t))
    z = np.random.default_rng(1).normal(size=(100 * count, 10))
    logits = z[:, d["g"]] + 0.5 * z[:, 6 + d["h"]] - 0.3
    plain = np.exp(special.log_expit(logits * (2 * d["k"] - 1)).sum(axis=1))
    assert abs(found.mean() - plain.mean()) < 4 * np.hypot(stats.sem(found), stats.sem(plain))


def two_terms(y, g, h, cell):
    sigma = numpyro.sample("sigma", ji.LogFlat())
    mean = numpyro.sample("mu", ji.Flat().expand([3]))[cell]
    mean += effects("g", g, relative("g", sigma)) + effects("h", h, relative("h", sigma))
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def sample_law(cell, groups):
    """The chance of each ordered sample, by the definition."""
    chances = collections.Counter()

    def extend(rows, chance, close):
        raising = [r for r in range(cell.size) if cell[r] not in cell[rows]]
        if not raising:
            chances.update({(*rows, row): chance / len(rows) for row in rows})
            return
        new = np.array([sum(term[r] not in term[rows] for term in groups) for r in raising])
        allowed = list(itertools.compress(raising, (new == new.min()) | (not close)))
        for row in allowed:
            extend([*rows, row], chance / len(allowed), close)

    extend([], 0.5, False)
    extend([], 0.5, True)
    return chances


@pytest.mark.parametrize(
    "h", [[0, 0, 1, 2, 2, 3, 3, 4], [0, 1, 2, 0, 1, 1, 2, 2]], ids=["nested", "crossed"]
)
def test_training_rows_follow_the_definition(h):
    g, h, cell = np.array([0, 0, 0, 1, 1, 2, 2, 2]), np.array(h), np.array([0, 1, 2, 0, 1, 0, 2, 1])
    design = planned(two_terms, {"y": DATA["y"][:8], "g": g, "h": h, "cell": cell})
    keys = np.random.default_rng(0).integers(2**64, size=40_000, dtype=np.uint64)
    draw = functools.partial(design.scheme.draw, select(stack([design.constants])))
    found = collections.Counter(map(tuple, np.asarray(jax.jit(jax.vmap(draw))(keys)).tolist()))
    expected = sample_law(cell, (g, h))
    assert set(found) <= set(expected)
    counts = [found[rows] for rows in expected], keys.size * np.array(list(expected.values()))
    assert stats.chisquare(*counts).pvalue > FALSE_ALARM


def one_way(y, g, tau, law=dist.Normal, spread=dist.Normal):
    mean, sigma = numpyro.sample("mu", ji.Flat()), numpyro.sample("sigma", ji.LogFlat())
    own = numpyro.sample("b", spread(mean, numpyro.sample("tau", tau)).expand([g.max() + 1]))
    numpyro.sample("y", law(own[g], sigma), obs=y)


@pytest.mark.parametrize(
    ("settings", "message", "remedy"),
    [
        ({"tau": ji.LogFlat()}, "like 1/tau.*Flat", {"tau": ji.Flat(low=0)}),
        (
            {"tau": ji.Flat(low=0), "g": DATA["g"] % 2},
            "too few groups.*half-normal",
            {"tau": dist.HalfNormal(1)},
        ),
        ({"g": np.arange(40)}, "'b' has one row.*Remove them", None),
        ({"law": dist.SoftLaplace}, "a law that is known by name", None),
        (
            {"law": dist.Logistic, "tau": ji.Flat(low=0)},
            "only the noise scale may be improper.*proper priors",
            {"tau": dist.HalfNormal(1)},
        ),
        ({"spread": dist.Laplace}, "effects must be normal", None),
        ({"y": DATA["g"] ** 2 + 0.5}, "fits the data exactly", None),
    ],
)
def test_refusals(settings, message, remedy):
    data = DATA | {"tau": dist.HalfNormal(1)} | settings

    def program(data):
        bound = {name: data[name] for name in ("tau", "law", "spread") if name in data}
        return functools.partial(one_way, **bound), {"y": data["y"], "g": data["g"]}

    pooled = functools.partial(hierarchies.dyestuff, batch=None, grouped=False, spelling="", flat=0)
    with pytest.raises(ValueError, match=message):
        ji.compare({"m": program(data)[0], "pooled": pooled}, program(data)[1])
    if remedy:
        assert planned(*program(data | remedy)).scheme.size >= 2


def test_counts_need_jeffreys_prior_and_a_proper_scale():
    def counts(k, g, tau):
        rate = jnp.exp(numpyro.sample("a", ji.Flat()) + effects("g", g, numpyro.sample("tau", tau)))
        numpyro.sample("k", dist.Poisson(rate), obs=k)

    data = {"k": DATA["h"], "g": DATA["g"]}
    proper, flat = (
        functools.partial(counts, tau=tau) for tau in (dist.HalfNormal(1), ji.Flat(low=0))
    )
    with pytest.raises(ji.ModelError, match=r"wrap the model in `ji\.jeffreys`"):
        planned(proper, data)
    with pytest.raises(ji.ModelError, match=r"tau.*proper prior"):
        planned(ji.jeffreys(flat), data)
    assert planned(ji.jeffreys(proper), data).scheme.size == 1


def test_ordinary_vector_priors_are_not_effects():
    def program(y, g, h):
        sigma = numpyro.sample("sigma", ji.LogFlat())
        mean = numpyro.sample("fixed", dist.Normal(0, 3).expand([6]))[g]
        mean += numpyro.sample("scaled", dist.Normal(0, 2 * sigma).expand([4]))[h]
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)

    assert not isinstance(read_probes({"m": program}, DATA)[0][0].model, EffectsModel)
