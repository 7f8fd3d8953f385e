"""The exact factor of a normal linear model against one that is nested in it.

Let the smaller model have k coefficients, Q be an orthonormal basis of what the larger design X
adds, e = Q'y, and R be the larger model's residual sum of squares. For training rows Z let
V = Q'X (Z'Z)^-1 X'Q, and for a ratio c of the two models' scales let W = I + (1 + c^2) V. Then the
factor is the mean, over Z and a half-Cauchy c, of

    det(W)^(-1/2) ((R + e'W^-1 e) / (R + e'e))^(-(n - k) / 2).

This is also the factor under intrinsic priors, and its mean is 1 under the smaller model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxintegral._nested.mixture import NormalInverseGamma
from jaxintegral._numerics import weights as weighting

_IN_THE_SPAN = 1e-14  # of a row's squared length
_LEAST_LOG_RATIO = -4.0  # below it c^2 is lost beside 1, so those ratios count as one node
_COMPONENTS, _POSTERIOR_SAMPLES = 512, 1024


@dataclass(frozen=True)
class Pair:
    """Two designs, each with the responses less its own offset."""

    x: np.ndarray
    y: np.ndarray
    smaller_x: np.ndarray
    smaller_y: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.x.shape, self.smaller_x.shape[1]

    def training_posteriors(
        self, means: np.ndarray, log_sigma: np.ndarray, generator: np.random.Generator
    ) -> NormalInverseGamma:
        """One step of the chain, from each of some means of `y` and scales."""
        geometry, count = Geometry.of([self]), len(means)
        rows = geometry.training_rows(count, generator)[0]
        noise = np.exp(log_sigma)[:, None] * generator.normal(size=rows.shape)
        z = np.take_along_axis(means, rows, axis=1) + noise
        turn, triangle = np.linalg.qr(self.x[rows], mode="complete")
        root, turned = np.linalg.inv(triangle[:, :-1]), np.einsum("kij,ki->kj", turn, z)
        # The residual is taken from the noise alone, beside which the means may be huge.
        squares = np.einsum("ki,ki->k", turn[:, :, -1], noise) ** 2
        return NormalInverseGamma(np.einsum("kij,kj->ki", root, turned[:, :-1]), root, squares, 1)

    def posterior(self, generator: np.random.Generator) -> NormalInverseGamma:
        """Given Z and c it is conjugate, so it is a mixture over those."""
        geometry, (rows, width, shared) = Geometry.of([self]), self.shape
        count = max(min(_POSTERIOR_SAMPLES, 2**22 // (rows * width)), 16)
        log_terms, spreads, axes = (part[0] for part in geometry.terms(count, generator))
        picked = weighting.resample(
            weighting.normalised(log_terms.T.ravel()), _COMPONENTS, generator
        )
        node, sample = np.unravel_index(picked, log_terms.T.shape)
        kept, axes = 1.0 - 1.0 / spreads[sample, node], axes[sample]
        turned = geometry.fit[0, shared:] @ axes
        centre = np.tile(geometry.fit[0], (_COMPONENTS, 1))
        centre[:, shared:] = np.einsum("kij,kj->ki", axes, kept * turned)
        root = np.tile(np.eye(width), (_COMPONENTS, 1, 1))
        root[:, shared:, shared:] = axes * np.sqrt(kept)[:, None]
        squares = geometry.residual[0] + np.sum((1.0 - kept) * turned**2, axis=1)
        # From the coordinates of the basis back to the larger model's coefficients.
        basis = geometry.basis[0]
        back, shift = np.linalg.inv(basis.T @ self.x), (self.y - self.smaller_y) @ basis
        return NormalInverseGamma((centre + shift) @ back.T, back @ root, squares, rows - shared)


@dataclass(frozen=True)
class Geometry:
    """Pairs of one shape, along the first axis of every array."""

    basis: np.ndarray  # orthonormal: that of the smaller design, and then Q
    shared: int  # k
    fit: np.ndarray  # the responses in that basis, which end in e
    residual: np.ndarray  # R
    chances: np.ndarray  # of each row, so that each distinct row has 1 in all

    @classmethod
    def of(cls, pairs: Sequence[Pair]) -> "Geometry":
        x, _, smaller, y = map(np.stack, zip(*(vars(pair).values() for pair in pairs), strict=True))
        whole, shared = np.linalg.qr(x)[0], smaller.shape[2]
        basis = whole @ np.linalg.qr(whole.mT @ smaller, mode="complete")[0] if shared else whole
        fit = np.einsum("lnp,ln->lp", basis, y)
        residual = np.sum((y - np.einsum("lnp,lp->ln", basis, fit)) ** 2, axis=1)
        generic = basis @ np.random.default_rng(0).normal(size=x.shape[2])
        repeats = np.sum(np.abs(generic[:, None] - generic[:, :, None]) < 1e-11, axis=2)
        return cls(basis, shared, fit, residual, 1.0 / repeats)

    def training_rows(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """As (pair, sample, row): rows that raise the rank, and one more for the scale."""
        rest, chances = (part.repeat(count, axis=0) for part in (self.basis, self.chances))
        lanes, rows = np.arange(len(rest)), []
        least = _IN_THE_SPAN * np.einsum("lnp,lnp->ln", rest, rest)

        def choose(chances: np.ndarray) -> np.ndarray:
            totals = np.cumsum(chances, axis=1)
            return np.sum(totals < generator.random((lanes.size, 1)) * totals[:, -1:], axis=1)

        for _ in range(rest.shape[2]):
            lengths = np.einsum("lnp,lnp->ln", rest, rest)
            rows.append(row := choose(chances * (lengths > least)))
            unit = rest[lanes, row] / np.sqrt(lengths[lanes, row, None])
            rest -= (rest @ unit[:, :, None]) * unit[:, None]
        return np.column_stack([*rows, choose(chances)]).reshape(len(self.basis), count, -1)

    @property
    def is_saturated(self) -> bool:
        """Whether every distinct row has a coefficient, so that only the spare row is random."""
        return bool(np.allclose(self.chances.sum(axis=1), self.basis.shape[2]))

    def terms(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The factor's log terms as (pair, sample, node), and W's eigenvalues and eigenvectors.

        Saturated designs get each possible sample once, and the others `count` random ones.
        """
        basis, (pairs, rows, width) = self.basis, self.basis.shape
        if self.is_saturated:
            once = basis.mT @ (basis * self.chances[:, :, None])
            grams = once[:, None] + basis[:, :, None] * basis[..., None]
            log_chances = np.log(self.chances / width)
        else:
            z = basis[np.arange(pairs)[:, None, None], self.training_rows(count, generator)]
            grams, log_chances = z.mT @ z, np.full((pairs, count), -np.log(count))
        variances, axes = np.linalg.eigh(np.linalg.inv(grams)[..., self.shared :, self.shared :])
        added = self.fit[:, self.shared :]
        signal = np.sum(added**2, axis=1) / self.residual
        # The trapezoid rule in log c, whose density is 1 / (pi cosh). The peak narrows as Q widens.
        step = min(0.5, added.shape[1] ** -0.5)
        nodes = np.arange(_LEAST_LOG_RATIO, 5.0 + np.log1p(rows * signal.max()) / 2, step)
        masses = step / (np.pi * np.cosh(nodes))
        masses[0] /= -np.expm1(-step)
        spreads = 1.0 + np.abs(variances)[:, :, None] * (1.0 + np.exp(2.0 * nodes))[:, None]
        turned = np.einsum("lq,lsqj->lsj", added, axes) ** 2 / self.residual[:, None, None]
        left = np.log1p(np.sum(turned[:, :, None] / spreads, axis=3))
        fits = (rows - self.shared) / 2 * (np.log1p(signal)[:, None, None] - left)
        log_terms = fits - np.log(spreads).sum(axis=3) / 2 + np.log(masses) + log_chances[..., None]
        return log_terms, spreads, axes
