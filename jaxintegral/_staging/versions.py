"""JAX promises nothing about its jaxprs, so a release newer than any tested may break them."""

import contextlib
import os
import traceback
from collections.abc import Iterator

import jax

from jaxintegral._errors import DataError, ModelError

NEWEST_TESTED = (0, 12, 2)


def _came_through_here(error: BaseException) -> bool:
    """Whether it passed through the code that handles jaxprs. Every error passes this file."""
    files = {frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__)}
    return os.path.dirname(__file__) in map(os.path.dirname, files - {__file__})


@contextlib.contextmanager
def explaining_a_new_jax() -> Iterator[None]:
    """Under an untested JAX, name it as the likely cause of a failure to read or run a program."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ if isinstance(error, ModelError | DataError) else error
        if jax.__version_info__[:3] <= NEWEST_TESTED or cause is None:
            raise
        if isinstance(cause, Warning | MemoryError | OSError):
            raise
        if isinstance(cause, ValueError) and not _came_through_here(cause):
            raise
        tested = ".".join(map(str, NEWEST_TESTED))
        raise (type(error) if cause is not error else ModelError)(
            f"A program could not be read or run ({type(error).__name__}: {error}). JAX "
            f"{jax.__version__} is newer than any that this release was tested with. If the "
            f"program runs in NumPyro, install 'jax<={tested}' or a newer jaxintegral."
        ) from cause
