"""The route over masks, against references, enumeration and the engine that traces programs."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE, dataset, groups_with
from scipy import special, stats

import jaxintegral as ji
from jaxintegral._analyses import masked
from jaxintegral._search.searches import Searches
from jaxintegral._search.space import Space

CRIME = pd.DataFrame(dataset("UScrime"))
CRIME = CRIME.assign(**{name: np.log(CRIME[name]) for name in CRIME if name != "So"})


def simulated(rows, terms, slopes, seed=0, correlation=0.5):
    """Predictors, and the linear predictor of the first few."""
    generator = np.random.default_rng(seed)
    x = np.sqrt(1 - correlation) * generator.normal(size=(rows, terms))
    x += np.sqrt(correlation) * generator.normal(size=(rows, 1))
    return pd.DataFrame(x).add_prefix("x"), x[:, : len(slopes)] @ slopes, generator


def on_crime(key):
    """The reference is of the chain's evidence, though the data are crowded."""
    formula = "y ~ " + " + ".join(REFERENCE[key]["inclusion"])
    return ji.select_variables(formula, CRIME, copies="always", model_prior="uniform")


def assert_agree(values, errors, other, other_errors):
    """Within four combined errors, beside the rounding of the references."""
    gaps = np.abs(np.asarray(values) - np.asarray(other))
    assert np.all(gaps <= 4 * np.hypot(np.asarray(errors), np.asarray(other_errors)) + 5e-5)


def assert_meets(values, errors, reference, entry):
    assert_agree(values, errors, list(reference[entry].values()), list(reference["mcse"].values()))


