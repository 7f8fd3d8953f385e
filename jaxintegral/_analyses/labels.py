"""Labels as people type them: blank, or twice in different spellings."""

import unicodedata
from collections import defaultdict

import pandas as pd

from jaxintegral._analyses import columns
from jaxintegral._errors import listed, warn

_SETS_SHOWN = 5


def blanks_as_missing(column: pd.Series) -> pd.Series:
    if columns.is_numeric(column):
        return column
    blanks = [label for label in column.unique() if isinstance(label, str) and not label.strip()]
    return column.mask(column.isin(blanks)) if blanks else column


def spelling(label: object) -> str:
    """What is left of a label without its case, spaces and type."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())


def warn_of_lookalikes(column: pd.Series, name: str) -> None:
    if columns.is_numeric(column) or columns.is_dated(column):
        return
    by_spelling = defaultdict(list)
    for label in column.drop_duplicates().tolist():
        by_spelling[spelling(label)].append(label)
    alike = [listed(labels, 5) for labels in by_spelling.values() if len(labels) > 1]
    if alike:
        more = f"; and {len(alike) - _SETS_SHOWN:,} more sets" if len(alike) > _SETS_SHOWN else ""
        warn(
            f"The column {name!r} has labels that differ only in case, spaces or type: "
            f"{'; '.join(alike[:_SETS_SHOWN])}{more}. Each is a level of its own. If they mean the "
            "same, spell them alike."
        )
