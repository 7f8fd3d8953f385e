"""Analysis of variance and variable selection: comparisons among subsets of a formula's terms."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from jaxintegral._analyses import formulas, frames, tables
from jaxintegral._analyses.allocation import FEW_MODELS, ProbabilityTolerance
from jaxintegral._analyses.coding import Coding, code
from jaxintegral._analyses.description import describe, warn_of_binary_response
from jaxintegral._analyses.effects import subject_terms
from jaxintegral._analyses.formulas import Subsets
from jaxintegral._analyses.response import FAMILIES
from jaxintegral._analyses.selection import Selection
from jaxintegral._compare import run
from jaxintegral._errors import DataError
from jaxintegral._evidence.goals import Goal
from jaxintegral._evidence.rounds import EXACT_BUDGET
from jaxintegral._inputs.checks import check_choice, is_number, require
from jaxintegral._inputs.options import Options

_BUDGETS_IN_ALL = 8  # all models together get this many times the budget of one
MOST_CELLS = 2**26  # models x distinct rows x coefficients, which the engine holds several times


def _beta_binomial(model_prior: Any) -> tuple[float, float] | None:
    if isinstance(model_prior, str) and model_prior in ("uniform", "beta-binomial"):
        return None if model_prior == "uniform" else (1.0, 1.0)
    pair = model_prior if isinstance(model_prior, tuple | list) else ()
    wanted = "'uniform', 'beta-binomial' or its two positive parameters (a, b)"
    valid = len(pair) == 2 and all(is_number(value) and value > 0 for value in pair)
    require(valid, "model_prior", wanted, model_prior)
    return float(pair[0]), float(pair[1])


def _prior_by_size(subsets: Subsets, a: float, b: float) -> np.ndarray:
    """Beta-binomial in the number of optional terms, and equal among the models of one size."""
    optional = subsets.holds[:, ~subsets.holds.all(axis=0)]
    sizes = optional.sum(axis=1)
    return stats.betabinom.pmf(sizes, optional.shape[1], a, b) / np.bincount(sizes)[sizes]


def _check_memory(subsets: Subsets, coding: Coding) -> None:
    if "x" not in coding.data:
        return
    models, x = len(subsets.by_name), coding.data["x"]
    per_row = models * (x.shape[1] + 1)
    if per_row * len(x) > MOST_CELLS and per_row * (rows := len(np.unique(x, axis=0))) > MOST_CELLS:
        raise DataError(
            f"{models:,} models of {rows:,} distinct rows and up to {x.shape[1] + 1} coefficients "
            f"would need too much memory: the limit on the product is {MOST_CELLS:,}. Remove "
            "terms, or fix some in every model with select_variables(..., keep=[...])."
        )


def _compare_subsets(
    subsets: Subsets, coding: Coding, options: Options, goal: Goal | None
) -> Selection:
    coding.check_size()
    _check_memory(subsets, coding)
    models = {name: coding.program(subset) for name, subset in subsets.by_name.items()}
    result = run(models, [coding.data], options, Selection, goal)[0]
    result._add_terms(subsets, coding)
    describe(result, [coding])
    return result


def anova(formula: str, frame: Any, *, subject: str | None = None, **options: Any) -> Selection:
    """Which factors and interactions move the mean of a normal response?

    Every predictor is a factor. The models are the subsets of the formula's terms in which an
    interaction comes with its margins. The default priors are flat for the means and 1/sigma for
    the common standard deviation. Groups may differ in size.

    Args:
        formula: Such as "y ~ a * b". It is code, so it must come from a trusted source.
        frame: A data frame, or a mapping of columns. Rows that lack a value in one of
            the formula's columns are dropped for every model, with a warning.
        subject: For repeated measures, the column that says whose row it is. Every model then has
            random effects for the subject, and for the subject by each term that varies within
            subjects, except one that the noise already stands for.
        **options: The keywords of `compare`.

    Returns:
        A `Comparison` whose models are named "1", "a", "b", "a + b" and "a + b + a:b". It has the
        further members that `select_variables` describes.

    Example:
        >>> import jaxintegral as ji
        >>> frame = {"y": [4.1, 5.2, 4.6, 4.9, 7.8, 8.4, 7.1, 8.0], "diet": list("aaaabbbb")}
        >>> ji.anova("y ~ diet", frame).probabilities.idxmax()
        'diet'

    Reference:
        Section 5 of Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings = Options.from_keywords(options, anova)
    parsed = formulas.parse(formula, tables.column_names(frame), subject=subject)
    subsets = formulas.subsets(parsed, formulas.kept_terms(parsed, ()))
    variables = frames.read_variables(parsed, frame, "normal", all_factors=True)
    if subject is not None:
        parsed = replace(parsed, random=[*subject_terms(parsed, variables), *parsed.random])
    return _compare_subsets(subsets, code(parsed, variables, "normal"), settings, None)


