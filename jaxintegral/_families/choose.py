"""Give a model the best sampler that its densities allow."""

from collections.abc import Callable, Sequence

from jaxintegral._families import (
    categorical,
    conjugate,
    curves,
    dirichlet,
    normal,
    own_scales,
    restricted,
    single_index,
)
from jaxintegral._families.base import Family, Setting
from jaxintegral._families.censored import with_censoring
from jaxintegral._families.pivotal import family as pivotal
from jaxintegral._families.predictor import family as predictor
from jaxintegral._families.program import ProgramKernel
from jaxintegral._inputs.training_sampler import TrainingSampler
from jaxintegral._predictor.plan import EffectsDesign

Recogniser = Callable[[Setting], Family | None]


def _first(recognisers: Sequence[Recogniser], setting: Setting) -> Family | None:
    return next(filter(None, (recognise(setting) for recognise in recognisers)), None)


# The families that can train within a region without plain rejection.
_RESTRICTABLE = normal.recognise, own_scales.recognise, pivotal.recognise, predictor.recognise


def _bounded(setting: Setting) -> Family | None:
    return restricted.with_bounds(setting, lambda free: _first(_RESTRICTABLE, free))


# In order of preference.
RECOGNISERS: list[Recogniser] = [
    dirichlet.recognise,
    normal.recognise,
    conjugate.recognise,
    own_scales.recognise,
    _bounded,
    pivotal.recognise,
    predictor.recognise,
    categorical.recognise,
    single_index.recognise,
    curves.recognise,
]


def _under_its_hypothesis(setting: Setting, family: Family) -> Family:
    hypothesis = setting.model.hypothesis
    if hypothesis is None or not hypothesis.low.size:
        return family
    return restricted.within(setting, family, hypothesis)


def recognised_family(setting: Setting) -> Family | None:
    """A family that needs no inner NUTS run, if one matches; never a guess."""
    if setting.design is None:  # only this family has a proper model's evidence in closed form
        return dirichlet.recognise(setting)
    has_effects, first = isinstance(setting.design, EffectsDesign), []
    if setting.model.has_inequalities:
        first = list(_RESTRICTABLE)
    others = [recognise for recognise in RECOGNISERS if recognise not in first]
    if (
        family := _first([predictor.recognise] if has_effects else first + others, setting)
    ) is None:
        return None
    scored_as_written = has_effects or isinstance(family.unrestricted.kernel, ProgramKernel)
    if not (scored_as_written or setting.model.trains_as_written):
        family = with_censoring(setting, family)
    return _under_its_hypothesis(setting, family)


def choose_family(setting: Setting, sampler: str | TrainingSampler) -> Family:
    """The family that the `sampler` option allows."""
    draw = None if isinstance(sampler, str) else sampler.draw
    if sampler != "nuts" and draw is None and (family := recognised_family(setting)):
        return family
    from jaxintegral._families.nuts import custom  # these import Optax, which is slow
    from jaxintegral._families.nuts import family as general

    family = general.build(setting, inner_runs=draw is None)
    if not (setting.model.proper or draw is None):
        family = custom.with_custom_draws(family, draw)
    return _under_its_hypothesis(setting, family)
