"""The choice of a distribution for one sample."""

import functools
import re
from collections.abc import Iterable
from typing import Any

import numpyro.distributions as dist
import pandas as pd
from numpy.typing import ArrayLike

from jaxintegral._analyses import columns, programs
from jaxintegral._compare import run
from jaxintegral._errors import ModelError
from jaxintegral._inputs.options import Options, Program
from jaxintegral._results.comparison import Comparison

_NEGATIVE_BINOMIALS = [f"negative_binomial_{size}" for size in range(1, 15)]
_GROUPS = {
    "counts": ["poisson", *_NEGATIVE_BINOMIALS],
    "negative_binomial": _NEGATIVE_BINOMIALS,
    "positive": ["exponential", "weibull", "lognormal", "gamma"],
    "real": ["normal", "logistic", "laplace", "student"],
}
_OWN_PROGRAMS = {
    "poisson": programs.poisson,
    "exponential": programs.exponential,
    "weibull": programs.weibull,
    "gamma": programs.gamma,
}
_LOCATION_SCALE = {
    "lognormal": dist.LogNormal,
    "normal": dist.Normal,
    "logistic": dist.Logistic,
    "laplace": dist.Laplace,
    "student": functools.partial(dist.StudentT, 3.0),
    "cauchy": dist.Cauchy,
}


def _program(name: str) -> Program:
    if name in _OWN_PROGRAMS:
        return programs.bind(_OWN_PROGRAMS[name])
    if name in _LOCATION_SCALE:
        return programs.bind(programs.location_scale, law=_LOCATION_SCALE[name])
    if numbered := re.fullmatch(r"negative_binomial_([1-9]\d*)", name):
        return programs.bind(programs.negative_binomial, size=int(numbered[1]))
    if numbered := re.fullmatch(r"student_([1-9]\d*)", name):
        law = functools.partial(dist.StudentT, float(numbered[1]))
        return programs.bind(programs.location_scale, law=law)
    raise ModelError(
        f"There is no family {name!r}. The families are {[*_OWN_PROGRAMS, *_LOCATION_SCALE]}, "
        f"negative_binomial_<size> and student_<degrees of freedom>; the groups are {[*_GROUPS]}."
    )


def _names(families: Any, y: pd.Series) -> list[str]:
    if families is None:
        counts = ((y >= 0) & (y % 1 == 0)).all()
        families = "counts" if counts else "positive" if (y > 0).all() else "real"
    many = isinstance(families, Iterable) and not isinstance(families, str)
    listed = list(families) if many else [families]
    if not all(isinstance(name, str) for name in listed):
        raise ModelError(
            f"families must be names, but is {families!r}. Give programs to `compare` instead."
        )
    return list(dict.fromkeys(name for given in listed for name in _GROUPS.get(given, [given])))


def _check_support(names: list[str], y: pd.Series) -> None:
    discrete = [name for name in names if name.startswith(("poisson", "negative_binomial"))]
    if discrete and (continuous := [name for name in names if name not in discrete]):
        raise ModelError(
            f"{discrete[0]!r} is discrete and {continuous[0]!r} is continuous, so their "
            "likelihoods are a probability and a density and cannot be compared."
        )
    if discrete:
        columns.check_counts(y, "y")
        return
    if positive := [name for name in names if name in _GROUPS["positive"]]:
        columns.refuse(y[y <= 0], "y", "is not positive", f"{positive} need positive values.")
    columns.check_spread(y, "The sample y")


def select_distribution(
    y: ArrayLike, families: str | Iterable[str] | None = None, **options: object
) -> Comparison:
    """Which family of distributions does an independent sample come from?

    Counts get Jeffreys' prior. Elsewhere a location is flat, and each scale, rate or shape s has
    the prior 1/s.

    Args:
        y: The sample. Missing values are dropped, with a warning.
        families: Names of families or of groups. The default is the first group that fits y.
            "counts" is "poisson" and "negative_binomial_1" to "negative_binomial_14"; "positive"
            is "exponential", "weibull", "lognormal" and "gamma"; "real" is "normal", "logistic",
            "laplace" and "student", with 3 degrees of freedom. There are also "cauchy", and any
            other whole size or degrees of freedom, as in "student_7".
        **options: The keywords of `compare`.

    Returns:
        The `Comparison`, by the families' names.

    Example:
        >>> import jaxintegral as ji
        >>> ji.select_distribution(ji.datasets.madison()).probabilities.idxmax()
        'negative_binomial_1'

    Reference:
        Section 6 of Salmerón, Cano and Robert, doi:10.1111/insr.70028.
    """
    settings = Options.from_keywords(options, select_distribution)
    given = columns.read_numbers(y, "y")
    complete = given.dropna()
    dropped = len(given) - len(complete)
    columns.check_not_empty(len(complete), dropped, "The sample y")
    models = {name: _program(name) for name in _names(families, complete)}
    _check_support(list(models), complete)
    columns.announce_dropped(dropped, len(given), {"y": given})
    result = run(models, [{"y": complete.to_numpy()}], settings, Comparison)[0]
    result.rows_dropped = dropped
    return result
