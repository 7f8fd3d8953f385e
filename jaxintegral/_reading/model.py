"""A program that has been read: its sites, its responses and its densities."""

import functools
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.constraints import Constraint

from jaxintegral._errors import warn
from jaxintegral._laws.base import Law
from jaxintegral._numerics.axes import Axes
from jaxintegral._numerics.batches import in_batches
from jaxintegral._reading.censoring import Censoring
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.hypothesis import Hypothesis
from jaxintegral._reading.responses import Block
from jaxintegral._reading.rows import RowClasses
from jaxintegral._staging.compiling import compiled, interpreted

_PRIOR_BATCH = 256
_ROWS_AT_ONCE = 64
_MANY_TERMS = 2**17  # of Jeffreys' prior, over all points
_LARGEST_DETERMINISTIC_OUTPUT = 2**27


def deterministic_piece(site: str) -> str:
    """The name of the piece that computes a site. A slash would end it among the constants."""
    return f"deterministic:{site}".replace("/", "|")


@dataclass(frozen=True)
class Site:
    """A latent site, and where it lies in the flat parameter vector."""

    name: str
    shape: tuple[int, ...]
    span: slice
    proper: bool
    joint_support: Constraint | None  # where it ties elements together, as an order does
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
    trials: np.ndarray | None = None  # of each row, under a law of trials whose numbers are known
    censoring: Censoring | None = None
    gated: bool = False  # see `Block`
    built_in: bool = False  # whether an analysis wrote it, and checks its data
    notes: tuple[str, ...] = ()  # on how the program was read, for the printed result
    kept: tuple[str, ...] | None = None  # see `Trace`
    redundant: int = 0
    hypothesis: Hypothesis | None = None  # over all its coordinates

    @property
    def law(self) -> Law:
        return self.functions.law

    @property
    def trains_as_written(self) -> bool:
        """Whether the real rows have the law of training rows."""
        return self.censoring is None and not (self.gated or self.tied or self.shares_chances)

    @property
    def shares_chances(self) -> bool:
        """Whether a row's trials are correlated, which a training row of one trial leaves out."""
        return self.one_trial and self.law.has_trials and not self.law.splits

    @property
    def tied(self) -> bool:
        """Whether some real rows are entries of one vector, and so not independent."""
        return any(block.tied for block in self.blocks)

    @property
    def has_inequalities(self) -> bool:
        return self.hypothesis is not None and self.hypothesis.low.size > 0

    @property
    def has_process(self) -> bool:
        """Whether it has latent effects whose covariance may lose its factor far from the data."""
        return False

    @property
    def has_tables(self) -> bool:
        """Whether some rows are the entries of a matrix or of vectors."""
        return any(block.shape for block in self.blocks)

    @property
    def has_rows(self) -> bool:
        """False for a model that was read as one likelihood; `y` is then just what it observes."""
        return self.law.has_parameters or self.functions.has("log_prob")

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
    def joint(self) -> np.ndarray:
        """Which coordinates belong to a site whose support constrains its elements together."""
        return np.array(
            [bool(s.joint_support) for s in self.sites for _ in np.ndindex(s.shape)], bool
        )

    @functools.cached_property
    def labels(self) -> list[str]:
        return [label for site in self.sites for label in site.labels()]

    @functools.cached_property
    def unbounded_axes(self) -> Axes:
        return Axes.unbounded(self.low, self.high)

    @property
    def one_trial(self) -> bool:
        """Whether a training row is one trial of a row that counts several."""
        return self.law.trains_on_trials

    def with_one_trial(self) -> "Model":
        """The model whose training rows are single trials."""
        assert self.trials is not None
        if np.all(self.trials == 1):
            return self
        functions = replace(self.functions, law=self.law.with_one_trial())
        return replace(self, functions=functions, ceiling=np.minimum(self.ceiling, 1.0))

    def training_rows_in(self, classes: RowClasses) -> np.ndarray:
        """How many training rows the data of each class amount to."""
        if not self.one_trial:
            return classes.counts
        trials = self.y if self.trials is None else self.trials  # a multinomial cell is its count
        return classes.totals(np.broadcast_to(trials, self.y.shape))

    def constants_for(self, *pieces: str) -> dict[str, np.ndarray]:
        return {k: v for k, v in self.constants.items() if k.partition("/")[0] in pieces}

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The default prior on all rows, at each of many points."""
        names = ["prior"]
        if self.functions.jeffreys:
            names += ["parameters", "log_prob", "support", "mean", "variance"]
            names += ["distinct_rows", "distinct_counts"]
        functions, constants = self.functions.only(*names), self.constants_for(*names)
        rows = len(constants["distinct_rows"]) if functions.jeffreys else 0
        runner = compiled if rows * len(points) > _MANY_TERMS else interpreted
        method = functools.partial(runner(0)(_log_prior), functions, constants)
        return in_batches(method, points, _PRIOR_BATCH)

    def log_improper_prior(self, points: np.ndarray) -> np.ndarray:
        """The prior less its proper sites, up to terms that are free of the improper ones."""
        improper = {site.name for site in self.sites if not site.proper}
        dependent = tuple(k for k, site in enumerate(self.sites) if site.parents & improper)
        if not dependent:
            return self.log_prior(points)
        functions, constants = self.functions.only("prior"), self.constants_for("prior")
        proper = functools.partial(_log_prior_terms, functions, dependent, constants)
        return self.log_prior(points) - in_batches(proper, points, _PRIOR_BATCH)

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
            piece = deterministic_piece(name)
            functions, constants = self.functions.only(piece), self.constants_for(piece)
            compute = functools.partial(_deterministic, functions, piece, constants)
            draws[name] = in_batches(compute, points, 1024 if size < 4096 else 16)
        return draws

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """The shape of a sampled or deterministic site, or None if the model lacks it."""
        shapes = {site.name: site.shape for site in self.sites} | self.deterministic_shapes
        return shapes.get(name)


def _log_prior(functions: Functions, constants: Constants, points: Array) -> Array:
    log_prior = functools.partial(functions.log_prior, constants)
    if functions.jeffreys and len(constants["distinct_rows"]) > _ROWS_AT_ONCE:
        return jax.lax.map(log_prior, points)
    return jax.vmap(log_prior)(points)


@interpreted(0, 1)
def _log_prior_terms(
    functions: Functions, sites: tuple[int, ...], constants: Constants, points: Array
) -> ArrayLike:
    terms = jax.vmap(lambda x: functions.call("prior", constants, *functions.sites(x)))(points)
    return sum(terms[site] for site in sites)


@interpreted(0, 1)
def _deterministic(functions: Functions, piece: str, constants: Constants, points: Array) -> Array:
    return jax.vmap(lambda x: functions.call(piece, constants, *functions.sites(x))[0])(points)
