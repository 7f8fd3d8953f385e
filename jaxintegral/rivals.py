"""Fractional and intrinsic Bayes factors, and other rivals of integral priors, side by side."""

from jaxintegral._rivals.table import RivalTable, table

Table = RivalTable  # the public name

__all__ = ["Table", "table"]
