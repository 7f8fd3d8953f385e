"""Read a program, and set its latent effects apart from the sites that get integral priors."""

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpyro import handlers

from jaxintegral._effects.loadings import Effects, latent_effects
from jaxintegral._effects.processes import ProcessEffects, read_effects
from jaxintegral._effects.response import Response
from jaxintegral._effects.standard import Standardised
from jaxintegral._errors import ModelError
from jaxintegral._inputs.options import Program
from jaxintegral._reading.assembly import assemble
from jaxintegral._reading.indexing import check_indices
from jaxintegral._reading.model import Model
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.trace import Trace


@dataclass(kw_only=True)
class EffectsModel(Model):
    """The program with its effects at zero, and what they add. They are none of its `sites`."""

    effects: Effects
    written: dict[str, str]  # the name that the user gave each standard site's effects
    whole: Callable[[], Model] = field(repr=False)  # with the standard sites among its own

    @property
    def has_process(self) -> bool:
        return isinstance(self.effects, ProcessEffects)

    def named_with(self, points: np.ndarray, standard: np.ndarray) -> dict[str, np.ndarray]:
        """Like `named`, given each draw's standard effects."""
        whole = self.whole()
        sizes = [math.prod(shape) for shape in self.effects.shapes.values()]
        parts = dict(
            zip(self.effects.shapes, np.split(standard, np.cumsum(sizes)[:-1], 1), strict=True)
        )
        parts |= {site.name: points[:, site.span] for site in self.sites}
        draws = whole.named(np.hstack([parts[site.name] for site in whole.sites]))
        return {k: v for k, v in draws.items() if self.written.get(k, k) == k}


def _candidates(trace: Trace) -> list[str]:
    """The proper sites with several elements, where training would need to know of effects."""
    trained = any(latent.improper for latent in trace.latents) or trace.keys("factor")
    bounds = [trace.fixed(key) for key in trace.keys("low") + trace.keys("high")]
    if not trained or not trace.law.has_parameters or any(bound is None for bound in bounds):
        return []
    in_factor = trace.uses(trace.keys("factor"))
    return [
        latent.name
        for latent, touched in zip(trace.latents, in_factor, strict=True)
        if latent.size > 1 and not (latent.improper or touched or latent.joint_support)
    ]


def _standardised(
    reader: Reader, trace: Trace, names: Collection[str], built_in: bool
) -> tuple[Reader, Trace, dict[str, str]]:
    """The reading in which the named sites are standard, and the written name of each that is."""
    if built_in:  # the package's own programs are written so
        return reader, trace, {name: name for name in names}
    looped = {x.name: x.shape for x in trace.latents if x.looped and x.name in names}
    program = Standardised(reader.program, names, looped)
    rewritten = Reader(reader.name, program, reader.arguments)
    retraced = rewritten.first_trace()
    return rewritten, retraced, {standard: name for name, standard in program.standard.items()}


def _under_some_link(trace: Trace, response: Response, names: Collection[str]) -> Effects:
    """The loadings under the law's own link, or else under another."""
    try:
        return read_effects(trace, response, names)
    except ModelError:
        for link in trace.law.links[1:]:
            with contextlib.suppress(ModelError):
                return read_effects(trace, Response(trace, names, link), names)
        raise


def read_model(name: str, program: Program, arguments: Mapping[str, object]) -> Model:
    """The program cut into pure functions. It is an `EffectsModel` if it is trained and has any."""
    first = Reader(name, program, arguments)
    as_written, built_in = first.first_trace(), first.built_in
    if not (candidates := _candidates(as_written)):
        return assemble(first, as_written)
    reader, trace, written = _standardised(first, as_written, candidates, built_in)
    response = Response(trace, written, trace.law.links[0]) if written else None
    if response is None or not (latent := latent_effects(response, written)):
        return assemble(first, as_written)
    if len(latent) < len(candidates):
        names = [written[standard] for standard in latent]
        reader, trace, written = _standardised(first, as_written, names, built_in)
        response = Response(trace, written, trace.law.links[0])
    if not built_in:
        check_indices(trace)
    effects = _under_some_link(trace, response, written)

    zeros = {standard: np.zeros(shape) for standard, shape in effects.shapes.items()}
    without: Any = handlers.substitute(reader.program, zeros)
    without._built_in = built_in
    reduced = Reader(name, without, reader.arguments)
    model = assemble(reduced, reduced.first_trace())
    shown = {k: shape for k, shape in effects.shapes.items() if written[k] == k}
    model.deterministic_shapes = shown | model.deterministic_shapes
    whole = functools.cache(lambda: assemble(reader, trace, checked=True))
    if not built_in:
        whole()  # which holds the trace that gave the loadings against NumPyro
    return EffectsModel(
        **{member.name: getattr(model, member.name) for member in fields(model)},
        effects=effects,
        written=written,
        whole=whole,
    )
