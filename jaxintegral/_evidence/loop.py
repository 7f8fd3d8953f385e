"""The one loop that draws in rounds, until a goal is met or the time is up."""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from jaxintegral._errors import warn
from jaxintegral._inputs.options import Options
from jaxintegral._progress import progress_bar

Doubt = tuple[str | None, str]  # a model's name, or None for all, and the reason
LONG_RUN = 60.0  # seconds
_FEWEST_IN_A_CUT_ROUND = 64

_started: contextvars.ContextVar[float | None] = contextvars.ContextVar("started", default=None)


class Drawing(Protocol):
    """An estimator with its goal. Counts of draws are by model."""

    @property
    def label(self) -> str:
        """What the progress bar calls the draws."""

    @property
    def has_estimates(self) -> bool:
        """Whether it could stop now."""

    def lacking(self) -> np.ndarray:
        """The draws of the next round; none once the goal is met or the budget is spent."""

    def draw(self, counts: np.ndarray, advance: Callable[[int], None]) -> float:
        """Take these draws, or fewer than it asked for. Return the seconds, without compiling."""

    def outlook(self) -> tuple[float, str]:
        """About how many more draws it will want in all, and a phrase for what costs the most."""


@contextlib.contextmanager
def counting_time() -> Iterator[None]:
    """`time_limit` counts from here, so that it covers the set-up too."""
    token = _started.set(time.monotonic())
    try:
        yield
    finally:
        _started.reset(token)


def time_left(time_limit: float | None) -> bool:
    return time.monotonic() < (_started.get() or np.inf) + (time_limit or np.inf)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{10 * round(seconds / 10)} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"


def _forecast(drawing: Drawing, seconds_for_each: float, elapsed: float) -> bool:
    """Warn if the run will be long, and say whether it will."""
    draws, cause = drawing.outlook()
    if elapsed + (left := draws * seconds_for_each) <= LONG_RUN or left < LONG_RUN / 6:
        return False
    warn(
        f"This comparison will take about {_duration(left)} more, mostly for {cause}. A tol that "
        "is twice as large needs a quarter of the draws; time_limit=seconds stops it sooner."
    )
    return True


def draw_in_rounds(drawing: Drawing, options: Options) -> bool:
    """Draw until the goal is met. Return whether `time_limit` stopped it short of that."""
    started = _started.get() or time.monotonic()
    limit = options.time_limit or np.inf
    seconds_for_each, foretold = 0.0, limit <= LONG_RUN
    with progress_bar(options.progress) as progress:
        while (counts := drawing.lacking()).any():
            elapsed = time.monotonic() - started
            if drawing.has_estimates and elapsed >= limit:
                return True
            if seconds_for_each:
                foretold = foretold or _forecast(drawing, seconds_for_each, elapsed)
                share = (limit - elapsed) / (seconds_for_each * counts.sum())
                affordable = np.maximum(min(share, 1.0) * counts, _FEWEST_IN_A_CUT_ROUND)
                counts = np.minimum(counts, affordable.astype(int))
            progress.announce(int(counts.sum()), drawing.label)
            seconds_for_each = drawing.draw(counts, progress.advance) / counts.sum()
    return False


def out_of_time(options: Options) -> Doubt:
    wanted = "num_draws" if options.num_draws else "tol"
    return (
        None,
        f"drawing stopped at time_limit={options.time_limit:g}, short of {wanted}. The errors "
        "that are shown are those reached; raise time_limit for smaller ones",
    )
