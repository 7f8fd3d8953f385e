"""The result of one comparison on many data sets."""

import functools
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxintegral._errors import DataError, listed
from jaxintegral._inputs.checks import is_integer
from jaxintegral._inputs.options import Options
from jaxintegral._many.table import Table
from jaxintegral._numerics.weights import normalised_rows
from jaxintegral._results import container
from jaxintegral._results.comparison import Comparison, SavedComparison
from jaxintegral._results.engine import Engine, unknown_model
from jaxintegral._results.findings import Findings, bare_findings, model_index
from jaxintegral._results.own_box import LARGE_GAIN
from jaxintegral._results.report import Report, warning_lines
from jaxintegral._results.snapshot import take_snapshot

KIND = "many data sets"


class Comparisons:
    """The same models on many data sets. `result[k]` is the `Comparison` of one.

    Attributes:
        log_evidence: By data set and model; a row is NaN if its data set failed.
        mcse: The Monte Carlo standard error of each.
        probabilities: Posterior model probabilities.
        failures: By data set that failed, the reason.
        doubts: By data set whose result should not be trusted, the reasons.
        warnings: All of those as text.
        notes: How the data sets were read, if not together.
        options: The keywords of `compare` that it ran with.
        versions: Of Python and of the libraries that computed it.
    """

    def __init__(
        self,
        table: Table,
        options: dict[str, Any],
        versions: dict[str, str],
        live: Callable[[int], Comparison] | None = None,
    ) -> None:
        self._table, self._live, self.options, self.versions = table, live, options, versions
        frame = functools.partial(
            pd.DataFrame, index=table.labels, columns=model_index(table.models)
        )
        columns, self.notes = table.columns, table.notes
        errors = np.hypot(columns["noise"], columns["set_up"])
        self.log_evidence = frame(columns["log_evidence"].copy())
        self.mcse = frame(np.where(np.isnan(columns["log_evidence"]), np.nan, errors))
        self.probabilities = frame(normalised_rows(columns["log_evidence"] + table.log_prior))
        gaining = np.flatnonzero(np.any(columns["own_box_gain"] > LARGE_GAIN, axis=1)).tolist()
        doubts = {k: " ".join(self._findings(k).warnings) for k in {*table.doubts, *gaining}}
        self.failures, self.doubts = self._by_label(table.failures), self._by_label(doubts)
        self.warnings = [f"Data set {k!r} failed: {text}" for k, text in self.failures.items()]
        self.warnings += [f"Data set {k!r}: {text}" for k, text in self.doubts.items()]

    def _by_label(self, texts: Mapping[int, str]) -> pd.Series:
        numbers = sorted(number for number, text in texts.items() if text)
        return pd.Series([texts[k] for k in numbers], self._table.labels[numbers], object)

    def _findings(self, number: int) -> Findings:
        table = self._table
        figures = table.figures.get(number, [{}] * len(table.models))
        doubts = table.doubts.get(number, [])
        if number in table.failures:
            doubts = [(None, table.failures[number].rstrip("."))]
        estimates, rows = table.estimates(number), int(table.rows[number])
        return bare_findings(table.models, estimates, figures, doubts, table.log_prior, rows)

    @property
    def _headline(self) -> str:
        return (
            f"Of {len(self):,} data sets, {len(self.failures):,} failed and "
            f"{len(self.doubts):,} should not be trusted. See `failures` and `doubts`."
        )

    def __len__(self) -> int:
        return len(self._table.labels)

    def by_position(self, position: int) -> Comparison:
        """One data set's result. After `load`, or if it failed, that has the table alone."""
        number = range(len(self))[position]
        if self._live is not None and number not in self._table.failures:
            return self._live(number)
        bare = Comparison(self._findings(number), Engine({}, None, Options()))
        snapshot = take_snapshot(bare, Options(), 0, 0)
        return SavedComparison(replace(snapshot, options=self.options, versions=self.versions))

    def by_label(self, label: Hashable) -> Comparison:
        """The same, by a label of the tables' index."""
        if not is_integer(place := self._table.labels.get_loc(label)):
            raise KeyError(f"Several data sets have the label {label!r}. Use `by_position`.")
        if place in self._table.failures:
            raise DataError(f"Data set {label!r} failed: {self._table.failures[place]}")
        return self.by_position(place)

    def __getitem__(self, key: Any) -> Any:
        """By label or by position, unless those differ; a slice gives a list, by position."""
        labels, positions = self._table.labels, range(len(self))
        if isinstance(key, slice):
            return list(map(self.by_position, positions[key]))
        if not is_integer(key) or (key in labels and not -len(self) <= key < len(self)):
            return self.by_label(key)
        if key in labels and labels[key] != key:
            raise KeyError(
                f"{key} is the label of one data set and the position of another. Use "
                f"`by_label({key})` or `by_position({key})`."
            )
        if positions[key] in self._table.failures:
            raise DataError(f"Data set {key!r} failed: {self._table.failures[positions[key]]}")
        return self.by_position(key)

    def __iter__(self) -> Iterator[Comparison]:
        return map(self.by_position, range(len(self)))

    def log_bayes_factor(self, a: str, b: str) -> pd.Series:
        """For each data set, the log Bayes factor in favour of model `a` against model `b`."""
        if unknown := [name for name in (a, b) if name not in self._table.models]:
            raise unknown_model(unknown[0], self._table.models)
        return (self.log_evidence[a] - self.log_evidence[b]).rename("log_bayes_factor")

    def bayes_factor(self, a: str, b: str) -> pd.Series:
        """The same, not as a logarithm."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_bayes_factor(a, b)).rename("bayes_factor")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every data set's numbers and warnings to a file that `load` reads; no draws."""
        content = {"kind": KIND, "options": self.options, "versions": self.versions}
        container.write(container.destination(path), content | {"table": vars(self._table)})

    def __reduce__(self) -> tuple[type["Comparisons"], tuple[object, ...]]:
        return Comparisons, (self._table, self.options, self.versions)

    def _report(self) -> Report:
        probabilities = self.probabilities.dropna(how="all")
        best = probabilities.fillna(0.0).idxmax(axis=1)
        cells = [["model", "best in", "mean probability", "largest error"]]
        for name, p in probabilities.items():
            figures = f"{p.mean():.3f}", f"{self.mcse[name].max():.3f}"
            cells.append([str(name), f"{np.sum(best == name):,}", *figures])
        subject = (
            f"{listed(self._table.models, 6)} on {len(self):,} data sets. See log_evidence, mcse "
            "and probabilities for each; the error is that of a log evidence."
        )
        return Report([*warning_lines(self.warnings, self._headline), subject, cells, *self.notes])

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def from_content(content: Mapping[str, Any]) -> Comparisons:
    return Comparisons(Table(**content["table"]), content["options"], content["versions"])
