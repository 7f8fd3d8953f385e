"""The progress bar, which runs from the start of a call to its end."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS, _TICK_SECONDS = 3.0, 0.5
_WITHOUT_TOTAL = "{desc} [{elapsed}]"


class Progress:
    """What a run is doing. Without a bar it shows nothing."""

    def __init__(self, bar: "tqdm | None" = None) -> None:
        self._bar, self._label = bar, ""

    def stage(self, label: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(label, refresh=False)
            self._bar.update(0)

    def announce(self, count: int, label: str = "prior draws") -> None:
        """More draws will follow. The first may have to wait for a compilation."""
        if self._bar is not None:
            self._label, self._bar.total = label, self._bar.total + count
            self.stage(label if self._bar.n else "compiling the chain")

    def advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.bar_format = None
            self._bar.set_description_str(self._label, refresh=False)
            self._bar.update(count)


_current: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def _ticking(bar: "tqdm") -> Iterator[None]:
    """Keep the clock moving while the calling thread waits for the compiler."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_TICK_SECONDS):
            bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()


def current_progress() -> Progress:
    return _current.get() or Progress()


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Progress]:
    """A new bar, or the one that an enclosing call has opened."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _current.get() or not (watched if wanted is None else wanted):
        yield current_progress()
        return
    from tqdm import tqdm

    bar = tqdm(
        total=0,
        desc="reading the models",
        unit_scale=True,
        miniters=0,
        delay=0 if wanted else _QUIET_SECONDS,
        leave=bool(wanted),
        bar_format=_WITHOUT_TOTAL,
    )
    token = _current.set(Progress(bar))
    try:
        with bar, _ticking(bar):
            yield current_progress()
    finally:
        _current.reset(token)
