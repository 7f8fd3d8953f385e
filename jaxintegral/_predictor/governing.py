"""Whatever depends on v, the working coordinates of the sites that are no flat coefficients.

That is three small traced functions, so models that differ only in their coefficients share one
compilation.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._effects.loadings import Effects, PowerLaw
from jaxintegral._errors import ModelError
from jaxintegral._numerics.axes import IDENTITY, Axes, link, unlink
from jaxintegral._numerics.batches import in_batches
from jaxintegral._numerics.slots import Numbers
from jaxintegral._reading.functions import Constants, Functions, constants_of
from jaxintegral._reading.model import Model, Site
from jaxintegral._reading.trace import KEY_WORDS
from jaxintegral._staging.compiling import interpreted
from jaxintegral._staging.staged import Staged, stage

_BATCH, _SMALL_BATCH = 512, 16
_FARTHEST = 700.0


class Parts(NamedTuple):
    """What the governing sites determine, along the last axis."""

    factors: Numbers  # of the effects' loadings
    shapes: Numbers  # those of the law's other parameters that move, on the first row
    known: Numbers  # the coefficients that have a proper prior, then any coupled log shape

    @property
    def log_noise(self) -> Numbers:
        """Under a law that has a scale."""
        return self.shapes[..., 0]


class Priors(NamedTuple):
    """Log densities of the governing sites, in working coordinates."""

    proper: Numbers
    improper: Numbers


@interpreted(0, 1)
def _at_points(functions: Functions, piece: str, constants: Constants, *inputs: Array) -> Array:
    outputs = jax.vmap(lambda *point: functions.call(piece, constants, *point))(*inputs)
    return jnp.hstack([part.reshape(len(part), -1) for part in outputs if part.size])


@functools.lru_cache(maxsize=16)
def _shared(function: Staged) -> Staged:
    """One object for equal functions, which JAX's caches then need not compare in depth."""
    return function


