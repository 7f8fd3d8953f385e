"""From a program and its arguments to a `Model`, with every check that needs no numerical work."""

import contextlib
import functools
import itertools

import numpy as np

from jaxintegral._errors import DataError, ModelError, name_rows
from jaxintegral._inputs.data import check_complete
from jaxintegral._reading import censoring, distributions
from jaxintegral._reading.functions import Functions, constants_of
from jaxintegral._reading.generic import SMALL, at_points, generic_sites
from jaxintegral._reading.guard import check_reading, check_samplers
from jaxintegral._reading.independence import check_independence
from jaxintegral._reading.indexing import check_indices
from jaxintegral._reading.model import Model, Site, deterministic_piece
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.trace import Latent, Trace
from jaxintegral._staging.loops import with_bounded_loops
from jaxintegral._staging.staged import Piece


def read_sites(trace: Trace) -> tuple[list[Site], np.ndarray, np.ndarray]:
    """The latent sites, and the lower and upper bound of each coordinate."""
    touched = trace.uses(trace.keys("factor"))
    sites: list[Site] = []
    ends, start = ([np.zeros(0)], [np.zeros(0)]), 0
    for latent, in_factor in zip(trace.latents, touched, strict=True):
        for bound, side in zip(latent.ends, ends, strict=True):
            side.append(np.full(latent.shape, bound, float).ravel())
        stop = start + latent.size
        proper = not (latent.improper or in_factor)
        used = trace.uses([("prior", latent.name)]) if proper else []
        parents = frozenset().union(
            *({s.name} | s.parents for s in itertools.compress(sites, used))
        )
        span = slice(start, stop)
        sites.append(Site(latent.name, latent.shape, span, proper, latent.joint_support, parents))
        start = stop
    if not all(site.proper for site in sites):
        for site in sites:
            if site.joint_support is not None and not distributions.is_ordered(site.joint_support):
                raise ModelError(
                    f"Model {trace.name!r}, site {site.name!r}: a model with improper priors needs "
                    f"a box of quantiles, and the support {site.joint_support} has no room for "
                    "one. Sample it outside `scan` and `cond`."
                )
    return sites, np.concatenate(ends[0]), np.concatenate(ends[1])


def _jeffreys_coordinates(trace: Trace, sites: list[Site]) -> tuple[int, ...]:
    """The coordinates of the sites that are declared flat and that no factor touches."""
    touched = trace.uses(trace.keys("factor"))
    flat = [
        site
        for site, latent, in_factor in zip(sites, trace.latents, touched, strict=True)
        if latent.improper and not in_factor and not any(trace.uses([("prior", site.name)]))
    ]
    if not flat and not all(site.proper for site in sites):
        raise ModelError(
            f"Model {trace.name!r} is wrapped in `jeffreys`, but has no flat site. Declare the "
            "sites that should get Jeffreys' prior with `ji.Flat`."
        )
    return tuple(index for site in flat for index in range(site.span.start, site.span.stop))


def _reads(trace: Trace, chosen: list[bool], place: int) -> bool:
    """Whether a parameter of the law changes with some sites."""
    key = "parameter", place
    used = any(itertools.compress(trace.uses([key]), chosen))
    if not (used and trace.law.derived):  # then the sites may cancel from it
        return used
    generic = generic_sites(trace.latents)
    sites = [
        x[[SMALL, SMALL + 1] if moves else [SMALL] * 2]
        for x, moves in zip(generic, chosen, strict=True)
    ]
    first, second = at_points(trace.piece([key]), sites)[0]
    return not np.allclose(first, second, 1e-12, 0.0)


def _check_truncation(trace: Trace) -> None:
    """The ridge that makes this posterior improper is curved, and NumPyro underflows along it."""
    if trace.jeffreys or not trace.keys("truncated") or trace.keys("factor"):
        return

    def unbounded(part: str) -> list[Latent]:
        used = itertools.compress(trace.latents, trace.uses([("truncated", part)]))
        return [x for x in used if x.improper and np.isinf(x.ends[1]).all()]

    flat = [
        latent
        for latent in unbounded("loc")
        if np.isinf(latent.ends[0]).all() and not any(trace.uses([("prior", latent.name)]))
    ]
    if flat and (scales := unbounded("scale")):
        raise ModelError(
            f"Model {trace.name!r}: the posterior is improper on any data. As {flat[0].name} runs "
            f"beyond the truncation and {scales[0].name} grows, a truncated normal law tends to an "
            "exponential one, whose likelihood does not die away. Give every site a proper prior."
        )


def _read_responses(trace: Trace) -> list[np.ndarray]:
    observed = []
    for block in trace.blocks:
        subject = f"Model {trace.name!r}, site {block.name!r}: the response"
        values = trace.fixed(("observed", block.name))
        if values is None:
            raise ModelError(f"{subject} is computed from a parameter. Observe the data as given.")
        if not block.intervals:
            check_complete(values, subject)
        if ("miscounted", block.name) in trace.outputs and trace.fixed(("miscounted", block.name)):
            raise DataError(
                f"{subject} has counts that do not add up to `total_count`. Write "
                "`Multinomial(counts.sum(axis=-1), ...)`."
            )
        observed.append(values)
    if len({block.discrete for block in trace.blocks}) > 1:
        raise ModelError(f"Model {trace.name!r} observes both discrete and continuous sites.")
    return observed


