"""Say when an option has no effect on the models that it was given with."""

from collections.abc import Iterator

from jaxintegral._errors import warn
from jaxintegral._inputs.options import Options
from jaxintegral._inputs.training_sampler import TrainingSampler
from jaxintegral._reading.model import Model


def _about_compact_sets(options: Options, models: list[Model], copied: set[str]) -> Iterator[str]:
    proper = [model.name for model in models if model.proper]
    sets, chose_alpha = options.compact_sets or {}, options.alpha != Options.alpha
    if not copied:
        if given := " and ".join(["alpha"] * chose_alpha + ["compact_sets"] * bool(sets)):
            cause = "constrain is set"
            if proper:
                cause = f"the proper model {proper[0]!r} anchors the priors"
            can_copy = len(proper) < len(models) and not options.constrain
            remedy = " Pass copies='always' to add them." if can_copy else ""
            yield f"{given} had no effect: {cause}, so no copies are made.{remedy}"
        return
    if unused := [name for name in sets if name in proper]:
        yield f"compact_sets had no effect on {unused}: a proper model has no copy."
    if unused := [name for name in sets if name not in proper and name not in copied]:
        yield f"compact_sets had no effect on {unused}: copies does not name them."
    boxed = (model for model in models if model.name in copied)
    if chose_alpha and all(s.name in sets.get(m.name, ()) for m in boxed for s in m.sites):
        yield "alpha had no effect: compact_sets gives every compact set."


def _about_the_rest(options: Options, models: list[Model]) -> Iterator[str]:
    proper = [model.name for model in models if model.proper]
    if options.num_draws and options.max_draws:
        yield "max_draws had no effect: num_draws fixes the number of draws."
    if len(proper) == len(models) and (options.constrain or options.copies == "always"):
        yield "constrain and copies had no effect: every model is proper."
    if unused := [name for name in options.copied or () if name in proper]:
        yield f"copies had no effect on {unused}: a proper model is an anchor already."
    unused = [name for name in proper if isinstance(options.sampler_for(name), TrainingSampler)]
    if unused:
        yield f"sampler had no effect on {unused}: a proper model is drawn from its prior."


def warn_of_unused_options(options: Options, models: list[Model], copied: set[str]) -> None:
    """`copied` names the models whose copies are in the chain."""
    for text in (*_about_compact_sets(options, models, copied), *_about_the_rest(options, models)):
        warn(text)
