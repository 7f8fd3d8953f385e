"""One comparison, made ready for the chain: each model's design, sampler and copy."""

import functools
import itertools
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxintegral._design.plan import Design, plan_design
from jaxintegral._effects.reading import EffectsModel, read_model
from jaxintegral._errors import DataError, ModelError, UnidentifiedError, gathering, listed, warn
from jaxintegral._evidence.estimators import Estimate
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.choose import choose_family
from jaxintegral._inputs.options import Options, Program
from jaxintegral._nested.nesting import Nesting
from jaxintegral._predictor.plan import plan_with_effects
from jaxintegral._problem import given_fit
from jaxintegral._problem.compact import Copy, at_end_of_floats, make_copy
from jaxintegral._problem.crowded import Crowding, bounds_of, find_crowding
from jaxintegral._problem.free_or_random import (
    HARD_TO_TELL,
    OWN_BOX_DECIDES,
    free_against_random,
    predictor_slopes,
)
from jaxintegral._problem.misleading import misleading, overdispersion_doubts
from jaxintegral._problem.multinomial import check_multinomial_samples
from jaxintegral._problem.unused_options import warn_of_unused_options
from jaxintegral._progress import current_progress
from jaxintegral._reading.comparable import read_models
from jaxintegral._reading.hypothesis import Hypothesis, joined
from jaxintegral._reading.model import Model
from jaxintegral._reading.probing import Probe, spanned
from jaxintegral._reading.rows import RowClasses

_CONSTRAINED_DEVIATIONS = 5.0
_MOST_FOR_ONE_ANCHOR = 50


@dataclass(frozen=True)
class Member:
    """One model of a comparison."""

    family: Family
    design: Design | None  # None for a proper model
    copy: Copy | None
    window: np.ndarray  # (distinct row or 1, 2): the range of the responses that it can train on
    truncates: bool  # whether it can simulate responses outside another model's window
    doubts: list[str]  # that hold however accurately its evidence is computed
    slopes: np.ndarray | None = None  # of its predictor, as (distinct row, coordinate)

    @property
    def model(self) -> Model:
        return self.family.model

    @property
    def exact(self) -> bool:
        """Whether it needs neither an inner NUTS run nor a user's sampler."""
        return self.design is None or self.family.kernel.exact

    def holds(self, other: "Member") -> bool:
        """Whether the other is this model less some trained coefficients."""
        if self.slopes is None or other.slopes is None or self.model.law != other.model.law:
            return False
        both = np.hstack([self.slopes, other.slopes])
        ours, theirs, joint = (spanned(x)[0].shape[1] for x in (self.slopes, other.slopes, both))
        added = self.model.improper.sum() - other.model.improper.sum()
        return bool(joint == ours and ours - theirs == added == self.model.size - other.model.size)

    def describe(self) -> str:
        trained = f"; trained on {self.design.describe()}" if self.design else ""
        return self.family.description + trained


class Listed(NamedTuple):
    """A model as the user listed it: a member of the chain, perhaps under some inequalities."""

    name: str
    slot: int
    order: Hypothesis | None = None


@dataclass(frozen=True)
class Problem:
    """The models of the chain, what anchors their priors, and how the listed models follow."""

    members: list[Member]
    distinct: RowClasses
    constraint: tuple[float, float] | None  # the range of constrained training samples
    fingerprint: int  # of the models as they were read
    doubts: list[str]  # about the programs and the data, before anything is drawn
    listed: list[Listed]
    crowding: Crowding | None = None
    nesting: Nesting | None = None  # its exact factors on these data
    known: Mapping[int, Estimate] = field(default_factory=dict)  # by slot, what needs no draws

    @property
    def derived(self) -> Collection[int]:
        """The members whose evidence is a nested model's, times an exact factor."""
        return self.nesting.pairs if self.nesting else ()

    @property
    def has_copies(self) -> bool:
        """Whether the copies are part of the chain. Constrained chains only start from them."""
        return self.constraint is None and any(member.copy for member in self.members)

    @property
    def exact(self) -> bool:
        return all(member.exact for member in self.members)

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The model behind each node of the chain. Nodes are the models, then the copies."""
        copied = [slot for slot, member in enumerate(self.members) if member.copy]
        return np.array([*range(len(self.members)), *(copied if self.has_copies else ())], np.int32)

    @functools.cached_property
    def is_anchor(self) -> np.ndarray:
        """The nodes that need no training sample: the proper models and the copies."""
        proper = [member.design is None for member in self.members]
        return np.array(proper + [True] * (self.owners.size - len(proper)))


def _can_train_on_trials(models: list[Model]) -> bool:
    """One trial says nothing of a beta-binomial's precision, so that needs a proper prior."""
    correlated = (model for model in models if not model.law.splits)
    lacking = [m.name for m in correlated if Probe(m).slopes[:, 1, m.improper].any()]
    if lacking and any(model.law.splits for model in models):
        raise UnidentifiedError(
            f"Model {lacking[0]!r}: beside a binomial model a training row is one trial, which "
            "cannot make an improper prior on the precision proper. Write the law by its mean "
            "and its precision, and give the precision a proper prior."
        )
    return not lacking


