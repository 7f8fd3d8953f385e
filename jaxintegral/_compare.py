"""The front door: from NumPyro programs and data to a `Comparison`."""

import contextlib
import contextvars
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxintegral._defaults.default_priors import advice_on
from jaxintegral._errors import DISTRUST, DataError, ModelError, warn_of_doubts
from jaxintegral._evidence.goals import EvidenceTolerance, FixedDraws, Goal
from jaxintegral._evidence.orders import with_orders
from jaxintegral._evidence.rounds import Outcome, estimate
from jaxintegral._evidence.safety import checked
from jaxintegral._evidence.tables import OneTable
from jaxintegral._inputs.data import private_copy
from jaxintegral._inputs.options import (
    CompactSets,
    Devices,
    Models,
    Options,
    Program,
    Samplers,
    Seed,
    named_models,
)
from jaxintegral._problem.problem import Problem, build_problem
from jaxintegral._results.comparison import Comparison
from jaxintegral._results.engine import Engine
from jaxintegral._results.findings import findings_of
from jaxintegral._scope import comparing
from jaxintegral._search.programs import linear_outcomes

Result = TypeVar("Result", bound=Comparison)

_planning = contextvars.ContextVar("planning", default=False)


class Plan(NamedTuple):
    """The comparison that an analysis asks for."""

    programs: Mapping[str, Program]
    data: object
    options: Options


@contextlib.contextmanager
def planning() -> Iterator[None]:
    """Meanwhile `run` puts off its work, so that many calls of an analysis can share one run."""
    token = _planning.set(True)
    try:
        yield
    finally:
        _planning.reset(token)


def labelled_warnings(labels: Iterable[str], results: Iterable[Comparison]) -> list[str]:
    pairs = zip(labels, results, strict=True)
    return [label + text for label, result in pairs for text in result.warnings]


def _of_the_chain(
    problems: Sequence[Problem], options: Options, goal: Goal, generator: np.random.Generator
) -> list[Outcome]:
    """For the members of the chain; from the chain, unless training samples can be summed out."""
    listing = problems[0].listed
    if isinstance(goal, EvidenceTolerance) and any(listed.order for listed in listing):
        by_member = np.bincount([listed.slot for listed in listing], np.exp(goal.log_prior))
        goal = EvidenceTolerance(0.8 * goal.tol, np.log(by_member + 1e-300))
    tables = [table for table in map(OneTable.of, problems) if table is not None]
    if len(tables) == len(problems) and options.estimator in ("auto", "conditional"):
        return [table.estimate(options, goal, generator) for table in tables]
    linear = linear_outcomes(problems, options, goal, generator)
    return linear or estimate(problems, options, goal, generator)


def outcomes_of(
    problems: Sequence[Problem], options: Options, goal: Goal, generator: np.random.Generator
) -> list[Outcome]:
    """For the models as they were listed."""
    pairs = zip(problems, _of_the_chain(problems, options, goal, generator), strict=True)
    return [
        with_orders(problem, replace(checked(problem, outcome), goal=goal), options, generator)
        for problem, outcome in pairs
    ]


def goal_for(options: Options, names: list[str], goal: Goal | None = None) -> Goal:
    if options.num_draws is not None:
        return FixedDraws(options.num_draws)
    return goal or EvidenceTolerance(options.tol, options.log_prior_probs(names))


def problem_for(
    programs: Mapping[str, Program],
    data: object,
    options: Options,
    generator: np.random.Generator,
    label: str = "",
) -> Problem:
    """`build_problem`, with a label and advice in its refusals."""
    try:
        return build_problem(programs, data, options, generator)
    except (ModelError, DataError) as error:
        error.args = (f"{label}{error}{advice_on(programs, str(error))}",)
        raise


def run(
    models: Models,
    datasets: Sequence[object],
    options: Options,
    result_type: type[Result],
    goal: Goal | None = None,
) -> list[Result]:
    """The whole way through, for one data set or many. `goal` replaces the rule of `tol`."""
    programs = named_models(models)
    options.check_names(list(programs))
    if options.fits and len(datasets) > 1:
        raise ValueError("fits belong to one data set. Call `compare` on each.")
    goal, datasets = goal_for(options, list(programs), goal), list(map(private_copy, datasets))
    compute = functools.partial(_results, programs, datasets, options, result_type, goal)
    if _planning.get() and len(datasets) == 1 and not options.fits:
        return [result_type._pending(Plan(programs, datasets[0], options), lambda: compute()[0])]
    return compute()


