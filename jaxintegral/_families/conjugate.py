"""One-parameter exponential families, with one rate or probability for each group of rows.

The working coordinate of a group is a log rate with density exp(a t - b e^t), or a logit with
density p^a (1 - p)^b. Each row adds to a and to b.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln
from scipy import special

from jaxintegral._errors import DataError, ModelError
from jaxintegral._families.base import Family, Kernel, Sample, Setting, Trained
from jaxintegral._families.structure import Linear, PriorForm, constant_in, fit_prior
from jaxintegral._numerics import laws, logconcave, variates
from jaxintegral._numerics.slots import Slot
from jaxintegral._numerics.streams import split


def _has_rate(law: Any) -> bool:
    return isinstance(law, laws.Poisson | laws.Gamma)


def _form(law: Any, a: Any, b: Any) -> Any:
    return logconcave.LogGamma(a, b) if _has_rate(law) else logconcave.LogitBeta(a, b)


def _contribution(law: Any, y: Any, known: Any, exposure: Any) -> tuple[Any, Any]:
    """What a row adds to a and b. `known` is its shape, size or number of trials."""
    if isinstance(law, laws.Poisson):
        return y, exposure
    if isinstance(law, laws.Gamma):
        return known, y * exposure
    return (y, known - y) if isinstance(law, laws.Binomial) else (y, known)


@dataclass(frozen=True)
class ConjugateKernel(Kernel):
    """Padded coordinates are inactive, and are given a harmless law."""

    law: laws.Law
    bounded: bool

    def parameters(self, c: Slot, t: Array, rows: Array) -> laws.Parameters:
        known, offset = c.at("table", rows).T
        value = offset + (t[0] if self.width == 1 else t[c.at("group", rows)])
        return (value,) if isinstance(self.law, laws.Poisson) else (known, value)

    def _given(self, c: Slot, z: Sample, with_data: bool) -> Any:
        known, offset = c.at("table", z.rows).T
        belongs = z.present[:, None] & (c.at("group", z.rows)[:, None] == np.arange(self.width))
        added = _contribution(self.law, z.y, known, jnp.exp(offset))
        totals = jnp.stack([jnp.where(belongs, part[:, None], 0.0).sum(axis=0) for part in added])
        totals += c["prior"] + c["data"] if with_data else c["prior"]
        return _form(self.law, *jnp.where(c["active"], totals, 1.0))

    def _draw(self, c: Slot, key: Array, form: Any) -> Array:
        keys = split(key, self.width)
        if self.bounded:
            t = logconcave.draw_between(keys, form, *c["bounds"])
        elif _has_rate(self.law):
            t = variates.log_gamma(keys, form.a) - jnp.log(form.b)
        else:
            t = variates.logit_beta(keys, form.a, form.b)
        return jnp.where(c["active"], t, 0.0)

    def _log_integral(self, c: Slot, form: Any) -> Array:
        if self.bounded:
            terms = logconcave.log_integral(form, *c["bounds"])
        elif _has_rate(self.law):
            terms = gammaln(form.a) - form.a * jnp.log(form.b)
        else:
            terms = betaln(form.a, form.b)
        return jnp.sum(jnp.where(c["active"], terms, 0.0))

    def train(self, c: Slot, key: Array, z: Sample) -> Trained:
        return Trained(self._draw(c, key, self._given(c, z, False)))

    def log_likelihood(self, c: Slot, t: Array) -> Array:
        return c["log_constant"] + jnp.sum(_form(self.law, *c["data"]).log_density(t))

    def log_training_density(self, c: Slot, t: Array, z: Sample) -> Array:
        return jnp.sum(jnp.where(c["active"], self._given(c, z, False).log_density(t), 0.0))

    def log_training_marginal(self, c: Slot, z: Sample) -> Array:
        return self._log_integral(c, self._given(c, z, False))

    def log_joint_marginal(self, c: Slot, key: Array, z: Sample) -> Array:
        return c["log_constant"] + self._log_integral(c, self._given(c, z, True))

    def draw_posterior(self, c: Slot, key: Array, z: Sample) -> tuple[Array, Array]:
        return self._draw(c, key, self._given(c, z, True)), self.log_joint_marginal(c, key, z)


class ConjugateFamily(Family):
    """The groups are independent in the prior and in the posterior."""

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        return _form(self.kernel.law, *self.constants["prior"]).log_density(t, np).sum(axis=1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        c = self.constants
        groups = zip(*(c["prior"] + c["data"]), *c["bounds"], strict=True)
        return np.column_stack(
            [
                logconcave.quantiles(_form(self.kernel.law, a, b), low, high, levels)
                for a, b, low, high in groups
            ]
        )


def _log_base_measure(law: Any, y: np.ndarray, known: Any, offset: Any) -> float:
    """The part of the log likelihood that is free of the parameters."""
    if isinstance(law, laws.Gamma):
        powers = 0.0 if law.name == "exponential" else (known - 1.0) * np.log(y)
        return float(
            np.sum(np.broadcast_to(known * offset - special.gammaln(known) + powers, y.shape))
        )
    counts: Any = 1.0
    if np.ndim(known) == 0 and np.ndim(offset) == 0 and y.max() < y.size:  # tabulate repeats
        counts = np.bincount(y.astype(np.int64))
        y = np.flatnonzero(counts).astype(float)
        counts = counts[counts > 0]
    if isinstance(law, laws.Poisson):
        terms = y * offset - special.gammaln(y + 1.0)
    elif isinstance(law, laws.Binomial):
        terms = -special.betaln(y + 1.0, known - y + 1.0) - np.log1p(known)
    else:
        terms = -special.betaln(known, y + 1.0) - np.log(known + y)
    return float(np.sum(counts * terms))


def _diverges(totals: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Which groups have an infinite integral."""
    return np.any((totals <= 0) & np.isinf(bounds), axis=0)


