"""Tell latent effects from other sites, and find how they load on the rows. All by values."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jaxintegral._effects.blocks import Blocks, blocks_of
from jaxintegral._effects.response import Response, differ
from jaxintegral._errors import ModelError
from jaxintegral._laws.links import Link
from jaxintegral._reading.rows import RowClasses, classes_of
from jaxintegral._reading.trace import Trace
from jaxintegral._staging.staged import Piece

_MOST_TERMS_IN_A_SITE = 64
_MOST_FACTORS = 64
_RANK_TOLERANCE = 1e-9


class TangledError(Exception):
    """The effects are no few terms, of which each row uses one element."""


@dataclass(frozen=True)
class Term:
    """Elements of one standard normal site, of which each row uses at most one."""

    site: str
    chosen: np.ndarray  # a mask in the shape of the site


@dataclass(frozen=True)
class PowerLaw:
    """The factors, and then the noise scale, as units * exp(unbounded coordinates @ powers).

    Independent terms are nearly always so, and then need no more of the program.
    """

    units: np.ndarray
    powers: dict[str, np.ndarray]  # by site, as (element, factor or noise)


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Row i gains the sum over terms k of (weights[i, k] @ factors) * standard[elements[i, k]].

    The factors are a few functions of the governing sites, such as one scale for each term.
    """

    shapes: dict[str, tuple[int, ...]]  # of the standard sites, whose elements are numbered in turn
    terms: list[Term]
    elements: np.ndarray  # (row, term); -1 where a row uses none
    weights: np.ndarray  # (row, term, factor)
    governing: list[str]
    parameters: Piece
    predictor: int  # among those parameters
    link: Link  # under which the effects add to it
    rest: dict[str, np.ndarray]  # a harmless value for each site
    pivots: Sequence[tuple[int, Term]] = ()  # each factor is the loading of one term on one row
    power_law: PowerLaw | None = None

    @staticmethod
    def shared_fields(
        trace: Trace, response: Response, shapes: dict[str, tuple[int, ...]], governing: list[str]
    ) -> dict[str, Any]:
        """Those that do not depend on how the effects load."""
        rest = response.generic([], np.random.default_rng(6))
        return {
            "shapes": shapes,
            "governing": governing,
            "parameters": trace.piece(trace.keys("parameter")),
            "predictor": trace.law.predictor_place,
            "link": response.link,
            "rest": {x.name: rest[response.spans[x.name]].reshape(x.shape) for x in trace.latents},
        }

    @property
    def groups(self) -> np.ndarray:
        """What a close training sample keeps few of, as (row, term); -1 for none."""
        return self.elements

    @property
    def factor_count(self) -> int:
        return len(self.pivots)

    def loadings(self, factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For some values of the factors, as (value, row, term)."""
        return np.tensordot(factors, self.weights[rows], (1, 2))

    def blocks(self, rows: np.ndarray, keys: np.ndarray, units: np.ndarray) -> list[Blocks]:
        """Of some rows, each in its own unit. See `blocks_of` for `keys`."""
        return blocks_of(self.elements[rows], self.weights[rows] / units[:, None, None], keys)

    @property
    def classes(self) -> RowClasses:
        """The rows that have the same effects with the same loadings."""
        groups = RowClasses.from_equal(list(self.elements.T), len(self.elements))
        return groups.refined_by(classes_of(self.weights.reshape(len(self.weights), -1)))

    def factors(self, sites: Mapping[str, Array]) -> Array:
        """Traceable, from the values of the governing sites."""
        values = self.rest | {name: sites[name] for name in self.governing}

        def loading(row: int, term: Term) -> Array:
            def predictor(standard: Array) -> Array:
                piece, inputs = self.parameters, (values | {term.site: standard}).values()
                parameters = piece.function.on_rows(jnp.array([row]), piece.constants, *inputs)
                return parameters[self.predictor].reshape(())

            whole = jnp.ones(term.chosen.shape)
            along = whole if term.chosen.all() else whole * term.chosen
            return self.link.predictor_slope(
                *jax.jvp(predictor, (jnp.zeros_like(whole),), (along,))
            )

        return jnp.stack([loading(*pivot) for pivot in self.pivots])


def changes(response: Response, direction: np.ndarray, varied: Collection[str]) -> np.ndarray:
    """The response at a generic point, and with some sites moved as far as no link saturates."""
    generator = np.random.default_rng(4)
    start = response.generic([], generator)
    return response(np.stack([start, response.moved_in(start, varied, generator, 1e-3)]), direction)


def latent_effects(response: Response, candidates: Collection[str]) -> list[str]:
    """The candidates that enter linearly, and have a spread that other sites govern."""
    effects, generator = [], np.random.default_rng(3)
    for name in candidates:
        size = response.spans[name].stop - response.spans[name].start
        direction = response.direction(name, generator.uniform(0.5, 1.5, size))
        itself = changes(response, direction, [name])[0]
        others, log_noise, _ = changes(response, direction, set(response.spans) - {name})
        first = response(
            response.generic([], generator), response.direction(name, np.arange(size) == 0)
        )[0]
        # A spread that only follows the noise scale is an ordinary prior, as in a g-prior.
        governed = differ(*others) and differ(*(others * np.exp(-log_noise)))
        shared = not np.all(first) or _has_a_common_scale(response, direction)
        if governed and shared and not differ(*itself):
            effects.append(name)
    return effects


def _has_a_common_scale(response: Response, direction: np.ndarray) -> bool:
    """Coefficients that each have a scale of their own are only a mixture, spelled out."""
    scalars = [name for name, span in response.spans.items() if span.stop - span.start == 1]
    return differ(*changes(response, direction, scalars)[0])


def _partitions(name: str, shape: tuple[int, ...]) -> Iterator[list[Term]]:
    """The site whole, then sliced along each of its short axes."""
    yield [Term(name, np.ones(shape, bool))]
    for axis in np.argsort(shape):
        if 1 < shape[axis] <= _MOST_TERMS_IN_A_SITE:
            places = np.indices(shape)[axis]
            yield [Term(name, places == place) for place in range(shape[axis])]


def _elements(response: Response, point: np.ndarray, term: Term) -> np.ndarray | None:
    """The element of its site that each row uses in a term; None if some row uses several."""
    numbers = np.arange(term.chosen.size).reshape(term.chosen.shape)
    marks = np.random.default_rng(5).uniform(0.5, 1.5, numbers.shape)
    directions = [response.direction(term.site, term.chosen * x) for x in (1.0, numbers, marks)]
    loadings, numbered, marked = response(point, np.stack(directions))[0]
    used = loadings != 0
    elements = np.rint(numbered / np.where(used, loadings, 1.0))
    if not np.all((elements >= 0) & (elements < numbers.size)):
        return None
    elements = np.where(used, elements, -1).astype(int)
    return None if differ(marked, loadings * marks.ravel()[elements]) else elements


def refusal(trace: Trace, problem: str) -> ModelError:
    return ModelError(
        f"Model {trace.name!r}: {problem}. Latent effects must be added to the mean or the linear "
        "predictor, as in `mu + tau * z[group]`; otherwise give every site a proper prior."
    )


def terms_of(
    response: Response, point: np.ndarray, shapes: dict[str, tuple[int, ...]]
) -> tuple[list[Term], np.ndarray]:
    """The terms, and the element that each row uses in each."""
    terms, columns, start = [], [], 0
    for name, shape in shapes.items():
        for partition in _partitions(name, shape):
            by_term = [_elements(response, point, term) for term in partition]
            if all(elements is not None for elements in by_term):
                break
        else:
            raise TangledError
        for term, elements in zip(partition, by_term, strict=True):
            if elements is not None and np.any(elements >= 0):
                terms.append(term)
                columns.append(np.where(elements >= 0, elements + start, -1))
        start += math.prod(shape)
    return terms, np.column_stack(columns)


def _factorise(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few columns that span the others, and each column's weights on those."""
    norms = np.linalg.norm(table, axis=0)
    unit = table / np.where(norms > 0, norms, 1.0)
    upper, order = linalg.qr(unit, mode="r", pivoting=True)
    pivots = np.sort(order[: np.count_nonzero(np.abs(np.diag(upper)) > _RANK_TOLERANCE)])
    weights = np.linalg.pinv(unit[:, pivots]) @ unit
    weights[np.abs(weights) < 1e-11] = 0.0
    return pivots, (weights * norms / norms[pivots, None]).T


def _power_law(
    response: Response, pivots: list[tuple[int, Term]], sites: list[str]
) -> PowerLaw | None:
    """Fitted near the origin, and confirmed over many orders of magnitude."""
    generator, start = np.random.default_rng(7), response.generic([], np.random.default_rng(7))
    places = np.concatenate([np.arange(response.size)[response.spans[name]] for name in sites])
    near = places.size + 3
    reaches = np.repeat([1.0, 6.0, 18.0], [near, 4, 8])
    points = np.stack([response.moved_in(start, sites, generator, by) for by in reaches])
    columns = []
    for row, term in pivots:
        loadings, log_noise, _ = response(points, response.direction(term.site, term.chosen))
        columns.append(loadings[:, row])
    values = np.column_stack(columns)
    with np.errstate(all="ignore"):
        logarithms = np.column_stack(
            [np.log(values / values[0]), log_noise[:, 0] - log_noise[0, 0]]
        )
    if not np.isfinite(logarithms).all():
        return None
    free = response.axes.working(points)[:, places]
    powers = np.linalg.lstsq(free[1:near] - free[0], logarithms[1:near])[0]
    halves = np.round(2.0 * powers) / 2.0
    powers = np.where(np.abs(powers - halves) < 1e-9, halves, powers)
    if not np.allclose((free - free[0]) @ powers, logarithms, 0.0, 1e-6):
        return None
    units = np.append(values[0], np.exp(log_noise[0, 0])) * np.exp(-free[0] @ powers)
    sizes = [response.spans[name].stop - response.spans[name].start for name in sites]
    return PowerLaw(units, dict(zip(sites, np.split(powers, np.cumsum(sizes)[:-1]), strict=True)))


def check_is_linear(
    trace: Trace,
    response: Response,
    point: np.ndarray,
    shapes: dict[str, tuple[int, ...]],
    loadings: np.ndarray,
    elements: np.ndarray,
) -> None:
    """That the loadings, which were read at a point with no effects, hold beside large ones."""
    generator = np.random.default_rng(9)
    standard = {name: generator.normal(size=math.prod(shape)) for name, shape in shapes.items()}
    along = np.sum([response.direction(name, values) for name, values in standard.items()], axis=0)
    point = response.moved_in(point, shapes, generator, 1.0 / np.abs(loadings).max())
    actual, _, in_noise = response(point, along)[:, 0]
    expected = np.sum(loadings * np.concatenate(list(standard.values()))[elements], axis=1)
    if np.any(in_noise) or not np.allclose(actual, expected, 0.0, 1e-6 * np.abs(expected).max()):
        raise refusal(trace, "its effects do not enter linearly")


def find_loadings(trace: Trace, response: Response, names: Collection[str]) -> Effects:
    """The structure of the standard normal sites in `names`, confirmed at a fresh point."""
    generator = np.random.default_rng(6)
    shapes = {x.name: x.shape for x in trace.latents if x.name in names}
    gating = itertools.compress(trace.latents, trace.uses(trace.keys("gate")))
    if shared := [x.name for x in gating if x.name in names]:
        raise refusal(trace, f"the effects {shared[0]!r} also move the gate")
    along = sum(response.direction(x, generator.normal(size=s)) for x, s in shapes.items())
    assert isinstance(along, np.ndarray)
    governing = [name for name in response.read if differ(*changes(response, along, [name])[0])]
    if joined := [name for name in governing if name in shapes]:
        raise refusal(trace, f"the effects {joined[0]!r} multiply other effects")
    terms, elements = terms_of(response, response.generic(governing, generator), shapes)

    directions = np.stack([response.direction(term.site, term.chosen) for term in terms])
    table = np.zeros((0, elements.size))
    pivots = np.zeros(0, int)
    while len(table) < pivots.size + 3:
        if pivots.size > _MOST_FACTORS:
            raise TangledError
        points = [response.generic(governing, generator) for _ in range(len(table) + 12)]
        table = np.stack([response(point, directions)[0].T.ravel() for point in points])
        pivots, weights = _factorise(table)

    check_is_linear(
        trace, response, points[-1], shapes, table[-1].reshape(elements.shape), elements
    )
    chosen = [(int(pivot) // len(terms), terms[pivot % len(terms)]) for pivot in pivots]
    others = [name for name in response.read if name not in shapes]
    return Effects(
        **Effects.shared_fields(trace, response, shapes, governing),
        terms=terms,
        elements=elements,
        weights=weights.reshape(*elements.shape, -1),
        pivots=chosen,
        power_law=_power_law(response, chosen, others),
    )
