"""Trace a program once, with abstract parameters and the real data."""

import contextlib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import constraints

from jaxintegral._errors import ModelError, UnobservedError, listed
from jaxintegral._reading import distributions, supports
from jaxintegral._reading.distributions import Ends, Message
from jaxintegral._reading.isolation import validates, validation
from jaxintegral._reading.priors import Flat, ImproperPrior
from jaxintegral._reading.responses import read_any_block, read_block, stage_responses
from jaxintegral._reading.running import (
    Recorder,
    Run,
    execute,
    reads_discrete,
    site_shape,
    summed_likelihood,
)
from jaxintegral._reading.samplers import is_users_own
from jaxintegral._reading.trace import KEY_WORDS, Latent, Outputs, Trace
from jaxintegral._staging.labelled import Labelled

_OFTEN_CONCRETE = ("low", "high", "observed", "floor", "ceiling", "shown", "flags")


def _record_latent(trace: Trace, recorder: Recorder, site: Message, placeholder: Array) -> Outputs:
    name, law = site["name"], site["fn"]
    inner, support = distributions.unwrap(law), distributions.base_support(law.support)
    joint_support = support if support.event_dim else None
    improper, looped = distributions.is_improper(law), name in (recorder.run.looped or ())
    latent = Latent(name, placeholder.shape, improper, joint_support, looped)
    plated = bool(site["cond_indep_stack"]) and latent.size > 1
    trace.latents.append(replace(latent, unmasked=name in recorder.unmasked, plated=plated))
    outputs: Outputs = {("site", name): placeholder}
    if trace.with_priors:
        if isinstance(inner, dist.MaskedDistribution) and not distributions.masks_all(inner):
            raise recorder.refuse(site, "masks are not supported, except `.mask(False)`.")
        outputs["low", name], outputs["high", name] = _ends(recorder, site)
        outputs["prior", name] = _total_log_prob(law, site["value"])
    return outputs


def _record_rows(
    trace: Trace, recorder: Recorder, sites: list[Message], y: Array, key: Array
) -> Outputs:
    outputs: Outputs = {}
    observed = []
    for site in sites:
        name, law, inner = site["name"], site["fn"], distributions.unwrap(site["fn"])
        if isinstance(inner, dist.MaskedDistribution):
            raise recorder.refuse(site, "masks are not supported. Remove the masked rows instead.")
        if isinstance(inner, dist.Unit):
            outputs["factor", name] = _total_log_prob(law, site["value"])
            continue
        _ends(recorder, site)
        block, outputs["observed", name] = read_block(trace.name, name, law, site["value"])
        trace.blocks.append(block)
        observed.append(inner)
        if recorder.run.describe is not None:
            for number, value in enumerate(recorder.run.describe(inner)):
                outputs["described", name, number] = value
    if not observed:
        raise ModelError(
            f"Model {trace.name!r} has no observed site. A likelihood written as a `factor` "
            "cannot simulate training samples: use `numpyro.sample(..., obs=y)`."
        )
    values = [outputs["observed", block.name] for block in trace.blocks]
    trace.law, staged = stage_responses(trace.blocks, observed, values, y, key)
    return outputs | staged


def _record_whole(
    trace: Trace, recorder: Recorder, sites: list[Message], latent: dict[str, Array]
) -> Outputs:
    """Every observed site and every factor is a term of the likelihood."""
    outputs: Outputs = {}
    for site in sites:
        name, law, value = site["name"], site["fn"], site["value"]
        if not isinstance(distributions.unmask(law)[0], dist.Unit):
            _ends(recorder, site)
            block, facts = read_any_block(trace.name, name, law, value)
            trace.blocks.append(block)
            # Under a summed site the support moves, and some of its values rule the data out.
            outputs |= facts | ({("inside", name): np.True_} if recorder.discrete else {})
            value = jnp.asarray(facts["observed", name])
        weight = 1.0 if site["scale"] is None else site["scale"]
        outputs["term", name] = jnp.ravel(weight * law.log_prob(value))
    terms = [outputs["term", site["name"]] for site in sites]
    if recorder.discrete:
        for name in (name for name in latent if reads_discrete(recorder, latent, name)):
            raise recorder.refuse(
                recorder.sites[name],
                "its prior depends on a discrete site. Write that prior as a mixture, with "
                "`MixtureSameFamily`.",
            )
        total, outputs["independent", *recorder.discrete] = summed_likelihood(recorder, latent)
        terms = [total[None]]
    for site in (recorder.sites[name] for name in recorder.unmasked):
        terms.append(-jnp.ravel(site["fn"].log_prob(site["value"])))
    return outputs | {("row_log_likelihood",): jnp.concatenate(terms, dtype=jnp.float64)}


