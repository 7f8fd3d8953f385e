"""The result of a comparison among the subsets of a formula's terms."""

import numpy as np
import pandas as pd

from jaxintegral._analyses.allocation import event_errors
from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.formulas import Subset
from jaxintegral._comparison import Comparison


class Selection(Comparison):
    """A `Comparison` that also speaks of terms."""

    def describe_terms(
        self, terms: list[str], subsets: list[Subset], holds: np.ndarray, coding: Coding
    ) -> None:
        self._subsets, self._coding = subsets, coding
        p, index = self.probabilities.to_numpy(), pd.Index(terms, name="term")
        self.inclusion = pd.Series(p @ holds, index, name="inclusion")
        self.inclusion_mcse = pd.Series(event_errors(p, self.mcse.to_numpy(), holds), index)
