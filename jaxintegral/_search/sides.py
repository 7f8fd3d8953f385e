"""The joint probability of the data and a set of models, which the main run may all but ignore."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxintegral._numerics import weights as weighting
from jaxintegral._search.draws import Choice, batches, budget
from jaxintegral._search.sampler import BLOCK, ModelSampler, lane_weights
from jaxintegral._search.searches import Searches
from jaxintegral._search.space import Space

_EFFECTIVE, _FEWEST_EFFECTIVE, _FEWEST_BLOCKS = 400.0, 50.0, 16


class Side(NamedTuple):
    """The models that hold some terms, and lack some others."""

    held: np.ndarray
    barred: np.ndarray

    @classmethod
    def pair(cls, space: Space, term: int, matched: bool) -> "tuple[Side, Side]":
        """With a term and without. Matched models have its margins, and nothing that needs it."""
        itself = np.arange(len(space.terms)) == term
        margins, needing = space.margins[term], space.margins[:, term]
        return (
            cls(space.kept | margins | itself, needing & matched),
            cls(space.kept | (margins & matched), needing | itself),
        )

    def holds(self, masks: np.ndarray) -> np.ndarray:
        return np.logical_and(masks[:, self.held].all(axis=1), ~masks[:, self.barred].any(axis=1))


class SideEvidence(NamedTuple):
    log_prior: float
    log_joint: float
    error: float
    supported: bool


def _among_listed(sampler: ModelSampler, side: Side) -> tuple[Choice, float]:
    places = np.flatnonzero(side.holds(sampler.masks))
    expected = sampler.expected()[places]
    chances = 0.8 * weighting.normalised(expected) + 0.2 * weighting.normalised(0.5 * expected)

    def choose(count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        chosen = generator.choice(places.size, count, p=chances)
        log_ratios = sampler.log_prior[places[chosen]] - np.log(chances[chosen])
        return sampler.masks[places[chosen]], log_ratios

    return choose, special.logsumexp(sampler.log_prior[places])


def _by_a_search(
    sampler: ModelSampler, side: Side, generator: np.random.Generator
) -> tuple[Choice, float]:
    """A side is a space of its own."""
    space, left = sampler.chain.space, ~side.barred
    part = Space(
        list(itertools.compress(space.terms, left)), space.margins[left][:, left], side.held[left]
    )

    def widened(masks: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(masks), left.size), bool)
        wide[:, left] = masks
        return wide

    searches = Searches(part)
    searches.follow(lambda masks: sampler.log_posterior(widened(masks)), generator)

    def choose(count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        masks = searches.proposal.draw(count, generator)
        wide = widened(masks)
        return wide, sampler.log_prior_of(wide) - searches.proposal.log_prob(masks)

    # In a space that is searched, the prior of a model depends on its size alone.
    by_size = part.kept | (np.cumsum(~part.kept) <= np.arange(part.counts.size)[:, None])
    return choose, special.logsumexp(sampler.log_prior_of(widened(by_size)), b=part.counts)


def side_evidence(
    sampler: ModelSampler, side: Side, generator: np.random.Generator
) -> SideEvidence:
    """Its error comes from the blocks of lanes, which have parents of their own."""
    if sampler.searches:
        choose, log_prior = _by_a_search(sampler, side, generator)
    else:
        choose, log_prior = _among_listed(sampler, side)
    log_weights, ess = np.zeros(0), 0.0
    for _, points, ess in batches(sampler, choose, np.inf, budget(sampler, 1024, None), generator):
        log_weights = np.append(log_weights, lane_weights(points))
        if ess > _EFFECTIVE and log_weights.size >= _FEWEST_BLOCKS * BLOCK:
            break
    blocks = weighting.summarise(special.logsumexp(log_weights.reshape(-1, BLOCK), axis=1))
    log_joint = blocks.log_mean - np.log(BLOCK)
    return SideEvidence(log_prior, log_joint, blocks.error, ess >= _FEWEST_EFFECTIVE)