@dataclass(frozen=True)
class Governing:
    """The first coordinates of `axes` are v, and the rest are the flat coefficients."""

    model: Model
    effects: Effects | None
    sites: list[Site]
    axes: Axes
    known: np.ndarray  # the places in v of the coefficients that have a proper prior
    known_axes: Axes  # in which those enter linearly
    moving: tuple[int, ...]  # the parameters of the law, but the predictor, that read v
    coupled: bool  # whether the predictor holds a multiple of the log of the first parameter
    tilt: np.ndarray  # the slope in v of what Jeffreys' prior adds under a law with a scale
    shape_powers: np.ndarray | None = None  # the log of a lone shape as this @ (v, 1), if it is so

    @property
    def width(self) -> int:
        return self.tilt.size

    @property
    def trained(self) -> np.ndarray:
        """Which coordinates of v are improper."""
        return self.model.improper[self.axes.order[: self.width]]

    @property
    def conditional(self) -> bool:
        """Whether the prior of a proper site reads an improper one."""
        improper = {site.name for site in self.sites if not site.proper}
        return any(site.parents & improper for site in self.sites)

    @property
    def _power_law(self) -> PowerLaw | None:
        """If it gives all the factors and shapes, which then need no more of the program."""
        covered = not self.moving or (self.model.law.has_scale and self.moving == (1,))
        return self.effects.power_law if self.effects and covered else None

    def _values(self, v: Array) -> tuple[dict[str, Numbers], Array]:
        """Every site with the coefficients at zero, and the log slopes of v."""
        axes, names = self.axes, [site.name for site in self.model.sites]
        unlinked, log_slopes = unlink(axes.kind[: self.width], v, jnp)
        x = axes.origin[: self.width] + axes.unit[: self.width] * unlinked
        at_zero = self.model.functions.sites(axes.declared(np.zeros(axes.kind.size)))
        values, start = dict(zip(names, at_zero, strict=True)), 0
        for site in self.sites:
            stop = start + site.span.stop - site.span.start
            values[site.name], start = x[start:stop].reshape(site.shape), stop
        return values, log_slopes + np.log(np.abs(axes.unit[: self.width]))

    def _known(self, v: Numbers) -> Numbers:
        xp, axes, places = np if isinstance(v, np.ndarray) else jnp, self.known_axes, self.known
        unlinked = unlink(self.axes.kind[places], v[..., places], xp)[0]
        x = self.axes.origin[places] + self.axes.unit[places] * unlinked
        return link(axes.kind, (x - axes.origin) / axes.unit, xp)

    def _by_power_law(self, law: PowerLaw, v: Numbers) -> list[Numbers]:
        """Also with NumPy, for many points."""
        xp, powers = np if isinstance(v, np.ndarray) else jnp, np.zeros((0, law.units.size))
        for site in self.sites:
            shape = site.span.stop - site.span.start, law.units.size
            powers = np.vstack([powers, np.broadcast_to(law.powers.get(site.name, 0.0), shape)])
        logs = xp.sum(v[..., None] * powers, axis=-2) + np.log(np.abs(law.units))
        factors = np.sign(law.units[:-1]) * xp.exp(logs[..., :-1])
        return [factors, logs[..., -1:][..., : len(self.moving)], self._known(v)]

    def _shapes(self, v: Array) -> Array:
        if not self.moving:
            return jnp.zeros(0)
        if self.shape_powers is not None:
            return jnp.exp(jnp.sum(self.shape_powers * jnp.append(v, 1.0), keepdims=True))
        model, values = self.model, self._values(v)[0].values()
        first = model.functions.call("parameters", model.constants, *values, rows=jnp.zeros(1, int))
        return jnp.stack([first[place].reshape(()) for place in self.moving])

    def _parts(self, v: Array) -> list[Array]:
        if self._power_law:
            return self._by_power_law(self._power_law, v)
        shapes, known = self._shapes(v), self._known(v)
        factors = self.effects.factors(self._values(v)[0]) if self.effects else jnp.zeros(0)
        return [factors, shapes, jnp.append(known, jnp.log(shapes[0])) if self.coupled else known]

    def _priors(self, v: Array) -> list[Array]:
        (values, log_slopes), model = self._values(v), self.model
        terms = model.functions.call("prior", model.constants, *values.values())
        by_site = dict(zip(values, terms, strict=False))
        proper = sum(by_site[site.name] for site in self.sites if site.proper)
        proper += jnp.sum(jnp.where(self.trained, 0.0, log_slopes))
        improper = sum(by_site[site.name] for site in self.sites if not site.proper)
        improper += sum(terms[len(values) :]) + jnp.sum(self.tilt * v)
        under_jeffreys = np.isin(self.axes.order[: self.width], model.functions.jeffreys)
        if under_jeffreys.any() and not model.law.has_scale:  # the kernel takes it in the log shape
            shapes, slopes = jax.jvp(self._shapes, (v,), (1.0 * under_jeffreys,))
            return [proper, improper + jnp.log(jnp.abs(slopes[0] / shapes[0]))]
        return [proper, improper + jnp.sum(jnp.where(self.trained, log_slopes, 0.0))]

    def _draw(self, words: Array, v: Array) -> list[Array]:
        if self.trained.all():
            return [v]
        values, model, axes = self._values(v)[0], self.model, self.axes
        if not model.functions.has("draw_prior"):
            raise ModelError(
                f"Model {model.name!r}: one of its proper priors cannot be sampled. Give it a "
                "`sample`."
            )
        given = [values[site.name] for site in model.sites if not site.proper]
        drawn = model.functions.call("draw_prior", model.constants, words, *given)
        by_site = dict(zip(values, drawn, strict=True))
        x = jnp.concatenate([by_site[site.name].ravel() for site in self.sites])
        kind = axes.kind[: self.width]
        fresh = link(kind, (x - axes.origin[: self.width]) / axes.unit[: self.width], jnp)
        fresh = jnp.where(kind == IDENTITY, fresh, jnp.clip(fresh, -_FARTHEST, _FARTHEST))
        return [jnp.where(self.trained, v, fresh)]

    @functools.cached_property
    def staged(self) -> tuple[Functions, dict[str, np.ndarray]]:
        """The three functions and their constants. Without any site there are none."""
        v, pieces = jax.ShapeDtypeStruct((self.width,), jnp.float64), {}
        if self.width:
            # Through lambdas, since JAX would hash a bound method's object.
            pieces["parts"] = stage(lambda v: self._parts(v), v)
            pieces["priors"] = stage(lambda v: self._priors(v), v)
            pieces["draw"] = stage(lambda words, v: self._draw(words, v), KEY_WORDS, v)
        staged = tuple((name, _shared(p.function), len(p.constants)) for name, p in pieces.items())
        return Functions((), self.model.law, staged), constants_of(pieces)

    @functools.cached_property
    def _on_device(self) -> dict[str, Constants]:
        constants = self.staged[1].items()
        return {
            piece: jax.device_put({k: value for k, value in constants if k.startswith(piece)})
            for piece in ("parts", "priors", "draw")
        }

    def _call(self, piece: str, v: np.ndarray, *before: np.ndarray) -> np.ndarray:
        functions, inputs = self.staged[0].only(piece), (*before, np.atleast_2d(v))

        def on_lanes(lanes: np.ndarray) -> Array:
            chosen = (part[lanes] for part in inputs)
            return _at_points(functions, piece, self._on_device[piece], *chosen)

        large = piece == "parts" and self.effects and self.effects.factor_count > _BATCH
        return in_batches(on_lanes, np.arange(len(inputs[-1])), _SMALL_BATCH if large else _BATCH)

    def parts(self, v: np.ndarray) -> Parts:
        if self._power_law:
            with np.errstate(all="ignore"):
                return Parts(*self._by_power_law(self._power_law, np.atleast_2d(v)))
        factors = self.effects.factor_count if self.effects else 0
        return Parts(*np.split(self._call("parts", v), [factors, factors + len(self.moving)], 1))

    def priors(self, v: np.ndarray) -> Priors:
        return Priors(*(self._call("priors", v).T if self.width else np.zeros((2, len(v)))))

    def with_proper_drawn(self, v: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return self._call("draw", v, generator.integers(2**32, size=(len(v), 2), dtype=np.uint32))
