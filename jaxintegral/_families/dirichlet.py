"""Categorical rows whose chances are products of shares with Dirichlet priors.

A share is an element of a simplex, or one side of a probability: v or 1 - v. The shares that add up
to one form a block. Each category's log chance is a constant plus whole multiples of log shares,
so each trial adds those multiples to the concentrations.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from scipy import special

from jaxintegral._errors import ModelError
from jaxintegral._families.base import Family, Kernel, Sample, Setting, Trained
from jaxintegral._laws.base import Parameters, Window
from jaxintegral._laws.categorical import LOG_SMALLEST, Categorical, pick
from jaxintegral._numerics import dirichlet, logconcave, variates
from jaxintegral._numerics.axes import IDENTITY, LOG, LOGIT, Axes
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import split
from jaxintegral._posterior.importance import Posterior
from jaxintegral._reading.probing import Probe

_MOST_EXPONENTS = 2**20
_POINTS = 4096


@record
class Shares:
    """How the shares follow from the working coordinates, which are logits or log shares."""

    coordinate: Numbers
    side: Numbers  # 1 and -1 for the two sides of a logit, and 0 for an element of a simplex
    block: Numbers

    def logs(self, t: Numbers, xp: ModuleType = np) -> Numbers:
        coordinates = t[..., self.coordinate]
        return xp.where(self.side == 0, coordinates, -xp.logaddexp(0.0, -self.side * coordinates))

    def working(self, logs: Numbers, width: int, xp: ModuleType = np) -> Numbers:
        signs = xp.where(self.side == 0, 1.0, self.side)
        return (logs * signs) @ (self.coordinate[:, None] == np.arange(width)).astype(float)


@record
class DirichletConstants:
    shares: Shares
    row_class: Table  # of each distinct row
    offsets: Numbers  # (class, category)
    exponents: Numbers  # (class, category, share)
    prior: Numbers  # the concentration of each share
    data: Numbers  # what the real data add to it
    log_constant: Numbers


@dataclass(frozen=True)
class DirichletKernel(Kernel[DirichletConstants]):
    law: Categorical
    shares: int
    blocks: int

    one_slot_at_a_time: ClassVar[bool] = True

    def _log_chances(self, c: DirichletConstants, t: Array, rows: Array) -> Array:
        return (c.offsets + c.exponents @ c.shares.logs(t, jnp))[c.row_class[rows]]

    def parameters(self, c: DirichletConstants, t: Array, rows: Array) -> Parameters:
        return tuple(self._log_chances(c, t, rows).T)

    def simulate(
        self, c: DirichletConstants, key: Array, t: Array, rows: Array, window: Window | None = None
    ) -> Array:
        if window is not None:
            return super().simulate(c, key, t, rows, window)
        return pick(split(key, rows.size), self._log_chances(c, t, rows))

    def _given(self, c: DirichletConstants, z: Sample) -> Array:
        cells = c.row_class[z.rows], jnp.nan_to_num(z.y).astype(jnp.int32)
        counts = jnp.zeros(c.offsets.shape).at[cells].add(1.0 * z.present)
        return c.prior + jnp.tensordot(counts, c.exponents, 2)

    def _draw(self, c: DirichletConstants, key: Array, concentration: Array) -> Array:
        logs, block = variates.log_gamma(split(key, self.shares), concentration), c.shares.block
        logs -= jax.ops.segment_max(logs, block, self.blocks)[block]
        logs -= jnp.log(jax.ops.segment_sum(jnp.exp(logs), block, self.blocks))[block]
        return c.shares.working(logs, self.width, jnp)

    def _log_integral(self, c: DirichletConstants, concentration: Array) -> Array:
        totals = jax.ops.segment_sum(concentration, c.shares.block, self.blocks)
        return jnp.sum(gammaln(concentration)) - jnp.sum(gammaln(totals))

    def draw_prior(self, c: DirichletConstants, key: Array) -> Array:
        return self._draw(c, key, c.prior) if self.shares else jnp.zeros(self.width)

    def train(self, c: DirichletConstants, key: Array, z: Sample) -> Trained:
        return Trained(self._draw(c, key, self._given(c, z)))

    def log_likelihood(self, c: DirichletConstants, t: Array) -> Array:
        return c.log_constant + c.data @ c.shares.logs(t, jnp)

    def log_training_density(self, c: DirichletConstants, t: Array, z: Sample) -> Array:
        return self._given(c, z) @ c.shares.logs(t, jnp)

    def log_training_marginal(self, c: DirichletConstants, z: Sample) -> Array:
        return self._log_integral(c, self._given(c, z))

    def for_size(self, size: int) -> "DirichletKernel":
        return replace(self, size=size)

    def log_joint_marginal(self, c: DirichletConstants, key: Array, z: Sample) -> Array:
        return c.log_constant + self._log_integral(c, self._given(c, z) + c.data)

    def draw_posterior(self, c: DirichletConstants, key: Array, z: Sample) -> tuple[Array, Array]:
        return self._draw(c, key, self._given(c, z) + c.data), self.log_joint_marginal(c, key, z)


@dataclass
class DirichletFamily(Family):
    """The blocks are independent in the prior and in the posterior."""

    kernel: DirichletKernel
    constants: DirichletConstants
    log_marginal: float = np.nan  # of the data, under the normalised default prior

    def tempered(self, power: float) -> DirichletConstants:
        c = self.constants
        return replace(c, data=power * c.data, log_constant=power * c.log_constant)

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        c = self.constants
        constant = dirichlet.log_integral(c.prior, c.shares.block) if self.model.proper else 0.0
        return c.shares.logs(t) @ c.prior - float(constant)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        c = self.constants
        concentrations = c.prior + c.data
        rest = np.bincount(c.shares.block, concentrations)[c.shares.block] - concentrations
        table = np.zeros((len(levels), self.model.size))
        for share in np.flatnonzero(c.shares.side >= 0):
            form = logconcave.LogitBeta(concentrations[share], rest[share])
            logits = logconcave.quantiles(form, -np.inf, np.inf, levels)
            table[:, c.shares.coordinate[share]] = (
                logits if c.shares.side[share] else special.log_expit(logits)
            )
        return table

    def log_chances(self, log_shares: np.ndarray) -> np.ndarray:
        """Of each category on the first row, for many points."""
        return self.constants.offsets[0] + log_shares @ self.constants.exponents[0].T

    def category_concentrations(self) -> np.ndarray | None:
        """The prior as a Dirichlet law of the chances themselves, if it is one."""
        c = self.constants
        if len(c.offsets) > 1 or c.offsets.any():
            return None
        # In a tree of splits, each category has one share to itself and the others are sums.
        exponents, block = c.exponents[0], c.shares.block
        leaves = exponents[:, exponents.sum(axis=0) == 1]
        concentrations = leaves @ c.prior[exponents.sum(axis=0) == 1]
        free = block.size - self.kernel.blocks == len(exponents) - 1
        tree = free and exponents.max() == 1 and np.all(leaves.sum(axis=1) == 1)
        return (
            concentrations
            if tree and np.allclose(concentrations @ exponents, c.prior, 1e-9, 0.0)
            else None
        )


@dataclass
class ExactPosterior(Posterior):
    """The posterior of a proper model, from which any number of fresh draws can be made."""

    constants: Any = None

    def resample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        c = self.constants
        logs = dirichlet.draw_logs(c.prior + c.data, c.shares.block, count, generator)
        return c.shares.working(logs, self.points.shape[1])


def _guess_shares(probe: Probe) -> tuple[Axes, Shares] | None:
    """Every coordinate as an element of a simplex, a probability, or a logit less a constant."""
    model = probe.model
    kind, shift = np.zeros(model.size, int), np.zeros(model.size)
    shares: list[tuple[int, int, int]] = []  # coordinate, side, the block's first coordinate
    for site in model.sites:
        simplex = isinstance(site.joint_support, type(constraints.simplex))
        for index in range(site.span.start, site.span.stop):
            ends, slopes = (model.low[index], model.high[index]), probe.slopes[..., index]
            if simplex:
                kind[index] = LOG
                shares.append((index, 0, index - (index - site.span.start) % site.shape[-1]))
                continue
            if site.joint_support is None and ends == (0.0, 1.0):
                kind[index] = LOGIT
            elif (
                site.joint_support is None
                and np.isinf(ends).all()
                and slopes.min() < 0 < slopes.max()
            ):
                # The slopes of log v and log(1 - v) along a logit are 1 - v and -v.
                kind[index] = IDENTITY
                shift[index] = np.log(-slopes.min() / slopes.max()) - probe.point[index]
            else:
                return None
            shares += [(index, 1, index), (index, -1, index)]
    coordinate, side, first = np.array(shares, np.int32).reshape(-1, 3).T
    axes = Axes.of(kind, np.zeros(model.size), np.ones(model.size))
    block = np.unique(first, return_inverse=True)[1].astype(np.int32)
    return replace(axes, shift=shift), Shares(coordinate, side, block)


def _look(
    probe: Probe, axes: Axes, shares: Shares, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At some log shares: every log chance, and the log prior in the working coordinates."""
    t = shares.working(logs, probe.model.size)
    x = axes.declared(t)
    chances = np.concatenate(list(probe.values_at(x))).reshape(len(x), -1)
    return chances, probe.model.log_prior(x) + axes.log_slopes(t).sum(axis=1)


