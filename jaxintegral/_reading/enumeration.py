"""Sum a proper model's likelihood over its discrete latent sites.

Scalar sites are enumerated jointly. The sites of one plate are too, but for all its elements at
once, so each element's terms must read that element alone.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxintegral._errors import ModelError, listed
from jaxintegral._staging.staged import inputs_used

Values = dict[str, Array]
_MOST_COMBINATIONS = 4096
_ASSIGNMENTS = 3  # random ones, at which the elements are seen to be independent


@dataclass(frozen=True)
class Discrete:
    """A latent site with a few values."""

    values: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, law: dist.Distribution, shape: tuple[int, ...]) -> "Discrete":
        return cls(law.enumerate_support(expand=False).ravel(), shape)

    def at(self, places: Array | np.ndarray | int) -> Array:
        return jnp.broadcast_to(self.values[places], self.shape)


def _combinations(sites: Mapping[str, Discrete]) -> np.ndarray:
    counts = [site.values.size for site in sites.values()]
    return np.indices(counts).reshape(len(counts), math.prod(counts)).T


def _chosen(sites: Mapping[str, Discrete], places: Array | np.ndarray) -> Values:
    """The sites' places lie along the last axis."""
    return {name: site.at(places[..., k]) for k, (name, site) in enumerate(sites.items())}


def _onto(plate: tuple[int, ...], term: Array, refusal: ModelError) -> Array:
    """A site's terms, summed over the axes that the plate lacks."""
    padded = (1,) * (term.ndim - len(plate)) + plate
    if len(padded) > term.ndim or any(
        a not in (1, b) for a, b in zip(padded, term.shape, strict=True)
    ):
        raise refusal
    return term.sum(tuple(np.flatnonzero(np.equal(padded, 1)))).reshape(plate)


def not_independent(model: str, names: list[str]) -> ModelError:
    return ModelError(
        f"Model {model!r}: {listed(names)} cannot be summed out, since each term must read one "
        "element of one plate. Sum them out in the program, as `MixtureSameFamily` does."
    )


def log_summed(
    model: str, sites: Mapping[str, Discrete], terms_at: Callable[[Values], Values]
) -> tuple[Array, Array]:
    """The log likelihood, and whether the elements of the plate proved independent.

    `terms_at` gives the log densities of the observed and the discrete sites, by name.
    """
    plated = {name: site for name, site in sites.items() if math.prod(site.shape) > 1}
    scalars = {name: site for name, site in sites.items() if name not in plated}
    if (count := math.prod(site.values.size for site in sites.values())) > _MOST_COMBINATIONS:
        raise ModelError(
            f"Model {model!r}: its discrete sites take {count:,} values together, and the limit "
            f"is {_MOST_COMBINATIONS:,}. Sum some out in the program."
        )
    refusal, plates = not_independent(model, list(plated)), {x.shape for x in plated.values()}
    if len(plates) > 1:
        raise refusal
    plate, inner = plates.pop() if plates else (), _combinations(plated)
    first = {name: site.at(0) for name, site in sites.items()}

    def reads_the_plate(name: str) -> bool:
        def term(*values: Array) -> Array:
            return terms_at(first | dict(zip(plated, values, strict=True)))[name]

        return any(inputs_used(term, *(first[site] for site in plated)))

    local = [name for name in (terms_at(first) if plated else ()) if reads_the_plate(name)]

    def given(outer: Array | np.ndarray) -> tuple[Array, Array]:
        def by_element(places: Array | np.ndarray) -> tuple[Array, Array]:
            terms = terms_at(_chosen(scalars, outer) | _chosen(plated, places))
            rest = sum(jnp.sum(term) for name, term in terms.items() if name not in local)
            each = sum((_onto(plate, terms[name], refusal) for name in local), jnp.zeros(plate))
            return each, jnp.asarray(rest, float)

        table, rests = jax.vmap(by_element)(inner)
        mixed = np.random.default_rng(0).integers(len(inner), size=(_ASSIGNMENTS, *plate))
        actual, expected = (
            jax.vmap(by_element)(inner[mixed])[0],
            jnp.take_along_axis(table, mixed, 0),
        )
        independent = jnp.all(jnp.isclose(actual, expected, 1e-9, 1e-9, equal_nan=True))
        return rests[0] + jnp.sum(jax.nn.logsumexp(table, axis=0)), independent

    totals, independent = jax.vmap(given)(_combinations(scalars))
    return jax.nn.logsumexp(totals), jnp.all(independent)
