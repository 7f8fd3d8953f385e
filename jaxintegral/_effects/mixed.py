"""A model with effects as a mixed model: flat coefficients, and the sites that govern the rest.

The working coordinates are v, those of the governing sites, and then the coefficients. Whatever
depends on v is three small traced functions, so models that differ only in their fixed part share
one compilation.
"""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxintegral._effects.reading import EffectsModel
from jaxintegral._errors import ModelError, listed
from jaxintegral._families.structure import Linear, find_linear, spread_points
from jaxintegral._numerics import laws
from jaxintegral._numerics.axes import Axes, link, unlink
from jaxintegral._numerics.batches import in_batches
from jaxintegral._reading.functions import Functions, constants_of
from jaxintegral._reading.model import Site
from jaxintegral._reading.probing import Probe
from jaxintegral._reading.trace import KEY_WORDS
from jaxintegral._staging.compiling import interpreted
from jaxintegral._staging.staged import Staged, stage

_BATCH = 512
_FARTHEST = 700.0
OR_PROPER = "Otherwise give every site a proper prior."


class Parts(NamedTuple):
    """What the governing sites determine."""

    factors: Any  # of the effects' loadings
    log_noise: Any  # on the first row; zero for counts
    known: Any  # the coefficients that have a proper prior


class Priors(NamedTuple):
    """Log densities of the governing sites, in working coordinates."""

    proper: Any
    improper: Any


@interpreted(0, 1)
def _at_points(functions: Functions, piece: str, constants: Any, *inputs: Any) -> Any:
    found = jax.vmap(lambda *own: functions.call(piece, constants, *own))(*inputs)
    return jnp.hstack([part.reshape(len(part), -1) for part in found])


@functools.lru_cache(maxsize=16)
def _shared(function: Staged) -> Staged:
    """One object for equal functions, which JAX's caches then need not compare in depth."""
    return function


def _linear_predictor(probe: Probe, index: int) -> Linear | None:
    """`find_linear` for the predictor alone: the noise scale may be any function of its sites."""
    kept = np.arange(probe.values.shape[1]) == index % probe.values.shape[1]
    view: Any = copy.copy(probe)
    view.values, view.slopes = probe.values * kept, probe.slopes * kept[:, None]

    def values_at(points: np.ndarray) -> Iterator[np.ndarray]:
        return (np.where(kept, part, 0.0) for part in probe.values_at(points))

    view.values_at = values_at
    return find_linear(view)


def _coordinates(sites: list[Site]) -> np.ndarray:
    return np.array([k for site in sites for k in range(site.span.start, site.span.stop)], int)


