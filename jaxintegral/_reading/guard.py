"""Hold a model, as it was cut, cached and interpreted, against NumPyro's own log density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._errors import AccuracyWarning, ModelError, warn
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.generic import MIRRORED, ORDINARY, SMALL, generic_sites
from jaxintegral._reading.model import Model
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.samplers import draws_follow_density
from jaxintegral._reading.trace import Trace
from jaxintegral._staging.afresh import run_afresh
from jaxintegral._staging.compiling import interpreted

_PIECES = ("prior", "parameters", "log_prob", "row_log_likelihood")
_TOLERANCE = 1e-5  # of the sizes of the terms; JAX's log beta function has about seven digits
_CLIPPED = 1e100  # NumPyro clips the logarithm of zero to the lowest float
_ROWS = 5
_COARSE = 1e-4  # rounding, as a share of the range of an array


def _on_single_rows(functions: Functions, c: Constants, x: Array, rows: Array) -> Array:
    """What the chain computes for a few rows alone, above the same taken from all rows."""
    named = functions.law.has_parameters
    piece, extra = ("parameters", ()) if named else ("log_prob", (c["y"][0],))
    alone = functions.call(piece, c, *functions.sites(x), *extra, rows=rows)
    whole = functions.call(piece, c, *functions.sites(x), *extra)
    taken = [part[rows] if part.ndim else part for part in whole]
    return jnp.array([[jnp.broadcast_to(p, rows.shape) for p in parts] for parts in (alone, taken)])


@interpreted(0)
def _as_read(
    functions: Functions, c: Constants, points: Array, rows: Array | None
) -> tuple[Array, Array | None]:
    def at(x: Array) -> tuple[Array, Array | None]:
        terms, count = functions.call("prior", c, *functions.sites(x)), len(functions.shapes)
        rest = functions.row_log_likelihood(c, x).sum() + sum(terms[count:])
        if functions.law.has_parameters:
            rest = jnp.where(functions.law.is_clipped(functions.parameters(c, x)), jnp.nan, rest)
        totals = jnp.stack([sum(terms[:count], jnp.zeros(())), rest])
        return totals, None if rows is None else _on_single_rows(functions, c, x, rows)

    return jax.vmap(at)(points)


def _refusal(model: Model, fault: str) -> ModelError:
    return ModelError(
        f"Model {model.name!r} could not be read faithfully: {fault}. It may draw random numbers "
        "or change something from one run to the next; then compute that outside and pass it as "
        "data. Otherwise it uses a part of JAX that is not followed here: spell it more plainly."
    )


def _warn_of_lost_digits(model: Model) -> None:
    """JAX may hand over the 32-bit form of an array that could not be copied, or of its own."""
    for values in model.constants.values():
        if values.dtype == np.float32 and values.size and 0 < np.ptp(values) < np.inf:
            largest = np.abs(values).max()
            if (step := np.spacing(largest)) > _COARSE * np.ptp(values):
                warn(
                    f"Model {model.name!r} reads an array that has only 32 bits, so its values "
                    f"near {largest:.3g} are rounded to multiples of {step:.3g}. Pass it in `data` "
                    "as a NumPy array of 64 bits",
                    AccuracyWarning,
                )
                return


def check_reading(reader: Reader, trace: Trace, model: Model) -> None:
    """Raise a ModelError if the model's densities are not those of its program."""
    if reader.built_in:
        return
    _warn_of_lost_digits(model)
    names, chosen = [site.name for site in model.sites], [ORDINARY, MIRRORED, SMALL]
    sites = [site[chosen] for site in generic_sites(trace.latents)]
    points = np.hstack([np.zeros((len(chosen), 0)), *(s.reshape(len(chosen), -1) for s in sites)])

    def numpyro_terms(*values: Array) -> list[Array]:
        return reader.numpyro_terms(dict(zip(names, values, strict=True)))

    by_point = [[site[place] for site in sites] for place in range(len(chosen))]
    expected, sizes = np.moveaxis(np.array(run_afresh(numpyro_terms, by_point)), -1, 0)
    rows = np.linspace(0, model.y.size - 1, _ROWS).astype(int) if model.has_rows else None
    constants = model.constants_for(*_PIECES) | {"y": model.y}
    totals, single = _as_read(model.functions.only(*_PIECES), constants, points, rows)

    with np.errstate(invalid="ignore"):
        usable = np.isfinite(totals) & (sizes < _CLIPPED)
        differs = usable & (np.abs(totals - expected) > _TOLERANCE * (1.0 + sizes))
    # At one point the two may round differently where a probability saturates.
    for part in np.flatnonzero(differs.sum(axis=0) >= np.clip(usable.sum(axis=0), 1, 2)):
        place = np.argmax(differs[:, part]), part
        raise _refusal(
            model,
            f"at a trial point its log {('prior', 'likelihood')[part]} came out as "
            f"{totals[place]:.6g}, where NumPyro gives {expected[place]:.6g}",
        )
    if single is not None:
        alone, taken = np.moveaxis(np.asarray(single), 1, 0)
        pairs = zip(alone, taken, strict=True)
        if sum(not np.allclose(*pair, _TOLERANCE, _TOLERANCE, True) for pair in pairs) > 1:
            raise _refusal(model, "a row taken alone has another law than among all rows")


def check_samplers(reader: Reader, trace: Trace) -> None:
    """Raise a ModelError if a distribution of the user's does not draw from its own density."""
    if not trace.own_laws:
        return
    generic = zip(trace.latents, generic_sites(trace.latents), strict=True)
    sites = reader.sites_at({latent.name: jnp.asarray(x[ORDINARY]) for latent, x in generic}, {})
    for name in (name for name in trace.own_laws if not draws_follow_density(sites[name]["fn"])):
        raise ModelError(
            f"Model {trace.name!r}, site {name!r}: the draws of its distribution do not follow its "
            "`log_prob`. A class that overrides one of `sample` and `log_prob` must override the "
            "other to match, and the density must integrate to one."
        )