def _holds_at(
    probe: Probe, axes: Axes, c: DirichletConstants, level: float, logs: np.ndarray
) -> bool:
    chances, prior = _look(probe, axes, c.shares, logs)
    expected = c.offsets.ravel() + logs @ c.exponents.reshape(c.offsets.size, -1).T
    # A program that takes 1 - v keeps only so many digits of a small remainder.
    rounding = 1e-8 + 1e-14 * np.sum(np.exp(-np.maximum(logs, LOG_SMALLEST)), axis=1)
    gaps = np.abs(chances - np.maximum(expected, LOG_SMALLEST)).max(axis=1)
    prior_gaps = np.abs(prior - level - logs @ c.prior) / (1.0 + c.prior.sum())
    return bool(np.all((np.maximum(gaps, prior_gaps) <= rounding) | (rounding > 1e-2)))


def _counts(probe: Probe, law: Categorical) -> tuple[np.ndarray, np.longdouble]:
    """The trials by class and category, and the log of the number of their orders."""
    y = probe.model.y
    (rows, category, trials), counts = law.trials(y, None), np.zeros(probe.values.shape)
    np.add.at(counts, (probe.classes.of(rows), category.astype(int)), trials)
    if not law.counted:
        return counts, np.longdouble(0.0)
    totals = y.reshape(-1, law.categories).sum(axis=1)
    return counts, dirichlet.log_gamma(totals + 1.0).sum() - dirichlet.log_gamma(y + 1.0).sum()


