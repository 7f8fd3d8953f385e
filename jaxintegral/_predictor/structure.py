"""Read a model as flat coefficients in a linear predictor, and the sites that govern the rest.

The working coordinates are v, those of the governing sites, and then the coefficients.
"""

from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxintegral._effects.loadings import Effects
from jaxintegral._effects.reading import EffectsModel
from jaxintegral._errors import ModelError, listed
from jaxintegral._laws.base import Parameters
from jaxintegral._laws.links import Link
from jaxintegral._numerics.axes import IDENTITY, Axes
from jaxintegral._predictor.governing import Governing, Parts
from jaxintegral._reading.model import Site
from jaxintegral._reading.probing import Probe
from jaxintegral._reading.structure import Linear, PredictorView, find_linear, spread_points
from jaxintegral._staging.staged import stage

OR_PROPER = "Otherwise give every site a proper prior."
_ONE_SHAPE = (
    "beside latent effects the rows must share one unknown noise scale or shape, up to known "
    "factors. " + OR_PROPER
)
UnderJeffreys = Literal["none", "coefficients", "all"]  # the sites with that prior


def _coordinates(sites: list[Site]) -> np.ndarray:
    return np.array([k for site in sites for k in range(site.span.start, site.span.stop)], int)


def _coupling(probe: Probe) -> float:
    """The predictor's change with the log of the first parameter, as a log rate has one."""
    law, slopes = probe.model.law, probe.slopes[0]
    if law.mean_coupling is None or not slopes[0].any():
        return 0.0
    index = np.abs(slopes[0]).argmax()
    return float(
        np.round(slopes[law.predictor_place, index] / slopes[0, index] * probe.values[0, 0], 6)
    )


