"""The likelihood of real rows under any law, with the effects integrated out block by block.

Around each block's mode, Gauss-Hermite quadrature takes up to three effects. A larger block gets an
unbiased importance estimate, whose noise then shows in the weights of the posterior.
"""

import copy
from collections.abc import Iterator

import numpy as np

from jaxintegral._effects.blocks import Blocks, blocks_of
from jaxintegral._laws.exponential_family import Canonical
from jaxintegral._posterior.counts import log_jeffreys
from jaxintegral._posterior.mixed.laplace import DRAWS, ORDERS, LaplaceFit
from jaxintegral._posterior.mixed.terms import LawTerms, RowTerms, SummedTerms, log_informations
from jaxintegral._predictor.governing import Parts
from jaxintegral._predictor.structure import Predictor
from jaxintegral._reading.rows import RowClasses

_NUMBERS_AT_ONCE = 2**20
_QUADRATURE_ERROR, _NOISE = 0.002, 0.5  # that may stay in a log likelihood


class QuadratureLikelihood:
    """Rows that agree in their design and their effects are summed, where the law allows that."""

    def __init__(self, predictor: Predictor, generator: np.random.Generator) -> None:
        model, effects, law = predictor.model, predictor.effects, predictor.model.law
        self._predictor, self._generator = predictor, generator
        cells = predictor.probe.classes.refined_by(effects.classes)
        trials = np.broadcast_to(1.0 if model.trials is None else model.trials, model.y.shape)
        self._log_constant = 0.0
        if isinstance(law, Canonical):
            self._log_constant = law.log_base_measure(model.y, trials, 0.0)
        else:
            cells = cells.refined_by(RowClasses.from_equal([model.y], model.y.size))
            trials = np.ones(model.y.size)
        self._totals, self._sizes = cells.totals(model.y), cells.totals(trials)
        self._y, self._classes = model.y[cells.first], predictor.probe.classes.of(cells.first)
        self.sizes_by_class = model.training_rows_in(predictor.probe.classes) * predictor.trials
        columns = [predictor.offset, predictor.known_design, predictor.design]
        self._by_class = np.column_stack(columns)
        self._basis = np.linalg.qr(predictor.design)[0]
        rows = cells.first
        self.blocks = blocks_of(effects.elements[rows], effects.weights[rows], self._classes)
        self._starts = [np.zeros(blocks.elements.shape) for blocks in self.blocks]
        self._levels = [0] * len(self.blocks)
        self.doubts: list[str] = []

    def without(self, classes: np.ndarray) -> "QuadratureLikelihood":
        """As if some of the model's classes of rows had no data."""
        rest, kept = copy.copy(self), ~classes[self._classes]
        rest._totals, rest._sizes = self._totals * kept, self._sizes * kept
        rest.sizes_by_class = self.sizes_by_class * ~classes
        return rest

    def log_jeffreys(self, t: np.ndarray) -> np.ndarray:
        """On the real rows with the effects at zero, less a constant."""
        predictor, law = self._predictor, self._predictor.model.law
        if predictor.jeffreys == "none":
            return np.zeros(len(t))
        seen = np.flatnonzero(self.sizes_by_class > 0)

        def log_information(points: np.ndarray) -> np.ndarray:
            vectors, parts = self._coefficients(points)
            predictors = vectors @ self._by_class[seen].T
            if isinstance(law, Canonical):
                return law.log_variance(predictors)
            parameters = law.with_predictor(predictor.shapes(parts, seen), predictors)
            return log_informations(law, parameters)

        return log_jeffreys(log_information, self._basis[seen], self.sizes_by_class[seen], t)

    def rough_coefficients(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least squares on the predictors that fit the rows one by one, and a root for steps."""
        predictor, law, seen = self._predictor, self._predictor.model.law, self._sizes > 0
        parts, classes = predictor.governing.parts(v), self._classes[seen]
        if isinstance(law, Canonical):
            typical = law.empirical(self._totals[seen], self._sizes[seen])
        else:
            typical = np.ravel(law.typical(self._y[seen], predictor.shapes(parts, classes)))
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
            b.rows.size * (self._nodes(k, self._levels[k]) + 8)
            + b.weights[0].size * b.elements.shape[1] // 16
            for k, b in enumerate(self.blocks)
        )

    def _coefficients(self, t: np.ndarray) -> tuple[np.ndarray, Parts]:
        """What multiplies the offset and the two designs, and all that v determines."""
        width = self._predictor.width
        parts = self._predictor.governing.parts(t[:, :width])
        vectors = np.column_stack([np.ones(len(t)), parts.known, t[:, width:]])
        factors = np.nan_to_num(parts.factors).clip(-1e30, 1e30)
        return np.nan_to_num(vectors).clip(-1e100, 1e100), parts._replace(factors=factors)

    def _terms(self, blocks: Blocks, parts: Parts) -> RowTerms:
        law, sizes = self._predictor.model.law, blocks.take(self._sizes)
        if isinstance(law, Canonical):
            return SummedTerms(law, blocks.take(self._totals), sizes)
        shapes = self._predictor.shapes(parts, self._classes[blocks.rows])
        return LawTerms(law, self._y[blocks.rows], sizes, shapes)

    def _located(
        self, number: int, vectors: np.ndarray, parts: Parts, nodes: int
    ) -> Iterator[LaplaceFit]:
        blocks = self.blocks[number]
        table = blocks.take(self._by_class[self._classes])
        step = max(_NUMBERS_AT_ONCE // (blocks.rows.size * max(nodes, blocks.elements.shape[1])), 1)
        for span in (slice(start, start + step) for start in range(0, len(vectors), step)):
            some = Parts(*(part[span] for part in parts))
            fixed = np.tensordot(vectors[span], table, (1, 2))
            loadings = np.tensordot(some.factors, blocks.weights, 1)
            laplace = LaplaceFit(self._terms(blocks, some), fixed, loadings)
            laplace.locate(self._starts[number])
            yield laplace

    def _log_integrals(
        self, number: int, level: int, coefficients: tuple[np.ndarray, Parts]
    ) -> np.ndarray:
        located = self._located(number, *coefficients, self._nodes(number, level))
        return np.concatenate([laplace.log_integral(level, self._generator) for laplace in located])

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        """Or the logarithm of an unbiased estimate, where blocks are large."""
        coefficients = self._coefficients(t)
        terms = (
            self._log_integrals(k, level, coefficients) for k, level in enumerate(self._levels)
        )
        return self._log_constant + sum(terms, np.zeros(len(t)))

    def log_laplace(self, t: np.ndarray) -> np.ndarray:
        """A smooth approximation, in which to search for the mode."""
        coefficients, total = self._coefficients(t), np.full(len(t), self._log_constant)
        for number in range(len(self.blocks)):
            located = self._located(number, *coefficients, 1)
            total += np.concatenate([laplace.log_approximation() for laplace in located])
        return total

    def prepare(self, t: np.ndarray) -> None:
        """Take enough nodes for points like these, and start searches at the first one's mode."""
        coefficients = self._coefficients(t)
        for number, blocks in enumerate(self.blocks):
            self._starts[number] = next(self._located(number, *coefficients, 1)).mode[0]
            exact = blocks.elements.shape[1] in ORDERS
            allowed = (
                _QUADRATURE_ERROR / len(self.blocks)
                if exact
                else _NOISE / np.sqrt(len(self.blocks))
            )
            coarser = self._log_integrals(number, 0, coefficients)
            for level in range(len(DRAWS) - 1):
                finer = self._log_integrals(number, level + 1, coefficients)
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
        coefficients = self._coefficients(t)
        for number, blocks in enumerate(self.blocks):
            drawn = [laplace.draw(generator) for laplace in self._located(number, *coefficients, 1)]
            standard[:, blocks.elements] = np.concatenate(drawn)
        return standard[:, :-1]
