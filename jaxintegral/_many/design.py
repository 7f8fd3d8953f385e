"""How likely a planned study is to give compelling evidence, or misleading evidence."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._compare import planning
from jaxintegral._errors import (
    DataError,
    ModelError,
    gathering,
    warn_of_doubts,
)
from jaxintegral._inputs.checks import check_count, is_integer, is_number, require
from jaxintegral._inputs.options import Models, Options, Seed, named_models
from jaxintegral._many.call import comparisons_of
from jaxintegral._many.cases import Case, listed_cases
from jaxintegral._many.growing import Growth, Simulate
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import unknown_model
from jaxintegral._results.report import Report, warning_lines

Analysis = Models | Callable[[Any], Comparison]
OUTCOMES = ("compelling", "inconclusive", "misleading")
_SOME_STUDIES = "Some of the simulated studies failed or should not be trusted."
_TOL = 0.05  # far below the variation between studies


@dataclass(frozen=True, repr=False)
class DesignAnalysis:
    """The chances of compelling, inconclusive and misleading evidence, by sample size.

    Attributes:
        log_bayes_factors: By study and size, in favour of the true model; NaN where one failed.
        threshold: The Bayes factor, either way, that counts as a conclusion.
        truth: The model that the simulated data follow.
        against: Its rival, or None for the best other model of each study.
        warnings: How many studies failed or should not be trusted, with the first reason.
        crowded: The sizes at which some factors are exact. A factor may jump beyond them.
    """

    log_bayes_factors: pd.DataFrame
    threshold: float
    truth: str
    against: str | None
    warnings: list[str]
    crowded: list[int]
    # The factors of the largest studies as they grew, or why they cannot be said to grow.
    _growing: pd.DataFrame | str

    def _verdicts(self, log_factors: pd.DataFrame) -> pd.DataFrame:
        return np.sign(log_factors).where(log_factors.abs() >= np.log(self.threshold))

    @staticmethod
    def _shares(verdicts: pd.DataFrame) -> pd.DataFrame:
        cases = verdicts == 1, verdicts.isna(), verdicts == -1
        return pd.DataFrame({k: case.mean() for k, case in zip(OUTCOMES, cases, strict=True)})

    @property
    def fixed(self) -> pd.DataFrame:
        """For a study that is analysed once, at each size."""
        return self._shares(self._verdicts(self.log_bayes_factors))

    @property
    def sequential(self) -> pd.DataFrame:
        """For one that stops at its first conclusion, or at this size; with its "mean_size"."""
        if isinstance(self._growing, str):
            raise DataError(self._growing)
        verdicts, sizes = self._verdicts(self._growing), self.log_bayes_factors.columns
        stopped = verdicts.notna().cumsum(axis=1) > 0
        going_on = ~stopped.shift(axis=1, fill_value=False)
        table = self._shares(verdicts.where(going_on).ffill(axis=1))
        return table.assign(mean_size=(going_on.mean() * np.diff(sizes, prepend=0)).cumsum())

    def _report(self) -> Report:
        studies, tables, refusal = len(self.log_bayes_factors), {"fixed n": self.fixed}, []
        if isinstance(self._growing, str):
            refusal = [f"There is no sequential design. {self._growing}"]
        else:
            tables["sequential, up to n"] = self.sequential
        rival = "the best other model" if self.against is None else repr(self.against)
        parts: list[str | list[list[str]]] = [
            f"{studies:,} studies in which {self.truth!r} holds. Evidence is compelling at a Bayes "
            f"factor of {self.threshold:g} against {rival}, and misleading at "
            f"1/{self.threshold:g}. Each share has an error of at most {0.5 / studies**0.5:.3f}."
        ]
        for title, table in tables.items():
            cells = [[title, *(name.replace("_", " ") for name in table.columns)]]
            for size, *values in table.itertuples():
                shares = (f"{value:.3f}" for value in values[: len(OUTCOMES)])
                label = f"{size}{' (exact)' * (size in self.crowded)}"
                cells.append([label, *shares, *(f"{n:.1f}" for n in values[len(OUTCOMES) :])])
            parts.append(cells)
        return Report([*warning_lines(self.warnings, _SOME_STUDIES), *parts, *refusal])

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


class _OneSize:
    """The log evidences of the studies of one size, and what went wrong."""

    def __init__(self, analysis: Analysis, studies: Iterable[object], options: Options) -> None:
        self._cases: dict[int, Case] = {}
        self._rows: dict[int, pd.Series] = {}  # of analyses that have a route of their own
        self.failures: list[str] = []
        self.doubts: list[str] = []
        self.options, self.crowded = options, False
        for number, study in enumerate(studies):
            if callable(analysis):
                self._prepare(analysis, study, number)
            else:
                self._cases[number] = Case(named_models(analysis), study)

    def _prepare(self, analysis: Callable[[Any], Comparison], study: object, number: int) -> None:
        try:
            with planning(), gathering():  # the result that it returns holds its own warnings
                result = analysis(study)
        except (DataError, ModelError) as error:
            self.failures.append(str(error))
            return
        wanted = "a function that returns a Comparison"
        require(isinstance(result, Comparison), "analysis", wanted, type(result).__name__)
        if "_compute" in vars(result):  # nothing has read it yet
            programs, data, self.options = vars(result)["_plan"]
            self._cases[number] = Case(programs, data)
        else:
            self._rows[number] = result.log_evidence
            self.crowded |= result.diagnostics["exact_factor"].notna().any()
            self.doubts += [" ".join(result.warnings)] * bool(result.warnings)

    def log_evidence(self, changes: dict[str, Any]) -> pd.DataFrame:
        tables = [pd.DataFrame(self._rows).T] if self._rows else []
        if self._cases:
            cases = listed_cases(list(self._cases.values()))
            result = comparisons_of(cases, replace(self.options, **changes))
            self.failures += list(result.failures)
            self.doubts += list(result.doubts)
            self.crowded |= bool(np.isfinite(result._table.columns["exact_factor"]).any())
            tables.append(result.log_evidence.set_axis(list(self._cases)))
        if not tables:
            raise DataError(f"No simulated study could be analysed. {self.failures[0]}")
        return pd.concat(tables)


def _log_factors(log_evidence: pd.DataFrame, truth: str, against: str | None) -> pd.Series:
    if unknown := [name for name in (truth, against) if name and name not in log_evidence]:
        raise unknown_model(unknown[0], list(log_evidence))
    rivals = log_evidence.drop(columns=truth) if against is None else log_evidence[[against]]
    return log_evidence[truth] - rivals.max(axis=1)


def design_analysis(
    analysis: Analysis,
    simulate: Simulate,
    sizes: Iterable[int],
    *,
    truth: str,
    against: str | None = None,
    threshold: float = 10.0,
    studies: int = 500,
    seed: Seed = 0,
    **options: Any,
) -> DesignAnalysis:
    """The chances of compelling, inconclusive and misleading evidence, before any data exist.

    `fixed` comes from studies that are simulated at each size. For `sequential` the largest are cut
    to the smaller sizes, with groups growing together; it refuses those that do not grow by rows.
    A study that cannot be analysed is inconclusive, with a warning.

    Args:
        analysis: Models as in `compare`; or a function from one data set to the call of a
            ready-made analysis, such as `lambda data: ji.ttest(data["x"], data["y"])`.
        simulate: A function of a NumPy generator and a size n, which returns a mapping or a frame.
        sizes: The values of n, which are also the looks of a sequential design.
        truth: The name of the model that the simulated data follow.
        against: Its rival; by default the best other model of each study.
        threshold: The Bayes factor, either way, that counts as a conclusion.
        studies: The number that are simulated.
        seed: For the simulation and the chain.
        **options: The keywords of `compare`, which override the analysis's. `tol` is 0.05.

    Returns:
        A result with the frames `fixed`, `sequential` and `log_bayes_factors`, for `plot.design`.

    Example:
        >>> import jaxintegral as ji
        >>> def simulate(generator, n):
        ...     return {"y": generator.normal(1.0, 1.0, n)}
        >>> test = lambda data: ji.ttest(data["y"])
        >>> plan = ji.design_analysis(test, simulate, [10, 80], truth="nonzero", studies=30)
        >>> float(plan.fixed.loc[80, "compelling"])
        1.0
    """
    changes = {"tol": _TOL} | options
    settings = Options.from_keywords(changes | {"seed": seed}, design_analysis)
    chosen = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    valid = chosen and all(is_integer(size) and size > 0 for size in chosen)
    require(valid, "sizes", "a sequence of positive integers", sizes)
    require(is_number(threshold) and threshold > 1, "threshold", "a number above 1", threshold)
    require(callable(simulate), "simulate", "a function of a generator and n", simulate)
    require(against != truth, "against", "another model than truth", against)
    looks, generator = sorted(set(map(int, chosen))), np.random.default_rng(settings.entropy())
    # A study has the same stream at every size, so that often its smaller forms are its first rows.
    streams = generator.integers(2**62, size=check_count("studies", studies, 2))
    fresh = {n: [simulate(np.random.default_rng(stream), n) for stream in streams] for n in looks}
    texts: list[str] = []
    crowded: set[int] = set()

    def log_factors(size: int, simulated: Sequence[object], design: str = "") -> pd.Series:
        found = _OneSize(analysis, simulated, settings)
        log_evidence = found.log_evidence(changes | {"seed": int(generator.integers(2**62))})
        crowded.update([size] if found.crowded else [])
        fates = {"failed, and are inconclusive": found.failures, "have a warning": found.doubts}
        texts.extend(
            f"At n = {size}{design}, {len(reasons):,} studies {fate}. First: {reasons[0]}"
            for fate, reasons in fates.items()
            if reasons
        )
        return _log_factors(log_evidence, truth, against)

    index = pd.RangeIndex(len(streams), name="study")
    fixed = pd.DataFrame({n: log_factors(n, fresh[n]) for n in looks}, index).rename_axis(
        columns="n"
    )
    growing: Any = fixed.copy()
    try:
        growth = Growth(fresh)
        earlier = {size: growth.earlier(size) for size in looks[:-1]}
    except DataError as refusal:
        growing, earlier = str(refusal), {}
    for size in (size for size in earlier if earlier[size] is not fresh[size]):
        growing[size] = log_factors(size, earlier[size], " of the sequential design")
    warn_of_doubts(_SOME_STUDIES, texts)
    return DesignAnalysis(fixed, float(threshold), truth, against, texts, sorted(crowded), growing)
