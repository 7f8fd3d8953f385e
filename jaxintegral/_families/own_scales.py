"""Normal samples that each have their own scale, under the prior 1 / (product of the scales).

A mean belongs to one sample or is shared by two. Each sample trains on two rows, and with its
scale integrated out gives its mean a Cauchy factor; a shared mean has the product of two.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxintegral._design.schemes import Partition
from jaxintegral._errors import DataError
from jaxintegral._families.base import (
    Family,
    FlatPriorFamily,
    Kernel,
    PosteriorPool,
    Sample,
    Setting,
    Trained,
)
from jaxintegral._families.confirming import confirmed
from jaxintegral._families.normal_kernel import arc, cauchy_between
from jaxintegral._laws.base import Parameters
from jaxintegral._laws.location_scale import LocationScale
from jaxintegral._numerics import variates
from jaxintegral._numerics.cut_normal import Region
from jaxintegral._numerics.lattice import even_points
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import first_accepted, fold, split, uniform
from jaxintegral._posterior.importance import Posterior
from jaxintegral._reading.rows import classes_of
from jaxintegral._reading.structure import Linear, fit_prior

_GRID_POINTS = 8001


@record
class OwnScalesConstants:
    sample: Table  # of each distinct row
    mean_of: Numbers  # of each sample
    offset: Numbers
    design: Numbers  # the means are this matrix times the coefficients
    inverse: Numbers
    log_determinant: Numbers
    data: Numbers  # each sample's size, mean and variance
    log_constant: Numbers
    pool: PosteriorPool | None = None


def _cauchy_product(keys: Array, centres: Array, widths: Array, alone: Numbers) -> Array:
    """Draws from the product of two Cauchy densities, or from the first if they are `alone`."""
    (a, b), (g, h) = centres, widths

    def propose(key: Array) -> tuple[Array, Array]:
        # 1 / (A B) = (1 / A + 1 / B) / (A + B), and A + B is least midway between the centres.
        left = uniform(fold(key, 0)) * (g + h) < h
        cauchy = jnp.tan(np.pi * (uniform(fold(key, 1)) - 0.5))
        mean = jnp.where(left, a + g * cauchy, b + h * cauchy)
        least = g**2 + h**2 + (a - b) ** 2 / 2
        total = least + 2 * (mean - (a + b) / 2) ** 2
        return mean, alone | (uniform(fold(key, 2)) * total < least)

    lost = ~jnp.isfinite(g**2 + h**2 + (a - b) ** 2) | (g + h == 0)
    return first_accepted(keys, propose, skip=lost)


@dataclass(frozen=True)
class OwnScalesKernel(Kernel[OwnScalesConstants]):
    """The working coordinates are the coefficients of the means, then the log scales."""

    law: LocationScale
    pairs: tuple[tuple[int, int], ...]  # each mean's samples; one that is alone appears twice

    def _by_sample(self, c: OwnScalesConstants, t: Array) -> tuple[Array, Array]:
        means = jnp.sum(c.design * t[: len(self.pairs)], axis=1)
        return c.offset + means[c.mean_of], t[len(self.pairs) :]

    def parameters(self, c: OwnScalesConstants, t: Array, rows: Array) -> Parameters:
        return tuple(values[c.sample[rows]] for values in self._by_sample(c, t))

    def factors(self, c: OwnScalesConstants, z: Sample) -> tuple[Array, Array]:
        """The centre and the width of each sample's Cauchy factor."""
        first, second = self.law.straighten(z.y)[0].reshape(-1, 2).T
        return (first + second) / 2 - c.offset, jnp.abs(first - second) / 2

    def _with_scales(self, c: OwnScalesConstants, key: Array, z: Sample, means: Array) -> Array:
        centres, widths = self.factors(c, z)
        squares = widths**2 + (means[c.mean_of] - centres) ** 2
        gammas = variates.exponential(split(key, widths.size))
        return jnp.concatenate(
            [jnp.sum(c.inverse * means, axis=1), 0.5 * jnp.log(squares / gammas)]
        )

    def train(self, c: OwnScalesConstants, key: Array, z: Sample) -> Trained:
        centres, widths = (part[np.array(self.pairs).T] for part in self.factors(c, z))
        alone = np.equal(*np.array(self.pairs).T)
        means = _cauchy_product(split(fold(key, 0), len(self.pairs)), centres, widths, alone)
        return Trained(self._with_scales(c, fold(key, 1), z, means))

    def can_restrict(self, c: OwnScalesConstants, region: Region) -> bool:
        on_means = region.low.size == 1 and not region.matrix[:, len(self.pairs) :].any()
        return on_means and all(first == second for first, second in self.pairs)

    def train_within(
        self, c: OwnScalesConstants, key: Array, z: Sample, region: Region, draws: int
    ) -> tuple[Array, Array]:
        """A weighted sum of the means has a Cauchy law. It is drawn, and then shared among them."""
        centres, widths = (part[np.array(self.pairs)[:, 0]] for part in self.factors(c, z))
        weights = jnp.sum(region.matrix[0, : len(self.pairs), None] * c.inverse, axis=0)
        middles, spreads = weights * centres, jnp.abs(weights) * widths
        ends = [(end[0] - middles.sum()) / spreads.sum() for end in (region.low, region.high)]
        left, means = middles.sum() + spreads.sum() * cauchy_between(fold(key, 0), *ends), []
        for k, weight in enumerate(weights):
            free = weight == 0.0
            centre = jnp.where(free, centres[k], (left - middles[k + 1 :].sum()) / weight)
            width = jnp.where(free, widths[k], spreads[k + 1 :].sum() / jnp.abs(weight))
            both = jnp.stack([centres[k], centre]), jnp.stack([widths[k], width])
            means.append(_cauchy_product(fold(key, 2 + k), *both, free))
            left -= weight * means[-1]
        return self._with_scales(c, fold(key, 1), z, jnp.stack(means)), jnp.log(arc(*ends) / np.pi)

    def log_likelihood(self, c: OwnScalesConstants, t: Array) -> Array:
        (count, average, variance), (means, log_scales) = c.data, self._by_sample(c, t)
        squares = (variance + (average - means) ** 2) * jnp.exp(-2 * log_scales)
        return c.log_constant - jnp.sum(count * (log_scales + squares / 2))

    def log_training_density(self, c: OwnScalesConstants, t: Array, z: Sample) -> Array:
        (centres, widths), (means, log_scales) = self.factors(c, z), self._by_sample(c, t)
        squares = widths**2 + (means - c.offset - centres) ** 2
        return -jnp.sum(2 * log_scales + squares * jnp.exp(-2 * log_scales))

    def log_training_marginal(self, c: OwnScalesConstants, z: Sample) -> Array:
        (a, b), (g, h) = (part[np.array(self.pairs).T] for part in self.factors(c, z))
        shared = jnp.log((g + h) / (2 * h)) - 2 * jnp.log(jnp.hypot(a - b, g + h))
        alone = np.equal(*np.array(self.pairs).T)
        return jnp.sum(jnp.log(np.pi / (2 * g)) + jnp.where(alone, 0.0, shared)) - c.log_determinant