class Mixed:
    """On a class of rows the predictor is offset + design @ beta + known_design @ known + effects.

    Attributes:
        governing: The sites of v: all but the improper coefficients.
        trained: Which coordinates of v are improper.
        dispersion: By class, the log of its known share of the noise scale, or its trials.
    """

    def __init__(self, probe: Probe) -> None:
        assert isinstance(probe.model, EffectsModel)
        self.probe, self.model, self.effects = probe, probe.model, probe.model.effects
        model, law, index = self.model, self.model.law, self.effects.predictor
        self.normal = isinstance(law, laws.LocationScale) and law.errors.normal
        counted = isinstance(law, laws.Binomial | laws.Poisson)
        if not ((self.normal or counted) and model.trains_as_written):
            kind = "censored" if model.censoring else model.blocks[0].law_name
            raise self.refusal(
                f"its rows are {kind}, and latent effects beside improper priors need normal, "
                "lognormal, binomial or Poisson ones. " + OR_PROPER
            )
        if (linear := _linear_predictor(probe, index)) is None:
            raise self.refusal(
                "beside latent effects, the other sites must enter the mean, the logit or the log "
                "rate linearly. " + OR_PROPER
            )
        self.linear, in_mean = linear, np.count_nonzero(linear.slopes[:, index], axis=0) > 0
        fixed = [s for s in model.sites if not s.proper and in_mean[s.span].any()]
        self.governing = [site for site in model.sites if site not in fixed]
        self._fixed, self._own = _coordinates(fixed), _coordinates(self.governing)
        self._check_coefficients(fixed)
        self._known = self._own[in_mean[self._own]]
        self.trained = model.improper[self._own]
        self.offset = linear.offset[:, index]
        self.design = linear.slopes[:, index, self._fixed]
        self.known_design = linear.slopes[:, index, self._known]
        self.dispersion = self._dispersion()

        chosen = np.isin(np.arange(model.size), self._fixed)
        both = zip(vars(linear.axes).values(), vars(model.unbounded_axes).values(), strict=True)
        joined = Axes(*(np.where(chosen, *pair) for pair in both))
        self.axes = joined.arranged(np.concatenate([self._own, self._fixed]))
        self._tilt = np.zeros(self.width)
        self._stage()
        self._read_improper_prior(fixed)

    @property
    def width(self) -> int:
        """The number of coordinates in v."""
        return self._own.size

    @property
    def conditional(self) -> bool:
        """Whether the prior of a proper site reads an improper one."""
        improper = {site.name for site in self.governing if not site.proper}
        return any(site.parents & improper for site in self.governing)

    def label(self, index: int) -> str:
        return self.model.labels[self.axes.order[index]]

    def refusal(self, problem: str) -> ModelError:
        return ModelError(f"Model {self.model.name!r}: {problem}")

    def _check_coefficients(self, fixed: list[Site]) -> None:
        model, slopes = self.model, self.probe.slopes
        low, high = self.linear.axes.working_box(model.low, model.high)
        limited = np.isfinite(low) | np.isfinite(high)
        parents = set(self.effects.governing).union(*(site.parents for site in model.sites))
        for site in fixed:
            if limited[site.span].any():
                raise self.refusal(
                    f"beside latent effects an improper coefficient cannot be bounded, as "
                    f"{site.name} is. Remove its bounds, or give it a proper prior."
                )
            if site.name in parents or (self.normal and slopes[:, 1, site.span].any()):
                raise self.refusal(
                    f"{site.name} enters the mean and also governs a scale or another site's "
                    "prior, which latent effects do not allow. Give it a proper prior."
                )

    def _dispersion(self) -> np.ndarray:
        values, slopes = self.probe.values, self.probe.slopes
        if not self.normal:
            return values[:, 0] if values.shape[1] > 1 else np.ones(len(values))
        if not np.allclose(slopes[:, 1], slopes[0, 1], 1e-9, 0.0):
            raise self.refusal(
                "beside latent effects the rows must share one unknown noise scale, up to known "
                "factors. " + OR_PROPER
            )
        return values[:, 1] - values[0, 1]

    def _sites(self, v: Any) -> tuple[dict[str, Any], Any]:
        """Every site with the coefficients at zero, and the log slopes of v."""
        axes, functions = self.axes, self.model.functions
        values, log_slopes = unlink(axes.kind[: self.width], v, jnp)
        x = axes.origin[: self.width] + axes.unit[: self.width] * values
        names = [site.name for site in self.model.sites]
        sites = dict(
            zip(names, functions.sites(axes.declared(np.zeros(axes.kind.size))), strict=True)
        )
        start = 0
        for site in self.governing:
            stop = start + site.span.stop - site.span.start
            sites[site.name], start = x[start:stop].reshape(site.shape), stop
        return sites, log_slopes + np.log(np.abs(axes.unit[: self.width]))

    def _powers(self) -> np.ndarray | None:
        """Of the factors and the noise scale in the coordinates of v, if they have a power law."""
        if (law := self.effects.power_law) is None:
            return None
        powers = np.zeros((self.model.size, law.units.size))
        for site in self.model.sites:
            powers[site.span] = law.powers.get(site.name, 0.0)
        return powers[self._own]

    def _parts(self, v: Any, xp: Any = jnp) -> list[Any]:
        """With NumPy, for many points, if there is a power law."""
        model, axes, known = self.model, self.linear.axes, np.searchsorted(self._own, self._known)
        x = (
            self.axes.origin[known]
            + self.axes.unit[known] * unlink(self.axes.kind[known], v[..., known], xp)[0]
        )
        coefficients = link(
            axes.kind[self._known], (x - axes.origin[self._known]) / axes.unit[self._known], xp
        )
        if (law := self.effects.power_law) is not None:
            logs = xp.sum(v[..., None] * self._powers(), axis=-2) + np.log(np.abs(law.units))
            return [np.sign(law.units[:-1]) * xp.exp(logs[..., :-1]), logs[..., -1], coefficients]
        sites, log_noise = self._sites(v)[0], jnp.zeros(())
        if self.normal:
            first = jnp.zeros(1, int)
            found = model.functions.call("parameters", model.constants, *sites.values(), rows=first)
            log_noise = found[1].reshape(())
        return [self.effects.factors(sites), log_noise, coefficients]

    def _priors(self, v: Any) -> list[Any]:
        (sites, log_slopes), model = self._sites(v), self.model
        terms = model.functions.call("prior", model.constants, *sites.values())
        own = dict(zip(sites, terms, strict=False))
        proper = sum(own[site.name] for site in self.governing if site.proper)
        improper = sum(own[site.name] for site in self.governing if not site.proper)
        improper += sum(terms[len(sites) :]) + jnp.sum(self._tilt * v)
        return [
            proper + jnp.sum(jnp.where(self.trained, 0.0, log_slopes)),
            improper + jnp.sum(jnp.where(self.trained, log_slopes, 0.0)),
        ]

    def _draw(self, words: Any, v: Any) -> list[Any]:
        if self.trained.all():
            return [v]
        sites, model, axes = self._sites(v)[0], self.model, self.axes
        if not model.functions.has("draw_prior"):
            raise self.refusal("one of its proper priors cannot be sampled. Give it a `sample`.")
        given = [sites[site.name] for site in model.sites if not site.proper]
        found = model.functions.call("draw_prior", model.constants, words, *given)
        drawn = dict(zip(sites, found, strict=True))
        x = jnp.concatenate([drawn[site.name].ravel() for site in self.governing])
        scaled = (x - axes.origin[: self.width]) / axes.unit[: self.width]
        kind = axes.kind[: self.width]
        fresh = link(kind, scaled, jnp)
        fresh = jnp.where(kind == 0, fresh, jnp.clip(fresh, -_FARTHEST, _FARTHEST))
        return [jnp.where(self.trained, v, fresh)]

    def _stage(self) -> None:
        v = jax.ShapeDtypeStruct((self.width,), jnp.float64)
        pieces = {
            "parts": stage(self._parts, v),
            "priors": stage(lambda v: self._priors(v), v),  # traced anew if the tilt has changed
            "draw": stage(self._draw, KEY_WORDS, v),
        }
        staged = tuple((name, _shared(p.function), len(p.constants)) for name, p in pieces.items())
        self.functions = Functions((), self.model.law, not self.normal, staged)
        self.constants = constants_of(pieces)
        self._on_device = {k: jax.device_put(constants_of({k: p})) for k, p in pieces.items()}

    def _call(self, piece: str, v: np.ndarray, *before: np.ndarray) -> np.ndarray:
        method = functools.partial(
            _at_points, self.functions.only(piece), piece, self._on_device[piece]
        )
        inputs = *before, np.atleast_2d(v)
        lanes = np.arange(len(inputs[-1]))
        return in_batches(lambda own: method(*(part[own] for part in inputs)), lanes, _BATCH)

    def parts(self, v: np.ndarray) -> Parts:
        if self.effects.power_law is not None:
            with np.errstate(all="ignore"):
                return Parts(*self._parts(np.atleast_2d(v), np))
        found, count = self._call("parts", v), len(self.effects.pivots)
        return Parts(found[:, :count], found[:, count], found[:, count + 1 :])

    def priors(self, v: np.ndarray) -> Priors:
        return Priors(*self._call("priors", v).T)

    def with_proper_drawn(self, v: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return self._call("draw", v, generator.integers(2**32, size=(len(v), 2), dtype=np.uint32))

    def _read_improper_prior(self, fixed: list[Site]) -> None:
        """Confirm that the coefficients' prior is flat, or Jeffreys' where the rows are counts."""
        model, names = self.model, [site.name for site in fixed]
        jeffreys = set(model.functions.jeffreys)
        if stray := [k for k in jeffreys if not self.probe.slopes[..., k].any()]:
            raise self.refusal(
                f"Jeffreys' prior is taken with the effects at zero, so it says nothing of "
                f"{model.labels[stray[0]]}. Give that site a proper prior."
            )
        if not self.normal:
            if self.trained.any():
                raise self.refusal(
                    f"no sample of counts makes the improper prior of "
                    f"{self.label(int(self.trained.argmax()))} proper. Give it a proper prior."
                )
            if jeffreys != set(self._fixed):
                raise self.refusal(
                    f"the training posterior of {listed(names)} is improper for extreme counts. "
                    "Declare them with `ji.Flat` and wrap the model in `ji.jeffreys`."
                )
            return
        examples = [jax.ShapeDtypeStruct(site.shape, jnp.float64) for site in model.sites]
        used = stage(lambda *x: model.functions.call("prior", model.constants, *x), *examples).used
        read = any(own and site in fixed for site, own in zip(model.sites, used, strict=True))
        if not (jeffreys or read or self.axes.kind[self.width :].any()):
            return
        generator = np.random.default_rng(7)
        free = generator.uniform(-2.0, 2.0, (4 * model.size + 32, model.size))
        wide = np.where(np.isin(np.arange(model.size), self._fixed), free**15, free)
        t = self.axes.working(spread_points(model, wide, free))
        v = t[:, : self.width]
        whole = model.log_prior(self.axes.declared(t)) + self.axes.log_slopes(t).sum(axis=1)
        rest = whole - sum(self.priors(v))
        # Jeffreys' prior adds a power of the noise scale.
        table = np.column_stack([v[:, self.trained], np.ones(len(v))])
        fit = np.linalg.lstsq(table, np.nan_to_num(rest))[0]
        if not np.allclose(table @ fit, rest, 0.0, 1e-6):
            raise self.refusal(
                f"beside latent effects and normal rows, the improper prior of {listed(names)} "
                "must be flat. Declare them with `ji.Flat`, and do not wrap the model in "
                "`ji.jeffreys` if its noise scale has a proper prior."
            )
        self._tilt[self.trained] = np.round(fit[:-1], 6)
        self._stage()
