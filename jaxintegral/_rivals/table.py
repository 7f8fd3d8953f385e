"""The methods side by side."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxintegral._errors import listed, warn_of_doubts
from jaxintegral._inputs.checks import check_count, is_share, require
from jaxintegral._inputs.options import Program, Seed
from jaxintegral._numerics.weights import normalised
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.report import Report, as_factor, as_probability, warning_lines
from jaxintegral._rivals.column import Column, Undefined
from jaxintegral._rivals.methods import NAMES, Methods
from jaxintegral._staging.settings import engine_settings

_LARGEST_ERROR, _NEGLIGIBLE_PROBABILITY = 0.1, 0.001
_MODELS_SHOWN = 4


class RivalTable:
    """Model probabilities under each method, as `table` returns them.

    The frames have a row for each model and a column for each method, which is NaN where the method
    is undefined, and for a model that failed.

    Attributes:
        probabilities: Posterior probabilities, under the comparison's prior probabilities.
        probability_mcse: Their standard errors, from sampling and numerical integration.
        log_bayes_factors: Against the model that is best under the integral priors.
        log_bayes_factor_mcse: Their standard errors.
        notes: By method, how it was computed, or "undefined: " and the reason.
        warnings: The text of every reason to doubt a number.
    """

    def __init__(self, result: Comparison, by_method: dict[str, Column | Undefined]) -> None:
        usable = result.log_evidence.notna().to_numpy()
        index = result.log_evidence.index[usable]
        self._result, self._order = result, result.summary()["log_evidence"].dropna().index
        best = index.get_loc(self._order[0])
        log_prior = result._engine.options.log_prior_probs(list(result.models))[usable]
        cells = np.full((4, len(index), len(by_method)), np.nan)
        self.notes: dict[str, str] = {}
        self.warnings: list[str] = []
        for place, (method, column) in enumerate(by_method.items()):
            if isinstance(column, Undefined):
                self.notes[method] = f"undefined: {column}"
                continue
            with np.errstate(invalid="ignore"):
                p = normalised(column.values + log_prior)
                relative = column.contrast_errors(p)
                cells[:, :, place] = (
                    p,
                    np.where(p > 0, p * relative, 0.0),
                    column.values - column.values[best],
                    column.contrast_errors(1.0 * (np.arange(p.size) == best)),
                )
            limit = _LARGEST_ERROR * np.where(p < _NEGLIGIBLE_PROBABILITY, 10.0, 1.0)
            doubts, rough = list(column.doubts), ~(relative <= limit)
            if rough.any() and method != "integral":
                doubts.append(
                    f"the log probability of {listed(list(index[rough]))} has an error of up to "
                    f"{relative[rough].max():.2g}"
                )
            self.notes[method] = column.note
            self.warnings += [f"{method}: {doubt.rstrip('.')}." for doubt in doubts]
        columns = pd.Index(list(by_method), name="method")
        frames = (pd.DataFrame(part, index, columns).reindex(result.mcse.index) for part in cells)
        self.probabilities, self.probability_mcse = next(frames), next(frames)
        self.log_bayes_factors, self.log_bayes_factor_mcse = next(frames), next(frames)

    def log_bayes_factor(self, a: str, b: str) -> pd.Series:
        """The log Bayes factor in favour of model `a` against model `b`, by method."""
        first, second = (self.log_bayes_factors.iloc[self._result._slot(name)] for name in (a, b))
        if "integral" in self.notes:
            self._result.log_bayes_factor(a, b)  # which warns if a selection neglected either
        return (first - second).rename("log_bayes_factor")

    def bayes_factor(self, a: str, b: str) -> pd.Series:
        """The Bayes factor in favour of model `a`, by method."""
        with np.errstate(over="ignore"):
            return self.log_bayes_factor(a, b).apply(np.exp).rename("bayes_factor")

    def _report(self) -> Report:
        shown = list(self._order[:_MODELS_SHOWN])
        rows = [["method", *map(str, shown), "Bayes factor"]]
        for method, note in self.notes.items():
            values, errors, log_factors = (
                frame[method].loc[shown]
                for frame in (self.probabilities, self.probability_mcse, self.log_bayes_factors)
            )
            cells = [*map(as_probability, values, errors), as_factor(-log_factors.iloc[1])]
            rows.append(
                [method, *(["undefined"] * len(cells) if note.startswith("undefined") else cells)]
            )
        title = "Posterior probabilities by method; +- is one standard error. "
        title += f"The Bayes factor is that of {shown[0]!r} against {shown[1]!r}."
        if len(shown) < len(self._order):
            title += f" These are the best {len(shown)} of {len(self._order):,} models under the "
            title += "integral priors; see `probabilities`."
        notes = [
            f"{method}: {note}." for method, note in self.notes.items() if method != "integral"
        ]
        return Report([*warning_lines(self.warnings), title, rows, *notes])

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def _check(
    result: object, methods: Sequence[object], fraction: object, num_samples: object
) -> None:
    if not isinstance(result, Comparison):
        raise TypeError(
            f"result must be a Comparison, but is a {type(result).__name__}. Call `compare` first."
        )
    known = methods and all(method in NAMES for method in methods)
    require(known, "methods", f"some of {NAMES}", methods)
    require(fraction is None or is_share(fraction), "fraction", "between 0 and 1", fraction)
    if num_samples is not None:
        check_count("num_samples", num_samples, least=2)


def table(
    result: Comparison,
    *,
    reference: str | Program | None = None,
    base: str | Program | None = None,
    fraction: float | None = None,
    methods: str | Iterable[str] | None = None,
    num_samples: int | None = None,
    seed: Seed | None = None,
) -> RivalTable:
    """Set a comparison beside other default methods, on the same programs and data.

    With m the marginal under a model's default prior, l a minimal subset of the rows and z an
    imaginary training sample, the methods take as the evidence of model i:

        fractional              mi(x) / integral of fi(x)^b against the prior
        arithmetic_intrinsic    mi(x) / mean over l of mi(l) / m_reference(l)
        median_intrinsic        the same with the median
        intrinsic_prior         integral of mi(x | z) m_base(z), for z minimal for model i
        expected_posterior      the same, for z minimal for the largest model
        akaike, bic             the largest likelihood, less 1 or log(n) / 2 for each parameter

    Args:
        result: What `compare` or an analysis returned.
        reference: For the intrinsic Bayes factors: a model's name, or a program that is not among
            the models. By default the model that contains all the others, if there is one. A model
            that is the reference on a narrower range gets the reference's intrinsic prior, cut.
        base: For the intrinsic and expected-posterior priors: a name or a program. By default the
            model that is nested in all the others, if there is one.
        fraction: b. By default the largest minimal training size over the number of rows.
        methods: Some of those above and "integral"; all by default.
        num_samples: The training samples or subsets in each average. By default 32,768 where their
            marginals have closed forms, and else 2,048.
        seed: In place of the comparison's own.

    Returns:
        The `Table`. It says why a method is undefined for these models. An `AccuracyWarning` says
        when a number should not be trusted.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest(ji.datasets.normal_sample(), directional=True)
        >>> rivals = ji.rivals.table(result, reference="positive")
        >>> rivals.probabilities["fractional"].round(3).tolist()
        [0.407, 0.529, 0.064]

    Reference:
        The introduction, Example 1 and Sections 4 and 6 of Salmerón, Cano and Robert,
        doi:10.1111/insr.70028, which cite the source of each method.
    """
    if methods is None:
        chosen = list(NAMES)
    elif isinstance(methods, str) or not isinstance(methods, Iterable):
        chosen = [methods]
    else:
        chosen = list(methods)
    _check(result, chosen, fraction, num_samples)
    by_method: dict[str, Column | Undefined] = {}
    with engine_settings():
        rivals = Methods(
            result, {"reference": reference, "base": base}, fraction, num_samples, seed
        )
        for method in dict.fromkeys(chosen):
            try:
                by_method[method] = rivals.column(method)
            except Undefined as reason:
                by_method[method] = reason.with_traceback(None)
    made = RivalTable(result, by_method)
    if set(chosen) - {"integral", "akaike", "bic"}:
        made.warnings += [f"The default marginal of {doubt}." for doubt in rivals.set_up_doubts()]
    warn_of_doubts("Do not trust these numbers.", made.warnings)
    return made
