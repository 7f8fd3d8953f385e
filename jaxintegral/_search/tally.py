"""Evidence and probabilities from the weights of lanes, with errors from independent replicates.

Lanes share parents, and posterior points, within a replicate only. So each estimate is linearised,
and its error is the spread of what the replicates add to it.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from jaxintegral._evidence.estimators import Estimate, mean_of_weights

UNLISTED = -1
_FEWEST_FOR_A_TAIL = 100


@dataclass(frozen=True)
class Lanes:
    """Weights. For a listed model their mean is its evidence.

    For the others, their sum over the number of masks proposed is the joint probability of the
    data and of a model beyond the list.
    """

    models: np.ndarray  # places in the list, or UNLISTED
    replicates: np.ndarray
    log_weights: np.ndarray
    without_own_copy: np.ndarray  # the same, given that another node is the parent
    unlisted: np.ndarray  # the masks of the lanes that are UNLISTED
    proposed: np.ndarray  # by replicate

    @classmethod
    def joined(cls, parts: list["Lanes"]) -> "Lanes":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class Tally:
    """What the lanes say so far. `set_up` is an error that each log evidence has besides."""

    def __init__(
        self, lanes: Lanes, masks: np.ndarray, log_prior: np.ndarray, set_up: float
    ) -> None:
        self.set_up, listed = set_up, lanes.models != UNLISTED
        self._models, self._log_weights = lanes.models[listed], lanes.log_weights[listed]
        shifts = self._evidence(lanes.replicates[listed], lanes.proposed.size, len(masks))

        others = np.full(len(masks), -np.inf)
        np.logaddexp.at(others, self._models, lanes.without_own_copy[listed])
        with np.errstate(invalid="ignore"):
            self.own_box_gains = self.log_evidence + np.log(self.draws) - others

        log_rest = lanes.log_weights[~listed] - np.log(max(lanes.proposed.sum(), 1))
        log_total = special.logsumexp(np.append(self.log_evidence + log_prior, log_rest))
        p, rest = np.exp(self.log_evidence + log_prior - log_total), np.exp(log_rest - log_total)
        self.probabilities, self.listed_mass = p, min(1.0 - rest.sum(), 1.0)
        self.rest = mean_of_weights(log_rest) if log_rest.size > 1 else Estimate(-np.inf)

        # The columns are the terms, then all listed models, then all models.
        events = np.column_stack([masks, np.ones((len(masks), 2))])
        beyond = np.column_stack([lanes.unlisted, np.tile([False, True], (rest.size, 1))])
        sums = np.zeros((lanes.proposed.size, events.shape[1]))
        for replicate in np.unique(lanes.replicates[~listed]):
            in_replicate = lanes.replicates[~listed] == replicate
            sums[replicate] = rest[in_replicate] @ beyond[in_replicate]
        chances = p @ events + sums.sum(axis=0)
        sums -= np.outer(lanes.proposed / max(lanes.proposed.sum(), 1), sums.sum(axis=0))
        moves = (shifts * p) @ events + sums * np.sqrt(len(sums) / (len(sums) - 1))
        total = moves[:, -1:]
        noise = np.linalg.norm(moves - total * chances, axis=0)
        errors = np.hypot(noise, set_up * np.sqrt(p**2 @ (events - chances) ** 2))
        self.inclusion, self.inclusion_errors = np.minimum(chances[:-2], 1.0), errors[:-2]
        self.listed_mass_error, self.total_noise = errors[-2], float(np.linalg.norm(total))
        self.probability_noise = p * np.linalg.norm(shifts - total, axis=0)
        self.probability_errors = np.hypot(self.probability_noise, set_up * p * (1.0 - p))
        self.largest_noise = max(noise[:-1].max(), self.probability_noise.max())

    def _evidence(self, replicates: np.ndarray, count: int, size: int) -> np.ndarray:
        """Set each model's figures; return how far each replicate moves each log evidence."""
        models = self._models
        self.draws, top = np.bincount(models, minlength=size), np.full(size, -1e300)
        np.maximum.at(top, models, self._log_weights)
        weights = np.exp(self._log_weights - top[models])
        totals = np.bincount(models, weights, size)
        with np.errstate(divide="ignore"):
            self.log_evidence = top + np.log(totals / self.draws)
        weights /= np.maximum(totals, 1.0)[models]
        cells = replicates * size + models
        shares = np.bincount(cells, weights, count * size).reshape(count, size)
        due = np.bincount(cells, minlength=count * size).reshape(count, size) / self.draws
        shifts = (shares - due) / np.sqrt(np.maximum(1.0 - np.sum(due**2, axis=0), 1e-12))
        self.noise = np.where(totals > 0, np.linalg.norm(shifts, axis=0), np.inf)
        # The lanes are worth less than their own weights suggest if their parents add noise.
        squares = np.bincount(models, weights**2, size)
        self.ess = 1.0 / np.maximum(squares, self.noise**2)
        return shifts

    def estimates(self, places: np.ndarray) -> list[Estimate]:
        """For some listed models, with the checks on their weights."""
        order = np.argsort(self._models, kind="stable")
        ends, estimates = np.cumsum(self.draws), []
        for place in places:
            tail = Estimate(self.log_evidence[place], pareto_k=np.nan)
            if (draws := int(self.draws[place])) >= _FEWEST_FOR_A_TAIL:
                tail = mean_of_weights(self._log_weights[order[ends[place] - draws : ends[place]]])
            estimates.append(
                Estimate(
                    self.log_evidence[place],
                    float(self.noise[place]),
                    self.set_up,
                    draws,
                    self.ess[place],
                    tail.pareto_k,
                    variance_ess=tail.variance_ess,
                    own_box_gain=float(self.own_box_gains[place]),
                )
            )
        return estimates
