"""Spend draws where they reduce the error of the inclusion and model probabilities.

Weights are so skewed that a short run usually understates both a model's evidence and its variance.
To allocate by a model's own short run would bias the result, since lucky runs would be diluted and
unlucky ones left standing. So until a model's run can be trusted, its needs are predicted from all.
"""

from dataclasses import dataclass

import numpy as np

from jaxintegral._evidence.estimators import Estimate, model_probabilities
from jaxintegral._evidence.goals import Goal
from jaxintegral._evidence.loop import Doubt
from jaxintegral._numerics.weights import normalised
from jaxintegral._problem.problem import Problem

FEW_MODELS = 32  # up to this many, every model's own evidence is made trustworthy
LEADING_MODELS = 10  # beyond it, only those of the printed table
_EFFECTIVE_AMONG_FEW, _EFFECTIVE_IF_LEADING, _MOST_FOR_OWN_SAKE = 1000.0, 300.0, 2**17
_EFFECTIVE_ALONE = 1000.0  # from here on a model's run speaks for itself
_EFFECTIVE_IN_ALL = 1000.0  # below this, the errors of probabilities are themselves in doubt
_FIRST_DRAWS_IN_ALL, _FEWEST_FIRST_DRAWS, _MOST_FIRST_DRAWS = 2**16, 64, 4096
_MARGIN, _MOST_GROWTH = 1.2, 4.0


def event_errors(p: np.ndarray, errors: np.ndarray, holds: np.ndarray) -> np.ndarray:
    """Standard errors of the probabilities of sets of models, which are the columns of `holds`."""
    return np.sqrt((p * np.where(p > 0, errors, 0.0)) ** 2 @ (holds - p @ holds) ** 2)