def select_variables(
    formula: str,
    frame: Any,
    *,
    family: str = "normal",
    trials: str | None = None,
    exposure: str | None = None,
    keep: str | Iterable[str] = (),
    model_prior: str | tuple[float, float] = "uniform",
    **options: Any,
) -> Selection:
    """Which of a formula's terms belong in a regression?

    The models are all subsets of the terms, 4,096 at most; a factor enters as a whole, and an
    interaction only with its margins. The inclusion probability of a term is the sum of the
    posterior probabilities of the models that hold it.

    Args:
        formula: Such as "y ~ x1 + log(x2) + group", or "y ~ ." for every other column. It is
            evaluated as code, so it must come from a trusted source.
        frame: A data frame, or a mapping of columns. Rows that lack a value in one of
            the formula's columns are dropped for every model, with a warning.
        family: "normal", with flat coefficients and the prior 1/sigma; or, under Jeffreys' prior,
            "binomial" (logistic), "poisson" or "negative_binomial" (both log-linear).
        trials: The column with each row's number of trials, for a binomial response. Without it
            the response is 0 and 1, or two labels of which the second is the success.
        exposure: The column to which the mean of a count is proportional.
        keep: Terms that every model holds.
        model_prior: "uniform" over the models; or "beta-binomial", which is uniform over their
            sizes; or the parameters (a, b) of a beta-binomial law of the size.
        **options: The keywords of `compare`. Here `tol` bounds the Monte Carlo error of the
            inclusion and model probabilities, not that of each evidence.

    Returns:
        A `Comparison` whose models are named by their terms, as in "1" and "x1 + x2". It adds
        `inclusion` and `inclusion_mcse`, by term, and the model-averaged `coefficients` and
        `coefficient_draws(num_draws)`, in the units of the frame.

    Example:
        >>> import numpy as np
        >>> import jaxintegral as ji
        >>> x1, x2, noise = np.random.default_rng(0).normal(size=(3, 40))
        >>> result = ji.select_variables("y ~ x1 + x2", {"y": x1 + noise, "x1": x1, "x2": x2})
        >>> (result.inclusion > 0.5).to_dict()
        {'x1': True, 'x2': False}

    Reference:
        Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings, shape = Options.from_keywords(options, select_variables), _beta_binomial(model_prior)
    check_choice("family", family, *FAMILIES)
    if shape and settings.prior_probs is not None:
        raise ValueError("model_prior and prior_probs both set the models' prior. Pass only one.")
    parsed = formulas.parse(formula, tables.column_names(frame), trials=trials, exposure=exposure)
    subsets = formulas.subsets(parsed, formulas.kept_terms(parsed, keep))
    variables = frames.read_variables(parsed, frame, family, all_factors=False)
    coding = code(parsed, variables, family)
    warn_of_binary_response(coding)

    if len(subsets.by_name) > FEW_MODELS:
        settings = settings.for_many_models()
    if shape:
        settings = replace(settings, prior_probs=_prior_by_size(subsets, *shape))
    settings.check_names(list(subsets.by_name))
    goal = ProbabilityTolerance(
        settings.tol,
        _BUDGETS_IN_ALL * max(settings.max_draws or 0, EXACT_BUDGET),
        settings.log_prior_probs(list(subsets.by_name)),
        subsets.holds,
        np.array([coding.log_fit(subset) for subset in subsets.by_name.values()]),
    )
    return _compare_subsets(subsets, coding, settings, goal)
