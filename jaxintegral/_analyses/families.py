"""The laws of a formula's rows: each as a NumPyro distribution, and on the host for `predict`."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike
from scipy import special

from jaxintegral._reading.priors import LogFlat

_LOGISTIC_SD = np.pi / np.sqrt(3.0)
_LARGEST_POISSON_RATE = 1e18  # NumPy's limit; beyond it the noise is lost in rounding

# Only families of one kind give likelihoods that can be compared.
Kind = Literal["measurements", "trials", "counts", "categories"]
Simulated = tuple[np.ndarray, np.ndarray]  # by (draw, row), the mean and one response


class Rows(NamedTuple):
    """What a law needs beside its predictor."""

    sigma: ArrayLike
    trials: np.ndarray | None
    categories: int
    trains_shape: bool  # which latent effects do not allow


class Predicting(NamedTuple):
    """Draws of one model, for some new rows."""

    predictor: np.ndarray  # (draw, row)
    draws: dict[str, np.ndarray]
    trials: np.ndarray | int
    scores: np.ndarray  # an evenly spread standard normal error for each draw
    generator: np.random.Generator

    def __call__(self, site: str) -> np.ndarray:
        return self.draws[site][:, None]


class RowFamily:
    """The normal family, which the others change."""

    words = "normal linear"
    kind: Kind = "measurements"
    noise: float | None = None  # against which effects have their share; None for sigma
    support = (-np.inf, np.inf)  # of measurements, without its ends
    link = "identity"
    ratio: str | None = None  # the name of what a difference of predictors stands for

    @property
    def is_discrete(self) -> bool:
        return self.kind != "measurements"

    @property
    def has_sigma(self) -> bool:
        return self.noise is None

    def predictors(self, categories: int) -> tuple[int, ...]:
        """The shape of one row's predictor."""
        return ()

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        return dist.Normal(predictor, rows.sigma)

    def mean(self, predictor: np.ndarray, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Of one trial or unit of exposure, as (draw, row); for ordered categories, the latent."""
        return predictor

    def on_ratio_scale(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def simulate(self, at: Predicting) -> Simulated:
        return at.predictor, at.predictor + at("sigma") * at.scores[:, None]

    def chances(self, at: Predicting) -> np.ndarray:
        """Under a family of categories, as (draw, row, category)."""
        raise NotImplementedError


class _Student(RowFamily):
    words = "Student linear"

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        return dist.StudentT(numpyro.sample("df", dist.Gamma(2.0, 0.1)), predictor, rows.sigma)

    def simulate(self, at: Predicting) -> Simulated:
        errors = special.stdtrit(at("df"), special.ndtr(at.scores[:, None]))
        return at.predictor, at.predictor + at("sigma") * errors


def _shape(name: str, rows: Rows) -> Array:
    return numpyro.sample(name, LogFlat() if rows.trains_shape else dist.LogNormal(2.0, 1.5))


class _Gamma(RowFamily):
    words, noise, support = "gamma log-linear", 1.0, (0.0, np.inf)
    link, ratio = "log", "mean_ratio"

    def mean(self, predictor: np.ndarray, draws: dict[str, np.ndarray]) -> np.ndarray:
        return np.exp(predictor)

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        shape = _shape("shape", rows)
        return dist.Gamma(shape, shape * jnp.exp(-predictor))

    def simulate(self, at: Predicting) -> Simulated:
        mean = np.exp(at.predictor)
        return mean, at.generator.gamma(at("shape"), mean / at("shape"))


def _beta_shapes(logit: Array, precision: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    return precision * jax.nn.sigmoid(logit), precision * jax.nn.sigmoid(-logit)


def _beta_draws(at: Predicting, precision: np.ndarray) -> np.ndarray:
    shapes = (precision * special.expit(sign * at.predictor) + 1e-300 for sign in (1, -1))
    return at.generator.beta(*shapes)


class _Beta(RowFamily):
    words, noise, support = "beta logistic", _LOGISTIC_SD, (0.0, 1.0)
    link, ratio = "logit", "odds_ratio"

    def mean(self, predictor: np.ndarray, draws: dict[str, np.ndarray]) -> np.ndarray:
        return special.expit(predictor)

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        return dist.Beta(*_beta_shapes(predictor, _shape("precision", rows)))

    def simulate(self, at: Predicting) -> Simulated:
        return special.expit(at.predictor), _beta_draws(at, at("precision"))


class _Binomial(RowFamily):
    words, kind, noise = "logistic", "trials", _LOGISTIC_SD
    link, ratio = "logit", "odds_ratio"

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        if rows.trials is None:
            return dist.Bernoulli(logits=predictor)
        return dist.BinomialLogits(predictor, rows.trials)

    def mean(self, predictor: np.ndarray, draws: dict[str, np.ndarray]) -> np.ndarray:
        return special.expit(predictor)

    def simulate(self, at: Predicting) -> Simulated:
        chances = self.mean(at.predictor, at.draws)
        return at.trials * chances, at.generator.binomial(at.trials, chances)


class _Probit(_Binomial):
    words, noise, link = "probit", 1.0, "probit"

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        return super().law(log_ndtr(predictor) - log_ndtr(-predictor), rows)

    def mean(self, predictor: np.ndarray, draws: dict[str, np.ndarray]) -> np.ndarray:
        return special.ndtr(predictor)

    def on_ratio_scale(self, predictor: np.ndarray) -> np.ndarray:
        return special.log_ndtr(predictor) - special.log_ndtr(-predictor)


class _BetaBinomial(_Binomial):
    words = "beta-binomial logistic"

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        correlation = numpyro.sample("correlation", dist.Uniform(0.0, 1.0))  # of a row's trials
        return dist.BetaBinomial(*_beta_shapes(predictor, 1.0 / correlation - 1.0), rows.trials)

    def simulate(self, at: Predicting) -> Simulated:
        chances = _beta_draws(at, 1.0 / at("correlation") - 1.0)
        return at.trials * self.mean(at.predictor, at.draws), at.generator.binomial(
            at.trials, chances
        )


class _Poisson(RowFamily):
    words, kind, noise = "Poisson log-linear", "counts", 1.0
    link, ratio = "log", "rate_ratio"

    def mean(self, predictor: np.ndarray, draws: dict[str, np.ndarray]) -> np.ndarray:
        return np.exp(predictor) * (1.0 - draws["gate"][:, None] if "gate" in draws else 1.0)

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        return dist.Poisson(jnp.exp(predictor))

    def _multipliers(self, at: Predicting) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Of the rate: their mean, and a draw for each row."""
        return 1.0, 1.0

    def simulate(self, at: Predicting) -> Simulated:
        with np.errstate(over="ignore", invalid="ignore"):
            mean, rate = (np.exp(at.predictor) * factor for factor in self._multipliers(at))
        moderate = rate < _LARGEST_POISSON_RATE
        return mean, np.where(moderate, at.generator.poisson(np.where(moderate, rate, 0.0)), rate)


class _NegativeBinomial(_Poisson):
    """The variance is mean + dispersion * mean^2."""

    words = "negative binomial log-linear"

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        dispersion = numpyro.sample("dispersion", dist.Exponential(1.0))
        return dist.NegativeBinomial2(jnp.exp(predictor), 1.0 / dispersion)

    def _multipliers(self, at: Predicting) -> tuple[float, np.ndarray]:
        return 1.0, at.generator.gamma(1.0 / at("dispersion"), at("dispersion"), at.predictor.shape)


class _ZeroInflated(_Poisson):
    words = "zero-inflated Poisson log-linear"

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        gate = numpyro.sample("gate", dist.Uniform(0.0, 1.0))
        return dist.ZeroInflatedPoisson(gate, jnp.exp(predictor))

    def _multipliers(self, at: Predicting) -> tuple[np.ndarray, np.ndarray]:
        return 1.0 - at("gate"), at.generator.random(at.predictor.shape) > at("gate")


def _cutpoints_by_gap(categories: int) -> np.ndarray:
    """The matrix that takes the gaps to cutpoints which sum to zero."""
    sums = np.tri(categories - 1, categories - 2, -1)
    return sums - sums.mean(axis=0)


class _Ordinal(RowFamily):
    words, kind, noise = "ordinal logistic", "categories", _LOGISTIC_SD
    link, ratio = "cumulative logit", "odds_ratio"

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        if rows.categories == 2:
            return dist.Bernoulli(logits=predictor)
        prior = dist.Exponential((rows.categories - 1) / 4).expand([rows.categories - 2])
        cutpoints = _cutpoints_by_gap(rows.categories) @ numpyro.sample("gaps", prior)
        return dist.OrderedLogistic(predictor, numpyro.deterministic("cutpoints", cutpoints))

    def chances(self, at: Predicting) -> np.ndarray:
        cutpoints = at("cutpoints") if "cutpoints" in at.draws else np.zeros(1)
        below = special.expit(cutpoints - at.predictor[..., None])
        return np.diff(below, prepend=0.0, append=1.0)


class _Categorical(RowFamily):
    """Each category but the first has a logit against that one, along the last axis."""

    words, kind, noise = "categorical logistic", "categories", _LOGISTIC_SD
    link = "logits"

    def predictors(self, categories: int) -> tuple[int, ...]:
        return (categories - 1,)

    def law(self, predictor: Array, rows: Rows) -> dist.Distribution:
        return dist.CategoricalLogits(jnp.insert(predictor, 0, 0.0, axis=-1))

    def chances(self, at: Predicting) -> np.ndarray:
        return special.softmax(np.insert(at.predictor, 0, 0.0, axis=-1), axis=-1)


FAMILIES: dict[str, RowFamily] = {
    "normal": RowFamily(),
    "student": _Student(),
    "gamma": _Gamma(),
    "beta": _Beta(),
    "binomial": _Binomial(),
    "probit": _Probit(),
    "beta_binomial": _BetaBinomial(),
    "poisson": _Poisson(),
    "negative_binomial": _NegativeBinomial(),
    "zero_inflated_poisson": _ZeroInflated(),
    "ordinal": _Ordinal(),
    "categorical": _Categorical(),
}


def of_kind(kind: Kind) -> list[str]:
    return [name for name, family in FAMILIES.items() if family.kind == kind]
