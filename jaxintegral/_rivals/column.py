"""What one method says of every model."""

from dataclasses import dataclass, field

import numpy as np

GROUPS = 32  # training samples are split into so many groups, whose spread gives the error


class Undefined(Exception):
    """A method does not apply to these models. The text says why."""


@dataclass
class Column:
    """Log evidences up to one common constant, with their errors.

    Their covariance is diag(errors^2) + shared' shared, as models may share training samples.
    """

    values: np.ndarray
    errors: np.ndarray
    note: str
    doubts: list[str] = field(default_factory=list)
    shared: np.ndarray | None = None

    def contrast_errors(self, weights: np.ndarray) -> np.ndarray:
        """The standard error of each value less the weighted mean of all values."""
        with np.errstate(invalid="ignore"):
            parts = np.where(weights > 0, weights * self.errors, 0.0) ** 2
            from_itself = np.where(weights < 1, (1.0 - weights) * self.errors, 0.0) ** 2
            variance = from_itself + np.maximum(parts.sum() - parts, 0.0)
        if self.shared is not None:
            variance += np.sum((self.shared - (self.shared @ weights)[:, None]) ** 2, axis=0)
        return np.sqrt(variance)
