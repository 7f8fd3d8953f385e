"""Short names for models of many terms."""

import pandas as pd


def against_best(terms: pd.DataFrame, best: str, name: str) -> str:
    """A model by how it differs from the best, as in "best + x1 - x2"."""
    held, other = terms.loc[name], terms.loc[best]
    added = [f"+ {term}" for term in terms.columns[held & ~other]]
    dropped = [f"- {term}" for term in terms.columns[other & ~held]]
    return " ".join(["best", *added, *dropped])