def _recorded(
    trace: Trace, observed: list[np.ndarray]
) -> tuple[np.ndarray, censoring.Censoring | None]:
    """One number for each row, and how the rows are censored, if any is."""
    if not trace.keys("censored"):
        return np.concatenate(observed, dtype=np.float64), None
    flags = trace.fixed(("censored",))
    if flags is None:
        raise ModelError(f"Model {trace.name!r}: the flags of censoring depend on a parameter.")
    sizes = [block.size for block in trace.blocks]
    flags = np.broadcast_to(flags, sum(sizes))
    parts = []
    for block, values, sides in zip(
        trace.blocks, observed, np.split(flags, np.cumsum(sizes)[:-1]), strict=True
    ):
        subject = f"Model {trace.name!r}, site {block.name!r}: the response"
        widths = np.zeros(block.size)
        if block.intervals:
            values, widths = censoring.recorded_values(values, sides, block.discrete, subject)
            check_complete(values, subject)
        parts.append((values, widths))
    y, widths = (np.concatenate(part, dtype=np.float64) for part in zip(*parts, strict=True))
    censored = censoring.Censoring(flags, widths)
    return y, censored if censored.rows.any() else None


def _check_support(model: Model) -> None:
    y, law = model.y, model.law
    faulty = (y < model.floor) | (y > model.ceiling)
    if law.excludes_zero:
        faulty |= y == 0
    if model.functions.discrete:
        faulty |= y != np.floor(y)
    start = 0
    for block in model.blocks:
        here = faulty[start : start + block.size]
        if here.any():
            raise DataError(
                f"Model {model.name!r}, site {block.name!r}: the response lies outside the "
                f"support of {block.law_name} in {name_rows(here)} (the first is "
                f"{y[start + np.argmax(here)]:g}). Mend the data or choose a law that allows them."
            )
        start += block.size


def _pieces(trace: Trace) -> dict[str, Piece]:
    pieces = {}
    if trace.law.has_parameters:
        pieces["parameters"] = trace.piece(trace.keys("parameter"))
        for name in ("row_log_likelihood", "gate"):
            if trace.keys(name):
                pieces[name] = trace.piece(trace.keys(name))
    else:
        if not trace.keys("sample"):
            raise ModelError(
                f"Model {trace.name!r}: {trace.blocks[0].law_name} has no `sample` method, so it "
                "cannot simulate training samples."
            )
        inputs = {"log_prob": ["y"], "sample": ["key"], "cdf": ["y"], "icdf": ["y"]}
        for name in ("row_log_likelihood", "mean", "variance", *inputs):
            if trace.keys(name):
                pieces[name] = trace.piece([(name,)], *inputs.get(name, []))
        pieces["sample"] = with_bounded_loops(pieces["sample"])
        pieces["support"] = trace.piece([("floor",), ("ceiling",)])
    return shared_pieces(trace, pieces)


def shared_pieces(trace: Trace, likelihood: dict[str, Piece]) -> dict[str, Piece]:
    """The pieces of the likelihood, with those of the prior and the deterministic sites."""
    pieces = {"prior": trace.piece(trace.keys("prior") + trace.keys("factor"))} | likelihood
    for key in trace.keys("deterministic"):
        pieces[deterministic_piece(key[1])] = trace.piece([key])
    if any(piece.function.calls_host for piece in pieces.values()):
        raise ModelError(f"Model {trace.name!r} uses a host callback. Write it in `jax.numpy`.")
    return pieces


def assemble(reader: Reader, trace: Trace, checked: bool = False) -> Model:
    """The model of a traced program. `checked` says that its rows and indices are known sound."""
    name = reader.name
    sites, low, high = read_sites(trace)
    observed = _read_responses(trace)
    _check_truncation(trace)
    y, censored = _recorded(trace, observed)
    # The package's own builders vouch for their programs, which saves a second trace of each.
    if not (checked or reader.built_in):
        check_indices(trace)
        check_independence(reader, trace, observed, y)

    pieces = _pieces(trace)
    improper = [site.name for site in sites if not site.proper]
    if len(improper) < len(sites):
        # Only a proper model must be able to draw; any other can still be trained by NUTS.
        with contextlib.suppress(*([ModelError] if improper else [])):
            pieces["draw_prior"] = reader.prior_sampler(trace.latents, improper)
    jeffreys = _jeffreys_coordinates(trace, sites) if trace.jeffreys else ()

    law = trace.law.given(
        functools.partial(_reads, trace, [s.span.start in jeffreys for s in sites])
    )
    floor, ceiling = trace.fixed(("floor",)), trace.fixed(("ceiling",))
    moving = floor is None or ceiling is None
    if floor is not None and ceiling is not None:
        law = law.on_support(float(np.max(ceiling - floor)))
    has_quadrature = not moving and {"mean", "variance"} <= set(pieces)
    if jeffreys and not (law.has_parameters or has_quadrature):
        raise ModelError(
            f"Model {name!r}: Jeffreys' prior needs a law with a fixed support, a mean and a "
            f"variance, and {trace.blocks[0].law_name} lacks one. Write the prior with ji.Improper."
        )
    functions = Functions(
        tuple(site.shape for site in sites),
        law,
        tuple((label, piece.function, len(piece.constants)) for label, piece in pieces.items()),
        jeffreys,
    )
    model = Model(
        name,
        sites,
        low,
        high,
        trace.blocks,
        y,
        np.asarray(-np.inf if floor is None else floor, float),
        np.asarray(np.inf if ceiling is None else ceiling, float),
        moving,
        functions,
        constants_of(pieces),
        trace.deterministic_shapes(),
        trials=trace.fixed(("parameter", 0)) if law.has_trials else None,
        censoring=censored,
        gated=any(block.gated for block in trace.blocks),
        built_in=reader.built_in,
        notes=trace.notes,
        kept=trace.kept,
        redundant=trace.redundant,
        hypothesis=trace.hypothesis and trace.hypothesis.over({s.name: s.span for s in sites}),
    )
    _check_support(model)
    check_reading(reader, trace, model)
    check_samplers(reader, trace)
    return model
