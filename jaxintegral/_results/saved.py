"""A result that was loaded or unpickled: it answers from a snapshot, without its programs."""

import copy
import functools
import os
from dataclasses import replace
from typing import Any, NoReturn

import pandas as pd

from jaxintegral._errors import AccuracyWarning, listed, warn
from jaxintegral._inputs.checks import check_count
from jaxintegral._inputs.options import Options
from jaxintegral._results import container
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Draws, Engine, Kind, SiteLayout, unknown_model
from jaxintegral._results.report import Report
from jaxintegral._results.snapshot import Kept, KeptModel, Snapshot

_NEGLIGIBLE_PROBABILITY = 0.001
_RUN_AGAIN = "Run the comparison again; the attribute `options` holds its seed and other settings"


class NotSavedError(ValueError, AttributeError):
    """It is an AttributeError too, so that `hasattr` and `inspect` can look at a saved result."""


def _needs_programs(subject: str) -> NotSavedError:
    return NotSavedError(
        f"{subject} needs the programs and the data, which a saved or pickled result does not "
        f"hold. {_RUN_AGAIN}."
    )


def _replay(kept: Kept) -> Any:
    if kept.refusal is not None:
        raise ValueError(kept.refusal)
    for doubt in kept.doubts:
        warn(doubt, AccuracyWarning)
    return copy.deepcopy(kept.value)


class SavedEngine(Engine):
    """Hands out the draws that were kept."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self.most_draws = snapshot, snapshot.num_draws

    def __getattr__(self, name: str) -> Any:
        if name == "options":
            return Options(seed=self._snapshot.options["seed"])
        raise _needs_programs("This")

    def _model(self, name: str) -> KeptModel:
        kept, names = self._snapshot.models, list(self._snapshot.table.index)
        if name not in names:
            raise unknown_model(name, names)
        if name not in kept:
            held = f"draws of {listed(list(kept), 10)} only" if kept else "no draws"
            raise NotSavedError(
                f"This saved result holds {held}, not of {name!r}. {_RUN_AGAIN}. Then save it with "
                "a larger `top`."
            )
        return kept[name]

    def check_request(self, count: int, seed: Any) -> None:
        if seed is not None:
            raise _needs_programs("A fresh set of draws under another seed")
        if count > self.most_draws:
            raise NotSavedError(
                f"This saved result holds {self.most_draws:,} draws, not {count:,}. Pass "
                f"num_draws={self.most_draws}, or run the comparison again and save it with a "
                "larger `num_draws`."
            )

    def sites(self, name: str) -> dict[str, SiteLayout]:
        return self._model(name).sites

    def draws(self, kind: Kind, name: str, count: int, seed: Any = None) -> Draws:
        kept = getattr(self._model(name), kind)
        self.check_request(count, seed)
        return {site: values[:count] for site, values in _replay(kept).items()}


class SavedComparison(Comparison):
    """A `Comparison` of any kind, as `load` or a pickle gives it back.

    Attributes:
        options: The keywords of `compare` that it ran with.
        versions: Of Python and of the libraries that computed it.
    """

    _engine: SavedEngine

    def __init__(self, snapshot: Snapshot) -> None:
        self._kept, self._engine, self._table = snapshot, SavedEngine(snapshot), snapshot.table
        self._labels = {}  # the sites that were kept have theirs already
        vars(self).update(snapshot.attributes)
        self.options, self.versions = snapshot.options, snapshot.versions

    def __getattr__(self, name: str) -> Any:
        """The members that only some kinds of result have."""
        if not name.startswith("_"):
            if name in self._kept.computed:
                return _replay(self._kept.computed[name])
            if name in self._kept.draw_tables:
                return functools.partial(self._draw_table, name)
            if name in self._kept.withheld:
                raise _needs_programs(f"`{name}`")
        raise AttributeError(f"This result has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._kept.computed, *self._kept.draw_tables]

    def _draw_table(self, name: str, num_draws: int = 4000, *, seed: Any = None) -> pd.DataFrame:
        self._engine.check_request(check_count("num_draws", num_draws), seed)
        return _replay(self._kept.draw_tables[name])[:num_draws]

    def _density(self, *_: Any, **__: Any) -> NoReturn:
        raise _needs_programs("A density")

    def _mixing_probabilities(self) -> pd.Series:
        every = super()._mixing_probabilities()
        kept = every[every.index.isin(list(self._kept.models))]
        if kept.sum() < 1.0 - _NEGLIGIBLE_PROBABILITY:
            raise NotSavedError(
                f"The models whose draws were saved have the probability {kept.sum():.3f}, which "
                f"is too little for an average. {_RUN_AGAIN}. Then save it with a larger `top`."
            )
        return kept

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor in favour of `a`, with a warning if either had too few draws."""
        noisy = [name for name in self._unsupported([a, b]) if pd.notna(self.log_evidence[name])]
        # Only a result that marks such models leaves them out of its general warning.
        if noisy and a != b and "supported" in self._kept.summary:
            warn(
                f"Do not trust this Bayes factor: the evidence of {listed(noisy)} rests on too few "
                "effective draws. Run the comparison again, and pass num_draws.",
                AccuracyWarning,
            )
        return super().log_bayes_factor(a, b)

    def summary(self) -> pd.DataFrame:
        """The table, best model first. Bayes factors are against the best model."""
        return self._kept.summary.copy()

    def _report(self) -> Report:
        return Report(self._kept.report)

    def _snapshot(self, top: int, num_draws: int) -> Snapshot:
        """Everything that it holds, since it can neither add draws nor get lost ones back."""
        return replace(self._kept, attributes={k: vars(self)[k] for k in self._kept.attributes})


def _checked(content: dict[str, Any]) -> SavedComparison:
    result = SavedComparison(Snapshot.from_content(content))
    repr(result)  # a malformed report should fail while the file is being read
    return result


def load(path: str | os.PathLike[str]) -> Comparison:
    """Read a result that `Comparison.save` wrote. No code in the file is ever run.

    Args:
        path: The file.

    Returns:
        A `Comparison` that prints the same, and gives the same numbers and the draws that were
        kept. It has the further attributes `options` and `versions`.

    Raises:
        DataError: The file is damaged, is not a saved result, or is from a newer release.

    Example:
        >>> import jaxintegral as ji
        >>> ji.ttest(ji.datasets.normal_sample()).save("ttest.zip")
        >>> ji.load("ttest.zip").options["alpha"]
        0.05
    """
    return container.read(path, _checked)
