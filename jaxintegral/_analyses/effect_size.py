"""A test of one quantity, whose printout also estimates it."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxintegral._draws.summaries import DEFAULT_PRIOR, ERRORS, Noise, summarise
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.report import Cells, with_interval

ESTIMATE_DRAWS = 20_000


class EffectSize(Comparison):
    """A `Comparison` with `estimates`."""

    # By name, posterior draws under the unrestricted model's default prior.
    _quantities: Callable[["EffectSize"], Mapping[str, np.ndarray]]
    _exact: Sequence[float] = ()  # the first one's median and interval, if they have a closed form

    @functools.cached_property
    def estimates(self) -> pd.DataFrame:
        """Posterior medians and 95% intervals under the unrestricted model's default prior.

        Default priors are made for estimation, and integral priors for testing. So these do not
        move with the null, and a mean's interval is that of least squares.
        """
        draws = pd.DataFrame(self._quantities(self))
        rows = summarise(draws.to_numpy(), Noise.of([draws.to_numpy()], [0.0]), 0.95, median=True)
        if self._exact:
            rows[0] = *self._exact, 0.0, 0.0, 0.0
        columns = pd.Index(["median", "lower", "upper", *ERRORS], name=DEFAULT_PRIOR)
        return pd.DataFrame(rows, draws.columns, columns)

    def _paragraphs(self) -> list[str | Cells]:
        verdict, models, *rest = super()._paragraphs()
        sizes = (
            f"the {name} is {with_interval(*figures[:3])}"
            for name, *figures in self.estimates.itertuples()
        )
        given = f"Under the unrestricted model's default prior, {' and '.join(sizes)}"
        return [verdict, models, f"{given}, by posterior median and 95% interval.", *rest]
