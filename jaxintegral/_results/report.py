"""Paragraphs and tables, as text for a terminal and as HTML for a notebook."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np

from jaxintegral._errors import DISTRUST, abridged

Cells = list[list[str]]  # the first row is the header, and the first column holds names


@dataclass(frozen=True)
class Report:
    """Paragraphs and tables, in order."""

    parts: list[str | Cells]

    def as_text(self) -> str:
        return "\n".join(
            textwrap.fill(part, 100) if isinstance(part, str) else f"\n{_text_table(part)}\n"
            for part in self.parts
        )

    def as_html(self) -> str:
        parts = (
            f"<p>{html.escape(p)}</p>" if isinstance(p, str) else _html_table(p) for p in self.parts
        )
        return f"<div>{''.join(parts)}</div>"


def _text_table(table: Cells) -> str:
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip()
        for name, *cells in table
    )


def _html_table(table: Cells) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ["left"] + ["right"] * len(cells)
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=False)
            )
        )

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


def with_error(value: float, error: float) -> str:
    """A small error shows as the last digit, so that only an all but exact value shows none."""
    return f"{value:.3f} +- {0.0 if error < 1e-6 else max(error, 0.001):.3f}"


def as_probability(value: float, error: float) -> str:
    """With its error, unless both are lost in the rounding to 0 or 1."""
    if min(value, 1.0 - value) + 2.0 * error < 0.0005:
        return "< 0.001" if value < 0.5 else "> 0.999"
    return with_error(value, error)


def as_factor(log_value: float) -> str:
    """A Bayes factor from its logarithm, which may be far beyond the range of a float."""
    if not np.isfinite(log_value) or abs(log_value) < np.log(995.0):
        return f"{np.exp(log_value):.3g}"
    if abs(log_value) > 1e9:  # the exponent alone has more digits than anyone reads
        return f"exp({log_value:.3g})"
    exponent = int(np.floor(log_value / np.log(10.0) + 0.002))
    return f"{np.exp(log_value - exponent * np.log(10.0)):.1f}e{exponent:+d}"


def warning_lines(doubts: list[str], headline: str = DISTRUST) -> list[str]:
    """What leads the printout of a result that has any warning."""
    lines = abridged([f"Warning: {doubt}" for doubt in doubts])
    rest = ["All are in the attribute `warnings`."] * (len(lines) != len(doubts))
    return [headline, *lines, *rest] if doubts else []


def with_interval(centre: float, lower: float, upper: float) -> str:
    """With three digits, and with more where the interval is narrow beside its centre."""
    largest = max(abs(lower), abs(upper))
    extra = np.log10(largest / (upper - lower)) if 0 < upper - lower < np.inf else 0.0
    digits = 3 + int(np.clip(extra, 0, 14))
    form = f".{max(digits, len(f'{largest:.0f}')) if largest < 1e6 else digits}g"
    return f"{centre:{form}} ({lower:{form}} to {upper:{form}})"
