"""Prediction for new rows, from the posterior averaged over a formula analysis's models."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxintegral._analyses.coding import CodedRows, Coding
from jaxintegral._analyses.families import FAMILIES, Predicting, RowFamily
from jaxintegral._analyses.formulas import Subset
from jaxintegral._analyses.frames import Factor
from jaxintegral._draws.averaging import averaged_draws
from jaxintegral._inputs.checks import check_count, is_share, require
from jaxintegral._inputs.options import Seed
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Draws

_CELLS_AT_ONCE = 2**21


@dataclass(frozen=True)
class ModelDraws:
    """One model's share of the averaged posterior."""

    coding: Coding
    subset: Subset
    draws: Draws


@dataclass(frozen=True)
class Averaged:
    """Equally weighted draws, and their effective number in all."""

    parts: list[ModelDraws]
    ess: float


def _some(rows: CodedRows, span: slice) -> CodedRows:
    effects = [
        replace(term, groups=Factor(term.groups.codes[span], term.groups.levels), z=term.z[span])
        for term in rows.effects
    ]
    trials = None if rows.trials is None else rows.trials[span]
    offset = None if rows.offset is None else rows.offset[span]
    return replace(rows, x=rows.x[span], trials=trials, offset=offset, effects=effects)


def _at(
    part: ModelDraws, rows: CodedRows, scores: np.ndarray, generator: np.random.Generator
) -> tuple[RowFamily, Predicting]:
    predictor = part.coding.predictor(part.subset, part.draws, rows)
    trials = 1 if rows.trials is None else rows.trials.astype(np.int64)
    return FAMILIES[part.coding.family], Predicting(
        predictor, part.draws, trials, scores, generator
    )


def _intervals(parts: list[tuple[RowFamily, Predicting]], level: float) -> np.ndarray:
    """By row: the mean, the ends of its interval, and the spread of the mean."""
    simulated = [family.simulate(at) for family, at in parts]
    means, responses = map(np.concatenate, zip(*simulated, strict=True))
    ends = np.quantile(responses, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
    return np.column_stack([means.mean(axis=0), *ends, means.std(axis=0)])


def _chances(parts: list[tuple[RowFamily, Predicting]]) -> np.ndarray:
    """By row: the chance of each category, and the largest spread of one."""
    chances = np.concatenate([family.chances(at) for family, at in parts])
    return np.column_stack([chances.mean(axis=0), chances.std(axis=0).max(axis=1)])


class Regressions(Comparison):
    """A `Comparison` whose models come from formulas, and so can code new rows."""

    def _model(self, name: str) -> tuple[Coding, Subset]:
        raise NotImplementedError

    def _draw_average(self, count: int, seed: Seed | None) -> Averaged:
        engine = self._engine
        generator = engine.generator("coefficients", seed=seed)
        with jax.enable_x64(True):
            sample = averaged_draws(
                engine.problem, engine.options, engine.outcome.estimates, count, generator
            )
            members = [engine.problem.members[slot] for slot in sample.points]
            parts = [
                ModelDraws(
                    *self._model(member.model.name), member.family.named(points, True, generator)
                )
                for member, points in zip(members, sample.points.values(), strict=True)
            ]
        return Averaged(parts, sample.ess)

    def _averaged(self, count: int, seed: Seed | None) -> Averaged:
        """The last set under the result's own seed is kept, since predictions come in series."""
        if seed is not None:
            return self._draw_average(count, seed)
        if vars(self).get("_last_count") != count:
            self._last_average, self._last_count = self._draw_average(count, None), count
        return self._last_average

    def predict(
        self, frame: object, *, level: float = 0.95, num_draws: int = 4000, seed: Seed | None = None
    ) -> pd.DataFrame:
        """The model-averaged mean of the response in new rows, and a predictive interval.

        Args:
            frame: A data frame or a mapping with the predictors' columns, and those of `trials`
                or `exposure`. Its rows are coded as the old were; an unseen level is an error.
            level: The probability of the central interval. It is for one new response, so it holds
                the noise too; for counts it has whole ends, and at least this probability.
            num_draws: The number of posterior draws behind the result.
            seed: In place of the comparison's own.

        Returns:
            A row for each of the frame's, with the columns "mean", "lower" and "upper", and the
            Monte Carlo error "mcse" of the mean. Under a family of categories, the columns are the
            chance of each, and the largest "mcse" of those.
        """
        require(is_share(level), "level", "between 0 and 1", level)
        count = check_count("num_draws", num_draws, 2)
        first = self._model(self.probabilities.idxmax())[0]
        coded = {id(first): first.new_rows(frame)}  # faulty rows are refused before any draw
        averaged = self._averaged(count, seed)
        generator = self._engine.generator("predict", seed=seed)
        for part in averaged.parts:
            if id(part.coding) not in coded:
                coded[id(part.coding)] = part.coding.new_rows(frame)
        # Evenly spread errors make the ends of a normal interval far more precise.
        scores = generator.permutation(special.ndtri((np.arange(count) + 0.5) / count))
        sizes = [len(next(iter(part.draws.values()))) for part in averaged.parts]
        shares = np.split(scores, np.cumsum(sizes)[:-1])
        labels = first.variables.response.categories
        blocks, step = [], max(_CELLS_AT_ONCE // (count * max(len(labels), 1)), 1)
        for start in range(0, len(coded[id(first)].x), step):
            rows = {key: _some(whole, slice(start, start + step)) for key, whole in coded.items()}
            parts = [
                _at(part, rows[id(part.coding)], share, generator)
                for part, share in zip(averaged.parts, shares, strict=True)
            ]
            blocks.append(_chances(parts) if labels else _intervals(parts, level))
        table = np.concatenate(blocks)
        table[:, -1] /= np.sqrt(averaged.ess)
        index = frame.index if isinstance(frame, pd.DataFrame) else None
        return pd.DataFrame(table, index, [*(labels or ("mean", "lower", "upper")), "mcse"])