def read_probes(programs: Mapping[str, Program], data: object) -> tuple[list[Probe], RowClasses]:
    """Every model at a generic point, and the rows that some model tells apart."""
    models = read_models(programs, data, read_model)
    check_multinomial_samples(models)
    if all(model.trials is not None for model in models) and _can_train_on_trials(models):
        models = [model.with_one_trial() for model in models]
    probes = [Probe(model) for model in models]
    distinct = probes[0].classes
    for probe in probes[1:]:
        distinct = distinct.refined_by(probe.classes)
    for model in models:
        if isinstance(model, EffectsModel):
            distinct = distinct.refined_by(model.effects.classes)
    for model, model_classes in zip(models, (probe.classes for probe in probes), strict=True):
        if model.functions.jeffreys:
            counts = model.training_rows_in(model_classes)
            model.constants |= {"distinct_rows": model_classes.first, "distinct_counts": counts}
    return probes, distinct


def fingerprint(models: list[Model]) -> int:
    """A number that changes with the responses, or with anything else that the programs read."""
    checksum = zlib.crc32(models[0].y.data)
    for model in models:
        for values in (model.low, model.high, *model.constants.values()):
            checksum = zlib.crc32(np.ascontiguousarray(values).data, checksum)
    return checksum


def _constraint(options: Options, y: np.ndarray) -> tuple[float, float] | None:
    if not options.constrain:
        return None
    if options.constrain is not True:
        return float(options.constrain[0]), float(options.constrain[1])
    if y.size < 2 or not np.ptp(y):
        raise DataError("constrain=True needs responses that vary. Give it as (low, high) instead.")
    reach = _CONSTRAINED_DEVIATIONS * y.std(ddof=1)
    return float(y.mean() - reach), float(y.mean() + reach)


def _support(model: Model, distinct: RowClasses) -> np.ndarray:
    ends = [end[distinct.first] if end.ndim else end[None] for end in (model.floor, model.ceiling)]
    return np.column_stack(np.broadcast_arrays(*ends))


def _window(
    support: np.ndarray, constraint: tuple[float, float] | None, model: Model
) -> np.ndarray:
    if constraint is None:
        return support
    low, high = constraint
    window = np.clip(
        support, *((np.ceil(low), np.floor(high)) if model.functions.discrete else constraint)
    )
    if np.any((window[:, 0] >= window[:, 1]) & (support[:, 0] < support[:, 1])):
        raise ValueError(f"constrain={constraint} leaves the training responses no room to vary.")
    if not low <= np.median(model.y) <= high:
        raise ValueError(f"constrain={constraint} excludes most of the data.")
    return window


def _with_copies(options: Options, models: list[Model], free: Collection[str]) -> set[str]:
    """The names of the models that get a copy. Those in `free` stand against random effects.

    A proper model alone anchors one improper model, and a ready-made test of a point null. Among
    more, each has a copy, or else a proper model that nobody believes would set all their priors.
    """
    improper = {model.name for model in models if not model.proper}
    if options.copied is not None:
        return improper.intersection(options.copied)
    if options.copies == "always":
        return improper
    anchored = len(improper) == 1 or all(model.built_in for model in models)
    return set() if anchored and len(improper) < len(models) else improper.difference(free)


def _arrays(model: Model) -> list[np.ndarray]:
    """All the numbers that make a model what it is, but for its inequalities."""
    effects = vars(model.effects).values() if isinstance(model, EffectsModel) else ()
    every = model.low, model.high, *model.constants.values(), *effects
    return [part for part in every if isinstance(part, np.ndarray)]


