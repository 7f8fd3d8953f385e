"""Independent computations, and the ways in which results are held against them."""

import numpy as np
import pytest
from scipy import special, stats

FALSE_ALARM = 1e-4


def assert_matches(result, name, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    error = np.hypot(result.mcse[name], stats.sem(weights) / weights.mean())
    assert abs(result.log_evidence[name] - log_weights.max() - np.log(weights.mean())) < 4 * error


def log_marginal_of_normal(y):
    """Under the prior 1 / sigma, along the last axis."""
    n = y.shape[-1]
    constant = special.gammaln((n - 1) / 2) - np.log(2) - 0.5 * np.log(n)
    return constant - (n - 1) / 2 * np.log(np.pi * n * y.var(axis=-1))


def joined(x, z):
    return np.concatenate([np.tile(x, (len(z), 1)), z], axis=1)


def assert_factor(found, method, a, b, expected, own_error=1e-6):
    """A log Bayes factor is within four standard errors of its independent value."""
    assert not found.notes[method].startswith("undefined"), found
    errors = found.log_bayes_factor_mcse[method]
    allowed = 4 * np.hypot(errors[a] + errors[b], own_error)
    assert found.log_bayes_factor(a, b)[method] == pytest.approx(expected, abs=allowed), found


def log_linear(y, design, power=1.0):
    """The normal linear model's marginal under 1 / sigma, with the likelihood to a power.

    Both arrays may have a first axis of samples.
    """
    rows, width = design.shape[-2:]
    gram = np.swapaxes(design, -1, -2) @ design
    fit = design @ np.linalg.solve(gram, np.swapaxes(design, -1, -2) @ y[..., None])
    df, squares = power * rows - width, power * np.sum((y - fit[..., 0]) ** 2, axis=-1)
    volume = np.linalg.slogdet(power * gram)[1]
    return special.gammaln(df / 2) - df / 2 * np.log(np.pi * squares) - volume / 2 - np.log(2)


def ones(rows, width=1):
    return np.ones((rows, width))


def assert_evidence(result, name, expected, own_error=0.0):
    error = np.hypot(result.mcse[name], own_error)
    assert abs(result.log_evidence[name] - expected) < 4 * error + 1e-6, result
