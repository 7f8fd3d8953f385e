"""What was found for many data sets, as plain data."""

from dataclasses import dataclass, field, fields

import numpy as np
import pandas as pd

from jaxintegral._evidence.estimators import Estimate
from jaxintegral._evidence.loop import Doubt

Columns = dict[str, np.ndarray]  # fields of an `Estimate`, by (data set, model)


@dataclass(frozen=True)
class Table:
    """Its fields are the keys of the file format. The mappings are by a data set's position."""

    labels: pd.Index
    models: list[str]
    log_prior: np.ndarray
    columns: Columns
    rows: np.ndarray  # the number in each data set
    doubts: dict[int, list[Doubt]] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    figures: dict[int, list[dict[str, float]]] = field(default_factory=dict)  # the checks on NUTS
    notes: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, labels: pd.Index, models: list[str], log_prior: np.ndarray) -> "Table":
        shape = len(labels), len(models)
        columns = {field.name: np.full(shape, np.nan) for field in fields(Estimate)}
        return cls(labels, models, log_prior, columns, np.zeros(len(labels), int))

    def estimates(self, number: int) -> list[Estimate]:
        rows = pd.DataFrame({name: values[number] for name, values in self.columns.items()})
        return [
            Estimate(**row)
            for row in rows.fillna({"draws": 0}).astype({"draws": int}).to_dict("records")
        ]

    def enter(self, number: int, estimates: list[Estimate]) -> None:
        for name, values in self.columns.items():
            values[number] = [getattr(estimate, name) for estimate in estimates]
