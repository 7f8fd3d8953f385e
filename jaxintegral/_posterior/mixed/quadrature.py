"""The likelihood of real rows under any law, with the effects integrated out block by block.

Around each block's mode, Gauss-Hermite quadrature takes up to three effects. A larger block gets an
unbiased importance estimate, whose noise then shows in the weights of the posterior.
"""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxintegral._effects.blocks import Blocks
from jaxintegral._laws.as_written import AsWritten
from jaxintegral._laws.base import Parameters
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._laws.poisson import Poisson
from jaxintegral._numerics.batches import in_batches
from jaxintegral._posterior.counts import log_jeffreys
from jaxintegral._posterior.mixed.laplace import DRAWS, ORDERS, LaplaceFit
from jaxintegral._posterior.mixed.terms import (
    LawTerms,
    RowTerms,
    SummedTerms,
    log_informations,
    log_probs,
)
from jaxintegral._predictor.governing import Parts
from jaxintegral._predictor.structure import OR_PROPER, Predictor
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.rows import RowClasses
from jaxintegral._staging.compiling import interpreted

_NUMBERS_AT_ONCE = 2**20
_LEAST_TAIL = -15.0
_SURPLUS = 2.0  # times the observed events; with many groups a posterior never comes near it
_QUADRATURE_ERROR, _NOISE = 0.002, 0.5  # that may stay in a log likelihood


class _Points(NamedTuple):
    """What the rows need of some working points."""

    vectors: np.ndarray  # what multiplies the offset and the two designs
    parts: Parts
    marks: np.ndarray  # (mark, point, cell), as `AsWritten` takes them
    log_defined: np.ndarray  # minus infinity where a covariance has no factor


@interpreted(0, 1)
def _at_points(functions: Functions, piece: str, constants: Constants, points: Array) -> Array:
    """The outputs of a piece, as (point, output, row or 1)."""

    def at(x: Array) -> Array:
        outputs = functions.call(piece, constants, *functions.sites(x))
        return jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, outputs)))

    return jax.vmap(at)(points)


