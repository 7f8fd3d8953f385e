"""One reading of the programs, where it can stand for all the data sets."""

import itertools
from dataclasses import dataclass

import numpy as np

from jaxintegral._errors import DataError, ModelError, listed
from jaxintegral._inputs.options import Options
from jaxintegral._many.cases import Cases
from jaxintegral._problem.misleading import rivalled_by_training
from jaxintegral._problem.problem import Member, Problem, build_problem, read_probes
from jaxintegral._reading.model import Model
from jaxintegral._search.programs import is_wide

_MOST_MODELS, _MOST_ENTRIES, _MOST_TRIES = 32, 4, 16
_NOT_RESPONSES = "the entries that vary are not just the values that the models observe"


class OneByOne(Exception):
    """Its text says why each data set must be read by itself."""


@dataclass(frozen=True)
class Template:
    problem: Problem
    y: np.ndarray  # (data set, row)
    plain: np.ndarray  # the data sets on which an ordinary reading would have nothing to say


def _check_options(options: Options) -> None:
    usual = {
        "estimator": options.estimator in ("auto", "conditional"),
        "sampler": options.sampler == "auto",
        "compact_sets": not options.compact_sets,
        "constrain": not options.constrain,
    }
    if given := [name for name, is_usual in usual.items() if not is_usual]:
        raise OneByOne(f"the option {given[0]} was given")


def _check_member(member: Member) -> None:
    model, family = member.model, member.family
    if not model.size and model.has_rows and model.trains_as_written:
        return
    cut = model.hypothesis is not None and model.hypothesis.cuts_the_box
    if cut or member.doubts or not (model.improper.all() and family.kernel.refits):
        raise OneByOne(
            f"the model {model.name!r} is not a plain conjugate, normal linear, Poisson or "
            "binomial model with default priors on all its sites"
        )


def _tables(cases: Cases) -> list[np.ndarray]:
    """The entries that vary, each as (data set, value)."""
    values = list(cases.varying.values())
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    if len(arrays) < len(values):
        raise OneByOne("the data sets differ in length")
    if not 0 < len(arrays) <= _MOST_ENTRIES or any(a.dtype.kind not in "bif" for a in arrays):
        raise OneByOne(_NOT_RESPONSES)
    return [array.reshape(len(cases), -1) for array in arrays]


def _first_problem(
    cases: Cases, table: np.ndarray, options: Options, generator: np.random.Generator
) -> tuple[int, Problem]:
    """On a data set of middling size, since its fit is the origin of the working coordinates."""
    sizes = np.abs(table).mean(axis=1)
    finite = np.argsort(sizes, kind="stable")[: np.isfinite(sizes).sum()]
    for number in np.roll(finite, -(finite.size // 2))[:_MOST_TRIES].tolist():
        try:
            return number, build_problem(*cases.at(number), options, generator)
        except (ModelError, DataError):
            continue
    raise OneByOne("the first ones that were tried failed")


def _is_plain(member: Member, y: np.ndarray) -> np.ndarray:
    model = member.model
    if not model.law.discrete:
        return np.asarray(np.all((model.floor < y) & (y < model.ceiling), axis=1))
    most = np.minimum(model.ceiling if model.trials is None else model.trials, 2.0**53)
    counts = np.all((model.floor <= y) & (y <= most) & (y % 1 == 0), axis=1)
    return counts & ~rivalled_by_training(model, member.family.kernel.size, y.mean(axis=1))


def _read_alike(first: Model, second: Model) -> bool:
    if first.functions != second.functions or first.constants.keys() != second.constants.keys():
        return False
    pairs = [(first.constants[k], second.constants[k]) for k in first.constants if k != "y"]
    for field in ("low", "high", "floor", "ceiling", "trials"):
        pairs.append((getattr(first, field), getattr(second, field)))
    return all(np.array_equal(*pair) for pair in pairs)


def _check_on_others(cases: Cases, template: Template) -> None:
    """Against ordinary readings of the data sets that are most unlike the rest."""
    numbers = np.flatnonzero(template.plain)
    y, models = template.y[numbers], [member.model for member in template.problem.members]
    if not numbers.size:
        return
    unlike = np.count_nonzero(y != models[0].y, axis=1).argmax()
    for place in {unlike, y.min(axis=1).argmin(), y.max(axis=1).argmax(), y.std(axis=1).argmin()}:
        try:
            probes = read_probes(*cases.at(int(numbers[place])))[0]
        except (ModelError, DataError):
            raise OneByOne("the models refuse some of them") from None
        if len(probes) != len(models) or not np.array_equal(probes[0].model.y, y[place]):
            raise OneByOne(_NOT_RESPONSES)
        for model, probe in zip(models, probes, strict=True):
            if not _read_alike(model, probe.model):
                raise OneByOne(
                    f"the model {model.name!r} uses {listed(list(cases.varying))} for more than "
                    "its responses"
                )


def read_once(cases: Cases, options: Options, generator: np.random.Generator) -> Template:
    """It raises `OneByOne` where one reading will not do."""
    _check_options(options)
    tables = _tables(cases)
    number, problem = _first_problem(cases, np.hstack(tables), options, generator)
    if len(problem.members) > _MOST_MODELS or is_wide(problem):
        raise OneByOne("the models are too many or too large")
    for member in problem.members:
        _check_member(member)
    joined = (np.hstack(order, dtype=float) for order in itertools.permutations(tables))
    y = next((y for y in joined if np.array_equal(y[number], problem.members[0].model.y)), None)
    if y is None:
        raise OneByOne(_NOT_RESPONSES)
    with np.errstate(invalid="ignore"):
        plain = np.all([_is_plain(member, y) for member in problem.members], axis=0)
    template = Template(problem, y, np.asarray(plain))
    _check_on_others(cases, template)
    return template
