"""An importance proposal for blocks of shares whose Dirichlet prior has been tilted.

A block is drawn as truncated normal values, which are squared and divided by their total. On that
scale the spike that a Dirichlet(1/2) law has at zero is flat, and counts have a constant variance.
The means follow the earlier blocks, as the columns of a table must follow its rows where the data
lie near a diagonal.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special

from jaxintegral._numerics import dirichlet

_WIDENINGS, _CHANCES = np.array([1.0, 1.4]), np.array([0.9, 0.1])  # the second covers the tails
_STEPS = 40
_HALF_LOG_TWO_PI = 0.5 * np.log(2.0 * np.pi)


def _features(earlier: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(earlier)), np.exp(earlier / 2.0)])


def _log_densities(values: np.ndarray, means: np.ndarray, scales: np.ndarray) -> np.ndarray:
    terms = 0.5 * ((values - means) / scales) ** 2 + special.log_ndtr(means / scales)
    return -np.sum(terms + np.log(scales) + _HALF_LOG_TWO_PI, axis=-1)


@dataclass(frozen=True)
class _Block:
    prior: np.ndarray
    slopes: np.ndarray  # (feature, share)
    scales: np.ndarray
    size: float  # the total plays no part, so the target may give it any law: Gamma(size, size)

    def draw(
        self, features: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        means, widened = features @ self.slopes, _WIDENINGS[:, None] * self.scales
        scales = widened[generator.choice(_WIDENINGS.size, len(means), p=_CHANCES)]
        levels = special.log_ndtr(means / scales) - generator.exponential(size=means.shape)
        values = np.maximum(means - scales * special.ndtri_exp(levels), 1e-150)
        by_component = _log_densities(values, means, widened[:, None])
        log_proposal = special.logsumexp(by_component, 0, _CHANCES[:, None]) + np.log(
            values / 2.0
        ).sum(axis=1)
        totals = np.sum(values**2, axis=1)
        logs, total = np.log(values**2 / totals[:, None]), self.size * totals
        target = logs @ self.prior - float(
            dirichlet.log_integral(self.prior, np.zeros(logs.shape[1], int))
        )
        target += self.size * np.log(total) - total - special.gammaln(self.size)
        return logs, target - log_proposal

    def fitted(
        self,
        features: np.ndarray,
        logs: np.ndarray,
        weights: np.ndarray,
        generator: np.random.Generator,
    ) -> Self:
        """Towards the largest weighted likelihood, from least squares."""
        root = np.sqrt(weights)[:, None]
        basis, upper = np.linalg.qr(features * root)
        basis = np.linalg.solve(upper.T, features.T).T
        roots = np.exp(logs / 2.0)
        # The total that leaves the values as free along their radius as across it.
        rest = roots - basis @ (basis.T @ (weights[:, None] * roots))
        size = max((logs.shape[1] - 1) / (4.0 * np.sum(weights @ rest**2)), self.prior.sum())
        values = roots * np.sqrt(generator.gamma(size, 1.0 / size, (len(roots), 1)))
        slopes = basis.T @ (weights[:, None] * values)
        units = np.sqrt(weights @ (values - basis @ slopes) ** 2)
        values = values / units

        def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
            table = flat.reshape(-1, units.size)
            centres, precisions = basis @ table[1:], np.exp(table[0])
            gaps, tails = values * precisions - centres, special.log_ndtr(centres)
            hazards = np.exp(-0.5 * centres**2 - _HALF_LOG_TWO_PI - tails)
            value = np.sum(weights @ (0.5 * gaps**2 + tails) - table[0])
            slope = basis.T @ (weights[:, None] * (hazards - gaps))
            return value, np.vstack([weights @ (gaps * values) * precisions - 1.0, slope]).ravel()

        start = np.vstack([np.zeros(units.size), slopes / units]).ravel()
        optimum = optimize.minimize(
            cost, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}
        )
        table = optimum.x.reshape(-1, units.size)
        scales = units * np.exp(-table[0])
        return type(self)(self.prior, np.linalg.solve(upper, table[1:]) * scales, scales, size)


@dataclass(frozen=True)
class ShareProposal:
    blocks: list[_Block]

    @classmethod
    def around(cls, prior: np.ndarray, counts: np.ndarray, block: np.ndarray) -> Self:
        """Roughly the Dirichlet laws that these counts would give."""
        blocks = []
        for number in range(block.max() + 1):
            members, earlier = block == number, np.count_nonzero(block < number)
            size = float(np.sum(prior[members] + counts[members]))
            slopes = np.outer(
                np.arange(1 + earlier) == 0, np.sqrt((prior + counts)[members] / size)
            )
            blocks.append(
                _Block(prior[members], slopes, np.full(members.sum(), np.sqrt(0.5 / size)), size)
            )
        return cls(blocks)

    @property
    def parameters(self) -> int:
        return sum(block.slopes.size + block.scales.size for block in self.blocks)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Log shares, and the log of the prior's density over the proposal's."""
        logs, log_ratios = np.zeros((count, 0)), np.zeros(count)
        for block in self.blocks:
            block_logs, log_ratio = block.draw(_features(logs), generator)
            logs, log_ratios = np.hstack([logs, block_logs]), log_ratios + log_ratio
        return logs, log_ratios

    def fitted(self, logs: np.ndarray, weights: np.ndarray, generator: np.random.Generator) -> Self:
        blocks, start = [], 0
        for block in self.blocks:
            block_logs = logs[:, start : start + block.prior.size]
            blocks.append(block.fitted(_features(logs[:, :start]), block_logs, weights, generator))
            start += block.prior.size
        return type(self)(blocks)
