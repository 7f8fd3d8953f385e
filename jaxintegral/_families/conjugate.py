"""One-parameter exponential families, with one rate or probability for each group of rows.

The working coordinate of a group is a log rate with density exp(a t - b e^t), or a logit with
density p^a (1 - p)^b. Each row adds to a and to b.
"""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln

from jaxintegral._errors import DataError, ModelError
from jaxintegral._families.base import Family, Kernel, Sample, Setting, Trained, Unseen
from jaxintegral._families.confirming import confirmed
from jaxintegral._families.refitting import DataSet, Refit
from jaxintegral._laws.base import Parameters
from jaxintegral._laws.exponential_family import ExponentialFamily
from jaxintegral._numerics import logconcave, variates
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import fold, split
from jaxintegral._reading.structure import constant_in, fit_prior


@record
class ConjugateConstants:
    table: Table  # by distinct row: its known shape, size or trials, and its log exposure
    group: Table
    prior: Numbers  # (a or b, group)
    data: Numbers
    bounds: Numbers
    active: Numbers  # the groups that are not padding
    log_constant: Numbers


@dataclass(frozen=True)
class ConjugateKernel(Kernel[ConjugateConstants]):
    """Padded coordinates are inactive, and are given a harmless law."""

    law: ExponentialFamily
    bounded: bool
    one_row_each: bool  # whether a training sample has just one row for each group

    @property
    def averages(self) -> bool:
        return self.one_row_each

    def parameters(self, c: ConjugateConstants, t: Array, rows: Array) -> Parameters:
        known, offset = c.table[rows].T
        value = offset + (t[0] if self.width == 1 else t[c.group[rows]])
        return self.law.with_known(known, value)

    def _by_group(self, c: ConjugateConstants, rows: Array, terms: Array) -> Array:
        belongs = (rows >= 0)[:, None] & (c.group[rows][:, None] == np.arange(self.width))
        return jnp.where(belongs, terms[:, None], 0.0).sum(axis=0)

    def _given(
        self, c: ConjugateConstants, z: Sample, with_data: bool
    ) -> logconcave.LogGamma | logconcave.LogitBeta:
        known, offset = c.table[z.rows].T
        added = self.law.statistics(z.y, known, jnp.exp(offset))
        totals = jnp.stack([self._by_group(c, z.rows, part) for part in added])
        totals += c.prior + c.data if with_data else c.prior
        return self.law.conjugate(*jnp.where(c.active, totals, 1.0))

    def _draw(
        self, c: ConjugateConstants, key: Array, form: logconcave.LogGamma | logconcave.LogitBeta
    ) -> Array:
        keys = split(key, self.width)
        if self.bounded:
            t = logconcave.draw_between(keys, form, *c.bounds)
        elif self.law.has_rate:
            t = variates.log_gamma(keys, form.a) - jnp.log(form.b)
        else:
            t = variates.logit_beta(keys, form.a, form.b)
        return jnp.where(c.active, t, 0.0)

    def _log_integrals(
        self, c: ConjugateConstants, form: logconcave.LogGamma | logconcave.LogitBeta
    ) -> Array:
        if self.bounded:
            terms = logconcave.log_integral(form, *c.bounds)
        elif self.law.has_rate:
            terms = gammaln(form.a) - form.a * jnp.log(form.b)
        else:
            terms = betaln(form.a, form.b)
        return jnp.where(c.active, terms, 0.0)

    def train(self, c: ConjugateConstants, key: Array, z: Sample) -> Trained:
        return Trained(self._draw(c, key, self._given(c, z, False)))

    def log_likelihood(self, c: ConjugateConstants, t: Array) -> Array:
        return c.log_constant + jnp.sum(self.law.conjugate(*c.data).log_density(t))

    def log_training_density(self, c: ConjugateConstants, t: Array, z: Sample) -> Array:
        return jnp.sum(jnp.where(c.active, self._given(c, z, False).log_density(t), 0.0))

    def log_training_marginal(self, c: ConjugateConstants, z: Sample) -> Array:
        return jnp.sum(self._log_integrals(c, self._given(c, z, False)))

    def for_size(self, size: int) -> "ConjugateKernel":
        return replace(self, size=size)

    def log_joint_marginal(self, c: ConjugateConstants, key: Array, z: Sample) -> Array:
        return c.log_constant + jnp.sum(self._log_integrals(c, self._given(c, z, True)))

    def draw_posterior(self, c: ConjugateConstants, key: Array, z: Sample) -> tuple[Array, Array]:
        return self._draw(c, key, self._given(c, z, True)), self.log_joint_marginal(c, key, z)

    @property
    def refits(self) -> bool:
        return True

    def refitted(self, c: ConjugateConstants, key: Array, data: DataSet, count: int) -> Refit:
        known, offset = c.table[data.rows].T
        known = data.trials if self.law.has_trials else known
        added = self.law.statistics(data.y, known, jnp.exp(offset))
        totals = jnp.stack([self._by_group(c, data.rows, part) for part in added])
        modes = jnp.nan_to_num(self.law.conjugate(*totals).mode(), posinf=0.0, neginf=0.0)
        terms = self.law.log_base_measures(data.y, known, offset, modes[c.group[data.rows]])
        changes: dict[str, object] = {"data": totals, "log_constant": terms.sum()}
        nothing = Sample(jnp.ones(1), jnp.full(1, -1))
        quantiles = functools.partial(logconcave.quantiles, levels=data.levels, xp=jnp)
        posterior = self._given(replace(c, data=totals), nothing, True)
        ends = jax.vmap(quantiles, out_axes=1)(posterior, *c.bounds)
        diverges = (c.prior + totals <= 0) & jnp.isinf(c.bounds) & c.active
        return Refit(
            changes,
            lambda t: self.log_training_density(c, t, nothing),
            jnp.where(c.active, ends, 0.0),
            sound=jnp.isfinite(terms.sum()) & ~diverges.any(),
        )

    def _nodes(self, c: ConjugateConstants, key: Array, z: Unseen) -> tuple[Array, Array]:
        """As (node, ...): the responses, and by group the log of their weight over mN."""

        def log_ratios(y: Array, log_weights: Array) -> Array:
            alone = self._log_integrals(c, self._given(c, Sample(y, z.rows), False))
            return self._by_group(c, z.rows, log_weights) - alone

        y, log_weights = self.law.nodes(key, z.laws)
        return y, jax.vmap(log_ratios)(y, log_weights)

    def _total(self, c: ConjugateConstants, log_terms: Array) -> Array:
        return jnp.sum(jnp.where(c.active, jax.nn.logsumexp(log_terms, axis=0), 0.0))

    def log_averaged_density(self, c: ConjugateConstants, key: Array, t: Array, z: Unseen) -> Array:
        y, log_terms = self._nodes(c, key, z)
        log_terms += jax.vmap(lambda y: self._given(c, Sample(y, z.rows), False).log_density(t))(y)
        return self._total(c, log_terms)

    def draw_averaged(self, c: ConjugateConstants, key: Array, z: Unseen) -> tuple[Array, Array]:
        def log_joint(y: Array) -> Array:
            return self._log_integrals(c, self._given(c, Sample(y, z.rows), True))

        y, log_terms = self._nodes(c, fold(key, 0), z)
        log_terms += jax.vmap(log_joint)(y)
        nodes = jax.vmap(variates.categorical, (0, 1))(split(fold(key, 1), self.width), log_terms)
        chosen = Sample(y[nodes[c.group[z.rows]], np.arange(z.rows.size)], z.rows)
        t = self._draw(c, fold(key, 2), self._given(c, chosen, True))
        return t, c.log_constant + self._total(c, log_terms)