def _results(
    programs: Mapping[str, Program],
    datasets: Sequence[object],
    options: Options,
    result_type: type[Result],
    goal: Goal,
) -> list[Result]:
    generator = np.random.default_rng(options.entropy())
    labels = [f"Data set {number}: " * (len(datasets) > 1) for number in range(len(datasets))]
    with comparing(options):
        pairs = zip(datasets, labels, strict=True)
        problems = [problem_for(programs, data, options, generator, label) for data, label in pairs]
        if len({tuple(member.design is None for member in p.members) for p in problems}) > 1:
            raise ModelError("The same models must be proper on every data set.")
        outcomes = outcomes_of(problems, options, goal, generator)
    options = replace(options, fits=None)  # a rerun may be on other rows
    results = [
        result_type(
            findings_of(problem, outcome, options),
            Engine(programs, data, options, problem, outcome),
        )
        for data, problem, outcome in zip(datasets, problems, outcomes, strict=True)
    ]
    headline = DISTRUST
    if options.estimator in ("monte_carlo", "chib"):
        headline += "\nThe default estimator needs far fewer draws than this one."
    warn_of_doubts(headline, labelled_warnings(labels, results))
    return results


def compare(
    models: Models,
    data: object,
    *,
    seed: Seed = 0,
    alpha: float = 0.05,
    prior_probs: Mapping[str, float] | Sequence[float] | None = None,
    tol: float = 0.01,
    num_draws: int | None = None,
    max_draws: int | None = None,
    estimator: str = "auto",
    sampler: Samplers = "auto",
    copies: str | Sequence[str] = "auto",
    compact_sets: CompactSets | None = None,
    constrain: bool | tuple[float, float] = False,
    devices: Devices | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    fits: Mapping[str, object] | None = None,
) -> Comparison:
    """Bayes factors and posterior probabilities of NumPyro models, under integral priors.

    The models pass imaginary training samples to each other in a Markov chain. Its stationary laws
    are proper priors, so improper default priors give a well-defined evidence.

    Args:
        models: NumPyro programs by name, or a sequence of them, which takes their own names.
        data: A mapping or a data frame. Each program gets the entries that its signature names.
        seed: An integer or a JAX key. The same seed gives the same result.
        alpha: Compact sets span the marginal posterior quantiles alpha/2 and 1 - alpha/2.
        prior_probs: Prior probabilities of the models, or weights; equal by default.
        tol: Draw until the error of each log evidence is below this, or below ten times this for
            a model whose probability is under 0.001.
        num_draws: A fixed number of prior draws for each model, in place of `tol`.
        max_draws: The budget of draws for each model under `tol`: by default 4,000,000, or
            200,000 if some model is trained by NUTS.
        estimator: "auto" or "conditional", which integrates the parameter out; "monte_carlo",
            the mean likelihood over prior draws; or "chib".
        sampler: "auto" or "nuts"; or a mapping from a model's name to either of those or to a
            `TrainingSampler`.
        copies: "auto" gives each improper model a compact copy unless some model is proper;
            "always" does so regardless; a list of names gives copies to those models only.
        compact_sets: `{model: {site: (low, high)}}`, in place of the quantiles.
        constrain: Keep training responses within `(low, high)`, in place of copies. True means
            five standard deviations around the mean of the data.
        devices: JAX devices, or how many local ones; all local ones by default. After
            `jax.distributed.initialize`, pass `jax.devices()` in every process.
        progress: Whether to show a bar; by default, on long runs in a terminal or a notebook.
        time_limit: Seconds from the call, after which drawing stops, with a warning. The set-up
            and the first round of draws are always finished.
        fits: By model, a NumPyro `MCMC` that has run, its samples, or ArviZ data. The draws are
            starting points for the fit to the data and a check on it, and cannot bias the result.

    Returns:
        The `Comparison`. An `AccuracyWarning` says when it should not be trusted, and why.

    Raises:
        ModelError: A model cannot be compared as it is written.
        DataError: The data cannot be used as they are.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> import jaxintegral as ji
        >>> def zero(y):
        ...     numpyro.sample("y", dist.Normal(0.0, 1.0), obs=y)
        >>> def free(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mu", ji.Flat()), 1.0), obs=y)
        >>> result = ji.compare([zero, free], {"y": [0.3, -0.4, 0.8, 0.1]})
        >>> round(result.bayes_factor("zero", "free"))
        3

    Reference:
        Salmerón, Cano and Robert, "On integral priors for multiple comparison in Bayesian model
        selection", International Statistical Review, doi:10.1111/insr.70028.
    """
    options = Options(
        seed=seed,
        alpha=alpha,
        prior_probs=prior_probs,
        tol=tol,
        num_draws=num_draws,
        max_draws=max_draws,
        estimator=estimator,
        sampler=sampler,
        copies=copies,
        compact_sets=compact_sets,
        constrain=constrain,
        devices=devices,
        progress=progress,
        time_limit=time_limit,
        fits=fits,
    )
    return run(models, [data], options, Comparison)[0]