class QuadratureLikelihood:
    """Rows that agree in their design and their effects are summed, where the law allows that."""

    def __init__(self, predictor: Predictor, generator: np.random.Generator) -> None:
        model, effects, law = predictor.model, predictor.effects, predictor.model.law
        self._predictor, self._generator = predictor, generator
        self._written = AsWritten(law, predictor.link, bool(model.censoring), model.gated)
        self._summed = law if isinstance(law, Canonical) and model.trains_as_written else None
        cells = predictor.probe.classes.refined_by(effects.classes)
        trials = np.broadcast_to(1.0 if model.trials is None else model.trials, model.y.shape)
        self._log_constant = 0.0
        if self._summed:
            self._log_constant = self._summed.log_base_measure(model.y, trials, 0.0)
        else:
            generic = self._marks(predictor.probe.point[None])[:, 0]
            cells = cells.refined_by(
                RowClasses.from_equal([model.y, trials, *generic], model.y.size)
            )
        self._rows, self._trials = cells.first, trials[cells.first]
        trials = trials if self._summed else np.ones(model.y.size)
        self._totals, self._sizes = cells.totals(model.y), cells.totals(trials)
        self._y, self._classes = model.y[cells.first], predictor.probe.classes.of(cells.first)
        self.sizes_by_class = model.training_rows_in(predictor.probe.classes)
        if isinstance(law, Canonical):  # whose information is taken for one trial
            self.sizes_by_class = self.sizes_by_class * predictor.trials
        columns = [predictor.offset, predictor.known_design, predictor.design]
        self._by_class = np.column_stack(columns)
        self._basis = np.linalg.qr(predictor.design)[0]
        self.blocks = effects.blocks(cells.first, self._classes, np.ones(cells.first.size))
        self._starts = [np.zeros(blocks.elements.shape) for blocks in self.blocks]
        self._levels = [0] * len(self.blocks)
        self.doubts: list[str] = []

    def _from_program(self, piece: str, points: np.ndarray) -> np.ndarray:
        model = self._predictor.model
        functions, constants = model.functions.only(piece), model.constants_for(piece)
        return in_batches(functools.partial(_at_points, functions, piece, constants), points, 256)

    def _marks(self, points: np.ndarray) -> np.ndarray:
        """At declared points, as (mark, point, row)."""
        model, marks = self._predictor.model, np.zeros((0, 1, 1))
        if model.censoring:
            marks = np.array([model.censoring.flags, model.censoring.widths])[:, None]
        elif model.gated:
            marks = self._from_program("gate", points).swapaxes(0, 1)
        return np.broadcast_to(marks, (len(marks), len(points), model.y.size))

    def _shapes(self, parts: Parts, cells: np.ndarray) -> Parameters:
        """As `Predictor.shapes`, but with all the trials of each row."""
        shapes = self._predictor.shapes(parts, self._classes[cells])
        return (self._trials[cells][None], *shapes[1:]) if self._written.law.has_trials else shapes

    def confirm(self, t: np.ndarray) -> None:
        """Hold censored or gated rows against the program's, at a point with no effects."""
        predictor, model = self._predictor, self._predictor.model
        if model.trains_as_written or model.shares_chances:
            return
        at = self._points(t[None])
        shapes = tuple(shape[0] for shape in self._shapes(at.parts, np.arange(self._y.size)))
        parameters = model.law.with_predictor(shapes, self._by_class[self._classes] @ at.vectors[0])
        ours = log_probs(self._written, (self._y, *parameters, *at.marks[:, 0]))
        theirs = self._from_program("row_log_likelihood", predictor.axes.declared(t[None]))
        theirs = theirs[0, 0, self._rows]
        # NumPyro takes a tail as one less the rest, and so loses a small one.
        if not np.allclose(ours[theirs > _LEAST_TAIL], theirs[theirs > _LEAST_TAIL], 1e-4, 1e-4):
            raise predictor.refusal(
                "its censoring or its gate is not of a kind that latent effects allow. " + OR_PROPER
            )

    def without(self, classes: np.ndarray) -> "QuadratureLikelihood":
        """As if some of the model's classes of rows had no data."""
        rest, kept = copy.copy(self), ~classes[self._classes]
        rest._totals, rest._sizes = self._totals * kept, self._sizes * kept
        rest.sizes_by_class = self.sizes_by_class * ~classes
        return rest

    def log_jeffreys(self, t: np.ndarray) -> np.ndarray:
        """On the real rows with the effects at zero, less a constant.

        A Poisson row's information grows with its rate without bound, and effects can cancel any
        intercept. Under a heavy-tailed prior on their scale the posterior would be improper, so
        the information stops growing once the rows expect far more events than they have.
        """
        predictor, law = self._predictor, self._predictor.model.law
        if predictor.jeffreys == "none":
            return np.zeros(len(t))
        seen = np.flatnonzero(self.sizes_by_class > 0)

        def log_information(points: np.ndarray) -> np.ndarray:
            vectors, parts = self._coefficients(points)
            predictors = vectors @ self._by_class[seen].T
            if isinstance(law, Poisson) and predictor.has_effects:
                expected = special.logsumexp(predictors, 1, self.sizes_by_class[seen], True)
                predictors -= np.maximum(
                    expected - np.log(_SURPLUS * predictor.model.y.sum() + 1), 0
                )
            if isinstance(law, Canonical):
                log_variance = law.log_variance(predictor.link.parameter(predictors, np))
                return log_variance + 2.0 * predictor.link.log_slope(predictors, np)
            parameters = law.with_predictor(predictor.shapes(parts, seen), predictors)
            return log_informations(law, parameters)

        return log_jeffreys(log_information, self._basis[seen], self.sizes_by_class[seen], t)

    def rough_coefficients(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least squares on the predictors that fit the rows one by one, and a root for steps."""
        predictor, law, seen = self._predictor, self._predictor.model.law, self._sizes > 0
        parts, classes = predictor.governing.parts(v), self._classes[seen]
        if self._summed:
            typical = self._summed.empirical(self._totals[seen], self._sizes[seen])
        else:
            typical = np.ravel(
                law.typical(self._y[seen], self._shapes(parts, np.flatnonzero(seen)))
            )
        typical = predictor.link.predictor(typical, np)
        rest = (
            typical - predictor.offset[classes] - predictor.known_design[classes] @ parts.known[0]
        )
        basis, upper = np.linalg.qr(predictor.design[classes] / np.sqrt(classes.size))
        return np.linalg.solve(upper, basis.T @ rest) / np.sqrt(classes.size), np.linalg.inv(upper)

    def _nodes(self, number: int, level: int) -> int:
        width = self.blocks[number].elements.shape[1]
        return ORDERS[width][level] ** width if width in ORDERS else DRAWS[level]

    @property
    def cost(self) -> int:
        return sum(
            b.rows.size * (self._nodes(k, self._levels[k]) + 8) + b.size * b.elements.shape[1] // 16
            for k, b in enumerate(self.blocks)
        )

    def _coefficients(self, t: np.ndarray) -> tuple[np.ndarray, Parts]:
        """What multiplies the offset and the two designs, and all that v determines."""
        width = self._predictor.width
        parts = self._predictor.governing.parts(t[:, :width])
        vectors = np.column_stack([np.ones(len(t)), parts.known, t[:, width:]])
        return np.nan_to_num(vectors).clip(-1e100, 1e100), parts

    def _points(self, t: np.ndarray) -> _Points:
        marks = self._marks(self._predictor.axes.declared(t))
        vectors, parts = self._coefficients(t)
        log_defined = np.where(np.isnan(parts.factors).any(axis=1), -np.inf, 0.0)
        parts = parts._replace(factors=np.nan_to_num(parts.factors).clip(-1e30, 1e30))
        return _Points(vectors, parts, marks[:, :, self._rows], log_defined)

    def _terms(self, blocks: Blocks, parts: Parts, marks: np.ndarray) -> RowTerms:
        sizes, cells = blocks.take(self._sizes), blocks.rows
        if self._summed:
            return SummedTerms(self._summed, blocks.take(self._totals), sizes, self._written.link)
        shapes = self._shapes(parts, cells)
        return LawTerms(self._written, self._y[cells], sizes, shapes, tuple(marks[:, :, cells]))

    def _located(self, number: int, points: _Points, nodes: int) -> Iterator[LaplaceFit]:
        vectors, parts, marks, _ = points
        blocks = self.blocks[number]
        table = blocks.take(self._by_class[self._classes])
        step = max(_NUMBERS_AT_ONCE // (blocks.rows.size * max(nodes, blocks.elements.shape[1])), 1)
        for span in (slice(start, start + step) for start in range(0, len(vectors), step)):
            some = Parts(*(part[span] for part in parts))
            fixed = np.tensordot(vectors[span], table, (1, 2))
            loadings = blocks.loadings(some.factors)
            laplace = LaplaceFit(self._terms(blocks, some, marks[:, span]), fixed, loadings)
            laplace.locate(self._starts[number])
            yield laplace

    def _log_integrals(self, number: int, level: int, points: _Points) -> np.ndarray:
        located = self._located(number, points, self._nodes(number, level))
        return np.concatenate([laplace.log_integral(level, self._generator) for laplace in located])

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        """Or the logarithm of an unbiased estimate, where blocks are large."""
        points = self._points(t)
        terms = (self._log_integrals(k, level, points) for k, level in enumerate(self._levels))
        return self._log_constant + sum(terms, points.log_defined)

    def log_laplace(self, t: np.ndarray) -> np.ndarray:
        """A smooth approximation, in which to search for the mode."""
        points = self._points(t)
        total = self._log_constant + points.log_defined
        for number in range(len(self.blocks)):
            located = self._located(number, points, 1)
            total += np.concatenate([laplace.log_approximation() for laplace in located])
        return total

    def prepare(self, t: np.ndarray) -> None:
        """Take enough nodes for points like these, and start searches at the first one's mode."""
        points = self._points(t)
        for number, blocks in enumerate(self.blocks):
            self._starts[number] = next(self._located(number, points, 1)).mode[0]
            exact = blocks.elements.shape[1] in ORDERS
            allowed = (
                _QUADRATURE_ERROR / len(self.blocks)
                if exact
                else _NOISE / np.sqrt(len(self.blocks))
            )
            coarser = self._log_integrals(number, 0, points)
            for level in range(len(DRAWS) - 1):
                finer = self._log_integrals(number, level + 1, points)
                gap = float(np.mean(np.abs(finer - coarser)))
                coarser = finer
                if gap < allowed:
                    break
            else:
                level += 1
                if exact and gap > 10 * _QUADRATURE_ERROR:
                    self.doubts.append(
                        f"its effects could not be integrated out accurately (to {gap:.2f} in the "
                        "log likelihood), as happens when their scale is very large"
                    )
            self._levels[number] = level

    def draw_effects(self, t: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        """All `count` standard effects, from their posterior given each point."""
        standard = generator.normal(size=(len(t), count + 1))
        points = self._points(t)
        for number, blocks in enumerate(self.blocks):
            drawn = [laplace.draw(generator) for laplace in self._located(number, points, 1)]
            standard[:, blocks.elements] = np.concatenate(drawn)
        return standard[:, :-1]
