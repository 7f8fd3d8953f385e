"""The result of a comparison."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxintegral._errors import AccuracyWarning, listed, warn
from jaxintegral._inputs.checks import check_choice, check_count
from jaxintegral._inputs.options import Program
from jaxintegral._results import container
from jaxintegral._results import summary as _summary
from jaxintegral._results.engine import Engine, SiteLayout, unknown_model
from jaxintegral._results.findings import Findings
from jaxintegral._results.report import Report
from jaxintegral._results.snapshot import KEPT_DRAWS, KEPT_MODELS, Snapshot, take_snapshot

if TYPE_CHECKING:
    import xarray


class Comparison:
    """Evidence, probabilities and integral priors, as `compare` and the analyses return them.

    Attributes:
        log_evidence: By model name, with every constant of the likelihood; NaN if it failed.
        mcse: The Monte Carlo standard error of each log evidence.
        probabilities: Posterior model probabilities.
        samplers: By model, what was found and how it is trained.
        compact_sets: `{model: {site: (low, high)}}`, for the models that have a copy.
        diagnostics: By model: draws, effective sample size, Pareto k, overflow share, own-box gain
            and, where they apply, the acceptance rate and the checks on NUTS.
        warnings: The text of every reason to doubt the result.
        notes: What else is printed under the table.
        rows_used: The number of rows.
        rows_dropped: The number of incomplete rows that a ready-made analysis left out.
    """

    def __init__(self, findings: Findings, engine: Engine) -> None:
        self._engine, self._table = engine, findings.table
        self._design = ""  # how repeated measures were read, which leads the printout
        self._subject = ""  # an analysis says here what it took the data for
        self._labels: dict[str, list[str]] = {}  # and here, by site, what its last axis stands for
        self.log_evidence, self.mcse = findings.table["log_evidence"], findings.table["mcse"]
        self.probabilities = findings.table["probability"]
        self.samplers, self.compact_sets = findings.samplers, findings.compact_sets
        self.diagnostics = findings.diagnostics
        self.warnings, self.notes = findings.warnings, findings.notes
        self.rows_used, self.rows_dropped = findings.rows_used, 0

    @property
    def models(self) -> Mapping[str, Program]:
        """The NumPyro programs, by name."""
        return self._engine.models

    @property
    def data(self) -> Any:
        """The data that the programs were given."""
        return self._engine.data

    def _slot(self, name: str) -> int:
        """A model's row in the table."""
        if name not in self._table.index:
            raise unknown_model(name, list(self._table.index))
        return self._table.index.get_loc(name)

    def _sites(self, name: str) -> dict[str, SiteLayout]:
        """The sites of a model's draws. An analysis adds the labels that it knows."""
        return {
            site: replace(layout, labels=self._labels.get(site, layout.labels))
            if layout.shape
            else layout
            for site, layout in self._engine.sites(name).items()
        }

    def _unsupported(self, names: list[str]) -> list[str]:
        """Those of the models whose weights cannot support their stated error."""
        return [name for name in names if not self._table["supported"].iloc[self._slot(name)]]

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor in favour of model `a` against model `b`."""
        values = {name: self.log_evidence.iloc[self._slot(name)] for name in (a, b)}
        if failed := [name for name, value in values.items() if np.isnan(value)]:
            warn(
                f"This Bayes factor is NaN: the evidence of {listed(failed)} could not be "
                "computed. See the attribute `warnings`.",
                AccuracyWarning,
            )
        return float(values[a] - values[b])

    def bayes_factor(self, a: str, b: str) -> float:
        """The Bayes factor in favour of model `a`; infinite if it is beyond a float."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor(a, b)))

    def summary(self) -> pd.DataFrame:
        """The table, best model first. Bayes factors are against the best model."""
        best = int(np.argmax(self.probabilities.fillna(-1.0).to_numpy()))
        errors = np.hypot(self.mcse, self.mcse.iloc[best])
        errors.iloc[best] = 0.0
        frame = self._table[["probability", "probability_mcse", "log_evidence", "mcse"]].assign(
            log_bayes_factor=self.log_evidence - self.log_evidence.iloc[best],
            log_bayes_factor_mcse=errors,
        )
        return frame.sort_values(["probability", "log_evidence"], ascending=False, kind="stable")

    def prior(self, name: str, num_draws: int = 4000, *, seed: Any = None) -> dict[str, np.ndarray]:
        """Independent draws from a model's integral prior, as `{site: array}`.

        A draw that left floating-point range is kept, as NaN or infinity.
        """
        return self._engine.draws("prior", name, check_count("num_draws", num_draws), seed)

    def posterior(
        self, name: str, num_draws: int = 4000, *, seed: Any = None
    ) -> dict[str, np.ndarray]:
        """Nearly independent draws from a model's integral posterior, as `{site: array}`.

        Without a closed form they are chosen among the points that stand for the default posterior,
        so some repeat; a smaller `tol` gives more points.
        """
        if name in self._table.index and np.isnan(self.log_evidence.iloc[self._slot(name)]):
            raise ValueError(
                f"Model {name!r} failed, so it has no posterior. See the attribute `warnings`."
            )
        return self._engine.draws("posterior", name, check_count("num_draws", num_draws), seed)

    def _mixing_probabilities(self) -> pd.Series:
        """Those of the models that an average draws from."""
        return self.probabilities.dropna()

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
        probabilities = self._mixing_probabilities()
        layouts = {name: self._engine.sites(name).get(site) for name in probabilities.index}
        shapes = {name: own.shape if own else None for name, own in layouts.items()}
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
        generator = self._engine.generator("averaged", seed=seed)
        counts = generator.multinomial(
            check_count("num_draws", num_draws), probabilities / probabilities.sum()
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
            explorer = self._engine.explorer(name, "density")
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
            from jaxintegral._results.labelled import as_dataset
        except ImportError as error:
            raise ImportError(
                "to_xarray needs xarray: `pip install xarray`, or the `plot` extra."
            ) from error
        draws = getattr(self, kind)(name, num_draws, seed=seed)
        attributes = {"model": str(name), "kind": f"integral {kind}"}
        return as_dataset(draws, self._sites(name), attributes)

    def _snapshot(self, top: int, num_draws: int) -> Snapshot:
        return take_snapshot(self, top, num_draws)

    def save(
        self, path: str | os.PathLike[str], *, top: int = KEPT_MODELS, num_draws: int = KEPT_DRAWS
    ) -> None:
        """Write the result to a file that `load` reads, and that holds no programs and no data.

        The file is a ZIP archive of JSON and NumPy arrays. It replaces any old one in one step.

        Args:
            path: The file, under exactly this name.
            top: The number of leading models whose prior and posterior draws are made and kept.
            num_draws: The number of those draws, from each law.
        """
        target = container.destination(path)
        snapshot = self._snapshot(check_count("top", top, 0), check_count("num_draws", num_draws))
        container.write(target, snapshot.as_content())

    def _report(self) -> Report:
        rows = f"{self._subject} Rows: {self.rows_used:,} used, {self.rows_dropped:,} dropped."
        return _summary.report(self.summary(), [rows.lstrip(), *self.notes], self.warnings)

    def __copy__(self) -> "Comparison":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Comparison":
        """With its own public attributes. The rest never changes, and is shared."""
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if not name.startswith("_") and isinstance(
                value, dict | list | pd.Series | pd.DataFrame
            ):
                vars(twin)[name] = copy.deepcopy(value, memo)
        return twin

    def __reduce__(self) -> Any:
        """A pickle keeps what a file does. Programs are often closures, which cannot be pickled."""
        from jaxintegral._results.saved import SavedComparison

        return SavedComparison, (self._snapshot(KEPT_MODELS, KEPT_DRAWS),)

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
