"""Refuse a formula that asks for absurdly many terms or columns, before formulaic builds them."""

import contextlib
import re
from collections.abc import Callable, Sized
from typing import TYPE_CHECKING

from jaxintegral._errors import ModelError
from jaxintegral._inputs.checks import is_number

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token

MOST_COEFFICIENTS = 256
_MOST_TERMS, _MOST_PRODUCTS = 4096, 10**6
_BASES = ("poly", "bs", "cr", "cs", "cc", "hashed")
_WIDTHS = ("degree", "df", "levels")


def _terms_in(node: "ASTNode | Token", columns: int, subject: str) -> int:
    """A bound on the terms of a part of formulaic's syntax tree."""
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    counts = [_terms_in(part, columns, subject) for part in node.args]
    if symbol == ".":
        return columns
    if len(counts) != 2 or symbol not in ("*", ":", "**", "^"):
        return sum(counts)
    left, right = counts
    if symbol in ("*", ":"):
        terms = left * right + (left + right) * (symbol == "*")
        products = terms * _MOST_PRODUCTS / _MOST_TERMS
    else:
        written = getattr(node.args[1], "token", "")
        products = left ** min(int(written) if written.isdigit() else 1, 64)
        terms = min(products, 2**left - 1)
    if products > _MOST_PRODUCTS:
        raise ModelError(
            f"{subject} multiplies out to thousands of terms, and a model may have "
            f"{MOST_COEFFICIENTS} coefficients. For interactions of two, write (a + b + c)**2."
        )
    return terms


def check_products(text: str, columns: int, subject: str) -> None:
    """`columns` is the number that a dot stands for."""
    from formulaic.parser import DefaultFormulaParser

    _terms_in(DefaultFormulaParser().get_ast(text), columns, subject)


def check_bases(
    expression: str, evaluate: Callable[[dict[str, Callable[..., range]]], object]
) -> None:
    """`evaluate` runs the expression with some functions in place of formulaic's own."""
    if not re.search(rf"\b({'|'.join(_BASES)})\(", expression):
        return
    widths: list[object] = []

    def note(values: Sized, *arguments: object, **keywords: object) -> range:
        widths.extend([*arguments[:1], *map(keywords.get, _WIDTHS)])
        return range(len(values))

    with contextlib.suppress(ModelError):  # the true evaluation will explain
        evaluate(dict.fromkeys(_BASES, note))
    if (widest := max(filter(is_number, widths), default=0)) > MOST_COEFFICIENTS:
        raise ModelError(
            f"{expression!r} has about {widest:,.0f} columns, and a model may have "
            f"{MOST_COEFFICIENTS} coefficients. Ask for fewer."
        )
