"""What stands behind a result of the route over masks: any model's program and draws on demand."""

import functools
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from jaxintegral._analyses import traced
from jaxintegral._analyses.coding import Coding
from jaxintegral._analyses.selection import subset_of
from jaxintegral._draws.explorer import warn_if_rough
from jaxintegral._errors import AccuracyWarning, warn
from jaxintegral._evidence.estimators import Estimate
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._inputs.options import Options, Seed
from jaxintegral._nested.mixture import NormalInverseGamma
from jaxintegral._nested.nesting import Nesting
from jaxintegral._problem.problem import Problem, build_problem
from jaxintegral._results.engine import (
    Draws,
    Engine,
    Kind,
    SiteLayout,
    SiteValues,
    flatten_points,
    unknown_model,
)
from jaxintegral._results.findings import Box
from jaxintegral._search import draws as search_draws
from jaxintegral._search import sides
from jaxintegral._search.regression import WeightedPoints
from jaxintegral._search.sampler import ModelSampler
from jaxintegral._search.space import Space
from jaxintegral._staging.settings import engine_settings

Value = TypeVar("Value")
_FEWEST_EFFECTIVE = 200
_MOST_BUILT_AT_ONCE = 64


def _mask_of(space: Space, name: str, listed_names: list[str]) -> np.ndarray:
    if (mask := space.mask(name)) is None:
        raise unknown_model(name, listed_names)
    return mask


class ByModel(Mapping[str, Value], Generic[Value]):
    """Iterates over the listed models, and builds a value for any model of the space."""

    def __init__(
        self, space: Space, names: list[str], build: Callable[[np.ndarray], Value]
    ) -> None:
        self._space, self._names, self._build = space, names, build
        self._built: dict[str, Value] = {}

    def __getitem__(self, name: str) -> Value:
        if name not in self._built:
            mask = _mask_of(self._space, name, self._names)
            self._built[name] = self._build(mask)
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return self._space.mask(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __or__(self, other: Mapping[str, Value]) -> dict[str, Value]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Value]) -> dict[str, Value]:
        return {**other, **self}

    def __repr__(self) -> str:
        return f"<{len(self):,} models by name, each built on demand>"


def by_model(
    space: Space, names: list[str], build: Callable[[np.ndarray], Value]
) -> Mapping[str, Value]:
    """A plain dictionary if the space is small."""
    lazy = ByModel(space, names, build)
    return dict(lazy) if len(names) == space.size <= _MOST_BUILT_AT_ONCE else lazy