def searched(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        for family in masked.MOST_ENUMERATED:
            patch.setitem(masked.MOST_ENUMERATED, family, 1)
        patch.setattr("jaxintegral._search.searches._LISTED", 32)
        return ji.select_variables(*arguments, **options)


@pytest.fixture(scope="module")
def ten():
    return on_crime("search/crime_ten")


@pytest.fixture(scope="module")
def ten_searched():
    formula = "y ~ " + " + ".join(REFERENCE["search/crime_ten"]["inclusion"])
    return searched(pytest.MonkeyPatch(), formula, CRIME, copies="always")


def test_a_search_among_crowded_models_warns_and_enumeration_mends_it(monkeypatch):
    with pytest.warns(ji.AccuracyWarning, match="a search has no exact factors"):
        searched(monkeypatch, "y ~ .", dataset("hald"), tol=0.05)
    assert not ji.select_variables("y ~ .", dataset("hald"), tol=0.05).warnings


def test_ten_terms_match_the_reference(ten):
    assert_meets(ten.inclusion, ten.inclusion_mcse, REFERENCE["search/crime_ten"], "inclusion")
    assert len(ten.models) == 1024 and ten.listed_probability == 1.0
    assert ten.inclusion_mcse.max() <= 0.01
    assert ten.median_model == " + ".join(ten.inclusion.index[ten.inclusion > 0.5])
    np.testing.assert_allclose(ten.probabilities @ ten.terms.astype(float), ten.inclusion)


@pytest.mark.slow
def test_all_fifteen_terms_match_the_reference():
    result = on_crime("search/crime")
    assert_meets(result.inclusion, result.inclusion_mcse, REFERENCE["search/crime"], "inclusion")
    assert len(result.probabilities) == 2**15


def test_every_evidence_of_hald_matches_the_reference():
    result = ji.select_variables("y ~ .", dataset("hald"), num_draws=4000, copies="always")
    assert_meets(result.log_evidence, result.mcse, REFERENCE["regression/hald"], "log_evidence")
    assert (result.diagnostics["draws"] == 4000).all()


@pytest.mark.parametrize(
    ("key", "sizes", "means"),
    [
        ("far_apart", [80, 80], [0, 200]),
        ("unbalanced", [1, 4, 60], [1, 0.5, 0]),
        ("20_groups", [10] * 20, np.linspace(0, 1, 20)),
    ],
)
def test_one_way_analyses_match_the_references(key, sizes, means):
    result = ji.anova("y ~ g", groups_with(sizes, means))
    assert_meets(result.log_evidence, result.mcse, REFERENCE[f"anova/{key}"], "log_evidence")


@pytest.mark.parametrize("spread", [0.0, 0.6])
def test_a_hundred_groups_reach_tol_and_agree_over_seeds(spread):
    frame = pd.DataFrame(
        groups_with([5] * 100, spread * stats.norm.ppf(np.linspace(0.01, 0.99, 100)))
    )
    first, second = (ji.anova("y ~ C(g)", frame, seed=seed) for seed in (0, 1))
    assert first.mcse[first.best_model] <= 0.01
    assert_agree(first.log_evidence, first.mcse, second.log_evidence, second.mcse)


def test_a_forced_search_agrees_with_enumeration(ten, ten_searched):
    found = ten_searched
    assert_agree(found.inclusion, found.inclusion_mcse, ten.inclusion, ten.inclusion_mcse)
    listed = found.probabilities.index
    assert len(listed) == 32 and found.listed_probability == pytest.approx(
        found.probabilities.sum()
    )
    assert abs(found.listed_probability - ten.probabilities[listed].sum()) < 4 * np.sqrt(2) * 0.01
    best = found.best_model
    assert_agree(found.log_evidence[best], found.mcse[best], ten.log_evidence[best], ten.mcse[best])
    assert "1,024 models were searched" in " ".join(repr(found).split())


@pytest.mark.slow
def test_a_forced_search_agrees_with_enumeration_for_a_binomial_response(monkeypatch):
    frame, predictor, generator = simulated(200, 10, [1.0, -0.7, 0.4])
    frame["y"] = generator.binomial(1, special.expit(predictor))
    options = {"family": "binomial", "model_prior": "beta-binomial"}
    whole, found = (
        ji.select_variables("y ~ .", frame, **options),
        searched(monkeypatch, "y ~ .", frame, **options),
    )
    assert_agree(found.inclusion, found.inclusion_mcse, whole.inclusion, whole.inclusion_mcse)


@pytest.mark.slow
def test_a_forced_search_respects_factors_margins_and_keep(monkeypatch):
    frame, predictor, generator = simulated(90, 4, [0.7, 0.4])
    frame["g"] = np.tile(list("abc"), 30)
    frame["y"] = predictor + 0.6 * (frame["g"] == "a") * frame["x0"] + generator.normal(size=90)
    arguments = "y ~ g * (x0 + x1 + x2) + x0 * x1 * x3", frame
    options = {"keep": "x3", "model_prior": (1, 2)}
    whole, found = (
        ji.select_variables(*arguments, **options),
        searched(monkeypatch, *arguments, **options),
    )
    assert_agree(found.inclusion, found.inclusion_mcse, whole.inclusion, whole.inclusion_mcse)
    assert found.terms["x3"].all() and set(found.models) < set(whole.models)


def test_a_model_beyond_the_list_is_built_on_demand(ten, ten_searched):
    name = next(own for own in ten.summary().index if own not in ten_searched.probabilities)
    assert name in ten_searched.models and callable(ten_searched.models[name])
    np.testing.assert_allclose(
        ten_searched.compact_sets[name]["beta"], ten.compact_sets[name]["beta"]
    )
    assert ten_searched.posterior(name, 50)["beta"].shape == (50, name.count("+") + 1)
    best = ten_searched.best_model
    expected = ten.log_evidence[best] - ten.log_evidence[name]
    error = np.linalg.norm([ten.mcse[best], ten.mcse[name], ten_searched.mcse[best], 1000**-0.5])
    assert abs(ten_searched.log_bayes_factor(best, name) - expected) < 4 * error
    with pytest.raises(KeyError, match="There is no model"):
        ten_searched.models["Ed + M"]


def test_averages_after_a_search_agree_with_those_of_enumeration(ten, ten_searched):
    ours, whole = ten_searched.coefficients, ten.coefficients
    assert_agree(ours["mean"], ours["mcse"], whole["mean"], whole["mcse"])


def test_a_search_survives_a_pickle(ten_searched):
    twin = pickle.loads(pickle.dumps(ten_searched))
    assert repr(twin) == repr(ten_searched) and twin.median_model == ten_searched.median_model
    pd.testing.assert_frame_equal(twin.terms, ten_searched.terms)


@pytest.mark.slow
def test_eight_terms_are_found_among_forty():
    frame, predictor, generator = simulated(500, 40, [1, -1, 0.8, -0.8, 0.6, -0.6, 0.5, 0.5])
    frame["y"] = predictor + generator.normal(size=500)
    result = ji.select_variables("y ~ .", frame, model_prior="beta-binomial")
    assert result.best_model == result.median_model == " + ".join(frame.columns[:8])
    assert result.inclusion_mcse.max() <= 0.01
    with pytest.raises(ji.ModelError, match=r"For rival methods.*limit is 4,096"):
        ji.rivals.table(result)
    for plot, rows in (
        (ji.plot.inclusion, 40),
        (ji.plot.leading_models, 40),
        (ji.plot.probabilities, 15),
    ):
        ax = plot(result)
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert len(boxes) == rows and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        assert ax.get_position().width > 0.5 and ax.figure.get_figheight() < 9


def test_searches_that_end_at_different_modes_say_so():
    space = Space([f"x{k}" for k in range(12)], np.zeros((12, 12), bool), np.zeros(12, bool))

    def doubts(log_posterior):
        searches = Searches(space)
        searches.follow(log_posterior, np.random.default_rng(0))
        return searches.doubts()

    # Two needles that give no sign of themselves: a search finds either, both or neither.
    needles = np.array([np.arange(12) < 6, np.arange(12) % 2 == 0])
    (doubt,) = doubts(lambda masks: 30.0 * (masks[:, None] == needles).all(axis=2).any(axis=1))
    assert "independent searches disagree" in doubt
    assert not doubts(lambda masks: masks @ np.linspace(-3.0, 3.0, 12))


def small_case(family):
    frame, predictor, generator = simulated(30, 2, [0.6])
    frame["g"], frame["t"] = np.tile(list("aab"), 10), generator.integers(1, 9, 30)
    responses = {
        "normal": predictor + generator.normal(size=30),
        "binomial": generator.binomial(frame["t"], special.expit(predictor - 1)),
        "poisson": generator.poisson(frame["t"] * np.exp(predictor - 1)),
    }
    extra = {"normal": {}, "binomial": {"trials": "t"}, "poisson": {"exposure": "t"}}[family]
    return frame.assign(y=responses[family]), {"family": family, **extra}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "name"),
    [("normal", "x0 + g"), ("normal", "g"), ("binomial", "g"), ("poisson", "x0 + g")],
)
def test_masks_and_traced_programs_give_the_same_priors(family, name):
    frame, options = small_case(family)
    ours = ji.select_variables(f"y ~ {name}", frame, num_draws=8000, **options)
    theirs = ji.compare(ours.models, ours.data)
    assert_agree(ours.log_evidence, ours.mcse, theirs.log_evidence, theirs.mcse)
    for site, (low, high) in theirs.compact_sets[name].items():
        gaps = np.subtract(ours.compact_sets[name][site], (low, high))
        assert np.all(np.abs(gaps) <= 0.02 * (high - low))
    for kind in ("prior", "posterior"):
        first, second = (getattr(own, kind)(name, 2000) for own in (ours, theirs))
        assert list(first) == list(second)
        for site in first:
            draws = (np.nan_to_num(own[site], nan=np.inf) for own in (first, second))  # overflow
            assert np.all(stats.ks_2samp(*draws).pvalue > 1e-5)
    points = {site: values[:4] for site, values in second.items()}
    for density in ("prior_density", "posterior_density"):
        found, expected = (getattr(own, density)(name, points, 100_000) for own in (ours, theirs))
        np.testing.assert_allclose(found, expected, rtol=0.1)


