"""From a formula and a frame to models and coordinates. Nothing here runs the chain."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import jaxintegral as ji
from jaxintegral._analyses import coding, fixed_terms, formulas, frames, subsets

pytestmark = pytest.mark.quick


def random_frame(rows=90):
    generator = np.random.default_rng(0)
    numbers = {name: generator.gamma(3.0, size=rows) for name in ("y", "u", "v", "w")}
    return pd.DataFrame(numbers).assign(
        a=generator.choice(list("pqr"), rows), b=generator.choice(list("stuv"), rows)
    )


FRAME = random_frame()


def names(text, keep=()):
    space = subsets._space(formulas.parse(text, list(FRAME)), keep)
    return list(map(space.name, space.listed()))


def coded(text, frame=FRAME):
    formula = formulas.parse(text, list(frame))
    return coding.code(formula, frames.read_variables(formula, frame, "normal", False), "normal")


def test_subsets_respect_marginality():
    assert names("y ~ a * b") == ["1", "a", "b", "a + b", "a + b + a:b"]
    assert names("y ~ a / b") == ["1", "a", "a + a:b"]
    # Dedekind's numbers, less the model without an intercept.
    assert [len(names(text)) for text in ("y ~ a * b * u", "y ~ a * b * u * v")] == [19, 167]
    assert len(names("y ~ .")) == 2**5


def test_kept_terms_are_in_every_model_with_their_margins():
    assert names("y ~ u + v + w", "v") == ["v", "u + v", "v + w", "u + v + w"]
    assert names("y ~ a * b + u", ["b:a"]) == ["a + b + a:b", "a + b + u + a:b"]


def test_the_limit_counts_only_optional_terms():
    terms = [f"x{k}" for k in range(120)]
    assert len(names("y ~ " + " + ".join(terms), terms[12:])) == 2**12


def test_the_beta_binomial_prior_is_over_sizes():
    space = subsets._space(formulas.parse("y ~ u + v + w", []), "v")
    chances = np.exp(space.log_prior((1, 1))[space.sizes(space.listed())])
    np.testing.assert_allclose(chances, np.array([2, 1, 1, 2]) / 6)
    inclusion = space.holding @ np.exp(space.log_prior((1, 3)))
    np.testing.assert_allclose(inclusion, [0.25, 1.0, 0.25])


@pytest.mark.parametrize("levels", [2, 3, 7, 60])
def test_contrasts_are_orthonormal_and_mirror_with_the_levels(levels):
    matrix = fixed_terms.contrasts(levels)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(levels - 1), atol=1e-12)
    np.testing.assert_allclose(matrix.sum(axis=0), 0.0, atol=1e-12)
    np.testing.assert_allclose(matrix[::-1], matrix * (-1) ** np.arange(1, levels), atol=1e-12)


def test_levels_are_ordered_by_size_and_then_by_mean():
    frame = {"y": [5, 6, 1, 2, 9, 0, 0, 1], "g": list("aabbcddd")}
    assert coded("y ~ g", frame).data["levels"] == ["c", "b", "a", "d"]


def column_of(label):
    """The column that a user would multiply a coefficient of this name by."""
    column = np.ones(len(FRAME))
    for part in label.split(":") if label != "Intercept" else []:
        name, _, level = part.rstrip("]").partition("[")
        column *= FRAME[name] == level if level else FRAME[name]
    return column


@pytest.mark.parametrize(
    "right",
    ["u + a", "a * b", "u * v * w", "b + u + a + a:u + u:b", "a / b", "a / u", "u:v", "v*a*u"],
)
def test_coefficients_in_user_units_give_the_least_squares_fit(right):
    found, y = coded(f"y ~ {right}"), FRAME["y"].to_numpy()
    design = np.column_stack([np.ones(len(y)), found.data["x"]])
    every = tuple(np.unique(found.owners))
    coefficients = found.to_user.to_numpy() @ np.linalg.lstsq(design, y)[0]
    fitted = np.column_stack([column_of(label) for label in found.to_user.index]) @ coefficients
    plain = formulaic.model_matrix(right, FRAME).to_numpy(float)
    np.testing.assert_allclose(fitted, plain @ np.linalg.lstsq(plain, y)[0], atol=1e-8)
    assert found.log_fit(every) == pytest.approx(-len(y) * np.log(np.linalg.norm(y - fitted)))


def test_transforms_are_evaluated_and_centred():
    found = coded("np.log(y) ~ log(u) + poly(v, 2) + C(a)")
    np.testing.assert_allclose(found.data["y"], np.log(FRAME["y"]))
    np.testing.assert_allclose(
        found.data["x"][:, 0], np.log(FRAME["u"]) - np.log(FRAME["u"]).mean()
    )
    assert found.data["terms"] == ["log(u)", *["poly(v, 2)"] * 2, *["C(a)"] * 2]


def test_powers_of_large_integers_do_not_wrap_round():
    large = (FRAME["u"] * 1e7).astype(int)
    cubes = large.astype(float) ** 3
    found = coded("y ~ I(n ** 3)", FRAME.assign(n=large))
    np.testing.assert_allclose(found.data["x"][:, 0], cubes - cubes.mean())


def test_a_hole_in_a_column_that_is_not_named_drops_nothing():
    frame = FRAME.assign(**{"u.cm": FRAME["u"], "u": np.nan, "log": np.nan})
    assert coded("y ~ log(`u.cm`)", frame).data["y"].size == len(FRAME)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("u + v", ji.ModelError, "one response on the left"),
        ("y + u ~ v", ji.ModelError, "one response on the left"),
        ("y ~ 1", ji.ModelError, "no predictor"),
        ("y ~ u - 1", ji.ModelError, "removes the intercept"),
        ("y ~ u + y", ji.ModelError, "among its predictors"),
        ("y ~ u | a", ji.ModelError, "Random effects"),
        ("y ~ 2:u", ji.ModelError, "by a constant"),
        ("y ~ body mass", ji.ModelError, "Quote a name"),
        ("y ~ unknown(u)", ji.ModelError, "unknown"),
        ("y ~ u:v + u:w + u:v:w", ji.ModelError, "'u:v:w' needs 'u'"),
        ("y ~ log(u - 1)", ji.DataError, r"'log\(u - 1\)' is undefined in rows"),
        ("y ~ I(0 * u)", ji.DataError, "is constant"),
    ],
)
def test_a_faulty_formula_is_refused(text, error, message):
    with pytest.raises(error, match=message):
        ji.select_variables(text, FRAME)


def test_an_empty_cell_is_named():
    frame = FRAME[(FRAME["a"] != "q") | (FRAME["b"] != "t")]
    with pytest.raises(ji.DataError, match="No row has a = 'q' and b = 't'"):
        ji.anova("y ~ a * b", frame)


def test_a_problem_too_large_for_memory_is_refused():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 13))).add_prefix("x")
    with pytest.raises(ji.DataError, match="4,096 models of 20,000 distinct rows"):
        ji.select_variables("x0 ~ .", frame, sampler="nuts")