def _set_orders_apart(probes: list[Probe], options: Options) -> tuple[list[Probe], list[Listed]]:
    """The models of the chain, in which inequalities take no part, and the listed ones.

    Hypotheses with the same equalities share one model, so adding an order changes no other.
    """
    orders = {}
    for probe in probes:
        order = probe.model.hypothesis
        if order and order.low.size and not (order.in_chain or options._orders_in_chain):
            orders[probe], probe.model.hypothesis = order, order.without_inequalities()
    kept = [probe for probe in probes if probe not in orders]
    slots = {probe: slot for slot, probe in enumerate(kept)}
    for probe in orders:
        ours, alike = (
            _arrays(probe.model),
            (k for k in kept if k.model.functions == probe.model.functions),
        )
        twins = (k for k in alike if all(map(np.array_equal, ours, _arrays(k.model))))
        slots[probe] = slots.get(next(twins, probe), len(kept))
        kept += [probe] * (slots[probe] == len(kept))
    return kept, [Listed(probe.model.name, slots[probe], orders.get(probe)) for probe in probes]


def _warn_of_few_anchors(models: list[Model], copied: set[str]) -> None:
    if len(models) > _MOST_FOR_ONE_ANCHOR * (len(copied) + sum(model.proper for model in models)):
        kinds = "are proper or have a copy" if copied else "are proper"
        warn(
            f"Few of the {len(models)} models {kinds}, so the chain takes very many steps "
            "between anchors and will be slow. Pass copies='always'."
        )


def design_for(probe: Probe, distinct: RowClasses, options: Options) -> Design | None:
    model, sampler = probe.model, options.sampler_for(probe.model.name)
    if model.proper:
        return None
    if not isinstance(model, EffectsModel):
        return plan_design(probe, distinct, None if isinstance(sampler, str) else sampler.size)
    if sampler != "auto":
        raise ModelError(
            f"Model {model.name!r}: latent effects have samplers of their own. Leave `sampler` out."
        )
    if options.estimator == "monte_carlo":
        raise ModelError(
            f"Model {model.name!r}: the mean likelihood over prior draws is not available with "
            "latent effects. Leave `estimator` out, or use 'chib'."
        )
    return plan_with_effects(probe, distinct)


def _stream(root: int, purpose: str, model: str) -> np.random.Generator:
    """One for each model and purpose, so that a change to one leaves the others' digits alone."""
    return np.random.default_rng([root, zlib.crc32(purpose.encode()), zlib.crc32(model.encode())])


def _check_something_was_replaced(models: list[Model]) -> None:
    wrapped = [model.name for model in models if model.kept is not None]
    if wrapped and all(model.proper for model in models):
        raise ModelError(
            f"In {listed(wrapped)}, default_priors found no prior to replace. It replaces those of "
            "sites that enter the mean or the linear predictor linearly, and that of the noise "
            "scale, unless `keep` names them. Name a coefficient with bounds in `replace`, or "
            "compare the models without it."
        )


def _check_models_stay_distinct(probes: list[Probe], distinct: RowClasses) -> None:
    """A flat site can swallow the very coefficient by which two programs differ."""
    wrapped = [p for p in probes if p.model.kept is not None and p.model.law.has_parameters]
    for first, second in itertools.permutations(wrapped, 2):
        a, b = first.model, second.model
        if a.redundant > b.redundant and (a.size, a.law, a.kept) == (b.size, b.law, b.kept):
            designs = [predictor_slopes(probe, distinct) for probe in (first, second)]
            if len({spanned(x)[0].shape[1] for x in (*designs, np.hstack(designs))}) == 1:
                raise ModelError(
                    f"Under default_priors, {a.name!r} and {b.name!r} become one model: the flat "
                    "coefficients that they share can do all that the others add. Name the site "
                    "with an element for each unit in `keep`, so that it stays an effect."
                )


def fitted_member(
    probe: Probe,
    distinct: RowClasses,
    design: Design | None,
    options: Options,
    generator: np.random.Generator,
) -> tuple[Setting, Family, list[str]]:
    """A model's family with its fit to the data, and the doubts that a user's own fit raises."""
    name, given = probe.model.name, None
    current_progress().stage(f"fitting {name!r} to the data")
    if options.fits and name in options.fits:
        given = given_fit.points_of(probe.model, options.fits[name])
    setting = Setting(probe, distinct, design, options.effort, generator, options.tol, given)
    family = choose_family(setting, options.sampler_for(name))
    # Where elements were fixed at zero, the others no longer mean what they did in the user's fit.
    if given is None or probe.model.redundant:
        return setting, family, []
    return setting, family, given_fit.disagreement(family, given)


