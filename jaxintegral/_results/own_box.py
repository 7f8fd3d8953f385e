"""The doubt about a verdict that rests on the best model's own box."""

import numpy as np
import pandas as pd

from jaxintegral._evidence.loop import Doubt
from jaxintegral._results.report import as_factor

LARGE_GAIN, _SAFE_FACTOR = np.log(20.0), np.log(30.0)


def own_box_doubts(table: pd.DataFrame, gains: pd.Series) -> list[Doubt]:
    """From the table of a comparison, and each model's own-box gain."""
    ranked = table.dropna(subset="probability").sort_values(
        ["probability", "log_evidence"], ascending=False, kind="stable"
    )
    if len(ranked) < 2:
        return []
    best, second = ranked.index[:2]
    log_factor = ranked["log_evidence"].iloc[0] - ranked["log_evidence"].iloc[1]
    gain = gains.iloc[table.index.get_loc(best)]
    if not (gain > LARGE_GAIN and log_factor - gain < _SAFE_FACTOR):
        return []
    doubt = (
        f"its Bayes factor of {as_factor(log_factor)} against {second!r} rests on its own box, "
        "which lies around the data. Without the training samples of its own copy the factor is "
        f"{as_factor(log_factor - gain)}. Report both, or leave that copy out with "
        f"copies=[{second!r}]"
    )
    return [(best, doubt)]
