"""The t-test."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxintegral._analyses import columns, programs
from jaxintegral._analyses.effect_size import ESTIMATE_DRAWS, EffectSize
from jaxintegral._compare import run
from jaxintegral._errors import DataError, warn
from jaxintegral._hypotheses.program import TrainedSite
from jaxintegral._inputs.checks import as_interval, check_flag, is_number, require
from jaxintegral._inputs.options import Options, Program

_NOT_LABELS = {
    "x": "It is read as a first sample of numbers; to split y by group labels, use `anova`.",
    "y": "It is read as a second sample of numbers; to split x by group labels, use `anova`.",
}
_NARROWEST = 1e-13  # of an interval null, beside the largest value
_MOST_CODES, _ROWS_FOR_A_CODE = 10, 5
Ends = tuple[float, float] | None  # of an interval null
Samples = tuple[dict[str, np.ndarray], int]  # the programs' data, and the rows that were dropped


def _looks_like_codes(sample: pd.Series, other: pd.Series) -> bool:
    """Two repeated values beside many, or a few repeated whole numbers beside measurements."""
    counts = sample.value_counts()
    if len(counts) == 2:
        return other.nunique() > 2 and (counts.min() > 1 or columns.is_binary(sample))
    few = 2 < len(counts) <= _MOST_CODES and counts.min() >= _ROWS_FOR_A_CODE
    measured = other.nunique() > 2 * len(counts) and (other % 1 > 0).any()
    return bool(few and measured and not (sample % 1 > 0).any())


def _read_both(x: ArrayLike, y: ArrayLike) -> dict[str, pd.Series]:
    given = {
        name: columns.as_numbers(columns.as_column(values, name), name, _NOT_LABELS[name])
        for name, values in {"x": x, "y": y}.items()
    }
    for name, other in ("xy", "yx"):
        if len(given[name]) == len(given[other]) and _looks_like_codes(given[name], given[other]):
            *lower, highest = (f"{code:g}" for code in np.unique(given[name].dropna()))
            warn(
                f"{name} holds only {', '.join(lower)} and {highest}, and is as long as {other}. "
                f"{_NOT_LABELS[name]}"
            )
    return given


def _differences(x: ArrayLike, y: ArrayLike | None) -> Samples:
    """One sample, or the differences within pairs."""
    given = {"x": columns.read_numbers(x, "x")} if y is None else _read_both(x, y)
    values, subject = given["x"], "The sample x"
    if y is not None:
        if len(values) != len(given["y"]):
            raise DataError(
                f"Paired samples must be equally long, but x has {len(values)} values and y has "
                f"{len(given['y'])}."
            )
        values, subject = values - given["y"], "The sample of differences x - y"
    complete = values.dropna()
    dropped = len(values) - len(complete)
    columns.check_not_empty(len(complete), dropped, subject)
    columns.check_spread(complete, subject, given["x"][complete.index].abs().max())
    columns.announce_dropped(dropped, len(values), given)
    return {"y": complete.to_numpy()}, dropped


def _two_samples(x: ArrayLike, y: ArrayLike, equal_var: bool) -> Samples:
    given = _read_both(x, y)
    data = {name: values.dropna().to_numpy() for name, values in given.items()}
    for name, values in data.items():
        columns.check_not_empty(len(values), len(given[name]), f"The sample {name}")
        if not equal_var:
            columns.check_spread(values, f"With equal_var=False, the sample {name}")
    total, used = sum(map(len, given.values())), sum(map(len, data.values()))
    if used < 3:
        raise DataError("Two values are too few for three parameters: two means and a scale.")
    if all(map(columns.is_constant, data.values())):
        raise DataError("Both x and y are constant, so nothing is left to estimate a scale.")
    columns.announce_dropped(total - used, total, given)
    return data, total - used


def _of_one_sample(names: Sequence[str], null: float, ends: Ends) -> dict[str, Program]:
    if ends:
        parts = programs.around(ends, -np.inf, np.inf).items()
        return {name: programs.bind(programs.free_mean, low=a, high=b) for name, (a, b) in parts}
    every = {
        "negative": programs.bind(programs.free_mean, high=null),
        "zero": programs.bind(programs.known_mean, mean=null),
        "positive": programs.bind(programs.free_mean, low=null),
        "nonzero": programs.bind(programs.free_mean),
    }
    return {name: every[name] for name in names}


def _of_two_samples(
    names: Sequence[str], null: float, ends: Ends, equal_var: bool
) -> dict[str, Program]:
    model = functools.partial(programs.bind, programs.two_samples, null=null, equal_var=equal_var)
    if ends:
        means = [TrainedSite("mu_x", ()), TrainedSite("mu_y", ())]
        return programs.by_difference(model(difference="nonzero"), means, ends)
    return {name: model(difference=name) for name in names}


def _squares(sample: np.ndarray) -> float:
    return float(np.sum((sample - sample.mean()) ** 2))


def _sizes(name: str, null: float, equal_var: bool, result: EffectSize) -> dict[str, np.ndarray]:
    """Draws under the default prior. Two standard deviations are pooled by their mean square."""
    samples, generator = list(result.data.values()), result._engine.generator("default")
    squares, spare = np.array([[_squares(x), x.size - 1] for x in samples]).T[:, :, None]
    if equal_var:
        squares, spare = squares.sum(keepdims=True), spare.sum(keepdims=True)
    variances = squares / generator.chisquare(spare, (len(spare), ESTIMATE_DRAWS))
    means = generator.normal(
        [[x.mean()] for x in samples], np.sqrt(variances / [[x.size] for x in samples])
    )
    value = means[0] - means[1:].sum(axis=0)
    standard = (value - null) / np.sqrt(variances.mean(axis=0))
    return {name: value, "standardised size" + " beyond the null" * bool(null): standard}


def _student_interval(samples: list[np.ndarray]) -> tuple[float, float, float]:
    """Of one mean, or of the difference of two under one scale."""
    centre, spare = (
        samples[0].mean() - sum(x.mean() for x in samples[1:]),
        sum(x.size - 1 for x in samples),
    )
    error = np.sqrt(sum(map(_squares, samples)) / spare * sum(1 / x.size for x in samples))
    reach = special.stdtrit(spare, 0.975) * error
    return centre, centre - reach, centre + reach


def ttest(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    paired: bool = False,
    null: float | tuple[float, float] = 0.0,
    directional: bool = False,
    equal_var: bool = True,
    **options: object,
) -> EffectSize:
    """Is a normal mean, or the difference of two, equal to `null`?

    The default priors are flat for each mean and 1/sigma for each standard deviation. There is no
    prior scale to choose.

    Args:
        x: A sample. Missing values are dropped, with a warning.
        y: A second sample, if there is one.
        paired: Whether x and y are pairs, matched by position.
        null: The mean of x, or of x - y, under the model "zero". Or an interval (low, high), for a
            test of equivalence; with one infinite end, of non-inferiority.
        directional: Whether to split "nonzero" into "negative" and "positive".
        equal_var: Whether two independent samples share a standard deviation.
        **options: The keywords of `compare`.

    Returns:
        The `Comparison` of "zero" and "nonzero", or of "negative", "zero" and "positive". The
        names describe the mean of x - y - null. The site "mu" is the mean of one sample or of the
        paired differences, and "delta" is the difference of two samples' means. Null is not
        subtracted from either. An interval gives the models "below", "within" and "above".
        `estimates` has the mean or the difference, and its size in standard deviations.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])
        >>> result.probabilities.idxmax()
        'nonzero'

    Reference:
        Section 4 of Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings = Options.from_keywords(options, ttest)
    for name, flag in {
        "paired": paired,
        "directional": directional,
        "equal_var": equal_var,
    }.items():
        check_flag(name, flag)
    ends = as_interval(null)
    require(ends or is_number(null), "null", "a finite number, or (low, high)", null)
    if ends and directional:
        raise ValueError("An interval null has models for both directions. Leave directional out.")
    if isinstance(x, str):
        raise DataError(f"x must be a sample, but is {x!r}. For a formula, use `anova`.")
    if is_number(y):
        raise DataError(f"y must be a second sample. To test against a value, pass null={y}.")
    if paired and y is None:
        raise ValueError("paired=True needs the second sample, y.")
    if not equal_var and (paired or y is None):
        raise ValueError("equal_var=False needs two independent samples.")

    value = 0.0 if ends else float(null)  # type: ignore[arg-type]
    names = ("negative", "zero", "positive") if directional else ("zero", "nonzero")
    if paired or y is None:
        data, dropped = _differences(x, y)
        models = _of_one_sample(names, value, ends)
        subject = "Paired t-test" if paired else "One-sample t-test"
    else:
        data, dropped = _two_samples(x, y, equal_var)
        models = _of_two_samples(names, value, ends, equal_var)
        subject = f"Two-sample t-test of {data['x'].size:,} and {data['y'].size:,} values with "
        subject += "equal variances" if equal_var else "unequal variances"
    if ends and ends[1] - ends[0] < _NARROWEST * np.abs(np.concatenate([*data.values()])).max():
        raise DataError(
            f"The interval null={null} is a single point to within the rounding of the data. Test "
            f"that point, with null={sum(ends) / 2:.12g}."
        )
    result = run(models, [data], settings, EffectSize)[0]
    result.rows_dropped = dropped
    against = "interval ({:.12g}, {:.12g})".format(*ends) if ends else f"value {value:.12g}"
    result._subject = f"{subject}, against the null {against}."
    name = "mean" if y is None else "difference x - y"
    result._quantities = functools.partial(_sizes, name, value, equal_var)
    result._exact = _student_interval(list(data.values())) if equal_var else ()
    return result
