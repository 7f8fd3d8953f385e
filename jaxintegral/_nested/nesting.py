"""Which models of a comparison take their evidence from a smaller one, and by what factor."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from jaxintegral._evidence.estimators import Estimate
from jaxintegral._evidence.loop import time_left
from jaxintegral._nested.mixture import NormalInverseGamma
from jaxintegral._nested.pair import Geometry, Pair
from jaxintegral._numerics.slots import Numbers

ROWS_FOR_EACH_TRAINING_ROW = 5  # with fewer a model is crowded
_NUMBERS_AT_ONCE = 2**21
_PILOT_SAMPLES = 2**14  # over all pairs
_MOST_GROWTH = 16
_MOST_WORK = 2**30  # samples times rows times coefficients squared, for one pair


def is_crowded(rows: float, training_rows: Numbers) -> Numbers:
    """Whether the data are so few, beside a training sample, that the chain would overfit them."""
    return rows < ROWS_FOR_EACH_TRAINING_ROW * training_rows


class Nesting:
    """Each crowded model with its parent, the nested model against which it has an exact factor.

    Attributes:
        pairs: By a crowded model's number, it and its parent. Parents come before their children.
        parents: Of every model; one that keeps the chain's evidence is its own. Following parents
            leads to such a model, which is called the root.
        log_factors: Of every model against its parent.
        errors: Their Monte Carlo errors, which come from the training rows alone.
    """

    def __init__(
        self, size: int, links: Mapping[int, tuple[int, Pair]], generator: np.random.Generator
    ) -> None:
        self.pairs = {k: links[k][1] for k in sorted(links, key=lambda k: links[k][1].shape)}
        self.parents = np.array([links[k][0] if k in links else k for k in range(size)])
        self.log_factors, self.errors, self._generator = np.zeros(size), np.zeros(size), generator
        self._samples = np.zeros(size, int)
        self._estimate(dict.fromkeys(links, int(np.clip(_PILOT_SAMPLES // len(links), 4, 128))))

    def _estimate(self, counts: Mapping[int, int]) -> None:
        alike = defaultdict(list)
        for model, count in counts.items():
            alike[self.pairs[model].shape, count].append(model)
        for ((rows, width, _), count), models in alike.items():
            lanes = max(_NUMBERS_AT_ONCE // (rows * width), 1)
            for part in np.array_split(models, -(-len(models) // max(lanes // count, 1))):
                geometry = Geometry.of([self.pairs[model] for model in part])
                self._average(part, geometry, min(count, lanes), -(-count // lanes))

    def _average(self, models: np.ndarray, geometry: Geometry, count: int, turns: int) -> None:
        turns = 1 if geometry.is_saturated else turns
        parts = (geometry.terms(count, self._generator)[0] for _ in range(turns))
        by_sample = np.hstack([special.logsumexp(part, axis=2) for part in parts]) - np.log(turns)
        self.log_factors[models] = special.logsumexp(by_sample, axis=1)
        spread = special.softmax(by_sample, axis=1).std(axis=1, ddof=1)
        self._samples[models] = samples = by_sample.shape[1]
        self.errors[models] = spread * np.sqrt(samples) * (not geometry.is_saturated)

    def refine(self, limits: Numbers, time_limit: float | None) -> bool:
        """Estimate afresh those factors whose errors exceed their limits, while time allows.

        Samples grow by steps, so that no one step can take much longer than all before it.
        Return whether `time_limit` stopped it short of the limits.
        """
        counts = {0: 0}
        while counts and time_left(time_limit):
            wanted = self._samples * np.minimum(1.2 * (self.errors / limits) ** 2, _MOST_GROWTH)
            counts = {}
            for model in np.flatnonzero(self.errors > limits).tolist():
                rows, width, _ = self.pairs[model].shape
                most = _MOST_WORK / (rows * max(width, 16) ** 2)
                count = 1 << int(min(wanted[model], most)).bit_length()
                counts |= {model: count} if count > self._samples[model] else {}
            self._estimate(counts)
        return bool(counts) and bool(np.any(self.errors > limits))

    def down(self, values: np.ndarray) -> np.ndarray:
        """For each model, the sum of some values over it and its ancestors."""
        totals = np.array(values, float)
        for model in self.pairs:
            totals[model] += totals[self.parents[model]]
        return totals

    def up(self, values: np.ndarray) -> np.ndarray:
        """For each model, the sum of some values over it and its descendants."""
        totals = np.array(values, float)
        for model in reversed(self.pairs):
            totals[self.parents[model]] += totals[model]
        return totals

    @functools.cached_property
    def roots(self) -> np.ndarray:
        """For each model, the ancestor that has the chain's evidence."""
        numbers = np.arange(self.parents.size)
        return self.down(numbers * (self.parents == numbers)).astype(int)

    @property
    def depth(self) -> float:
        """The most exact factors that are multiplied into one evidence, and so share its error."""
        return float(self.down(self.roots != np.arange(self.roots.size)).max())

    def folded(self, log_prior: np.ndarray) -> np.ndarray:
        """Log prior weights that give each root the posterior mass of all its descendants too.

        The chain estimates only the roots' evidences, and shares out its draws by these weights.
        """
        totals = np.full(log_prior.size, -np.inf)
        np.logaddexp.at(totals, self.roots, log_prior + self.down(self.log_factors))
        return np.maximum(totals, totals.max() - 600.0)

    def applied(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """The estimates, with each crowded model's taken from its root's."""
        factors, variances, every = (
            self.down(self.log_factors),
            self.down(self.errors**2),
            [*estimates],
        )
        for model in self.pairs:
            root = every[self.roots[model]]
            every[model] = replace(
                root,
                log_evidence=root.log_evidence + factors[model],
                set_up=np.sqrt(root.set_up**2 + variances[model]),
                own_box_gain=0.0,
                exact_factor=self.log_factors[model],
            )
        return every

    def prior(
        self, model: int, of_root: Callable[[int], np.ndarray], generator: np.random.Generator
    ) -> NormalInverseGamma:
        """One step from each prior draw of the parent. `of_root` gives a root's, as points."""
        pair, parent = self.pairs[model], int(self.parents[model])
        if parent in self.pairs:
            earlier = self.prior(parent, of_root, generator)
            points = earlier.draw(len(earlier.centre), generator)
        else:
            points = of_root(parent)
        means = points[:, 1:] @ pair.smaller_x.T + pair.y - pair.smaller_y
        return pair.training_posteriors(means, points[:, 0], generator)
