"""The likelihood of real counts, with the effects integrated out block by block.

Around each block's mode, Gauss-Hermite quadrature takes up to three effects. A larger block gets an
unbiased importance estimate, whose noise then shows in the weights of the posterior.
"""

import copy
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._effects.blocks import blocks_of
from jaxintegral._effects.mixed import Mixed
from jaxintegral._numerics.laws import ExponentialFamily

_NUMBERS_AT_ONCE = 2**20
_MOST_NEWTON_STEPS = 40
_ORDERS = {1: (7, 13, 25, 49, 97), 2: (5, 9, 15, 25, 41), 3: (3, 5, 9, 13, 19)}
_DRAWS = (4, 16, 64, 256, 1024)
_QUADRATURE_ERROR, _NOISE = 0.002, 0.5  # that may stay in a log likelihood
_METROPOLIS_STEPS = 40


@functools.cache
def _gauss_hermite(order: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and their log weights over the standard normal density less its constant."""
    nodes, weights = special.roots_hermitenorm(order)
    grid = np.array(list(itertools.product(range(order), repeat=width)))
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    return nodes[grid], log_weights[grid].sum(axis=1)


def _student(shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """Draws whose tails are heavier than the prior's, so that importance weights are bounded."""
    df = 8.0 + 4 * shape[-1]
    return generator.normal(size=shape) / np.sqrt(generator.chisquare(df, (*shape[:-1], 1)) / df)


def _log_student(draws: np.ndarray) -> np.ndarray:
    """Its log density, less the constant of the standard normal one."""
    width = draws.shape[-1]
    df = 8.0 + 4 * width
    constant = (
        special.gammaln((df + width) / 2) - special.gammaln(df / 2) - width / 2 * np.log(df / 2)
    )
    return constant - (df + width) / 2 * np.log1p(np.sum(draws**2, axis=-1) / df)


@dataclass
class _Laplace:
    """The posterior of the standard effects of some blocks, at some points."""

    has_rate: bool
    successes: np.ndarray  # (block, row)
    trials: np.ndarray
    fixed: np.ndarray  # (point, block, row)
    loadings: np.ndarray  # (point, block, row, element)

    def log_density(self, effects: np.ndarray) -> np.ndarray:
        """At effects of the shape (point, block, node, element)."""
        predictor = self.fixed[:, :, None] + effects @ self.loadings.mT
        grown = np.exp(np.minimum(predictor, 300.0))
        cumulant = grown if self.has_rate else np.log1p(grown) + np.maximum(predictor - 300.0, 0.0)
        fit = predictor @ self.successes[..., None] - cumulant @ self.trials[..., None]
        return fit[..., 0] - 0.5 * np.sum(effects**2, axis=-1)

    def locate(self, start: np.ndarray) -> None:
        """Find the mode by damped Newton steps, and a root of the covariance there."""
        self.mode = np.broadcast_to(start, (len(self.fixed), *start.shape)).copy()
        for _ in range(_MOST_NEWTON_STEPS):
            predictor = np.minimum(
                self.fixed + (self.loadings @ self.mode[..., None])[..., 0], 30.0
            )
            mean = np.exp(predictor) if self.has_rate else special.expit(predictor)
            variance = self.trials * (mean if self.has_rate else mean * (1.0 - mean))
            slope = ((self.successes - self.trials * mean)[:, :, None] @ self.loadings)[
                :, :, 0
            ] - self.mode
            precision = self.loadings.mT @ (variance[..., None] * self.loadings)
            diagonal = np.einsum("...ii->...i", precision)
            diagonal += 1.0 + 1e-13 * diagonal.sum(axis=-1, keepdims=True)
            scalar = start.shape[-1] == 1
            step = (
                slope / diagonal if scalar else np.linalg.solve(precision, slope[..., None])[..., 0]
            )
            reach = np.abs(self.loadings @ step[..., None]).max(axis=2)
            self.mode += step / np.maximum(reach / 2.0, 1.0)
            # A few wild points do not hold up the rest: their weight is negligible anyway.
            if np.quantile(np.sum(step * slope, axis=-1).max(axis=1), 0.99) < 1e-3:
                break
        self.root = precision**-0.5 if scalar else np.linalg.inv(np.linalg.cholesky(precision))

    def at(self, standard: np.ndarray) -> np.ndarray:
        return self.mode[:, :, None] + standard @ self.root

    def log_integral(self, level: int, generator: np.random.Generator) -> np.ndarray:
        width = self.mode.shape[-1]
        if width in _ORDERS:
            nodes, log_weights = _gauss_hermite(_ORDERS[width][level], width)
        else:
            nodes = _student((*self.mode.shape[:2], _DRAWS[level] // 2, width), generator)
            nodes = np.concatenate([nodes, -nodes], axis=2)
            log_weights = -_log_student(nodes) - np.log(_DRAWS[level])
        terms = self.log_density(self.at(nodes)) + log_weights
        top = terms.max(axis=2)
        log_volume = np.log(np.einsum("...ii->...i", self.root)).sum(axis=2)
        return np.sum(top + np.log(np.exp(terms - top[..., None]).sum(axis=2)) + log_volume, axis=1)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """By independence Metropolis steps from the normal approximation."""
        current, height = self.mode.copy(), np.full(self.mode.shape[:2], -np.inf)
        for _ in range(_METROPOLIS_STEPS):
            standard = _student((*height.shape, 1, current.shape[-1]), generator)
            proposed = self.at(standard)
            found = (self.log_density(proposed) - _log_student(standard))[..., 0]
            moves = found + generator.exponential(size=found.shape) > height
            current[moves], height[moves] = proposed[:, :, 0][moves], found[moves]
        return current


class CountLikelihood:
    """Rows that agree in their design and their effects are summed."""

    def __init__(self, mixed: Mixed, generator: np.random.Generator) -> None:
        model, effects, self._generator = mixed.model, mixed.effects, generator
        assert isinstance(model.law, ExponentialFamily)
        self._mixed, self.has_rate = mixed, model.law.has_rate
        classes = mixed.probe.classes.refined_by(effects.classes)
        own = mixed.probe.classes.of(classes.first)
        trials = np.broadcast_to(1.0 if model.trials is None else model.trials, model.y.shape)
        self.successes, self.trials = classes.totals(model.y), classes.totals(trials)
        self._classes = own
        self.trials_by_class = model.training_rows_in(mixed.probe.classes) * mixed.dispersion
        self.table = np.column_stack([mixed.offset, mixed.known_design, mixed.design])[own]
        self._log_constant = model.law.log_base_measure(model.y, trials, 0.0)
        self.blocks = blocks_of(
            effects.elements[classes.first], effects.weights[classes.first], own
        )
        self._starts = [np.zeros(blocks.elements.shape) for blocks in self.blocks]
        self._levels = [0] * len(self.blocks)
        self.doubts: list[str] = []

    def without(self, classes: np.ndarray) -> "CountLikelihood":
        """As if some of the model's classes of rows had no trials."""
        rest, kept = copy.copy(self), ~classes[self._classes]
        rest.successes, rest.trials = self.successes * kept, self.trials * kept
        rest.trials_by_class = self.trials_by_class * ~classes
        return rest

    def _nodes(self, number: int, level: int) -> int:
        width = self.blocks[number].elements.shape[1]
        return _ORDERS[width][level] ** width if width in _ORDERS else _DRAWS[level]

    @property
    def cost(self) -> int:
        return sum(
            b.rows.size * (self._nodes(k, self._levels[k]) + 8)
            + b.weights[0].size * b.elements.shape[1] // 16
            for k, b in enumerate(self.blocks)
        )

    def coefficients(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies the columns of `table`, and the factors of the effects."""
        parts = self._mixed.parts(t[:, : self._mixed.width])
        vectors = np.column_stack([np.ones(len(t)), parts.known, t[:, self._mixed.width :]])
        return np.clip(np.nan_to_num(vectors), -1e100, 1e100), np.clip(
            np.nan_to_num(parts.factors), -1e30, 1e30
        )

    def _located(
        self, number: int, vectors: np.ndarray, factors: np.ndarray, nodes: int
    ) -> Iterator[_Laplace]:
        blocks = self.blocks[number]
        counts, table = (
            (blocks.take(self.successes), blocks.take(self.trials)),
            blocks.take(self.table),
        )
        step = max(_NUMBERS_AT_ONCE // (blocks.rows.size * max(nodes, blocks.elements.shape[1])), 1)
        for own in (slice(start, start + step) for start in range(0, len(vectors), step)):
            fixed, loadings = (
                np.tensordot(vectors[own], table, (1, 2)),
                np.tensordot(factors[own], blocks.weights, 1),
            )
            laplace = _Laplace(self.has_rate, *counts, fixed, loadings)
            laplace.locate(self._starts[number])
            yield laplace

    def _log_integrals(
        self, number: int, level: int, coefficients: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        located = self._located(number, *coefficients, self._nodes(number, level))
        return np.concatenate([own.log_integral(level, self._generator) for own in located])

    def log_likelihood(self, t: np.ndarray) -> np.ndarray:
        """Or the logarithm of an unbiased estimate, where blocks are large."""
        coefficients = self.coefficients(t)
        terms = (
            self._log_integrals(k, level, coefficients) for k, level in enumerate(self._levels)
        )
        return self._log_constant + sum(terms, np.zeros(len(t)))

    def log_laplace(self, t: np.ndarray) -> np.ndarray:
        """A smooth approximation, in which to search for the mode."""
        coefficients, total = self.coefficients(t), np.full(len(t), self._log_constant)
        for number in range(len(self.blocks)):
            total += np.concatenate(
                [
                    np.sum(
                        own.log_density(own.mode[:, :, None])[..., 0]
                        + np.log(np.einsum("...ii->...i", own.root)).sum(axis=2),
                        axis=1,
                    )
                    for own in self._located(number, *coefficients, 1)
                ]
            )
        return total

    def prepare(self, t: np.ndarray) -> None:
        """Take enough nodes for points like these, and start searches at the first one's mode."""
        coefficients = self.coefficients(t)
        for number, blocks in enumerate(self.blocks):
            self._starts[number] = next(self._located(number, *coefficients, 1)).mode[0]
            exact = blocks.elements.shape[1] in _ORDERS
            allowed = (
                _QUADRATURE_ERROR / len(self.blocks)
                if exact
                else _NOISE / np.sqrt(len(self.blocks))
            )
            found = self._log_integrals(number, 0, coefficients)
            for level in range(len(_DRAWS) - 1):
                finer = self._log_integrals(number, level + 1, coefficients)
                gap, found = float(np.mean(np.abs(finer - found))), finer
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
        found, coefficients = generator.normal(size=(len(t), count + 1)), self.coefficients(t)
        for number, blocks in enumerate(self.blocks):
            drawn = [own.draw(generator) for own in self._located(number, *coefficients, 1)]
            found[:, blocks.elements] = np.concatenate(drawn)
        return found[:, :-1]
