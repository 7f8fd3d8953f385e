"""Methods that train the default priors on the real data: a fraction of it, or subsets of rows."""

import numpy as np
from scipy import special

from jaxintegral._errors import counted, listed
from jaxintegral._rivals.column import GROUPS, Column, Undefined
from jaxintegral._rivals.marginals import Marginals
from jaxintegral._rivals.subsets import Subsets


def _wholes(models: list[Marginals]) -> tuple[np.ndarray, np.ndarray]:
    values, errors = np.array([model.whole for model in models]).T
    return values, errors


def ordinary(models: list[Marginals]) -> Column:
    """What every method comes to when no prior needs training."""
    return Column(*_wholes(models), "every model is proper, so these are ordinary Bayes factors")


def check_rows(models: list[Marginals]) -> None:
    if whole := [model.name for model in models if not model.model.has_rows or model.model.tied]:
        raise Undefined(
            f"the likelihood of {listed(whole)} is not read as independent rows of one number "
            "each, so it has no number of observations"
        )


def fractional(models: list[Marginals], fraction: float | None) -> Column:
    """Each marginal over the marginal of a fraction of the likelihood."""
    rows, size = models[0].observations.count, max(model.size for model in models)
    if fraction is None and not size:
        return ordinary(models)
    check_rows(models)
    power = size / rows if fraction is None else fraction
    if power >= 1:
        raise Undefined(f"training takes {counted(size, 'row')}, which leaves none to compare with")
    if power * rows < size - 1e-9:
        raise Undefined(
            f"the fraction {power:g} of {rows} rows is less than a minimal training sample, "
            f"which has {counted(size, 'row')}"
        )
    values, errors = np.array([model.tempered(power) for model in models]).T
    label = f"b = {size}/{rows}" if fraction is None else f"b = {power:g}"
    if improper := [m.name for m, v in zip(models, values, strict=True) if not np.isfinite(v)]:
        raise Undefined(
            f"with {label}, the posterior of {listed(improper)} is improper or has no mode; pass "
            "a larger fraction"
        )
    whole, whole_errors = _wholes(models)
    return Column(whole - values, np.hypot(errors, whole_errors), label)


def _by_integral(subsets: Subsets, terms: np.ndarray) -> np.ndarray:
    """Terms summed over the subsets that share an integral, and so share its error."""
    return np.column_stack([np.bincount(subsets.integrals, column) for column in terms.T])


def intrinsic_factor(
    models: list[Marginals], subsets: Subsets, reference: int, median: bool
) -> Column:
    """Each marginal over the mean or median of its Bayes factors on the subsets."""
    ratios = subsets.values - subsets.values[:, [reference]]
    noise = np.hypot(subsets.errors, subsets.errors[:, [reference]])
    noise[:, reference] = 0.0
    count, doubts = len(ratios), list(subsets.doubts)
    groups = np.array_split(np.arange(count), min(GROUPS, count))
    if median:
        average = np.median(ratios, axis=0)
        # Any subset within its error of the median may be the one that sets it.
        near = np.abs(ratios - average) <= np.abs(ratios - average).min(axis=0) + 2.0 * noise
        weights = _by_integral(subsets, near / near.sum(axis=0))
        variances = np.sum(near * noise**2, axis=0) / near.sum(axis=0)
        integration_errors = np.sqrt(variances * np.linalg.norm(weights, axis=0))
        parts = np.stack([np.median(ratios[group], axis=0) for group in groups])
    else:
        average = special.logsumexp(ratios, axis=0) - np.log(count)
        shares = np.exp(ratios - average)
        integration_errors = np.linalg.norm(_by_integral(subsets, shares * noise), axis=0) / count
        parts = np.stack([shares[group].mean(axis=0) for group in groups])
        effective = count**2 / np.sum(shares**2, axis=0)
        uneven = [m.name for m, ess in zip(models, effective, strict=True) if ess < 100]
        if uneven and not subsets.complete:
            doubts.append(
                f"a few subsets dominate the mean for {listed(uneven)}; raise num_samples"
            )
    shared = None
    if not subsets.complete:
        shared = (parts - parts.mean(axis=0)) / np.sqrt(max(len(parts) * (len(parts) - 1), 1))
    whole, errors = _wholes(models)
    note = f"reference {models[reference].name!r}; {subsets.note}"
    return Column(whole - average, np.hypot(errors, integration_errors), note, doubts, shared)
