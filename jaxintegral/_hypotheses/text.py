"""Read the text of a hypothesis as linear equalities and inequalities. Nothing is evaluated."""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxintegral._errors import ModelError

Parts = list[tuple[str, str | None]]  # of a name such as g[a]:x, each with what its brackets hold

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORD = re.compile(r"`([^`]*)`|([^\W\d][\w.]*)")
_INDEX = re.compile(r"\s*\[((?:[^\[\]]|\[[^\[\]]*\])*)\]")
_RELATION = re.compile(r"[<>=]=?")
_DEEPEST = 50


class UnknownName(Exception):
    """Its text says what is wrong with a name, and what could stand there."""


class Vocabulary(Protocol):
    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def spellings(self) -> Collection[str]:
        """The words that it knows, which may hold any character."""

    def weights(self, parts: Parts) -> np.ndarray:
        """Of the coordinates, and last a constant. It raises `UnknownName`."""


@dataclass(frozen=True)
class Constraints:
    """Rows of weights and a constant, whose sums are zero or above zero."""

    equal: np.ndarray
    above: np.ndarray
    equal_places: list[int]  # in the text
    above_places: list[int]


def error_at(text: str, place: int, problem: str) -> ModelError:
    line = re.sub(r"\s", " ", text)
    return ModelError(f"The hypothesis {text!r} {problem}\n    {line}\n    {' ' * place}^")


class _Parser:
    """By recursive descent. A value is a vector of weights, whose last entry is a constant."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self._text, self._vocabulary, self._place, self._depth = text, vocabulary, 0, 0
        words = (word for word in vocabulary.spellings if not _NUMBER.fullmatch(word.lstrip("-")))
        self._words = sorted(filter(None, words), key=len, reverse=True)

    def _here(self) -> int:
        while self._text[self._place : self._place + 1].isspace():
            self._place += 1
        return self._place

    def _takes(self, symbol: str) -> bool:
        present = self._text.startswith(symbol, self._here())
        self._place += present * len(symbol)
        return present

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self._text, self._here()):
            self._place = match.end()
        return match

    def _error(self, problem: str, place: int | None = None) -> ModelError:
        return error_at(self._text, self._here() if place is None else place, problem)

    def _known_word(self) -> str | None:
        rest = self._text[self._here() :]
        whole = (
            w for w in self._words if rest.startswith(w) and not re.match(r"\w", rest[len(w) :])
        )
        return next(whole, None)

    def _word(self) -> str | None:
        if (word := self._known_word()) is not None:
            self._place += len(word)
            return word
        match = self._match(_WORD)
        return match and (match[1] or match[2] or "")

    def _name(self) -> np.ndarray:
        start = self._here()
        parts: Parts = []
        while not parts or self._takes(":"):
            if (word := self._word()) is None:
                raise self._error("needs a name or a number here.")
            index = self._match(_INDEX)
            parts.append((word, index and index[1].strip()))
        if self._text.startswith("(", self._place):
            raise self._error("is not linear: it calls a function.", start)
        try:
            return self._vocabulary.weights(parts)
        except UnknownName as unknown:
            raise self._error(str(unknown), start) from None

    def _factor(self) -> list[np.ndarray]:
        """Several values, if they are listed in brackets."""
        if self._known_word() is not None:
            return [self._name()]
        if (depth := self._depth) > _DEEPEST:
            raise self._error("has too many brackets or signs.")
        self._depth += 1
        if self._takes("-"):
            values = [-value for value in self._factor()]
        elif self._takes("+"):
            values = self._factor()
        elif self._takes("("):
            values = self._sum()
            while self._takes(","):
                values += self._sum()
            if not self._takes(")"):
                raise self._error("needs a closing bracket here.")
        elif number := self._match(_NUMBER):
            values = [np.append(np.zeros(self._vocabulary.size), float(number[0]))]
            if not np.isfinite(values[0][-1]):
                raise self._error("has a number that is too large.", number.start())
            if self._known_word() is not None:  # as in "2 a"
                values = [values[0][-1] * self._name()]
        else:
            values = [self._name()]
        self._depth = depth
        return values

    def _times(self, left: np.ndarray, right: np.ndarray, divides: bool, place: int) -> np.ndarray:
        if right[:-1].any() and (divides or left[:-1].any()):
            raise self._error("is not linear: only numbers may multiply or divide a name.", place)
        if divides and not right[-1]:
            raise self._error("divides by zero.", place)
        if divides:
            return left / right[-1]
        return right * left[-1] if right[:-1].any() else left * right[-1]

    def _product(self) -> list[np.ndarray]:
        values = self._factor()
        while True:
            place = self._here()
            if self._takes("**") or self._takes("^"):
                raise self._error("is not linear: it has a power.", place)
            if not ((divides := self._takes("/")) or self._takes("*")):
                return values
            pairs = itertools.product(values, self._factor())
            values = [self._times(left, right, divides, place) for left, right in pairs]

    def _sum(self) -> list[np.ndarray]:
        values = self._product()
        while (minus := self._takes("-")) or self._takes("+"):
            pairs = itertools.product(values, self._product())
            values = [left - right if minus else left + right for left, right in pairs]
        return values

    def constraints(self) -> Constraints:
        rows: dict[str, list[np.ndarray]] = {"=": [], ">": []}
        places: dict[str, list[int]] = {"=": [], ">": []}
        while not (rows["="] or rows[">"]) or self._takes("&"):
            left, relation = self._sum(), self._match(_RELATION)
            if relation is None:
                raise self._error("needs <, > or = here.")
            while relation is not None:
                right, symbol = self._sum(), relation[0][0]
                for first, second in itertools.product(left, right):
                    if not (first[:-1].any() or second[:-1].any()):
                        problem = "compares two numbers. Write a level that is a number as g[1]."
                        raise self._error(problem, relation.start())
                    kind, sign = symbol.replace("<", ">"), -1.0 if symbol == "<" else 1.0
                    rows[kind].append(sign * _difference(first, second))
                    places[kind].append(relation.start())
                left, relation = right, self._match(_RELATION)
        if self._here() < len(self._text):
            raise self._error("cannot be read from here on. Join its parts with &.")
        equal, above = (np.reshape(rows[k], (-1, self._vocabulary.size + 1)) for k in "=>")
        return Constraints(equal, above, places["="], places[">"])


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Weights that cancel do so exactly."""
    gap = first - second
    return np.where(np.abs(gap) > 1e-12 * (np.abs(first) + np.abs(second)), gap, 0.0)


def parse(text: object, vocabulary: Vocabulary) -> Constraints:
    if not isinstance(text, str):
        raise ModelError(f"A hypothesis must be text such as 'a < b = c', but is {text!r}.")
    return _Parser(text, vocabulary).constraints()
