"""What the text of a hypothesis means, and where its errors point."""

import numpy as np
import pytest

import jaxintegral as ji
from jaxintegral._hypotheses.sets import linear_set
from jaxintegral._hypotheses.text import UnknownName, parse

FRAME = {"y": np.sin(np.arange(24.0)), "g": list("abcd") * 6, "x": np.cos(np.arange(24.0) ** 2)}


class Letters:
    spellings = "abcdefghij"
    size = len(spellings)

    def weights(self, parts):
        if parts[0][0] not in self.spellings:
            raise UnknownName("has an unknown name.")
        return np.eye(self.size + 1)[self.spellings.index(parts[0][0])]


def points(text):
    return linear_set(text, parse(text, Letters()))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("a < b < c", "c > b & b > a"),
        ("a < b < c", "a < c & b < c & a < b"),
        ("a = b = c", "c = a & b = c"),
        ("a = b < c", "c > b & b == a"),
        ("(a, b) > c", "b > c & c < a"),
        ("(a + b) / 2 > c", "a + b - 2 * c > 0"),
        ("-5 < a - b < 5", "b - a < 5 & a < b + 5"),
        ("a > 1e-12 * b", "1e12 a > b"),
    ],
)
def test_spellings_of_one_set(first, second):
    assert points(first).same_as(points(second))


@pytest.mark.parametrize(
    "text", ["a < b < c & d > a + 1", "(a, b) > (c, d)", "a = b + 1 & -1 < c - a < 2"]
)
def test_the_set_holds_the_points_that_python_accepts(text):
    expected = {
        "a < b < c & d > a + 1": lambda a, b, c, d: (a < b) & (b < c) & (d > a + 1),
        "(a, b) > (c, d)": lambda a, b, c, d: np.minimum(a, b) > np.maximum(c, d),
        "a = b + 1 & -1 < c - a < 2": lambda a, b, c, d: (
            np.isclose(a, b + 1) & (abs(c - a - 0.5) < 1.5)
        ),
    }[text]
    found = points(text)
    u = np.random.default_rng(0).normal(size=(500, found.free.sum()))
    inside = np.all((found.low < u @ found.matrix.T) & (u @ found.matrix.T < found.high), axis=1)
    assert inside.any()
    assert np.array_equal(inside, expected(*(found.origin + u @ found.basis.T).T[:4]))


@pytest.mark.parametrize(
    ("text", "cause", "place"),
    [
        ("a < b & b < a", "empty set", 10),
        ("a = b & a < b", "empty set", 10),
        ("a = 1 & a = 2", "empty set", 10),
        ("a < b < c < a", "empty set", 10),
        ("a < bb", "unknown name 'bb'", 4),
        ("a < g[e]", "unknown level 'e'", 4),
        ("a * b > 0", "not linear", 2),
        ("a > x ** 2", "not linear", 6),
        ("a > exp(b)", "not linear", 4),
        ("__import__('os').getcwd() > a", "not linear", 0),
        ("a + b", "needs <, > or =", 5),
        ("a < b | b < c", "Join its parts with &", 6),
        ("a < (b, c", "closing bracket", 9),
        ("g > 0", "whole of 'g'", 0),
    ],
)
def test_an_error_points_at_the_place(text, cause, place):
    with pytest.raises(ji.ModelError) as caught:
        ji.hypotheses("y ~ g + x", FRAME, [text])
    message, shown, mark = str(caught.value).splitlines()
    assert cause in message
    assert mark.index("^") - shown.index(text) == place


def test_a_repeated_hypothesis_is_named():
    with pytest.raises(ji.ModelError, match=r"'b > a', number 3 .* same as 'a < b'"):
        ji.hypotheses("y ~ g", FRAME, ["a < b", "a = b", "b > a"])


def test_only_inequalities_that_are_needed_count_toward_the_limit():
    assert points("a < b < c < d < e < f < g < h < i & (a, b, c) < (g, h, i)").low.size == 8
    with pytest.raises(ji.ModelError, match="9 inequalities"):
        points("a < b < c < d < e < f < g < h < i < j")
    assert points("(a + b) / 2 < (c + d) / 2").low.size == 1
