"""The result of a comparison."""

import zlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxintegral._draws.explorer import Explorer
from jaxintegral._errors import DataError, listed
from jaxintegral._evidence.estimators import model_probabilities
from jaxintegral._evidence.rounds import Outcome
from jaxintegral._inputs.checks import check_choice, check_count
from jaxintegral._inputs.options import Options
from jaxintegral._problem.problem import Problem, fingerprint, read_probes
from jaxintegral._reading.model import Model
from jaxintegral._results import summary as _summary
from jaxintegral._results.report import Report

if TYPE_CHECKING:
    import xarray


class Comparison:
    """Evidence, probabilities and integral priors, as `compare` and the analyses return them.

    Attributes:
        log_evidence: By model name, with every constant of the likelihood.
        mcse: The Monte Carlo standard error of each log evidence.
        probabilities: Posterior model probabilities.
        samplers: By model, what was found and how it is trained.
        compact_sets: `{model: {site: (low, high)}}`, for the models that have a copy.
        diagnostics: By model: draws, effective sample size, Pareto k, overflow share and, where
            they apply, the acceptance rate and the checks on NUTS.
        warnings: The text of every reason to doubt the result.
        models: The NumPyro programs, by name.
        data: The data that the programs were given.
        rows_used: The number of rows.
        rows_dropped: The number of incomplete rows that a ready-made analysis left out.
    """

    def __init__(
        self,
        models: dict[str, Callable[..., Any]],
        data: Any,
        options: Options,
        problem: Problem,
        outcome: Outcome,
    ) -> None:
        self._options, self._problem, self._estimates = options, problem, outcome.estimates
        self._goal = outcome.goal
        self._subject = ""  # an analysis says here what it took the data for
        self._slots = {name: slot for slot, name in enumerate(models)}
        self.models, self.data = models, data
        self.rows_used, self.rows_dropped = problem.members[0].model.y.size, 0
        index = pd.Index(list(models), name="model", tupleize_cols=False)
        estimates = outcome.estimates
        self.log_evidence = pd.Series(
            [e.log_evidence for e in estimates], index, name="log_evidence"
        )
        self.mcse = pd.Series([e.error for e in estimates], index, name="mcse")
        probabilities = model_probabilities(estimates, options.log_prior_probs(list(models)))
        self.probabilities = pd.Series(probabilities, index, name="probability")
        self.samplers = {member.model.name: member.describe() for member in problem.members}
        self.compact_sets: dict[str, dict[str, tuple[Any, Any]]] = {
            member.model.name: {
                site.name: (
                    member.copy.low[site.span].reshape(site.shape)[()],
                    member.copy.high[site.span].reshape(site.shape)[()],
                )
                for site in member.model.sites
            }
            for member in problem.members
            if member.copy and problem.has_copies
        }
        shown = ("draws", "ess", "pareto_k", "overflow", "acceptance")
        pairs = zip(estimates, outcome.figures, strict=True)
        self.diagnostics = pd.DataFrame(
            [{k: getattr(e, k) for k in shown} | f for e, f in pairs], index
        )
        self.warnings = [
            f"Model {name!r}: {doubt}." if name is not None else f"{doubt[0].upper()}{doubt[1:]}."
            for name, doubt in outcome.doubts
        ]

    def _slot(self, name: str) -> int:
        if name not in self._slots:
            known = listed(list(self._slots), 20)
            raise KeyError(f"There is no model {name!r}. The models are {known}.")
        return self._slots[name]

    def _model(self, name: str) -> Model:
        return self._problem.members[self._slot(name)].model

    def _element_names(self, name: str, site: str) -> list[str] | None:
        """What the elements of a vector site stand for, where an analysis knows."""
        return None

    def _unsupported(self, names: list[str]) -> list[str]:
        """Those of the models whose weights cannot support their stated error."""
        return [name for name in names if not self._estimates[self._slot(name)].supported]

    def _check_inputs_unchanged(self) -> None:
        """Before the programs are read again: a notebook may have edited what they read."""
        with jax.enable_x64(True):
            models = [probe.model for probe in read_probes(self.models, self.data)[0]]
        if fingerprint(models) != self._problem.fingerprint:
            raise DataError(
                "The data, or a value that a model reads, have changed since this comparison was "
                "made. Run it again, so that the new results belong to the same problem."
            )

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor in favour of model `a` against model `b`."""
        first, second = (self._estimates[self._slot(name)].log_evidence for name in (a, b))
        return float(first - second)

    def bayes_factor(self, a: str, b: str) -> float:
        """The Bayes factor in favour of model `a`; infinite if it is beyond a float."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor(a, b)))

    def summary(self) -> pd.DataFrame:
        """The table, best model first. Bayes factors are against the best model."""
        p, error = self.probabilities.to_numpy(), self.mcse.to_numpy()
        best = int(np.argmax(np.nan_to_num(p)))
        # The models' errors are independent, since each has its own paths through the chain.
        shares = (p * np.where(p > 0, error, 0.0)) ** 2
        others = np.maximum(shares.sum() - shares, 0.0)
        others[best] = np.delete(shares, best).sum()
        frame = pd.DataFrame(
            {
                "probability": p,
                "probability_mcse": np.sqrt((1.0 - p) ** 2 * shares + p**2 * others),
                "log_evidence": self.log_evidence,
                "mcse": error,
                "log_bayes_factor": self.log_evidence - self.log_evidence.iloc[best],
                "log_bayes_factor_mcse": np.where(
                    np.arange(p.size) == best, 0, np.hypot(error, error[best])
                ),
            }
        )
        return frame.sort_values(["probability", "log_evidence"], ascending=False, kind="stable")

    def _generator(self, purpose: str, slot: int, seed: Any) -> np.random.Generator:
        entropy = (self._options if seed is None else Options(seed=seed)).entropy()
        return np.random.default_rng([*entropy, zlib.crc32(purpose.encode()), slot])

    def _explorer(self, name: str, purpose: str, seed: Any) -> Explorer:
        slot = self._slot(name)
        return Explorer(self._problem, self._options, slot, self._generator(purpose, slot, seed))

    def prior(self, name: str, num_draws: int = 4000, *, seed: Any = None) -> dict[str, np.ndarray]:
        """Independent draws from a model's integral prior, as `{site: array}`.

        A draw that left floating-point range is kept, as NaN or infinity.
        """
        with jax.enable_x64(True):
            explorer = self._explorer(name, "prior", seed)
            return explorer.member.model.named(explorer.prior(check_count("num_draws", num_draws)))

    def posterior(
        self, name: str, num_draws: int = 4000, *, seed: Any = None
    ) -> dict[str, np.ndarray]:
        """Nearly independent draws from a model's integral posterior, as `{site: array}`.

        Without a closed form they are chosen among the points that stand for the default posterior,
        so some repeat; a smaller `tol` gives more points.
        """
        with jax.enable_x64(True):
            explorer = self._explorer(name, "posterior", seed)
            return explorer.member.model.named(
                explorer.posterior(check_count("num_draws", num_draws))
            )

    def averaged_posterior(
        self, site: str, num_draws: int = 4000, *, absent: float | None = None, seed: Any = None
    ) -> np.ndarray:
        """Posterior draws of a site, from each model in proportion to its probability.

        Args:
            site: A sampled or deterministic site that several models share.
            num_draws: The number of draws.
            absent: The site's value in a model that lacks it, such as 0 for a coefficient. It must
                be given unless every model has the site.
            seed: In place of the comparison's own.
        """
        shapes = {m.model.name: m.model.shape_of(site) for m in self._problem.members}
        present = {shape for shape in shapes.values() if shape is not None}
        if len(present) != 1:
            problem = (
                f"has the shapes {sorted(present)} in different models"
                if present
                else "is in no model"
            )
            raise ValueError(f"The site {site!r} {problem}.")
        if absent is None and (
            lacking := [name for name, shape in shapes.items() if shape is None]
        ):
            raise ValueError(
                f"The models {lacking[:10]} lack the site {site!r}. Pass its value there, "
                "as in absent=0.0."
            )
        generator = self._generator("averaged", 0, seed)
        counts = generator.multinomial(
            check_count("num_draws", num_draws), self.probabilities.to_numpy()
        )
        parts = [
            np.full((count, *next(iter(present))), absent, float)
            if shape is None
            else self.posterior(name, int(count), seed=seed)[site]
            for (name, shape), count in zip(shapes.items(), counts, strict=True)
            if count
        ]
        return generator.permutation(np.concatenate(parts))

    def _density(self, name: str, points: Any, num_draws: int, given_data: bool) -> np.ndarray:
        with jax.enable_x64(True):
            explorer = self._explorer(name, "density", None)
            x, shape = explorer.flatten(points)
            return np.exp(
                explorer.log_density(x, check_count("num_draws", num_draws), given_data)
            ).reshape(shape)

    def prior_density(
        self, name: str, points: Mapping[str, Any], num_draws: int = 20_000
    ) -> np.ndarray:
        """The joint density of a model's integral prior at `{site: values}`, which broadcast.

        It is the mean of the training posteriors' densities over `num_draws` training samples.
        """
        return self._density(name, points, num_draws, False)

    def posterior_density(
        self, name: str, points: Mapping[str, Any], num_draws: int = 20_000
    ) -> np.ndarray:
        """Like `prior_density`, for the integral posterior."""
        return self._density(name, points, num_draws, True)

    def to_xarray(
        self, name: str, kind: str = "posterior", num_draws: int = 4000, *, seed: Any = None
    ) -> "xarray.Dataset":
        """Draws of the "posterior" or the "prior", with the dimensions (chain, draw) of ArviZ."""
        check_choice("kind", kind, "posterior", "prior")
        try:
            import xarray
        except ImportError as error:
            raise ImportError(
                "to_xarray needs xarray: `pip install xarray`, or the `plot` extra."
            ) from error
        draws = getattr(self, kind)(name, num_draws, seed=seed)
        dims = {
            site: ("chain", "draw", *(f"{site}_dim_{k}" for k in range(values.ndim - 1)))
            for site, values in draws.items()
        }
        if taken := [site for site in draws if any(site in own for own in dims.values())]:
            raise ValueError(f"The site {taken[0]!r} has the name of a dimension. Rename it.")
        variables = {site: (dims[site], values[None]) for site, values in draws.items()}
        dataset = xarray.Dataset(variables, attrs={"model": str(name), "kind": f"integral {kind}"})
        coords: dict[Any, Any] = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
        for site in draws:
            if names := self._element_names(name, site):
                coords[dims[site][-1]] = names
        return dataset.assign_coords(coords)

    def _report(self) -> Report:
        rows = f"{self._subject} Rows: {self.rows_used:,} used, {self.rows_dropped:,} dropped."
        priors = _summary.describe_anchors(self._problem, self._options)
        priors += _summary.describe_trained_priors(self._problem)
        priors += _summary.describe_overflow(self.diagnostics["overflow"])
        return _summary.report(self.summary(), [rows.lstrip(), priors], self.warnings)

    def __copy__(self) -> "Comparison":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> Any:
        raise TypeError(
            "A Comparison holds traced programs, and cannot be pickled or deep-copied. Save or "
            "return its parts: summary() with pandas, and to_xarray(name) with xarray."
        )

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
