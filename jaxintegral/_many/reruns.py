"""The same comparison again, with another alpha or on its first rows, all in one chain."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._compare import labelled_warnings, outcomes_of
from jaxintegral._errors import DataError, ModelError, gathering, warn, warn_of_doubts
from jaxintegral._many.prefixes import Kept, first_rows, holds_length, kept_rows, with_first_rows
from jaxintegral._problem.problem import Problem, build_problem
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Engine
from jaxintegral._results.findings import findings_of
from jaxintegral._staging.settings import engine_settings

CROSSED = "Do not trust the points marked with a cross."
_MANY_ORDERS = 4000  # of which two are sorted, so one sample in 2,000 is refused for nothing


def _finish(
    result: Comparison,
    problems: Mapping[str, Problem],
    generator: np.random.Generator,
    headline: str = CROSSED,
) -> list[Comparison]:
    """One result for each problem. Their keys name them in the warning."""
    options = result._engine.options
    outcomes = outcomes_of(list(problems.values()), options, result._engine.outcome.goal, generator)
    reruns = [
        Comparison(
            findings_of(problem, outcome, options),
            Engine(result.models, result.data, options, problem, outcome),
        )
        for problem, outcome in zip(problems.values(), outcomes, strict=True)
    ]
    warn_of_doubts(headline, labelled_warnings(problems, reruns))
    return reruns


def with_alphas(result: Comparison, alphas: Sequence[float]) -> list[Comparison]:
    """The comparison under each alpha."""
    result._engine.check_inputs_unchanged()
    variants = [dataclasses.replace(result._engine.options, alpha=alpha) for alpha in alphas]
    given = result._engine.options.compact_sets or {}
    if not any(set(box) - set(given.get(name, ())) for name, box in result.compact_sets.items()):
        raise ValueError(
            "alpha has no effect on this comparison: "
            + (
                "compact_sets gives every compact set."
                if result.compact_sets
                else "it has no copies, since a proper model or constrain anchors the priors."
            )
        )
    generator = result._engine.generator("sensitivity")
    with engine_settings():
        problems = {
            f"At alpha = {variant.alpha!r}: ": build_problem(
                result.models, result.data, variant, generator
            )
            for variant in variants
        }
        return _finish(result, problems, generator)


def _prefix(
    result: Comparison, entries: object, kept: Kept, generator: np.random.Generator
) -> Problem:
    programs = {name: with_first_rows(program, kept) for name, program in result.models.items()}
    # The comparison has said which options had no effect, and the problem keeps its own doubts.
    with gathering(quiet=True), np.errstate(all="ignore"):
        problem = build_problem(
            programs, first_rows(entries, kept), result._engine.options, generator
        )
    wanted, observed = kept[result.rows_used].size, problem.members[0].model.y.size
    if observed != wanted:
        raise ModelError(f"The models observe {observed} rows when they are given {wanted}.")
    return problem


def _check_rows_came_in(result: Comparison, y: np.ndarray) -> None:
    """Refuse responses that are sorted among like rows, beyond what chance would do."""
    rows = pd.DataFrame({"y": y, "class": result._engine.problem.distinct.of(np.arange(y.size))})
    steps = rows.groupby("class")["y"].diff()
    log_orders = special.gammaln(rows.value_counts("class") + 1).sum()
    log_orders -= special.gammaln(rows.value_counts() + 1).sum()
    is_sorted = not (steps.min() < 0 < steps.max()) and log_orders > np.log(_MANY_ORDERS)
    cause = "its rows are sorted by their response, as `from_summary` makes them" * bool(is_sorted)
    if cause := vars(result).get("_unordered", cause):
        raise DataError(
            f"This comparison has no first rows: {cause}. Give a row for each observation, in the "
            "order in which they were collected; for trials, to `select_variables` with "
            "family='binomial'."
        )


def on_prefixes(
    result: Comparison, sizes: Sequence[int], headline: str
) -> dict[int, Comparison | None]:
    """The comparison by number of rows, or None where those rows do not allow one."""
    result._engine.check_inputs_unchanged()
    models = [member.model for member in result._engine.problem.members]
    if any(
        not model.has_rows or model.has_tables or (model.law.has_categories and model.one_trial)
        for model in models
    ):
        raise ValueError(
            "The likelihood of these models is not read as independent rows of one number each, so "
            "there are no first rows to cut. Call `compare_many` on parts of the data instead."
        )
    _check_rows_came_in(result, models[0].y)
    blocks = max(([block.size for block in model.blocks] for model in models), key=len)
    data = result.data
    entries = {key: data[key] for key in data.columns} if hasattr(data, "columns") else data
    plans = (kept_rows(blocks, size, holds_length(entries, blocks)) for size in sizes)
    shares = {kept[result.rows_used].size: kept for kept in plans}
    generator = result._engine.generator("accumulation")
    by_size: dict[int, Comparison | None] = dict.fromkeys(shares)
    problems, unexpected, failure = {}, {}, None
    with engine_settings():
        for size, kept in shares.items():
            if size == result.rows_used:
                by_size[size] = result
                continue
            try:
                problems[size] = _prefix(result, entries, kept, generator)
            except (DataError, ModelError) as error:
                failure = error
                if not isinstance(error, DataError):
                    unexpected[size] = error
        if problems and unexpected:
            warn(
                f"The gaps at {list(unexpected)} rows are not for want of data. Every entry as "
                f"long as the response was cut, and then: {unexpected[max(unexpected)]}"
            )
        if problems:
            labelled = {f"With {size} rows: ": problem for size, problem in problems.items()}
            finished = _finish(result, labelled, generator, headline)
            by_size.update(zip(problems, finished, strict=True))
        elif isinstance(failure, DataError) and any(by_size.values()):
            pass  # every shorter prefix is a gap
        elif failure is not None:
            raise type(failure)(
                "The models cannot be compared on any of these prefixes. If a program closes over "
                "an array with one value for each row, pass that array in the data instead. The "
                f"longest prefix failed with: {failure}"
            ) from failure
    return by_size