class MaskEngine(Engine):
    """Rival methods and repeated comparisons read programs, so for them the models are traced."""

    def __init__(
        self,
        sampler: ModelSampler,
        coding: Coding,
        options: Options,
        estimates: Mapping[str, Estimate],
        each_evidence: bool,
        nesting: Nesting | None,
    ) -> None:
        self.sampler, self._coding, self.each_evidence = sampler, coding, each_evidence
        self._space, self._family = sampler.chain.space, sampler.chain.regression
        self.nesting, self._places = nesting, {name: k for k, name in enumerate(estimates)}
        self._names, self._estimates = list(estimates), dict(estimates)
        models = by_model(self._space, self._names, lambda mask: coding.program(subset_of(mask)))
        super().__init__(models, coding.data, options)

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            cause = "rival methods and for plots that run the chain again"
            traced.check_traceable(self._space, self._coding, cause)
            options = traced.traced_options(self._space, self.options, self.each_evidence)
            with engine_settings():
                self._problem = build_problem(
                    self.models, self.data, options, self.generator("traced")
                )
        return self._problem

    @functools.cached_property
    def outcome(self) -> Outcome:
        estimates = [self._estimates[listed.name] for listed in self.problem.listed]
        goal = traced.goal_of(self._space, self._coding, self.options, self.each_evidence)
        return Outcome(estimates, [{} for _ in estimates], [], goal)

    def check_inputs_unchanged(self) -> None:
        self.problem  # noqa: B018  # refuses a space that is too large before any model is read
        super().check_inputs_unchanged()

    def _mask(self, name: str) -> np.ndarray:
        return _mask_of(self._space, name, self._names)

    def _generator(self, purpose: str, name: str, seed: Seed | None = None) -> np.random.Generator:
        return self.generator(purpose, zlib.crc32(name.encode()), seed)

    def shapes(self, mask: np.ndarray) -> dict[str, tuple[int, ...]]:
        """The program's sites, in the order of the model's columns and then the scale."""
        size = int(self._family.design.columns(mask).sum())
        shapes: dict[str, tuple[int, ...]] = {"intercept": ()}
        if "group" in self.data:
            shapes = {"mu": (size,) if mask.any() else ()}
        elif size > 1:
            shapes["beta"] = (size - 1,)
        return shapes | ({"sigma": ()} if self._family.has_scale else {})

    def sites(self, name: str) -> dict[str, SiteLayout]:
        layouts = {}
        for site, shape in self.shapes(self._mask(name)).items():
            high = np.full(shape or 1, np.inf)
            layouts[site] = SiteLayout(shape, (np.zeros(1) if site == "sigma" else -high, high))
        return layouts

    def named(self, mask: np.ndarray, points: WeightedPoints) -> Draws:
        """Working points of one model, by site."""
        columns = self._family.design.columns(mask)
        declared = self._family.declared(points, columns)
        with np.errstate(over="ignore"):
            flat = np.column_stack([declared.coefficients[:, columns], np.exp(declared.log_scale)])
        return self._by_site(mask, flat)

    def _by_site(self, mask: np.ndarray, flat: np.ndarray) -> Draws:
        by_site, start = {}, 0
        for site, shape in self.shapes(mask).items():
            stop = start + int(np.prod(shape))
            by_site[site] = flat[:, start:stop].reshape(-1, *shape)
            start = stop
        return by_site

    def box(self, mask: np.ndarray) -> Box:
        corners = self.named(mask, self._family.box(mask))
        return {site: (low, high) for site, (low, high) in corners.items()}

    def _budget(self, count: int) -> int:
        return search_draws.budget(self.sampler, count, self.options.max_draws)

    def resampled(
        self, choice: search_draws.Choice, count: int, subject: str, generator: np.random.Generator
    ) -> search_draws.ResampledDraws:
        """Posterior draws, with a warning about `subject` if they rest on too little."""
        with engine_settings():
            posterior = search_draws.posterior(
                self.sampler, choice, count, self._budget(count), generator
            )
        if posterior.ess < min(count / 4, _FEWEST_EFFECTIVE):
            warn(
                f"{subject} rest on only {posterior.ess:.0f} effective draws. Raise max_draws "
                f"above {self._budget(count):,}.",
                AccuracyWarning,
            )
        return posterior

    def _level(self, mask: np.ndarray) -> np.ndarray:
        """The coefficients that give the mean response, about which exact factors are taken."""
        size = int(self._family.design.columns(mask).sum())
        return self._coding.y.mean() * (np.ones(size) if "group" in self.data else np.eye(size)[0])

    def _exact(
        self, kind: Kind, name: str, count: int, generator: np.random.Generator
    ) -> NormalInverseGamma | None:
        """The prior or the posterior of a crowded model, and None for any other."""
        if self.nesting is None or (place := self._places[name]) not in self.nesting.pairs:
            return None

        def of_root(root: int) -> np.ndarray:
            sites = self.draws("prior", self._names[root], count, int(generator.integers(2**62)))
            *coefficients, sigma = np.column_stack(list(sites.values())).T
            centred = np.transpose(coefficients) - self._level(self.sampler.masks[root])
            return np.column_stack([np.log(sigma), centred])

        with np.errstate(all="ignore"):
            if kind == "prior":
                mixture = self.nesting.prior(place, of_root, generator)
            else:
                mixture = self.nesting.pairs[place].posterior(generator)
        return replace(mixture, centre=mixture.centre + self._level(self.sampler.masks[place]))

    def draws(self, kind: Kind, name: str, count: int, seed: Seed | None = None) -> Draws:
        mask, generator = self._mask(name), self._generator(kind, name, seed)
        if mixture := self._exact(kind, name, count, generator):
            log_sigma, *coefficients = mixture.draw(count, generator).T
            return self._by_site(mask, np.column_stack([*coefficients, np.exp(log_sigma)]))
        if kind == "prior":
            with engine_settings():
                return self.named(mask, self.sampler.chain.prior(mask, count, generator))
        subject = f"The posterior draws of model {name!r}"
        posterior = self.resampled(search_draws.one_model(mask), count, subject, generator)
        return self.named(mask, posterior.points)

    def _fresh_estimate(self, name: str) -> Estimate:
        mask, generator = self._mask(name), self._generator("evidence", name)
        with engine_settings():
            return search_draws.evidence(self.sampler, mask, self._budget(1), generator)

    def side_evidence(self, side: sides.Side) -> sides.SideEvidence:
        generator = self.generator("side", zlib.crc32(np.append(*side).tobytes()))
        with engine_settings():
            return sides.side_evidence(self.sampler, side, generator)

    def estimate(self, name: str) -> Estimate:
        """A model's evidence: that of the table, or else from draws of its own."""
        if name not in self._estimates:
            self._estimates[name] = self._fresh_estimate(name)
        return self._estimates[name]

    def log_density(self, kind: Kind, name: str, points: SiteValues, count: int) -> np.ndarray:
        mask, family = self._mask(name), self._family
        flat, shape = flatten_points(name, self.shapes(mask), points)
        columns = family.design.columns(mask)
        scale = flat[:, -1] if family.has_scale else np.ones(len(flat))
        inside = np.isfinite(flat).all(axis=1) & (scale > 0)
        if not inside.any():
            return np.full(shape, -np.inf)
        if mixture := self._exact(kind, name, count, self._generator("density", name)):
            log_scale = np.log(np.where(inside, scale, 1.0))
            logs = mixture.log_density(np.column_stack([log_scale, flat[:, :-1]])) - log_scale
            return np.where(inside, logs, -np.inf).reshape(shape)
        coefficients = np.zeros((inside.sum(), columns.size))
        coefficients[:, columns] = flat[inside, : columns.sum()]
        declared = WeightedPoints(coefficients, np.log(scale[inside]), np.zeros(len(coefficients)))
        working, generator = family.working(declared, columns), self._generator("density", name)
        with engine_settings():
            logs, effective = search_draws.log_prior_density(
                self.sampler, mask, working, count, generator
            )
        if kind == "posterior":
            estimate = self.estimate(name)
            estimate = estimate if estimate.ess >= 1000 else self._fresh_estimate(name)
            logs += family.log_likelihood(working) - estimate.log_evidence
            effective = np.minimum(effective, estimate.ess)
        warn_if_rough(name, logs, effective)
        log_densities = np.full(len(flat), -np.inf)
        log_densities[inside] = logs
        return log_densities.reshape(shape)
