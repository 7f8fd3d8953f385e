"""What holds from the start of a comparison to its end."""

import contextlib
from collections.abc import Iterator

import jax

from jaxintegral._evidence.loop import counting_time
from jaxintegral._inputs.options import Options
from jaxintegral._numerics.blas import one_blas_thread
from jaxintegral._progress import Progress, progress_bar
from jaxintegral._staging.derivatives import explaining_a_missing_derivative
from jaxintegral._staging.settings import engine_settings
from jaxintegral._staging.versions import explaining_a_new_jax


def _on_a_chosen_device(options: Options) -> contextlib.AbstractContextManager[object]:
    """For the set-up. JAX compiles anew under another default, so the usual one is left unsaid."""
    usual = jax.local_devices()[0]
    own = (d for d in options.chosen_devices() if d.process_index == usual.process_index)
    first = next(own, usual)
    return contextlib.nullcontext() if first == usual else jax.default_device(first)


@contextlib.contextmanager
def comparing(options: Options) -> Iterator[Progress]:
    with (
        counting_time(),
        explaining_a_new_jax(),
        explaining_a_missing_derivative(),
        engine_settings(),
        one_blas_thread(),
        _on_a_chosen_device(options),
        progress_bar(options.progress) as progress,
    ):
        yield progress
