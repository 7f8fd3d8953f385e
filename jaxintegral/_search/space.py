"""The models of a formula as masks over its terms: counted, drawn and named without listing them.

A model holds the kept terms, and an interaction only with its margins. Such sets are counted by
deciding one term at a time; what is left then falls into independent parts, which recur.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats


@dataclass(frozen=True, eq=False)
class _Choices:
    """Undecided terms: those that are free of all others, and a fork for each tied group."""

    free: list[int]
    forks: list["_Fork"]


@dataclass(frozen=True, eq=False)
class _Fork:
    """Either all of `held` enter, or the last of them stays out with all that need it."""

    held: list[int]
    inside: _Choices
    outside: _Choices


def _members(bits: int) -> list[int]:
    return [place for place in range(bits.bit_length()) if bits >> place & 1]


def _bits(mask: np.ndarray) -> int:
    return sum(1 << int(place) for place in np.flatnonzero(mask))


def _decisions(margins: np.ndarray, undecided: np.ndarray) -> _Choices:
    """Sets of terms are the bits of an integer here, which keeps thousands of forks quick."""
    itself = np.eye(len(margins), dtype=bool)
    below, above = list(map(_bits, margins | itself)), list(map(_bits, margins.T | itself))
    tied = [low | high for low, high in zip(below, above, strict=True)]

    def group_of(term: int, terms: int) -> int:
        group, reached = 0, 1 << term
        while new := reached & ~group:
            group |= new
            for other in _members(new):
                reached |= tied[other] & terms
        return group

    @functools.cache
    def fork(group: int) -> _Fork:
        term = max(_members(group), key=lambda member: (tied[member] & group).bit_count())
        held = _members(below[term] & group)
        return _Fork(held, choices(group & ~below[term]), choices(group & ~above[term]))

    @functools.cache
    def choices(terms: int) -> _Choices:
        free, forks = [], []
        while terms:
            term = terms.bit_length() - 1
            group = group_of(term, terms)
            terms &= ~group
            if group.bit_count() == 1:
                free.append(term)
            else:
                forks.append(fork(group))
        return _Choices(free, forks)

    return choices(_bits(undecided))


def _together(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`_counts` for two independent parts."""
    total = first @ linalg.convolution_matrix(second[-1], first.shape[1]).T
    total[:-1] += second[:-1] @ linalg.convolution_matrix(first[-1], second.shape[1]).T
    return total


def _counts(decisions: _Choices, terms: int) -> np.ndarray:
    """By size, the number of choices that hold each term, and last the number of them all."""

    @functools.cache
    def of_fork(fork: _Fork) -> np.ndarray:
        counts = np.hstack([np.zeros((terms + 1, len(fork.held))), of_choices(fork.inside)])
        counts[fork.held] = counts[-1]
        outside = of_choices(fork.outside)
        counts[:, : outside.shape[1]] += outside
        return counts

    @functools.cache
    def of_choices(choices: _Choices) -> np.ndarray:
        sizes = np.arange(len(choices.free) + 1)
        counts = np.zeros((terms + 1, sizes.size))
        counts[-1] = special.comb(sizes[-1], sizes)
        counts[choices.free] = counts[-1] * sizes / max(sizes[-1], 1)
        return functools.reduce(_together, map(of_fork, choices.forks), counts)

    return of_choices(decisions)


