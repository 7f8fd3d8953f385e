"""A traced program on which to try values of the sites, and watch the roles respond."""

import functools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxintegral._defaults.charts import PLAIN, chart_of
from jaxintegral._laws.roles import Roles
from jaxintegral._reading.generic import sites_at
from jaxintegral._reading.reader import Reader
from jaxintegral._reading.trace import Latent, Trace
from jaxintegral._staging.staged import Piece

Point = dict[str, np.ndarray]

# Covariates in large units saturate a link unless the coefficients are small.
_MAGNITUDES = 10.0 ** -np.arange(13)
_WIDE = 4.0  # an interval longer than this is tried near its lower end, whatever its length
_ROUNDING = 1e-9


def is_unbounded(latent: Latent) -> bool:
    return latent.joint_support is None and all(np.isinf(end).all() for end in latent.ends)


def moved(change: np.ndarray, *values: np.ndarray) -> np.ndarray:
    """Where a difference between some values is more than their rounding. NaN is not."""
    largest = max(np.abs(part[np.isfinite(part)]).max(initial=0.0) for part in values)
    return np.abs(change) > _ROUNDING * (1.0 + largest)


class Experiment:
    """The roles as functions of the sites, around a point at which no link is saturated."""

    def __init__(self, reader: Reader, trace: Trace) -> None:
        self.reader, self.trace = reader, trace
        self.latents = {latent.name: latent for latent in trace.latents}
        self.charts = {latent.name: chart_of(latent) for latent in trace.latents}
        self._roles = trace.piece(trace.keys("described"))
        self._generator = np.random.default_rng(0)
        self._drawn: Piece | None = None
        self._given = list(self.latents)
        ordinary, self.other = self._generic(), self._generic()
        unbounded = [name for name, chart in self.charts.items() if chart and not chart.is_link]
        points = [ordinary | {k: size * ordinary[k] for k in unbounded} for size in _MAGNITUDES]
        self.point = min(points, key=self._undefined)

    def _generic(self) -> Point:
        def narrowed(latent: Latent) -> Latent:
            low, high = latent.ends
            wide = np.isfinite(low) & (high - low > _WIDE)
            return replace(latent, ends=(low, np.where(wide, np.inf, high)))

        latents = [narrowed(latent) for latent in self.latents.values()]
        free = self._generator.uniform(0.2, 0.9, (1, sum(latent.size for latent in latents)))
        return {x.name: value[0] for x, value in zip(latents, sites_at(latents, free), strict=True)}

    def _undefined(self, point: Point) -> int:
        return int(np.count_nonzero(~np.isfinite(np.concatenate(self.roles(point)))))

    def _sampler(self, drawn: Collection[str]) -> tuple[Piece, list[str]]:
        given = [name for name in self.latents if name not in drawn]
        return self.reader.prior_sampler(self.trace.latents, given), given

    def non_centre(self, effects: Collection[str]) -> None:
        """From now on, draw these sites with fixed noise, so that their parents move the rows."""
        self._drawn, self._given = self._sampler(effects) if effects else (None, list(self.latents))

    def _values(self, point: Point) -> list[np.ndarray]:
        values = [point[name] for name in self._given]
        return (
            values if self._drawn is None else self._drawn.evaluate(np.zeros(2, np.uint32), *values)
        )

    def from_the_prior(self, point: Point, held: Collection[str], count: int = 4) -> list[Point]:
        """A few points whose other proper sites are drawn."""
        drawn = [name for name, x in self.latents.items() if not (x.improper or name in held)]
        sampler, given = self._sampler(drawn)
        keys = (np.full(2, number, np.uint32) for number in range(count))
        draws = (sampler.evaluate(key, *(point[name] for name in given)) for key in keys)
        return [dict(zip(self.latents, values, strict=True)) for values in draws]

    @functools.cached_property
    def _laws(self) -> Piece:
        return self.trace.piece(
            self.trace.keys("parameter") + self.trace.keys("row_log_likelihood")
        )

    def laws(self, point: Point) -> np.ndarray:
        """Numbers that change with the law of any row, as it was written."""
        return np.concatenate([part.ravel() for part in self._laws.evaluate(*self._values(point))])

    def roles(self, point: Point) -> Roles:
        """Each role, over all the observed sites."""
        by_site, count = self._roles.evaluate(*self._values(point)), len(Roles._fields)
        return Roles(
            *(np.concatenate([v.ravel() for v in by_site[k::count]]) for k in range(count))
        )

    def direction(self, name: str) -> np.ndarray:
        """A generic one in the site's chart."""
        return (self.charts[name] or PLAIN).linear(self.other[name])

    def step(self, name: str) -> np.ndarray:
        """A generic change of a site that keeps it valid and saturates no link."""
        if self.charts[name] is None:
            return self.other[name] - self.point[name]
        usual = self._undefined(self.point)
        for step in (size * self.direction(name) for size in _MAGNITUDES):
            if self._undefined(self.shifted(name, step)) <= usual:
                break
        return step

    def shifted(self, name: str, step: np.ndarray, point: Point | None = None) -> Point:
        """The step is taken in the site's chart, if it has one."""
        point, chart = self.point if point is None else point, self.charts[name] or PLAIN
        return point | {name: chart.value(chart.linear(point[name]) + step)}

    def is_standard_normal(self, name: str) -> bool:
        """Whether the site's prior is normal with the scale 1, about any mean."""
        prior, step = self.trace.piece([("prior", name)]), self.other[name]
        points = (self.point | {name: self.point[name] + k * step} for k in (-3.0, 0.0, 3.0))
        low, middle, high = (prior.evaluate(*point.values())[0] for point in points)
        return bool(np.isclose(2.0 * middle - low - high, 9.0 * np.sum(step**2), 1e-6))

    def is_parent(self, name: str) -> bool:
        """Whether the prior of another site reads this one."""
        others = [("prior", other) for other in self.latents if other != name]
        return self.trace.uses(others)[list(self.latents).index(name)]

    def spread_parents(self, name: str) -> set[str]:
        """The sites that change how far apart two draws from this site's prior lie."""
        used = self.trace.uses([("prior", name)])
        parents = [k for k, uses in zip(self.latents, used, strict=True) if uses and k != name]
        if not parents or self.latents[name].improper:
            return set()
        (sampler, given), place = self._sampler([name]), list(self.latents).index(name)

        def gap(point: Point) -> np.ndarray:
            inputs = [point[other] for other in given]
            first, second = (
                sampler.evaluate(np.full(2, k, np.uint32), *inputs)[place] for k in (0, 1)
            )
            return first - second

        usual = gap(self.point)
        gaps = {parent: gap(self.point | {parent: self.other[parent]}) for parent in parents}
        return {parent for parent, changed in gaps.items() if moved(changed - usual, usual).any()}
