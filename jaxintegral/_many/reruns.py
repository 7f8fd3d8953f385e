"""The same comparison again, with another alpha or on its first rows, all in one chain."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxintegral._compare import labelled_warnings, outcomes_of
from jaxintegral._errors import DataError, ModelError, warn, warn_of_doubts
from jaxintegral._many.prefixes import Kept, first_rows, holds_length, kept_rows, with_first_rows
from jaxintegral._problem.problem import Problem, build_problem
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Engine
from jaxintegral._results.findings import findings_of

CROSSED = "Do not trust the points marked with a cross."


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
    with jax.enable_x64(True):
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
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", ".* had no effect")  # the comparison has said so
        problem = build_problem(
            programs, first_rows(entries, kept), result._engine.options, generator
        )
    wanted, observed = kept[result.rows_used].size, problem.members[0].model.y.size
    if observed != wanted:
        raise ModelError(f"The models observe {observed} rows when they are given {wanted}.")
    return problem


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
    blocks = max(([block.size for block in model.blocks] for model in models), key=len)
    data = result.data
    entries = {key: data[key] for key in data.columns} if hasattr(data, "columns") else data
    plans = (kept_rows(blocks, size, holds_length(entries, blocks)) for size in sizes)
    shares = {kept[result.rows_used].size: kept for kept in plans}
    generator = result._engine.generator("accumulation")
    by_size: dict[int, Comparison | None] = dict.fromkeys(shares)
    problems, unexpected, failure = {}, {}, None
    with jax.enable_x64(True):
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