@dataclass
class ConjugateFamily(Family):
    """The groups are independent in the prior and in the posterior."""

    kernel: ConjugateKernel
    constants: ConjugateConstants

    def tempered(self, power: float) -> ConjugateConstants | None:
        c = self.constants
        if _diverges(c.prior + power * c.data, c.bounds).any():
            return None
        return replace(c, data=power * c.data, log_constant=power * c.log_constant)

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        return self.kernel.law.conjugate(*self.constants.prior).log_density(t, np).sum(axis=1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        c = self.constants
        groups = zip(*(c.prior + c.data), *c.bounds, strict=True)
        return np.column_stack(
            [
                logconcave.quantiles(self.kernel.law.conjugate(a, b), low, high, levels)
                for a, b, low, high in groups
            ]
        )


def _diverges(totals: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Which groups have an infinite integral."""
    return np.any((totals <= 0) & np.isinf(bounds), axis=0)


def recognise(setting: Setting) -> Family | None:
    """The family, if each row has one free parameter and the prior has the conjugate form."""
    model, classes, law = setting.model, setting.probe.classes, setting.model.law
    if not isinstance(law, ExponentialFamily) or (linear := setting.linear) is None:
        return None
    if linear.slopes[:, :-1].any():
        return None
    slopes, offset = linear.slopes[:, -1], linear.offset[:, -1]
    if np.any(np.count_nonzero(slopes, axis=1) != 1) or not slopes.any(axis=0).all():
        return None
    group = np.abs(slopes).argmax(axis=1)
    members = [group == index for index in range(model.size)]
    gains = [constant_in(slopes[rows, index]) for index, rows in enumerate(members)]
    # A rate may be multiplied by an exposure, but odds may not.
    shifts = [0.0 if law.has_rate else constant_in(offset[rows]) for rows in members]
    if None in gains or None in shifts:
        return None
    axes = linear.axes.arranged(np.arange(model.size), np.array(gains), np.array(shifts))
    offset = offset if law.has_rate else np.zeros_like(offset)

    def statistics(t: np.ndarray) -> np.ndarray:
        return np.hstack([law.conjugate(*unit).log_density(t, np) for unit in np.eye(2)])

    form = fit_prior(model, axes, statistics, np.ones(model.size, bool))
    if form is None:
        return None
    prior = form.coefficients.reshape(2, -1)
    bounds = np.stack(axes.working_box(model.low, model.high))
    known = linear.offset[:, 0] if linear.offset.shape[1] > 1 else np.ones(group.size)

    # The least that a training sample can add to a, to b, and to their sum.
    assert setting.design is not None
    rows = np.where(model.improper, setting.design.least if model.size == 1 else 1, 0)
    smallest = rows * np.array([known[chosen].min() for chosen in members])
    least = law.least_statistics(smallest, np.where(rows > 0, np.finfo(float).tiny, 0.0))
    if np.any(prior[1] < 0 if law.has_rate else prior.sum(axis=0) + smallest < 0):
        return None  # not log-concave
    if (improper := _diverges(prior + least, bounds)).any():
        example = "an extreme count such as 0" if law.discrete else "a minimal sample"
        raise ModelError(
            f"Model {model.name!r}: the training posterior of {model.labels[improper.argmax()]} is "
            f"improper for {example}. Declare the site with `ji.Flat` and wrap the model in "
            "`ji.jeffreys`, or use another prior that one row makes proper."
        )

    row_known = classes.per_row(known) if model.trials is None else model.trials
    row_offset = classes.per_row(offset)
    added = law.statistics(model.y, row_known, np.exp(row_offset))
    data = np.stack(
        [np.bincount(group, classes.totals(np.broadcast_to(part, model.y.shape))) for part in added]
    )
    if (improper := _diverges(prior + data, bounds)).any():
        raise DataError(
            f"Model {model.name!r}: the posterior of {model.labels[improper.argmax()]} is "
            "improper, because its rows are all zero or too few for its prior."
        )
    bounded = bool(np.isfinite(bounds).any())
    constants = ConjugateConstants(
        table=Table(setting.on_distinct(np.column_stack([known, offset]))),
        group=Table(setting.on_distinct(group).astype(np.int32)),
        prior=prior,
        data=data,
        bounds=bounds,
        active=np.ones(model.size, bool),
        log_constant=law.log_base_measure(model.y, row_known, row_offset),
    )
    posterior = ("truncated " if bounded else "") + ("gamma" if law.has_rate else "beta")
    groups = f" in {model.size} groups" if model.size > 1 else ""
    one_row_each = bool(setting.size == model.size and model.improper.all())
    kernel = ConjugateKernel(model.size, setting.size, model.size, law, bounded, one_row_each)
    description = f"exact: {law.name} rows{groups} with a {posterior} posterior"
    return confirmed(ConjugateFamily(model, axes, kernel, constants, description), linear, form)
