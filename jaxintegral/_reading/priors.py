"""Improper priors, as NumPyro distributions."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxintegral._errors import ModelError

_OptionalBound = float | Sequence[float] | np.ndarray | Array | None


def _interval(name: str, low: _OptionalBound, high: _OptionalBound) -> constraints.Constraint:
    """The constraint for two optional bounds; an infinite bound is the same as none."""
    low, high = (np.asarray(b, float) if isinstance(b, list | tuple) else b for b in (low, high))
    if low is None and high is None:
        return constraints.real
    if not any(isinstance(bound, jax.core.Tracer) for bound in (low, high)):
        lowest, highest = -np.inf if low is None else low, np.inf if high is None else high
        if not np.all(np.less(lowest, highest)):
            raise ModelError(f"{name} needs low < high, but got low={low} and high={high}.")
        low = None if np.all(np.isneginf(lowest)) else low
        high = None if np.all(np.isposinf(highest)) else high
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


class ImproperPrior(Distribution):
    """A density that is known only up to a constant, and so cannot be sampled."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    pytree_data_fields = ("_support",)

    def __init__(
        self,
        support: constraints.Constraint,
        batch_shape: tuple[int, ...] = (),
        event_shape: tuple[int, ...] = (),
    ) -> None:
        self._support = support
        bounds = [getattr(support, side, 0.0) for side in ("lower_bound", "upper_bound")]
        shape = np.broadcast_shapes(batch_shape, *map(np.shape, bounds))
        super().__init__(batch_shape=shape, event_shape=event_shape)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        # NumPyro's initialisation strategies rely on this very exception.
        raise NotImplementedError(
            f"{type(self).__name__} is an improper prior and cannot be sampled. "
            "Use Comparison.prior for draws from the integral prior."
        )

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        leading_shape = np.shape(value)[: np.ndim(value) - len(self.event_shape)]
        shape = np.broadcast_shapes(leading_shape, self.batch_shape)
        return jnp.broadcast_to(self._log_density(value), shape)

    def _log_density(self, value: Array) -> ArrayLike:
        raise NotImplementedError


class Flat(ImproperPrior):
    """The constant density, the default prior for a location or a coefficient.

    Args:
        low: Lower bound, if any.
        high: Upper bound, if any.

    Example:
        >>> float(Flat(low=0.0).log_prob(3.0))
        0.0
    """

    def __init__(self, low: _OptionalBound = None, high: _OptionalBound = None) -> None:
        super().__init__(_interval("Flat", low, high))

    def _log_density(self, value: Array) -> ArrayLike:
        return 0.0


class LogFlat(ImproperPrior):
    """The density 1/x on the positive numbers, the default prior for a scale or a rate.

    Args:
        low: Lower bound, zero by default.
        high: Upper bound, if any.

    Example:
        >>> round(float(LogFlat().log_prob(2.0)), 3)
        -0.693
    """

    def __init__(self, low: _OptionalBound = None, high: _OptionalBound = None) -> None:
        low = 0.0 if low is None else low
        if not isinstance(low, jax.core.Tracer) and np.any(np.less(low, 0)):
            raise ModelError(f"LogFlat lives on the positive numbers, but got low={low}.")
        super().__init__(_interval("LogFlat", low, high))

    def _log_density(self, value: Array) -> ArrayLike:
        return -jnp.log(value)


class Improper(ImproperPrior):
    """Any other default prior, given by its support and its log density.

    Args:
        support: A NumPyro constraint.
        log_density: A JAX function of the value; additive constants do not matter.
        event_shape: The shape of one value, for a support of vectors such as
            `constraints.ordered_vector`.

    Example:
        >>> prior = Improper(constraints.positive, lambda rate: -0.5 * jnp.log(rate))
        >>> round(float(prior.log_prob(4.0)), 3)
        -0.693
    """

    pytree_aux_fields = ("log_density",)

    def __init__(
        self,
        support: constraints.Constraint,
        log_density: Callable[[Array], ArrayLike],
        *,
        event_shape: tuple[int, ...] = (),
    ) -> None:
        if not isinstance(support, constraints.Constraint):
            raise ModelError(
                "Improper needs a NumPyro constraint as its support, such as "
                f"constraints.positive, but got {support!r}."
            )
        if not callable(log_density):
            raise ModelError(f"Improper needs a function as log_density, not {log_density!r}.")
        if len(event_shape) < support.event_dim:
            raise ModelError(f"The support {support} holds vectors: pass event_shape=(length,).")
        if len(event_shape) > support.event_dim:
            support = constraints.independent(support, len(event_shape) - support.event_dim)
        self.log_density = log_density
        super().__init__(support, event_shape=tuple(event_shape))

    def _log_density(self, value: Array) -> ArrayLike:
        density = self.log_density(value)
        if self.event_shape and jnp.shape(density) == jnp.shape(value):
            return jnp.sum(density, axis=tuple(range(-len(self.event_shape), 0)))
        return density