def _record(
    trace: Trace, recorder: Recorder, placeholders: dict[str, Array], y: Array, key: Array
) -> Outputs:
    """Sort the sites by their meaning, and return every quantity that may be needed later."""
    outputs: Outputs = {("y",): y, ("key",): key}
    observed, checks_arguments = [], trace.with_priors and validates()
    for name, site in recorder.sites.items():
        if site["type"] == "deterministic":
            numeric = isinstance(site["value"], jax.Array | np.ndarray | np.number | float | int)
            if numeric and not reads_discrete(recorder, placeholders, name):
                outputs["deterministic", name] = site["value"]
            continue
        trace.own_laws += [name] * is_users_own(site["fn"])
        if checks_arguments:
            outputs |= _argument_checks(name, site["fn"])
        if name in placeholders:
            outputs |= _record_latent(trace, recorder, site, placeholders[name])
        elif site["is_observed"]:  # else `handlers.substitute` has fixed it
            observed.append(site)
    if recorder.discrete:
        trace.notes += (
            f"In {trace.name!r}, the discrete {listed(list(recorder.discrete))} was summed out, so "
            "it and whatever is computed from it have no draws.",
        )
    if not observed:
        raise UnobservedError(
            f"Model {trace.name!r} has no observed site. Check that the data hold the response, "
            "and use `numpyro.sample(..., obs=y)`."
        )
    if recorder.run.whole:
        return outputs | _record_whole(trace, recorder, observed, placeholders)
    return outputs | _record_rows(trace, recorder, observed, y, key)


def _total_log_prob(law: dist.Distribution, value: ArrayLike) -> ArrayLike:
    inner = distributions.unwrap(law)
    if type(inner) in (Flat, dist.ImproperUniform):
        return 0.0
    # Where the declared support is the true one, the site's bounds already do the work of a mask.
    plain = isinstance(inner, ImproperPrior) or type(inner).__module__ == dist.Normal.__module__
    with validation(False) if plain else contextlib.nullcontext():
        terms = law.log_prob(value)
    return jnp.sum(terms) if jnp.ndim(terms) else terms


def _ends(recorder: Recorder, site: Message) -> Ends:
    try:
        return supports.ends(site["fn"])
    except ModelError as error:
        raise recorder.refuse(site, str(error)) from None


def _argument_checks(site: str, law: dist.Distribution) -> Outputs:
    """For each argument that NumPyro could not validate, its verdict, or a simplex's total."""
    checks: Outputs = {}
    for part in distributions.parts(law):
        for argument, constraint in part.arg_constraints.items():
            value = vars(part).get(argument)
            if isinstance(value, jax.core.Tracer) and not constraints.is_dependent(constraint):
                where = site, type(part).__name__, argument
                if isinstance(constraint, type(constraints.simplex)):
                    checks["total", *where] = jnp.sum(value, axis=-1)
                checks["valid", *where] = jnp.all(constraint(value))
    return checks


def trace_once(run: Run, with_priors: bool) -> Trace:
    trace = Trace(run.name, with_priors=with_priors)

    def record(origin: Array, y: Array, key: Array) -> Outputs:
        placeholders: dict[str, Array] = {}

        def placeholder(name: str, shape: tuple[int, ...]) -> Array:
            # A fresh variable, at which the trace is later cut.
            value = jax.lax.broadcast(origin, shape) if shape else jax.lax.neg(origin)
            return placeholders.setdefault(name, value)

        recorder = Recorder(run, lambda site: placeholder(site["name"], site_shape(site)))
        looped = {name: placeholder(name, shape) for name, shape in (run.looped or {}).items()}
        execute(run, trace, recorder, handlers.substitute(data=looped))
        values = _record(trace, recorder, placeholders, y, key)
        for label, value in list(values.items()):
            if label[0] in _OFTEN_CONCRETE and not isinstance(value, jax.core.Tracer):
                trace.concrete[label] = value
                if label[0] not in ("floor", "ceiling") or trace.law.has_parameters:
                    del values[label]
        return values

    scalar = jax.ShapeDtypeStruct((), jnp.float64)
    trace.outputs = Labelled(record, scalar, scalar, KEY_WORDS)
    if trace.outputs.writes_in_place:
        raise ModelError(
            f"Model {run.name!r} writes to a mutable array (`jax.new_ref`). Use a plain array, as "
            "in `x = x.at[i].add(v)`."
        )
    return trace