def identify(masks: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each mask, by which models are told apart."""
    words = _hash_words(masks.shape[-1])
    return masks.astype(np.uint64) @ words[1:] + words[0]


@functools.cache
def _hash_words(terms: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=terms + 1, dtype=np.uint64)


def distinct(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different masks, and the place of each given one among them."""
    _, first, places = np.unique(identify(masks), return_index=True, return_inverse=True)
    return masks[first], places


def smallest_first(masks: np.ndarray) -> np.ndarray:
    """The masks by their number of terms, and then in the order of the formula."""
    return masks[np.lexsort((*~masks.T[::-1], masks.sum(axis=1)))]


class Space:
    """`margins[i, j]` says that term i needs term j, which comes before it."""

    def __init__(self, terms: Sequence[str], margins: np.ndarray, kept: np.ndarray) -> None:
        self.terms, self.margins, self.kept = list(terms), margins, kept
        self.decisions = _decisions(margins, ~kept)
        by_size = np.round(_counts(self.decisions, len(self.terms)))
        self.counts = by_size[-1]  # by the number of optional terms
        self.holding = np.where(kept[:, None], self.counts, by_size[:-1])  # the same, by term
        self.size = float(self.counts.sum())

    def described(self) -> str:
        """The number of models."""
        return f"{self.size:,.0f}" if self.size < 1e9 else f"{self.size:.2g}"

    def allows(self, masks: np.ndarray) -> np.ndarray:
        needed = masks.astype(np.float32) @ self.margins > 0
        return ~np.any((needed | self.kept) & ~masks, axis=-1)

    def listed(self) -> np.ndarray:
        """Every model, smallest first."""
        masks = self.kept[None]
        for term in np.flatnonzero(~self.kept):
            grown = masks[masks[:, self.margins[term]].all(axis=1)]
            grown[:, term] = True
            masks = np.concatenate([masks, grown])
        return smallest_first(masks)

    def name(self, mask: np.ndarray) -> str:
        return " + ".join([self.terms[place] for place in mask.nonzero()[0]]) or "1"

    def mask(self, name: object) -> np.ndarray | None:
        """The model of this name, if there is one. A term's own name may hold a plus sign."""
        if not isinstance(name, str):
            return None

        def read(rest: str, start: int) -> list[int] | None:
            for place, term in enumerate(self.terms[start:], start):
                if rest == term:
                    return [place]
                if rest.startswith(f"{term} + ") and (
                    more := read(rest[len(term) + 3 :], place + 1)
                ):
                    return [place, *more]
            return None

        places = [] if name == "1" else read(name, 0)
        if places is None:
            return None
        mask = np.isin(np.arange(len(self.terms)), places)
        return mask if self.allows(mask) else None

    def log_prior(self, beta_binomial: tuple[float, float] | None) -> np.ndarray:
        """Of a model, by its number of optional terms: uniform, or beta-binomial in that number."""
        if beta_binomial is None:
            return np.full(self.counts.size, -np.log(self.size))
        sizes = np.arange(self.counts.size)
        return stats.betabinom.logpmf(sizes, sizes[-1], *beta_binomial) - np.log(self.counts)

    def sizes(self, masks: np.ndarray) -> np.ndarray:
        return np.sum(masks & ~self.kept, axis=-1)


class Alternatives(Space):
    """Unrelated models: the first is the empty mask, and each other is one term by itself."""

    def __init__(self, names: Sequence[str]) -> None:
        count, decided = len(names) - 1, _Choices([], [])
        self.terms, self.size = list(names[1:]), float(len(names))
        self.margins, self.kept = np.zeros((count, count), bool), np.zeros(count, bool)
        self.decisions = decided
        for term in range(count):
            self.decisions = _Choices([], [_Fork([term], decided, self.decisions)])

    def listed(self) -> np.ndarray:
        return np.eye(len(self.terms) + 1, len(self.terms), -1, bool)

    def places(self, masks: np.ndarray) -> np.ndarray:
        return masks @ np.arange(1, len(self.terms) + 1)


class TiltedLaw:
    """The uniform law on a space, with each model's chance multiplied by its terms' odds."""

    def __init__(self, space: Space, log_odds: np.ndarray | float = 0.0) -> None:
        self._space, self.log_odds = space, np.where(space.kept, 0.0, log_odds)
        self._log_totals: dict[_Choices, float] = {}
        self._log_normaliser = self._log_total(space.decisions)

    def _sides(self, fork: _Fork) -> tuple[float, float]:
        inside = self.log_odds[fork.held].sum() + self._log_total(fork.inside)
        return inside, self._log_total(fork.outside)

    def _log_total(self, choices: _Choices) -> float:
        if choices not in self._log_totals:
            free = np.logaddexp(0.0, self.log_odds[choices.free]).sum()
            tied = sum(np.logaddexp(*self._sides(fork)) for fork in choices.forks)
            self._log_totals[choices] = free + tied
        return self._log_totals[choices]

    def log_prob(self, masks: np.ndarray) -> np.ndarray:
        return masks @ self.log_odds - self._log_normaliser

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        masks = np.tile(self._space.kept, (count, 1))

        def decide(choices: _Choices, lanes: np.ndarray) -> None:
            if not lanes.size:
                return
            chances = special.expit(self.log_odds[choices.free])
            coins = generator.random((lanes.size, chances.size)) < chances
            masks[lanes[:, None], choices.free] = coins
            for fork in choices.forks:
                inside, outside = self._sides(fork)
                enters = generator.random(lanes.size) < special.expit(inside - outside)
                masks[lanes[enters, None], fork.held] = True
                decide(fork.inside, lanes[enters])
                decide(fork.outside, lanes[~enters])

        decide(self._space.decisions, np.arange(count))
        return masks
