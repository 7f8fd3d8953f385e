"""Seeded properties: units, row order, labels and mirroring leave an analysis unchanged.

Each pair of runs has different seeds, so evidences agree within their Monte Carlo errors. Compact
sets have no such error in normal models, so they are compared to rounding.
"""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same

import jaxintegral as ji

ROUGH = {"tol": 0.03}


@pytest.fixture(params=range(3))
def generator(request):
    return np.random.default_rng(request.param)


def random_unit(generator):
    return 10.0 ** generator.uniform(-6, 6)


def relabelled(column, generator):
    levels = column.unique()
    return column.map(dict(zip(levels, generator.permutation(list("klmn")), strict=False)))


def box_widths(result, site):
    return np.hstack([np.diff(sets[site], axis=0)[0] for sets in result.compact_sets.values()])


def assert_mirrored(first, second, shift):
    for name, other in zip(first.models, reversed(second.models), strict=True):
        gap = first.log_evidence[name] - second.log_evidence[other] - shift
        assert abs(gap) < 4 * np.hypot(first.mcse[name], second.mcse[other])


def test_one_sample_mirrored_rescaled_and_shuffled(generator):
    x, unit = generator.normal(0.4, size=15), random_unit(generator)
    changed = ji.ttest(generator.permutation(x) * -unit, directional=True, seed=1, **ROUGH)
    assert_mirrored(changed, ji.ttest(x, directional=True, **ROUGH), -15 * np.log(unit))


def test_two_samples_swapped_rescaled_and_shifted(generator):
    x, y, unit = generator.normal(size=12), generator.normal(0.8, size=8), random_unit(generator)
    changed = ji.ttest((y + 1e4) * unit, (x + 1e4) * unit, directional=True, seed=1, **ROUGH)
    assert_mirrored(changed, ji.ttest(x, y, directional=True, **ROUGH), -20 * np.log(unit))


@pytest.mark.parametrize("balanced", [True, False])
def test_factorial_anova_relabelled_shuffled_and_mirrored(generator, balanced):
    sizes = [4] * 6 if balanced else [2, 3, 4, 4, 5, 6]
    frame = pd.DataFrame(
        {"a": np.repeat([0, 0, 1, 1, 2, 2], sizes), "b": np.repeat([0, 1] * 3, sizes)}
    )
    frame["y"], unit = 0.5 * frame["a"] + generator.normal(size=24), random_unit(generator)
    changed = frame.assign(
        y=(7.0 - frame["y"]) * unit,
        a=relabelled(frame["a"], generator),
        b=relabelled(frame["b"], generator),
    ).sample(frac=1, random_state=generator)
    first = ji.anova("y ~ a * b", changed, seed=1, tol=0.05)
    second = ji.anova("y ~ a * b", frame, tol=0.05)
    assert_same(first, second, -24 * np.log(unit))
    np.testing.assert_allclose(
        box_widths(first, "intercept") / unit, box_widths(second, "intercept"), rtol=1e-6
    )
    widths = [np.diff(r.compact_sets["a + b + a:b"]["beta"], axis=0) for r in (first, second)]
    np.testing.assert_allclose(widths[0] / unit, widths[1], rtol=1e-6)


@pytest.mark.parametrize("family", ["normal", "binomial"])
def test_regression_in_other_units_with_rows_and_terms_reordered(generator, family):
    frame = pd.DataFrame({"x": generator.normal(size=24), "g": np.repeat([0, 1, 2], [6, 8, 10])})
    y = 0.6 * frame["x"] + generator.normal(size=24)
    frame["y"] = y if family == "normal" else 1.0 * (y > 0)
    changed = frame.assign(
        y=1.0 - frame["y"],
        x=(1990.0 - frame["x"]) * random_unit(generator),
        g=relabelled(frame["g"], generator),
    ).sample(frac=1, random_state=generator)
    first = ji.select_variables("y ~ C(g) + x", changed, family=family, seed=1, **ROUGH)
    second = ji.select_variables("y ~ x + C(g)", frame, family=family, **ROUGH)
    for name in first.models:
        other = " + ".join(reversed(name.split(" + ")))
        gap = first.log_evidence[name] - second.log_evidence[other]
        assert abs(gap) < 4 * np.hypot(first.mcse[name], second.mcse[other])


def test_distributions_of_positive_data_in_other_units(generator):
    y, unit, families = generator.weibull(1.5, 15), random_unit(generator), ["weibull", "lognormal"]
    changed = ji.select_distribution(generator.permutation(y) * unit, families, seed=1, **ROUGH)
    assert_same(changed, ji.select_distribution(y, families, **ROUGH), -15 * np.log(unit))


@pytest.mark.slow
def test_distributions_of_real_data_mirrored_and_shifted(generator):
    y, unit = generator.laplace(size=15), random_unit(generator)
    changed = ji.select_distribution((1e4 - y) * unit, "real", seed=1, **ROUGH)
    assert_same(changed, ji.select_distribution(y, **ROUGH), -15 * np.log(unit))
