"""Cut lme4's terms out of a formula's text, since formulaic gives `|` a meaning of its own."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_TOKENS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|\|\|?|[()\[\]{}]""")


@dataclass(frozen=True)
class Bar:
    """The text of `(left | right)`, or of `(left || right)` if it is not `correlated`."""

    left: str
    right: str
    correlated: bool


def _bracketed(text: str) -> Iterator[tuple[int, int, Bar]]:
    """Each outermost pair of brackets that holds one bar, with its start and end."""
    depth, start = 0, 0
    bars: list[re.Match[str]] = []
    for token in _TOKENS.finditer(text):
        if token[0] in ("(", "[", "{"):
            if not depth:
                start, bars = token.start(), []
            depth += 1
        elif token[0] in ("|", "||") and depth == 1:
            bars.append(token)
        elif token[0] in (")", "]", "}"):
            depth -= 1
            if not depth and token[0] == ")" and len(bars) == 1:
                bar = bars[0]
                left, right = text[start + 1 : bar.start()], text[bar.end() : token.start()]
                yield start, token.end(), Bar(left, right, correlated=bar[0] == "|")


def split(text: str) -> tuple[str, list[Bar]]:
    """The formula without its random terms, and those terms.

    Only a whole summand counts, so the bar of `I(a | b)` stays.
    """
    fixed, bars = text, []
    for start, end, bar in reversed(list(_bracketed(text))):
        before, after = fixed[:start].rstrip(), fixed[end:]
        if before.endswith(("+", "~")) and after.lstrip()[:1] in ("", "+", "-"):
            fixed = f"{before} 1{after}" if before.endswith("~") else before[:-1] + after
            bars.append(bar)
    return fixed, bars[::-1]
