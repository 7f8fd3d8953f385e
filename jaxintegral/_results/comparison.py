"""The result of a comparison, as it is computed and as a file or a pickle gives it back."""

import copy
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from jaxintegral._draws.summaries import ALL_MODELS
from jaxintegral._errors import DISTRUST, AccuracyWarning, listed, warn, warn_of_doubts
from jaxintegral._inputs.checks import check_choice, check_count
from jaxintegral._inputs.options import Program, Seed
from jaxintegral._results import container
from jaxintegral._results import summary as _summary
from jaxintegral._results.engine import Draws, Engine, Kind, SiteLayout, SiteValues, unknown_model
from jaxintegral._results.findings import Findings
from jaxintegral._results.report import Cells, Report, warning_lines
from jaxintegral._results.saved_engine import (
    RUN_AGAIN,
    NotSavedError,
    SavedEngine,
    needs_programs,
    replay,
)
from jaxintegral._results.snapshot import (
    KEPT_DRAWS,
    KEPT_MODELS,
    Snapshot,
    call_text,
    take_snapshot,
)
from jaxintegral._results.terms import factors_named, respelled

if TYPE_CHECKING:
    import xarray

_NEGLIGIBLE_PROBABILITY = 0.001
_OVER_ALTERNATIVES = "average over all models but 'zero'"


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
        self._reading: list[str] = []  # how a formula was read, which leads the printout
        self._subject = ""  # an analysis says here what it took the data for
        self._labels: dict[str, list[str]] = {}  # and here, by site, what its last axis stands for
        self.log_evidence, self.mcse = findings.table["log_evidence"], findings.table["mcse"]
        self.probabilities = findings.table["probability"]
        self.samplers, self.compact_sets = findings.samplers, findings.compact_sets
        self.diagnostics = findings.diagnostics
        self.warnings, self.notes = findings.warnings, findings.notes
        self.rows_used, self.rows_dropped, self._caveat = findings.rows_used, 0, findings.caveat

    @classmethod
    def _pending(cls, plan: object, compute: Callable[[], "Comparison"]) -> Self:
        """A result that is computed only once someone reads it. A design analysis reads `plan`."""
        result = object.__new__(cls)
        vars(result).update(_plan=plan, _compute=compute)
        return result

    if not TYPE_CHECKING:  # which would then let any misspelt attribute pass

        def __getattr__(self, name: str) -> Any:
            if name.startswith("__") or "_compute" not in vars(self):
                raise AttributeError(f"This result has no attribute {name!r}.")
            vars(self).update(vars(vars(self).pop("_compute")()) | vars(self))
            return getattr(self, name)

    @property
    def models(self) -> Mapping[str, Program]:
        """The NumPyro programs, by name."""
        return self._engine.models

    @property
    def data(self) -> Any:
        """The data that the programs were given."""
        return self._engine.data

    def _named(self, name: str) -> str:
        """The model's own name, for any spelling of its terms."""
        terms = vars(self).get("terms")
        return cast(
            str, respelled(name, self._table.index, None if terms is None else terms.columns)
        )

    def _calls_to_keep(self, posteriors: Mapping[str, Draws]) -> dict[str, Callable[[], object]]:
        """By `call_text`, what a snapshot is to hold of methods with arguments."""
        return {}

    def _slot(self, name: str) -> int:
        """A model's row in the table."""
        name = self._named(name)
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

    def prior(
        self, name: str, num_draws: int = 4000, *, seed: Seed | None = None
    ) -> dict[str, np.ndarray]:
        """Independent draws from a model's integral prior, as `{site: array}`.

        A draw that left floating-point range is kept, as NaN or infinity.
        """
        return self._engine.draws(
            "prior", self._named(name), check_count("num_draws", num_draws), seed
        )

    def posterior(
        self, name: str, num_draws: int = 4000, *, seed: Seed | None = None
    ) -> dict[str, np.ndarray]:
        """Nearly independent draws from a model's integral posterior, as `{site: array}`.

        They are chosen among weighted points, so in a large model, or one without a closed form,
        some repeat; a smaller `tol` gives more points.
        """
        name = self._named(name)
        if name in self._table.index and np.isnan(self.log_evidence.iloc[self._slot(name)]):
            raise ValueError(
                f"Model {name!r} failed, so it has no posterior. See the attribute `warnings`."
            )
        return self._engine.draws("posterior", name, check_count("num_draws", num_draws), seed)

    def _mixing_probabilities(self) -> pd.Series:
        """Those of the models that an average draws from."""
        return self.probabilities.dropna()

    def averaged_posterior(
        self,
        site: str,
        num_draws: int = 4000,
        *,
        absent: float | None = None,
        seed: Seed | None = None,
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
        shapes = {name: layout.shape if layout else None for name, layout in layouts.items()}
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

    def _density(self, kind: Kind, name: str, points: SiteValues, num_draws: int) -> np.ndarray:
        count = check_count("num_draws", num_draws)
        log_density = self._engine.log_density(kind, self._named(name), points, count)
        return np.asarray(np.exp(log_density))  # an array even for one point

    def prior_density(self, name: str, points: SiteValues, num_draws: int = 20_000) -> np.ndarray:
        """The joint density of a model's integral prior at `{site: values}`, which broadcast.

        It is the mean of the training posteriors' densities over `num_draws` training samples.
        """
        return self._density("prior", name, points, num_draws)

    def posterior_density(
        self, name: str, points: SiteValues, num_draws: int = 20_000
    ) -> np.ndarray:
        """Like `prior_density`, for the integral posterior."""
        return self._density("posterior", name, points, num_draws)

    def to_xarray(
        self, name: str, kind: str = "posterior", num_draws: int = 4000, *, seed: Seed | None = None
    ) -> "xarray.Dataset":
        """Draws of the "posterior" or the "prior", with the dimensions (chain, draw) of ArviZ."""
        check_choice("kind", kind, "posterior", "prior")
        try:
            from jaxintegral._results.labelled import as_dataset
        except ImportError as error:
            raise ImportError(
                "to_xarray needs xarray: `pip install xarray`, or the `plot` extra."
            ) from error
        name = self._named(name)
        draws = getattr(self, kind)(name, num_draws, seed=seed)
        attributes = {"model": str(name), "kind": f"integral {kind}"}
        return as_dataset(draws, self._sites(name), attributes)

    def _snapshot(self, top: int, num_draws: int) -> Snapshot:
        return take_snapshot(self, self._engine.options, top, num_draws)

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

    def _paragraphs(self) -> list[str | Cells]:
        """The verdict, the table of models, and then whatever an analysis adds."""
        rows = f"{self._subject} Rows: {self.rows_used:,} used, {self.rows_dropped:,} dropped."
        summary = self.summary()
        trusted = not self.warnings and summary.get("supported", pd.Series([True]))[:2].all()
        verdict, *rest = _summary.paragraphs(summary, [rows.lstrip(), *self.notes], trusted)
        return [f"{verdict}{self._caveat}", *rest]

    def _report(self) -> Report:
        return Report([*warning_lines(self.warnings), *self._reading, *self._paragraphs()])

    def _add_doubts(self, doubts: list[str]) -> None:
        """Those that an analysis has about its data, after the comparison has run."""
        for doubt in doubts:
            self.warnings.append(doubt)
        warn_of_doubts(DISTRUST, doubts)

    def __copy__(self) -> "Comparison":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> "Comparison":
        """With its own public attributes. The rest never changes, and is shared."""
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if not name.startswith("_") and isinstance(
                value, dict | list | pd.Series | pd.DataFrame
            ):
                vars(twin)[name] = copy.deepcopy(value, memo)
        return twin

    def __reduce__(self) -> tuple[type["SavedComparison"], tuple[Snapshot]]:
        """A pickle keeps what a file does. Programs are often closures, which cannot be pickled."""
        return SavedComparison, (self._snapshot(KEPT_MODELS, KEPT_DRAWS),)

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def _labelled(table: object, source: str) -> object:
    """Say what a table of estimates is of, where an earlier release's file does not."""
    if isinstance(table, pd.DataFrame) and table.columns.name is None:
        table.columns.name = source
    return table


class SavedComparison(Comparison):
    """A `Comparison` of any kind, as `load` or a pickle gives it back.

    Attributes:
        options: The keywords of `compare` that it ran with.
        versions: Of Python and of the libraries that computed it.
    """

    _engine: SavedEngine

    def __init__(self, snapshot: Snapshot) -> None:
        self._kept, self._engine, self._table = snapshot, SavedEngine(snapshot), snapshot.table
        self._labels = {}  # the sites that were kept have theirs already
        vars(self).update(snapshot.attributes)
        self.options, self.versions = snapshot.options, snapshot.versions

    def __getattr__(self, name: str) -> Any:
        """The members that only some kinds of result have."""
        if not name.startswith("_"):
            if name in self._kept.computed:
                source = _OVER_ALTERNATIVES if name == "estimates" else ALL_MODELS
                return _labelled(replay(self._kept.computed[name]), source)
            if name in self._kept.draw_tables:
                return functools.partial(self._draw_table, name)
            if any(call.startswith(f"{name}(") for call in self._kept.computed):
                is_by_term = name != "inclusion_bayes_factors"
                return functools.partial(self._estimates if is_by_term else self._by_matching, name)
            if name in self._kept.withheld:
                raise needs_programs(f"`{name}`")
        raise AttributeError(f"This result has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        computed = {call.partition("(")[0] for call in self._kept.computed}
        return [*super().__dir__(), *computed, *self._kept.draw_tables]

    def _kept_call(self, method: str, *arguments: object) -> object:
        if (call := call_text(method, *arguments)) not in self._kept.computed:
            held = [text for text in self._kept.computed if text.startswith(f"{method}(")]
            raise NotSavedError(
                f"This saved result holds {listed(held, 12)}, not {call}. {RUN_AGAIN}."
            )
        return replay(self._kept.computed[call])

    def _estimates(
        self,
        method: str,
        term: str,
        *,
        model: str | None = None,
        averaged: bool = False,
        level: float = 0.95,
    ) -> object:
        if level != 0.95:
            raise needs_programs("An interval at another level")
        terms = (
            call.split("'")[1] for call in self._kept.computed if call.startswith(f"{method}('")
        )
        term = next((kept for kept in terms if factors_named(kept) == factors_named(term)), term)
        # A file of the first release holds only the average over all, and holds it as its default.
        marked = averaged and call_text(method, term, None, True) in self._kept.computed
        table = self._kept_call(method, term, model and self._named(model), *[True] * marked)
        return _labelled(table, f"integral posterior of {model!r}" if model else ALL_MODELS)

    def _by_matching(self, method: str, matched: bool = False) -> object:
        return self._kept_call(method, bool(matched))

    def _draw_table(
        self, name: str, num_draws: int = 4000, *, seed: Seed | None = None
    ) -> pd.DataFrame:
        self._engine.check_request(check_count("num_draws", num_draws), seed)
        return replay(self._kept.draw_tables[name])[:num_draws]

    def _mixing_probabilities(self) -> pd.Series:
        every = super()._mixing_probabilities()
        kept = every[every.index.isin(list(self._kept.models))]
        if kept.sum() < 1.0 - _NEGLIGIBLE_PROBABILITY:
            raise NotSavedError(
                f"The models whose draws were saved have the probability {kept.sum():.3f}, which "
                f"is too little for an average. {RUN_AGAIN}. Then save it with a larger `top`."
            )
        return kept

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor in favour of `a`, with a warning if either had too few draws."""
        a, b = self._named(a), self._named(b)
        noisy = [name for name in self._unsupported([a, b]) if pd.notna(self.log_evidence[name])]
        # Only a result that marks such models leaves them out of its general warning.
        if noisy and a != b and "supported" in self._kept.summary:
            warn(
                f"Do not trust this Bayes factor: the evidence of {listed(noisy)} rests on too few "
                "effective draws. Run the comparison again, and pass num_draws.",
                AccuracyWarning,
            )
        return super().log_bayes_factor(a, b)

    def summary(self) -> pd.DataFrame:
        """The table, best model first. Bayes factors are against the best model."""
        return self._kept.summary.copy()

    def _report(self) -> Report:
        return Report(self._kept.report)

    def _snapshot(self, top: int, num_draws: int) -> Snapshot:
        """Everything that it holds, since it can neither add draws nor get lost ones back."""
        return replace(self._kept, attributes={k: vars(self)[k] for k in self._kept.attributes})
