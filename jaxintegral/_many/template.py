"""One reading of the programs, where it can stand for all the data sets."""

from collections.abc import Collection
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._errors import DataError, ModelError, listed
from jaxintegral._inputs.data import Data
from jaxintegral._inputs.options import Options
from jaxintegral._many.cases import Case, Cases
from jaxintegral._problem.misleading import overdispersion_doubts, rivalled_by_training
from jaxintegral._problem.problem import Member, Problem, build_problem
from jaxintegral._reading.closures import fresh_arrays
from jaxintegral._reading.generic import ORDINARY, generic_sites
from jaxintegral._reading.reader import Reader
from jaxintegral._search.programs import is_wide
from jaxintegral._staging.rearranging import rearranged

_MOST_MODELS, _MOST_TRIES = 32, 16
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
    if not arrays or any(a.dtype.kind not in "bif" for a in arrays):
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
            problem = build_problem(*cases.at(number), options, generator)
        except (ModelError, DataError):
            continue
        if len(problem.doubts) > len(overdispersion_doubts(*cases.at(number))):
            raise OneByOne("their programs have a warning")
        return number, problem
    raise OneByOne("the first ones that were tried failed")


def _is_plain(member: Member, y: np.ndarray) -> np.ndarray:
    model = member.model
    if not model.law.discrete:
        return np.asarray(np.all((model.floor < y) & (y < model.ceiling), axis=1))
    most = np.minimum(model.ceiling if model.trials is None else model.trials, 2.0**53)
    counts = np.all((model.floor <= y) & (y <= most) & (y % 1 == 0), axis=1)
    return counts & ~rivalled_by_training(model, member.family.kernel.size, y.mean(axis=1))


def _places_observed(name: str, case: Case, varying: Collection[str]) -> np.ndarray:
    """For each response, its place among the values of the entries that vary, laid end to end.

    The program runs with those entries abstract. So this is a proof for every data set, as no trial
    on a few could be, that it only observes them.
    """
    program = case.programs[name]
    reader = Reader(name, program, Data(case.data).arguments(name, program))
    latents, entries = reader.first_trace().latents, Data(case.data).entries()
    sites = {x.name: at[ORDINARY] for x, at in zip(latents, generic_sites(latents), strict=True)}
    examples = [np.asarray(entries[key]) for key in varying]

    def run(*values: Array) -> tuple[list[Array], list[Array]]:
        given = {k: v for k, v in zip(varying, values, strict=True) if k in reader.arguments}
        every = reader.sites_at(sites, given).values()
        laws = [site["fn"].log_prob(jnp.ones_like(site["value"])) for site in every]
        observed = [jnp.ravel(site["value"]) for site in every if site["is_observed"]]
        return observed, jax.tree.leaves([laws, [site["fn"] for site in every]])

    try:
        places = rearranged(run, examples)
    except Exception:  # whatever needs their values, such as a function of NumPy's
        places = None
    if places is None:
        raise OneByOne(
            f"the model {name!r} uses {listed(list(varying))} for more than its responses"
        )
    return places


def read_once(cases: Cases, options: Options, generator: np.random.Generator) -> Template:
    """It raises `OneByOne` where one reading will not do."""
    _check_options(options)
    if not cases.share_programs:
        raise OneByOne("their programs differ")
    tables = _tables(cases)
    number, problem = _first_problem(cases, np.hstack(tables), options, generator)
    if len(problem.members) > _MOST_MODELS or is_wide(problem):
        raise OneByOne("the models are too many or too large")
    if any(listed.order for listed in problem.listed):
        raise OneByOne("some models have inequalities")
    for member in problem.members:
        _check_member(member)
    case = cases.at(number)
    with fresh_arrays(case.programs) as twins:
        places = [_places_observed(name, Case(twins, case.data), cases.varying) for name in twins]
    y = np.hstack(tables, dtype=float)[:, places[0]]
    alike = all(np.array_equal(other, places[0]) for other in places)
    if not (alike and np.array_equal(y[number], problem.members[0].model.y)):
        raise OneByOne(_NOT_RESPONSES)
    with np.errstate(invalid="ignore"):
        plain = np.all([_is_plain(member, y) for member in problem.members], axis=0)
    return Template(problem, y, np.asarray(plain))
