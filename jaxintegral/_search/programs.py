"""Any comparison of plain normal linear programs, on the route over masks.

Each program is a mask over the columns of them all. Only the evidence is taken this way: drawn
training responses give weights that collapse as the coefficients grow in number.
"""

from collections.abc import Sequence

import numpy as np

from jaxintegral._evidence.goals import EvidenceTolerance, Goal
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._families.normal import NormalFamily
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import Member, Problem
from jaxintegral._search.normal import NormalRegression
from jaxintegral._search.one_way import sampler_for
from jaxintegral._search.regression import SharedDesign
from jaxintegral._search.rounds import Rounds
from jaxintegral._search.space import Alternatives

_FEWEST_COEFFICIENTS = 8  # in the largest model; below this, drawn responses are as quick
_MOST_MODELS, _MOST_CELLS = 128, 2**26


def _spans(x: np.ndarray, vector: np.ndarray) -> bool:
    basis = np.linalg.qr(x / np.abs(x).max(axis=0))[0]
    return bool(np.abs(vector - basis @ (basis.T @ vector)).max() <= 1e-11 * np.abs(vector).max())


def _columns(member: Member, distinct: int) -> np.ndarray | None:
    """By distinct row, if the model has flat coefficients, 1/sigma, and no offset or weights."""
    family = member.family
    if not (isinstance(family, NormalFamily) and member.design and member.design.minimal):
        return None
    if member.model.hypothesis is not None and member.model.hypothesis.cuts_the_box:
        return None
    kernel, table = family.kernel, family.constants.table.values
    if kernel.bounded or kernel.prior_rows or kernel.law.on_log_scale or not kernel.unit_df:
        return None
    table = np.broadcast_to(table, (distinct, table.shape[1]))
    fitted, log_scale, x = table[:, 0], table[:, 1], table[:, 2:]
    plain = not family.constants.power and x.size and not np.ptp(log_scale)
    return x if plain and _spans(x, fitted) else None


def _as_one_way(designs: list[np.ndarray]) -> np.ndarray | None:
    """The group of each distinct row, if the models are a common mean and one for each group."""
    if len(designs) != 2 or designs[0].shape[1] != 1 or np.ptp(designs[0]):
        return None
    groups = designs[1]
    separate = len(groups) == groups.shape[1] == np.count_nonzero(groups)
    return np.abs(groups).argmax(axis=1) if separate else None


def _design(problem: Problem, designs: list[np.ndarray]) -> SharedDesign:
    if (groups := _as_one_way(designs)) is not None:
        return SharedDesign.of_groups(problem.distinct.per_row(groups))
    x, places = np.unique(np.hstack(designs), axis=1, return_inverse=True)
    owners = np.repeat(np.arange(len(designs)), [columns.shape[1] for columns in designs])
    holds = np.zeros((len(designs), x.shape[1]), bool)
    holds[owners, places.ravel()] = True
    shifts = all(_spans(columns, np.ones(len(columns))) for columns in designs)
    return SharedDesign.of_alternatives(
        x[problem.distinct.per_row(np.arange(len(x)))], holds, shifts
    )


def _outcome(
    problem: Problem,
    designs: list[np.ndarray],
    options: Options,
    goal: EvidenceTolerance,
    generator: np.random.Generator,
) -> Outcome:
    order = np.argsort([columns.shape[1] for columns in designs], kind="stable")
    members = [problem.members[slot] for slot in order]
    names, nesting = [member.model.name for member in members], problem.nesting
    log_prior = (nesting.folded(goal.log_prior) if nesting else goal.log_prior)[order]
    design = _design(problem, [designs[slot] for slot in order])
    family = NormalRegression(design, members[0].model.y, options.alpha)
    space = Alternatives(names)
    sampler = sampler_for(
        family, space, lambda masks: log_prior[space.places(masks)], False, options, generator
    )
    places = np.argsort(order)[list(problem.derived)].tolist()
    rounds = Rounds(sampler, names, options, True, generator, derived=places)
    tally = rounds.run()
    derived = [names[place] for place in places]
    doubts = [doubt for doubt in rounds.doubts(tally) if doubt[0] not in derived]
    estimates = tally.estimates(np.argsort(order))
    doubts += [(member.model.name, doubt) for member in members for doubt in member.doubts]
    return Outcome(
        nesting.applied(estimates) if nesting else estimates, [{} for _ in names], doubts, goal
    )


def is_wide(problem: Problem) -> bool:
    """Whether its normal linear models are large enough for this route to pay."""
    models = [member.model for member in problem.members]
    normal = all(model.law.has_normal_errors for model in models)
    return normal and max(model.size - 1 for model in models) >= _FEWEST_COEFFICIENTS


def linear_outcomes(
    problems: Sequence[Problem], options: Options, goal: Goal, generator: np.random.Generator
) -> list[Outcome] | None:
    """The evidences with the training responses integrated out, where that applies and pays."""
    default = options.estimator in ("auto", "conditional") and not options.compact_sets
    if not (default and isinstance(goal, EvidenceTolerance)):
        return None
    every = []
    for problem in problems:
        sizes, rows = [m.model.size - 1 for m in problem.members], problem.members[0].model.y.size
        suits = is_wide(problem) and 2 <= len(sizes) <= _MOST_MODELS
        all_copied = (
            problem.has_copies
            and not problem.known
            and all(member.copy for member in problem.members)
        )
        if not (suits and all_copied and rows * sum(sizes) <= _MOST_CELLS):
            return None
        columns = [_columns(member, problem.distinct.first.size) for member in problem.members]
        every.append([x for x in columns if x is not None])
        if len(every[-1]) < len(columns):
            return None
    pairs = zip(problems, every, strict=True)
    return [_outcome(problem, designs, options, goal, generator) for problem, designs in pairs]
