"""Changes from a linear predictor to the parameter of a law, other than none at all."""

from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxintegral._numerics.slots import Numbers


def _special(xp: ModuleType) -> ModuleType:
    return scipy.special if xp is np else jax.scipy.special


@dataclass(frozen=True)
class Link:
    """The law's own link, under which the predictor is the parameter. `xp` is NumPy or JAX's."""

    name: str

    def parameter(self, predictor: Numbers, xp: ModuleType = jnp) -> Numbers:
        return predictor

    def predictor(self, parameter: Numbers, xp: ModuleType = jnp) -> Numbers:
        return parameter

    def log_slope(self, predictor: Numbers, xp: ModuleType = jnp) -> Numbers:
        """Of the parameter in the predictor."""
        return 0.0

    def predictor_slope(self, parameter: Numbers, slope: Numbers) -> Numbers:
        """The predictor's derivative, from the parameter's."""
        return slope

    def straighten(self, parameter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictor, and its derivative in the parameter."""
        predictor = self.predictor(parameter, np)
        return predictor, np.exp(-self.log_slope(predictor, np)) * np.ones_like(predictor)


class _ToLogit(Link):
    def _logs(self, predictor: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers, Numbers]:
        """Of the chance, of the rest, and of the chance's slope."""
        raise NotImplementedError

    def parameter(self, predictor: Numbers, xp: ModuleType = jnp) -> Numbers:
        log_chance, log_rest, _ = self._logs(predictor, xp)
        return log_chance - log_rest

    def log_slope(self, predictor: Numbers, xp: ModuleType = jnp) -> Numbers:
        log_chance, log_rest, log_slope = self._logs(predictor, xp)
        return log_slope - log_chance - log_rest

    def predictor_slope(self, parameter: Numbers, slope: Numbers) -> Numbers:
        return slope * jnp.exp(-self.log_slope(self.predictor(parameter)))


class _Probit(_ToLogit):
    def _logs(self, predictor: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers, Numbers]:
        log_cdf = _special(xp).log_ndtr
        return log_cdf(predictor), log_cdf(-predictor), -0.5 * (predictor**2 + np.log(2 * np.pi))

    def predictor(self, parameter: Numbers, xp: ModuleType = jnp) -> Numbers:
        return -xp.sign(parameter) * _special(xp).ndtri(_special(xp).expit(-xp.abs(parameter)))


class _LogLog(_ToLogit):
    def _logs(self, predictor: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers, Numbers]:
        rate = xp.exp(xp.minimum(predictor, 700.0))
        log_chance = xp.where(predictor < -30.0, predictor, xp.log(-xp.expm1(-rate)))
        return log_chance, -rate, predictor - rate

    def predictor(self, parameter: Numbers, xp: ModuleType = jnp) -> Numbers:
        return xp.log(xp.logaddexp(0.0, parameter))


PLAIN, LOG, LOGIT = Link("linear"), Link("log"), Link("logit")
PROBIT, CLOGLOG = _Probit("probit"), _LogLog("cloglog")
