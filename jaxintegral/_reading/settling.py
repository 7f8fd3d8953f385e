"""Decide which bounds are fixed, and whether the laws' arguments are valid, by their values.

The trace alone cannot say: a bound at 0 times a scale is computed from a site, as is every output
of a `scan`.
"""

import numpy as np

from jaxintegral._errors import ModelError
from jaxintegral._reading import distributions
from jaxintegral._reading.generic import at_points, generic_sites
from jaxintegral._reading.trace import Key, Latent, Trace
from jaxintegral._reading.unconstrained import Unconstrained

_SUM_TOLERANCE = 1e-6
_OF_RESPONSES = ("observed", "floor", "ceiling", "censored", "shown", "flags", "inside")


def _values(trace: Trace, key: Key) -> np.ndarray:
    """An output at generic points, along the first axis."""
    if (fixed := trace.fixed(key)) is not None:
        return fixed[None]
    return at_points(trace.piece([key]), generic_sites(trace.latents))[0]


def _settle(trace: Trace, key: Key) -> np.ndarray:
    """The output at generic points. If it is the same at all, `trace.fixed` gives it from now."""
    values = _values(trace, key)
    if len(values) > 1:
        defined = values[~np.isnan(values).reshape(len(values), -1).any(axis=1)]
        values = defined if len(defined) > 1 else values
    if all(np.array_equal(other, values[0], equal_nan=True) for other in values[1:]):
        trace.concrete[key] = values[0]
    return values


def _moving_site(trace: Trace, latent: Latent) -> Unconstrained | None:
    """Set the site's bounds, or else say how to free it of them."""
    keys = [("low", latent.name), ("high", latent.name)]
    finite = [np.isfinite(_settle(trace, key)) for key in keys]
    if all(key in trace.concrete for key in keys):
        low, high = (np.asarray(trace.concrete[key], float) for key in keys)
        if not np.all(low < high):
            raise ModelError(f"Model {trace.name!r}, site {latent.name!r}: its support is empty.")
        latent.ends = low, high
        return None
    if latent.improper or latent.looped or any(end.any() != end.all() for end in finite):
        raise ModelError(
            f"Model {trace.name!r}, site {latent.name!r}: its support depends on another "
            "site. Use `constraints.ordered_vector`, or a difference with a fixed bound."
        )
    return Unconstrained(*(bool(end.all()) for end in finite))


def settle_sites(trace: Trace) -> dict[str, Unconstrained]:
    """Give each site its bounds, or return some that must first be rewritten without."""

    def is_flat(latent: Latent, in_factor: bool) -> bool:
        return latent.improper and not (in_factor or any(trace.uses([("prior", latent.name)])))

    for latent in trace.latents:
        if rewriting := _moving_site(trace, latent):
            return {latent.name: rewriting}
    in_factor = trace.uses(trace.keys("factor"))
    if not (any(in_factor) or any(latent.improper for latent in trace.latents)):
        return {}
    return {
        latent.name: Unconstrained(jeffreys=trace.jeffreys and is_flat(latent, touched))
        for latent, touched in zip(trace.latents, in_factor, strict=True)
        if latent.joint_support is not None
        and not (latent.looped or distributions.is_ordered(latent.joint_support))
    }


def settle_responses(trace: Trace) -> None:
    """Fix what is known of the responses, where only the trace makes it seem to move."""
    trials = [("parameter", 0)] if trace.law.has_trials else []
    for key in trials + [key for kind in _OF_RESPONSES for key in trace.keys(kind)]:
        if key not in trace.concrete:
            _settle(trace, key)


def check_arguments(trace: Trace) -> None:
    """Finish NumPyro's validation, which skips every argument that is computed by JAX."""

    def refusal(key: Key, fault: str) -> ModelError:
        _, site, law, argument = key
        return ModelError(
            f"Model {trace.name!r}, site {site!r}: the `{argument}` of {law} {fault}."
        )

    constant = [key for key in trace.keys("valid") if not any(trace.uses([key]))]
    if constant:
        verdicts = trace.outputs.piece([], constant).evaluate()
        for key, valid in zip(constant, verdicts, strict=True):
            if not valid:
                raise refusal(key, "is missing or outside its range")
    for key in trace.keys("total"):
        totals = _values(trace, key)
        if (faulty := np.isfinite(totals) & (np.abs(totals - 1.0) > _SUM_TOLERANCE)).any():
            raise refusal(key, f"must sum to one, not {totals[faulty][0]:g}. Divide by the sum")
