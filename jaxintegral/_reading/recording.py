"""Trace a program once, with abstract parameters and the real data."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints

from jaxintegral._errors import ModelError
from jaxintegral._reading import distributions, supports
from jaxintegral._reading.isolation import validates, validation
from jaxintegral._reading.priors import Flat, ImproperPrior
from jaxintegral._reading.responses import read_block, stage_responses
from jaxintegral._reading.running import Recorder, Run, execute, site_shape
from jaxintegral._reading.staged import inputs_used
from jaxintegral._reading.trace import KEY_WORDS, Latent, Trace

_OFTEN_CONCRETE = ("low", "high", "observed", "floor", "ceiling")


def _record(trace: Trace, recorder: Recorder, placeholders: Any, y: Any, key: Any) -> dict:
    """Sort the sites by their meaning, and return every quantity that may be needed later."""
    found: dict[Any, Any] = {"y": y, "key": key}
    observed = []
    for name, site in recorder.sites.items():
        if site["type"] == "deterministic":
            if isinstance(site["value"], jax.Array | np.ndarray | np.number | float | int):
                found["deterministic", name] = site["value"]
            continue
        law, value = site["fn"], site["value"]
        inner = distributions.unwrap(law)
        masked = isinstance(inner, dist.MaskedDistribution)
        if trace.with_priors and validates():
            found |= _argument_checks(name, law)
        if name in placeholders:
            support = distributions.base_support(law.support)
            if masked and trace.with_priors and not _masks_all(inner):
                raise recorder.refuse(site, "masks are not supported, except `.mask(False)`.")
            joint_support = support if support.event_dim else None
            improper, looped = distributions.is_improper(law), name in (recorder.run.looped or ())
            shape = placeholders[name].shape
            trace.latents.append(Latent(name, shape, improper, joint_support, looped))
            found["site", name] = placeholders[name]
            if trace.with_priors:
                found["prior", name] = _total_log_prob(law, value)
                found["low", name], found["high", name] = _ends(recorder, site)
        elif not site["is_observed"]:
            continue  # a parameter that `handlers.substitute` has fixed
        elif masked:
            raise recorder.refuse(site, "masks are not supported. Remove the masked rows instead.")
        elif isinstance(inner, dist.Unit):
            found["factor", name] = _total_log_prob(law, value)
        else:
            _ends(recorder, site)
            block, found["observed", name] = read_block(trace.name, name, law, value)
            trace.blocks.append(block)
            observed.append(inner)
    if not observed:
        hint = (
            "A likelihood written as a `factor` cannot simulate training samples: use"
            if any(key[0] == "factor" for key in found)
            else "Check that the data hold the response, and use"
        )
        raise ModelError(
            f"Model {trace.name!r} has no observed site. {hint} `numpyro.sample(..., obs=y)`."
        )
    values = [found["observed", block.name] for block in trace.blocks]
    trace.law, staged = stage_responses(trace.blocks, observed, values, y, key)
    return found | staged


def _total_log_prob(law: Any, value: Any) -> Any:
    inner = distributions.unwrap(law)
    if type(inner) in (Flat, dist.ImproperUniform):
        return 0.0
    # Where the declared support is the true one, the site's bounds already do the work of a mask.
    plain = isinstance(inner, ImproperPrior) or type(inner).__module__ == dist.Normal.__module__
    with validation(False) if plain else contextlib.nullcontext():
        terms = law.log_prob(value)
    return jnp.sum(terms) if jnp.ndim(terms) else terms


def _ends(recorder: Recorder, site: dict[str, Any]) -> tuple[Any, Any]:
    try:
        return supports.ends(site["fn"])
    except ModelError as error:
        raise recorder.refuse(site, str(error)) from None


def _argument_checks(site: str, law: Any) -> dict[Any, Any]:
    """For each argument that NumPyro could not validate, its verdict, or a simplex's total."""
    found = {}
    for part in distributions.parts(law):
        for argument, constraint in part.arg_constraints.items():
            value = vars(part).get(argument)
            if isinstance(value, jax.core.Tracer) and not constraints.is_dependent(constraint):
                where = site, type(part).__name__, argument
                if isinstance(constraint, type(constraints.simplex)):
                    found["total", *where] = jnp.sum(value, axis=-1)
                found["valid", *where] = jnp.all(constraint(value))
    return found


def _masks_all(masked: Any) -> bool:
    """`.mask(False)` has no public flag, but alone gives a log density that ignores its value."""
    example = jax.ShapeDtypeStruct(masked.shape(), jnp.float64)
    return not any(inputs_used(masked.log_prob, example))


def trace_once(run: Run, with_priors: bool) -> Trace:
    trace = Trace(run.name, with_priors=with_priors)
    keys: list[Any] = []

    def record(origin: Any, y: Any, key: Any) -> list[Any]:
        placeholders: dict[str, Any] = {}

        def placeholder(name: str, shape: tuple[int, ...]) -> Any:
            # A fresh variable, at which the jaxpr is later cut.
            value = jax.lax.broadcast(origin, shape) if shape else jax.lax.neg(origin)
            return placeholders.setdefault(name, value)

        recorder = Recorder(run, lambda site: placeholder(site["name"], site_shape(site)))
        looped = {name: placeholder(name, shape) for name, shape in (run.looped or {}).items()}
        execute(run, trace, recorder, handlers.substitute(data=looped))
        found = _record(trace, recorder, placeholders, y, key)
        for label, value in found.items():
            if label[0] in _OFTEN_CONCRETE and not isinstance(value, jax.core.Tracer):
                trace.concrete[label] = value
                if label[0] not in ("floor", "ceiling") or trace.law is not None:
                    continue
            keys.append(label)
        return [found[label] for label in keys]

    scalar = jax.ShapeDtypeStruct((), jnp.float64)
    trace.closed = jax.make_jaxpr(record)(scalar, scalar, KEY_WORDS)
    trace.outputs = dict(zip(keys, trace.closed.jaxpr.outvars, strict=True))
    return trace
