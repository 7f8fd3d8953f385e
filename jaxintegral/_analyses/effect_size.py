"""A test of one quantity, whose printout also estimates it."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxintegral._analyses.estimates import interval
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Draws
from jaxintegral._results.report import Report

_DRAWS = 4000


class EffectSize(Comparison):
    """A `Comparison` with `estimates`."""

    _quantities: Callable[[Draws], Mapping[str, np.ndarray]]

    @property
    def _alternatives(self) -> list[str]:
        return [name for name in self.log_evidence.dropna().index if name != "zero"]

    @functools.cached_property
    def estimates(self) -> pd.DataFrame:
        """Posterior medians and 95% intervals over all models but "zero", found on first use."""
        parts = self._engine.averaged(_DRAWS, None, self._alternatives)[0]
        values = pd.concat([pd.DataFrame(self._quantities(draws)) for draws in parts.values()])
        rows = {name: [draws.median(), *interval(draws, 0.95)] for name, draws in values.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["median", "lower", "upper"])

    def _report(self) -> Report:
        verdict, models, *rest = super()._report().parts
        if not self._alternatives:
            return Report([verdict, models, *rest])
        sizes = (
            f"the {name} is {median:.3g} ({lower:.3g} to {upper:.3g})"
            for name, median, lower, upper in self.estimates.itertuples()
        )
        under = "Under " + " or ".join(map(repr, self._alternatives))
        given = f"{under if 'zero' in self.mcse else 'Over all models'}, {' and '.join(sizes)}"
        return Report([verdict, models, f"{given}, by posterior median and 95% interval.", *rest])
