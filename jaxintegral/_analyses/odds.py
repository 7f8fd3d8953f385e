"""The Bayes factor of one set of models against another, which stays finite however large."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

_MOST_UNSUPPORTED = 0.2  # of a set's probability


class Odds(NamedTuple):
    """Logarithms, of the first set against the second."""

    prior: float
    posterior: float
    error: float
    supported: bool = True


def odds_from_table(table: pd.DataFrame, first: np.ndarray, second: np.ndarray) -> Odds:
    """For two masks over the rows of a result's table."""
    priors, posteriors, variance, supported = [], [], 0.0, True
    with np.errstate(divide="ignore", invalid="ignore"):
        for models in (table[first], table[second]):
            log_priors = np.log(models["prior_probability"].to_numpy())
            log_joint = models["log_evidence"].to_numpy() + log_priors
            priors.append(special.logsumexp(log_priors))
            posteriors.append(special.logsumexp(log_joint))
            shares = np.exp(log_joint - posteriors[-1])
            variance += np.sum(np.where(shares > 0, shares * models["mcse"], 0.0) ** 2)
            supported &= bool(shares @ ~models["supported"].to_numpy() < _MOST_UNSUPPORTED)
        return Odds(priors[0] - priors[1], posteriors[0] - posteriors[1], variance**0.5, supported)


def odds_table(rows: Sequence[Odds], index: pd.Index) -> pd.DataFrame:
    """The probabilities are those of the first set, given that one of the two holds."""
    prior, posterior, errors, _ = np.reshape(rows, (-1, len(Odds._fields))).T
    columns = {
        "prior": special.expit(prior),
        "posterior": special.expit(posterior),
        "log_bayes_factor": posterior - prior,
        "mcse": errors,
    }
    return pd.DataFrame(columns, index)
