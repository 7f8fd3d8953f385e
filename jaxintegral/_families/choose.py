"""Give a model the best sampler that its densities allow."""

from collections.abc import Callable, Sequence

from jaxintegral._families import (
    categorical,
    conjugate,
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


def _restricted(setting: Setting) -> Family | None:
    bases = normal.recognise, own_scales.recognise, predictor.recognise
    return restricted.recognise(setting, lambda free: _first(bases, free))


# In order of preference.
RECOGNISERS: list[Recogniser] = [
    dirichlet.recognise,
    normal.recognise,
    conjugate.recognise,
    own_scales.recognise,
    _restricted,
    pivotal.recognise,
    predictor.recognise,
    categorical.recognise,
    single_index.recognise,
]


def recognised_family(setting: Setting) -> Family | None:
    """A family that needs no inner NUTS run, if one matches; never a guess."""
    if setting.design is None:  # only this family has a proper model's evidence in closed form
        return dirichlet.recognise(setting)
    if isinstance(setting.design, EffectsDesign):
        return predictor.recognise(setting)
    family = _first(RECOGNISERS, setting)
    if (
        family is None
        or setting.model.trains_as_written
        or isinstance(family.kernel, ProgramKernel)
    ):
        return family
    return with_censoring(setting, family)


def choose_family(setting: Setting, sampler: str | TrainingSampler) -> Family:
    """The family that the `sampler` option allows."""
    draw = None if isinstance(sampler, str) else sampler.draw
    if sampler != "nuts" and draw is None and (family := recognised_family(setting)):
        return family
    from jaxintegral._families.nuts import custom  # these import Optax, which is slow
    from jaxintegral._families.nuts import family as general

    family = general.build(setting, inner_runs=draw is None)
    return (
        family if setting.model.proper or draw is None else custom.with_custom_draws(family, draw)
    )