def recognise(setting: Setting) -> DirichletFamily | None:
    """The family, if the chances and the prior are both products of powers of the shares."""
    model, probe, law = setting.model, setting.probe, setting.model.law
    if not isinstance(law, Categorical) or not model.trains_as_written:
        return None
    if 2 * model.size * probe.values.size > _MOST_EXPONENTS or not (guess := _guess_shares(probe)):
        return None
    (axes, shares), generator = guess, np.random.default_rng(4)
    size = shares.block.size
    # Around the program's own origin, where no stick has been whittled away to nothing.
    centre = shares.logs(axes.shift)
    near = dirichlet.normalised(
        centre + generator.uniform(-1.0, 1.0, (2 * size + 16, size)) * 1.5, shares.block
    )
    observed = np.column_stack(_look(probe, axes, shares, near))
    if not np.isfinite(observed).all():
        return None
    fit = np.linalg.lstsq(np.column_stack([near, np.ones(len(near))]), observed, rcond=None)[0]
    exponents = np.round(fit[:-1, :-1])
    halves = np.round(2.0 * fit[:-1, -1]) / 2.0
    prior = np.where(np.abs(fit[:-1, -1] - halves) < 1e-7, halves, fit[:-1, -1])
    rest = np.median(observed - near @ np.column_stack([exponents, prior]), axis=0)
    # Times a large count, a rounding error in an offset of zero would show.
    offsets = np.where(np.abs(rest[:-1]) < 1e-11, 0.0, rest[:-1]).reshape(probe.values.shape)
    exponents = exponents.T.reshape(*offsets.shape, size)
    counts, log_orders = _counts(probe, law)
    log_constant = log_orders + np.sum(counts * offsets.astype(np.longdouble))
    c = DirichletConstants(
        shares,
        Table(setting.on_distinct(np.arange(len(offsets), dtype=np.int32))),
        offsets,
        exponents,
        prior,
        np.tensordot(counts, exponents, 2),
        float(log_constant),
    )
    if exponents.min(initial=0.0) < 0 or not _holds_at(probe, axes, c, rest[-1], near):
        return None
    if (improper := prior <= 0).any():
        raise ModelError(
            f"Model {model.name!r}: the training posterior of "
            f"{model.labels[shares.coordinate[improper.argmax()]]} is improper when a category is "
            "empty. Use Jeffreys' prior, as in `ji.Improper(constraints.simplex, lambda p: -0.5 * "
            "jnp.log(p), event_shape=(k,))`."
        )
    # A program may agree near its origin, yet differ at the edges or where the posterior lies.
    far = np.where(generator.random((32, size)) < 2.0 / max(size, 1), -16.0, 0.0) + centre
    likely = dirichlet.draw_logs(prior + c.data, shares.block, 16, generator)
    if not _holds_at(
        probe, axes, c, rest[-1], np.vstack([dirichlet.normalised(far, shares.block), likely])
    ):
        return None

    gain = dirichlet.log_integral(prior + c.data, shares.block)
    log_marginal = float(log_constant + gain - dirichlet.log_integral(prior, shares.block))
    blocks = np.unique(shares.block).size
    kernel = DirichletKernel(model.size, setting.size, size, law, size, blocks)
    description = f"exact: {law.name} rows with a Dirichlet posterior"
    family = DirichletFamily(model, axes, kernel, c, description, log_marginal=log_marginal)
    if model.proper:
        logs = dirichlet.draw_logs(prior + c.data, shares.block, _POINTS, setting.generator)
        points, weights = shares.working(logs, model.size), np.full(_POINTS, 1.0 / _POINTS)
        family.posterior = ExactPosterior(points, weights, log_marginal, 0.0, np.inf, constants=c)
        family.description = "prior: a proper model, whose evidence is exact"
    return family
