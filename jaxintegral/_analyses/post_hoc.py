"""Which levels of a factor differ: all partitions of them into blocks of equal means."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._analyses import formulas, tables
from jaxintegral._analyses.formula_sets import FormulaComparison
from jaxintegral._analyses.formulas import Formula
from jaxintegral._analyses.marginal import factors_of, sorted_levels, weights_of
from jaxintegral._analyses.odds import odds_from_table, odds_table
from jaxintegral._analyses.restricted_formula import RestrictedFormula
from jaxintegral._compare import run
from jaxintegral._errors import DataError, ModelError, listed
from jaxintegral._evidence.goals import OddsTolerance
from jaxintegral._hypotheses.sets import combined
from jaxintegral._hypotheses.text import Constraints
from jaxintegral._inputs.options import Options, Program
from jaxintegral._results.report import Cells, as_factor, as_probability
from jaxintegral._results.terms import column_of

MOST_LEVELS = 7
_FEW_PARTITIONS = 15  # up to which `tol` bounds every evidence


class PostHoc(FormulaComparison):
    """A `Comparison` of partitions.

    Attributes:
        pairs: For each pair of levels, the `prior` and `posterior` probability that they differ,
            and the `log_bayes_factor` for that, with its `mcse` and the `bayes_factor`.
    """

    pairs: pd.DataFrame

    def _paragraphs(self) -> list[str | Cells]:
        cells = [["pair", "prior", "probability that they differ", "Bayes factor"]]
        for (first, second), prior, p, log_factor, error, _ in self.pairs.itertuples():
            chance = as_probability(p, p * (1.0 - p) * error)
            cells.append([f"{first}, {second}", f"{prior:.3f}", chance, as_factor(log_factor)])
        return [*super()._paragraphs(), cells]


def _partitions(count: int) -> Iterator[tuple[int, ...]]:
    """The block of each level, numbered in order of appearance."""
    if not count:
        yield ()
        return
    for earlier in _partitions(count - 1):
        yield from ((*earlier, block) for block in range(max(earlier, default=-1) + 2))


def _tested(formula: Formula, frame: object, term: str | None) -> str:
    names = formula.predictors
    if term is not None:
        named = [name for name in names if term in (name, column_of(name))]
        if not named:
            raise ModelError(
                f"term must be one predictor of the formula, {listed(names, 12)}, but is {term!r}. "
                "To compare cells, join their factors in one column."
            )
        return named[0]
    if len(names) > 1:
        present = [name for name in names if name in map(str, tables.column_names(frame))]
        columns = tables.read_columns(frame, present)
        numeric = [
            name for name in present if pd.api.types.is_any_real_numeric_dtype(columns[name])
        ]
        names = [
            name for name in names if name not in numeric and (name in present or "C(" in name)
        ]
    if len(names) != 1:
        raise ModelError(
            f"Name the factor in term=. The formula has {listed(formula.predictors, 12) or 'none'}."
        )
    return names[0]


def _program(model: RestrictedFormula, means: np.ndarray, blocks: tuple[int, ...]) -> Program:
    units = np.eye(len(blocks))
    gaps = combined(units - units[[blocks.index(block) for block in blocks]], means)
    rows = np.column_stack([gaps, np.zeros(len(gaps))])
    return model.program(model.points("", Constraints(rows, rows[:0], [0] * len(rows), [])))


def post_hoc(
    formula: str,
    frame: object,
    term: str | None = None,
    *,
    family: str = "normal",
    subject: str | None = None,
    between: str | Iterable[str] = (),
    covariates: str | Iterable[str] = (),
    trials: str | None = None,
    exposure: str | None = None,
    **options: object,
) -> PostHoc:
    """Which of a factor's levels, up to 7, have different marginal means?

    The models are all partitions of the levels into blocks of equal means. Their prior is Ewens's,
    proportional to the product of (size - 1)! over the blocks, so that any pair is equal with
    probability 1/2 among any number of levels.

    Args:
        formula: Such as "y ~ group". Every model holds its other terms, but for the factor's
            interactions.
        frame: A data frame, or a mapping of columns.
        term: The factor, if the formula has several predictors that could be it.
        family: As in `select_variables`.
        subject: As in `anova`.
        between: As in `anova`.
        covariates: Columns that stay numeric, though their values look like a factor's levels.
        trials: As in `select_variables`.
        exposure: As in `select_variables`.
        **options: The keywords of `compare`. Beyond four levels `tol` bounds about the error of
            each pair's log Bayes factor, and not that of each evidence.

    Returns:
        A `Comparison` whose models are named as "a = c, b". It adds the frame `pairs`, and `means`,
        `differences`, `coefficients` and `predict`.

    Example:
        >>> import jaxintegral as ji
        >>> frame = ji.from_summary(n=20, mean={"a": 0.0, "b": 2.0, "c": 0.1}, sd=1.0)
        >>> ji.post_hoc("y ~ group", frame, tol=0.05).probabilities.idxmax()
        'a = c, b'
    """
    settings = Options.from_keywords(options, post_hoc)
    columns = {"subject": subject, "trials": trials, "exposure": exposure}
    parsed = formulas.parse(
        formula, tables.column_names(frame), between=between, covariates=covariates, **columns
    )
    name = _tested(parsed, frame, term)
    model = RestrictedFormula(replace(parsed, with_levels=(name,)), frame, family)
    model.leave_out_interactions_of([name])
    variables = model.coding.variables
    codes = sorted_levels(variables, name, declared=False)
    if len(codes) > MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(codes)} levels, and the partitions of more than {MOST_LEVELS} are "
            "too many to compare. State the ones that matter in `ji.hypotheses`."
        )
    labels = [str(factors_of(variables)[name].levels[code]) for code in codes]
    means = np.stack([weights_of(model.coding, {name: code}) for code in codes])
    partitions = sorted(_partitions(len(codes)), key=max)
    models = {}
    for blocks in partitions:
        members = (np.compress(np.equal(blocks, k), labels) for k in range(max(blocks) + 1))
        models[", ".join(map(" = ".join, members))] = _program(model, means, blocks)
    if len(models) < len(partitions):
        raise DataError(f"The levels of {name!r} give two partitions one name. Rename them.")

    table = np.array(partitions)
    if settings.prior_probs is None:
        ewens = [special.gamma(np.bincount(blocks)).prod() for blocks in partitions]
        settings = replace(settings, prior_probs=ewens)
    first, second = np.array(list(itertools.combinations(range(len(codes)), 2))).T
    differ, goal = table[:, first] != table[:, second], None
    if len(models) > _FEW_PARTITIONS:
        settings = settings.for_many_models()
        goal = OddsTolerance(settings.tol, settings.log_prior_probs(list(models)), differ)
    result = run(models, [model.coding.data], settings, PostHoc, goal)[0]
    model.complete(result, models)
    pairs = pd.MultiIndex.from_arrays(
        np.take(labels, [first, second]).tolist(), names=["first", "second"]
    )
    odds = odds_table([odds_from_table(result._table, side, ~side) for side in differ.T], pairs)
    with np.errstate(over="ignore"):
        result.pairs = odds.assign(bayes_factor=np.exp(odds["log_bayes_factor"]))
    return result
