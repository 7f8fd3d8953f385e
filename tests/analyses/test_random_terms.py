"""From lme4's terms and `subject=` to programs. Nothing here runs the chain."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from cases import dataset
from numpyro import handlers
from scipy import stats

import jaxintegral as ji
from jaxintegral._analyses import formulas, frames, linear_program
from jaxintegral._analyses.coding import code, code_together
from jaxintegral._analyses.subjects import Subjects

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]


def crossed(repeats=1):
    """Twelve subjects, each in one `arm`, at every level of `a` and `b`."""
    cells = itertools.product(range(12), "pq", "uvw", range(repeats))
    frame = pd.DataFrame(cells, columns=["s", "a", "b", "repeat"])
    x, y = np.random.default_rng(0).normal(size=(2, len(frame)))
    return frame.assign(arm=frame["s"] % 2, x=3 + 2 * x, y=y, row=frame.index, one=1)


FRAME = crossed()


def coded(text, frame=FRAME, family="normal"):
    formula = formulas.parse(text, list(frame))
    return code(formula, frames.read_variables(formula, frame, family, False), family)


@pytest.mark.parametrize(
    ("text", "fixed", "random"),
    [
        ("y ~ (1 | s)", [], ["(1 | s)"]),
        ("y~(1|s)+x", ["x"], ["(1 | s)"]),
        ("y ~ x + (1 | s) + (1 | b) - x + a", ["a"], ["(1 | s)", "(1 | b)"]),
        ("y ~ (1 | s:a) + (1 | s:a)", [], ["(1 | s:a)"]),
        ("y ~ (1 | s/a)", [], ["(1 | s)", "(1 | s:a)"]),
        ("y ~ x + (x | s)", ["x"], ["(1 + x | s)"]),
        ("y ~ (1 + x || s)", [], ["(1 | s)", "(0 + x | s)"]),
        ("y ~ (0 + x | s) + (x - 1 | b)", [], ["(0 + x | s)", "(0 + x | b)"]),
        ("y ~ (a | C(s))", [], ["(1 + a | C(s))"]),
        ("y ~ (poly(x, 2) | s)", [], ["(1 + poly(x, 2)[1] + poly(x, 2)[2] | s)"]),
        (
            "y ~ (a + x) + I((x > 3) | (x < 1)) + (1 | s)",
            ["a", "x", "I((x > 3) | (x < 1))"],
            ["(1 | s)"],
        ),
        ("y ~ `a|b)` + (1 | `a|b)`)", ["a|b)"], ["(1 | a|b))"]),
    ],
)
def test_terms_are_read_as_in_lme4(text, fixed, random):
    found = coded(text, FRAME.assign(**{"a|b)": FRAME["b"]}))
    assert [formulas.term_name(term) for term in found.formula.terms] == fixed
    assert list(map(str, found.effects)) == random


def test_a_dot_leaves_out_the_groups():
    assert coded("y ~ . + (x | s)", FRAME[["y", "x", "s"]]).formula.terms == [("x",)]


def test_a_dot_leaves_out_the_columns_of_an_offset():
    formula = formulas.parse("y ~ . + offset(log(t / (2 * (u + 1))))", ["y", "x", "t", "u"])
    assert formula.terms == [("x",)]


def subject_effects(text, frame):
    formula = formulas.parse(text, list(frame), subject="s")
    variables = frames.read_variables(formula, frame, "normal", True)
    return [":".join(own.group) for own in Subjects(variables).random_terms()]


@pytest.mark.parametrize(
    ("text", "frame", "expected"),
    [
        ("y ~ a * b", FRAME, ["s", "s:a", "s:b", "s:a:b"]),
        ("y ~ a * b", crossed(2), ["s", "s:a", "s:b", "s:a:b"]),
        ("y ~ a * b", FRAME.sample(frac=0.8, random_state=0), ["s", "s:a", "s:b", "s:a:b"]),
        ("y ~ arm", FRAME, ["s"]),
        ("y ~ arm * a", FRAME, ["s", "s:a"]),
        ("y ~ arm * b", FRAME[FRAME["a"] == "p"], ["s"]),
        ("y ~ a + (1 | a:s)", FRAME, ["s"]),
    ],
)
def test_a_subject_is_crossed_with_the_terms_that_vary_within_it(text, frame, expected):
    assert subject_effects(text, frame) == expected


def trace_of(coding, values):
    program = handlers.substitute(coding.program(coding.every_term), values)
    data = {name: own for name, own in coding.data.items() if isinstance(own, np.ndarray)}
    with jax.enable_x64(True):
        sites = handlers.trace(handlers.seed(program, 0)).get_trace(**data)
        return jax.tree.map(np.asarray, {n: s["value"] for n, s in sites.items()}), sites["y"]["fn"]


def test_the_program_is_the_mixed_model_of_the_manual():
    frame = dataset("sleepstudy")
    coding = coded("Reaction ~ Days + (Days | Subject)", frame)
    given = {
        "intercept": 300.0,
        "beta": np.array([10.0]),
        "sigma": 25.0,
        "rho(1,Days|Subject)": 0.6,
    }
    given |= {"share(1|Subject)": 0.8, "share(Days|Subject)": 0.2}
    sites, law = trace_of(coding, given)
    first, second = sites["z(1|Subject)"], sites["z(Days|Subject)"]
    subject, days = pd.factorize(frame["Subject"])[0], frame["Days"] - 4.5
    slopes = 12.5 * (0.6 * first + 0.8 * second)
    expected = 300 + 10 * days + 50 * first[subject] + slopes[subject] * days / days.std(ddof=1)
    np.testing.assert_allclose(law.loc, expected)
    np.testing.assert_allclose(sites["effect(Days|Subject)"], slopes)
    draws = {name: value[None] for name, value in sites.items()}
    np.testing.assert_allclose(coding.predictor((0,), draws, coding.new_rows(frame))[0], expected)
    assert coding.element_names((0,), "effect(Days|Subject)")[:2] == ["308", "309"]


@pytest.mark.parametrize(("family", "noise"), [("binomial", np.pi / 3**0.5), ("poisson", 1.0)])
def test_a_share_is_relative_to_the_noise_of_the_link(family, noise):
    coding = coded("I(y > 0) ~ (1 | s)", family=family)
    sites, _ = trace_of(coding, {"intercept": 0.0, "share(1|s)": 0.2})
    assert sites["tau(1|s)"] == pytest.approx(noise / 2)


def test_the_correlation_matrix_is_uniform():
    layout = linear_program.EffectsLayout("g", tuple("abcd"), 1, 0, (None,) * 4)

    def root(key):
        rows = handlers.seed(linear_program.correlated, key)(layout, list(np.eye(4)))
        return jax.numpy.stack(rows)

    roots = np.asarray(jax.jit(jax.vmap(root))(jax.random.split(jax.random.key(0), 4000)))
    matrices = roots @ roots.transpose(0, 2, 1)
    np.testing.assert_allclose(np.diagonal(matrices, axis1=1, axis2=2), 1.0, atol=1e-5)
    # Under the uniform law on d x d matrices, each correlation is Beta(d / 2, d / 2) on (-1, 1).
    for row, column in itertools.combinations(range(4), 2):
        assert stats.kstest(matrices[:, row, column], stats.beta(2, 2, -1, 2).cdf).pvalue > 1e-3


def test_formulas_share_their_rows_and_columns():
    frame = FRAME.assign(x=FRAME["x"].mask(FRAME.index == 3), s=FRAME["s"].mask(FRAME.index == 5))
    parsed = [formulas.parse(text, []) for text in ("y ~ 1", "y ~ a + x", "y ~ a + (1 | s)")]
    with pytest.warns(UserWarning, match="Dropped 2 of 72 .*'x', 's'"):
        variables = frames.read_variables(formulas.union(parsed), frame, "normal", False)
    codings = code_together(parsed, variables, ["normal"] * 3)
    assert [own.y.size for own in codings] == [70] * 3
    assert codings[0].data["terms"] == ["a", "x"]
    assert [own.layout.columns for own in codings] == [(), (0, 1), (0,)]


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("y ~ x + 1 | s", ji.ModelError, "in brackets"),
        ("y ~ x * (1 | s)", ji.ModelError, "in brackets"),
        ("y ~ x + (1 | s | a)", ji.ModelError, "in brackets"),
        ("y ~ x + (0 | s)", ji.ModelError, "lacks the effects or the group"),
        ("y ~ x + (1 | )", ji.ModelError, "lacks the effects or the group"),
        ("y ~ x + (x | 1)", ji.ModelError, "lacks the effects or the group"),
        ("y ~ 0 + x + (1 | s)", ji.ModelError, "removes the intercept"),
        ("y ~ x + (y | s)", ji.ModelError, "among its predictors"),
        ("y ~ (1 | s)", ji.ModelError, "`compare_formulas`"),
        ("y ~ x + (1 | s) + (x | s)", ji.ModelError, r"intercept by 's' twice.*\(0 \+ x \| g\)"),
        ("y ~ x + (C(s) | a)", ji.ModelError, "12 levels, and the limit"),
        ("y ~ x + (b * a * x | arm)", ji.ModelError, r"12 correlated effects.*\|\|"),
        ("y ~ x + (1 | subject)", ji.DataError, "names 'subject', but the columns"),
        ("y ~ x + (1 | one)", ji.DataError, "constant: every row has 1"),
        ("y ~ x + (1 | row)", ji.DataError, "more than 1 row, .* noise"),
        ("y ~ x + (a * b | s)", ji.DataError, "more than 6 rows, .* noise"),
    ],
)
def test_a_faulty_random_term_is_refused(text, error, message):
    with pytest.raises(error, match=message):
        ji.select_variables(text, FRAME)


@pytest.mark.parametrize(
    ("subject", "error", "message"),
    [
        ("id", ji.DataError, "subject names 'id', but the columns"),
        ("one", ji.DataError, "subject column 'one' is constant"),
        ("row", ji.DataError, "has one row, so no measure is repeated"),
        ("a", ji.ModelError, "the subject 'a' among its terms"),
        (FRAME["s"], ji.DataError, "name of a column, but is a Series"),
    ],
)
def test_a_faulty_subject_is_refused(subject, error, message):
    with pytest.raises(error, match=message):
        ji.anova("y ~ a", FRAME, subject=subject)


@pytest.mark.parametrize(
    ("texts", "family", "message"),
    [
        ("y ~ x", "normal", "list of texts"),
        (["y ~ x"], "normal", "at least two"),
        (["y ~ x", "y ~ x"], "normal", "listed twice"),
        (["y ~ x", "exp(y) ~ x"], "normal", "the same left side"),
        ({"a": "s ~ x", "b": "s ~ x"}, {"a": "poisson"}, "family names the models"),
        ({"a": "s ~ x", "b": "s ~ x"}, {"a": "poisson", "b": "normal"}, "cannot be compared"),
    ],
)
def test_a_faulty_list_of_formulas_is_refused(texts, family, message):
    with pytest.raises(ji.ModelError, match=message):
        ji.compare_formulas(texts, FRAME, family=family)
