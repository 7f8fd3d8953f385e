"""A program that has been read: its sites, its responses and its densities."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxintegral._errors import DataError, ModelError, name_rows, warn
from jaxintegral._numerics import laws
from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.compiling import compiled
from jaxintegral._reading import distributions
from jaxintegral._reading.data import check_complete
from jaxintegral._reading.functions import Functions, constants_of
from jaxintegral._reading.independence import check_independence
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.responses import Block
from jaxintegral._reading.staged import Piece, calls_host
from jaxintegral._reading.trace import Trace

_PRIOR_BATCH = 256
_ROWS_AT_ONCE = 64
_LARGEST_DETERMINISTIC_OUTPUT = 2**27


@dataclass(frozen=True)
class Site:
    """A latent site, and where it lies in the flat parameter vector."""

    name: str
    shape: tuple[int, ...]
    span: slice
    proper: bool
    tie: Any  # the constraint, where it ties elements together, as an order does
    parents: frozenset[str]  # the other sites from which a proper prior is computed, at any remove

    def labels(self) -> list[str]:
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{', '.join(map(str, index))}]" for index in np.ndindex(self.shape)]


@dataclass
class Model:
    """Host-side facts about one program on one data set."""

    name: str
    sites: list[Site]
    low: np.ndarray  # bounds of each coordinate
    high: np.ndarray
    blocks: list[Block]
    y: np.ndarray
    floor: np.ndarray  # bounds of the responses; infinite where they move with the parameters
    ceiling: np.ndarray
    moving_support: bool
    functions: Functions
    constants: dict[str, np.ndarray]
    deterministic_shapes: dict[str, tuple[int, ...]]

    @property
    def law(self) -> laws.Law | None:
        return self.functions.law

    @property
    def size(self) -> int:
        return self.low.size

    @property
    def proper(self) -> bool:
        return all(site.proper for site in self.sites)

    @functools.cached_property
    def improper(self) -> np.ndarray:
        """Which coordinates are trained."""
        return np.array([not s.proper for s in self.sites for _ in np.ndindex(s.shape)], bool)

    @functools.cached_property
    def labels(self) -> list[str]:
        return [label for site in self.sites for label in site.labels()]

    @functools.cached_property
    def unbounded_axes(self) -> Axes:
        return Axes.unbounded(self.low, self.high)

    def constants_for(self, *pieces: str) -> dict[str, np.ndarray]:
        return {k: v for k, v in self.constants.items() if k.partition("/")[0] in pieces}

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The default prior on all rows, at each of many points."""
        names = ["prior"]
        if self.functions.jeffreys:
            names += ["parameters", "log_prob", "support", "mean", "variance"]
            names += ["distinct_rows", "distinct_counts"]
        functions, constants = self.functions.only(*names), self.constants_for(*names)
        return in_batches(lambda x: _log_prior(functions, constants, x), points, _PRIOR_BATCH)

    def named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Flat draws as {site: array}, with the deterministic sites that fit in memory."""
        values = self.functions.sites(points)
        draws = {site.name: value for site, value in zip(self.sites, values, strict=True)}
        for name, shape in self.deterministic_shapes.items():
            size = int(np.prod(shape))
            if size * len(points) > _LARGEST_DETERMINISTIC_OUTPUT:
                warn(
                    f"The deterministic site {name!r} is left out: its draws would take over 1 GB."
                )
                continue
            piece = f"deterministic:{name}".replace("/", "|")
            functions, constants = self.functions.only(piece), self.constants_for(piece)
            compute = functools.partial(_deterministic, functions, piece, constants)
            draws[name] = in_batches(compute, points, 1024 if size < 4096 else 16)
        return draws

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """The shape of a sampled or deterministic site, or None if the model lacks it."""
        return ({site.name: site.shape for site in self.sites} | self.deterministic_shapes).get(
            name
        )


def in_batches(function: Callable[[np.ndarray], Any], points: np.ndarray, size: int) -> np.ndarray:
    """Apply a compiled function to batches of one shape, so that it compiles once."""
    padded = points[np.arange(-(-len(points) // size) * size) % len(points)]
    parts = [function(padded[start : start + size]) for start in range(0, len(padded), size)]
    return np.concatenate(parts)[: len(points)]


@compiled(0)
def _log_prior(functions: Functions, constants: Any, points: Any) -> Any:
    log_prior = functools.partial(functions.log_prior, constants)
    if functions.jeffreys and len(constants["distinct_rows"]) > _ROWS_AT_ONCE:
        return jax.lax.map(log_prior, points)
    return jax.vmap(log_prior)(points)


@compiled(0, 1)
def _deterministic(functions: Functions, piece: str, constants: Any, points: Any) -> Any:
    return jax.vmap(lambda x: functions.call(piece, constants, *functions.sites(x))[0])(points)


def _read_sites(trace: Trace) -> tuple[list[Site], np.ndarray, np.ndarray]:
    touched = trace.uses(trace.keys("factor"))
    sites: list[Site] = []
    ends, start = ([np.zeros(0)], [np.zeros(0)]), 0
    for latent, in_factor in zip(trace.latents, touched, strict=True):
        for side, found in zip(("low", "high"), ends, strict=True):
            bound = trace.fixed((side, latent.name))
            if bound is None:
                raise ModelError(
                    f"Model {trace.name!r}, site {latent.name!r}: its support depends on another "
                    "site. Use `constraints.ordered_vector`, or a difference with a fixed bound."
                )
            found.append(np.full(latent.shape, bound, float).ravel())
        stop = start + math.prod(latent.shape)
        proper = not (latent.improper or in_factor)
        used = trace.uses([("prior", latent.name)]) if proper else []
        parents = frozenset().union(
            *({s.name} | s.parents for s in itertools.compress(sites, used))
        )
        span = slice(start, stop)
        sites.append(Site(latent.name, latent.shape, span, proper, latent.tie, parents))
        start = stop
    if not all(site.proper for site in sites):
        for site in sites:
            if site.tie is not None and not distributions.is_ordered(site.tie):
                raise ModelError(
                    f"Model {trace.name!r}, site {site.name!r}: a model with improper priors needs "
                    f"a box of quantiles, and the support {site.tie} has no room for one. Use "
                    "real, bounded or ordered sites."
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


def _read_responses(trace: Trace) -> list[np.ndarray]:
    observed = []
    for block in trace.blocks:
        subject = f"Model {trace.name!r}, site {block.name!r}: the response"
        values = trace.fixed(("observed", block.name))
        if values is None:
            raise ModelError(f"{subject} is computed from a parameter. Observe the data as given.")
        check_complete(values, subject)
        observed.append(values)
    if len({block.discrete for block in trace.blocks}) > 1:
        raise ModelError(f"Model {trace.name!r} observes both discrete and continuous sites.")
    return observed


def _check_support(model: Model) -> None:
    y, law = model.y, model.law
    faulty = (y < model.floor) | (y > model.ceiling)
    if law is not None and law.name in ("gamma", "lognormal", "weibull"):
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
    pieces = {"prior": trace.piece(trace.keys("prior") + trace.keys("factor"))}
    if trace.law is not None:
        pieces["parameters"] = trace.piece(trace.keys("parameter"))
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
        pieces["support"] = trace.piece([("floor",), ("ceiling",)])
    for key in trace.keys("deterministic"):
        pieces[f"deterministic:{key[1]}".replace("/", "|")] = trace.piece([key])
    if any(calls_host(piece.function.jaxpr) for piece in pieces.values()):
        raise ModelError(f"Model {trace.name!r} uses a host callback. Write it in `jax.numpy`.")
    return pieces


def read_model(name: str, program: Callable[..., Any], arguments: Mapping[str, Any]) -> Model:
    """Trace a program and check everything that needs no numerical work."""
    reader = Reader(name, program, arguments)
    trace = reader.first_trace()
    sites, low, high = _read_sites(trace)
    observed = _read_responses(trace)
    y = np.concatenate(observed, dtype=np.float64)
    # The package's own builders vouch for their programs, which saves a second trace of each.
    if not getattr(program, "_rows_are_independent", False):
        check_independence(reader, trace, observed, y)

    pieces = _pieces(trace)
    if sites and all(site.proper for site in sites):
        pieces["draw_prior"] = reader.prior_sampler(trace.latents)
    law = trace.law
    if isinstance(law, laws.NegativeBinomial):
        law = dataclasses.replace(law, known_size=not any(trace.uses([("parameter", 0)])))
    jeffreys = _jeffreys_coordinates(trace, sites) if trace.jeffreys else ()
    floor, ceiling = trace.fixed(("floor",)), trace.fixed(("ceiling",))
    moving = floor is None or ceiling is None
    if jeffreys and law is None and (moving or not {"mean", "variance"} <= set(pieces)):
        raise ModelError(
            f"Model {name!r}: Jeffreys' prior needs a law with a fixed support, a mean and a "
            f"variance, and {trace.blocks[0].law_name} lacks one. Write the prior with ji.Improper."
        )
    functions = Functions(
        tuple(site.shape for site in sites),
        law,
        trace.blocks[0].discrete,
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
        {key[1]: trace.outputs[key].aval.shape for key in trace.keys("deterministic")},
    )
    _check_support(model)
    return model
