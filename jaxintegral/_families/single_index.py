"""Any law or link under which a row reads the coefficients through one linear combination.

This is the trainer of `predictor/` for a law that is known only through the program. Given the
proper sites, the combinations of a minimal sample's rows are independent. Each is proposed from a
table of its log density, and the particles are resampled.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._errors import counted
from jaxintegral._families import program
from jaxintegral._families.base import Family, Sample, Setting, Trained
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._laws.tabulated import Tabulated
from jaxintegral._numerics import linalg
from jaxintegral._numerics.resampling import resampled
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, split
from jaxintegral._reading.functions import Constants, Functions
from jaxintegral._reading.model import Model
from jaxintegral._staging.compiling import interpreted

_PARTICLES, _ROUNDS = 4, 3
_KNOTS = np.sinh(np.linspace(-8.0, 8.0, 25))
_NO_PRIOR = -100.0  # where its arithmetic fails
_SCANNED = np.sinh(np.linspace(-5.0, 5.0, 129))
_SCANNED_ROWS = 64
_DEEPEST, _DIP = 30.0, 0.1  # in log density
_TRIAL_POINTS = 8
_PARALLEL = 1e-6


@record
class IndexConstants(ProgramConstants):
    design: Table  # by distinct row, in units of about one row's standard error
    centre: Numbers
    rounds: Numbers


@dataclass(frozen=True)
class IndexKernel(ProgramKernel):
    """Its densities leave out the determinant of the design in Jeffreys' prior."""

    def lengthened(self, c: IndexConstants) -> IndexConstants:
        return replace(c, rounds=2 * c.rounds)

    def _log_likelihoods(self, c: IndexConstants, t: Array, z: Sample) -> Array:
        return self.functions.log_prob(
            c.program, self.declared(c, t)[0], z.y, c.distinct_rows[z.rows]
        )

    def _log_priors(self, c: IndexConstants, t: Array, z: Sample) -> Array:
        """Each row's factor of Jeffreys' prior, if the model has that."""
        x, rows = self.declared(c, t)[0], c.distinct_rows[z.rows]
        if not self.functions.jeffreys:
            return jnp.zeros(self.size)

        def log_root(row: Array, design: Array) -> Array:
            along = jnp.zeros(self.width).at[self._coefficients].set(design / jnp.sum(design**2))
            root = self.law.root_information_about(
                lambda step: self.functions.on_rows(c.program, x + step * along, row[None]),
                jnp.zeros(1),
            )
            return jnp.log(jnp.sum(root**2)) / 2

        return jax.vmap(log_root)(rows, c.design[z.rows])

    def _log_rows(self, c: IndexConstants, t: Array, z: Sample) -> Array:
        return self._log_likelihoods(c, t, z) + self._log_priors(c, t, z)

    @property
    def _coefficients(self) -> np.ndarray:
        return np.flatnonzero(self.trained_coordinates())

    def log_training_density(self, c: IndexConstants, t: Array, z: Sample) -> Array:  # type: ignore[override]
        return jnp.sum(self._log_rows(c, t, z)) + self.log_proper_prior(c, t)

    def train(self, c: IndexConstants, key: Array, z: Sample) -> Trained:
        design = c.design[z.rows]
        inverse = jax.vmap(lambda unit: linalg.least_squares(unit, design)[0])(jnp.eye(self.size))

        def moved(t: Array, indices: Array) -> Array:
            return t.at[self._coefficients].add(jnp.sum(indices[:, None] * inverse, axis=0))

        # The prior takes a quadrature at each point, so the guides share one rough table of it.
        priors = jax.vmap(
            lambda u: self._log_priors(c, moved(c.centre, jnp.full(self.size, u)), z)
        )(_KNOTS)
        priors = jnp.where(jnp.isfinite(priors), priors, _NO_PRIOR)

        def guide_at(t: Array) -> Tabulated:
            def log_density(indices: Array) -> Array:
                rough = jax.vmap(jnp.interp, (0, None, 1))(indices, jnp.asarray(_KNOTS), priors)
                return self._log_likelihoods(c, moved(t, indices), z) + rough

            return Tabulated.around(log_density, jnp.zeros(self.size))

        shared = guide_at(c.centre) if all(self.trained) else None

        def propose(key: Array) -> tuple[tuple[Array, Array], Array]:
            t = self.with_proper_drawn(c, fold(key, 0), c.centre)
            guide = guide_at(t) if shared is None else shared
            indices = guide.draw(split(fold(key, 1), self.size))
            t = moved(t, indices)
            log_weight = jnp.sum(self._log_rows(c, t, z) - guide.log_density(indices))
            return (t, jnp.any(guide.leaks())), log_weight

        (t, leaks), log_mean, drift = resampled(key, propose, _PARTICLES, c.rounds)
        worked, usable = jnp.isfinite(log_mean), jnp.isfinite(z.y).all()
        log_marginal = log_mean - linalg.log_diagonal(linalg.triangle(design))
        failed = 1.0 * (usable & (~worked | leaks))
        return Trained(t, log_marginal, drift=drift, failed=failed).blank_unless(worked)


