"""A formula's models as programs for the general engine, which traces each of them."""

from collections.abc import Mapping

import numpy as np

from jaxintegral._analyses.allocation import FEW_MODELS, ProbabilityTolerance, event_errors
from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.formulas import MOST_MODELS
from jaxintegral._analyses.selection import Selection, TermFindings, subset_of
from jaxintegral._compare import run
from jaxintegral._errors import DataError, ModelError
from jaxintegral._evidence.goals import EvidenceTolerance, FixedDraws, Goal
from jaxintegral._evidence.rounds import EXACT_BUDGET
from jaxintegral._inputs.options import Options, Program
from jaxintegral._search.space import Space

_BUDGETS_IN_ALL = 8  # all models together get this many times the budget of one
MOST_CELLS = 2**26  # models x distinct rows x coefficients, which the engine holds several times
_FEWER = "Remove terms, or fix some in every model with select_variables(..., keep=[...])."


def check_traceable(space: Space, coding: Coding, cause: str) -> None:
    """Refuse models that the general engine could not hold. `cause` is what calls for it."""
    if space.size > MOST_MODELS:
        raise ModelError(
            f"For {cause}, every model must be traced as a program. The formula gives "
            f"{space.described()} models, and the limit is {MOST_MODELS:,}, which is every subset "
            f"of {MOST_MODELS.bit_length() - 1} terms. {_FEWER}"
        )
    coding.check_size()
    x, per_row = coding.x, space.size * (coding.x.shape[1] + 1)
    if per_row * len(x) > MOST_CELLS and per_row * (rows := len(np.unique(x, axis=0))) > MOST_CELLS:
        raise DataError(
            f"For {cause}, {space.described()} models of {rows:,} distinct rows and up to "
            f"{x.shape[1] + 1} coefficients would need too much memory: the limit on the product "
            f"is {MOST_CELLS:,}. {_FEWER}"
        )


def names_of(space: Space, masks: np.ndarray) -> list[str]:
    names = list(map(space.name, masks))
    if len(set(names)) < len(names):
        raise ModelError("Two models would have one name. Rename the column that reads as a model.")
    return names


def traced_options(space: Space, options: Options, each_evidence: bool) -> Options:
    return options if each_evidence or space.size <= FEW_MODELS else options.for_many_models()


def goal_of(space: Space, coding: Coding, options: Options, each_evidence: bool) -> Goal:
    masks = space.listed()
    log_prior = options.log_prior_probs(names_of(space, masks))
    if options.num_draws:
        return FixedDraws(options.num_draws)
    if each_evidence:
        return EvidenceTolerance(options.tol, log_prior)
    budget = _BUDGETS_IN_ALL * max(options.max_draws or 0, EXACT_BUDGET)
    log_fits = np.array([coding.log_fit(subset_of(mask)) for mask in masks])
    return ProbabilityTolerance(options.tol, budget, log_prior, masks, log_fits)


def compare_traced(
    space: Space, coding: Coding, options: Options, each_evidence: bool
) -> Selection:
    """`each_evidence` makes `tol` bound every log evidence, and not the probabilities."""
    masks, options = space.listed(), traced_options(space, options, each_evidence)
    models: Mapping[str, Program] = {
        name: coding.program(subset_of(mask))
        for name, mask in zip(names_of(space, masks), masks, strict=True)
    }
    goal = goal_of(space, coding, options, each_evidence)
    result = run(models, [coding.data], options, Selection, goal)[0]
    p = result.probabilities.fillna(0.0).to_numpy()
    prior = np.exp(options.log_prior_probs(list(models))) @ masks
    errors = event_errors(p, result.mcse.fillna(0.0).to_numpy(), masks)
    result._add_terms(space, coding, TermFindings(masks, prior, np.minimum(p @ masks, 1.0), errors))
    return result
