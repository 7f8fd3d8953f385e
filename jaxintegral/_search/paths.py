"""Paths of the chain back from a model to its last copy, drawn without knowing that model.

The nodes before a model are uniform among those that its sweep has not yet passed, so the model
matters to its path only by being barred from the first stretch. A path that is drawn without the
bar can therefore serve any model that it does not meet there, with a known weight.
"""

from dataclasses import dataclass

import numpy as np

from jaxintegral._search.space import Space, TiltedLaw, identify


@dataclass(frozen=True)
class MaskPaths:
    """The trained models on each path, latest first. The copy that ends it is independent."""

    masks: np.ndarray  # (path, level, term)
    lengths: np.ndarray
    barred: np.ndarray  # (path, level): the models that cannot follow this path, or 0
    log_weight: np.ndarray  # for any other model; it is below log 2

    def take(self, places: np.ndarray | slice) -> "MaskPaths":
        parts = self.masks, self.lengths, self.barred, self.log_weight
        return MaskPaths(*(part[places] for part in parts))

    def allow(self, masks: np.ndarray) -> np.ndarray:
        """By (model, path), whether the one can follow the other."""
        allowed, long = np.ones((len(masks), self.lengths.size), bool), self.lengths > 0
        models = identify(masks)[:, None, None]
        allowed[:, long] = np.all(models != self.barred[long], axis=2)
        return allowed


def draw_paths(
    space: Space, uniform: TiltedLaw, trained: np.ndarray, generator: np.random.Generator
) -> MaskPaths:
    """One path for each entry of `trained`, which says whether its first node is a model."""
    count, nodes = trained.size, 2.0 * space.size
    before = np.floor(generator.random(count) * nodes)  # places of the sweep before the target
    levels: list[np.ndarray] = []
    models, lengths = np.zeros((count, 0), np.uint64), np.zeros(count, int)
    pending = np.flatnonzero(trained)
    while pending.size:
        level, masks = len(levels), np.zeros((count, len(space.terms)), bool)
        # A sweep does not begin where the one before it ended, and visits no node twice.
        first_passed = np.select([level < before, level == before], [0, before - 1], before)
        passed = np.arange(level) >= first_passed[:, None]
        while pending.size:
            if level:
                pending = pending[generator.random(pending.size) < 0.5]  # the others met a copy
            masks[pending] = uniform.draw(pending.size, generator)
            again = np.any(passed[pending] & (models[pending] == identify(masks[pending, None])), 1)
            lengths[pending[~again]] += 1
            pending = pending[again]
        levels.append(masks)
        models = np.column_stack([models, identify(masks)])
        pending = np.flatnonzero(lengths > level)

    stretch = np.minimum(lengths + 1, np.maximum(before, 1.0))
    barred = np.where(np.arange(len(levels)) < np.minimum(stretch, lengths)[:, None], models, 0)
    stacked = np.array(levels, bool).reshape(-1, count, len(space.terms)).swapaxes(0, 1)
    return MaskPaths(stacked, lengths, barred, -np.log1p(-stretch / nodes))