@interpreted(0)
def _scores(functions: Functions, c: Constants, points: Array, rows: Array) -> Array:
    """Of responses that are simulated at each point, as (point, row, coordinate)."""

    def at(key: Array, x: Array) -> Array:
        y = functions.simulate(c, key, x, rows)
        return jax.jacfwd(lambda x: functions.log_prob(c, x, y, rows))(x)

    return jax.vmap(at)(split(np.uint64(3), len(points)), points)


def _design_at(model: Model, rows: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """The direction of each row's scores, with their typical length, if they keep to one."""
    pieces = "parameters", "log_prob", "sample"
    functions, constants = model.functions.only(*pieces), model.constants_for(*pieces)
    scores = np.asarray(_scores(functions, constants, points, rows))[..., model.improper]
    scores = np.where(np.isfinite(scores).all(axis=2, keepdims=True), scores, 0.0)
    units = np.abs(scores).max(axis=(0, 1))
    if not units.all():
        return None
    _, lengths, directions = np.linalg.svd(scores.swapaxes(0, 1) / units, full_matrices=False)
    if np.any(lengths[:, 1:] > _PARALLEL * lengths[:, :1]):
        return None
    return directions[:, 0] * units * lengths[:, :1] / np.sqrt(len(points))


@interpreted(0)
def _log_probs(functions: Functions, c: Constants, points: Array, y: Array, rows: Array) -> Array:
    return jax.vmap(lambda x: functions.log_prob(c, x, y, rows))(points)


def _has_one_peak(model: Model, design: np.ndarray, centre: np.ndarray) -> bool:
    """Whether each row's likelihood has, along a line through the centre. A table may miss one."""
    pieces = "parameters", "log_prob"
    functions, constants = model.functions.only(*pieces), model.constants_for(*pieces)
    rows = np.argsort(model.y)[np.linspace(0, model.y.size - 1, _SCANNED_ROWS).astype(int)]
    direction = np.random.default_rng(4).uniform(0.5, 1.0, design.shape[1])
    points = np.tile(centre, (_SCANNED.size, 1))
    points[:, model.improper] += np.outer(_SCANNED, direction / np.abs(design).max(axis=0))
    heights = np.asarray(_log_probs(functions, constants, points, model.y[rows], rows))
    with np.errstate(invalid="ignore"):  # far down, a program's arithmetic is only noise
        heights = np.fmax(heights, np.nanmax(heights, axis=0) - _DEEPEST)
        ahead, behind = np.fmax.accumulate(heights), np.fmax.accumulate(heights[::-1])[::-1]
        return not np.any(np.minimum(ahead, behind) - heights > _DIP)


def recognise(setting: Setting) -> Family | None:
    """The family, if every row's score in the improper sites keeps one direction."""
    model, probe, design = setting.model, setting.probe, setting.design
    assert design is not None
    if not design.least == setting.size == model.improper.sum() <= model.y.size:
        return None
    if model.moving_support or model.law.has_categories or not program.has_free_coefficients(model):
        return None
    if model.functions.discrete and not model.functions.jeffreys:
        return None  # an extreme count would leave a flat prior improper
    generator, rows = np.random.default_rng(2), probe.classes.first
    factors = generator.uniform(-2.0, 2.0, (_TRIAL_POINTS, model.size))
    near = np.where(model.improper, factors, 1.0) * probe.point
    if _design_at(model, rows, near) is None:
        return None
    plain = program.unfitted(setting)
    posterior = program.posterior_of(setting, plain, plain.axes, probe.point[None])
    around = plain.axes.declared(posterior.resample(generator, _TRIAL_POINTS))
    by_class = _design_at(model, rows, around)
    # As far out as one row leaves the coefficients in doubt, and with the other sites moved too.
    centre = posterior.quantiles(np.array([0.5]))[0]
    far = np.where(model.improper, centre + (around - centre) * np.sqrt(model.y.size), around)
    if by_class is None or _design_at(model, rows, np.vstack([near, around, far])) is None:
        return None
    if not _has_one_peak(model, by_class, plain.axes.declared(centre)):
        return None
    constants = IndexConstants(
        **vars(plain.constants),
        design=Table(setting.on_distinct(by_class)),
        centre=centre,
        rounds=np.int32(_ROUNDS),
    )
    description = f"resampling: {model.law.name} rows with {counted(setting.size, 'coefficient')}"
    family = replace(
        plain,
        kernel=IndexKernel(**vars(plain.kernel)),
        constants=constants,
        description=description,
    )
    family.adopt(posterior, setting.generator, setting.points)
    return family
