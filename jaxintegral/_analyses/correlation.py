"""The test of a correlation, plain or partial."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpy.typing import ArrayLike

from jaxintegral._analyses import columns, programs, tables
from jaxintegral._analyses.effect_size import ESTIMATE_DRAWS, EffectSize
from jaxintegral._compare import run
from jaxintegral._errors import DataError
from jaxintegral._inputs.checks import check_flag
from jaxintegral._inputs.frames import as_frame
from jaxintegral._inputs.options import Options
from jaxintegral._reading.priors import Flat, LogFlat

_ENDS = {"negative": (-1.0, 0.0), "zero": None, "positive": (0.0, 1.0), "nonzero": (-1.0, 1.0)}
_DEPENDENT = 1e-7


def pairs(y: np.ndarray, given: np.ndarray | None = None, *, ends: tuple | None) -> None:
    """Rows of two columns, whose correlation is uniform between `ends`, or zero."""
    mean = numpyro.sample("mu", Flat().expand([2]))
    if given is not None:
        mean = mean + jnp.dot(given, numpyro.sample("beta", Flat().expand([given.shape[1], 2])))
    sigma = numpyro.sample("sigma", LogFlat().expand([2]))
    rho = numpyro.sample("rho", dist.Uniform(*ends)) if ends else 0.0
    root = sigma[:, None] * jnp.array([[1.0, 0.0], [rho, jnp.sqrt(1.0 - rho**2)]])
    numpyro.sample("y", dist.MultivariateNormal(mean, scale_tril=root), obs=y)


def _covariates(given: object) -> dict[str, object]:
    """From a frame, a mapping, a matrix with a column for each, a list of them, or one."""
    if given is None:
        return {}
    if isinstance(given, str):
        raise DataError(f"given must hold the covariates' values, but is {given!r}.")
    if isinstance(given, dict) or as_frame(given) is not None:
        return dict(tables.read_columns(given, list(map(str, tables.column_names(given)))))
    if isinstance(given, list | tuple) and all(np.ndim(part) == 1 for part in given):
        return {f"given[{k}]": part for k, part in enumerate(given)}
    if np.ndim(given) == 2:  # type: ignore[arg-type]
        return {f"given[:, {k}]": part for k, part in enumerate(np.asarray(given).T)}
    return {"given": given}


def _complete_rows(x: object, y: object, given: object) -> tuple[np.ndarray, int]:
    """The columns side by side, and the number of rows that were dropped."""
    named = [("x", x), ("y", y), *_covariates(given).items()]
    values = [(name, columns.read_numbers(column, name)) for name, column in named]
    if len({len(column) for _, column in values}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in values)
        raise DataError(
            f"The columns must be equally long, as rows are matched by position: {lengths}."
        )
    table = pd.DataFrame(np.column_stack([column for _, column in values]))
    complete = table.dropna()
    dropped = len(table) - len(complete)
    columns.check_not_empty(len(complete), dropped, "The sample")
    for (name, _), (_, column) in zip(values, complete.items(), strict=True):
        columns.check_spread(column, f"The column {name}")
    if len(complete) <= table.shape[1]:
        raise DataError(
            f"{len(complete)} rows are too few: at least {table.shape[1] + 1} are needed."
        )
    standard = ((complete - complete.mean()) / complete.std()).to_numpy()
    if np.linalg.matrix_rank(standard, _DEPENDENT * np.sqrt(len(standard))) < table.shape[1]:
        raise DataError(
            "One column is a linear function of the others, so nothing is left to estimate a scale."
        )
    columns.announce_dropped(dropped, len(table), dict(values))
    return complete.to_numpy(), dropped


def correlation(
    x: ArrayLike,
    y: ArrayLike,
    *,
    given: object = None,
    directional: bool = False,
    **options: object,
) -> EffectSize:
    """Are two measurements correlated?

    They have a bivariate normal law, with flat means and 1/sigma for each standard deviation. The
    correlation is uniform on (-1, 1), or on either half.

    Args:
        x: One column. Rows with a missing value are dropped, with a warning.
        y: The other, matched by position.
        given: Covariates, for a partial correlation: a column, a list of them, a matrix or a frame.
        directional: Whether to split "nonzero" into "negative" and "positive".
        **options: The keywords of `compare`.

    Returns:
        The `Comparison` of "zero" and "nonzero", or of "negative", "zero" and "positive". The site
        "rho" is the correlation, and `estimates` has its interval.

    Example:
        >>> import jaxintegral as ji
        >>> frame = ji.from_summary(n=40, r=0.6)
        >>> ji.correlation(frame["x"], frame["y"], tol=0.05).probabilities.idxmax()
        'nonzero'
    """
    settings = Options.from_keywords(options, correlation)
    check_flag("directional", directional)
    table, dropped = _complete_rows(x, y, given)
    data, covariates = {"y": table[:, :2]}, table[:, 2:]
    kind = "partial correlation" if covariates.size else "correlation"
    if covariates.size:
        data["given"] = covariates - covariates.mean(axis=0)
    names = ("negative", "zero", "positive") if directional else ("zero", "nonzero")
    models = {name: programs.bind(pairs, ends=_ENDS[name]) for name in names}
    unrestricted = programs.bind(pairs, ends=_ENDS["nonzero"])
    result = run(models, [data], settings, EffectSize)[0]
    result.rows_used, result.rows_dropped = len(table), dropped
    result._quantities = lambda own: {
        kind: own._engine.default_posterior(unrestricted, data, ESTIMATE_DRAWS)["rho"]
    }
    result._labels = {site: ["x", "y"] for site in ("mu", "sigma", "beta")}
    result._subject = f"The {kind} of x and y."
    return result