def recognise(setting: Setting, linear: Linear) -> tuple[Family, PriorForm] | None:
    """The family, if each row has one free parameter and the prior has the conjugate form."""
    model, classes, law = setting.model, setting.probe.classes, setting.model.law
    if law is None or isinstance(law, laws.LocationScale) or linear.slopes[:, :-1].any():
        return None
    slopes, offset = linear.slopes[:, -1], linear.offset[:, -1]
    if np.any(np.count_nonzero(slopes, axis=1) != 1) or not slopes.any(axis=0).all():
        return None
    group = np.abs(slopes).argmax(axis=1)
    members = [group == index for index in range(model.size)]
    gains = [constant_in(slopes[rows, index]) for index, rows in enumerate(members)]
    # A rate may be multiplied by an exposure, but odds may not.
    shifts = [0.0 if _has_rate(law) else constant_in(offset[rows]) for rows in members]
    if None in gains or None in shifts:
        return None
    axes = linear.axes.arranged(np.arange(model.size), np.array(gains), np.array(shifts))
    offset = offset if _has_rate(law) else np.zeros_like(offset)

    def statistics(t: np.ndarray) -> np.ndarray:
        return np.hstack([_form(law, *unit).log_density(t, np) for unit in np.eye(2)])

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
    nothing, something = np.zeros(model.size), np.where(rows > 0, np.finfo(float).tiny, 0.0)
    least = {
        laws.Poisson: (nothing, something),
        laws.Gamma: (smallest, something),
        laws.Binomial: (nothing, nothing),
        laws.NegativeBinomial: (nothing, smallest),
    }[type(law)]
    if np.any(prior[1] < 0 if _has_rate(law) else prior.sum(axis=0) + smallest < 0):
        return None  # not log-concave
    if (improper := _diverges(prior + least, bounds)).any():
        example = (
            "a minimal sample" if isinstance(law, laws.Gamma) else "an extreme count such as 0"
        )
        raise ModelError(
            f"Model {model.name!r}: the training posterior of {model.labels[improper.argmax()]} is "
            f"improper for {example}. Declare the site with `ji.Flat` and wrap the model in "
            "`ji.jeffreys`, or use another prior that one row makes proper."
        )

    row_known, row_offset = classes.per_row(known), classes.per_row(offset)
    added = _contribution(law, model.y, row_known, np.exp(row_offset))
    data = np.stack(
        [np.bincount(group, classes.totals(np.broadcast_to(part, model.y.shape))) for part in added]
    )
    if (improper := _diverges(prior + data, bounds)).any():
        raise DataError(
            f"Model {model.name!r}: the posterior of {model.labels[improper.argmax()]} is "
            "improper, because its rows are all zero or too few for its prior."
        )
    bounded = bool(np.isfinite(bounds).any())
    constants = {
        "table": setting.on_distinct(np.column_stack([known, offset])),
        "group": setting.on_distinct(group).astype(np.int32),
        "prior": prior,
        "data": data,
        "bounds": bounds,
        "active": np.ones(model.size, bool),
        "log_constant": _log_base_measure(law, model.y, row_known, row_offset),
    }
    posterior = ("truncated " if bounded else "") + ("gamma" if _has_rate(law) else "beta")
    groups = f" in {model.size} groups" if model.size > 1 else ""
    kernel = ConjugateKernel(model.size, setting.size, model.size, law, bounded)
    description = f"exact: {law.name} rows{groups} with a {posterior} posterior"
    return ConjugateFamily(model, axes, kernel, constants, description), form
