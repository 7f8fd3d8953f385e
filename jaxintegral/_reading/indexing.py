"""Refuse group codes that miss the array that they index.

JAX reads the nearest element for a code beyond the end, and counts a negative one from the end.
Either merges two groups without a word. The program is replayed, through every `jit`, `scan` and
`cond`, to collect its codes. If some are faulty it is replayed with what they read altered, since
it may have masked them on purpose.
"""

from collections.abc import Iterator

import numpy as np

from jaxintegral._errors import ModelError
from jaxintegral._reading.generic import MIRRORED, ORDINARY, SMALL, generic_sites
from jaxintegral._reading.trace import Trace
from jaxintegral._staging.lookups import Lookup, codes_read, has_lookups, with_lookups_altered

_DENSITIES = ("parameter", "log_prob", "prior", "factor", "term", "row_log_likelihood")


def _faults(lookup: Lookup, written: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Sets of faulty codes, and what is wrong with them."""
    codes, length = np.unique(written), lookup.length
    if (outside := codes[(codes < -length) | (codes >= length)]).size:
        if lookup.scalar and not written.ndim:
            fault = (
                f"the index {outside[0]} is outside an array of {length} elements. They start at 0"
            )
        else:
            fault = (
                f"the code {outside[0]} indexes an array of {length} elements. Codes start at 0, "
                "and the array needs an element for each"
            )
        yield outside, fault
    if (merged := codes[(codes < 0) & np.isin(codes + length, codes[codes >= 0])]).size:
        fault = (
            f"the codes {merged[0]} and {merged[0] + length} index the same element. pandas codes "
            "a missing value as -1; remove such rows, or give their group a code of its own"
        )
        yield merged, fault


def check_indices(trace: Trace) -> None:
    """Raise a ModelError if a row or a prior reads an element that its index does not name."""
    piece = trace.piece([key for kind in _DENSITIES for key in trace.keys(kind)], "y")
    if not has_lookups(piece.function):
        return
    sites = generic_sites(trace.latents)
    y = _typical_response(trace)
    ordinary, mirrored, small = (
        [*piece.constants, *(site[k] for site in sites), y] for k in (ORDINARY, MIRRORED, SMALL)
    )
    codes, others = (codes_read(piece.function, inputs) for inputs in (ordinary, mirrored))
    for lookup, written in codes.items():
        if not np.array_equal(written, others[lookup]):
            continue  # computed from a parameter, so no code of a group
        for suspects, fault in _faults(lookup, np.asarray(written)):
            for inputs in (ordinary, small):
                before, after = (
                    with_lookups_altered(piece.function, inputs, {lookup: marked})
                    for marked in (np.full_like(suspects, np.iinfo(int).max), suspects)
                )
                pairs = zip(before, after, strict=True)
                if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
                    raise ModelError(f"Model {trace.name!r}: {fault}.")


def _typical_response(trace: Trace) -> np.float64:
    """A value at which the rows have a density."""
    observed = [trace.fixed(("observed", block.name)) for block in trace.blocks[:1]]
    if not observed or observed[0] is None:
        return np.float64(0.5)
    return np.float64(np.quantile(observed[0] * 1.0, 0.5, method="lower"))
