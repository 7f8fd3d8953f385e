"""How the inner runs went, summed over every training step of each model."""

import numpy as np

_DRIFT_IN_ERRORS = 4.0
_HARMLESS_DRIFT = 0.03  # in units of log density
_WILD_DRIFT = 20.0
_MOST_DIVERGENT, _MOST_FAILED = 0.1, 0.01
_HOPELESS = 0.1


class Health:
    """Running totals by slot."""

    def __init__(self, slots: int) -> None:
        self._totals = np.zeros((slots, 5))

    def add(self, slots: np.ndarray, health: np.ndarray) -> None:
        divergent, drift, failed = health.T
        failed = np.where(np.isfinite(drift), failed, 1.0)
        # Clipping keeps a symmetric drift centred, and stops one wild run from hiding the rest.
        drift = np.where(failed > 0, 0.0, np.clip(drift, -_WILD_DRIFT, _WILD_DRIFT))
        np.add.at(
            self._totals,
            slots,
            np.column_stack([np.ones(slots.size), divergent, failed, drift, drift**2]),
        )

    def figures(self, slot: int) -> dict[str, float]:
        count, *sums = self._totals[slot]
        divergent, failed, drift, square = np.array(sums) / max(count, 1.0)
        error = np.sqrt(max(square - drift**2, 0.0) / max(count, 1.0))
        return {"divergent": divergent, "failed": failed, "drift": drift, "drift_error": error}

    def too_short(self, slot: int, errors: float = _DRIFT_IN_ERRORS) -> bool:
        """Whether the end of the runs still differs from their middle."""
        figures = self.figures(slot)
        return abs(figures["drift"]) > max(errors * figures["drift_error"], _HARMLESS_DRIFT)

    def hopeless(self, slot: int) -> bool:
        """Whether so many runs fail that further draws are wasted."""
        return self.figures(slot)["failed"] > _HOPELESS

    def doubts(self, slot: int, cause: str) -> list[str]:
        """`cause` says why the model's training posteriors would fail."""
        figures, doubts = self.figures(slot), []
        if figures["divergent"] > _MOST_DIVERGENT:
            doubts.append(f"{figures['divergent']:.1%} of its inner NUTS transitions diverged")
        if figures["failed"] > _MOST_FAILED:
            doubts.append(
                f"{figures['failed']:.1%} of its training posteriors could not be sampled; {cause}"
            )
        if self.too_short(slot):
            doubts.append(
                f"its training draws are not from their posterior: further steps change their log "
                f"density by {-figures['drift']:.2f}. The training posteriors may be improper or "
                "too hard to sample (try `ji.jeffreys`, proper priors, more training rows or fewer "
                "constraints), or a custom sampler does not match the model"
            )
        return doubts
