"""What stands behind a result that was loaded or unpickled: a snapshot, and no programs."""

import copy
from typing import NoReturn, cast

from jaxintegral._errors import AccuracyWarning, listed, warn
from jaxintegral._inputs.options import Options, Seed
from jaxintegral._results.engine import Draws, Engine, Kind, SiteLayout, SiteValues, unknown_model
from jaxintegral._results.snapshot import Kept, KeptModel, Snapshot, Value

RUN_AGAIN = "Run the comparison again; the attribute `options` holds its seed and other settings"


class NotSavedError(ValueError, AttributeError):
    """It is an AttributeError too, so that `hasattr` and `inspect` can look at a saved result."""


def needs_programs(subject: str) -> NotSavedError:
    return NotSavedError(
        f"{subject} needs the programs and the data, which a saved or pickled result does not "
        f"hold. {RUN_AGAIN}."
    )


def replay(kept: Kept[Value]) -> Value:
    """The value of a call that was kept, with the doubts or the refusal that it raised."""
    if kept.refusal is not None:
        raise ValueError(kept.refusal)
    for doubt in kept.doubts:
        warn(doubt, AccuracyWarning)
    return copy.deepcopy(cast(Value, kept.value))


class SavedEngine(Engine):
    """Hands out the draws that were kept."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self.most_draws = snapshot, snapshot.num_draws

    def __getattr__(self, name: str) -> Options:
        if name == "options":
            return Options(seed=cast(Seed, self._snapshot.options["seed"]))
        raise needs_programs("This")

    def _model(self, name: str) -> KeptModel:
        kept, names = self._snapshot.models, list(self._snapshot.table.index)
        if name not in names:
            raise unknown_model(name, names)
        if name not in kept:
            held = f"draws of {listed(list(kept), 10)} only" if kept else "no draws"
            raise NotSavedError(
                f"This saved result holds {held}, not of {name!r}. {RUN_AGAIN}. Then save it with "
                "a larger `top`."
            )
        return kept[name]

    def check_request(self, count: int, seed: Seed | None) -> None:
        if seed is not None:
            raise needs_programs("A fresh set of draws under another seed")
        if count > self.most_draws:
            raise NotSavedError(
                f"This saved result holds {self.most_draws:,} draws, not {count:,}. Pass "
                f"num_draws={self.most_draws}, or run the comparison again and save it with a "
                "larger `num_draws`."
            )

    def sites(self, name: str) -> dict[str, SiteLayout]:
        return self._model(name).sites

    def draws(self, kind: Kind, name: str, count: int, seed: Seed | None = None) -> Draws:
        model = self._model(name)
        self.check_request(count, seed)
        kept = model.prior if kind == "prior" else model.posterior
        return {site: values[:count] for site, values in replay(kept).items()}

    def log_density(self, kind: Kind, name: str, points: SiteValues, count: int) -> NoReturn:
        raise needs_programs("A density")
