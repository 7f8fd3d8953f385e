"""Read a proper model as one likelihood, asking nothing of its rows.

Such a model cannot simulate a training sample, so this serves only where every model is proper.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from jaxintegral._errors import DataError, ModelError, listed, name_rows
from jaxintegral._inputs.data import check_complete
from jaxintegral._laws.opaque import opaque
from jaxintegral._reading.altering import arrays_in, rerun
from jaxintegral._reading.assembly import read_sites, shared_pieces
from jaxintegral._reading.enumeration import not_independent
from jaxintegral._reading.functions import Functions, constants_of
from jaxintegral._reading.generic import MIRRORED, ORDINARY, at_points, generic_sites
from jaxintegral._reading.guard import check_reading
from jaxintegral._reading.indexing import check_indices
from jaxintegral._reading.model import Model
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.responses import Block
from jaxintegral._reading.trace import Trace

_MODERATE = 8  # of the generic points


@dataclass(frozen=True)
class Observations:
    """What a model is seen to observe. Masked values are left out."""

    values: np.ndarray  # of every site, each flattened in C order
    densities: np.ndarray  # whether each has a density, rather than a probability
    hidden: tuple[str, ...]  # factors, and sites whose values are computed from parameters


def _computed(trace: Trace) -> list[Block]:
    """The observed sites whose values read a site under `.mask(False)`."""
    unmasked = [latent.unmasked for latent in trace.latents]
    keys = {block: ("observed", block.name) for block in trace.blocks}
    return [
        block
        for block, key in keys.items()
        if key in trace.outputs and any(itertools.compress(trace.uses([key]), unmasked))
    ]


def _copies(trace: Trace, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """A site's values at two points, and by (value, masked element) whether it is that element."""
    sites = [site[[ORDINARY, MIRRORED]] for site in generic_sites(trace.latents)]
    values = at_points(trace.piece([("observed", block.name)]), sites)[0]
    masked = [
        x.reshape(2, -1) for x, site in zip(sites, trace.latents, strict=True) if site.unmasked
    ]
    return values, np.all(values.reshape(2, -1, 1) == np.hstack(masked)[:, None], axis=0)


def _without_gaps(trace: Trace, block: Block) -> tuple[np.ndarray | None, np.ndarray]:
    """The values and which are data, if all the others are imputed."""
    (first, second), copies = _copies(trace, block)
    given = first == second
    return (first if np.all(given.ravel() | copies.any(axis=1)) else None), given


def _observations(trace: Trace) -> Observations:
    values, densities = [np.zeros(0)], [np.zeros(0, bool)]
    hidden = [key[1] for key in trace.keys("term") if key[1] not in _observed_sites(trace)]
    for block in trace.blocks:
        subject = f"Model {trace.name!r}, site {block.name!r}: the response"
        observed, shown, censored, inside = (
            trace.fixed((kind, block.name)) for kind in ("observed", "shown", "flags", "inside")
        )
        if shown is not None and block in _computed(trace):
            observed, given = _without_gaps(trace, block)
            shown = shown & given
        if observed is None or shown is None or censored is None:
            hidden.append(block.name)
            continue
        observed, shown, censored = np.broadcast_arrays(np.atleast_1d(observed), shown, censored)
        if not block.intervals:
            check_complete(np.where(shown, observed, 0), subject)
        if inside is not None and (outside := shown & ~inside).any():
            raise DataError(
                f"{subject} lies outside the support of {block.law_name} in "
                f"{name_rows(outside.reshape(len(outside), -1).any(axis=1))}. Mend the data or "
                "choose a law that allows them."
            )
        values.append(observed[shown])
        atoms = block.discrete | (censored != 0) | (block.hurdle & (observed == 0))
        densities.append(~atoms[shown])
    return Observations(np.concatenate(values, dtype=float), np.concatenate(densities), (*hidden,))


def _observed_sites(trace: Trace) -> list[str]:
    return [block.name for block in trace.blocks]


