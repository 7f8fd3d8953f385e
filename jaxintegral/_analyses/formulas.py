"""A formula's response and its fixed and random terms, read from its text."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from jaxintegral._analyses import bars
from jaxintegral._analyses.term_count import check_products
from jaxintegral._errors import DataError, ModelError, listed

if TYPE_CHECKING:
    from formulaic import Formula as ParsedFormula
    from formulaic.parser.types import Factor as ParsedFactor

MOST_MODELS = 4096
_BARS = "Random effects are added as terms in brackets, as in 'y ~ x + (1 | g)'."
_COLUMN_ONE = "the column named one"
_QUOTING = "Quote a name with spaces, as in 'y ~ `body mass`'."
# The names in an expression. formulaic's own list cuts a quoted name at its first dot.
_NAMES = re.compile(
    r"""`([^`]*)`|\bQ\('([^']*)'\)|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)(?![\w(]|=[^=])"""
)

Term = tuple[str, ...]  # the expressions of its factors; the intercept has none
Subset = tuple[int, ...]  # places in `Formula.terms`
Names = str | Iterable[str] | None  # one name stands for a list of it


def term_name(term: Term) -> str:
    return ":".join(term)


def names_in(expression: str) -> list[str]:
    """What may be names of columns."""
    return ["".join(groups) for groups in _NAMES.findall(expression)]


def is_lookup(factor: "ParsedFactor") -> bool:
    return bool(factor.eval_method.value == "lookup")


@dataclass(frozen=True)
class RandomTerm:
    """lme4's `(terms | group)`. A term without factors is the groups' intercept."""

    terms: tuple[Term, ...]
    group: Term
    correlated: bool = True
    within: Term = ()  # factors at the end of `group`, over each of which the effects sum to zero


@dataclass(frozen=True)
class Formula:
    """One response, an intercept, and `terms` in order of degree."""

    response: str
    terms: list[Term]
    factors: dict[str, "ParsedFactor"]  # formulaic's, by expression, for every part of the formula
    random: list[RandomTerm] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    # The columns that the keywords of these names give.
    trials: str | None = None
    exposure: str | None = None
    subject: str | None = None
    between: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    with_levels: tuple[str, ...] = ()  # predictors that are factors, even if they hold numbers
    maybe_levels: tuple[str, ...] = ()  # columns that are so if their numbers look like levels

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys(itertools.chain(*self.terms)))

    @property
    def slopes(self) -> list[str]:
        """The covariates of the random terms."""
        return list(
            dict.fromkeys(n for random in self.random for term in random.terms for n in term)
        )

    @property
    def groupings(self) -> list[str]:
        names = [name for random in self.random for name in random.group]
        subjects = [] if self.subject is None else [self.subject, *self.between]
        return list(dict.fromkeys(subjects + names))

    def find(self, factors: Iterable[str]) -> Term | None:
        """The term of these factors, in whatever order they come."""
        wanted = set(factors)
        return next((term for term in [(), *self.terms] if set(term) == wanted), None)

    def margins(self, place: int) -> set[int]:
        """The terms that a model needs before it may hold this one."""
        factors = set(self.terms[place])
        return {other for other, term in enumerate(self.terms) if set(term) < factors}


def _read(text: str, available: list[str], subject: str) -> "ParsedFormula":
    import formulaic  # slow to import, and only some analyses need it

    try:
        check_products(text, len(available), subject)
        context = {"__formulaic_variables_available__": available}
        parsed = formulaic.Formula.from_spec(text, context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = str(error).partition("\n")[0]
        advice = _BARS if "|" in text else _QUOTING
        raise ModelError(f"{subject} cannot be read: {cause} {advice}") from error
    if any(isinstance(getattr(parsed, side, None), tuple) for side in ("lhs", "rhs")):
        raise ModelError(f"{subject} has several parts. {_BARS}")
    return parsed


def _expressions(parsed: "ParsedFormula", factors: dict[str, "ParsedFactor"]) -> list[Term]:
    """formulaic's terms as ours. Their factors are added to `factors`."""
    factors |= {factor.expr: factor for term in parsed if term.degree for factor in term.factors}
    return [tuple(factor.expr for factor in term.factors) if term.degree else () for term in parsed]


def _random_terms(
    bar: bars.Bar, factors: dict[str, "ParsedFactor"], subject: str
) -> list[RandomTerm]:
    """One for each grouping, so that `(1 | g/h)` gives two."""
    terms, groups = (
        _expressions(_read(side, [], subject), factors) if side.strip() and "~" not in side else []
        for side in (bar.left, bar.right)
    )
    if not terms or not any(groups):
        raise ModelError(f"{subject} lacks the effects or the group around a `|`. {_BARS}")
    return [RandomTerm(tuple(terms), group, bar.correlated) for group in groups if group]


def _named_columns(names: list[str], **keywords: str | None) -> dict[str, Any]:
    for keyword, name in keywords.items():
        if not isinstance(name, str | None):
            raise DataError(
                f"{keyword} must be the name of a column, but is a {type(name).__name__}. Add the "
                "values to the frame."
            )
        if name is not None and name not in names:
            raise DataError(f"{keyword} names {name!r}, but the columns are {listed(names, 30)}.")
    return {keyword: name for keyword, name in keywords.items() if name is not None}


def _as_names(given: Names) -> list[str]:
    """One name stands for a list of it."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _listed_columns(names: list[str], keyword: str, given: Names) -> tuple[str, ...]:
    listing = (_named_columns(names, **{keyword: name})[keyword] for name in _as_names(given))
    return tuple(dict.fromkeys(listing))


def _numeric_predictors(formula: Formula, covariates: Names) -> tuple[str, ...]:
    """The predictors that `covariates` names, or that are computed from a column that it names."""
    numeric: list[str] = []
    for name in _as_names(covariates):
        readers = [
            predictor
            for predictor in formula.predictors
            if name == predictor or name in names_in(predictor)
        ]
        if not readers:
            raise ModelError(
                f"covariates names {name!r}, but the formula's predictors are "
                f"{listed(formula.predictors, 30)}. Add it to the formula too."
            )
        numeric += readers
    return tuple(dict.fromkeys(numeric))


def _in_response_or_offset(parsed: "ParsedFormula") -> set[str]:
    """The columns that a dot must leave out. formulaic misses some of those in a response."""
    left, right = (_expressions(getattr(parsed, side, []), {}) for side in ("lhs", "rhs"))
    offsets = [name for name in itertools.chain(*right) if name.startswith("offset(")]
    written = [*itertools.chain(*left), *offsets]
    looked_up = {
        f.expr for term in getattr(parsed, "lhs", []) for f in term.factors if is_lookup(f)
    }
    return looked_up.union(*(names_in(name) for name in written if name not in looked_up))


def parse(
    text: str,
    columns: Iterable[object],
    *,
    trials: str | None = None,
    exposure: str | None = None,
    subject: str | None = None,
    between: Names = (),
    covariates: Names = (),
) -> Formula:
    """Read a formula, in which `.` stands for every column that has no other role."""
    from formulaic.parser.types import Factor

    if not isinstance(text, str):
        raise ModelError(f"formula must be text such as 'y ~ a + b', not a {type(text).__name__}.")
    names, about = [str(name) for name in columns], f"The formula {text!r}"
    named = _named_columns(names, trials=trials, exposure=exposure, subject=subject)
    between = _listed_columns(names, "between", between)
    if between and (subject is None or subject in between):
        raise ModelError("between names factors that differ between subjects, so needs a subject=.")
    factors = {name: Factor(name, eval_method="lookup") for name in named.values()}
    fixed, random_parts = bars.split(text)
    random = [term for bar in random_parts for term in _random_terms(bar, factors, about)]
    taken = {*named.values(), *(name for bar in random_parts for name in names_in(bar.right))}
    taken |= _in_response_or_offset(_read(fixed, [], about))
    # formulaic would take a column of this name for the intercept, and lose it.
    free = [_COLUMN_ONE if name == "1" else name for name in names if name not in taken]
    parsed = _read(fixed, free, about)
    if _COLUMN_ONE in str(parsed) or re.search(r"`1`(?![^(]*\))", text):
        raise ModelError(
            f"{about} takes a column named '1', which is also the name of the intercept and of the "
            "model without terms. Rename it, as `frame.add_prefix('x')` does."
        )

    left = getattr(parsed, "lhs", None)
    if left is None or len(left) != 1 or len(left[0].factors) != 1 or not left[0].degree:
        raise ModelError(f"{about} needs one response on the left, as in 'y ~ a + b'.")
    terms, response = _expressions(parsed.rhs, factors), left[0].factors[0]
    if () not in terms:
        raise ModelError(f"{about} removes the intercept, but every model here has one.")
    if response.expr in factors:
        raise ModelError(f"{about} has the response {response.expr!r} among its predictors.")
    if any(factor.eval_method.value == "literal" for factor in factors.values()):
        raise ModelError(f"{about} multiplies a term by a constant. Write it as in I(2 * x).")
    offsets = [name for name in factors if name.startswith("offset(")]
    terms = [term for term in terms if term and term_name(term) not in offsets]
    factors[response.expr] = response
    for name in between:
        factors.setdefault(name, Factor(name, eval_method="lookup"))
    formula = Formula(response.expr, terms, factors, random, offsets)
    numeric = _numeric_predictors(formula, covariates)
    formula = replace(formula, between=between, covariates=numeric, **named)
    if set(offsets) & {*formula.predictors, *formula.slopes, *formula.groupings}:
        raise ModelError(f"{about} has an offset inside another term. Add it as a term of its own.")
    if formula.subject in formula.predictors:
        raise ModelError(
            f"{about} has the subject {subject!r} among its terms. Leave it out: subject= puts its "
            "effects in every model."
        )
    return formula


def union(formulas: Sequence[Formula]) -> Formula:
    """A formula that names all that these name, so that all get the same rows and levels."""
    first = formulas[0]
    return Formula(
        first.response,
        list(dict.fromkeys(term for formula in formulas for term in formula.terms)),
        {name: factor for formula in formulas for name, factor in formula.factors.items()},
        list(dict.fromkeys(term for formula in formulas for term in formula.random)),
        list(dict.fromkeys(name for formula in formulas for name in formula.offsets)),
        first.trials,
        first.exposure,
        first.subject,
    )


def kept_terms(formula: Formula, keep: Names) -> set[int]:
    """The terms that `keep` names, with their margins."""
    names = [term_name(term) for term in formula.terms]
    if not names:
        raise ModelError(
            "The formula has no predictor, so there is nothing to compare. To test a random term, "
            "give `compare_formulas` a formula with it and one without."
        )
    kept: set[int] = set()
    for name in [None] if keep is None else _as_names(keep):
        parts = [part.strip().strip("`") for part in str(name).split(":")]
        term = formula.terms[names.index(name)] if name in names else formula.find(parts)
        if term is None:
            raise ModelError(f"keep names {name!r}, but the formula's terms are {names}.")
        place = formula.terms.index(term)
        kept |= {place, *formula.margins(place)}
    if len(kept) == len(names):
        raise ModelError("keep holds every term of the formula, so there is nothing to compare.")
    return kept
