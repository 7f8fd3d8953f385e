"""The evidence of hypotheses with inequalities, which take no part in the chain.

It is that of the model which their equalities leave, times the posterior probability of the
inequalities under that model, over their prior share.
"""

import functools
from dataclasses import replace

import numpy as np

from jaxintegral._evidence.estimators import Estimate
from jaxintegral._evidence.goals import EvidenceTolerance, FixedDraws
from jaxintegral._evidence.prior_share import Step, centres, log_prior_share, step_of
from jaxintegral._evidence.rounds import Outcome, estimate
from jaxintegral._families.restricted import check_in_proportion, scored_within
from jaxintegral._inputs.options import Options
from jaxintegral._nested.pair import Pair
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._posterior.importance import Posterior
from jaxintegral._posterior.on_the_host import Effort
from jaxintegral._posterior.within import fit_within
from jaxintegral._problem.problem import Listed, Problem
from jaxintegral._reading.model import Model

_CENTRES = 4096
_NO_SHARE = (
    "the prior share of its inequalities could not be computed, since no training sample can be "
    "simulated where their boundaries meet. Declare them as bounds of the sites instead"
)
_MOST_STEPS = {"exact": 2**21, "resampling": 2**17, "costly": 2**12}  # for one prior share


def _model_under(problem: Problem, listed: Listed) -> Model:
    return replace(problem.members[listed.slot].model, name=listed.name, hypothesis=listed.order)


def variant(
    problem: Problem, listed: Listed, options: Options, generator: np.random.Generator
) -> Problem:
    """The same chain, in which one member's data count only within some inequalities."""
    members, effort = list(problem.members), Effort(options.tol, generator)
    base = members[listed.slot].family
    family = scored_within(base, _model_under(problem, listed), effort, options.effort)
    members[listed.slot] = replace(members[listed.slot], family=family)
    return replace(problem, members=members, nesting=None)


def exact_posterior_within(
    problem: Problem, listed: Listed, options: Options, generator: np.random.Generator
) -> Posterior:
    """For a crowded model. Its constant is the posterior probability of the inequalities."""
    assert problem.nesting is not None and listed.order is not None
    mixture = problem.nesting.pairs[listed.slot].posterior(generator)
    model, axes = _model_under(problem, listed), problem.members[listed.slot].family.axes
    points, effort = mixture.draw(_CENTRES, generator), Effort(options.tol, generator)
    check_in_proportion(model, listed.order, axes.declared(points))
    return fit_within(mixture.log_density, model, axes, points, listed.order, effort)


def _step_on_the_host(
    pair: Pair, axes: Axes, generator: np.random.Generator, declared: np.ndarray
) -> np.ndarray:
    """For a crowded model, whose kernel may hold bounds that this step must not."""
    t = axes.working(declared)
    trained = pair.training_posteriors(t[:, 1:] @ pair.x.T, t[:, 0], generator)
    return axes.declared(trained.draw(len(t), generator))


def _log_share(
    problem: Problem, listed: Listed, tol: float, generator: np.random.Generator
) -> tuple[float, float]:
    assert listed.order is not None
    member = problem.members[listed.slot]
    axes, kernel = member.family.axes, member.family.kernel
    kind = "costly" if kernel.costly else "exact" if kernel.exact else "resampling"
    step: Step
    if problem.nesting and (pair := problem.nesting.pairs.get(listed.slot)):
        points = pair.posterior(generator).draw(_CENTRES, generator)
        step = functools.partial(_step_on_the_host, pair, axes, generator)
    else:
        points = member.family.posterior_points(_CENTRES, generator)
        step = step_of(member, generator)
    unbounded = (axes.kind == IDENTITY)[np.argsort(axes.order)]
    starts = centres(axes.declared(points), listed.order, unbounded)
    return log_prior_share(starts, step, listed.order, tol, _MOST_STEPS[kind])


def with_orders(
    problem: Problem, outcome: Outcome, options: Options, generator: np.random.Generator
) -> Outcome:
    """From the outcome for the members of the chain, that for the models as they were listed."""
    slots, doubts = [listed.slot for listed in problem.listed], list(outcome.doubts)
    estimates = [outcome.estimates[slot] for slot in slots]
    ordered = [
        k for k, e in enumerate(estimates) if problem.listed[k].order and e.log_evidence < np.inf
    ]
    variants, shares = {}, {}
    for place in ordered:
        listed, base = problem.listed[place], estimates[place]
        shares[place] = _log_share(problem, listed, options.tol / 2, generator)
        if listed.slot in problem.derived:
            within = exact_posterior_within(problem, listed, options, generator)
            log_evidence, set_up = base.log_evidence + within.log_marginal, base.set_up
            estimates[place] = replace(
                base, log_evidence=log_evidence, set_up=np.hypot(set_up, within.error)
            )
            doubts += [(listed.name, doubt) for doubt in within.doubts]
            continue
        # The others are lowered by the share, so that the goal sees how probable this one is.
        known = {
            slot: Estimate(e.log_evidence + shares[place][0])
            for slot, e in enumerate(outcome.estimates)
            if slot != listed.slot
        }
        variants[place] = replace(variant(problem, listed, options, generator), known=known)
    if variants:
        even = np.zeros(len(problem.members))
        goal = (
            FixedDraws(options.num_draws)
            if options.num_draws
            else EvidenceTolerance(0.85 * options.tol, even)
        )
        found = estimate(list(variants.values()), options, goal, generator)
        for place, each in zip(variants, found, strict=True):
            estimates[place] = each.estimates[slots[place]]
            doubts += [d for d in each.doubts if d[0] in (None, problem.listed[place].name)]
    for place, (log_share, error) in shares.items():
        e = estimates[place]
        estimates[place] = replace(
            e, log_evidence=e.log_evidence - log_share, set_up=np.hypot(e.set_up, error)
        )
        if not np.isfinite(log_share):
            estimates[place] = replace(e, log_evidence=np.nan)
            doubts.append((problem.listed[place].name, _NO_SHARE))
    figures = [outcome.figures[slot] for slot in slots]
    return Outcome(estimates, figures, list(dict.fromkeys(doubts)), outcome.goal)