def entries_read(reader: Reader, trace: Trace, keys: list) -> set[str]:
    """The entries of the data that change some outputs."""

    def differs(other: Trace | None) -> bool:
        if other is None or not set(keys) <= {*other.outputs, *other.concrete}:
            return True
        return not all(
            np.array_equal(trace.concrete[key], other.concrete[key], equal_nan=True)
            if key not in trace.outputs or key not in other.outputs
            else trace.piece([key]).same_as(other.piece([key]))
            for key in keys
        )

    return {path[0] for path, _ in arrays_in(reader.arguments) if differs(rerun(reader, [path]))}


def _check_factors(reader: Reader, trace: Trace) -> None:
    """Beside an observed site, a factor that reads no data is a prior of unknown mass."""
    for key in trace.keys("term") if trace.blocks else ():
        if key[1] in _observed_sites(trace) or not any(trace.uses([key])):
            continue
        holds_arrays = any(constant.size > 1 for constant in trace.piece([key]).constants)
        if not (holds_arrays or entries_read(reader, trace, [key])):
            raise ModelError(
                f"Model {trace.name!r}: the factor {key[1]!r} reads no data, so it is a prior that "
                "is not normalised, and the model must be trained on single rows. Write that "
                "prior as a distribution."
            )


def _notes(trace: Trace, hidden: tuple[str, ...]) -> tuple[str, ...]:
    if not hidden:
        return ()
    return (
        f"Model {trace.name!r} takes {listed(hidden)} as likelihood. The evidence is right only "
        "if that is the log density of the same data as in the other models, with every constant "
        "and Jacobian.",
    )


def is_proper(trace: Trace) -> bool:
    """A site under `.mask(False)` is so only if each element fills one gap in an observed site."""
    if any(latent.improper for latent in trace.latents):
        return False
    places = sum(_copies(trace, block)[1].sum(axis=0) for block in _computed(trace))
    return not any(latent.unmasked for latent in trace.latents) or bool(np.all(places == 1))


def _check_sums(trace: Trace) -> None:
    for key in trace.keys("independent"):
        if not at_points(trace.piece([key]), generic_sites(trace.latents))[0][:_MODERATE].all():
            raise not_independent(trace.name, list(key[1:]))


def has_likelihood(trace: Trace) -> bool:
    """Whether the likelihood is a number at some generic point."""
    terms = at_points(trace.piece([("row_log_likelihood",)]), generic_sites(trace.latents))[0]
    return not np.isnan(terms.sum(axis=1)).all()


def assemble_whole(reader: Reader, trace: Trace) -> tuple[Model, Observations]:
    """The model, with only the densities that its evidence needs."""
    sites, low, high = read_sites(trace)
    seen = _observations(trace)
    check_indices(trace)
    _check_factors(reader, trace)
    _check_sums(trace)
    pieces = shared_pieces(trace, {"row_log_likelihood": trace.piece([("row_log_likelihood",)])})
    if sites:
        pieces["draw_prior"] = reader.prior_sampler(trace.latents)
    functions = Functions(
        tuple(site.shape for site in sites),
        opaque("whole", bool(trace.blocks) and all(block.discrete for block in trace.blocks)),
        tuple((label, piece.function, len(piece.constants)) for label, piece in pieces.items()),
    )
    y = seen.values
    if not y.size:  # only its length is of use, for which the longest array read must stand
        constants = pieces["row_log_likelihood"].constants
        y = np.full(max([1, *(len(value) for value in constants if value.ndim)]), np.nan)
    model = Model(
        trace.name,
        sites,
        low,
        high,
        [Block(trace.keys("term")[0][1], y.size, functions.discrete, "any law")],
        y,
        floor=np.asarray(-np.inf),
        ceiling=np.asarray(np.inf),
        moving_support=False,
        functions=functions,
        constants=constants_of(pieces),
        deterministic_shapes=trace.deterministic_shapes(),
        notes=(*trace.notes, *_notes(trace, seen.hidden)),
        kept=trace.kept,
    )
    check_reading(reader, trace, model)
    return model, seen
