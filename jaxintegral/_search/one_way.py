"""One common mean against a mean for each group, at a cost in proportion to the groups.

A training sample for the groups' means has one row of each group and one more, so nothing needs
linear algebra, and the means can be integrated out as well as the responses. With many groups the
evidence often comes from rare parents: a trained common mean that is near the data's, with a small
scale. So that parent is drawn where it matters, and weighted by its own prior density.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxintegral._inputs.options import Options
from jaxintegral._numerics.weights import normalised
from jaxintegral._search.chain import MaskChain, ParentPool
from jaxintegral._search.normal import NormalRegression
from jaxintegral._search.parents import POINTS
from jaxintegral._search.paths import MaskPaths, draw_paths
from jaxintegral._search.regression import Regression, SharedDesign, WeightedPoints
from jaxintegral._search.sampler import LogPrior, ModelSampler
from jaxintegral._search.space import Space

_COMMON, _GROUPS = np.array([False]), np.array([True])
_CELLS, _EVEN_SHARE = 96, 0.02  # along each side of a grid, and what is spread evenly over it
_FROM_OWN_COPY = 2  # the first points of a lane
_TAIL = 1e-12  # of the scale's posterior, beyond each end of its grid
_REACH = 9.0  # of a trained parent's log scale beyond the data's; its weight falls as the square


def _log_normal(gap: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (np.log(2.0 * np.pi * variance) + gap**2 / variance)


def _means(design: SharedDesign, points: WeightedPoints) -> np.ndarray:
    """Of each group, under either model."""
    return design.in_largest(points).coefficients[..., 1:] / design.units[1:]


class OneWayChain(MaskChain):
    """Training steps on the groups' means."""

    def run(
        self, paths: MaskPaths, anchors: WeightedPoints, generator: np.random.Generator
    ) -> WeightedPoints:
        design = self.regression.design
        coefficients, log_scale = anchors.coefficients.copy(), anchors.log_scale.copy()
        for level in range(paths.lengths.max() - 1, -1, -1):
            lanes = np.flatnonzero(paths.lengths > level)
            means = _means(design, WeightedPoints(coefficients[lanes], None, None))
            each, separate = np.arange(lanes.size), paths.masks[lanes, level, 0]
            first, second = generator.integers(means.shape[1], size=(2, lanes.size))
            second = np.where(separate, first, second)  # the row that gives the scale
            noise, errors = generator.standard_normal((2, lanes.size, means.shape[1] + 1))
            z = (
                np.column_stack([means, means[each, second]])
                + np.exp(log_scale[lanes, None]) * noise
            )
            scale = (z[each, first] - z[:, -1]) / (errors[each, first] - errors[:, -1])
            drawn = (z - scale[:, None] * errors)[:, :-1]
            both = np.column_stack([drawn[each, first], drawn]) * design.units
            coefficients[lanes] = np.where(design.columns(separate[:, None]), both, 0.0)
            log_scale[lanes] = np.log(np.abs(scale))
        return WeightedPoints(coefficients, log_scale, anchors.log_weight)


@dataclass(frozen=True)
class _Scales:
    """The model's own log scale and its parent's, and the group that has two training rows."""

    model: np.ndarray
    parent: np.ndarray
    repeated: np.ndarray  # (draw, group)


