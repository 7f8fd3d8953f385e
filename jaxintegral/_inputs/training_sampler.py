"""The protocol for a user's own training sampler and training size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from jax import Array
from jax.typing import ArrayLike

from jaxintegral._errors import ModelError
from jaxintegral._inputs.checks import is_integer


@dataclass(frozen=True)
class TrainingSampler:
    """Your own sampler of a model's training posterior, your own training size, or both.

    Args:
        draw: A JAX function `draw(key, y, rows)` that returns `{site: value}`, one exact draw from
            the default posterior given the training responses `y`. `rows` gives the row of the
            data that each response stands on, to look up covariates; where the number of rows
            varies, -1 marks an absent one. By default the library derives the sampler.
        size: The number of rows in a training sample. Rows beyond those that the rank rule keeps
            are drawn uniformly from the distinct rows. By default the sample is minimal.

    Example:
        >>> import jax
        >>> def draw(key, y, rows):
        ...     return {"mu": y.mean() + jax.random.normal(key) / y.size**0.5}
        >>> TrainingSampler(draw, size=2).size
        2
    """

    draw: Callable[[Array, Array, Array], Mapping[str, ArrayLike]] | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        if self.draw is not None and not callable(self.draw):
            raise ModelError(f"TrainingSampler needs a function as draw, not {self.draw!r}.")
        if self.size is not None and not (is_integer(self.size) and self.size > 0):
            raise ModelError(f"TrainingSampler needs a positive integer size, not {self.size!r}.")
