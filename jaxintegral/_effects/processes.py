"""Effects of which a row may use any number, as a Gaussian process and a chain of states are."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._effects.blocks import Blocks, Process
from jaxintegral._effects.loadings import (
    Effects,
    TangledError,
    changes,
    check_is_linear,
    find_loadings,
    refusal,
    terms_of,
)
from jaxintegral._effects.response import Response, differ
from jaxintegral._reading.rows import RowClasses, classes_of
from jaxintegral._reading.trace import Trace

MOST_LOADINGS = 40_000  # distinct rows times elements, which every step of the chain computes
_FAR_POINTS, _FAR = 16, 14.0


@dataclass(frozen=True, kw_only=True)
class ProcessEffects(Effects):
    """Every element is a term. The factors are the whole matrix of loadings, row after row."""

    sources: RowClasses  # the rows that share a row of that matrix
    row_groups: np.ndarray

    @property
    def classes(self) -> RowClasses:
        return self.sources

    @property
    def groups(self) -> np.ndarray:
        return self.row_groups

    @property
    def factor_count(self) -> int:
        return self.sources.first.size * self.elements.shape[1]

    def loadings(self, factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        shape = len(factors), self.sources.first.size, self.elements.shape[1]
        return factors.reshape(shape)[:, self.sources.of(rows)]

    def blocks(self, rows: np.ndarray, keys: np.ndarray, units: np.ndarray) -> list[Blocks]:
        weights = 1.0 / units.reshape(1, 1, -1, 1)
        places = np.arange(rows.size)[None]
        return [Process(places, self.elements[:1], weights, self.sources.of(rows))]

    def factors(self, sites: Mapping[str, Array]) -> Array:
        values = self.rest | {name: sites[name] for name in self.governing}
        zeros = {name: jnp.zeros(shape) for name, shape in self.shapes.items()}

        def predictor(standard: dict[str, Array]) -> Array:
            piece = self.parameters
            parameters = piece.function(piece.constants, *(values | standard).values())
            return jnp.broadcast_to(parameters[self.predictor], len(self.elements))

        slopes = jax.jacfwd(lambda standard: predictor(standard)[self.sources.first])(zeros)
        matrix = jnp.hstack([slopes[name].reshape(len(slopes[name]), -1) for name in zeros])
        at_zero = predictor(zeros)[self.sources.first, None]
        return self.link.predictor_slope(at_zero, matrix).ravel()


def _matrix(response: Response, point: np.ndarray, name: str) -> np.ndarray:
    """The loadings of one site, as (row, element)."""
    span = response.spans[name]
    directions = np.eye(span.stop - span.start, response.size, span.start)
    return response(point, directions)[0].T


def _alike(matrix: np.ndarray) -> RowClasses:
    """The rows that are multiples of one another, and so read one value of a process."""
    largest = np.take_along_axis(matrix, np.abs(matrix).argmax(axis=1)[:, None], axis=1)
    return classes_of(matrix / np.where(largest == 0, 1.0, largest))


def _is_tangled(response: Response, effects: Effects) -> bool:
    """Whether the terms that were found hide a process.

    A short one can be cut into single elements. And where its length is far below the distances
    between its points, it passes for independent effects.
    """
    generator, start = np.random.default_rng(8), 0
    others = [name for name in response.read if name not in effects.shapes]
    usual = response.generic(effects.governing, generator)
    far = np.stack([response.moved_in(usual, others, generator, _FAR) for _ in range(_FAR_POINTS)])
    for name, shape in effects.shapes.items():
        size = math.prod(shape)
        sliced = sum(term.site == name and term.chosen.sum() == 1 for term in effects.terms) > 1
        if sliced and _alike(_matrix(response, usual, name)).first.size <= size + 1:
            return True
        reached = response(far, response.direction(name, np.arange(size) == 0))[0]
        if np.any((np.abs(reached) > 0) & ~np.any(effects.elements == start, axis=1)):
            return True
        start += size
    return False


def _groups(response: Response, point: np.ndarray, name: str, matrix: np.ndarray) -> np.ndarray:
    """As (row, term): a site's ordinary groups if it has any, or else the values of its process."""
    try:
        terms, elements = terms_of(response, point, {name: matrix.shape[1:]})
        if len(terms) == 1:
            return elements
    except TangledError:
        pass
    return _alike(matrix).of(np.arange(len(matrix)))[:, None]


def _as_processes(trace: Trace, response: Response, names: Collection[str]) -> ProcessEffects:
    generator = np.random.default_rng(6)
    shapes = {x.name: x.shape for x in trace.latents if x.name in names}
    # A length may be idle at any point that is tried, so every proper site counts.
    along = np.sum([response.direction(name, np.ones(s)) for name, s in shapes.items()], axis=0)
    improper = {x.name for x in trace.latents if x.improper}
    idle = {name for name in improper if not differ(*changes(response, along, [name])[0])}
    governing = [name for name in response.read if name not in (*shapes, *idle)]
    count = sum(map(math.prod, shapes.values()))
    too_many = refusal(
        trace,
        f"its effects form a process, for which {count:,} elements are too many: the limit on "
        f"them times the distinct rows is {MOST_LOADINGS:,}. Under normal rows, add the process's "
        "covariance to that of a `MultivariateNormal` response instead",
    )
    if count**2 > 16 * MOST_LOADINGS:
        raise too_many
    points = [response.generic(governing, generator) for _ in range(2)]
    earlier, by_site = ({name: _matrix(response, x, name) for name in shapes} for x in points)
    matrix = np.hstack(list(by_site.values()))
    elements = np.broadcast_to(np.arange(count), matrix.shape)
    check_is_linear(trace, response, points[1], shapes, matrix, elements)
    sources = classes_of(np.hstack([matrix, *earlier.values()]))
    if sources.first.size * count > MOST_LOADINGS:
        raise too_many
    groups = [_groups(response, points[1], name, part) for name, part in by_site.items()]
    return ProcessEffects(
        **Effects.shared_fields(trace, response, shapes, governing),
        terms=[],
        elements=elements,
        weights=np.ones((len(matrix), 1, 1)),
        sources=sources,
        row_groups=np.hstack(groups),
    )


def read_effects(trace: Trace, response: Response, names: Collection[str]) -> Effects:
    """As terms of which each row uses one element, if they are; or else as processes."""
    try:
        effects = find_loadings(trace, response, names)
    except TangledError:
        return _as_processes(trace, response, names)
    return _as_processes(trace, response, names) if _is_tangled(response, effects) else effects
