"""Spaces of masks, paths among their nodes, and training rows, each against a plain version."""

import collections
import itertools

import jax
import numpy as np
import pytest
from paths import drawn_paths
from scipy import special, stats

from jaxintegral._analyses import formulas, subsets
from jaxintegral._search import counts, kernels, normal
from jaxintegral._search.paths import draw_paths
from jaxintegral._search.proposal import Conditionals
from jaxintegral._search.regression import WeightedPoints
from jaxintegral._search.space import TiltedLaw, identify


def space_of(text, keep=()):
    return subsets._space(formulas.parse(text, []), keep)


def assert_follows(masks, listed, chances):
    found = (identify(masks)[:, None] == identify(listed)).sum(axis=0)
    assert chances.sum() == pytest.approx(1.0)
    assert stats.chisquare(found, len(masks) * chances).pvalue > 1e-4


@pytest.mark.parametrize(
    ("text", "keep"),
    [("y ~ a*b*c + d", ()), ("y ~ (a + b + c + d)**2", "a:b"), ("y ~ a/b + c*(d + e)", "e")],
)
def test_counts_and_tilted_draws_agree_with_brute_force(text, keep):
    space, generator = space_of(text, keep), np.random.default_rng(0)
    every = np.array(list(itertools.product([False, True], repeat=len(space.terms))))
    valid = np.array(
        [m for m in every if m[space.kept].all() and all(m[own].all() for own in space.margins[m])]
    )
    assert set(identify(space.listed())) == set(identify(valid))
    by_size = space.sizes(valid)[:, None] == np.arange(space.counts.size)
    np.testing.assert_array_equal(space.counts, by_size.sum(axis=0))
    np.testing.assert_array_equal(space.holding, valid.T.astype(int) @ by_size)
    log_odds = generator.normal(0.0, 0.5, len(space.terms))
    law, chances = TiltedLaw(space, log_odds), special.softmax(valid @ log_odds)
    np.testing.assert_allclose(np.exp(law.log_prob(valid)), chances)
    assert_follows(law.draw(20_000, generator), valid, chances)
    fitted = Conditionals.even(space).fitted(valid, chances)
    assert_follows(fitted.draw(50_000, generator), valid, np.exp(fitted.log_prob(valid)))


def test_spaces_are_counted_without_being_listed():
    terms = " + ".join(f"x{k}" for k in range(40))
    assert space_of(f"y ~ g * ({terms})").size == pytest.approx(2.0**40 + 3.0**40)
    assert space_of("y ~ a * b * c * d * e").size == 7580  # Dedekind's number, less one


def test_a_name_is_read_back_even_if_a_term_holds_a_plus_sign():
    space = space_of("y ~ I(a + b) + a * c")
    for mask in space.listed():
        np.testing.assert_array_equal(space.mask(space.name(mask)), mask)
    assert all(space.mask(name) is None for name in ("a:c", "c + a", "", "a + ", 3))


def test_weighted_paths_have_the_law_of_the_sweeps():
    space, generator, count = space_of("y ~ a / b"), np.random.default_rng(0), 200_000
    paths = draw_paths(space, TiltedLaw(space), generator.random(count) < 0.5, generator)
    weights = np.exp(paths.log_weight) * paths.allow(space.listed()[:1])[0]
    numbers = np.where(np.arange(3) < paths.lengths[:, None], paths.masks[:, :3].sum(axis=2), 3)

    plain = drawn_paths(np.arange(6) >= 3, count, generator)
    plain = np.minimum([(*path, 3, 3)[1:4] for path in plain], 3)
    ours, theirs = ((own @ [16, 4, 1])[:, None] == np.arange(64) for own in (numbers, plain))
    ours = ours * weights[:, None]
    errors = np.hypot(ours.std(axis=0), theirs.std(axis=0)) / np.sqrt(count)
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4.5 * errors)


ROWS = np.array([[1, 0, 0.5], [1, 0, 1.5], [1, 0, -1.0], [1, 1, 0.5], [1, 0, 2.0]])


def plain_training_rows(x, generator):
    kept, spare = [], None
    while len(kept) < x.shape[1] or spare is None:
        row = int(generator.integers(len(x)))
        if np.linalg.matrix_rank(x[[*kept, row]]) > len(kept):
            kept.append(row)
        elif spare is None:
            spare = row
    return frozenset(kept), spare


@pytest.mark.parametrize("columns", [[0, 1, 2], [0, 1, -1]])
def test_training_rows_follow_the_rank_rule(columns):
    count, x = 4000, ROWS[:, [column for column in columns if column >= 0]]
    with jax.enable_x64(True):
        found = kernels.training_rows(
            kernels.PaddedRows.of(ROWS, np.zeros(len(ROWS))),
            np.tile(np.int32(columns), (count, 1)),
            np.uint64(1),
        )
    rows, log_determinant, null = map(np.asarray, found)
    square = x[rows[:, : x.shape[1]]]
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(square)[1], atol=1e-12)
    np.testing.assert_allclose(np.einsum("lr,lrc->lc", null, x[rows]), 0.0, atol=1e-12)
    generator = np.random.default_rng(0)
    ours = collections.Counter((frozenset(own[: x.shape[1]]), own[-1]) for own in rows.tolist())
    plain = collections.Counter(plain_training_rows(x, generator) for _ in range(count))
    table = [[own[sample] for sample in ours | plain] for own in (ours, plain)]
    assert stats.chi2_contingency(table).pvalue > 1e-4


@pytest.mark.parametrize(
    "law", [normal.NormalRegression, counts.BinomialTraining, counts.PoissonTraining]
)
def test_the_kernels_lower_for_cuda_without_a_call_to_the_host(law):
    own = WeightedPoints(np.zeros((4, 2, 3)), np.zeros((4, 2)), np.zeros((4, 2)))
    parents = WeightedPoints(np.zeros((6, 3)), np.zeros(6), np.zeros(6))

    def run(columns, key):
        table = jax.device_put(kernels.PaddedRows.of(ROWS, np.zeros(5)))
        rows = kernels.training_rows.__wrapped__(table, columns, key)
        fixed = law.log_density, law is normal.NormalRegression, table, rows
        allowed = np.ones((4, 6), bool)
        return kernels.weigh.__wrapped__(*fixed, own, parents, allowed, ~allowed)

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(run), platforms=["cuda"])
        text = exported(np.zeros((4, 3), np.int32), np.uint64(0)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
    assert text.count("custom_call") == text.count("custom_call @mhlo.erf")
