"""A program that runs may still hold an operation that JAX cannot differentiate."""

import contextlib
import re
from collections.abc import Iterator

from jaxintegral._errors import ModelError

_LACKS_A_RULE = re.compile(r"JVP not implemented|ifferentiation (rule for|does not work)")


@contextlib.contextmanager
def explaining_a_missing_derivative() -> Iterator[None]:
    try:
        yield
    except (NotImplementedError, ValueError) as error:
        if not _LACKS_A_RULE.search(str(error)):
            raise
        raise ModelError(
            "A program passes a parameter through an operation that JAX cannot differentiate "
            f"({str(error).splitlines()[0]}). Spell it with `jnp.where`, `.at[].set` or `scan`, "
            "as NumPyro's own NUTS requires."
        ) from error
