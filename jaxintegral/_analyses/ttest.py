"""The t-test."""

from typing import Any

import numpy as np

from jaxintegral._analyses import columns, programs
from jaxintegral._checks import is_number, require
from jaxintegral._compare import run
from jaxintegral._comparison import Comparison
from jaxintegral._errors import DataError
from jaxintegral._options import Options

Samples = tuple[dict[str, np.ndarray], int]  # the programs' data, and the rows that were dropped


def _differences(x: Any, y: Any, null: float) -> Samples:
    """One sample, or the differences within pairs."""
    given = {"x": columns.read_numbers(x, "x")}
    values, subject = given["x"], "The sample x"
    if y is not None:
        given["y"] = columns.read_numbers(y, "y")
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
    return {"y": complete.to_numpy() - null}, dropped


def _two_samples(x: Any, y: Any, null: float, equal_var: bool) -> Samples:
    given = {"x": columns.read_numbers(x, "x"), "y": columns.read_numbers(y, "y")}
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
    return data | {"x": data["x"] - null}, total - used


def ttest(
    x: Any,
    y: Any = None,
    *,
    paired: bool = False,
    null: float = 0.0,
    directional: bool = False,
    equal_var: bool = True,
    **options: Any,
) -> Comparison:
    """Is a normal mean, or the difference of two, equal to `null`?

    The default priors are flat for each mean and 1/sigma for each standard deviation. There is no
    prior scale to choose.

    Args:
        x: A sample. Missing values are dropped, with a warning.
        y: A second sample, if there is one.
        paired: Whether x and y are pairs, matched by position.
        null: The mean of x, or of x - y, under the model "zero". It is subtracted from x.
        directional: Whether to split "nonzero" into "negative" and "positive".
        equal_var: Whether two independent samples share a standard deviation.
        **options: The keywords of `compare`.

    Returns:
        The `Comparison` of "zero" and "nonzero", or of "negative", "zero" and "positive". The
        names describe the mean of x - y - null.

    Example:
        >>> import jaxintegral as ji
        >>> result = ji.ttest([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])
        >>> result.probabilities.idxmax()
        'nonzero'

    Reference:
        Section 4 of Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings = Options.from_keywords(options)
    flags = {"paired": paired, "directional": directional, "equal_var": equal_var}
    for name, flag in flags.items():
        require(isinstance(flag, bool | np.bool_), name, "True or False", flag)
    require(is_number(null), "null", "a finite number", null)
    if paired and y is None:
        raise ValueError("paired=True needs the second sample, y.")
    if not equal_var and (paired or y is None):
        raise ValueError("equal_var=False needs two independent samples.")

    names = ("negative", "zero", "positive") if directional else ("zero", "nonzero")
    if paired or y is None:
        data, dropped = _differences(x, y, float(null))
        every = {
            "negative": programs.bind(programs.free_mean, high=0.0),
            "zero": programs.bind(programs.zero_mean),
            "positive": programs.bind(programs.free_mean, low=0.0),
            "nonzero": programs.bind(programs.free_mean),
        }
        models = {name: every[name] for name in names}
    else:
        data, dropped = _two_samples(x, y, float(null), equal_var)
        models = {
            name: programs.bind(programs.two_samples, difference=name, equal_var=equal_var)
            for name in names
        }
    result = run(models, [data], settings, Comparison)[0]
    result.rows_dropped = dropped
    return result
