"""Monotone changes of single coordinates, which therefore map boxes to boxes."""

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from jaxintegral._numerics.slots import Numbers

IDENTITY, LOG, LOGIT = 0, 1, 2


def link(kind: Numbers, value: Numbers, xp: ModuleType = np) -> Numbers:
    """The value, its logarithm or its logit, by `kind`."""
    return xp.where(
        kind == IDENTITY, value, xp.log(value) - xp.where(kind == LOGIT, xp.log1p(-value), 0.0)
    )


def unlink(kind: Numbers, value: Numbers, xp: ModuleType = np) -> tuple[Numbers, Numbers]:
    """The inverse of `link`, and the logarithm of its derivative."""
    # Unused branches get zeros, so that they cannot overflow into a gradient.
    logged, odds = xp.where(kind == LOG, value, 0.0), xp.where(kind == LOGIT, value, 0.0)
    log_share, log_rest = -xp.logaddexp(0.0, -odds), -xp.logaddexp(0.0, odds)
    inverse = xp.where(kind == IDENTITY, value, xp.exp(xp.where(kind == LOG, logged, log_share)))
    return inverse, xp.where(kind == LOGIT, log_share + log_rest, logged)


@dataclass(frozen=True)
class Axes:
    """Working coordinates t[i] = shift[i] + gain[i] * link((x[order[i]] - origin[i]) / unit[i])."""

    kind: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    shift: np.ndarray
    gain: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, kind: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> "Axes":
        return cls(
            kind, origin, unit, np.zeros(kind.size), np.ones(kind.size), np.arange(kind.size)
        )

    @classmethod
    def unbounded(cls, low: np.ndarray, high: np.ndarray) -> "Axes":
        """Coordinates that range over the whole line."""
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        origin = np.where(has_low, low, np.where(has_high, high, 0.0))
        unit = np.where(has_high, np.where(has_low, high - origin, -1.0), 1.0)
        return cls.of(has_low.astype(int) + has_high, origin, unit)

    def arranged(
        self, order: ArrayLike, gain: np.ndarray | float = 1.0, shift: np.ndarray | float = 0.0
    ) -> "Axes":
        """The coordinates in another order, then multiplied by `gain` and moved by `shift`."""
        order = np.asarray(order, int)
        moved = Axes(*(field[order] for field in vars(self).values()))
        return replace(moved, gain=moved.gain * gain, shift=moved.shift * gain + shift)

    def working(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            scaled = (np.asarray(x)[..., self.order] - self.origin) / self.unit
            bent = self.kind != IDENTITY
            scaled[..., bent] = link(self.kind[bent], scaled[..., bent])
            return self.shift + self.gain * scaled

    def _unlinked(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`unlink` on the host, where it can skip the coordinates that have no link."""
        values, bent = (np.asarray(t) - self.shift) / self.gain, self.kind != IDENTITY
        log_slopes = np.zeros(values.shape)
        with np.errstate(all="ignore"):
            values[..., bent], log_slopes[..., bent] = unlink(self.kind[bent], values[..., bent])
        return values, log_slopes

    def declared(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            x = self.origin + self.unit * self._unlinked(t)[0]
        return x[..., np.argsort(self.order)]

    def log_slopes(self, t: np.ndarray) -> np.ndarray:
        """log |dx / dt| of each coordinate."""
        return self._unlinked(t)[1] + np.log(np.abs(self.unit / self.gain))

    def working_box(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = np.sort(self.working(np.stack([low, high])), axis=0)
        return ends[0], ends[1]

    def declared_box(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = np.sort(self.declared(np.stack([low, high])), axis=0)
        return ends[0], ends[1]