def _copy_unless_failed(
    setting: Setting,
    family: Family,
    alpha: float,
    given: Mapping[str, Any],
    generator: np.random.Generator,
) -> Copy | None:
    """A posterior that only overflow has stopped fails, and must lend no copy to the others."""
    posterior = family.posterior
    if posterior is None or not (labels := at_end_of_floats(setting.probe, family, alpha)):
        return make_copy(family, alpha, given, setting.points, generator)
    posterior.log_marginal = posterior.error = np.nan
    posterior.doubts = [
        f"its posterior given the data runs to the end of floating point along {listed(labels)}, "
        "so it is improper and the model has failed. The data may leave a coefficient without a "
        "bound, as a group of zeros does under zero inflation; merge that group, or give every "
        "site a proper prior"
    ]
    return None


def _with_exact_factors(
    problem: Problem, options: Options, generator: np.random.Generator
) -> Problem:
    members = problem.members
    trained = {slot: (m.family, m.design) for slot, m in enumerate(members) if m.design}
    crowding, doubts = find_crowding(trained, problem.distinct, len(members))
    if crowding is None:
        return replace(problem, doubts=problem.doubts + doubts)
    # The bounds of a crowded model count as inequalities.
    bounds = {k: bounds_of(members[k].model, members[k].family) for k in crowding.candidates}
    listing = [
        each._replace(order=joined(each.order, bounds.get(each.slot))) for each in problem.listed
    ]
    nesting = crowding.nesting(members[0].model.y, options, generator)
    return replace(problem, listed=listing, crowding=crowding, nesting=nesting)


def build_problem(
    programs: Mapping[str, Program],
    data: object,
    options: Options,
    generator: np.random.Generator,
) -> Problem:
    """Read the programs and do all the work that does not need the chain."""
    with gathering() as on_reading:
        probes, distinct = read_probes(programs, data)
    on_reading += overdispersion_doubts(programs, data)
    checksum = fingerprint([probe.model for probe in probes])
    probes, listing = _set_orders_apart(probes, options)
    models = [probe.model for probe in probes]
    _check_models_stay_distinct(probes, distinct)
    _check_something_was_replaced(models)
    designs = [design_for(probe, distinct, options) for probe in probes]
    rivalries = free_against_random(probes, distinct)
    constraint = _constraint(options, models[0].y)
    copied = _with_copies(options, models, () if constraint else rivalries)
    warn_of_unused_options(options, models, set() if constraint else copied)
    _warn_of_few_anchors(models, copied)
    supports = [_support(model, distinct) for model in models]
    windows = [_window(support, constraint, models[0]) for support in supports]
    narrowest = np.array([[-np.inf, np.inf]])
    for window in (window for window, design in zip(windows, designs, strict=True) if design):
        narrowest = np.clip(narrowest, window[:, :1], window[:, 1:])

    members, root = [], int(generator.integers(2**63))
    for probe, design, support, window in zip(probes, designs, supports, windows, strict=True):
        name, copy = probe.model.name, None
        stream = _stream(root, "fit", str(name))
        setting, family, doubts = fitted_member(probe, distinct, design, options, stream)
        if name in copied:
            given = {} if constraint else (options.compact_sets or {}).get(name, {})
            stream = _stream(root, "copy", str(name))
            copy = _copy_unless_failed(setting, family, options.alpha, given, stream)
        truncates = bool(np.any(support != narrowest))
        doubts += misleading(setting, family) if design and (copy or name not in copied) else []
        if name in rivalries and name in copied:
            doubts.append(f"it {rivalries[name]}. {OWN_BOX_DECIDES}")
        elif name in rivalries:
            probe.model.notes += (f"Model {name!r} {rivalries[name]}. {HARD_TO_TELL}",)
        slopes = predictor_slopes(probe, distinct) if probe.model.law.has_parameters else None
        members.append(Member(family, design, copy, window, truncates, doubts, slopes))
    if not any(member.copy or member.design is None for member in members):
        failed = next(member for member in members if member.model.name in copied)
        assert failed.family.posterior is not None
        raise UnidentifiedError(
            f"Model {failed.model.name!r}: {failed.family.posterior.doubts[0]}."
        )
    problem = Problem(members, distinct, constraint, checksum, on_reading, listing)
    if not options.allows_exact_factors:
        return problem
    return _with_exact_factors(problem, options, _stream(root, "exact factors", ""))
