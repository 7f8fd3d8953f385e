"""A test of one quantity, whose printout also estimates it."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxintegral._draws.summaries import ERRORS, Noise, summarise
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Draws
from jaxintegral._results.report import Cells, with_interval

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
        by_model = self._engine.averaged(_DRAWS, None, self._alternatives)
        parts = [pd.DataFrame(self._quantities(draws)) for draws in by_model.values()]
        noise = Noise.of([part.to_numpy() for part in parts], self.mcse[list(by_model)])
        rows = summarise(np.concatenate(parts), noise, 0.95, median=True)
        return pd.DataFrame(rows, parts[0].columns, ["median", "lower", "upper", *ERRORS])

    def _paragraphs(self) -> list[str | Cells]:
        verdict, models, *rest = super()._paragraphs()
        if not self._alternatives:
            return [verdict, models, *rest]
        sizes = (
            f"the {name} is {with_interval(*figures[:3])}"
            for name, *figures in self.estimates.itertuples()
        )
        under = "Under " + " or ".join(map(repr, self._alternatives))
        given = f"{under if 'zero' in self.mcse else 'Over all models'}, {' and '.join(sizes)}"
        return [verdict, models, f"{given}, by posterior median and 95% interval.", *rest]
