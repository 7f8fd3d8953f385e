"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None,
    exact: bool,
) -> Iterator[tuple[Callable[[int], Any], Callable[[int], Any]]]:
    """Two functions: one announces more draws, and one reports draws that are done."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield (lambda _: None), (lambda _: None)
        return
    from tqdm import tqdm

    label = "prior draws" if exact else "prior draws by NUTS (a larger tol is faster)"
    delay = 0 if wanted else 5
    with tqdm(total=0, desc=label, unit_scale=True, delay=delay, leave=bool(wanted)) as bar:
        yield (lambda count: setattr(bar, "total", bar.total + count)), bar.update
