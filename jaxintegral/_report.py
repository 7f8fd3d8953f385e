"""Paragraphs and tables, as text for a terminal and as HTML for a notebook."""

import html
import textwrap
from dataclasses import dataclass

from jaxintegral._errors import abridged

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
    """An error is rounded up to the last digit, so that only an exact value shows none."""
    return f"{value:.3f} +- {max(error, 0.001) if error else 0.0:.3f}"


def warning_lines(doubts: list[str]) -> list[str]:
    lines = abridged([f"Warning: {doubt}" for doubt in doubts])
    return lines + ["All are in the attribute `warnings`."] * (len(lines) != len(doubts))
