"""What stands behind a result for further draws: the programs, the data and the chain."""

import math
import sys
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxintegral._draws.averaging import averaged_draws
from jaxintegral._draws.crowded import CrowdedExplorer
from jaxintegral._draws.explorer import Explorer
from jaxintegral._errors import DataError, gathering, listed, warn_of_doubts
from jaxintegral._evidence.estimators import Estimate, model_probabilities
from jaxintegral._evidence.orders import variant
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._evidence.tables import OneTable
from jaxintegral._inputs.options import Options, Program, Seed
from jaxintegral._numerics import weights as weighting
from jaxintegral._problem.problem import (
    Listed,
    Problem,
    design_for,
    fingerprint,
    fitted_member,
    read_probes,
)
from jaxintegral._staging.settings import engine_settings

Kind = Literal["prior", "posterior"]
Draws = dict[str, np.ndarray]  # by site, with one draw in each row
SiteValues = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class SiteLayout:
    """What plots and labelled arrays must know of a site that draws hold."""

    shape: tuple[int, ...]
    support: tuple[np.ndarray, np.ndarray] | None = None  # of each element, for a sampled site
    labels: list[str] | None = None  # what the last axis stands for


def unknown_model(name: object, names: list[str]) -> KeyError:
    return KeyError(f"There is no model {name!r}. The models are {listed(names, 20)}.")


def flatten_points(
    name: str, shapes: Mapping[str, tuple[int, ...]], points: SiteValues
) -> tuple[np.ndarray, tuple[int, ...]]:
    """A model's values by site as rows, and the shape that they broadcast to."""
    if not shapes or not isinstance(points, Mapping) or set(points) != set(shapes):
        raise ValueError(f"points must map each site of model {name!r}, {list(shapes)}, to values.")
    values = {site: np.asarray(points[site], float) for site in shapes}
    leading = []
    for site, shape in shapes.items():
        split = values[site].ndim - len(shape)
        if values[site].shape[split:] != shape:
            raise ValueError(f"points[{site!r}] must end in the shape {shape}.")
        leading.append(values[site].shape[:split])
    outer = np.broadcast_shapes(*leading)
    columns = []
    for site, shape in shapes.items():
        spread = np.broadcast_to(values[site], outer + shape)
        columns.append(spread.reshape(math.prod(outer), math.prod(shape)))
    return np.concatenate(columns, axis=1), outer


class DrawSource(Protocol):
    """What a result asks about one model, whether it is live, on the route over masks, or saved.

    `Comparison` checks the counts. A source knows its models, and raises `unknown_model`.
    """

    most_draws: int = sys.maxsize  # that `draws` can return

    def sites(self, name: str) -> dict[str, SiteLayout]:
        """The sites that `draws` returns."""

    def draws(self, kind: Kind, name: str, count: int, seed: Seed | None = None) -> Draws:
        """From the integral prior or posterior."""

    def log_density(self, kind: Kind, name: str, points: SiteValues, count: int) -> np.ndarray:
        """Over `count` training samples, in the shape that the points broadcast to."""