def _mean_posterior(data: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, float]:
    """Quantiles of a mean given its samples, and the log integral of their Student factors.

    Two samples that disagree can give two modes, so the grid is fine around every turning point.
    """
    count, average, variance = data
    unit, origin = np.sqrt(variance / count).min(), average[0]
    centres, variance = (average - origin) / unit, variance / unit**2
    turns = centres
    if count.size == 2:
        x = np.polynomial.Polynomial([0.0, 1.0])
        terms = [(x - centres[k]) * ((x - centres[1 - k]) ** 2 + variance[1 - k]) for k in (0, 1)]
        turns = np.append(centres, (terms[0] * count[0] + terms[1] * count[1]).roots().real)
    reach = np.arcsinh(1e7 * (np.ptp(centres) + np.sqrt(variance.max())))
    grid = np.unique(turns[:, None] + np.sinh(np.linspace(-reach, reach, _GRID_POINTS)))
    heights = -(count / 2) @ np.log(variance[:, None] + (grid - centres[:, None]) ** 2)
    density = np.exp(heights - heights.max())
    mass = np.append(0.0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
    log_integral = heights.max() + np.log(mass[-1]) + (1 - count.sum()) * np.log(unit)
    return origin + unit * np.interp(levels * mass[-1], mass, grid), log_integral


def _posterior(setting: Setting, constants: OwnScalesConstants) -> Posterior:
    """Evenly spread exact draws: each mean by its quantiles, then each scale given its mean."""
    mean_of, (count, average, variance) = constants.mean_of, constants.data
    data = np.stack([count, average - constants.offset, variance])
    cube = even_points(setting.effort, setting.model.size, setting.generator)
    by_mean = [_mean_posterior(data[:, mean_of == k], cube[:, k]) for k in range(mean_of.max() + 1)]
    means = np.column_stack([draws for draws, _ in by_mean])
    squares = count * (variance + (means[:, mean_of] - data[1]) ** 2)
    log_scales = 0.5 * np.log(
        squares / (2 * special.gammaincinv(count / 2, cube[:, len(by_mean) :]))
    )
    per_scale = special.gammaln(count / 2) - np.log(2) - count / 2 * np.log(count / 2)
    log_marginal = constants.log_constant + per_scale.sum() + sum(part for _, part in by_mean)
    weights = np.full(len(cube), 1 / len(cube))
    points = np.hstack([means @ constants.inverse.T, log_scales])
    return Posterior(points, weights, log_marginal - constants.log_determinant, 0.0, len(cube))


def _has_own_scales(setting: Setting) -> bool:
    """Whether the rows are several normal samples that each train on two rows."""
    law, design, samples = setting.model.law, setting.design, setting.probe.classes.first.size
    if not law.has_normal_errors or samples < 2:
        return False
    return design is not None and design.scheme == Partition(2 * samples) and design.minimal


def _constants(
    setting: Setting, linear: Linear, own_scale: np.ndarray, mean_of: np.ndarray, design: np.ndarray
) -> OwnScalesConstants:
    """Each sample's size, mean and variance, which must not be zero."""
    model, classes, law = setting.model, setting.probe.classes, setting.model.law
    assert isinstance(law, LocationScale)
    y, log_jacobian = law.straighten(model.y, np)
    deviations = y - classes.per_row(y[classes.first])
    gaps = classes.totals(deviations) / classes.counts
    variance = classes.totals((deviations - classes.per_row(gaps)) ** 2) / classes.counts
    if not variance.all():
        raise DataError(
            f"Model {model.name!r}: the posterior is improper, because the rows with the scale "
            f"{model.labels[own_scale[variance.argmin()]]} are constant or only one. Each scale "
            "needs two different values."
        )
    return OwnScalesConstants(
        sample=Table(setting.on_distinct(np.arange(classes.first.size))),
        mean_of=mean_of,
        offset=linear.offset[:, 0],
        design=design,
        inverse=np.linalg.inv(design),
        log_determinant=np.linalg.slogdet(design)[1],
        data=np.stack([classes.counts, y[classes.first] + gaps, variance]),
        log_constant=log_jacobian.sum() - y.size * 0.5 * np.log(2 * np.pi),
    )


def recognise(setting: Setting) -> Family | None:
    """The family, if each class of rows has a scale to itself and a mean shared by at most two."""
    model, law = setting.model, setting.model.law
    if not isinstance(law, LocationScale) or not _has_own_scales(setting):
        return None
    if (linear := setting.linear) is None or np.any(np.count_nonzero(linear.slopes[:, 1], 1) != 1):
        return None
    coefficients, own_scale = linear.uses(0), np.abs(linear.slopes[:, 1]).argmax(axis=1)
    order, samples = np.concatenate([coefficients, own_scale]), len(linear.slopes)
    if not coefficients.size or sorted(order) != list(range(model.size)):
        return None
    means = classes_of(linear.slopes[:, 0, coefficients])
    mean_of, design = means.of(np.arange(samples)), linear.slopes[means.first, 0][:, coefficients]
    if len(design) != coefficients.size or means.counts.max() > 2:
        return None
    gain = np.append(np.ones(len(design)), linear.slopes[np.arange(samples), 1, own_scale])
    axes = linear.axes.arranged(order, gain, np.append(np.zeros(len(design)), linear.offset[:, 1]))
    if np.isfinite(axes.working_box(model.low, model.high)).any():
        return None
    form = fit_prior(model, axes, lambda t: t[:, :0], np.isin(np.arange(model.size), own_scale))
    if form is None:
        return None

    constants = _constants(setting, linear, own_scale, mean_of, design)
    sharers = (np.flatnonzero(mean_of == index) for index in range(len(design)))
    pairs = tuple((int(sharing[0]), int(sharing[-1])) for sharing in sharers)
    kernel = OwnScalesKernel(model.size, setting.size, samples, law, pairs)
    description = f"exact: {samples} {law.name} samples with their own scales"
    family = FlatPriorFamily(model, axes, kernel, constants, description)
    family.adopt(_posterior(setting, constants), setting.generator, setting.effort)
    return confirmed(family, linear, form)
