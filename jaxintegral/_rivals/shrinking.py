"""An importance proposal for imaginary samples that the base model fits almost exactly.

Under a base with an unknown scale, m0(z) has a pole where the base's residuals vanish. Predictive
samples seldom come near it, so m0(z) / mi(z) has no variance beyond two rows. Here most samples
have those residuals shrunk by a factor from a ladder, and are weighted by the mixture's density.
"""

import numpy as np
from scipy import special

from jaxintegral._families.base import Sample
from jaxintegral._rivals.marginals import Marginals

_UNSHRUNK_SHARE = 0.3
_SMALLEST_FACTOR = 0.003


def _residuals(base: Marginals, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """What the base's mean, taken as linear, leaves of each sample, and its dimension."""
    present, classes = rows >= 0, base.probe.classes.of(base.distinct.first[rows])
    residuals = (values - base.probe.values[classes, 0]) * present
    design = base.probe.slopes[:, 0]
    used = design.any(axis=0)
    if not used.any():
        return residuals, present.sum(axis=1)
    design = design[:, used] / np.abs(design[:, used]).max(axis=0)
    basis, singular, _ = np.linalg.svd(design[classes] * present[..., None], full_matrices=False)
    spanning = singular > 1e-10 * singular[:, :1]
    fit = np.einsum("srk,sk->sr", basis, np.einsum("srk,sr->sk", basis, residuals) * spanning)
    return residuals - fit, present.sum(axis=1) - spanning.sum(axis=1)


def propose(
    model: Marginals, base: Marginals, rows: np.ndarray, generator: np.random.Generator
) -> tuple[Sample, np.ndarray]:
    """Samples, and log weights that make them stand for the model's posterior predictive."""
    law = base.model.law
    x, z = model.predict(rows)
    if not law.has_scale or not base.probe.slopes[:, 1, base.model.improper].any():
        return z, np.zeros(len(rows))
    with np.errstate(all="ignore"):
        values = np.log(z.y) if law.on_log_scale else z.y
        residuals, dimensions = _residuals(base, values, rows)
        # In more dimensions the residuals' length varies less, so the rungs must be closer.
        step = 1.2 / np.sqrt(max(dimensions.max(), 1))
        factors = np.exp(-np.arange(0.0, -np.log(_SMALLEST_FACTOR), step))
        shares = np.sqrt(factors[1:]) / np.sqrt(factors[1:]).sum()
        shares = np.append(_UNSHRUNK_SHARE, (1.0 - _UNSHRUNK_SHARE) * shares)
        fitted = values - residuals
        residuals = residuals * generator.choice(factors, len(rows), p=shares)[:, None]

        def sample(factor: float) -> Sample:
            moved = fitted + residuals / factor
            return Sample(np.exp(moved) if law.on_log_scale else moved, rows)

        def log_density(factor: float) -> np.ndarray:
            """Of the shrunk samples, on the straight scale, if this factor had made them."""
            source = sample(factor)
            logs = model.log_density(x, source) - dimensions * np.log(factor)
            if law.on_log_scale:
                logs += np.sum(np.log(source.y) * (rows >= 0), axis=1)
            return np.where(np.isfinite(logs), logs, -np.inf)

        terms = np.stack([log_density(factor) for factor in factors])
        return sample(1.0), terms[0] - special.logsumexp(terms + np.log(shares)[:, None], axis=0)
