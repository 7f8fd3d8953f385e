"""The settings of JAX under which the package computes, whatever the user has chosen."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """Float64, and NumPy's rules of promotion. They hold in this thread, and only meanwhile."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
