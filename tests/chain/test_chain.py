"""The law of the chain, and its contract with JAX."""

import collections
import functools
import itertools
import types

import everyday
import hierarchies
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import (
    assert_same,
    case,
    free_mean,
    sample_with,
    standard,
)
from oracles import FALSE_ALARM
from paths import drawn_paths
from scipy import stats

import jaxintegral as ji
from jaxintegral._chain import placement, runner
from jaxintegral._chain.orderings import forward_sweeps
from jaxintegral._chain.runner import Chain
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import build_problem


def plain_sweeps(nodes, count, generator):
    """The definition, word for word."""
    sweeps = [generator.permutation(nodes)]
    while len(sweeps) < count:
        if (ordering := generator.permutation(nodes))[0] != sweeps[-1][-1]:
            sweeps.append(ordering)
    return np.array(sweeps)


def test_sweeps_are_uniform_among_the_orderings_allowed():
    sweeps = forward_sweeps(4, 40_000, np.random.default_rng(0))
    assert (sweeps[1:, 0] != sweeps[:-1, -1]).all()
    after = collections.Counter(map(tuple, sweeps[1:][sweeps[:-1, -1] == 2].tolist()))
    allowed = [ordering for ordering in itertools.permutations(range(4)) if ordering[0] != 2]
    assert set(after) == set(allowed)
    assert stats.chisquare([after[ordering] for ordering in allowed]).pvalue > FALSE_ALARM


@pytest.mark.quick
@pytest.mark.parametrize("anchors", [(0, 0, 1, 1), (0, 0, 1), (0, 0, 0, 1), (0, 0, 0, 1, 1, 1)])
def test_backward_paths_have_the_law_of_the_sweeps(anchors):
    is_anchor, generator = np.array(anchors, bool), np.random.default_rng(1)
    sequence = plain_sweeps(is_anchor.size, 45_000, generator).ravel().tolist()
    expected = []
    for place in np.flatnonzero(np.array(sequence) == 0)[
        2::3
    ]:  # far enough apart to be independent
        start = next(k for k in range(place, -1, -1) if anchors[sequence[k]])
        expected.append(tuple(reversed(sequence[start : place + 1])))
    ours = drawn_paths(is_anchor, 60_000, generator)
    counts = collections.Counter(expected), collections.Counter(ours)
    common = [path for path, count in (counts[0] + counts[1]).items() if count >= 50]
    table = np.array([[c[path] for path in common] + [c.total() + 1] for c in counts])
    table[:, -1] -= table[:, :-1].sum(axis=1)
    assert stats.chi2_contingency(table).pvalue > FALSE_ALARM


def test_paths_among_more_nodes_than_a_word_holds():
    """Within a sweep no node comes twice, so the third is the first again only across two."""
    nodes, count = 70, 60_000
    paths = drawn_paths(np.arange(nodes) >= 60, count, np.random.default_rng(0), end=40)
    parents = np.bincount([path[1] for path in paths], minlength=nodes)
    assert parents[40] == 0 and stats.chisquare(np.delete(parents, 40)).pvalue > FALSE_ALARM
    assert max(collections.Counter(path).most_common(1)[0][1] for path in paths) == 2
    returns = [path[2] == 40 for path in paths if len(path) > 2]
    assert stats.binomtest(sum(returns), len(returns), 2 / 70 / 69).pvalue > FALSE_ALARM


@pytest.mark.quick
def test_paths_that_overflow_a_page_are_the_same_on_smaller_pages(monkeypatch):
    models, data = case("exponential/0.05")
    usual = ji.compare(models, data, num_draws=60_000).log_evidence
    used, resize = [], Chain._resize
    monkeypatch.setattr(Chain, "_resize", lambda *own: (used.append(own[2]), resize(*own)))
    monkeypatch.setattr(runner, "_FIRST_FILL", 1.4)
    monkeypatch.setattr(runner, "_MOST_THREADS", 1)
    crowded = ji.compare(models, data, num_draws=60_000).log_evidence
    assert used[0] == 0
    np.testing.assert_allclose(crowded, usual, rtol=1e-13)


@pytest.mark.quick
def test_a_flat_mean_against_a_point_null_has_the_known_prior():
    y = sample_with(12, 0.4)
    result = ji.compare([standard, free_mean], {"y": y})
    draws = result.prior("free_mean", 50_000)["mu"]
    assert stats.kstest(draws, stats.norm(0, np.sqrt(2)).cdf).pvalue > FALSE_ALARM
    exact = stats.multivariate_normal(np.zeros(12), np.eye(12) + 2.0).logpdf(y)
    assert abs(result.log_evidence["free_mean"] - exact) < 4 * result.mcse["free_mean"]
    assert result.log_evidence["standard"] == pytest.approx(stats.norm.logpdf(y).sum(), abs=1e-10)
    assert result.mcse["standard"] == 0
    assert result.compact_sets == {}
    assert "proper model 'standard'" in " ".join(str(result).split())