class Engine(DrawSource):
    """Runs the chain of a finished comparison again.

    A route that does not list its models passes a mapping that builds them on demand and no
    problem, and overrides the methods of `DrawSource`.
    """

    def __init__(
        self,
        models: Mapping[str, Program],
        data: Any,
        options: Options,
        problem: Problem | None = None,
        outcome: Outcome | None = None,
    ) -> None:
        self.models, self.data, self.options = models, data, options
        self._problem, self._outcome = problem, outcome
        self._variants: dict[str, Problem] = {}  # by the name of a model with inequalities

    @property
    def problem(self) -> Problem:
        """Every model at once, as rival methods and repeated comparisons need them."""
        assert self._problem is not None
        return self._problem

    @property
    def outcome(self) -> Outcome:
        """The estimates of the chain on `problem`, and the goal that it met."""
        assert self._outcome is not None
        return self._outcome

    def _listed(self, name: str) -> Listed:
        if name not in self.models:
            raise unknown_model(name, list(self.models))
        return self.problem.listed[list(self.models).index(name)]

    @property
    def _by_member(self) -> list[Estimate]:
        """For each member of the chain its own estimate, or else that of one of its orders."""
        pairs = zip(self.problem.listed, self.outcome.estimates, strict=True)
        found = {each.slot: e for each, e in sorted(pairs, key=lambda pair: not pair[0].order)}
        return [found[slot] for slot in range(len(found))]

    def generator(
        self, purpose: str, slot: int = 0, seed: Seed | None = None
    ) -> np.random.Generator:
        """A stream of its own for each use, from the comparison's seed unless one is given."""
        entropy = (self.options if seed is None else Options(seed=seed)).entropy()
        return np.random.default_rng([*entropy, zlib.crc32(purpose.encode()), slot])

    def explorer(self, name: str, purpose: str, seed: Seed | None = None) -> Explorer:
        problem, listed, place = self.problem, self._listed(name), list(self.models).index(name)
        generator, estimates = self.generator(purpose, place, seed), self._by_member
        if listed.slot in problem.derived:
            return CrowdedExplorer(problem, self.options, estimates, listed, generator)
        if listed.order and name not in self._variants:
            with engine_settings():
                stream = self.generator("order", place)
                self._variants[name] = variant(problem, listed, self.options, stream)
        estimates[listed.slot] = self.outcome.estimates[place]
        problem = self._variants.get(name, problem)
        return Explorer(problem, self.options, estimates, listed.slot, generator)

    def sites(self, name: str) -> dict[str, SiteLayout]:
        model = self.problem.members[self._listed(name).slot].model
        sampled = {
            site.name: SiteLayout(site.shape, (model.low[site.span], model.high[site.span]))
            for site in model.sites
        }
        return sampled | {site: SiteLayout(s) for site, s in model.deterministic_shapes.items()}

    def draws(self, kind: Kind, name: str, count: int, seed: Seed | None = None) -> Draws:
        with engine_settings():
            explorer = self.explorer(name, kind, seed)
            table = OneTable.of(self.problem)
            if kind == "prior":
                points = explorer.prior(count)
            elif table is not None and explorer.member.design:
                points = table.posterior(count, self.generator(kind, table.slot, seed))
            else:
                points = explorer.posterior(count)
            return explorer.named(points, given_data=kind == "posterior")

    def default_posterior(self, program: Program, data: object, count: int) -> Draws:
        """Draws from a program's posterior under its default prior, which no chain has touched."""
        generator, options = self.generator("default"), Options(tol=self.options.tol)
        with engine_settings(), gathering(quiet=True):
            (probe,), distinct = read_probes({"unrestricted": program}, data)
            design = design_for(probe, distinct, options)
            family = fitted_member(probe, distinct, design, options, generator)[1]
            points = family.axes.declared(family.posterior_points(count, generator))
            draws = family.named(points, True, generator)
        warn_of_doubts(
            "Do not trust these estimates.", family.posterior.doubts if family.posterior else []
        )
        return draws

    def averaged(
        self, count: int, seed: Seed | None, among: list[str] | None = None
    ) -> dict[str, Draws]:
        """Each model's share of some posterior draws over all, or over those in `among`."""
        problem, generator = self.problem, self.generator("coefficients", seed=seed)
        names = list(self.models)
        log_prior = self.options.log_prior_probs(names)
        if among is not None:
            chosen = np.array([name in among for name in names])
            log_prior = np.where(
                chosen, log_prior if (log_prior[chosen] > -np.inf).any() else 0, -np.inf
            )
        # The chain's own models are drawn together, and any other by itself.
        apart = np.array([bool(k.order) or k.slot in problem.derived for k in problem.listed])
        shares = np.nan_to_num(model_probabilities(self.outcome.estimates, log_prior))
        counts = np.bincount(weighting.resample(shares, count, generator), minlength=len(names))
        by_model = {
            names[place]: self.draws("posterior", names[place], int(counts[place]), seed)
            for place in np.flatnonzero(apart * counts)
        }
        if not (rest := int(counts[~apart].sum())):
            return by_model
        by_member = np.full(len(problem.members), -np.inf)
        by_member[np.array([k.slot for k in problem.listed])[~apart]] = log_prior[~apart]
        with engine_settings():
            settings = problem, self.options, self._by_member
            for slot, x in averaged_draws(*settings, rest, generator, by_member).items():
                family = problem.members[slot].family
                by_model[family.model.name] = family.named(x, True, generator)
        return by_model

    def log_density(self, kind: Kind, name: str, points: SiteValues, count: int) -> np.ndarray:
        with engine_settings():
            explorer = self.explorer(name, "density")
            shapes = {site.name: site.shape for site in explorer.member.model.sites}
            x, shape = flatten_points(name, shapes, points)
            return explorer.log_density(x, count, given_data=kind == "posterior").reshape(shape)

    def check_inputs_unchanged(self) -> None:
        """Before the programs are read again: a notebook may have edited what they read."""
        with engine_settings(), gathering(quiet=True):
            models = [probe.model for probe in read_probes(self.models, self.data)[0]]
        if fingerprint(models) != self.problem.fingerprint:
            raise DataError(
                "The data, or a value that a model reads, have changed since this comparison was "
                "made. Run it again, so that the new results belong to the same problem."
            )
