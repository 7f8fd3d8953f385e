"""Binomial and Poisson regressions under Jeffreys' prior.

A minimal training sample has as many rows as coefficients. Jeffreys' prior on those rows makes
their means independent, with Beta(y + 1/2, trials - y + 1/2) or Gamma(y + 1/2) posteriors.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from jaxintegral._families.base import Family, Kernel, PosteriorPool, Sample, Setting, Trained
from jaxintegral._families.structure import Linear, find_linear
from jaxintegral._numerics import laws, linalg, variates
from jaxintegral._numerics.axes import IDENTITY
from jaxintegral._numerics.leverage import far_rows
from jaxintegral._numerics.slots import Numbers, Table, padded_length, record
from jaxintegral._numerics.streams import split
from jaxintegral._posterior.importance import importance_posterior
from jaxintegral._posterior.proposals import Student

_CELLS_AT_ONCE = 2**21


def _special(xp: Any) -> Any:
    return scipy.special if xp is np else jax.scipy.special


def _binary_logs(link: str, eta: Any, xp: Any) -> tuple[Any, Any, Any]:
    """log p, log(1 - p) and log(dp / d eta)."""
    if link == "logit":
        log_p = -xp.logaddexp(0.0, -eta)
        return log_p, log_p - eta, 2.0 * log_p - eta
    if link == "probit":
        log_cdf = _special(xp).log_ndtr
        return log_cdf(eta), log_cdf(-eta), -0.5 * (eta * eta + np.log(2 * np.pi))
    rate = xp.exp(xp.minimum(eta, 700.0))
    return xp.where(eta < -30.0, eta, xp.log(-xp.expm1(-rate))), -rate, eta - rate


def _predictor(link: str, logit: Any, xp: Any) -> Any:
    if link == "probit":
        return -xp.sign(logit) * _special(xp).ndtri(_special(xp).expit(-xp.abs(logit)))
    return xp.log(xp.logaddexp(0.0, logit)) if link == "cloglog" else logit


def _terms(link: str, eta: Any, y: Any, trials: Any, xp: Any) -> tuple[Any, Any]:
    """The log likelihood without its constant, and the log information about eta in one trial."""
    if link == "log":
        return y * eta - trials * xp.exp(eta), eta
    log_p, log_q, log_slope = _binary_logs(link, eta, xp)
    return y * log_p + (trials - y) * log_q, 2.0 * log_slope - log_p - log_q


@record
class GlmConstants:
    table: Table  # by distinct row: the trials of a training row, the offset, the design
    classes: Table  # the same, by the model's own classes of rows
    totals: Table  # of the responses and of the trials in each class
    active: Numbers  # the coefficients that are not padding
    log_constant: Numbers
    pool: PosteriorPool | None = None


@dataclass(frozen=True)
class GlmKernel(Kernel[GlmConstants]):
    """The working coordinates are the coefficients."""

    law: laws.Law
    link: str

    def _eta(self, table: Array, t: Array) -> Array:
        return table[:, 1] + jnp.sum(table[:, 2:] * t, axis=1)

    def parameters(self, c: GlmConstants, t: Array, rows: Array) -> laws.Parameters:
        table = c.table[rows]
        eta = self._eta(table, t)
        if self.link == "log":
            return (eta,)
        log_p, log_q, _ = _binary_logs(self.link, eta, jnp)
        return table[:, 0], log_p - log_q

    def _rows(self, c: GlmConstants, z: Sample) -> tuple[Array, Array]:
        """The responses and the table, with zeros in absent rows."""
        return jnp.where(z.present, z.y, 0.0), c.table[z.rows] * z.present[:, None]

    def train(self, c: GlmConstants, key: Array, z: Sample) -> Trained:
        (y, table), keys = self._rows(c, z), split(key, self.size)
        if self.link == "log":
            eta = variates.log_gamma(keys, y + 0.5)
        else:
            eta = _predictor(
                self.link, variates.logit_beta(keys, y + 0.5, table[:, 0] - y + 0.5), jnp
            )
        lower = linalg.triangle(jnp.column_stack([(eta - table[:, 1]) * z.present, table[:, 2:]]))
        return Trained(linalg.solve_lower(lower[1:, 1:], lower[1:, 0]))

    def log_likelihood(self, c: GlmConstants, t: Array) -> Array:
        totals, trials = c.totals.whole().T
        terms = _terms(self.link, self._eta(c.classes.whole(), t), totals, trials, jnp)[0]
        return c.log_constant + jnp.sum(terms)

    def log_training_density(self, c: GlmConstants, t: Array, z: Sample) -> Array:
        y, table = self._rows(c, z)
        fit, log_information = _terms(self.link, self._eta(table, t), y, table[:, 0], jnp)
        return jnp.sum(jnp.where(z.present, fit + 0.5 * log_information, 0.0))

    def log_training_marginal(self, c: GlmConstants, z: Sample) -> Array:
        # The determinant of the design is the factor left out of the training density.
        y, table = self._rows(c, z)
        if self.link == "log":
            terms = jax.scipy.special.gammaln(y + 0.5)
        else:
            terms = jax.scipy.special.betaln(y + 0.5, table[:, 0] - y + 0.5)
        log_determinant = linalg.log_diagonal(linalg.triangle(table[:, 2:]), c.active)
        return jnp.sum(jnp.where(z.present, terms, 0.0)) - log_determinant


@dataclass
class GlmFamily(Family):
    """The densities on all rows are matrix products, which the host does well."""

    kernel: GlmKernel
    constants: GlmConstants

    def log_densities(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood and the log prior at many points."""
        table, (totals, trials) = self.constants.classes.values, self.constants.totals.values.T
        # An orthonormal design keeps the determinant accurate; it differs by a constant.
        basis, width = np.linalg.qr(table[:, 2:])[0], t.shape[1]
        products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
        fits, priors = [], []
        for part in np.array_split(t, 1 + len(t) * len(table) // _CELLS_AT_ONCE):
            with np.errstate(all="ignore"):
                eta = table[:, 1] + part @ table[:, 2:].T
                fit, log_information = _terms(self.kernel.link, eta, totals, trials, np)
                top = log_information.max(axis=1, keepdims=True)
                information = (trials * np.exp(log_information - top)) @ products
                sign, log_determinant = np.linalg.slogdet(information.reshape(-1, width, width))
            fits.append(fit.sum(axis=1) + self.constants.log_constant)
            priors.append(np.where(sign > 0, 0.5 * (log_determinant + width * top[:, 0]), -np.inf))
        return np.concatenate(fits), np.concatenate(priors)

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        return self.log_densities(t)[1]

    def rough_fits(self) -> list[Student]:
        """On all rows, and also without any far ones, whose spike may hide the main mode."""
        far = far_rows(self.constants.classes.values[:, 2:], self.constants.totals.values[:, 1])
        kept = [np.ones(far.size, bool), *[~far] * bool(far.any())]
        return [Student(*self._firth(rows)) for rows in kept]

    def _firth(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode and a root of the covariance, by Firth's (1993) adjusted Fisher scoring."""
        table, (totals, trials) = (
            self.constants.classes.values[rows],
            self.constants.totals.values[rows].T,
        )
        design, link = table[:, 2:], self.kernel.link
        log_odds = np.log(totals + 0.5) - np.log(trials if link == "log" else trials - totals + 0.5)
        eta, step, t = _predictor(link, log_odds, np), 0.0, np.zeros(design.shape[1])
        for _ in range(25):
            log_information = _terms(link, eta, totals, trials, np)[1]
            weights = np.sqrt(trials * np.exp(np.maximum(log_information, -60.0)))
            basis, upper = np.linalg.qr(design * weights[:, None])
            previous = t
            t = np.linalg.solve(upper, basis.T @ ((eta + step - table[:, 1]) * weights))
            eta = table[:, 1] + design @ t
            if np.abs(upper @ (t - previous)).max() < 0.02:
                break
            leverage = np.sum(basis**2, axis=1)
            log_mean, _, log_slope = (eta,) * 3 if link == "log" else _binary_logs(link, eta, np)
            expected = (trials + leverage * (link != "log")) * np.exp(log_mean)
            slope = (trials + leverage * (link != "log")) * np.exp(np.maximum(log_slope, -60.0))
            step = np.clip((totals + leverage / 2 - expected) / slope, -5.0, 5.0)
        return t, np.linalg.inv(upper)


def _find_link(setting: Setting, linear: Linear | None) -> tuple[str, Linear] | None:
    poisson = isinstance(setting.model.law, laws.Poisson)
    if linear is not None:
        return "log" if poisson else "logit", linear
    for link in () if poisson else ("probit", "cloglog"):

        def straighten(logit: np.ndarray, link: str = link) -> tuple[np.ndarray, np.ndarray]:
            eta = _predictor(link, logit, np)
            log_p, log_q, log_slope = _binary_logs(link, eta, np)
            return eta, np.exp(log_p + log_q - log_slope)

        if (found := find_linear(setting.probe, straighten)) is not None:
            return link, found
    return None


def recognise(setting: Setting, linear: Linear | None) -> Family | None:
    """The family, if every coefficient is free and has Jeffreys' prior."""
    model, classes, law = setting.model, setting.probe.classes, setting.model.law
    if not isinstance(law, laws.Poisson | laws.Binomial) or setting.size != model.size:
        return None
    if (
        len(model.functions.jeffreys) != model.size
        or (found := _find_link(setting, linear)) is None
    ):
        return None
    link, linear = found
    if (
        np.isfinite(linear.axes.working_box(model.low, model.high)).any()
        or linear.slopes[:, :-1].any()
    ):
        return None
    if link not in ("log", "logit") and np.any(linear.axes.kind != IDENTITY):
        return None

    trials = np.ones(classes.first.size) if link == "log" else linear.offset[:, 0]
    table = np.column_stack([trials, linear.offset[:, -1], linear.slopes[:, -1]])
    log_constant = -scipy.special.gammaln(model.y + 1.0)
    if link != "log":
        row_trials = classes.per_row(trials) if model.trials is None else model.trials
        log_constant += scipy.special.gammaln(row_trials + 1.0)
        log_constant -= scipy.special.gammaln(row_trials - model.y + 1.0)
    totals = np.column_stack([classes.totals(model.y), trials * model.training_rows_in(classes)])
    tried = totals[:, 1] > 0
    constants = GlmConstants(
        table=Table(setting.on_distinct(table)),
        classes=Table(table[tried]),
        totals=Table(totals[tried]),
        active=np.ones(model.size, bool),
        log_constant=log_constant.sum(),
    )
    cost = padded_length(len(table)) * table.shape[1]
    kernel = GlmKernel(model.size, setting.size, cost, law, link)
    description = f"exact: {law.name} regression with a {link} link under Jeffreys' prior"
    family = GlmFamily(model, linear.axes, kernel, constants, description)
    fits = family.rough_fits()
    if not linear.holds_at(linear.axes.declared(fits[0].centre[None])):
        return None
    posterior = importance_posterior(
        lambda t: sum(family.log_densities(t)), fits, setting.points, setting.generator
    )
    family.adopt(posterior, setting.generator, setting.points)
    return family
