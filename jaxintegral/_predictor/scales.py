"""The improper scales of a mixed model: what each governs, and how many rows its prior needs."""

from dataclasses import dataclass

import numpy as np

from jaxintegral._design.scale_priors import rows_needed
from jaxintegral._errors import UnidentifiedError
from jaxintegral._numerics.axes import LOGIT
from jaxintegral._predictor.structure import OR_PROPER, Predictor

_STEP = 1e-3
_FAR = np.array([14.0, 18.0])
_FEWEST_ROWS = 2  # for a flat prior on the scale of a term


@dataclass(frozen=True)
class Scales:
    """Near `base`, the log sizes of the noise and of each flat term are linear in v.

    Sizes come in the order of `coordinates`: the noise first, if its scale is improper.
    """

    base: np.ndarray
    coordinates: np.ndarray  # of v
    has_noise: bool
    gains: np.ndarray  # (size, coordinate)
    steps: np.ndarray  # (flat term, factor): how the factors change with its coordinate
    rows: np.ndarray  # that each prior needs beyond the rank of the mean
    pivotal: bool  # whether the only improper prior in v, if any, is 1 / noise scale

    @property
    def flat(self) -> np.ndarray:
        """The coordinates that are scales of effects."""
        return self.coordinates[self.has_noise :]


def _sizes(predictor: Predictor, v: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log noise scale, the log size of what each flat coordinate governs, and its step."""
    parts = predictor.governing.parts(np.vstack([v, v + _STEP * np.eye(v.size)[flat]]))
    steps = (parts.factors[1:] - parts.factors[0]) / _STEP
    with np.errstate(divide="ignore"):
        return np.append(parts.log_noise[0], np.log(np.linalg.norm(steps, axis=1))), steps


def _power(predictor: Predictor, base: np.ndarray, direction: np.ndarray, side: float) -> float:
    """The power a at which the prior is like size^a, far along a direction that adds log size."""
    log_prior = predictor.governing.priors(base + side * _FAR[:, None] * direction).improper
    with np.errstate(invalid="ignore"):
        return float(side * np.diff(log_prior)[0] / np.diff(_FAR)[0]) - 1.0


def _is_pivotal(predictor: Predictor, base: np.ndarray, noise: int, gain: float) -> bool:
    """Whether the prior is flat in the log noise scale, whatever the proper sites draw."""
    moves = np.array([0.0, -18.0, -5.0, -0.7, 1.3, 6.0, 18.0])
    points = base + moves[:, None] * np.eye(base.size)[noise]
    generators = (np.random.default_rng(8) for _ in moves)
    drawn = np.stack(
        [
            predictor.governing.with_proper_drawn(np.tile(v, (4, 1)), g)
            for v, g in zip(points, generators, strict=True)
        ]
    )
    v = drawn.reshape(-1, base.size)
    left = predictor.governing.parts(v).log_noise.reshape(len(moves), -1) - gain * moves[:, None]
    return bool(
        np.ptp(left, axis=0).max() < 1e-8 and np.ptp(predictor.governing.priors(v).improper) < 1e-6
    )


def find_scales(predictor: Predictor) -> Scales:
    """Read the improper governing sites, and refuse priors that no sample makes proper."""
    bounded = predictor.axes.kind[: predictor.width] == LOGIT
    base, unit = np.where(bounded & predictor.governing.trained, -3.0, 0.0), np.eye(predictor.width)
    trained = np.flatnonzero(predictor.governing.trained)
    if not predictor.model.law.has_scale:  # whose governing sites are all proper
        return Scales(base, trained, False, np.zeros((0, 0)), np.zeros((0, 0)), trained, True)
    parts = predictor.governing.parts(np.vstack([base, base + unit[trained]]))
    in_noise = parts.log_noise[1:] != parts.log_noise[0]
    in_effects = np.any(parts.factors[1:] != parts.factors[0], axis=1)
    if (unused := trained[~in_noise & ~in_effects]).size:
        raise UnidentifiedError(
            f"Model {predictor.model.name!r}: neither the rows nor the spread of the effects "
            f"depend directly on {predictor.label(unused[0])}, so no training sample can make its "
            "improper prior proper. Remove it, or give it a proper prior."
        )
    if in_noise.sum() > 1:
        raise predictor.refusal("several improper sites govern its noise scale. " + OR_PROPER)
    has_noise, flat = bool(in_noise.any()), trained[~in_noise]
    coordinates = np.append(trained[in_noise], flat)
    sizes, steps = _sizes(predictor, base, flat)
    moved = [_sizes(predictor, base + unit[index], flat)[0] for index in coordinates]
    gains = (np.reshape(moved, (-1, sizes.size)) - sizes).T[1 - has_noise :]
    gains = np.where(np.abs(gains - np.round(gains, 1)) < 1e-7, np.round(gains, 1), gains)
    if (weak := coordinates[~(np.abs(np.diag(gains)) > 0.05)]).size:
        raise predictor.refusal(
            f"{predictor.label(weak[0])} is improper, but is no positive scale. Declare it with "
            "`ji.Flat(low=0)`, or give it a proper prior."
        )

    rows = []
    for place, index in enumerate(coordinates):
        direction = unit[index] / gains[place, place]
        needed = rows_needed(_power(predictor, base, direction, 1.0))
        if index in flat and not _power(predictor, base, direction, -1.0) > -1.0 + 1e-3:
            raise predictor.refusal(
                f"the prior of {predictor.label(index)} is like 1/tau for a scale of latent "
                "effects, which leaves the posterior improper on any data. Use `ji.Flat(low=0)` or "
                "a proper prior, such as a half-normal."
            )
        rows.append(max(needed, _FEWEST_ROWS) if index in flat else needed)
    pivotal = not flat.size and (
        not has_noise
        or (predictor.design.size > 0 and _is_pivotal(predictor, base, coordinates[0], gains[0, 0]))
    )
    return Scales(base, coordinates, has_noise, gains, steps, np.array(rows, int), pivotal)
