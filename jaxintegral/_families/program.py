"""Any program, through its own densities. A family that can train it adds how."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from jaxintegral._families.base import Family, Kernel, PosteriorPool, Sample, Setting
from jaxintegral._laws.base import Law, Parameters, Window
from jaxintegral._numerics.axes import IDENTITY, LOGIT, Axes, link, unlink
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import as_jax_key
from jaxintegral._posterior.importance import Posterior
from jaxintegral._posterior.program import fit_posterior, free_points
from jaxintegral._posterior.target import Target
from jaxintegral._reading.functions import Functions
from jaxintegral._reading.model import Model
from jaxintegral._staging.loops import has_loop
from jaxintegral._staging.staged import inputs_used

_FARTHEST = 700.0  # on a log scale, nearly the smallest float
_GIVEN_STARTS = 16
_SAMPLERS = ("sample", "draw_prior", "custom")
_DENSITIES = ("prior", "parameters", "log_prob")


@dataclass(frozen=True)
class JointSite:
    """A site whose constraint ties its elements together, and its place among the coordinates."""

    start: int
    shape: tuple[int, ...]
    text: str
    constraint: Any = field(compare=False)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def free_shape(self) -> tuple[int, ...]:
        return biject_to(self.constraint).inverse_shape(self.shape)


@record
class ProgramConstants:
    program: dict[str, Numbers]  # those of the traced pieces, which only `Functions` reads
    kind: Numbers  # the three fields of the working `Axes`
    origin: Numbers
    unit: Numbers
    distinct_rows: Table  # a row of the data for each distinct row
    pool: PosteriorPool | None


@dataclass(frozen=True)
class ProgramKernel(Kernel[Any]):
    """Working coordinates t are unbounded, but a site with a joint support keeps its values.

    Samplers move in free coordinates u, which are all unbounded.
    """

    functions: Functions
    data_rows: int
    joint_sites: tuple[JointSite, ...]
    trained: tuple[bool, ...]  # for each site, whether it is improper
    kinks: bool  # whether the program's own arithmetic may have any

    exact = False
    one_slot_at_a_time = True

    @property
    def may_loop(self) -> bool:
        pieces = self.functions.pieces
        return any(has_loop(function) for name, function, _ in pieces if name in _SAMPLERS)

    @property
    def free_order(self) -> Sequence[int]:
        return range(self.width)

    def with_law(self, law: Law) -> Self:
        """The same parameters under another law."""
        return replace(self, functions=replace(self.functions, law=law))

    def declared(self, c: ProgramConstants, t: Array) -> tuple[Array, Array]:
        value, log_slopes = unlink(c.kind, t, jnp)
        return c.origin + c.unit * value, jnp.sum(log_slopes + jnp.log(jnp.abs(c.unit)))

    def working(self, c: ProgramConstants, sites: list[Array]) -> Array:
        x = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(site) for site in sites)])
        return link(c.kind, (x - c.origin) / c.unit, jnp)

    def constrain(self, c: ProgramConstants, u: Array) -> tuple[Array, Array]:
        """The working point for free coordinates, and the log Jacobian."""
        rest, parts, log_jacobian, done = u, [], jnp.zeros(()), 0
        for site in self.joint_sites:
            length = int(np.prod(site.free_shape))
            before, free, rest = jnp.split(rest, [site.start - done, site.start - done + length])
            transform, free = biject_to(site.constraint), free.reshape(site.free_shape)
            value = transform(free)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
            parts += [before, value.ravel()]
            done = site.start + site.size
        return jnp.concatenate([*parts, rest]), log_jacobian

    def unconstrain(self, t: Array) -> Array:
        parts, done = [], 0
        for site in self.joint_sites:
            value = t[site.start : site.start + site.size].reshape(site.shape)
            parts += [t[done : site.start], biject_to(site.constraint).inv(value).ravel()]
            done = site.start + site.size
        return jnp.concatenate([*parts, t[done:]])

    def simulate(
        self, c: ProgramConstants, key: Array, t: Array, rows: Array, window: Window | None = None
    ) -> Array:
        x = self.declared(c, t)[0]
        return self.functions.simulate(c.program, key, x, c.distinct_rows[rows], window)

    def parameters(self, c: ProgramConstants, t: Array, rows: Array) -> Parameters:
        return self.functions.parameters(c.program, self.declared(c, t)[0], c.distinct_rows[rows])

    def trained_coordinates(self) -> np.ndarray:
        return np.repeat(self.trained, [math.prod(shape) for shape in self.functions.shapes])

    def draw_prior(self, c: ProgramConstants, key: Array) -> Array:
        """A draw from the prior of a proper model."""
        return self.with_proper_drawn(c, key, jnp.zeros(self.width))

    def with_proper_drawn(self, c: ProgramConstants, key: Array, given: Array) -> Array:
        """The improper sites of `given`, and the proper ones from their prior given those."""
        if all(self.trained):
            return given
        words = jax.random.key_data(as_jax_key(key))
        kept = itertools.compress(self.functions.sites(self.declared(c, given)[0]), self.trained)
        t = self.working(c, self.functions.call("draw_prior", c.program, words, *kept))
        # A vague prior often underflows to the very end of its support, which is a valid value.
        at_end = ((c.kind != IDENTITY) & (t == -jnp.inf)) | ((c.kind == LOGIT) & (t == jnp.inf))
        t = jnp.where(at_end, _FARTHEST * jnp.sign(t), t)
        return jnp.where(self.trained_coordinates(), given, t)

    def log_proper_prior(self, c: ProgramConstants, t: Array) -> Array:
        """The log density of the proper sites given the others, in working coordinates."""
        if all(self.trained):
            return jnp.zeros(())
        terms = self.functions.call(
            "prior", c.program, *self.functions.sites(self.declared(c, t)[0])
        )
        declared = sum(
            term for term, trained in zip(terms, self.trained, strict=False) if not trained
        )
        log_slopes = unlink(c.kind, t, jnp)[1] + jnp.log(jnp.abs(c.unit))
        return declared + jnp.sum(jnp.where(self.trained_coordinates(), 0.0, log_slopes))

    def log_likelihood(self, c: ProgramConstants, t: Array) -> Array:
        return jnp.sum(self.functions.row_log_likelihood(c.program, self.declared(c, t)[0]))

    def log_joint(self, c: ProgramConstants, u: Array) -> Array:
        """The unnormalised log posterior given the data, in free coordinates."""
        t, log_jacobian = self.constrain(c, u)
        x, log_slope = self.declared(c, t)
        return (
            self.log_likelihood(c, t)
            + self.functions.log_prior(c.program, x)
            + log_slope
            + log_jacobian
        )

    def training_terms(self, c: ProgramConstants, t: Array, z: Sample) -> tuple[Array, Array]:
        """The log likelihood of a training sample, and the log prior on its rows."""
        x, log_slope = self.declared(c, t)
        # An absent row repeats the first, so that its masked term has a finite gradient.
        y, rows = (jnp.where(z.present, part, part[0]) for part in z)
        rows = c.distinct_rows[rows]
        fit = jnp.sum(jnp.where(z.present, self.functions.log_prob(c.program, x, y, rows), 0.0))
        return fit, self.functions.log_prior(c.program, x, rows, 1.0 * z.present) + log_slope

    def log_training_density(self, c: ProgramConstants, t: Array, z: Sample) -> Array:
        return jnp.add(*self.training_terms(c, t, z))

    def log_free_training_density(self, c: ProgramConstants, u: Array, z: Sample) -> Array:
        t, log_jacobian = self.constrain(c, u)
        return self.log_training_density(c, t, z) + log_jacobian


def has_free_coefficients(model: Model) -> bool:
    """Whether the improper sites are unbounded and flat, or all under Jeffreys' prior.

    The others must be drawn without them.
    """
    improper = {site.name for site in model.sites if not site.proper}
    bounded = np.isfinite(model.low) | np.isfinite(model.high) | model.joint
    if bounded[model.improper].any() or any(site.parents & improper for site in model.sites):
        return False
    if not (model.improper.all() or model.functions.has("draw_prior")):
        return False
    if model.functions.jeffreys and len(model.functions.jeffreys) < model.improper.sum():
        return False
    examples = [jax.ShapeDtypeStruct(site.shape, jnp.float64) for site in model.sites]
    used = inputs_used(lambda *x: model.functions.call("prior", model.constants, *x), *examples)
    return not any(read and not site.proper for site, read in zip(model.sites, used, strict=True))


def working_axes(model: Model) -> Axes:
    """Unbounded coordinates, but a site with a joint support keeps its values."""
    return Axes.unbounded(
        np.where(model.joint, -np.inf, model.low), np.where(model.joint, np.inf, model.high)
    )


def unfitted(setting: Setting) -> Family:
    """The family with the program's densities, but no way to train and no posterior yet."""
    model, distinct, axes = setting.model, setting.distinct, working_axes(setting.model)
    pieces = [name for name, _, _ in model.functions.pieces if not name.startswith("deterministic")]
    covariances = sum(block.size * block.shape[-1] for block in model.blocks if block.tied)
    kernel = ProgramKernel(
        width=model.size,
        size=setting.size,
        cost=(model.y.size + covariances) * 4
        + distinct.first.size * len(model.functions.jeffreys) * 8,
        law=model.law,
        functions=model.functions.only(*pieces),
        data_rows=model.y.size,
        joint_sites=tuple(
            JointSite(site.span.start, site.shape, repr(site.joint_support), site.joint_support)
            for site in model.sites
            if site.joint_support
        ),
        trained=tuple(not site.proper for site in model.sites),
        kinks=any(
            staged.has_kink for name, staged, _ in model.functions.pieces if name in _DENSITIES
        ),
    )
    counts = model.training_rows_in(distinct)
    rows = {"y": model.y, "distinct_rows": distinct.first, "distinct_counts": counts}
    constants = ProgramConstants(
        model.constants_for(*pieces) | rows,
        axes.kind,
        axes.origin,
        axes.unit,
        Table(distinct.first),
        None,
    )
    return Family(model, axes, kernel, constants, "prior: a proper model")


def target_of(setting: Setting, plain: Family) -> Target:
    assert isinstance(plain.kernel, ProgramKernel)
    starts, given = np.zeros((0, setting.model.size)), setting.given_draws
    if given is not None:  # evenly through the draws, and so from every chain
        given = given[np.linspace(0, len(given) - 1, _GIVEN_STARTS).astype(int)]
        with np.errstate(all="ignore"):
            starts = plain.axes.working(np.where(np.isnan(given), setting.probe.point, given))
    return Target(
        setting.probe,
        plain.axes,
        plain.kernel,
        plain.constants,
        setting.points,
        setting.generator,
        starts,
    )


def posterior_of(setting: Setting, plain: Family, axes: Axes, starts: np.ndarray) -> Posterior:
    """The default posterior given the data in the coordinates `axes`, from some declared starts."""
    target = target_of(setting, plain)
    posterior = fit_posterior(target, free_points(target.kernel, plain.axes.working(starts)))
    if axes is not plain.axes:
        posterior.points = axes.working(plain.axes.declared(posterior.points))
    return posterior