def test_counts_of_trials_give_the_bayes_factors_of_their_rows():
    frame, options = small_case("binomial")
    rows = frame.loc[frame.index.repeat(frame["t"])]
    rows = rows.assign(y=(rows.groupby(level=0).cumcount() < rows["y"]).astype(int))
    counted = ji.select_variables("y ~ x1 + g", frame, **options)
    single = ji.select_variables("y ~ x1 + g", rows, family="binomial")
    constant = np.log(special.comb(frame["t"], frame["y"])).sum()
    assert_agree(counted.log_evidence - constant, counted.mcse, single.log_evidence, single.mcse)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_expansion_for_many_rows_agrees_with_sampling(family, monkeypatch):
    frame, predictor, generator = simulated(3000, 2, [0.8, 0.05])
    rate = special.expit(predictor - 1)
    frame["y"] = generator.binomial(1, rate) if family == "binomial" else generator.poisson(rate)
    expanded = ji.select_variables("y ~ .", frame, family=family)
    monkeypatch.setattr("jaxintegral._search.glm_copy._NEARLY_NORMAL", 0.0)
    sampled = ji.select_variables("y ~ .", frame, family=family, seed=1)
    assert_agree(expanded.log_evidence, expanded.mcse, sampled.log_evidence, sampled.mcse)
    ends = [np.array(own.compact_sets["x0 + x1"]["beta"]) for own in (expanded, sampled)]
    assert np.all(np.abs(ends[0] - ends[1]) < 0.01 * np.ptp(ends[1], axis=0))


def test_what_cannot_be_searched_is_refused_at_once():
    frame, _, generator = simulated(41, 101, [])
    frame["y"] = generator.normal(size=41)
    forty = "y ~ " + " + ".join(frame.columns[:40])
    with pytest.raises(ji.DataError, match=r"41 rows are too few.* 42 rows"):
        ji.select_variables(forty, frame)
    with pytest.raises(ji.ModelError, match=r"101 optional terms.*at most 100"):
        ji.select_variables("y ~ .", frame)
    with pytest.raises(ValueError, match=r"too many to list. Use model_prior"):
        ji.select_variables(f"{forty} - x0", frame, prior_probs=[1, 2])
    with pytest.raises(ji.DataError, match="fits the data exactly"):
        ji.select_variables("y ~ x0 + x1", frame.assign(y=2 * frame["x0"] + 1))
