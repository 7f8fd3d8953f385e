"""What a traced program computes at generic values of its sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import biject_to

from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.batches import map_lanes
from jaxintegral._reading.trace import Latent
from jaxintegral._staging.compiling import interpreted
from jaxintegral._staging.staged import Piece, Staged

# Covariates in large units saturate a link unless the coefficients are small, and conversely.
_MAGNITUDES = np.repeat([1.0, 1e-2, 1e-5, 10.0, 1e3, 1e6], [8, 2, 2, 4, 4, 4])
ORDINARY, MIRRORED, SMALL = 0, 1, 10  # places among them
_LARGEST_LOGARITHM = 12.0
_INTERMEDIATES = 8  # arrays of the size of the data that a piece may hold at once


@dataclass(frozen=True)
class _Support:
    """A constraint as a key of the cache."""

    text: str
    constraint: Constraint = field(compare=False)


@interpreted(0)
def _transformed(support: _Support, free: Array) -> Array:
    return biject_to(support.constraint)(free)


def onto_support(constraint: Constraint, free: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Values of a site whose elements are tied, from the first coordinates of each point."""
    inner = biject_to(constraint).inverse_shape(shape)
    leading = free[..., : math.prod(inner)].reshape(*free.shape[:-1], *inner)
    return np.asarray(_transformed(_Support(repr(constraint), constraint), leading))


def sites_at(latents: Sequence[Latent], free: np.ndarray) -> list[np.ndarray]:
    """For each site, values inside its support, from (point, coordinate) on the whole line."""
    values, start = [], 0
    for latent in latents:
        block = free[:, start : start + latent.size]
        start += latent.size
        low, high = (np.broadcast_to(end, latent.shape).ravel() for end in latent.ends)
        whole_line = np.isinf(low) & np.isinf(high) & (latent.joint_support is None)
        block = np.where(whole_line, block, np.clip(block, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))
        if latent.joint_support is None:
            value = Axes.unbounded(low, high).declared(block)
        else:
            value = onto_support(latent.joint_support, block, latent.shape)
        values.append(np.asarray(value).reshape(len(free), *latent.shape))
    return values


def generic_sites(latents: Sequence[Latent]) -> list[np.ndarray]:
    """Points of many magnitudes and of both signs, the ordinary ones first."""
    generator, shape = np.random.default_rng(0), (_MAGNITUDES.size, sum(x.size for x in latents))
    signs = generator.choice([-1.0, 1.0], shape)
    signs[ORDINARY], signs[MIRRORED] = 1.0, -1.0
    return sites_at(latents, _MAGNITUDES[:, None] * signs * generator.uniform(0.2, 0.9, shape))


def at_points(piece: Piece, sites: list[np.ndarray], *shared: ArrayLike) -> list[np.ndarray]:
    """The outputs of a piece at each of many points; further inputs are the same for all."""
    count = np.zeros(len(sites[0]) if sites else 1)
    outputs = _at_points(piece.function, piece.constants, sites, shared, count)
    return [np.asarray(output) for output in outputs]


@interpreted(0)
def _at_points(
    function: Staged,
    constants: Sequence[Array],
    sites: list[Array],
    shared: Sequence[ArrayLike],
    count: Array,
) -> list[Array]:
    def at(point: list[Array], _: Array) -> list[Array]:
        return function(constants, *point, *shared)

    cost = max((constant.size for constant in constants), default=1)
    return map_lanes(at, _INTERMEDIATES * cost, sites, count)
