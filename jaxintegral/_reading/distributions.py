"""What NumPyro's distribution objects and constraints mean, in the library's own terms."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.discrete import ZeroInflatedProbs

from jaxintegral._reading.priors import ImproperPrior
from jaxintegral._staging.staged import inputs_used

Message = dict[str, Any]  # what NumPyro's handlers pass along, and what a trace keeps of a site
Bound = float | np.ndarray | Array
Ends = tuple[Bound, Bound]  # the lower bound and the upper
TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


def unwrap(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution inside plates and `to_event`, which change no row's law."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def unmask(distribution: dist.Distribution) -> tuple[dist.Distribution, np.bool_ | Array]:
    """The distribution inside any masks, and which elements of a value they leave in."""
    law, shown = unwrap(distribution), np.True_
    while isinstance(law, dist.MaskedDistribution):
        # The mask is not public, but is all that can make a normal's log density zero.
        twin = copy.copy(law)
        twin.base_dist = dist.Normal().expand(law.shape()).to_event(law.event_dim)
        kept = twin.log_prob(jnp.zeros(law.shape())) != 0
        law, shown = unwrap(law.base_dist), shown & kept.reshape(kept.shape + (1,) * law.event_dim)
    return law, shown


def masks_all(masked: dist.Distribution) -> bool:
    """`.mask(False)` has no public flag, but alone gives a log density that ignores its value."""
    example = jax.ShapeDtypeStruct(masked.shape(), jnp.float64)
    return not any(inputs_used(masked.log_prob, example))


def under_a_full_mask(distribution: dist.Distribution) -> dist.Distribution | None:
    """The proper law that `.mask(False)` hides, in the shape of the whole."""
    masked = unwrap(distribution)
    if not isinstance(masked, dist.MaskedDistribution) or is_improper(masked.base_dist):
        return None
    if not masks_all(masked):
        return None
    shape, events = distribution.shape(), masked.base_dist.event_dim
    return masked.base_dist.expand(shape[: len(shape) - events]).to_event(
        distribution.event_dim - events
    )


def parts(distribution: dist.Distribution) -> Iterator[dist.Distribution]:
    """The distribution, and all from which it is built."""
    yield distribution
    for value in list(vars(distribution).values()):
        for part in value if isinstance(value, list | tuple) else [value]:
            if isinstance(part, dist.Distribution):
                yield from parts(part)


def is_improper(distribution: dist.Distribution) -> bool:
    """Whether the site is declared without a normalised density."""
    if isinstance(distribution, ImproperPrior | dist.ImproperUniform | dist.MaskedDistribution):
        return True
    inner = getattr(distribution, "base_dist", None)
    return inner is not None and is_improper(inner)


def base_support(support: constraints.Constraint) -> constraints.Constraint:
    """The constraint on one element, or on one vector where elements are tied together."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bounds(support: constraints.Constraint) -> Ends:
    """Bounds that every element obeys; they are the whole constraint if its event_dim is 0."""
    if isinstance(support, type(constraints.boolean) | type(constraints.simplex)):
        return 0.0, 1.0
    if isinstance(support, type(constraints.positive_ordered_vector)):
        return 0.0, np.inf
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def is_ordered(support: constraints.Constraint) -> bool:
    """Whether the constraint is a cone with full dimension, on which a box makes sense."""
    return isinstance(
        support, type(constraints.ordered_vector) | type(constraints.positive_ordered_vector)
    )


def is_truncated_normal(distribution: dist.Distribution) -> bool:
    return isinstance(distribution, TRUNCATED) and type(distribution.base_dist) is dist.Normal


def _components(part: dist.Distribution) -> Sequence[dist.Distribution]:
    return part.component_distributions if isinstance(part, dist.MixtureGeneral) else ()


def has_atoms(distribution: dist.Distribution) -> bool:
    """Whether some part of a distribution with a density gives single values a probability."""
    mixed = (c for part in parts(distribution) for c in _components(part))
    atoms = (dist.Delta, dist.HurdleProbs, ZeroInflatedProbs)
    return not distribution.support.is_discrete and (
        any(isinstance(part, atoms) for part in parts(distribution))
        or any(component.support.is_discrete for component in mixed)
    )


def free_elements(distribution: dist.Distribution) -> np.ndarray:
    """A mask of as many elements of one value as its density has dimensions."""
    support = base_support(distribution.support)
    shape = distribution.event_shape[len(distribution.event_shape) - support.event_dim :]
    try:
        free = math.prod(dist.biject_to(support).inverse_shape(shape)) if shape else 1
    except NotImplementedError:  # a sphere, or counts with a total
        free = math.prod(shape) - 1
    return (np.arange(math.prod(shape)) < free).reshape(shape)
