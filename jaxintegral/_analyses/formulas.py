"""A formula's terms, and the subsets of them that are models."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxintegral._errors import ModelError

MOST_MODELS = 4096
_NO_BARS = "Random effects and `|` are not supported."

Term = tuple[str, ...]  # the expressions of its factors; the intercept has none
Subset = tuple[int, ...]  # places in `Formula.terms`


def term_name(term: Term) -> str:
    return ":".join(term)


@dataclass(frozen=True)
class Formula:
    """One response, an intercept, and `terms` in order of degree."""

    response: str
    terms: list[Term]
    factors: dict[str, Any]  # formulaic's, by expression

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys(itertools.chain(*self.terms)))

    def find(self, factors: Iterable[str]) -> Term | None:
        """The term of these factors, in whatever order they come."""
        wanted = set(factors)
        return next((term for term in [(), *self.terms] if set(term) == wanted), None)

    def margins(self, place: int) -> set[int]:
        """The terms that a model needs before it may hold this one."""
        own = set(self.terms[place])
        return {other for other, term in enumerate(self.terms) if set(term) < own}

    def name(self, subset: Subset) -> str:
        return " + ".join(term_name(self.terms[place]) for place in subset) or "1"


@dataclass(frozen=True)
class Subsets:
    """The models of a formula, smallest first."""

    terms: list[str]
    by_name: dict[str, Subset]
    holds: np.ndarray  # (model, term)


def parse(text: Any, columns: list[Any]) -> Formula:
    """Read a formula, in which `.` stands for every other column."""
    import formulaic  # slow to import, and only two analyses need it

    if not isinstance(text, str):
        raise ModelError(f"formula must be text such as 'y ~ a + b', not a {type(text).__name__}.")
    subject = f"The formula {text!r}"
    try:
        context = {"__formulaic_variables_available__": [str(name) for name in columns]}
        parsed = formulaic.Formula.from_spec(text, context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        advice = _NO_BARS if "|" in text else "Quote a name with spaces, as in 'y ~ `body mass`'."
        cause = str(error).partition("\n")[0]
        raise ModelError(f"{subject} cannot be read: {cause} {advice}") from error
    left: Any = getattr(parsed, "lhs", None)
    right: Any = getattr(parsed, "rhs", None)
    if isinstance(left, tuple) or isinstance(right, tuple):
        raise ModelError(f"{subject} has several parts. {_NO_BARS}")
    if left is None or len(left) != 1 or len(left[0].factors) != 1 or not left[0].degree:
        raise ModelError(f"{subject} needs one response on the left, as in 'y ~ a + b'.")
    if all(term.degree for term in right):
        raise ModelError(f"{subject} removes the intercept, but every model here has one.")
    terms = [term.factors for term in right if term.degree]
    if not terms:
        raise ModelError(f"{subject} has no predictor, so there is nothing to compare.")
    response = left[0].factors[0]
    factors = {factor.expr: factor for factor in itertools.chain(*terms)}
    if response.expr in factors:
        raise ModelError(f"{subject} has the response {response.expr!r} among its predictors.")
    if any(factor.eval_method.value == "literal" for factor in factors.values()):
        raise ModelError(f"{subject} multiplies a term by a constant. Write it as in I(2 * x).")
    expressions = [tuple(factor.expr for factor in term) for term in terms]
    return Formula(response.expr, expressions, factors | {response.expr: response})


def kept_terms(formula: Formula, keep: Any) -> set[int]:
    """The terms that `keep` names, with their margins."""
    names = [term_name(term) for term in formula.terms]
    kept: set[int] = set()
    for name in keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
        parts = [part.strip().strip("`") for part in str(name).split(":")]
        term = formula.terms[names.index(name)] if name in names else formula.find(parts)
        if term is None:
            raise ModelError(f"keep names {name!r}, but the formula's terms are {names}.")
        place = formula.terms.index(term)
        kept |= {place, *formula.margins(place)}
    if len(kept) == len(names):
        raise ModelError("keep holds every term of the formula, so there is nothing to compare.")
    return kept


def subsets(formula: Formula, kept: set[int]) -> Subsets:
    """Each set of terms that holds `kept` and respects marginality."""
    found: list[Subset] = [()]
    for place in range(len(formula.terms)):
        margins = formula.margins(place)
        grown = [(*subset, place) for subset in found if margins.issubset(subset)]
        found = grown if place in kept else found + grown
        if len(found) > MOST_MODELS:
            free = len(formula.terms) - len(kept)
            count = f"2^{free}" if all(len(term) == 1 for term in formula.terms) else "too many"
            raise ModelError(
                f"The formula's {free} optional terms give {count} models, and the limit is "
                f"{MOST_MODELS:,}, which is every subset of "
                f"{MOST_MODELS.bit_length() - 1} terms. Remove terms, or fix some in every model "
                "with select_variables(..., keep=[...])."
            )
    named = {formula.name(subset): subset for subset in sorted(found, key=lambda s: (len(s), s))}
    if len(named) < len(found):
        raise ModelError("Two models would have one name. Rename the column that reads as a model.")
    holds = np.array([[k in own for k in range(len(formula.terms))] for own in named.values()])
    return Subsets([term_name(term) for term in formula.terms], named, holds)
