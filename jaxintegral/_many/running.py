"""Compare on many data sets: together where one reading serves, and else one by one."""

import numpy as np

from jaxintegral._chain.bundles import BundledChain
from jaxintegral._compare import goal_for, outcomes_of, problem_for
from jaxintegral._errors import DataError, ModelError
from jaxintegral._evidence.estimators import Estimate
from jaxintegral._evidence.goals import Goal, final_doubts, limits_for
from jaxintegral._evidence.loop import draw_in_rounds, out_of_time
from jaxintegral._inputs.options import Options
from jaxintegral._many.cases import Cases
from jaxintegral._many.rounds import FIRST_ROUND, BatchRounds
from jaxintegral._many.set_up import SetUp
from jaxintegral._many.table import Columns, Table
from jaxintegral._many.template import OneByOne, Template, read_once
from jaxintegral._numerics.weights import normalised_rows
from jaxintegral._problem.misleading import overdispersion_doubts
from jaxintegral._problem.problem import Problem
from jaxintegral._progress import current_progress
from jaxintegral._scope import comparing

_PROBLEMS_AT_ONCE, _POINTS_AT_ONCE = 128, 2**22
_USUAL_DATA_SETS_IN_A_BATCH = 1024
_SAME_FAULTS = 20  # of the first data sets, after which a program is taken to be at fault


def problem_at(cases: Cases, number: int, options: Options) -> Problem:
    """From a stream of its own, so that it comes out the same whenever it is built."""
    generator = np.random.default_rng([*options.entropy(), 1 + number])
    return problem_for(*cases.at(number), options, generator)


def _apply_exact_factors(
    found: Columns,
    place: int,
    template: Template,
    number: int,
    options: Options,
    generator: np.random.Generator,
) -> None:
    assert template.problem.crowding is not None
    nesting = template.problem.crowding.nesting(template.y[number], options, generator)
    rows = zip(*(values[place] for values in found.values()), strict=True)
    estimates = nesting.applied([Estimate(**dict(zip(found, row, strict=True))) for row in rows])
    for name, values in found.items():
        values[place] = [getattr(estimate, name) for estimate in estimates]


def _together(
    cases: Cases,
    template: Template,
    table: Table,
    options: Options,
    goal: Goal,
    generator: np.random.Generator,
) -> np.ndarray:
    """Fill in the table, and return which data sets that has done."""
    problem, plain = template.problem, np.flatnonzero(template.plain)
    draws = min(plain.size, _USUAL_DATA_SETS_IN_A_BATCH) * 4 * FIRST_ROUND * len(table.models)
    chain = BundledChain(problem, options.chosen_devices(), draws)
    set_up, done = SetUp(template, chain, options, generator), np.zeros(len(table.labels), bool)
    may_give_up = any(member.truncates for member in problem.members)
    for start in range(0, plain.size, set_up.size):
        current_progress().stage("fitting the data sets")
        numbers = plain[start : start + set_up.size]
        chain.take_up((batch := set_up(numbers)).constants)
        rounds = BatchRounds(problem, chain, batch, options, generator)
        late = out_of_time(options) if draw_in_rounds(rounds, options) else None
        found = rounds.columns()
        for place in np.flatnonzero(batch.sound).tolist() if problem.crowding else ():
            _apply_exact_factors(found, place, template, numbers[place], options, generator)
        sound = batch.sound & ~np.any(may_give_up & (found["overflow"] > options.tol), axis=1)
        done[numbers], table.rows[numbers] = sound, template.y.shape[1]
        for name, values in found.items():
            table.columns[name][numbers[sound]] = values[sound]
        limits = limits_for(options.tol, normalised_rows(found["log_evidence"] + table.log_prior))
        rough = (np.hypot(found["noise"], found["set_up"]) > limits) & (not options.num_draws)
        doubtful = np.any(rough | (found["pareto_k"] > 0) | bool(late), axis=1)
        for number in numbers[sound & doubtful].tolist():
            if doubts := final_doubts(goal, problem, table.estimates(number), late):
                table.doubts[number] = doubts
    if any(hasattr(program, "_excess") for program in cases.at(0).programs.values()):
        for number in np.flatnonzero(done).tolist():
            for doubt in overdispersion_doubts(*cases.at(number)):
                table.doubts.setdefault(number, []).insert(0, (None, doubt))
    return done


def _one_by_one(
    cases: Cases,
    numbers: list[int],
    table: Table,
    options: Options,
    goal: Goal,
    generator: np.random.Generator,
) -> None:
    """Each has an ordinary reading and fit, and some at a time share a chain."""
    points = options.effort * len(table.models)
    at_once = min(max(_POINTS_AT_ONCE // points, 1), _PROBLEMS_AT_ONCE)
    for start in range(0, len(numbers), at_once):
        alike: dict[tuple[object, ...], dict[int, Problem]] = {}
        for number in numbers[start : start + at_once]:
            try:
                problem = problem_at(cases, number, options)
            except (ModelError, DataError) as error:
                table.failures[number] = str(error)
                every = len(table.failures) == len(cases)
                stuck = len(table.failures) == number + 1 == _SAME_FAULTS
                if every or (stuck and _is_one_fault(table, error, len(numbers) == len(cases))):
                    error.args = (f"No data set that was tried could be compared. {error}",)
                    raise
                continue
            kind = tuple((m.model.name, m.design is None) for m in problem.members)
            if [listed.name for listed in problem.listed] != table.models:
                table.failures[number] = "Its models are not those of the other data sets."
            else:
                alike.setdefault(kind, {})[number] = problem
        for problems in alike.values():
            outcomes = outcomes_of(list(problems.values()), options, goal, generator)
            for number, outcome in zip(problems, outcomes, strict=True):
                table.enter(number, outcome.estimates)
                table.rows[number] = problems[number].members[0].model.y.size
                if outcome.doubts:
                    table.doubts[number] = outcome.doubts
                if any(outcome.figures):
                    table.figures[number] = outcome.figures


def _is_one_fault(table: Table, error: Exception, none_done: bool) -> bool:
    of_a_program = not isinstance(error, DataError)
    return none_done and of_a_program and len(set(table.failures.values())) == 1


def compare_cases(cases: Cases, options: Options) -> Table:
    names = list(cases.at(0).programs)
    options.check_names(names)
    if options.fits:
        raise ValueError("fits belong to one data set. Call `compare` on each.")
    table = Table.empty(cases.labels, names, options.log_prior_probs(names))
    goal, generator = goal_for(options, names), np.random.default_rng(options.entropy())
    done = np.zeros(len(cases), bool)
    with comparing(options):
        try:
            template = read_once(cases, options, generator)
        except OneByOne as cause:
            table.notes.append(f"The data sets were read one by one, since {cause}.")
        else:
            done = _together(cases, template, table, options, goal, generator)
            if not done.all():
                table.notes.append(f"Unusual data sets were read one by one: {np.sum(~done):,}.")
        _one_by_one(cases, np.flatnonzero(~done).tolist(), table, options, goal, generator)
    return table
