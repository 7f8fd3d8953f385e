"""Tests of one binomial proportion or several."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from jaxintegral._analyses import columns
from jaxintegral._analyses.programs import around, bind, by_difference
from jaxintegral._compare import run
from jaxintegral._errors import DataError, name_rows
from jaxintegral._hypotheses.program import TrainedSite
from jaxintegral._inputs.checks import as_interval, check_flag, is_share, require
from jaxintegral._inputs.options import Options, Program
from jaxintegral._reading.priors import Flat, Improper
from jaxintegral._results.comparison import Comparison

MOST_TRIALS = 10**12  # beyond it, rounding in a log likelihood reaches the errors that are quoted
_MOST_GROUPS = 64


def _jeffreys_density(p: Array) -> Array:
    return -0.5 * (jnp.log(p) + jnp.log1p(-p))


def known(successes: np.ndarray, trials: np.ndarray, p: float) -> None:
    numpyro.sample("successes", dist.Binomial(trials, p), obs=successes)


def common(successes: np.ndarray, trials: np.ndarray, low: float = 0.0, high: float = 1.0) -> None:
    p = numpyro.sample("p", Improper(constraints.interval(low, high), _jeffreys_density))
    numpyro.sample("successes", dist.Binomial(trials, p), obs=successes)


def separate(successes: np.ndarray, trials: np.ndarray) -> None:
    prior = Improper(constraints.unit_interval, _jeffreys_density)
    p = numpyro.sample("p", prior.expand([len(trials)]))
    numpyro.sample("successes", dist.Binomial(trials, p), obs=successes)


def ordered(successes: np.ndarray, trials: np.ndarray, low: float, high: float) -> None:
    """The sites are weighted by the trials, so that neither group is the baseline."""
    mean = numpyro.sample("log_odds", Flat())
    difference = numpyro.sample("log_odds_ratio", Flat(low, high))
    logits = mean + difference * np.array([trials[1], -trials[0]]) / trials.sum()
    numpyro.deterministic("p", 1.0 / (1.0 + jnp.exp(-logits)))
    numpyro.sample("successes", dist.Binomial(trials, logits=logits), obs=successes)


def _counts(values: ArrayLike, subject: str) -> np.ndarray:
    single = not isinstance(values, list | tuple) and not getattr(values, "shape", ())
    numbers = columns.read_numbers([values] if single else values, subject)
    if numbers.isna().any():
        raise DataError(f"{subject} is missing in {name_rows(numbers.isna())}.")
    advice = "Pass counts, not proportions or percentages."
    faulty = numbers[(numbers < 0) | (numbers % 1 > 0)]
    columns.refuse(faulty, subject, "is negative or fractional", advice)
    if numbers.sum() > MOST_TRIALS:
        raise DataError(f"{subject} adds up to {numbers.sum():.3g}, beyond {MOST_TRIALS:.0e}.")
    return numbers.to_numpy(np.int64)


def _groups(successes: ArrayLike, trials: ArrayLike) -> dict[str, np.ndarray]:
    if isinstance(successes, pd.Series) and isinstance(trials, pd.Series):
        if set(successes.index) != set(trials.index):
            raise DataError("successes and trials are indexed by different groups.")
        if not successes.index.equals(trials.index):
            trials = trials[successes.index]
    k, n = _counts(successes, "successes"), _counts(trials, "trials")
    if not k.size or n.size not in (1, k.size):
        raise DataError(
            f"There are {k.size} counts of successes and {n.size} of trials. Give one of each for "
            "every group, or one number of trials for them all."
        )
    n = np.resize(n, k.size)
    if (k > n).any():
        raise DataError(
            f"There are more successes than trials in {name_rows(k > n)}. The arguments are the "
            "successes and then all the trials, not the failures."
        )
    if not n.all():
        raise DataError(f"There are no trials in {name_rows(n == 0)}. Leave that group out.")
    if k.size > _MOST_GROUPS or (k.size > 2 and n.max() == 1):
        raise DataError(
            f"Each of the {k.size} entries would be a group, but there may be at most "
            f"{_MOST_GROUPS} groups, and they need more than one trial each. If these are single "
            "outcomes, count them: proportions(sum(y), len(y))."
        )
    return {"successes": k, "trials": n}


def _models(groups: int, null: float, directional: bool) -> dict[str, Program]:
    if groups == 1 and directional:
        less, greater = bind(common, high=null), bind(common, low=null)
        return {"less": less, "equal": bind(known, p=null), "greater": greater}
    if groups == 1:
        return {"equal": bind(known, p=null), "different": bind(common)}
    if null != 0.5:
        raise ValueError("null is for one group. Several groups are tested against each other.")
    if not directional:
        return {"equal": bind(common), "different": bind(separate)}
    if groups > 2:
        raise ValueError(f"directional=True needs one group or two, but there are {groups}.")
    less = bind(ordered, use_jeffreys=True, low=-np.inf, high=0.0)
    greater = bind(ordered, use_jeffreys=True, low=0.0, high=np.inf)
    return {"less": less, "equal": bind(common), "greater": greater}


def _around(groups: int, null: tuple[float, float], directional: bool) -> dict[str, Program]:
    if directional or groups > 2:
        raise ValueError("An interval null is for one group or two, and excludes directional=True.")
    least = 0.0 if groups == 1 else -1.0
    parts = around(null, least, 1.0)
    inside = all(least <= end <= 1.0 or np.isinf(end) for end in null)
    wanted = f"a part of the range from {least:g} to 1"
    require(inside and "within" in parts and len(parts) > 1, "null", wanted, null)
    if groups == 1:
        return {name: bind(common, low=low, high=high) for name, (low, high) in parts.items()}
    return by_difference(bind(separate), [TrainedSite("p", (2,), None, False)], null, 1.0)


def proportions(
    successes: ArrayLike,
    trials: ArrayLike,
    *,
    null: float | tuple[float, float] = 0.5,
    directional: bool = False,
    **options: object,
) -> Comparison:
    """Is a proportion equal to `null`, or are the proportions of several groups equal?

    Each probability starts from Jeffreys' prior, and a training row is one trial.

    Args:
        successes: A count, or one for each group. A Series lends its index to label the groups.
        trials: The number of trials in each group, or in every group.
        null: The value against which one group is tested. Or an interval (low, high), for one
            group's probability or for the first of two less the second.
        directional: Split the alternative by whether the first proportion is less or greater than
            `null`, or than the second. It needs one group or two.
        **options: The keywords of `compare`.

    Returns:
        The `Comparison` of "equal" and "different", or of "less", "equal" and "greater"; for an
        interval, of "below", "within" and "above". Their draws have the probabilities as "p".

    Example:
        >>> import jaxintegral as ji
        >>> round(ji.proportions([300, 335], 1000).bayes_factor("equal", "different"))
        6
    """
    settings = Options.from_keywords(options, proportions)
    check_flag("directional", directional)
    ends = as_interval(null)
    require(ends or is_share(null), "null", "a probability strictly between 0 and 1", null)
    data = _groups(successes, trials)
    groups = data["trials"].size
    if ends:
        models = _around(groups, ends, directional)
    else:
        models = _models(groups, float(null), directional)  # type: ignore[arg-type]
    against = "interval ({:.12g}, {:.12g})".format(*ends) if ends else f"value {null:.12g}"
    result = run(models, [data], settings, Comparison)[0]
    result._unordered = "its rows are groups, whose trials were counted up"  # type: ignore[attr-defined]
    shares = [f"{k:,} of {n:,}" for k, n in zip(*data.values(), strict=True)]
    if groups == 1:
        result._subject = f"The proportion {shares[0]}, against the null {against}."
    else:
        result._subject = f"The proportions of {groups} groups: {'; '.join(shares[:6])}"
        result._subject += "; and more." if groups > 6 else "."
    if directional and groups == 2:
        result._subject += " 'less' says that the first is less than the second."
    if ends and groups == 2:
        result._subject += f" The first less the second is held against the null {against}."
    if isinstance(successes, pd.Series):
        result._labels = {"p": [str(label) for label in successes.index]}
    return result
