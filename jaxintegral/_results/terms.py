"""The names of models that are sets of terms: short ones, and other spellings."""

import re
from collections.abc import Iterable

import pandas as pd

_BAR = re.compile(r"\([^()|]*\|[^()]*\)")
_MOST_PRODUCTS = 12


def against_best(terms: pd.DataFrame, best: str, name: str) -> str:
    """A model by how it differs from the best, as in "best + x1 - x2"."""
    held, other = terms.loc[name], terms.loc[best]
    added = [f"+ {term}" for term in terms.columns[held & ~other]]
    dropped = [f"- {term}" for term in terms.columns[other & ~held]]
    return " ".join(["best", *added, *dropped])


def column_of(predictor: str) -> str:
    """What a user calls the predictor C(g)."""
    declared = re.fullmatch(r"C\(\s*`?([^`,()]+?)`?\s*(,.*)?\)", predictor)
    return declared[1] if declared else predictor


def factors_named(term: object) -> list[str]:
    """The columns in a term such as "a * C(b)", in its order."""
    return [column_of(part.strip(" `")) for part in re.split("[:*]", str(term))]


def _terms_of(text: str) -> list[frozenset[str]] | None:
    """The right side of a formula, parsed but not evaluated. A random term counts as one factor."""
    import formulaic  # slow to import

    right = text.rpartition("~")[2]
    random = [frozenset(["".join(bar.split())]) for bar in _BAR.findall(right)]
    try:
        parsed = formulaic.Formula.from_spec(_BAR.sub("1", right))
        terms = [
            frozenset(factor.expr for factor in term.factors) for term in parsed if term.degree
        ]
    except (formulaic.errors.FormulaicError, SyntaxError, AttributeError):
        return None
    return terms + random


def respelled(name: object, names: pd.Index, terms: Iterable[str] | None) -> object:
    """The model's own name, if `name` is another spelling of its terms.

    The models are subsets of `terms` if there are any, and else those of `names` that are formulas.
    """
    if not isinstance(name, str) or name in names or name.count("*") > _MOST_PRODUCTS:
        return name
    formulas = [own for own in names if terms is None and isinstance(own, str) and "~" in own]
    if (terms is None and not formulas) or (wanted := _terms_of(name)) is None:
        return name
    if terms is None:
        alike = [own for own in formulas if set(_terms_of(own) or ()) == set(wanted)]
        return alike[0] if len(alike) == 1 else name
    held = [t for t in terms if frozenset([t]) in wanted or frozenset(t.split(":")) in wanted]
    return (" + ".join(held) or "1") if len(held) == len(set(wanted)) else name