def _fit_means(features: np.ndarray, log_values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Log means by a gamma regression. Skewed noise would bias a plain fit to the logarithms."""
    root, finite = np.sqrt(weights), np.isfinite(log_values)
    basis, values, _ = np.linalg.svd(features * root[:, None], full_matrices=False)
    basis = basis[:, values > 1e-9 * values[0]]

    def project(target: np.ndarray) -> np.ndarray:
        return basis @ (basis.T @ (target * root)) / root

    fitted = project(np.where(finite, log_values, log_values[finite].min()))
    for _ in range(30):
        step = project(np.expm1(np.minimum(log_values - fitted, 30.0)))
        fitted += step / max(1.0, 2.0 * np.abs(step).max())
    return fitted


@dataclass(frozen=True)
class ProbabilityTolerance(Goal):
    """Each inclusion probability and each model's probability within `tol`, in `budget` draws."""

    tol: float
    budget: int
    log_prior: np.ndarray
    holds: np.ndarray  # (model, term)
    log_fits: np.ndarray  # how well each model fits the data, known without any draw

    def first_round(self, problem: Problem) -> int:
        count = _FIRST_DRAWS_IN_ALL // len(self.holds)
        return int(
            np.clip(count, _FEWEST_FIRST_DRAWS, _MOST_FIRST_DRAWS if problem.exact else 1024)
        )

    def _events(self, p: np.ndarray) -> np.ndarray:
        """The terms, and each model that is probable enough for its error to reach `tol`."""
        singled = np.flatnonzero(p > min(self.tol / 2, p.max() / 2))
        return np.column_stack([self.holds, np.arange(p.size)[:, None] == singled])

    def _expected(
        self, problem: Problem, estimates: list[Estimate]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each model's probability, and the relative variance of one of its draws."""
        log_evidence, noise, draws, ess = np.array(
            [(e.log_evidence, min(e.noise, 1.0), e.draws, e.ess) for e in estimates]
        ).T
        variance = noise**2 * draws
        if len(estimates) > FEW_MODELS:
            members = problem.members
            sizes = np.unique([m.model.size for m in members], return_inverse=True)[1]
            fits = self.log_fits
            if all(m.family.posterior for m in members):
                fits = np.array([m.family.posterior.log_marginal for m in members])  # type: ignore[union-attr]
            fits = fits - fits.max()
            features = np.column_stack([fits, np.eye(sizes.max() + 1)[sizes], self.holds])
            predicted = fits + _fit_means(features, log_evidence - fits, draws)
            squares = (1.0 + variance) * np.exp(2.0 * np.minimum(log_evidence - predicted, 30.0))
            pooled = (np.bincount(sizes, squares * draws) / np.bincount(sizes, draws))[sizes]
            alone = ess >= _EFFECTIVE_ALONE
            log_evidence = np.where(alone, log_evidence, predicted)
            variance = np.where(alone, variance, np.maximum(pooled, 1.0))
        return normalised(log_evidence + self.log_prior), variance

    def _for_probabilities(
        self, estimates: list[Estimate], p: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Neyman's allocation for a sum of the events' variances, scaled until each passes."""
        noise, set_up, draws = np.array([(e.noise, e.set_up, e.draws) for e in estimates]).T
        estimated = model_probabilities(estimates, self.log_prior)
        events = self._events(np.maximum(p, estimated))
        room = self.tol**2 - event_errors(estimated, set_up, events) ** 2
        room = np.maximum(room, self.tol**2 / 4)
        # Each column is a variance over the room for it; the last is that of the total evidence.
        loads = (p**2 * variance)[:, None] * np.column_stack(
            [(events - p @ events) ** 2 / room, np.full(p.size, _EFFECTIVE_IN_ALL)]
        )
        seen = event_errors(estimated, noise, events) ** 2 / room
        seen = np.append(seen, _total_noise(estimated, noise) ** 2 * _EFFECTIVE_IN_ALL)
        expected = (1.0 / np.maximum(draws, 1.0)) @ loads  # longer inner runs start afresh
        if max(seen.max(), expected.max()) <= 1.0:
            return draws
        loads *= _MARGIN * max(1.0, seen.max() / expected.max())
        shares = np.sqrt(loads @ expected)
        shares /= shares.sum()
        # The smallest total that passes, among totals a few percent apart.
        for total in draws.sum() * np.geomspace(0.01, _MOST_GROWTH, 128):
            wanted = np.maximum(draws, total * shares)
            if np.max((1.0 / wanted) @ loads) <= 1.0:
                break
        return wanted

    def wanted(self, problem: Problem, estimates: list[Estimate]) -> np.ndarray:
        draws = np.array([e.draws for e in estimates])
        estimated = model_probabilities(estimates, self.log_prior)
        if draws.sum() >= self.budget or np.isnan(estimated).any():
            return draws
        wanted = self._for_probabilities(estimates, *self._expected(problem, estimates)).copy()
        few = len(estimates) <= FEW_MODELS
        # The leaders are known only once the probabilities are.
        leaders = np.argsort(-estimated)[: LEADING_MODELS if np.all(wanted <= draws) else 0]
        quoted = np.argsort(-estimated)[:2]  # the summary's verdict is their Bayes factor
        for slot in range(len(estimates)) if few else leaders:
            estimate = estimates[slot]
            growth = (_EFFECTIVE_AMONG_FEW if few else _EFFECTIVE_IF_LEADING) / max(
                estimate.ess, 1.0
            )
            growth = growth if estimate.supported else max(growth, 2.0)
            if growth > 1.0:
                more = estimate.draws * min(_MARGIN * growth, 2.0 * _MOST_GROWTH)
                most = _MOST_FOR_OWN_SAKE * (8 if slot in quoted else 1)
                wanted[slot] = max(wanted[slot], min(more, most))
        return np.ceil(wanted).astype(int)

    def doubts(self, problem: Problem, estimates: list[Estimate]) -> list[Doubt]:
        p = model_probabilities(estimates, self.log_prior)
        if np.isnan(p).any():
            return [(None, "the probabilities leave out a model whose evidence has failed")]
        noise, set_up, draws = np.array([(e.noise, e.set_up, e.draws) for e in estimates]).T
        events = self._events(p)
        error = event_errors(p, np.hypot(noise, set_up), events).max()
        spent = f"the budget ran out after {draws.sum():,.0f} draws; raise max_draws or tol"
        if error > self.tol:
            if event_errors(p, set_up, events).max() > event_errors(p, noise, events).max():
                spent = "the posteriors given the data could not be integrated more precisely"
            return [(None, f"a probability has the error {error:.2g}, above {self.tol:g}: {spent}")]
        if _total_noise(p, noise) ** 2 * _EFFECTIVE_IN_ALL > _MOST_GROWTH:
            return [(None, f"too few draws carry weight to support the stated errors: {spent}")]
        return []


def _total_noise(p: np.ndarray, noise: np.ndarray) -> float:
    """The relative error of the evidence of all models together."""
    return float(np.linalg.norm(p * np.where(p > 0, noise, 0.0)))
