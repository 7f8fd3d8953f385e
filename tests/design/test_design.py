"""Training rows have the law of their definition, which is written out here in plain NumPy."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from stages import setting_of

import jaxintegral as ji
from jaxintegral._design.schemes import Partition, RankRule
from jaxintegral._numerics.slots import select, stack
from jaxintegral._numerics.streams import split

DRAWS = 1500


def normal_rows(means, scales):
    """A mean design, and for each row the number of its unknown scale, or -1 if that is known."""

    def program(y):
        mean = means @ sample("b", ji.Flat().expand([means.shape[1]]))
        unknown = sample("s", ji.LogFlat().expand([scales.max() + 1])) if scales.max() >= 0 else []
        sample("y", dist.Normal(mean, jnp.append(jnp.asarray(unknown), 1.0)[scales]), obs=y)

    return program


def rank(vectors):
    return np.count_nonzero(np.linalg.svd(vectors, compute_uv=False) > 1e-10)


def by_definition(means, scales, generator):
    """One training sample from the given distinct rows."""
    indicators = scales[:, None] == np.arange(scales.max() + 1)
    kept, scores = [], []
    while len(kept) < means.shape[1] + indicators.shape[1]:
        row, error = generator.integers(len(means)), generator.normal()
        score = np.concatenate([error * means[row], (error**2 - 1) * indicators[row]])
        if rank([*scores, score]) > len(kept):
            kept.append(row)
            scores.append(score)
    for members in indicators.T:
        while len(own := [row for row in kept if members[row]]) <= rank(means[own]):
            kept.append(generator.choice(np.flatnonzero(members)))
    return kept


def drawn(setting):
    """Training samples, as numbers of distinct rows."""
    design = setting.design
    with jax.enable_x64(True):
        draw = jax.jit(jax.vmap(lambda c, key: design.scheme.draw(select(c), key), (None, 0)))
        rows = np.asarray(draw(stack([design.constants]), split(np.uint64(11), 10 * DRAWS)))
    return [[row for row in one if row >= 0] for one in rows.tolist()]


def assert_same_law(ours, theirs):
    counts = [collections.Counter(tuple(sorted(rows)) for rows in side) for side in (ours, theirs)]
    assert set(counts[1]) <= set(counts[0])
    assert {len(rows) for rows in counts[0]} == {len(rows) for rows in counts[1]}
    table = np.array([[count[rows] for rows in counts[0]] for count in counts])
    assert table[0, table[1] == 0].max(initial=0) < 150  # nothing common that cannot occur
    assert stats.chi2_contingency(table).pvalue > 1e-4


def columns(*vectors):
    return np.column_stack([np.ones(len(vectors[0])), *vectors])


A, B = np.array([0, 0, 0, 1, 1, 1]), np.array([0, 1, 2, 0, 1, 2])
ONE, KNOWN = np.zeros(6, int), np.full(6, -1)
UNEVEN = np.array([0, 0, 0, 1, 1, 2])
# Mean design and scales on the distinct rows, and the scheme that should serve them.
DESIGNS = {
    "one mean": (np.ones((3, 1)), ONE[:3], Partition),
    "anova": (np.eye(3), ONE[:3], Partition),
    "anova, known scale": (np.eye(3)[UNEVEN], KNOWN, Partition),
    "anova, refined evenly": (np.eye(2)[A], ONE, Partition),
    "anova, refined unevenly": (np.eye(3)[UNEVEN], ONE, RankRule),
    "anova with a fixed level": (np.eye(3)[:, :2], ONE[:3], RankRule),
    "two-way": (columns(A, B == 1, B == 2), ONE, RankRule),
    "regression": (columns([0, 1, 2, 3, 0], [0, 1, 2, 3, 1]), ONE[:5], RankRule),
    "through the origin": (np.array([[0.0], [1], [2], [3]]), ONE[:4], RankRule),
    "two samples": (np.eye(2)[A], A, Partition),
    "two scales, common mean": (np.ones((6, 1)), A, Partition),
    "two scales, common line": (columns(np.arange(5)), A[:5], RankRule),
    "known and unknown scale": (np.ones((2, 1)), np.array([-1, 0]), RankRule),
    "known and two unknown scales": (np.ones((3, 1)), np.array([0, -1, 1]), RankRule),
}


CENTRAL = ("anova", "anova, refined unevenly", "two-way", "regression", "two scales, common line")


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k not in CENTRAL)) for k in DESIGNS]
)
def test_law_of_the_training_rows(name):
    means, scales, scheme = DESIGNS[name]
    # Rows repeat unequally often, which must not matter, and a rival tells all of them apart.
    distinct = np.repeat(np.arange(len(means)), np.arange(len(means)) % 3 * 2 + 1)

    def rival(y):
        sample("y", dist.Normal(distinct * 1.0, 1.0), obs=y)

    generator = np.random.default_rng(1)
    data = {"y": generator.normal(size=distinct.size)}
    setting = setting_of(normal_rows(means[distinct], scales[distinct]), data, [rival])
    assert isinstance(setting.design.scheme, scheme)
    assert_same_law(drawn(setting), [by_definition(means, scales, generator) for _ in range(DRAWS)])


X = np.linspace(-1.0, 2.0, 8)
Y = np.exp(np.sin(np.arange(8.0)))
COUNTS = np.array([0, 1, 1, 0, 1, 0, 0, 1])


def flat(name):
    return sample(name, ji.Flat())


def positive(name, **bounds):
    return sample(name, ji.LogFlat(**bounds))


def normal(name, scale=1.0):
    return sample(name, dist.Normal(0.0, scale))


def g_prior():
    scale = positive("s")
    return dist.Normal(flat("a") + normal("b", scale) * X, scale)


def mixture_of_g_priors():
    scale = positive("s")
    return dist.Normal(flat("a") + normal("b", sample("t", dist.HalfCauchy(scale))) * X, scale)


SIZES = {
    "exponential": (lambda: dist.Exponential(positive("r")), Y, 1),
    "gamma": (lambda: dist.Gamma(positive("a"), positive("r")), Y, 2),
    "student": (lambda: dist.StudentT(positive("df"), flat("m"), positive("s")), Y, 3),
    "inverse gamma": (lambda: dist.InverseGamma(positive("a"), positive("r")), Y, 2),
    "logistic": (lambda: dist.Bernoulli(logits=flat("a") + flat("b") * 1e7 * X), COUNTS, 2),
    "negative binomial": (lambda: dist.NegativeBinomial2(positive("m"), positive("k")), COUNTS, 2),
    "proper scale": (lambda: dist.Normal(flat("m"), sample("s", dist.HalfNormal())), Y, 1),
    "g-prior": (g_prior, Y, 2),
    "mixture of g-priors": (mixture_of_g_priors, Y, 2),
    # With a row fewer, the scale of these could collapse onto an exact fit.
    "proper mean": (lambda: dist.Normal(normal("m"), positive("s")), Y, 2),
    "proper slope": (lambda: dist.Laplace(flat("a") + normal("b") * X, positive("s")), Y, 3),
    "unidentified proper mean": (lambda: dist.Normal(flat("a") + normal("b"), positive("s")), Y, 2),
    "scale with a floor": (lambda: dist.Normal(normal("m"), positive("s", low=0.1)), Y, 1),
}


@pytest.mark.parametrize("name", SIZES)
def test_training_sizes(name):
    law, y, size = SIZES[name]
    design = setting_of(lambda y: sample("y", law(), obs=y), {"y": y}).design
    assert design.least == design.scheme.size == size


def test_a_row_without_trials_is_never_kept():
    trials = np.array([0, 2, 2, 0, 3, 3, 3, 3])

    def program(y):
        sample("y", dist.Binomial(trials, sample("p", ji.Flat(0, 1))), obs=y)

    setting = setting_of(program, {"y": np.minimum(trials, 1)})
    assert trials[setting.distinct.first[np.ravel(drawn(setting))]].min() > 0


@pytest.mark.parametrize("name", ["anova", "regression"])
def test_a_larger_size_adds_uniform_rows(name):
    means, scales, _ = DESIGNS[name]
    generator, size = np.random.default_rng(2), means.shape[1] + 2
    program, data = normal_rows(means, scales), {"y": Y[: len(means)]}
    expected = [
        [*by_definition(means, scales, generator), generator.integers(len(means))]
        for _ in range(DRAWS)
    ]
    assert_same_law(drawn(setting_of(program, data, size=size)), expected)
    with pytest.raises(ji.ModelError, match=f"at least {size - 1} rows"):
        setting_of(program, data, size=size - 2)
