"""Run a user's program without meeting other threads, or the caller's handlers and settings."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

# NumPyro's stack of handlers and its validation switch belong to the whole process.
_NUMPYRO = threading.RLock()


def alone() -> contextlib.AbstractContextManager[bool]:
    """Wait for other threads to finish running programs, and make them wait."""
    return _NUMPYRO


def validates() -> bool:
    """NumPyro has two ways to set the switch, and none to read it."""
    try:
        dist.Exponential(np.float64(-1.0))
    except ValueError:
        return True
    return False


@contextlib.contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Hold NumPyro for this thread, with its validation on or off."""
    with _NUMPYRO:
        before = validates()
        dist.Distribution.set_default_validate_args(enabled)
        try:
            yield
        finally:
            dist.Distribution.set_default_validate_args(before)


@contextlib.contextmanager
def isolated(validate: bool) -> Iterator[None]:
    """Also hide the sites from the caller's handlers. Invalid numbers are named later."""
    with validation(validate), handlers.block(), np.errstate(all="ignore"):
        yield
