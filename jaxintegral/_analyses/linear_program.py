"""The NumPyro program behind every model of a formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from jaxintegral._analyses.families import FAMILIES, Rows
from jaxintegral._numerics.slots import Numbers
from jaxintegral._reading.priors import Flat, LogFlat


@dataclass(frozen=True)
class StratumLayout:
    """Where the data hold the subjects and the contrasts of effects that sum to zero."""

    size: int  # the number of subjects
    subject: int  # the column of `groups`
    contrasts: tuple[int, ...]  # the columns of `slopes`


@dataclass(frozen=True)
class EffectsLayout:
    """Where the data hold one random term."""

    grouping: str
    columns: tuple[str, ...]
    size: int  # the number of groups
    group: int  # the column of `groups`
    slopes: tuple[int | None, ...]  # the columns of `slopes`; None for the intercept
    stratum: StratumLayout | None = None


@dataclass(frozen=True)
class ModelLayout:
    """Which of the data's columns one model reads."""

    family: str
    columns: tuple[int, ...]  # of `x`; for a lone factor, any column means a mean for each level
    offsets: tuple[int, ...] = ()
    effects: tuple[EffectsLayout, ...] = ()
    categories: int = 0
    trains_shape: bool = True  # False if any model of the comparison has effects


def _partial_correlation(columns: int, given: int) -> dist.Distribution:
    """The laws that make the whole matrix uniform (Lewandowski, Kurowicka and Joe's C-vine)."""
    shape = (columns - given) / 2
    if shape == 1:
        return dist.Uniform(-1.0, 1.0)
    stretch = transforms.AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(shape, shape), stretch)


def correlated(
    layout: EffectsLayout, draws: Sequence[Numbers], sample: Callable[..., Numbers] = numpyro.sample
) -> list[Numbers]:
    """Independent standard draws times the Cholesky factor of a uniform correlation matrix."""
    mixed = []
    for row, column in enumerate(layout.columns):
        total: Numbers = 0.0
        left: Numbers = 1.0  # the standard deviation that the earlier columns do not explain
        for given, earlier in enumerate(layout.columns[:row]):
            law = _partial_correlation(len(draws), given)
            rho = sample(f"rho({earlier},{column}|{layout.grouping})", law)
            total, left = total + left * rho * draws[given], left * (1.0 - rho**2) ** 0.5
        mixed.append(total + left * draws[row] if row else draws[row])
    return mixed


def _summing_to_zero(
    name: str, stratum: StratumLayout, groups: np.ndarray, cells: np.ndarray, slopes: np.ndarray
) -> Array:
    """An effect of variance one for each cell, from standard draws by subject and contrast."""
    shape = stratum.size, len(stratum.contrasts)
    draws = numpyro.sample(f"z({name})", dist.Normal(0.0, 1.0).expand(shape).to_event(2))
    rows = np.unique(cells, return_index=True)[1]
    contrasts = slopes[rows][:, list(stratum.contrasts)]
    return jnp.sum(draws[groups[rows, stratum.subject]] * contrasts, axis=1)


def _effects(layout: EffectsLayout, noise: ArrayLike, groups: np.ndarray, slopes: Any) -> ArrayLike:
    """What one random term adds to each row. A share is tau^2 / (tau^2 + noise^2)."""
    names = [f"{column}|{layout.grouping}" for column in layout.columns]
    shares = [numpyro.sample(f"share({name})", dist.Uniform(0.0, 1.0)) for name in names]
    if layout.stratum is not None:
        draws = [
            _summing_to_zero(names[0], layout.stratum, groups, groups[:, layout.group], slopes)
        ]
    else:
        with numpyro.plate(f"groups({names[0]})", layout.size):
            draws = [numpyro.sample(f"z({name})", dist.Normal(0.0, 1.0)) for name in names]
    total = 0.0
    for name, share, standard, slope in zip(
        names, shares, correlated(layout, draws), layout.slopes, strict=True
    ):
        tau = numpyro.deterministic(f"tau({name})", noise * jnp.sqrt(share / (1.0 - share)))
        by_row = numpyro.deterministic(f"effect({name})", tau * standard)[groups[:, layout.group]]
        total = total + (by_row if slope is None else by_row * slopes[:, slope])
    return total


def _fixed(layout: ModelLayout, x: Any, group: np.ndarray | None) -> Array:
    """Models with equally many columns differ only in constants, and so compile once."""
    each = FAMILIES[layout.family].predictors(layout.categories)
    if group is not None:
        if not layout.columns:
            return numpyro.sample("mu", Flat().expand(each))
        mu = numpyro.sample("mu", Flat().expand([len(layout.columns) + 1, *each]))
        return mu[group]
    intercept = numpyro.sample("intercept", Flat().expand(each))
    if not layout.columns:
        return intercept
    beta = numpyro.sample("beta", Flat().expand([len(layout.columns), *each]))
    return intercept + jnp.dot(x[:, list(layout.columns)], beta)


def linear_model(
    y: np.ndarray,
    x: np.ndarray | None = None,
    group: np.ndarray | None = None,
    trials: np.ndarray | None = None,
    offsets: Any = None,
    groups: Any = None,
    slopes: Any = None,
    *,
    layout: ModelLayout,
) -> None:
    """A generalised linear mixed model. `group` stands in for `x` if there is a lone factor."""
    predictor = _fixed(layout, x, group)
    if layout.offsets:
        predictor = predictor + offsets[:, list(layout.offsets)].sum(axis=1)
    family = FAMILIES[layout.family]
    noise = numpyro.sample("sigma", LogFlat()) if family.noise is None else family.noise
    for effects in layout.effects:
        predictor = predictor + _effects(effects, noise, groups, slopes)
    rows = Rows(noise, trials, layout.categories, layout.trains_shape)
    numpyro.sample("y", family.law(predictor, rows), obs=y.astype(int) if layout.categories else y)