# The parent's means, and the log of their integral against the groups' posterior means.
_Parent = Callable[[_Scales, np.random.Generator], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class _Grid:
    """A density of the two log scales that is constant in each cell."""

    low: np.ndarray
    step: np.ndarray
    chances: np.ndarray

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        cells = generator.choice(self.chances.size, count, p=self.chances)
        places = np.column_stack(np.divmod(cells, _CELLS)) + generator.random((count, 2))
        return self.low + self.step * places, np.log(self.chances[cells] / self.step.prod())


class OneWaySampler(ModelSampler):
    """The common mean is weighed as any model is. The groups' parent is one of three nodes."""

    _family: NormalRegression

    def _pilot(self, generator: np.random.Generator) -> None:
        """Both models get plenty of lanes, and the grids do what a pilot would."""

    def affordable(self) -> float:
        return min(1.0, 16.0 / self.chain.widest)

    @functools.cached_property
    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        """Each group's mean and rows."""
        design = self._family.design
        centre = _means(design, self._family.box(_GROUPS)).mean(axis=0)
        return centre, np.count_nonzero(design.x[:, 1:], axis=0)

    def _variances(self, scales: _Scales) -> tuple[np.ndarray, np.ndarray]:
        """About a group's mean: of the data's estimate, and of the parent's mean."""
        model, parent = np.exp(2.0 * scales.model)[:, None], np.exp(2.0 * scales.parent)[:, None]
        return model / self._fit[1], (model + parent) / (1.0 + scales.repeated)

    def _from_box(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        corners = self._family.box(mask)
        return _means(self._family.design, corners), corners.log_scale

    def _copy_of_groups(
        self, scales: _Scales, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        (low, high), log_scales = self._from_box(_GROUPS)
        spread = np.sqrt(np.add(*self._variances(scales)))
        mass = special.erf((high - low) / (np.sqrt(8.0) * spread))
        steps = np.sqrt(2.0) * special.erfinv(mass * generator.uniform(-1.0, 1.0, mass.shape))
        log_weight = np.log(mass / (high - low)).sum(axis=1) - np.log(np.ptp(log_scales))
        return self._fit[0] + spread * steps, log_weight

    def _copy_of_common(
        self, scales: _Scales, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        ends, log_scales = self._from_box(_COMMON)
        mean = generator.uniform(ends[0, 0], ends[1, 0], (scales.model.size, 1))
        logs = _log_normal(mean - self._fit[0], np.add(*self._variances(scales)))
        return mean, logs.sum(axis=1) - np.log(np.ptp(log_scales))

    def _flat_common(
        self, scales: _Scales, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A common mean under a flat prior, which `_log_trained_density` then replaces."""
        variances = np.add(*self._variances(scales))
        variance = 1.0 / np.sum(1.0 / variances, axis=1, keepdims=True)
        centre = variance * np.sum(self._fit[0] / variances, axis=1, keepdims=True)
        mean = generator.normal(centre, np.sqrt(variance))
        logs = _log_normal(mean - self._fit[0], variances).sum(axis=1)
        return mean, logs - _log_normal(mean - centre, variance)[:, 0]

    def _log_trained_density(
        self, mean: np.ndarray, log_scale: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Unbiased for the density of the common model's draw, when the groups follow it."""
        chain, count = self.chain, log_scale.size
        paths = draw_paths(chain.space, chain.uniform, np.ones(3 * count + 128, bool), generator)
        paths = paths.take(np.resize(np.flatnonzero(~paths.masks[:, 0, 0]), count))
        before = MaskPaths(paths.masks[:, 1:], paths.lengths - 1, paths.barred, paths.log_weight)
        anchors = self._family.copies(chain.uniform.draw(count, generator), generator)
        parents = chain.run(before, anchors, generator)
        means = _means(self._family.design, parents)
        rows = np.take_along_axis(means, generator.integers(means.shape[1], size=(count, 2)), 1)
        trained, parent = np.exp(2.0 * log_scale), np.exp(2.0 * parents.log_scale)
        gap = np.abs(rows[:, 0] - rows[:, 1]) * trained / (trained + parent)
        spread = 2.0 * np.sqrt(trained * parent / (trained + parent))
        folded = spread * np.exp(-((gap / spread) ** 2)) / np.sqrt(np.pi)
        folded += gap * special.erf(gap / spread)
        logs = _log_normal(rows - mean, (trained + parent)[:, None]).sum(axis=1) + np.log(
            2.0 * folded
        )
        # These paths are a quarter of all, where this node is a third of the groups' parents.
        allowed = paths.allow(_GROUPS[None])[0]
        return np.where(allowed, logs + paths.log_weight, -np.inf) + np.log(0.75)

    def _joint(
        self, parent: _Parent, log_scales: np.ndarray, generator: np.random.Generator
    ) -> tuple[_Scales, np.ndarray, np.ndarray]:
        """The parent's means, and the integrand of the evidence at these two log scales."""
        groups = self._fit[1].size
        repeated = generator.integers(groups, size=(len(log_scales), 1)) == np.arange(groups)
        scales = _Scales(log_scales[:, 0], log_scales[:, 1], repeated)
        means, log_weight = parent(scales, generator)
        # The repeated row: the density of its difference at zero, times twice the folded mean.
        log_total = np.logaddexp(2.0 * scales.model, 2.0 * scales.parent)
        log_weight += np.log(2.0 / np.pi) + scales.model + scales.parent - log_total
        log_data = self._family.log_marginal_given_scale(_GROUPS, scales.model)
        return scales, means, log_weight + log_data - np.log(self._family.design.units[1:]).sum()

    def _grid(
        self, parent: _Parent, model_range: np.ndarray, others: np.ndarray, trained: bool
    ) -> _Grid:
        low, high = np.column_stack([model_range, others])
        step = (high - low) / _CELLS
        centres = low + step * (np.column_stack(np.divmod(np.arange(_CELLS**2), _CELLS)) + 0.5)
        logs = self._joint(parent, centres, np.random.default_rng(0))[2]
        if trained:  # whose density is about that of a Cauchy scale, with a mean as widely spread
            logs += centres[:, 1] - 1.5 * np.logaddexp(2.0 * centres[:, 1], 0.0)
        chances = (1.0 - _EVEN_SHARE) * normalised(0.8 * logs) + _EVEN_SHARE / logs.size
        return _Grid(low, step, chances)

    @functools.cached_property
    def _strata(self) -> list[tuple[_Parent, _Grid, int]]:
        """Each parent, the law of its scales, and its points in a lane."""
        model_range = self._family.scale_range(_GROUPS, _TAIL)
        ranges = self._from_box(_GROUPS)[1], self._from_box(_COMMON)[1]
        wide = np.array([model_range[0] - _REACH, max(model_range[1], _REACH)])
        parents = self._copy_of_groups, self._copy_of_common, self._flat_common
        points = _FROM_OWN_COPY, 1, POINTS - _FROM_OWN_COPY - 1
        return [
            (parent, self._grid(parent, model_range, others, others is wide), count)
            for parent, others, count in zip(parents, (*ranges, wide), points, strict=True)
        ]

    def _of_groups(self, lanes: int, generator: np.random.Generator) -> WeightedPoints:
        parts = []
        for parent, grid, points in self._strata:
            log_scales, log_density = grid.draw(lanes * points, generator)
            scales, means, log_weight = self._joint(parent, log_scales, generator)
            if parent == self._flat_common:
                log_weight += self._log_trained_density(means, scales.parent, generator)
            log_weight += np.log(POINTS / (3.0 * points)) - log_density
            data, training = self._variances(scales)
            share = data / (data + training)
            group_means = generator.normal(
                self._fit[0] + share * (means - self._fit[0]), np.sqrt(share * training)
            )
            coefficients = (
                np.column_stack([np.zeros(len(group_means)), group_means])
                * self._family.design.units
            )
            drawn = coefficients, scales.model, log_weight
            parts.append([part.reshape(lanes, points, *part.shape[1:]) for part in drawn])
        return WeightedPoints(
            *(np.concatenate(field, axis=1) for field in zip(*parts, strict=True))
        )

    def weighted(
        self,
        masks: np.ndarray,
        pools: Iterator[ParentPool],
        generator: np.random.Generator,
        varied: bool,
    ) -> tuple[WeightedPoints, np.ndarray]:
        separate = masks[:, 0]
        points, from_others = super().weighted(masks[~separate], pools, generator, varied)
        if separate.any():
            groups = self._of_groups(int(separate.sum()), generator)
            others = special.logsumexp(groups.log_weight[:, _FROM_OWN_COPY:], axis=1)
            points = WeightedPoints(*map(np.concatenate, zip(points, groups, strict=True)))
            from_others = np.append(from_others, others - np.log(POINTS))
        order = np.argsort(np.argsort(separate, kind="stable"))
        return points.take(order), from_others[order]


def sampler_for(
    family: Regression,
    space: Space,
    log_prior: LogPrior,
    searched: bool,
    options: Options,
    generator: np.random.Generator,
) -> ModelSampler:
    """The one-way sampler where it applies, and otherwise the general one."""
    one_way = family.design.one_way and isinstance(family, NormalRegression)
    chain = (OneWayChain if one_way else MaskChain)(family, space, options.chosen_devices())
    return (OneWaySampler if one_way else ModelSampler)(chain, log_prior, searched, generator)
