"""The front door for many data sets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import overload

from jaxintegral._compare import goal_for, run
from jaxintegral._errors import DataError, warn_of_doubts
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._inputs.frames import as_frame
from jaxintegral._inputs.options import Models, Options, named_models
from jaxintegral._many.cases import Cases, stacked_cases
from jaxintegral._many.result import Comparisons
from jaxintegral._many.running import compare_cases, problem_at
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Engine
from jaxintegral._results.findings import findings_of
from jaxintegral._results.snapshot import current_versions, plain_options
from jaxintegral._scope import comparing


def comparisons_of(cases: Cases, options: Options) -> Comparisons:
    table = compare_cases(cases, options)

    def live(number: int) -> Comparison:
        with comparing(options):
            problem = problem_at(cases, number, options)
        figures = table.figures.get(number, [{}] * len(table.models))
        doubts, goal = table.doubts.get(number, []), goal_for(options, table.models)
        outcome = Outcome(table.estimates(number), figures, doubts, goal)
        engine = Engine(*cases.at(number), options, problem, outcome)
        return Comparison(findings_of(problem, outcome, options), engine)

    return Comparisons(table, plain_options(options), current_versions(), live)


@overload
def compare_many(
    models: Models, datasets: Iterable[object], over: None = None, **options: object
) -> list[Comparison]: ...


@overload
def compare_many(
    models: Models, datasets: Mapping[str, object], over: str | Sequence[str], **options: object
) -> Comparisons: ...


def compare_many(
    models: Models,
    datasets: Iterable[object],
    over: str | Sequence[str] | None = None,
    **options: object,
) -> list[Comparison] | Comparisons:
    """Compare the same models on many data sets.

    With `over`, conjugate, normal linear, Poisson and binomial models are read once and fitted to
    all data sets together on the device, if only their responses vary. Others are read one by one.

    Args:
        models: As in `compare`.
        datasets: With `over`, one mapping, as in `compare`. Without it, a sequence of mappings or
            data frames, which may differ in length.
        over: The entries that have a first axis of data sets. A frame's index labels those.
        **options: The keywords of `compare`.

    Returns:
        With `over`, a result whose `log_evidence`, `mcse` and `probabilities` are frames with a row
        for each data set, and whose items are their `Comparison`s. A data set that fails has a row
        of NaN, and its reason in `failures`. Without `over`, a list of `Comparison`s.

    Example:
        >>> import numpy as np
        >>> import jaxintegral as ji
        >>> y = np.random.default_rng(0).normal([[0.0], [2.0]], 1.0, (2, 20))
        >>> result = ji.compare_many(ji.ttest(y[0]).models, {"y": y}, over=["y"], tol=0.05)
        >>> result.probabilities.idxmax(axis=1).tolist()
        ['zero', 'nonzero']
    """
    settings = Options.from_keywords(options, compare_many)
    if over is not None:
        result = comparisons_of(stacked_cases(named_models(models), datasets, over), settings)
        warn_of_doubts(result._headline, result.warnings)
        return result
    if isinstance(datasets, Mapping) or as_frame(datasets) is not None:
        raise DataError(
            "datasets must be a sequence of data sets, as in [{'y': y1}, {'y': y2}]. For one "
            "mapping, name the entries that have a first axis of data sets, as in over=['y']."
        )
    if not (datasets := list(datasets)):
        raise DataError("datasets is empty.")
    return run(models, datasets, settings, Comparison)
