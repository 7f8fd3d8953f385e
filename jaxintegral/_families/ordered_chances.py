"""A logistic regression on one covariate whose slope has a given sign, under Jeffreys' prior.

Two trials train it. Their chances have independent Beta(y + 1/2, 3/2 - y) posteriors, restricted to
the order that the sign gives them.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxintegral._families import program
from jaxintegral._families.base import Family, Sample, Setting, Trained
from jaxintegral._families.program import ProgramConstants, ProgramKernel
from jaxintegral._families.structure import Linear, constant_in
from jaxintegral._numerics import laws, variates
from jaxintegral._numerics.axes import IDENTITY
from jaxintegral._numerics.slots import Numbers, Table, record
from jaxintegral._numerics.streams import first_accepted, split

_ADVANTAGE = 4.0 / np.pi**2  # P(a success has a larger chance than a failure), less one half
_LOG_UNRESTRICTED = 2.0 * np.log(np.pi / 2.0)  # mN of any two trials without the order


@record
class OrderedConstants(ProgramConstants):
    covariate: Table  # by distinct row
    intercept: Numbers  # the logit at a covariate of zero is [0] + [1] times the other site
    sign: Numbers


@dataclass(frozen=True)
class OrderedKernel(ProgramKernel):
    """The working coordinates are the program's."""

    slope: int  # its coordinate

    exact: ClassVar[bool] = True

    def train(self, c: OrderedConstants, key: Array, z: Sample) -> Trained:
        x = c.covariate[z.rows]

        def propose(key: Array) -> tuple[Array, Array]:
            logits = variates.logit_beta(split(key[0], 2), z.y + 0.5, 1.5 - z.y)
            slope = (logits[1] - logits[0]) / (x[1] - x[0])
            other = (logits[0] - slope * x[0] - c.intercept[0]) / c.intercept[1]
            return jnp.where(np.arange(2) == self.slope, slope, other), c.sign * slope > 0

        sites = first_accepted(split(key, 2), propose, skip=jnp.isnan(z.y).any())
        return Trained(self.working(c, [sites]))

    def log_training_marginal(self, c: OrderedConstants, z: Sample) -> Array:
        x = c.covariate[z.rows]
        agreement = c.sign * jnp.sign(x[1] - x[0]) * (z.y[1] - z.y[0])
        return _LOG_UNRESTRICTED + jnp.log(0.5 + _ADVANTAGE * agreement)


def recognise(setting: Setting, linear: Linear) -> Family | None:
    """The family, for a free intercept and a slope that is bounded by zero alone."""
    model = setting.model
    if not isinstance(model.law, laws.Binomial) or linear.slopes[:, 0].any():
        return None
    if not model.size == setting.size == len(model.functions.jeffreys) == 2:
        return None
    ends = list(zip(model.low, model.high, strict=True))
    slope = int(ends[0] == (-np.inf, np.inf))
    if ends[1 - slope] != (-np.inf, np.inf) or ends[slope] not in ((-np.inf, 0.0), (0.0, np.inf)):
        return None
    intercept = constant_in(linear.offset[:, 1]), constant_in(linear.slopes[:, 1, 1 - slope])
    if (
        None in intercept
        or np.any(linear.offset[:, 0] != 1)
        or np.any(linear.axes.kind != IDENTITY)
    ):
        return None

    plain, covariate = program.unfitted(setting), linear.slopes[:, 1, slope]
    sign = np.sign(sum(ends[slope]))
    # From no effect to speak of, at the pooled log odds.
    trials = np.broadcast_to(np.asarray(model.trials), model.y.shape).sum()
    pooled = np.log((model.y.sum() + 0.5) / (trials - model.y.sum() + 0.5))
    level, gain = np.array(intercept, float)
    start = np.full(2, sign / np.ptp(covariate) / np.sqrt(trials))
    start[1 - slope] = (pooled - level - start[slope] * covariate.mean()) / gain
    posterior = program.posterior_of(setting, plain, plain.axes.working(start[None]))
    if not linear.holds_at(plain.axes.declared(posterior.quantiles(np.array([0.01, 0.5, 0.99])))):
        return None

    constants = OrderedConstants(
        **vars(plain.constants),
        covariate=Table(setting.on_distinct(covariate)),
        intercept=np.array([level, gain]),
        sign=sign,
    )
    kernel = OrderedKernel(**vars(plain.kernel), slope=slope)
    description = "exact: logistic regression with a slope of one sign"
    family = replace(plain, kernel=kernel, constants=constants, description=description)
    family.adopt(posterior, setting.generator, setting.points)
    return family