def test_the_order_of_the_models_does_not_matter():
    models, data = case("normal/0.05")
    assert_same(ji.compare(models, data), ji.compare(dict(reversed(models.items())), data, seed=1))


def test_one_long_chain_has_the_law_of_the_independent_draws():
    result = ji.compare({"a": free_mean, "b": free_mean}, {"y": sample_with(12, 0.4)})
    with jax.enable_x64(True):
        chain = result._engine.explorer("a", "trajectory").trajectory(60_000)[:, 0]
    independent = result.prior("a", 30_000)["mu"]
    assert stats.ks_2samp(chain[::2], independent).pvalue > FALSE_ALARM
    # One pair of neighbours in 18 has no copy between them, and then differs by noise alone.
    products = (chain[1:] - 0.4) * (chain[:-1] - 0.4)
    assert products.mean() > 4 * stats.sem(products)


def test_a_seed_fixes_the_result():
    models, data = case("exponential/0.05")
    runs = [ji.compare(models, data, seed=s).log_evidence for s in (3, 3, 4)]
    assert runs[0].equals(runs[1]) and not runs[0].equals(runs[2])
    keys = jax.random.key(5), jax.random.PRNGKey(5), jax.random.key(6)
    runs = [ji.compare(models, data, seed=key).log_evidence for key in keys]
    assert runs[0].equals(runs[1]) and not runs[0].equals(runs[2])


def test_the_precision_setting_is_left_alone():
    draws = ji.compare(*case("exponential/0.05")).prior("below", 10)["mean"]
    assert type(draws) is np.ndarray and draws.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_overflow_has_likelihood_zero_and_is_counted():
    def wild(y):
        numpyro.sample("y", dist.LogNormal(0.0, 1000.0), obs=y)

    def log_mean(y):
        numpyro.sample("y", dist.LogNormal(numpyro.sample("mu", ji.Flat()), 1000.0), obs=y)

    y = np.exp(np.array([0.5, -1.0]))
    result = ji.compare([wild, log_mean], {"y": y}, num_draws=40_000)
    # The training response leaves the range of a float about half of the time.
    ends = np.log([np.finfo(float).tiny, np.finfo(float).max]) / 1000
    kept = np.diff(stats.norm.cdf(ends))[0]
    spread = np.sqrt(kept * (1 - kept) / 40_000)
    assert abs(result.diagnostics.loc["log_mean", "overflow"] - (1 - kept)) < 4 * spread
    assert abs(np.isfinite(result.prior("log_mean", 40_000)["mu"]).mean() - kept) < 4 * spread
    z = np.linspace(*ends, 2001)
    given = stats.multivariate_normal(np.zeros(2), np.eye(2) + 1.0).pdf(
        np.log(y) / 1000 - z[:, None]
    )
    exact = np.log(np.trapezoid(given * stats.norm.pdf(z), z) / np.prod(1000 * y))
    assert abs(result.log_evidence["log_mean"] - exact) < 4 * result.mcse["log_mean"]


LOWERED = {
    **{name: case for name in ("anova/0.05/1", "madison/0.05", "regression/logistic")},
    "shapes/gamma": case,
    "nuisance/errors": everyday.case,
    "censored/gehan": everyday.case,
    "effects/sleepstudy": hierarchies.case,
    "effects/dyestuff_flat": hierarchies.case,
    "effects/cbpp": hierarchies.case,
}


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        *((name, "auto") for name in LOWERED),
        pytest.param("shapes/gamma", {"gamma": "nuts"}, marks=pytest.mark.slow),
    ],
)
def test_the_chain_lowers_for_cuda_without_a_call_to_the_host(name, sampler, monkeypatch):
    texts = {}

    def export(_, function, static, shared, own, **options):
        bound = jax.jit(functools.partial(function, *static))
        exported = jax.export.export(bound, platforms=["cuda"])(*shared, *own)
        texts[function.__name__, static] = exported.mlir_module()
        shapes = [jax.ShapeDtypeStruct(out.shape, out.dtype) for out in exported.out_avals]
        return types.SimpleNamespace(outputs=exported.out_tree.unflatten(shapes))

    monkeypatch.setattr(placement.Placement, "program", export)
    generator = np.random.default_rng(0)
    with jax.enable_x64(True):
        problem = build_problem(*LOWERED[name](name), Options(tol=0.1, sampler=sampler), generator)
        Chain([problem], "conditional", jax.devices())._current_pages()
    assert {"plan", "take_steps"} < {function for function, _ in texts}
    assert not any("custom_call" in text or "callback" in text for text in texts.values())