class Predictor:
    """On a class of rows the predictor is offset + design @ beta + known_design @ known + effects.

    It raises a `ModelError` for a model of another form, in words for one that has effects. Any
    other can still be trained by NUTS.

    Attributes:
        shape_offset: (class, parameter). Each parameter of the law but the predictor is this, plus
            `shape_gain` times its value on the first row if it moves.
    """

    def __init__(self, probe: Probe) -> None:
        self.probe, self.model = probe, probe.model
        model, law = self.model, self.model.law
        if not law.has_parameters or law.has_categories:
            raise self.refusal(
                f"its rows are {model.blocks[0].law_name}, which cannot be trained beside latent "
                "effects. " + OR_PROPER
            )
        self.place, self.coupling = law.predictor_place % probe.values.shape[1], _coupling(probe)
        self.link, self.linear = self._find_link()
        slopes = self.linear.slopes[:, self.place]
        in_mean = np.count_nonzero(slopes, axis=0) > 0
        fixed = [site for site in model.sites if not site.proper and in_mean[site.span].any()]
        self._check_coefficients(fixed)
        sites = [site for site in model.sites if site not in fixed]
        self._fixed, governing = _coordinates(fixed), _coordinates(sites)
        known = np.flatnonzero(in_mean[governing])
        moving = self._read_shapes()

        self.offset = self.linear.offset[:, self.place]
        self.design, self.known_design = slopes[:, self._fixed], slopes[:, governing[known]]
        if self.coupling:
            self.offset = self.offset + self.coupling * np.log(self.shape_gain[:, 0])
            self.known_design = np.insert(self.known_design, known.size, self.coupling, axis=1)
        self.axes = self._axes().arranged(np.concatenate([governing, self._fixed]))
        self.governing = Governing(
            model=model,
            effects=self.effects if self.has_effects else None,
            sites=sites,
            axes=self.axes,
            known=known,
            known_axes=self.linear.axes.arranged(governing[known]),
            moving=moving,
            coupled=bool(self.coupling),
            tilt=np.zeros(governing.size),
        )
        self._confirm_shapes()
        self.jeffreys = self._under_jeffreys(fixed)
        if self.jeffreys == "none":
            self._confirm_flat_prior(fixed)

    @property
    def has_effects(self) -> bool:
        return isinstance(self.model, EffectsModel)

    @property
    def effects(self) -> Effects:
        assert isinstance(self.model, EffectsModel)
        return self.model.effects

    @property
    def width(self) -> int:
        """The number of coordinates in v."""
        return self.governing.width

    @property
    def log_noise_shares(self) -> np.ndarray:
        """Under a law with a scale, each class's log noise scale less that of the first row."""
        return self.shape_offset[:, 1]

    @property
    def trials(self) -> np.ndarray:
        """Of a training row in each class; 1 under a law without trials."""
        return self.shape_offset[:, 0] if self.model.law.has_trials else np.ones(len(self.design))

    def shapes(self, parts: Parts, classes: np.ndarray) -> Parameters:
        """The law's parameters, as (point, *classes.shape). The predictor is yet to be set."""
        columns = list(np.moveaxis(self.shape_offset[classes], -1, 0)[:, None])
        for number, place in enumerate(self.governing.moving):
            moved = np.multiply.outer(parts.shapes[:, number], self.shape_gain[classes, place])
            columns[place] = columns[place] + moved
        return tuple(columns)

    def label(self, index: int) -> str:
        return self.model.labels[self.axes.order[index]]

    def refusal(self, problem: str) -> ModelError:
        return ModelError(f"Model {self.model.name!r}: {problem}")

    def _find_link(self) -> tuple[Link, Linear]:
        links = self.model.law.links
        for link in (self.effects.link,) if self.has_effects else links:
            linear = find_linear(self.probe, PredictorView(self.place, link, self.coupling))
            if linear and (link == links[0] or np.all(linear.axes.kind == IDENTITY)):
                return link, linear
        raise self.refusal(
            "beside latent effects, the other sites must enter the mean, the logit or the log "
            "rate linearly. " + OR_PROPER
        )

    def _axes(self) -> Axes:
        """The coefficients as they enter linearly, and the other sites unbounded."""
        is_coefficient = np.isin(np.arange(self.model.size), self._fixed)
        linear, unbounded = vars(self.linear.axes), vars(self.model.unbounded_axes)
        return Axes(**{k: np.where(is_coefficient, linear[k], unbounded[k]) for k in linear})

    def _check_coefficients(self, fixed: list[Site]) -> None:
        model, in_shapes = self.model, np.delete(self.probe.slopes, self.place, axis=1)
        low, high = self.linear.axes.working_box(model.low, model.high)
        limited = np.isfinite(low) | np.isfinite(high)
        parents = set().union(*(site.parents for site in model.sites))
        parents.update(self.effects.governing if self.has_effects else ())
        for site in fixed:
            if limited[site.span].any():
                raise self.refusal(
                    f"beside latent effects an improper coefficient cannot be bounded, as "
                    f"{site.name} is. Remove its bounds, or give it a proper prior."
                )
            if site.name in parents or in_shapes[..., site.span].any():
                raise self.refusal(
                    f"{site.name} enters the mean and also governs a scale or another site's "
                    "prior, which latent effects do not allow. Give it a proper prior."
                )

    def _read_shapes(self) -> tuple[int, ...]:
        """Set `shape_offset` and `shape_gain`, and return the parameters that move."""
        values, slopes = self.probe.values, self.probe.slopes
        others = [place for place in range(values.shape[1]) if place != self.place]
        scale = 1 if self.model.law.has_scale else None
        moving = tuple(place for place in others if place == scale or slopes[:, place].any())
        self.shape_offset, self.shape_gain = values.copy(), np.zeros(values.shape)
        for place in moving:
            logged = place == self.model.law.logged
            gain = np.ones(len(values)) if logged else values[:, place] / values[0, place]
            self.shape_gain[:, place] = gain
            self.shape_offset[:, place] = logged * (values[:, place] - values[0, place])
            if not np.allclose(slopes[:, place], gain[:, None] * slopes[0, place], 1e-9, 0.0):
                raise self.refusal(_ONE_SHAPE)
        return moving

    def _under_jeffreys(self, fixed: list[Site]) -> UnderJeffreys:
        model, chosen = self.model, set(self.model.functions.jeffreys)
        if stray := [k for k in chosen if not self.probe.slopes[..., k].any()]:
            raise self.refusal(
                f"Jeffreys' prior is taken with the effects at zero, so it says nothing of "
                f"{model.labels[stray[0]]}. Give that site a proper prior."
            )
        if model.law.has_scale:
            return "none"  # it is flat in the coefficients, and a power of the noise scale
        if self.has_effects and (trained := self.governing.trained).any():
            raise self.refusal(
                f"beside latent effects, no sample of {model.law.name} rows makes the improper "
                f"prior of {self.label(int(trained.argmax()))} proper. Give it a proper prior."
            )
        if (chosen or model.law.discrete) and not chosen >= set(self._fixed):
            raise self.refusal(
                f"the training posterior of {listed([site.name for site in fixed])} is improper "
                "for extreme counts. Declare them with `ji.Flat` and wrap the model in "
                "`ji.jeffreys`."
            )
        return "all" if chosen - set(self._fixed) else "coefficients" if chosen else "none"

    def _confirm_flat_prior(self, fixed: list[Site]) -> None:
        """Of the coefficients. What Jeffreys' prior adds in the noise scale becomes a tilt."""
        model, trained = self.model, self.governing.trained
        examples = [jax.ShapeDtypeStruct(site.shape, jnp.float64) for site in model.sites]
        prior = stage(lambda *x: model.functions.call("prior", model.constants, *x), *examples)
        read = any(
            used for site, used in zip(model.sites, prior.used, strict=True) if site in fixed
        )
        if not (model.functions.jeffreys or read or self.axes.kind[self.width :].any()):
            return
        free = np.random.default_rng(7).uniform(-2.0, 2.0, (4 * model.size + 32, model.size))
        wide = np.where(np.isin(np.arange(model.size), self._fixed), free**15, free)
        t = self.axes.working(spread_points(model, wide, free))
        v = t[:, : self.width]
        whole = model.log_prior(self.axes.declared(t)) + self.axes.log_slopes(t).sum(axis=1)
        rest = whole - sum(self.governing.priors(v))
        table = np.column_stack([v[:, trained], np.ones(len(v))])
        fit = np.linalg.lstsq(table, np.nan_to_num(rest))[0]
        if not np.allclose(table @ fit, rest, 0.0, 1e-6):
            raise self.refusal(
                f"beside latent effects and {model.law.name} rows, the improper prior of "
                f"{listed([site.name for site in fixed])} must be flat. Declare them with "
                "`ji.Flat`, and do not wrap the model in `ji.jeffreys` if its noise scale has a "
                "proper prior."
            )
        tilt = np.zeros(self.width)
        tilt[trained] = np.round(fit[:-1], 6)
        if tilt.any():
            self.governing = replace(self.governing, tilt=tilt)

    def _shapes_hold_at(self, x: np.ndarray) -> bool:
        """At declared points, wherever the program's own arithmetic does not fail."""
        v, classes = self.axes.working(x)[:, : self.width], np.arange(len(self.design))
        parts = self.governing.parts(v) if self.governing.moving else Parts(v, v, v)
        shapes = self.shapes(parts, classes)
        written = np.concatenate(list(self.probe.values_at(x)))
        agree = np.isclose(written, np.stack(np.broadcast_arrays(*shapes), -1), 1e-6, 1e-9)
        return bool(np.delete(agree | ~np.isfinite(written), self.place, axis=-1).all())

    def _far_in_v(self) -> np.ndarray:
        """Declared points. A floor or a cap may be idle at the generic one."""
        steps = np.random.default_rng(9).uniform(-1.0, 1.0, (8, self.model.size))
        steps *= np.array([1.0, 4.0, 8.0, 12.0] * 2)[:, None]
        steps[:, self.width :] = 0.0
        return self.axes.declared(self.axes.working(self.probe.point) + np.vstack([steps, -steps]))

    def _shape_powers(self) -> np.ndarray:
        """Of the first parameter in the coordinates of v, at the generic point."""
        t, shape = self.axes.working(self.probe.point), self.probe.values[0, 0]
        slopes = self.probe.slopes[0, 0, self.axes.order] * np.exp(self.axes.log_slopes(t))
        powers = np.round(slopes[: self.width] * np.sign(self.axes.unit[: self.width]) / shape, 9)
        return np.append(powers, np.log(shape) - powers @ t[: self.width])

    def _confirm_shapes(self) -> None:
        written = self.governing
        # A derived shape is computed through the coefficients, so no two models compile alike.
        if self.model.law.derived and written.moving == (0,):
            self.governing = replace(written, shape_powers=self._shape_powers())
            if self._shapes_hold_at(self._far_in_v()):
                return
            self.governing = written
        known_to_hold = self.model.built_in or self.probe.values.shape[1] == 1
        if not (known_to_hold or self._shapes_hold_at(self._far_in_v())):
            raise self.refusal(_ONE_SHAPE)

    def holds_at(self, t: np.ndarray) -> bool:
        """Whether the program has this form at some working points too."""
        x = self.axes.declared(t)
        return self.model.built_in or (self.linear.holds_at(x) and self._shapes_hold_at(x))
